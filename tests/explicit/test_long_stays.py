"""Stays of weeks and months: stationary batteries, and long runs of slots at one peak."""

import numpy as np
import pandas as pd
import pytest

import evopt
from evopt import V2G, DemandCharge, GroupLimit, Quadratic, Scenario, SiteLimit, solve_offline
from evopt.studies.workplace import TARIFF
from tests.explicit.test_sites import seeds
from tests.helpers import assert_close

pytestmark = pytest.mark.filterwarnings(
    "ignore::evopt.EvoptWarning", "ignore:Solution may be inaccurate", "ignore::RuntimeWarning:cvxpy"
)
START = pd.Timestamp("2025-01-25")
AFTERNOON = evopt.time_of_use({"12:00": True, "18:00": False})
CHARGES = [[], [DemandCharge(0.5, "day")], [DemandCharge(9, "month"), DemandCharge(0.4, "day", during=AFTERNOON)]]
COSTS = [TARIFF, Quadratic(1e-3, TARIFF.b), Quadratic(1e-2), Quadratic(0, TARIFF.b, sell=0.03)]


def with_batteries(days, rng, batteries=1, vehicles=0, solar=False):
    """Solar leaves the load constant at night, so that many slots tie."""
    came = np.r_[np.zeros(batteries), rng.uniform(0, 24 * days - 12, vehicles)]
    stay, size = np.r_[np.full(batteries, 24 * days), np.full(vehicles, 11.5)], rng.choice([10, 50, 400], len(came))
    kw, stores = rng.choice([5.0, 25.0], len(came)), np.arange(len(came)) < batteries
    times = {"arrival": came, "departure": came + stay}
    table = pd.DataFrame({name: START + pd.to_timedelta(hours, "h").round("min") for name, hours in times.items()})
    table = table.assign(energy_kwh=4.0 * ~stores, max_kw=kw, max_discharge_kw=kw * stores)
    daylight = np.maximum(np.sin((np.arange(24 * days) - 6) * np.pi / 12), 0)
    base = 10 - 25 * daylight * rng.random(24 * days) if solar else 20 + 15 * daylight + rng.normal(0, 3, 24 * days)
    return Scenario(table.assign(capacity_kwh=size, initial_kwh=size / 2), base, "1h")


def test_batteries_that_stay_for_days_agree_with_a_solver():
    for seed in seeds(12):
        rng = np.random.default_rng(seed)
        scenario = with_batteries(9, rng, rng.integers(1, 4), rng.integers(0, 12), solar=rng.random() < 0.5)
        cost, terms = COSTS[seed % 4], [V2G(), *CHARGES[seed % 3]]
        own, other = (solve_offline(scenario, cost, solver, terms) for solver in ("explicit", "CLARABEL"))
        assert own.verify(1e-9).ok, seed
        assert own.cost == pytest.approx(other.cost, rel=1e-8), seed
        assert_close(own.total_load, other.total_load, 1e-4)


@pytest.mark.parametrize(("period", "solar"), [("day", False), ("month", True)])
def test_a_battery_that_links_a_year_of_charges(period, solar):
    scenario = with_batteries(365, np.random.default_rng(1), solar=solar)
    assert solve_offline(scenario, TARIFF, "explicit", [V2G(), DemandCharge(0.5, period)]).verify(1e-9).ok


def test_an_empty_year_at_an_export_limit():
    arrival = pd.to_datetime(["2025-01-14 18:00", "2026-01-14 18:00"])
    table = pd.DataFrame({"arrival": arrival, "departure": arrival + pd.Timedelta("10h"), "energy_kwh": 20})
    schedule = solve_offline(Scenario(table), Quadratic(0, 0.1), terms=[SiteLimit(9, 0), DemandCharge(10, "month")])
    assert schedule.cost == pytest.approx(2 * (20 * 0.1 + 2 * 10))
    assert_close(schedule.prices, [0.1 + 10 / 10] * 2, 1e-12)
    assert schedule.verify(1e-9).ok


@pytest.mark.parametrize("gap", [1e-3, 1e-9, 1e-13])
def test_the_smallest_difference_between_tariffs_is_followed(gap):
    """The base load sets a peak of 5 kW, so the cheaper slot fills up to that."""
    scenario = Scenario.from_arrays([0, 3], [3, 5], [6, 8], [0, 0, 5, 0, 0])
    schedule = solve_offline(scenario, Quadratic(0, [1 + gap, 1, 2, 1, 3]), terms=[DemandCharge(4)])
    assert_close(schedule.total_load, [1, 5, 5, 5, 3], 1e-9)


def test_a_feeder_with_one_vehicle_limits_it_and_is_priced():
    scenario = Scenario.from_arrays([0], [3], [5], [0] * 3, max_kw=7, feeder=["a"])
    schedule = solve_offline(scenario, Quadratic(0, [1, 2, 4]), terms=[GroupLimit("feeder", {"a": 2})])
    assert_close(schedule.total_load, [2, 2, 1], 1e-12)
    assert (schedule.prices.tolist(), schedule.limit_prices["feeder:a"].tolist()) == ([4], [3, 2, 0])


@pytest.mark.parametrize("cost", [None, Quadratic(0, np.arange(2000) // 6 % 3)])
def test_a_calendar_that_is_swept_in_batches(cost):
    rng = np.random.default_rng(0)
    arrival, stay = rng.uniform(0, 1980, 6000), rng.uniform(1, 20, 6000)
    scenario = Scenario.from_arrays(arrival, arrival + stay, stay * rng.random(6000), rng.normal(0, 2, 2000), max_kw=1)
    assert solve_offline(scenario, cost).verify(1e-9).ok
