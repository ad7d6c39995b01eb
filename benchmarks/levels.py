"""`python -m benchmarks.levels`: `Operator.setpoints` on small random sites, against least laxity and the optimum."""

import warnings
from argparse import ArgumentParser
from dataclasses import dataclass
from typing import Any

import cvxpy as cp
import numpy as np
import pandas as pd

import evopt
from evopt.arrays import Floats, Ints
from evopt.display import progress
from evopt.studies.benchmark.tables import table

CHARGERS = ((4.14, 0.69, 11.04), (4.14, 0.69, 11.0), (4.14, 0.69, 22.08), (1.38, 0.23, 3.68), (1.38, 0.23, 7.36))
ARRIVALS = {  # whether they are staggered, and whether they are foreseen
    "All at the start": (False, False),
    "One after another, as forecast": (True, True),
    "One after another, unforeseen": (True, False),
}


@dataclass(frozen=True)
class Site:
    """Slots last an hour. `feeder_kw` limits the vehicles with even numbers."""

    arrival: Ints
    departure: Ints
    need: Floats
    min_kw: Floats
    step_kw: Floats
    max_kw: Floats
    base: Floats
    tariff: Floats
    limit_kw: float
    feeder_kw: float
    price_per_kw: float

    def bill(self, load: Floats) -> float:
        """What the vehicles' `load` adds."""
        return float(self.tariff @ load + self.price_per_kw * ((self.base + load).max() - self.base.max()))


