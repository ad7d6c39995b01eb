"""The suite's results as tables and log-log plots."""

from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.figure import Figure

from evopt.io.output import write_figure
from evopt.studies.benchmark.instances import EVERYDAY, SITES
from evopt.studies.benchmark.tables import duration, table, times

_ERRORS = ["cost_error", "load_error", "price_error"]
PROBLEM_NAMES = {
    "P": "no terms",
    "limit": "tariff and limit",
    "V2G": "tariff and V2G",
    "feeders": "tariff and ten feeders",
    "demand charge": "tariff and demand charge",
    "bill": "plain bill and limit",
    "vans": "tariff, limit and two trips each",
}


def _mean(ratios: Any) -> float:
    return float(np.exp(np.log(np.asarray(ratios, dtype=float)).mean()))


def leads(results: pd.DataFrame) -> str:
    """Seed by seed, the explicit route against the fastest verified way to call any solver."""
    ok, rows = results[results["status"] == "ok"], []
    cases = [(f"P, {PROBLEM_NAMES[problem]}", problem, 1000, 96) for problem in PROBLEM_NAMES]
    for name, problem, vehicles, slots in [*cases, ("P, no terms", "P", 10, 24), ("An online day", "online", 100, 96)]:
        case = ok[
            (ok["problem"] == problem)
            & (ok["vehicles"] == vehicles)
            & (ok["slots"] == slots)
            & ok["family"].isin(EVERYDAY)
        ]
        seconds = case.pivot_table("median_s", ["family", "seed"], "method")
        if seconds.shape[1] > 1:
            others = seconds.drop(columns="explicit").dropna(how="all")
            ratios = (others.min(axis=1) / seconds["explicit"]).dropna()
            fastest = ", ".join(others.idxmin(axis=1).value_counts().index)
            by_family = [times(_mean(ratios[family])) if family in ratios else "" for family in EVERYDAY]
            spread = f"{times(ratios.min())} to {times(ratios.max())}"
            rows.append(
                [
                    name,
                    f"{vehicles:,} × {slots}",
                    f"**{times(_mean(ratios.groupby('family').apply(_mean)))}**",
                    *by_family,
                    spread,
                    fastest,
                ]
            )
    return table(["Problem", "Vehicles × slots", "Lead", *EVERYDAY, "Over all seeds", "Fastest baseline"], rows)


def growth(results: pd.DataFrame) -> str:
    return table(["Problem", "Ten times the", "Time", "Memory", "Largest", "Takes", "Whole process"], _growth(results))


def _growth(results: pd.DataFrame) -> Iterator[list[str]]:
    own = results.query("method == 'explicit' and status == 'ok' and seed == 0")
    own = own[own["family"].isin(EVERYDAY)]
    for problem in ("P", "online", *SITES):
        case = own[own["problem"] == problem]
        for what, series in (
            ("vehicles", case[(case["slots"] == 96) & (case["vehicles"] >= 100)]),
            ("days", case[case["vehicles"] * 96 == case["slots"] * 100]),
        ):
            figures = series.pivot_table(["median_s", "allocated_mb", "entries"], "vehicles", "family", dropna=False)
            if len(figures) > 1:
                # Each step is scaled to exactly ten times the plugged-in slots.
                steps = (figures / figures.shift()).iloc[1:]
                worst = [
                    (10 * steps[column] / steps["entries"]).max(axis=1).dropna()
                    for column in ("median_s", "allocated_mb")
                ]
                last = series[series["vehicles"] == series["vehicles"].max()]
                largest = f"{last['vehicles'].max():,.0f} × {last['slots'].max():,.0f}"
                takes = f"{duration(last['median_s'].min())} to {duration(last['median_s'].max())}"
                name = PROBLEM_NAMES.get(problem, "online, no terms")
                yield [
                    name,
                    what,
                    *(", ".join(f"{step:.0f}×" for step in each) for each in worst),
                    largest,
                    takes,
                    f"{last['process_mb'].max():,.0f} MB",
                ]


def draw(results: pd.DataFrame, folder: Path) -> None:
    shown = results[results["status"] == "ok"]
    routes = list(shown["method"].unique())
    by_size, by_error = (Figure(figsize=(12, 3.8), layout="constrained"), Figure(figsize=(8, 4), layout="constrained"))
    panels, errors = by_size.subplots(1, 4, sharex=True, sharey=True), by_error.add_subplot()
    for route, marker in zip(routes, "os^DvP*Xph" * len(routes), strict=False):
        rows = shown[shown["method"] == route]
        style: Any = {"color": f"C{routes.index(route)}", "marker": marker, "linestyle": "", "markersize": 4}
        errors.loglog(rows["median_s"], rows[_ERRORS].max(axis=1).clip(1e-16), label=route, **style)
        for ax, problem in zip(panels, ("P", "online", "limit", "V2G"), strict=True):
            part = rows[rows["problem"] == problem]
            if len(part):
                ax.loglog(part["entries"], part["median_s"], **style)
            ax.set(title=problem, xlabel="plugged-in slots")
            ax.grid(alpha=0.3)
    panels[0].set_ylabel("median time (s)")
    errors.set(xlabel="median time (s)", ylabel="worst relative error in cost, load or price")
    errors.grid(alpha=0.3)
    for figure, name in ((by_size, "time_by_size.png"), (by_error, "error_by_time.png")):
        figure.legend(*errors.get_legend_handles_labels(), loc="outside right upper", frameon=False)
        write_figure(figure, folder / name)
