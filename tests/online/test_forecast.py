"""Planning with expected arrivals, and the fairness report."""

from dataclasses import replace

import numpy as np
import pandas as pd
import pytest

import evopt
from evopt import Forecast, Scenario, SiteLimit, solve_offline, solve_online
from evopt.cli.commands import DEMO_SESSIONS
from tests.helpers import ROUTES, assert_close, random_case


@pytest.fixture(scope="module")
def weeks():
    return evopt.read_sessions(DEMO_SESSIONS)


@pytest.mark.parametrize("solver", ROUTES)
@pytest.mark.parametrize("source", ["scenario", "table"])
def test_the_true_distribution_closes_the_papers_gap(solver, source):
    day = evopt.commuting_scenario()
    table = day.sessions.assign(energy_kwh=6.0, count=day.sessions["vehicles"])
    forecast = Forecast.from_scenarios([day]) if source == "scenario" else Forecast.from_table(table)
    live, best = solve_online(day, solver=solver, forecast=forecast), solve_offline(day)
    assert_close(live.total_load, best.total_load, 1e-6)
    assert_close(live.prices, [best.prices.iloc[0]] * 9, 1e-6)


@pytest.mark.parametrize("factor", [0, 1, 10])
@pytest.mark.parametrize("limited", [False, True])
def test_a_wrong_forecast_still_serves_everyone(factor, limited):
    for seed in range(2 if limited else 20):
        case = random_case(seed)
        other = replace(case, energy=case.energy * factor, max_kw=case.max_kw * max(factor, 1))
        forecast = Forecast.from_scenarios([other.scenario()] if factor else [])
        terms = [SiteLimit(evopt.plug_and_charge(case.scenario()).total_load.max() * 1.5)] if limited else []
        schedule = solve_online(case.scenario(), terms=terms, forecast=forecast)
        assert_close(schedule.power_matrix.sum(axis=1) * case.hours, case.energy, 1e-6 if limited else 1e-9)
        assert schedule.verify().ok


def test_expected_arrivals_give_way_to_real_ones():
    crowd = Forecast.from_table(pd.DataFrame({"arrival": [1], "departure": [2], "energy_kwh": [100]}))
    schedule = solve_online(Scenario.from_arrays([0], [2], [8], [0, 0]), terms=[SiteLimit(5)], forecast=crowd)
    assert_close(schedule.total_load, [5, 3], 1e-6)


@pytest.mark.parametrize("kind", ["learning", "history"])
def test_no_result_depends_on_later_arrivals(weeks, kind):
    now = weeks["arrival"].min().normalize() + pd.Timedelta(days=3, hours=6)
    table = weeks[weeks["arrival"] < now + pd.Timedelta(days=1)]
    base = pd.Series(np.arange(240.0) % 24, pd.date_range(now - pd.Timedelta(days=4), periods=240, freq="h"))
    forecast = Forecast.learning() if kind == "learning" else Forecast.from_scenarios([Scenario(weeks[-90:], max_kw=7)])
    whole, part = (
        solve_online(Scenario(rows, base, max_kw=7), forecast=forecast)
        for rows in (table, table[table["arrival"] < now])
    )
    before = part.total_load.index < now
    np.testing.assert_array_equal(whole.total_load[: before.sum()], part.total_load[before])
    np.testing.assert_array_equal(whole.prices[part.prices.index], part.prices)


def daily(day, hours=((8, 12), (10, 12))):
    start = pd.Timestamp(day, tz="Europe/Paris")
    arrival, departure = ([start.replace(hour=hour) for hour in column] for column in zip(*hours, strict=True))
    return pd.DataFrame({"arrival": arrival, "departure": departure, "energy_kwh": 4.0})


def test_learning_keeps_weekdays_and_weekends_apart_across_a_clock_change():
    table = pd.concat(map(daily, ["2025-03-28", "2025-03-29", "2025-03-30", "2025-03-31"]), ignore_index=True)
    prices = solve_online(Scenario(table, slot="1h"), forecast=Forecast.learning()).prices
    # Friday and Saturday have no history. Sunday learns from Saturday, and Monday from Friday.
    assert_close(prices, [2, 6, 2, 6, 4, 4, 4, 4], 1e-9)


@pytest.mark.parametrize("form", ["dated", "daily"])
def test_a_table_of_expected_arrivals(form):
    table = daily("2025-06-02")
    hours = {"arrival": pd.to_timedelta([8, 10], "h"), "departure": pd.Timedelta("12h")}
    forecast = Forecast.from_table(table if form == "dated" else table.assign(**hours))
    assert_close(solve_online(Scenario(table, slot="1h"), forecast=forecast).total_load, [2] * 4, 1e-9)


def test_rescaling_notices_a_holiday():
    arrival = np.repeat([0, 1, 2, 3], 20)
    usual = Scenario.from_arrays(arrival, [8] * 80, 4, [0] * 8)
    holiday = Scenario.from_arrays([1], [8], [7], [0] * 8)
    fixed, rescaled = (
        solve_online(holiday, forecast=Forecast.from_scenarios([usual], rescale=r)) for r in (False, True)
    )
    assert solve_offline(holiday).cost < rescaled.cost < fixed.cost / 3


def test_a_forecast_must_fit_the_grid():
    counted = Scenario.from_arrays([0], [2], [1], [0, 0])
    with pytest.raises(evopt.InputError, match="on the clock"):
        solve_online(Scenario(daily("2025-06-02")), forecast=Forecast.from_scenarios([counted]))
    with pytest.raises(evopt.InputError, match="counted"):
        solve_online(counted, forecast=Forecast.learning())


def test_fairness_by_hand():
    report = evopt.fairness(solve_online(Scenario(daily("2025-06-02"), base_load=1, slot="1h")))
    # Online loads are 2, 2, 4, 4 with quotes of 4 and 8. Offline they are 3 throughout, at 6.
    assert report.by_arrival["ratio"].to_dict() == pytest.approx({8: 4 / 6, 10: 8 / 6})
    assert report.by_stay["quote"].to_dict() == pytest.approx({"1–2 h": 8, "2–4 h": 4})
    assert (report.revenue, report.offline_revenue, report.cost) == pytest.approx((48, 48, 36))
    assert report.price_error == pytest.approx(1 / 3)
    assert "33.3%" in repr(report)


def test_expected_arrivals_never_count_as_load():
    crowd = Forecast.from_table(pd.DataFrame({"arrival": [1], "departure": [3], "energy_kwh": [10]}))
    assert solve_online(Scenario.from_arrays([0], [3], [0], [0] * 3), forecast=crowd).total_load.tolist() == [0] * 3


def test_an_expected_arrival_is_not_relied_on_to_absorb_an_export():
    crowd = Forecast.from_table(pd.DataFrame({"arrival": [1], "departure": [2], "energy_kwh": [20]}))
    scenario = Scenario.from_arrays([0], [2], [5], [0, -10])
    assert_close(solve_online(scenario, terms=[SiteLimit(np.inf, 6)], forecast=crowd).total_load, [1, -6], 1e-6)


def test_a_day_without_sessions_takes_any_forecast():
    day = pd.DataFrame({"arrival": [pd.Timestamp("2025-06-02 08:00")], "energy_kwh": 5})
    day["departure"] = day["arrival"] + pd.Timedelta("2h")
    for forecast in (evopt.Forecast.learning(), evopt.Forecast.from_scenarios([evopt.Scenario(day)])):
        assert evopt.solve_online(evopt.Scenario(day.iloc[:0]), forecast=forecast).cost == 0
