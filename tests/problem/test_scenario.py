"""The grid, resampling, and bad input."""

import subprocess
import sys

import numpy as np
import pandas as pd
import pytest

import evopt
from evopt import InputError, Quadratic, Scenario, SolverError, solve_offline


def sessions(**changes):
    table = pd.DataFrame(
        {
            "arrival": pd.to_datetime(["2025-06-02 08:10", "2025-06-02 09:00"]),
            "departure": pd.to_datetime(["2025-06-02 10:00", "2025-06-02 10:50"]),
            "energy_kwh": [4.0, 2.0],
        },
        index=["red", "blue"],
    )
    return table.assign(**changes)


def series(values, step, start="2025-06-02 08:00", tz=None):
    return pd.Series(values, pd.date_range(start, periods=len(values), freq=step, tz=tz), dtype=float)


def test_the_grid_is_rounded_outward_on_the_local_clock():
    table = sessions()
    table = table.assign(**{name: table[name].dt.tz_localize("Asia/Kolkata") for name in ("arrival", "departure")})
    scenario = Scenario(table, slot="1h")
    assert list(scenario.slots.strftime("%H:%M")) == ["08:00", "09:00", "10:00"]
    assert (scenario.sessions["arrival"] == table["arrival"]).all()


@pytest.mark.parametrize(
    ("base", "slot", "expected"),
    [
        (series([1, 2, 4], "1h"), "30min", [1, 1, 2, 2, 4, 4]),
        (series([1, 3, 0, 0, 5, 6], "30min"), "1h", [2, 0, 5.5]),
        (series([2, 4, 6, 8], "1h", "2025-06-02 07:30"), "1h", [3, 5, 7]),
    ],
)
def test_series_keep_their_energy(base, slot, expected):
    assert Scenario(sessions(), base, slot).base_load.tolist() == expected


def test_a_scenario_is_immutable_and_keeps_no_tie_to_its_input():
    table, base = sessions(), np.zeros(3)
    scenario = Scenario(table, base, "1h")
    table.loc["red", "energy_kwh"] = base[0] = 99
    shown = scenario.sessions
    shown.loc["blue", "energy_kwh"] = 99
    assert solve_offline(scenario).total_load.sum() == pytest.approx(6)
    with pytest.raises(AttributeError, match="immutable"):
        scenario.slot_hours = 2


def test_the_argument_max_kw_serves_rows_that_have_none():
    assert Scenario(sessions(max_kw=[3, np.nan]), max_kw=11).sessions["max_kw"].tolist() == [3, 11]


def test_a_battery_limits_the_need_and_the_next_kwh():
    schedule = solve_offline(
        Scenario.from_arrays([0], [2], [9], [0, 0], shortfall="allow", capacity_kwh=10, initial_kwh=6)
    )
    assert schedule.shortfall.tolist() == [5]
    assert schedule.price_range.to_numpy().tolist() == [[4, np.inf]]


def test_summaries_escape_html():
    scenario = Scenario(sessions())
    schedule = solve_offline(scenario)
    schedule.notes = ("<b>",)
    assert "2 asking for 6 kWh" in repr(scenario)
    assert "explicit" in repr(schedule)
    assert "&lt;b&gt;" in schedule._repr_html_()


ZONED = pd.Timestamp("2025-06-02 11:00", tz="UTC")


