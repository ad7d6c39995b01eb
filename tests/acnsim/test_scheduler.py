"""The Scheduler inside the real ACN-Sim, on sessions made here."""

import numpy as np
import pandas as pd
import pytest

import evopt

pytest.importorskip("acnportal")
pytestmark = pytest.mark.filterwarnings("error:Invalid schedule", "ignore::evopt.EvoptWarning", "ignore:pkg_resources")


def sessions(count, periods):
    from acnportal import acnsim

    rng, stations = np.random.default_rng(1), acnsim.sites.jpl_acn().station_ids
    arrival = rng.integers(30, 34, count)
    departure, kwh = arrival + rng.integers(periods // 2, periods, count), rng.uniform(3, 10, count)
    guesses = {"expected": np.maximum(departure + rng.integers(-4, 4, count), arrival + 1), "asked_kwh": 1.5 * kwh}
    return pd.DataFrame({"arrival": arrival, "departure": departure, "kwh": kwh, "station": stations[:count]} | guesses)


@pytest.mark.parametrize("world", range(3))
def test_it_keeps_every_limit_and_delivers_as_much_as_least_laxity(world):
    from benchmarks.acnsim import least_laxity, run

    crowd, scheduler = sessions(14, 16), evopt.acnsim.Scheduler()
    (own, excess), (theirs, _) = run(crowd, world, scheduler), run(crowd, world, least_laxity())
    assert excess <= 1e-5
    assert 0.995 * theirs <= own < crowd["kwh"].sum()
    assert scheduler.operator.schedule().verify().ok


def test_it_takes_a_cost_terms_and_a_forecast():
    from benchmarks.acnsim import run

    few = sessions(4, 24).assign(departure=56)
    bill = evopt.Quadratic(0, evopt.time_of_use({"00:00": 0.3, "11:00": 0.1}))
    scheduler = evopt.acnsim.Scheduler(bill, [evopt.SiteLimit(12)], evopt.Forecast.learning())
    delivered, excess = run(few, 1, scheduler)
    load = scheduler.operator.schedule().total_load
    assert (delivered, excess <= 1e-5) == (pytest.approx(few["kwh"].sum(), rel=1e-3), True)
    assert load.max() <= 12 + 1e-6 and load[load.index.hour < 11].sum() == 0
