"""Figures. Each function draws on `ax`, or on a new figure if none is given, and returns the axes."""

from typing import Any

import numpy as np
import pandas as pd
from matplotlib import colormaps, dates
from matplotlib.axes import Axes
from matplotlib.colors import LinearSegmentedColormap, Normalize, TwoSlopeNorm
from matplotlib.ticker import MaxNLocator

from evopt.arrays import Floats
from evopt.errors import InputError
from evopt.results.fairness_report import Fairness
from evopt.results.schedule import Schedule, result_of

__all__ = ["daily", "fairness", "load", "power", "prices"]

_BLUE, _GREY, _RED = "#3b7dbf", "#9a9a9a", "#c8503c"
_MOST_BANDS = 10
_LONGEST_NAME = 24
_MOST_COLUMNS = 2_000
_PRICE = "price (currency per kWh)"


def load(
    schedule: Schedule,
    offline: Schedule | None = None,
    *,
    by: pd.Series | None = None,
    between: tuple[Any, Any] | None = None,
    ax: Axes | None = None,
) -> Axes:
    """Charging stacked on the base load, with the total of `offline` as a line.

    `by` gives each session a group to stack; up to ten sessions are otherwise stacked one by one.
    `between` is a first and a last slot to show.
    """
    ax, task, layout = _axes(ax, schedule, offline), result_of(schedule).task, result_of(schedule).task.layout
    start, stop = _window(schedule, between)
    shown = slice(start, stop)
    edges, base = _positions(schedule, task.start + np.arange(start, stop + 1.0)), task.base[shown]
    if base.any():
        ax.stairs(base, edges, fill=True, color=_GREY, alpha=0.45, label="base load")
        ax.stairs(base, edges, baseline=None, color="#555555", zorder=2)  # charging covers a negative base
    group, names = _groups(schedule, by)
    above, below = base, base
    for number, name in enumerate(names):
        mine = np.where(group[layout.session] == number, result_of(schedule).outcome.power, 0.0)
        kw = np.bincount(layout.slot, mine, minlength=len(task.base))[shown]
        colour = _BLUE if len(names) == 1 else colormaps["tab10"](number % 10)
        style: dict[str, Any] = {"fill": True, "color": colour, "alpha": 0.8, "linewidth": 0}
        ax.stairs(above + np.maximum(kw, 0), edges, baseline=above, label=" " + name, **style)
        if kw.min() < -1e-6 * np.abs(kw).max():
            returned: dict[str, Any] = {"color": _RED, "label": "discharging"} if len(names) == 1 else {"hatch": "///"}
            ax.stairs(below + np.minimum(kw, 0), edges, baseline=below, **(style | returned))
        above, below = above + np.maximum(kw, 0), below + np.minimum(kw, 0)
    if len(names) > 1 and (below < base - 1e-6 * np.abs(above).max()).any():
        ax.stairs(result_of(schedule).outcome.load[shown], edges, baseline=None, color="black", label="total")
        ax.fill([], [], facecolor="none", edgecolor="black", hatch="///", linewidth=0, label="discharging")
    if offline is not None:
        total = offline.total_load.reindex(task.slots).to_numpy()[shown]
        ax.stairs(total, edges, baseline=None, color="black", linewidth=1.4, linestyle="--", label="offline total")
    ax.use_sticky_edges = False
    ax.margins(x=0, y=0.05)
    _time_axis(ax, schedule)
    return _finish(ax, "load (kW)")


def prices(schedule: Schedule, offline: Schedule | None = None, *, ax: Axes | None = None) -> Axes:
    """Each session's price against its arrival, coloured by its departure."""
    ax, task = _axes(ax, schedule, offline), result_of(schedule).task
    arrival, departure = (task.site.grid.times(times) for times in (task.fleet.arrival, task.fleet.departure))
    xlabel, colour_label = "arrival (slot)", "departure (slot)"
    if isinstance(arrival, pd.DatetimeIndex):
        arrival, departure = (times.hour + times.minute / 60 for times in (arrival, departure))
        xlabel, colour_label = "time of arrival", "time of departure"
    size = 36 if len(arrival) < 100 else 9
    if offline is not None:
        hindsight = offline.prices.reindex(task.fleet.labels)
        ax.scatter(arrival, hindsight, size * 1.5, marker="_", color="black", linewidths=0.8, label="offline")
    dots = ax.scatter(arrival, schedule.prices, size, departure, linewidths=0, label=result_of(schedule).kind.lower())
    bar = ax.figure.colorbar(dots, ax=ax, label=colour_label)
    for axis in (ax.xaxis, bar.ax.yaxis) if task.site.grid.start is not None else ():
        axis.set_major_locator(MaxNLocator(steps=[1, 2, 3, 6, 10], integer=True))
        axis.set_major_formatter(lambda hour, _: "{:02}:{:02}".format(*divmod(round(hour * 60) % 1440, 60)))
    ax.set_xlabel(xlabel)
    return _finish(ax, _PRICE)


