"""The results as Markdown tables and log-log plots."""

from collections.abc import Iterable, Iterator
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.figure import Figure

from benchmarks.families import EVERYDAY
from evopt.io.output import write_figure

_CASE = ["problem", "family", "vehicles", "slots"]
_ERRORS = ["cost_error", "load_error", "price_error"]


def table(header: Iterable[str], rows: Iterable[Iterable[str]]) -> str:
    names = list(header)
    return "\n".join(f"| {' | '.join(cells)} |" for cells in (names, ["---"] * len(names), *rows))


def duration(seconds: float) -> str:
    unit, name = next(((u, n) for u, n in ((1, "s"), (1e-3, "ms")) if seconds >= 0.9995 * u), (1e-6, "µs"))
    return f"{seconds / unit:.3g} {name}"


def times(ratio: float) -> str:
    return "not measured" if np.isnan(ratio) else f"{ratio:,.0f}×" if ratio >= 20 else f"{ratio:.3g}×"


def run_times(results: pd.DataFrame) -> str:
    """Each case on which a baseline ran, with the explicit route's lead over the fastest verified one."""
    shown = results[~results["route"].str.startswith(("evopt", "matched"))]
    routes, rows = list(shown["route"].unique()), []
    for (problem, family, vehicles, slots), case in shown.groupby(_CASE, sort=False):
        if len(case) > 1:
            by_route = case.set_index("route")
            cells = {
                route: duration(row["median_s"]) if row["status"] == "ok" else row["status"].partition(":")[0]
                for route, row in by_route.iterrows()
            }
            lead = by_route["median_s"].drop("explicit").min() / by_route["median_s"]["explicit"]
            rows.append(
                [problem, family, f"{vehicles:,.0f} × {slots:,.0f}", *(cells.get(r, "") for r in routes), times(lead)]
            )
    names = [route.removeprefix("lean ") for route in routes]
    return table(["Problem", "Family", "Vehicles × slots", *names, "Lead"], sorted(rows, key=lambda row: row[0]))


def breakdown(results: pd.DataFrame) -> str:
    """Where the time and memory go, on one case."""
    case = results.query(
        "problem == 'P' and family == 'office' and vehicles == 1000 and slots == 96 and status == 'ok'"
    )
    rows = (
        [
            row["route"],
            duration(row["median_s"]),
            "" if np.isnan(row["spread"]) else f"{row['spread']:.0%}",
            *("" if np.isnan(row[part]) else duration(row[part]) for part in ("solver_s", "build_s")),
            f"{row['peak_mb']:.0f} MB",
            *(f"{row[error]:.0e}" for error in _ERRORS),
        ]
        for _, row in case[~case["route"].str.startswith("matched")].iterrows()
    )
    return table(
        ["Route", "Median", "Spread", "In solver", "Outside it", "Memory", "Cost error", "Load", "Price"], rows
    )


def scaling(results: pd.DataFrame) -> str:
    """The explicit route alone, at sizes that solvers do not reach."""
    own = results.query("route == 'explicit' and status == 'ok' and vehicles >= 1000")
    own = own[own["family"].isin(EVERYDAY) & own["problem"].isin(["P", "online"])]
    seconds = own.pivot_table("median_s", ["slots", "vehicles"], ["problem", "family"])
    rows = (
        [f"{vehicles:,.0f} × {slots:,.0f}", *("" if np.isnan(cell) else duration(cell) for cell in row)]
        for (slots, vehicles), row in seconds.iterrows()
    )
    return table(["Vehicles × slots", *(f"{problem}, {family}" for problem, family in seconds.columns)], rows)


def targets(results: pd.DataFrame, machine: dict[str, Any]) -> str:
    return table(["Target", "Wanted", "Measured"], _targets(results[results["status"] == "ok"], machine))


