"""Who pays what: quotes against the prices that hindsight gives."""

from dataclasses import dataclass

import numpy as np
import pandas as pd

from evopt import routes
from evopt.display import Summarised, number
from evopt.errors import InputError
from evopt.results.schedule import Schedule

_STAY_EDGES = [0, 1, 2, 4, 6, 8, 10, 12, 24, np.inf]


@dataclass(frozen=True, repr=False, eq=False)
class Fairness(Summarised):
    """Quotes beside offline prices. Every mean is weighted by the energy delivered.

    Attributes:
        sessions: By session: `arrival_hour`, `stay_hours`, `energy_kwh`, `quote` and `offline_price`.
        by_arrival, by_stay: The same by hour of arrival and by length of stay, with their `ratio`.
        revenue: Σ energy × quote.
        offline_revenue: Σ energy × offline price.
        cost: What charging adds to the cost of the base load alone.
        price_error: Σ energy × |quote − offline price| over Σ energy × |offline price|.
    """

    sessions: pd.DataFrame
    by_arrival: pd.DataFrame
    by_stay: pd.DataFrame
    revenue: float
    offline_revenue: float
    cost: float
    price_error: float

    def _summary(self) -> tuple[str, list[tuple[str, str]]]:
        rows = [
            ("price error", f"{self.price_error:.1%}"),
            ("revenue", f"{number(self.revenue)} quoted, {number(self.offline_revenue)} at offline prices"),
            ("cost of charging", number(self.cost)),
        ]
        if len(ratio := self.by_arrival["ratio"].dropna()):
            ends = (f"{ratio[hour]:.2f} for arrivals at {hour} h" for hour in (ratio.idxmin(), ratio.idxmax()))
            rows.append(("quote / offline price", " to ".join(ends)))
        return "Fairness", rows


def fairness(schedule: Schedule, offline: Schedule | None = None) -> Fairness:
    """Compare a run's prices with those of `offline`, which by default is solved with the same cost and terms."""
    if not isinstance(schedule, Schedule) or not isinstance(offline, Schedule | None):
        raise InputError("fairness takes schedules, such as solve_online(scenario) and solve_offline(scenario)")
    task, curve, fleet = schedule._task, schedule._curve, schedule._task.fleet
    if schedule.prices.isna().any():
        raise InputError("this schedule has no prices; give one from solve_online, solve_offline or an Operator")
    route = routes.choose(curve, schedule._terms, "auto", {})  # type: ignore[arg-type]
    if offline is None:
        offline = Schedule(task, route.plan(task, curve), curve, route.terms)
    if len(offline.prices) != len(fleet) or not fleet.labels.isin(offline.prices.index).all():
        raise InputError("schedule and offline hold different sessions; solve both on one scenario")

    arrival = task.site.grid.times(fleet.arrival)
    hour = arrival.hour if isinstance(arrival, pd.DatetimeIndex) else fleet.arrival * task.slot_hours % 24
    sessions = pd.DataFrame(
        {
            "arrival_hour": np.asarray(hour).astype(int),
            "stay_hours": (fleet.departure - fleet.arrival) * task.slot_hours,
            "energy_kwh": schedule._outcome.served,
            "quote": schedule.prices.to_numpy(),
            "offline_price": offline.prices.reindex(fleet.labels).to_numpy(),
        },
        index=fleet.labels,
    )
    billed = sessions[(sessions["energy_kwh"] > 0) & np.isfinite(sessions["quote"] + sessions["offline_price"])]
    energy, quote, price = (billed[name].to_numpy() for name in ("energy_kwh", "quote", "offline_price"))
    names = [f"{a:g}–{b:g} h".replace("–inf", "+") for a, b in zip(_STAY_EDGES, _STAY_EDGES[1:], strict=False)]
    stays = pd.cut(billed["stay_hours"], _STAY_EDGES, labels=names).rename("stay")

    idle_cost = task.slot_hours * curve.total(task.base)
    if route.terms:
        from evopt.models.hindsight import term_cost

        idle_cost += term_cost(task, route.terms, np.zeros(task.pointer[-1]))
    size = float(energy @ np.abs(price))
    return Fairness(
        sessions,
        _grouped(billed, billed["arrival_hour"]),
        _grouped(billed, stays),
        revenue=float(energy @ quote),
        offline_revenue=float(energy @ price),
        cost=schedule.cost - idle_cost,
        price_error=float(energy @ np.abs(quote - price)) / size if size else np.nan,
    )


def _grouped(billed: pd.DataFrame, by: pd.Series) -> pd.DataFrame:
    bills = billed[["quote", "offline_price"]].mul(billed["energy_kwh"], axis=0)
    sums = bills.assign(sessions=1, energy_kwh=billed["energy_kwh"]).groupby(by, observed=True).sum()
    means = sums[["quote", "offline_price"]].div(sums["energy_kwh"], axis=0)
    ratio = means["quote"] / means["offline_price"].where(means["offline_price"] != 0)
    return sums[["sessions", "energy_kwh"]].join(means).assign(ratio=ratio)
