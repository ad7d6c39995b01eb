"""The Scheduler inside the real ACN-Sim, on sessions made here."""

import numpy as np
import pandas as pd
import pytest

import evopt

pytest.importorskip("acnportal")
pytestmark = pytest.mark.filterwarnings(
    "error:Invalid schedule", "ignore::evopt.EvoptWarning", "ignore:pkg_resources", "error:the meter of"
)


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


def lone(battery, tariff, station="CA-303"):
    """The kWh that a vehicle gets of 12, in five hours from 08:00 on Caltech's network."""
    from acnportal import acnsim

    from benchmarks.acnsim import simulated

    network, scheduler = acnsim.sites.caltech_acn(basic_evse=False), evopt.acnsim.Scheduler(evopt.Quadratic(0, tariff))
    if station is None:
        station = next(name for name in network.station_ids if network._EVSEs[name].allowable_rates[1] == 8)
    return simulated(network, [acnsim.EV(32, 52, 12, station, "a", battery)], scheduler, 15)[0].sum()


def test_a_vehicle_that_draws_nothing_at_first_is_tried_again():
    from acnportal import acnsim

    class Asleep(acnsim.Battery):
        pilots = 0

        def charge(self, pilot, voltage, period):
            self.pilots += pilot > 0
            return super().charge(pilot * (self.pilots > 3), voltage, period)

    assert lone(Asleep(12, 0, 6.6), 0.1) == pytest.approx(12, rel=1e-3)


@pytest.mark.parametrize("tariff", [0.1, evopt.time_of_use({"00:00": 0.1, "09:00": 0.3, "11:00": 0.2})])
def test_a_slow_vehicle_gets_the_step_above_what_it_takes(tariff):
    from acnportal import acnsim

    assert lone(acnsim.Battery(12, 0, 3), tariff, station=None) == pytest.approx(12, rel=1e-3)


@pytest.mark.parametrize("site", ["Caltech", "JPL"])
def test_noisy_batteries_on_a_tariff(site):
    from benchmarks.acnsim import bill, least_laxity, run_noisy

    few, tariff = sessions(5, 40), {"00:00": 0.3, "03:00": 0.1}
    scheduler = evopt.acnsim.Scheduler(evopt.Quadratic(0, evopt.time_of_use(tariff)))
    (own, excess), (theirs, _) = run_noisy(few, site, scheduler), run_noisy(few, site, least_laxity())
    assert (own.sum() >= 0.97 * theirs.sum(), excess <= 1e-5) == (True, True)
    assert bill(own, tariff) / own.sum() < bill(theirs, tariff) / theirs.sum()
    schedule = scheduler.operator.schedule()
    assert schedule.cost == pytest.approx(bill(schedule.total_load / 12, tariff), rel=1e-9)
