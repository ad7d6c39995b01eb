"""Coupled problems on seeded mixes, against whole models in plain CVXPY. EVOPT_STRESS multiplies their number."""

from dataclasses import dataclass, replace
from functools import partial

import cvxpy as cp
import numpy as np
import pytest

import evopt
from evopt.coupled import rounds
from tests.explicit.test_sites import UNSCALED, seeds
from tests.helpers import KINDS, assert_close, assert_derivatives
from tests.mixes import plain_model, random_depot, random_site, solved_plainly

pytestmark = pytest.mark.filterwarnings(
    "ignore::evopt.EvoptWarning", "ignore:Solution may be inaccurate", "ignore::RuntimeWarning:cvxpy"
)


@pytest.fixture(params=["by cuts", "whole"])
def entered(request, monkeypatch):
    if request.param == "by cuts":
        monkeypatch.setattr(rounds, "WHOLE", 0)
        monkeypatch.setattr(rounds, "_MOST_ENTRIES", 0)


def random_fleet(seed, kind, *size):
    """A mix with no cost in its terms, and the same with its needs cut and its limits given way as they must be."""
    for attempt in range(100):
        mix = (random_depot if seed % 2 else random_site)(seed + 100_000 * attempt, kind, *size)
        mix = replace(mix, demand=None, more_charges=[])
        if mix.rows is not None:
            mix.rows["min_kw"] = np.minimum(mix.rows["min_kw"], 0)
        schedule = mix.solve()
        if not any("Timetable is not met" in note for note in schedule.notes):
            return mix, mix.as_served(schedule), schedule.total_load.to_numpy()
    raise AssertionError


@dataclass
class Grid:
    """One to three fleets with their own tariffs, under a ramp limit, a shared limit and a peak charge."""

    seed: int
    kind: str

    def __post_init__(self):
        rng = np.random.default_rng([self.seed, KINDS.index(self.kind), 17])
        fleets = [random_fleet(3 * self.seed + k, self.kind) for k in range(rng.choice([1, 1, 2, 3]))]
        self.mixes, self.served, self.feasible = zip(*fleets, strict=True)
        self.slots, self.unit = min(map(len, self.feasible)), {"tiny": 1e-6, "huge": 1e8}.get(self.kind, 1.0)
        total, rounded = self.total(self.feasible), np.ceil if self.kind in UNSCALED[1:] else np.asarray
        self.ramp = rounded(np.abs(np.diff(total)).max() * rng.choice([0.6, 1, 1.2]))
        self.limit = rounded(total.max() + rng.choice([0, 1]) * self.unit)
        self.peak_price, self.curved = rng.choice([0, 2, 9]) * self.unit, rng.random() < 0.4

    def total(self, loads):
        return sum(load[: self.slots] for load in loads)

    def written(self, loads):
        total = self.total(loads)
        cost = sum(mix.case.hours * mix.b @ load for mix, load in zip(self.mixes, loads, strict=True))
        cost += self.peak_price * cp.max(total) + (0.1 * cp.sum_squares(total) if self.curved else 0)
        return cost, [total <= self.limit, cp.abs(cp.diff(total)) <= self.ramp]

    def coupled(self, solver="CLARABEL"):
        fleets = [evopt.Flexibility(mix.scenario(), mix.terms()) for mix in self.mixes]
        cost, rules = self.written([fleet.total_load for fleet in fleets])
        problem = cp.Problem(cp.Minimize(cost), rules)
        return problem, fleets, evopt.solve_coupled(problem, fleets, solver)

    def whole(self, fleet=0, case=None):
        mixes = [replace(mix, case=case) if case and k == fleet else mix for k, mix in enumerate(self.served)]
        loads, own = zip(*(plain_model(mix, mix.case.energy) for mix in mixes), strict=True)
        cost, rules = self.written(loads)
        rules += [rule for each in own for rule in each]
        return None if solved_plainly(cp.Constant(0), rules) is None else solved_plainly(cost, rules)


@pytest.mark.parametrize("kind", UNSCALED)
def test_cost_and_ranges_agree_with_the_whole_model(kind, entered):
    for seed in seeds(10):
        grid = Grid(seed, kind)
        if (least := grid.whole()) is None:
            with pytest.raises(evopt.InfeasibleError, match="no load that the fleets can draw"):
                grid.coupled()
            continue
        problem, fleets, schedules = grid.coupled()
        assert problem.value == pytest.approx(least, rel=1e-7, abs=1e-6), seed
        for fleet, schedule in zip(fleets, schedules, strict=True):
            assert_close(schedule.total_load, fleet.total_load.value, 1e-6, scale=10)
            assert (checked := schedule.verify()).ok and "optimality" in checked.residuals, (seed, checked)
        k = seed % len(fleets)
        row = seed % len(schedules[k].prices)
        ends, scale = schedules[k].price_range.iloc[row], max(1, schedules[k].slot_prices.abs().max())
        assert_derivatives(ends, grid.served[k].case, row, partial(grid.whole, k), 1e-5 * scale)


@pytest.mark.parametrize("kind", KINDS[3:])
def test_sizes_far_from_1(kind, entered):
    for seed in seeds(8):
        grid = Grid(seed, kind)
        grid.ramp, grid.curved = 2 * grid.ramp + grid.unit, grid.curved and kind != "offset"
        _, fleets, schedules = grid.coupled()
        for fleet, schedule in zip(fleets, schedules, strict=True):
            assert (checked := schedule.verify()).ok and "optimality" in checked.residuals, (seed, checked)
            assert_close(schedule.total_load, fleet.total_load.value, 1e-6, scale=100 * grid.unit)


@pytest.mark.parametrize("solver", ["OSQP", "HIGHS", "SCS"])
def test_other_solvers(solver, entered):
    for seed in seeds(4):
        grid = Grid(seed, "smooth")
        grid.ramp, grid.curved = 2 * grid.ramp + 1, grid.curved and solver != "HIGHS"
        problem, _, schedules = grid.coupled(solver)
        assert problem.value == pytest.approx(grid.whole(), rel=1e-6, abs=1e-5), seed
        assert {schedule.solver for schedule in schedules} == {problem.solver_stats.solver_name} == {solver}


@pytest.mark.parametrize("kind", UNSCALED)
def test_the_envelope_and_the_nearest_load_agree_with_the_whole_model(kind):
    for seed in seeds(8):
        mix, served, feasible = random_fleet(seed, kind, 8, 8)
        fleet, (load, rules) = evopt.Flexibility(mix.scenario(), mix.terms()), plain_model(served, served.case.energy)
        weights, envelope = cp.Parameter(len(feasible)), fleet.envelope()
        problem, slots = cp.Problem(cp.Minimize(weights @ load), rules), np.arange(len(feasible))
        for name, sign in (("min", 1), ("max", -1)):
            for slot in slots:
                for unit, own in (("kw", 1.0 * (slots == slot)), ("kwh", mix.case.hours * (slots <= slot))):
                    weights.value = sign * own
                    assert envelope[f"{name}_{unit}"][slot] == pytest.approx(sign * problem.solve("HIGHS"), abs=1e-6)
        wanted = np.random.default_rng(seed).normal(feasible, 5)
        nearest = fleet.nearest(wanted)
        assert nearest.cost == pytest.approx(
            solved_plainly(mix.case.hours * cp.sum_squares(load - wanted), rules), 1e-7
        )
        assert nearest.verify(1e-9).ok
        assert_close(fleet.nearest(feasible).total_load, feasible, 1e-11, scale=100)
