"""Plug-and-charge, online and offline on one scenario, as figures, tables and plots."""

import json
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from evopt.io.output import write_figure, write_table, write_text
from evopt.offline import solve_offline
from evopt.online.forecast import Forecast
from evopt.online.plug_and_charge import plug_and_charge
from evopt.online.solve import solve_online
from evopt.problem.costs import Cost
from evopt.problem.scenario import Scenario
from evopt.problem.terms import Term
from evopt.results.fairness_report import Fairness
from evopt.results.schedule import Schedule, result_of
from evopt.studies.fairness import fairness

FILES = (
    "summary.json",
    "schedule.csv",
    "load.csv",
    "prices.csv",
    "fairness.csv",
    "skipped.csv",
    "load.png",
    "prices.png",
    "fairness.png",
)
_LONG = pd.Timedelta(days=8)


def figures_of(schedule: Schedule) -> dict[str, Any]:
    """A schedule's headline numbers. The mean price is weighted by energy."""
    outcome = result_of(schedule).outcome
    served, prices = outcome.served, outcome.prices()
    billed = (served > 0) & np.isfinite(prices)
    return {
        "cost": schedule.cost,
        "peak_kw": float(schedule.total_load.max()),
        "shortfall_kwh": float(schedule.shortfall.sum()),
        "mean_price": float(np.average(prices[billed], weights=served[billed])) if billed.any() else np.nan,
        "solver": schedule.solver,
    }


def as_json(summary: dict[str, Any]) -> str:
    """Strict JSON, with null where a figure does not exist."""
    return json.dumps(json.loads(json.dumps(summary), parse_constant=lambda _: None), indent=2)


@dataclass(frozen=True)
class Comparison:
    uncontrolled: Schedule
    online: Schedule
    offline: Schedule

    @classmethod
    def of(
        cls, scenario: Scenario, cost: Cost, solver: str, terms: Sequence[Term], forecast: Forecast | None
    ) -> "Comparison":
        offline = solve_offline(scenario, cost, solver, terms)
        online = solve_online(scenario, cost, solver, terms, forecast)
        return cls(plug_and_charge(scenario, cost, terms), online, offline)

    @property
    def schedules(self) -> dict[str, Schedule]:
        return {"uncontrolled": self.uncontrolled, "online": self.online, "offline": self.offline}

    @cached_property
    def fairness(self) -> Fairness:
        return fairness(self.online, self.offline)

    def summary(self) -> dict[str, Any]:
        best, report = self.offline, self.fairness
        summary: dict[str, Any] = {
            "sessions": len(best.prices),
            "slots": len(best.total_load),
            "energy_kwh": float(best.sessions["energy_kwh"].sum()),
            "shortfall_kwh": float(best.shortfall.sum()),
        }
        for name, schedule in self.schedules.items():
            gap = (schedule.cost - best.cost) / abs(best.cost) if best.cost else np.nan
            summary[name] = figures_of(schedule) | {"gap": gap}
        money = {"price_error": report.price_error, "revenue": report.revenue, "charging_cost": report.cost}
        return summary | {"fairness": money}

    def write(self, folder: Path, summary: dict[str, Any], skipped: pd.DataFrame) -> None:
        schedules, best = self.schedules, self.offline
        powers = {f"{name}_kw": result_of(schedule).outcome.power for name, schedule in schedules.items()}
        loads = {f"{name}_kw": schedule.total_load for name, schedule in schedules.items()}
        sessions = best.sessions[["arrival", "departure", "energy_kwh"]].rename_axis("session")
        for name in ("online", "offline"):
            loads[f"{name}_price"] = schedules[name].slot_prices
            sessions[f"{name}_price"] = schedules[name].prices
            sessions = sessions.join(schedules[name].price_range.add_prefix(f"{name}_"))
            sessions[f"{name}_shortfall_kwh"] = schedules[name].shortfall
        groups = {"arrival_hour": self.fairness.by_arrival, "stay": self.fairness.by_stay}
        tables = {
            "schedule.csv": best.power[["session", "slot"]].assign(**powers),
            "load.csv": pd.DataFrame({"base_kw": best.base_load} | loads),
            "prices.csv": sessions.rename_axis("session"),
            "fairness.csv": pd.concat(
                {by: table.rename(index=str) for by, table in groups.items()}, names=["by", "group"]
            ),
            "skipped.csv": skipped,
        }
        for name, table in tables.items():
            write_table(table, folder / name)
        self._draw(folder)
        write_text(as_json(summary) + "\n", folder / "summary.json")

    def _draw(self, folder: Path) -> None:
        from matplotlib.figure import Figure

        from evopt import plots

        slots = self.offline.total_load.index
        long = slots[-1] - slots[0] > _LONG
        figure, between = Figure(figsize=(10, 6.5 if long else 4), layout="constrained"), None
        if long:
            plots.daily(*self.schedules.values(), ax=figure.add_subplot(212))
            busiest = self.online.total_load.idxmax()
            between = (busiest - pd.Timedelta(hours=36), busiest + pd.Timedelta(hours=36))
        named = self.online.prices.index.to_series().map("line {}".format)
        by = named if len(named) <= 10 else None
        plots.load(self.online, self.offline, by=by, between=between, ax=figure.add_subplot(211 if long else 111))
        write_figure(figure, folder / "load.png")

        figure = Figure(figsize=(9, 4.5), layout="constrained")
        plots.prices(self.online, self.offline, ax=figure.add_subplot())
        write_figure(figure, folder / "prices.png")

        figure = Figure(figsize=(12, 4), layout="constrained")
        for place, by in ((121, "arrival"), (122, "stay")):
            plots.fairness(self.fairness, by, ax=figure.add_subplot(place))
        write_figure(figure, folder / "fairness.png")
