"""What only large fleets reach: sorting by buckets, and sweeping on before any cut."""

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