def _targets(ok: pd.DataFrame, machine: dict[str, Any]) -> Iterator[tuple[str, str, str]]:
    def best(problem: str, family: str, route: str, column: str = "median_s", **size: int) -> float:
        rows = ok[(ok["problem"] == problem) & (ok["family"] == family) & ok["route"].str.fullmatch(route)]
        for name, value in size.items():
            rows = rows[rows[name] == value]
        return float(rows[column].min())

    def leads(problem: str, route: str, vehicles: int) -> list[float]:
        size: Any = {"vehicles": vehicles, "slots": 96}
        return [best(problem, f, route, **size) / best(problem, f, "explicit", **size) for f in EVERYDAY]

    def by_family(ratios: list[float]) -> str:
        return ", ".join(f"{family} {times(ratio)}" for family, ratio in zip(EVERYDAY, ratios, strict=True))

    offline = leads("P", "lean .*", 1000)
    mean = times(float(np.exp(np.log(offline).mean())))
    yield ("P at 1,000 × 96 against the fastest QP solver", "100× mean, 50× each", f"{mean} ({by_family(offline)})")
    built = [
        [best("P", f, "explicit", part, vehicles=1000, slots=96) for part in ("median_s", "scenario_s")]
        for f in EVERYDAY
    ]
    whole = [lead * solve / (solve + build) for lead, (solve, build) in zip(offline, built, strict=True)]
    yield "The same, also counting the time to build the Scenario", "", by_family(whole)
    paper = [best("P", "paper", route) / best("online", "paper", "explicit") for route in ("SLSQP", "SLSQP-estimated")]
    measured = f"{times(paper[0])} with exact gradients, {times(paper[1])} with estimated ones"
    yield "The paper's online run against SLSQP on P", "1,000×", measured
    yield ("An online day at 100 × 96 against Clarabel", "500×", by_family(leads("online", "lean CLARABEL", 100)))

    more_vehicles = [{"vehicles": 10**k, "slots": 96} for k in range(1, 6)]
    more_days = [{"vehicles": 100 * 10**k, "slots": 96 * 10**k} for k in range(3)]
    for what, sizes in (("vehicles", more_vehicles), ("days", more_days)):
        for problem in ("P", "online"):
            for column, name, wanted in (("median_s", "time", "15×"), ("allocated_mb", "memory", "12×")):
                figures = np.array([[best(problem, f, "explicit", column, **s) for s in sizes] for f in EVERYDAY])
                steps = pd.DataFrame(figures[:, 1:] / figures[:, :-1]).max()
                measured = ", ".join(times(step) for step in steps)
                yield (f"Tenfold {what}, {problem}: {name}, worst family at each step", f"{wanted} at most", measured)
    largest = ok[(ok["vehicles"] == 100_000) & (ok["route"] == "explicit")]
    yield "100,000 × 96, whole process", "1,000 MB at most", f"{largest['process_mb'].max():,.0f} MB"

    large = ok[ok["vehicles"] >= 1000].pivot_table("median_s", _CASE, "route")
    overheads = []
    for solver in (route.split()[1] for route in large if route.startswith("evopt")):
        if f"matched {solver}" in large:
            ratios = large[f"evopt {solver}"] / large[f"matched {solver}"]
            overheads.append(
                f"{solver} {np.exp(np.log(ratios).mean()):.2f}× ({ratios.min():.2f} to {ratios.max():.2f})"
            )
    yield (
        "evopt's CVXPY route against the lean model, mean (range)",
        "1.25× at most",
        ", ".join(overheads) or "not measured",
    )
    yield "Heavy imports after an explicit solve", "none", ", ".join(machine["heavy_imports"]) or "none"


def draw(results: pd.DataFrame, folder: Path) -> None:
    shown = results[(results["status"] == "ok") & ~results["route"].str.startswith(("evopt", "matched"))]
    routes = list(shown["route"].unique())
    by_size, by_error = (Figure(figsize=(12, 3.8), layout="constrained"), Figure(figsize=(8, 4), layout="constrained"))
    panels, errors = by_size.subplots(1, 4, sharey=True), by_error.add_subplot()
    for route, marker in zip(routes, "os^DvP*Xph" * len(routes), strict=False):
        rows = shown[shown["route"] == route]
        style: Any = {"color": f"C{routes.index(route)}", "marker": marker, "linestyle": "", "markersize": 4}
        errors.loglog(
            rows["median_s"], rows[_ERRORS].max(axis=1).clip(1e-16), label=route.removeprefix("lean "), **style
        )
        for ax, problem in zip(panels, ("S", "P(L_a)", "online", "P"), strict=True):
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