def power(schedule: Schedule, *, between: tuple[Any, Any] | None = None, ax: Axes | None = None) -> Axes:
    """Each vehicle's power, one row per session in order of arrival. `between` is a first and a last slot."""
    ax, task = _axes(ax, schedule), result_of(schedule).task
    start, stop = _window(schedule, between)
    fleet = task.fleet
    rows = np.flatnonzero((fleet.arrival < task.start + stop) & (fleet.departure > task.start + start))
    rows = rows[np.argsort(fleet.arrival[rows], kind="stable")]
    if not len(rows):
        raise InputError("there is no session to draw; check `between` against scenario.slots")
    # Beyond what a screen can show, neighbouring rows and slots are averaged.
    height, width = min(len(rows), _MOST_COLUMNS), min(stop - start, _MOST_COLUMNS)
    part = schedule.power_matrix[rows][:, start:stop].tocoo()
    cell = (part.row.astype(np.int64) * height // len(rows)) * width + part.col.astype(np.int64) * width // (
        stop - start
    )
    with np.errstate(invalid="ignore"):
        kw = np.bincount(cell, part.data, height * width) / np.bincount(cell, minlength=height * width)
    most = float(np.nanmax(np.abs(kw))) or 1.0
    returns = np.nanmin(kw) < -1e-6 * most
    colours = LinearSegmentedColormap.from_list("power", [_RED] * bool(returns) + ["#e8e8e8", "#0b4f96"])
    left, right = _positions(schedule, task.start + np.array([start, stop], dtype=float))
    image = ax.imshow(
        kw.reshape(height, width),
        colours,
        TwoSlopeNorm(0, -most, most) if returns else Normalize(0, most),
        aspect="auto",
        interpolation="nearest",
        extent=(left, right, len(rows) - 0.5, -0.5),
    )
    ax.figure.colorbar(image, ax=ax, label="power (kW)")
    if len(rows) <= 30:
        ax.set_yticks(range(len(rows)), [_name(label) for label in fleet.labels[rows]], parse_math=False)
    ax.set_ylabel("session" if len(rows) <= 30 else "sessions in order of arrival")
    _time_axis(ax, schedule)
    return ax


def daily(*schedules: Schedule, ax: Axes | None = None) -> Axes:
    """The peak load of each day, for horizons too long to draw slot by slot."""
    ax = _axes(ax, *schedules)
    for schedule in schedules:
        total, slots = schedule.total_load, result_of(schedule).task.slots
        on_clock = isinstance(slots, pd.DatetimeIndex)
        days = (
            slots.tz_localize(None).normalize()
            if on_clock
            else np.arange(len(slots)) * result_of(schedule).task.slot_hours // 24
        )
        peaks = total.groupby(days).max()
        colour = {"Offline": "black", "Plug-and-charge": _GREY}.get(result_of(schedule).kind)
        ax.plot(
            peaks.index, peaks.to_numpy(), marker=".", linewidth=1, color=colour, label=result_of(schedule).kind.lower()
        )
        if on_clock:
            ax.xaxis.set_major_formatter(dates.ConciseDateFormatter(ax.xaxis.get_major_locator()))
    highest = [line.get_ydata().max() for line in ax.lines[-len(schedules) :]]  # type: ignore[union-attr]
    if schedules and max(highest) > 10 * min(highest) > 0:
        ax.set_yscale("symlog", linthresh=min(highest))  # one wild day would flatten the other lines
    ax.set_xlabel("day")
    return _finish(ax, "daily peak (kW)")


