"""Timetables on seeded mixes, against optimality conditions, plain CVXPY in continuous time, and the solver route.

EVOPT_STRESS multiplies the number of mixes.
"""

from dataclasses import replace

import numpy as np
import pytest

import evopt
from evopt import Forecast, solve_online
from tests.explicit.test_sites import UNSCALED, seeds
from tests.helpers import KINDS, assert_close, assert_derivatives
from tests.mixes import plain_optimum, random_depot

pytestmark = pytest.mark.filterwarnings(
    "ignore::evopt.EvoptWarning", "ignore:Solution may be inaccurate", "ignore::RuntimeWarning:cvxpy"
)


def solved(mix, *arguments, **more):
    """None where a `min_kw` is more than a vehicle or a limit can take, which no shortfall mends."""
    try:
        return mix.solve(*arguments, **more)
    except evopt.InfeasibleError:
        assert (mix.rows["min_kw"] > 0).any()
        return None


def misses_a_row(schedule):
    return any("Timetable is not met" in note for note in schedule.notes)


@pytest.mark.parametrize("kind", KINDS)
def test_optimality_conditions(kind):
    failed = {}
    for seed in seeds(100):
        schedule = solved(random_depot(seed, kind, *((30, 40) if seed % 10 == 0 else ())))
        if schedule and (not (checked := schedule.verify(1e-9)).ok or "optimality" not in checked.residuals):
            failed[seed] = checked
    assert failed == {}


@pytest.mark.parametrize("kind", UNSCALED)
def test_cost_load_and_ranges_agree_with_plain_cvxpy(kind):
    compared = 0
    for seed in seeds(20):
        mix = random_depot(seed, kind)
        if not (schedule := solved(mix)) or misses_a_row(schedule):
            assert plain_optimum(mix)[0] is None, seed
            continue
        assert not schedule.shortfall.any() or plain_optimum(mix)[0] is None, seed
        served, row, compared = mix.as_served(schedule), seed % len(mix.case.energy), compared + 1
        cost, load = plain_optimum(served, flatten=True)
        assert schedule.cost == pytest.approx(cost, rel=1e-8, abs=1e-7), seed
        assert_close(schedule.total_load, load, 1e-5, scale=10)
        ends, tolerance = schedule.price_range.iloc[row], 1e-5 * max(1, np.abs(schedule.duals["load"]).max())
        assert_derivatives(ends, served.case, row, lambda c, m=served: plain_optimum(replace(m, case=c))[0], tolerance)
    assert compared >= len(seeds(20)) / 4


@pytest.mark.parametrize("kind", UNSCALED)
def test_the_solver_route_misses_and_prices_the_same(kind):
    for seed in seeds(20):
        mix = random_depot(seed, kind)
        own, other = solved(mix), solved(mix, "CLARABEL")
        assert (own is None) == (other is None), seed
        if own:
            assert other.verify().ok, (seed, other.verify())
            assert other.cost == pytest.approx(own.cost, rel=1e-6, abs=1e-5), seed
            assert_close(other.shortfall, own.shortfall, 1e-5, scale=10 * mix.case.hours)
            assert_close(other.price_range, own.price_range, 1e-5, max(1, np.abs(own.duals["load"]).max()))


@pytest.mark.parametrize("kind", KINDS)
def test_every_replan_is_optimal(kind):
    for seed in seeds(12):
        mix = random_depot(seed, kind, 10, 16)
        forecast = None
        if seed % 2 and not any(charge.period for charge in mix.charges()):
            forecast = Forecast.from_table(random_depot(seed, kind, 10, 16).scenario().sessions)
        if live := solved(mix, "auto", solve_online, forecast=forecast):
            tolerance = 1e-9 if live.solver == "explicit" else 1e-6
            assert live.verify(tolerance).ok, (seed, live.verify(tolerance))
            for slot, plan in live.replans():
                assert plan.verify(tolerance).ok, (seed, slot, plan.verify(tolerance))


@pytest.mark.parametrize("kind", UNSCALED)
def test_the_order_of_sessions_and_rows_does_not_matter(kind):
    for seed in range(30):
        mix = random_depot(seed, kind, 12, 8)
        order = np.random.default_rng(seed).permutation(len(mix.case.energy))
        rows = mix.rows.assign(session=order.argsort()[mix.rows["session"].astype(int)]).sample(frac=1, random_state=0)
        if given := solved(mix):
            shuffled = replace(mix, case=mix.case.rows(order), rows=rows).solve()
            np.testing.assert_array_equal(given.power_matrix.toarray()[order], shuffled.power_matrix.toarray())
