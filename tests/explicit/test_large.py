"""What only large fleets reach: sorting by buckets, sweeping on before any cut, and solving in pieces."""

import numpy as np
import pytest

import evopt
from evopt.explicit.ordering import classes
from evopt.studies.benchmark.instances import EVERYDAY, Size, instance


@pytest.mark.parametrize("scale", [1.0, 1e-320, 1e308])
def test_rows_are_ordered_by_each_key_in_turn(scale):
    rng = np.random.default_rng(0)
    keys = (scale * rng.integers(-1, 2, 5000), rng.choice([1, 2, np.inf], 5000), rng.exponential(1, 5000).round(2))
    order, starts = classes(keys)
    assert order.tolist() == np.lexsort(keys[::-1]).tolist()
    assert len(starts) - 1 == len(set(zip(*keys, strict=True)))


@pytest.mark.parametrize("family", EVERYDAY)
def test_a_large_day_is_optimal(family):
    assert evopt.solve_offline(instance("P", Size(family, 40_000, 48), 0).scenario()).verify(1e-9).ok


def linked_months(**columns):
    """Overnight stays leave no slot idle for 70 days, and have entries enough for several pieces."""
    rng, slots = np.random.default_rng(0), np.arange(71 * 96)
    arrival, stay = rng.uniform(0, 70 * 96, 4000), rng.uniform(20, 90, 4000)
    base = 100 * rng.random(len(slots)) + 80 * np.sin(slots / 300)
    return evopt.Scenario.from_arrays(arrival, arrival + stay, stay * rng.random(4000), base, max_kw=2, **columns)


@pytest.mark.parametrize("a", [0, 1])
def test_a_calendar_solved_in_pieces_has_the_load_of_the_plain_kernel(a):
    scenario, cost = linked_months(), evopt.Quadratic(a, np.tile([0.1] * 60 + [0.3] * 36, 71))
    limited, plain = (evopt.solve_offline(scenario, cost, "explicit", terms) for terms in ([evopt.SiteLimit(1e5)], []))
    assert limited.total_load.to_numpy() == pytest.approx(plain.total_load.to_numpy(), abs=1e-9)
    assert limited.prices.to_numpy() == pytest.approx(plain.prices.to_numpy(), abs=1e-9)


def test_batteries_are_repaired_across_the_seams_of_pieces():
    scenario = linked_months(max_discharge_kw=2, initial_kwh=3, capacity_kwh=100)
    assert evopt.solve_offline(scenario, None, "explicit", [evopt.V2G(), evopt.DemandCharge(1e4)]).verify(1e-9).ok