def fairness(report: Fairness, by: str = "arrival", *, ax: Axes | None = None) -> Axes:
    """Mean quotes beside mean offline prices, `by` "arrival" or by "stay"."""
    if isinstance(report, Schedule):
        raise InputError("this plot takes a report; pass evopt.fairness(schedule)")
    if by not in ("arrival", "stay"):
        raise InputError(f"by must be 'arrival' or 'stay', not {by!r}")
    ax, table = _axes(ax), report.by_arrival if by == "arrival" else report.by_stay
    places = table.index.to_numpy() if by == "arrival" else np.arange(len(table))
    ax.bar(places - 0.2, table["quote"], 0.4, color=_BLUE, label="quoted on arrival")
    ax.bar(places + 0.2, table["offline_price"], 0.4, color="#333333", label="offline")
    ax.set_xticks(places, [str(label) for label in table.index], fontsize="small")
    ax.set_xlabel("hour of arrival" if by == "arrival" else "length of stay")
    return _finish(ax, f"mean {_PRICE}")


def _axes(ax: Axes | None, *schedules: Schedule | None) -> Axes:
    if not all(isinstance(schedule, Schedule | None) for schedule in schedules):
        raise InputError("plots take schedules, such as solve_online(scenario); pass axes as ax=")
    if ax is not None:
        return ax
    from matplotlib import pyplot

    return pyplot.figure(figsize=(9, 4), layout="constrained").add_subplot()


def _window(schedule: Schedule, between: tuple[Any, Any] | None) -> tuple[int, int]:
    slots = result_of(schedule).task.slots
    try:
        start, stop, _ = slots.slice_indexer(*(between or (None, None))).indices(len(slots))
    except (TypeError, ValueError, KeyError):
        start = stop = 0
    if stop <= start:
        raise InputError(f"there is no slot to draw; between={between!r} must be two values like scenario.slots")
    return start, stop


def _groups(schedule: Schedule, by: pd.Series | None) -> tuple[Any, list[str]]:
    labels = result_of(schedule).task.fleet.labels
    if by is not None:
        if not isinstance(by, pd.Series):
            raise InputError(f"by must be a Series by session, such as schedule.sessions['site'], not {by!r}")
        group, names = pd.factorize(by.reindex(labels), sort=True, use_na_sentinel=False)
        return group, [_name(name) for name in names]
    if 1 < len(labels) <= _MOST_BANDS:
        return np.arange(len(labels)), [_name(label) for label in labels]
    return np.zeros(len(labels), dtype=int), [f"charging, {result_of(schedule).kind.lower()}"]


def _name(label: Any) -> str:
    name = f"({', '.join(map(str, label))})" if isinstance(label, tuple) else str(label)
    return name if len(name) <= _LONGEST_NAME else f"{name[: _LONGEST_NAME - 1]}…"


def _positions(schedule: Schedule, slots: Floats) -> Any:
    """Slot edges on the x axis. Slots counted from 1, as the paper's are, are centred on their number."""
    grid = result_of(schedule).task.site.grid
    if grid.start is None:
        return slots + grid.first_label / 2
    times = grid.times(slots)
    return dates.date2num((times if times.tz is None else times.tz_convert(None)).to_numpy())


def _time_axis(ax: Axes, schedule: Schedule) -> None:
    grid = result_of(schedule).task.site.grid
    if grid.start is None:
        ax.xaxis.set_major_locator(MaxNLocator(integer=True))
        ax.set_xlabel(f"slot of {grid.slot_hours:g} h")
        return
    zone = grid.start.tz
    ax.xaxis_date(zone)
    locator = dates.AutoDateLocator(tz=zone)
    ax.xaxis.set_major_locator(locator)
    ax.xaxis.set_major_formatter(dates.ConciseDateFormatter(locator, tz=zone, show_offset=False))
    first = dates.num2date(ax.get_xlim()[0], zone)
    ax.set_xlabel(f"time from {first:%Y-%m-%d}" + (f" ({zone})" if zone else ""))


def _finish(ax: Axes, ylabel: str) -> Axes:
    ax.set_ylabel(ylabel)
    ax.spines[["top", "right"]].set_visible(False)
    count = len(ax.get_legend_handles_labels()[1])
    legend = ax.legend(
        loc="lower left", bbox_to_anchor=(0, 1), ncols=count if 0 < count <= 7 else 6, frameon=False, fontsize="small"
    )
    for text in legend.get_texts():
        text.set_parse_math(False)  # a session named "$5 or $6" is not mathematics
    return ax