@pytest.mark.parametrize(
    ("build", "message"),
    [
        (lambda: Scenario(sessions(energy_kwh=[1, np.nan])), "blue: energy_kwh is missing"),
        (lambda: Scenario(sessions(energy_kwh=[-1, 1])), "red: energy_kwh must not be negative"),
        (lambda: Scenario(sessions(energy_kwh=["x", 1])), "energy_kwh must hold numbers"),
        (lambda: Scenario(sessions(departure=lambda t: t["arrival"])), "red, blue: departure must be after"),
        (lambda: Scenario(sessions(departure=[pd.NaT, ZONED])), "red: departure is missing"),
        (lambda: Scenario(sessions(departure=ZONED)), "naive and zoned"),
        (lambda: Scenario(sessions(departure=[ZONED.tz_localize(None), ZONED])), "blue: departure mixes"),
        (lambda: Scenario(sessions(arrival=[0, 1])), "from_arrays"),
        (lambda: Scenario(sessions(arrival=pd.to_datetime(["2025-06-02", "1970-01-01"])), slot="1h"), "blue at 1970"),
        (lambda: Scenario(sessions().drop(columns="arrival")), "no column arrival"),
        (lambda: Scenario(sessions().set_axis(["a", "a"])), "repeated"),
        (lambda: Scenario(sessions(max_kw=[3, np.nan])), "blue: max_kw is missing"),
        (lambda: Scenario(sessions(max_kW=3)), "'max_kW' looks like max_kw"),
        (lambda: Scenario(sessions(capacity_kwh=50)), "need initial_kwh"),
        (lambda: Scenario(sessions(), series([1, 2], "1h")), "base_load does not cover 4 of"),
        (lambda: Scenario(sessions(), series([1, np.nan, 2], "1h")), "09:00"),
        (lambda: Scenario(sessions(), series([1] * 6, "30min").drop(pd.Timestamp("2025-06-02 09:30"))), "09:30"),
        (lambda: Scenario(sessions(), series([1, 2, 3], "1h", tz="UTC")), "naive and zoned"),
        (lambda: Scenario(sessions(), [1, 2]), "2 values for 12 slots"),
        (lambda: Scenario(sessions(), slot=15), "slot must be"),
        (lambda: Scenario(sessions(), shortfall="ignore"), "shortfall must be"),
        (lambda: Scenario(sessions(), max_kw=np.nan), "max_kw is NaN"),
        (lambda: Scenario.from_arrays([0], [3], [1], [0, 0]), "session 0: base_load does not cover"),
        (lambda: Scenario.from_arrays([0], [1], [1, 2], [0]), "energy_kwh has 2 values"),
        (lambda: Scenario.from_classes({(0, 1): 1}, [0]), r"\(0, 1\)"),
        (lambda: Quadratic(-1), "not convex"),
        (lambda: solve_offline(Scenario(sessions()), Quadratic(b=np.nan)), "tariff b"),
        (lambda: solve_offline(Scenario(sessions()), "OSQP"), "cost must be"),
        (lambda: solve_offline(Scenario(sessions()), term=[]), "term would be ignored"),
        (lambda: solve_offline(Scenario(sessions()), terms=evopt.SiteLimit(5)), "list of Term"),
        (lambda: solve_offline(Scenario(sessions()), evopt.ConvexCost(np.sqrt, lambda y: -y, abs)), "not convex"),
        (lambda: solve_offline(sessions()), "must be a Scenario"),
        (lambda: evopt.water_fill(1, [np.nan]), "base_load"),
        (lambda: evopt.V2G(90), "0.9"),
    ],
)
def test_bad_input_is_named(build, message):
    with pytest.raises(InputError, match=message):
        build()


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"solver": "NOPE"}, "'NOPE' is unknown.*CLARABEL"),
        ({"solver": "OSQP", "max_iter": 2}, "not optimal"),
        ({"solver": "CLARABEL", "max_iter": 2}, "not optimal"),
        ({"solver": "CLARABEL", "colour": 2}, "colour"),
        ({"solver": "OSQP", "cost": evopt.Exponential(5)}, "cannot solve"),
        ({"solver": "explicit", "terms": [evopt.V2G(0.9)]}, "cannot handle V2G with losses"),
    ],
)
def test_solver_trouble_is_an_error(arguments, message):
    with pytest.raises(SolverError, match=message):
        solve_offline(Scenario(sessions()), **arguments)


def test_building_terms_imports_no_cvxpy():
    program = "import sys, evopt as e; e.SiteLimit(1), e.DemandCharge(1), e.V2G(); print('cvxpy' in sys.modules)"
    assert subprocess.run([sys.executable, "-c", program], capture_output=True, text=True).stdout == "False\n"


@pytest.mark.parametrize(
    ("day", "hours"), [("2025-03-30", [1, 1, 3, 3]), ("2025-10-26", [1, 1, 2, 2, 3]), ("2025-06-02", [1, 1, 2, 3])]
)
def test_time_of_use_follows_the_clock_across_its_changes(day, hours):
    start = pd.Timestamp(day, tz="Europe/Paris")
    table = pd.DataFrame({"arrival": [start], "departure": [start + pd.Timedelta(hours=len(hours))], "energy_kwh": 0})
    assert Scenario(table, evopt.time_of_use({"02:30": 3, "23:00": 1}), "1h").base_load.tolist() == hours


def test_time_of_use_at_weekends():
    table = pd.DataFrame(
        {"arrival": [pd.Timestamp("2025-06-06")], "departure": [pd.Timestamp("2025-06-10")], "energy_kwh": 0}
    )
    pattern = evopt.time_of_use({"00:00": 1, "12:00": 2}, weekends={"00:00": 5})
    assert Scenario(table, pattern, "12h").base_load.tolist() == [1, 2, 5, 5, 5, 5, 1, 2]


@pytest.mark.parametrize("container", ["timestamp[ns][pyarrow]", object])
def test_values_follow_their_times_in_any_index(container):
    times = pd.date_range("2025-06-02 08:00", periods=2, freq="h")
    table = pd.DataFrame({"arrival": times[:1], "departure": times[1:] + pd.Timedelta("1h"), "energy_kwh": 0})
    assert Scenario(table, pd.Series([2, 1], pd.Index(times[::-1], dtype=container)), "1h").base_load.tolist() == [1, 2]


@pytest.mark.parametrize(
    ("build", "message"),
    [
        (lambda: evopt.time_of_use({"24:00": 1}), "HH:MM"),
        (lambda: evopt.time_of_use({"08:00": "dear"}), "must be a number"),
        (lambda: evopt.SiteLimit(evopt.time_of_use({"08:00": -1})), "negative"),
        (lambda: evopt.GroupLimit("feeder", 22), "map groups to kW"),
        (lambda: evopt.GroupLimit("feeder", {"A": -1}), "feeder A must not be negative"),
        (lambda: evopt.DemandCharge(1, "week"), "'month', 'day' or None"),
        (lambda: solve_offline(evopt.commuting_scenario(), terms=[evopt.DemandCharge(1, "day")]), "clock times"),
        (lambda: solve_offline(evopt.commuting_scenario(), terms=[evopt.GroupLimit("lot", {1: 2})]), "column 'lot'"),
    ],
)
def test_a_bad_term_or_pattern_is_named(build, message):
    with pytest.raises(evopt.InputError, match=message):
        build()


def test_a_group_that_holds_nobody_is_noted():
    with pytest.warns(evopt.EvoptWarning, match="no session belongs to lot:1"):
        solve_offline(Scenario(sessions().assign(lot="1")), terms=[evopt.GroupLimit("lot", {1: 2})])