def random_site(seed: int, staggered: bool = False) -> Site:
    """1 to 6 vehicles on 4 to 12 slots. A third of the sites have a feeder, and a third a demand charge."""
    rng = np.random.default_rng(seed)
    count, slots = rng.integers(1, 7), rng.integers(4, 13)
    kinds = rng.integers(len(CHARGERS), size=count) * (rng.random() < 0.5)
    min_kw, step_kw, max_kw = np.array(CHARGERS)[kinds].T
    arrival = rng.integers(0, slots // 2 + 1, count) * staggered
    departure = rng.integers(arrival + 2, slots + 1)
    need = rng.uniform(0.05, 0.8, count) * np.minimum(max_kw, 11) * (departure - arrival)
    tariff = rng.uniform(0.05, 0.4, slots) if rng.random() < 0.5 else rng.choice([0.1, 0.2, 0.3], slots)
    base, limit_kw = rng.uniform(0, 8, slots), rng.uniform(9, 12 + 5 * count)
    feeder_kw, price_per_kw = rng.choice([np.inf, np.inf, rng.uniform(5, 16)]), rng.choice([0, 0, rng.uniform(0.1, 2)])
    return Site(arrival, departure, need, min_kw, step_kw, max_kw, base, tariff, limit_kw, feeder_kw, price_per_kw)


def operated(site: Site, solver: str = "auto", *, levels: bool = True, foreseen: bool = False) -> Floats:
    """kW by vehicle and slot, when each draws what it is told until it is full. `foreseen` gives a true forecast."""
    terms = [
        evopt.SiteLimit(site.limit_kw),
        evopt.GroupLimit("feeder", {0: site.feeder_kw}),
        evopt.DemandCharge(site.price_per_kw),
    ]
    stays = {"arrival": site.arrival, "departure": site.departure, "feeder": np.arange(len(site.need)) % 2}
    sessions = pd.DataFrame(stays | {"energy_kwh": site.need, "max_kw": site.max_kw})
    cost, forecast = evopt.Quadratic(0, site.tariff), evopt.Forecast.from_table(sessions) if foreseen else None
    operator = evopt.Operator(
        site.base, "1h", shortfall="allow", cost=cost, terms=terms, solver=solver, forecast=forecast
    )
    power, min_kw, step_kw = np.zeros((len(site.need), len(site.base))), *map(_by_label, (site.min_kw, site.step_kw))
    for slot in range(len(site.base)):
        for v in np.flatnonzero(site.arrival == slot).tolist():
            operator.arrive(v, site.departure[v], site.need[v], max_kw=site.max_kw[v], feeder=v % 2)
        told = operator.setpoints(min_kw, step_kw) if levels else operator.power()
        if (
            told.sum() > site.limit_kw - site.base[slot] + 1e-6
            or told[told.index % 2 == 0].sum() > site.feeder_kw + 1e-6
        ):
            raise AssertionError(f"a limit is passed in slot {slot}")
        for v, kw in told.items():
            power[v, slot] = min(kw, max(site.need[v] - power[v].sum(), 0.0))
        operator.advance({v: power[v, slot] for v in told.index})
    return power


def _by_label(kw: Floats) -> dict[int, float]:
    return dict(enumerate(kw.tolist()))


def least_laxity(site: Site) -> Floats:
    """On the same levels: each in turn gets the highest that fits, up to the one that would fill it."""
    power, steps = (
        np.zeros((len(site.need), len(site.base))),
        np.floor((site.max_kw - site.min_kw) / site.step_kw + 1e-9),
    )
    for slot in range(len(site.base)):
        left, room, feeder = site.need - power.sum(axis=1), site.limit_kw - site.base[slot], site.feeder_kw
        laxity = site.departure - slot - left / (site.min_kw + steps * site.step_kw)
        for v in np.argsort(laxity, kind="stable"):
            own = site.min_kw[v] + site.step_kw[v] * np.arange(steps[v] + 1)
            own = own[own <= min(room, np.inf if v % 2 else feeder) + 1e-9]
            if site.arrival[v] <= slot < site.departure[v] and left[v] > 1e-9 and len(own):
                told = own[min(own.searchsorted(left[v] - 1e-9), len(own) - 1)]
                power[v, slot], room, feeder = min(told, left[v]), room - told, feeder - told * (v % 2 == 0)
    return power


def least_bill(site: Site, energy: float, seconds: float = 10.0) -> float:
    """The mixed-integer optimum in hindsight for so much `energy`, or the lower bound that HiGHS has proved by then.

    A vehicle draws less than it is told only in the slot in which it becomes full.
    """
    shape, slots = (len(site.need), len(site.base)), np.arange(len(site.base))
    on, steps, drawn = (
        cp.Variable(shape, boolean=True),
        cp.Variable(shape, integer=True),
        cp.Variable(shape, nonneg=True),
    )
    fills = cp.Variable(shape, boolean=True)
    told = cp.multiply(site.min_kw[:, None], on) + cp.multiply(site.step_kw[:, None], steps)
    most_steps, load = np.floor((site.max_kw - site.min_kw) / site.step_kw + 1e-9), cp.sum(drawn, axis=0)
    rules = [
        steps >= 0,
        steps <= cp.multiply(most_steps[:, None], on),
        on + cp.cumsum(fills, axis=1) - fills <= 1,
        on <= (site.arrival[:, None] <= slots) & (slots < site.departure[:, None]),
        cp.sum(fills, axis=1) <= 1,
        drawn <= told,
        told - drawn <= cp.multiply(site.min_kw[:, None], fills),
        cp.sum(drawn, axis=1) <= site.need,
        cp.sum(drawn, axis=1) >= cp.multiply(site.need, cp.sum(fills, axis=1)),
        cp.sum(told, axis=0) <= site.limit_kw - site.base,
        cp.sum(told[::2], axis=0) <= min(site.feeder_kw, 1e3),
    ]
    bill = cp.Variable()  # with no constant in the objective, HiGHS's bound is one on the bill
    rules += [
        bill >= site.tariff @ load + site.price_per_kw * (cp.max(site.base + load) - site.base.max()),
        cp.sum(load) >= energy - 1e-6,
    ]
    problem = cp.Problem(cp.Minimize(bill), rules)
    problem.solve(cp.HIGHS, time_limit=seconds)
    highs: Any = problem.solver_stats.extra_stats
    return float(highs.mip_dual_bound)


def main() -> None:
    parser = ArgumentParser(prog="python -m benchmarks.levels", description=__doc__)
    parser.add_argument("--sites", type=int, default=1000)
    parser.add_argument("--seconds", type=float, default=1.0, help="for each mixed-integer optimum; 0 leaves them out")
    given, rows = parser.parse_args(), []
    warnings.simplefilter("ignore")
    for name, (staggered, foreseen) in ARRIVALS.items():
        sites = [random_site(seed, staggered) for seed in range(given.sites)]
        runs = [operated(site, foreseen=foreseen) for site in progress(sites, "sites", len(sites))]
        own, theirs = np.array([run.sum() for run in runs]), np.array([least_laxity(site).sum() for site in sites])
        smooth = np.array([operated(site, levels=False, foreseen=foreseen).sum() for site in sites])
        row = [f"{kwh.sum() / theirs.sum():.1%}, {(kwh / theirs)[theirs > 0].min():.1%}" for kwh in (own, smooth)]
        lone = np.array([len(site.need) == 1 for site in sites])  # where least laxity gives all that can be had
        row.append(f"{(own >= theirs - 1e-6)[lone].sum()} of {lone.sum()}")
        if given.seconds:
            bounds = [least_bill(site, kwh, given.seconds) for site, kwh in zip(sites, own, strict=True)]
            bills = [site.bill(run.sum(axis=0)) for site, run in zip(sites, runs, strict=True)]
            row.append(f"{sum(bills) / sum(bounds) - 1:+.2%}")
        rows.append([name, *row])
    names = ["Arrivals", "Energy, of least laxity's: in all, at worst", "The same for `power()`"]
    print(table([*names, "Lone vehicles with all they could get", "Bill over the optimum"][: len(rows[0])], rows))


if __name__ == "__main__":
    main()
