"""Publishers' files, run whole."""

import json
import os

import numpy as np
import pandas as pd
import pytest

import evopt
from benchmarks import forecast
from evopt.cli import main


def run(capsys, *arguments):
    assert main(["run", *map(str, arguments), "--json"]) == 0
    return json.loads(capsys.readouterr().out)


def test_a_whole_workplace(real_data, capsys):
    result = run(capsys, real_data / "acn_jpl.csv", "--max-kw", 7, "--slot", "15min")
    assert (result["sessions"], result["slots"], round(result["shortfall_kwh"], 4)) == (5804, 11656, 2.1737)
    assert (round(result["offline"]["cost"], 3), round(result["offline"]["peak_kw"], 4)) == (6_369_169.291, 107.3416)
    assert result["online"]["solver"] == result["offline"]["solver"] == "explicit"


@pytest.mark.parametrize(
    ("name", "usable", "skipped", "kwh"),
    [
        ("acn_office.json", 400, 0, 8_160.189),
        ("elaad_2019.csv", 9_176, 0, 125_122.992),
        ("norway.csv", 6_827, 51, 87_107.300),
        ("dundee_2018.csv", 7_747, 62, 79_729.601),
        ("epfl.xlsx", 1_878, 0, 60_441.936),
    ],
)
def test_every_file_runs(real_data, capsys, name, usable, skipped, kwh):
    result = run(capsys, real_data / name, "--max-kw", 22)
    assert (result["sessions"], result["skipped"], round(result["energy_kwh"], 3)) == (usable, skipped, kwh)
    assert result["offline"]["cost"] < result["online"]["cost"] < result["uncontrolled"]["cost"]


BILL = "--max-kw 7 --tz America/Los_Angeles --quadratic 0 --tariff 08:00=0.09,12:00=0.27,18:00=0.09,23:00=0.06"
BILL += " --demand-charge 15.5 --demand-period month"


def test_the_least_bill_of_a_whole_workplace(real_data, capsys):
    offline = run(capsys, real_data / "acn_jpl.csv", *BILL.split())["offline"]
    assert (round(offline["cost"], 4), round(offline["peak_kw"], 3), offline["solver"]) == (
        18_852.8868,
        125.638,
        "explicit",
    )


def test_the_most_energy_under_a_limit(real_data, capsys):
    result = run(capsys, real_data / "acn_jpl.csv", *BILL.split(), "--site-limit", 80)
    assert round(result["energy_kwh"] - result["shortfall_kwh"], 3) == 80_997.082
    assert (result["online"]["peak_kw"], result["online"]["solver"]) == (pytest.approx(80), "explicit")


@pytest.mark.parametrize(
    ("name", "limit"),
    [
        ("acn_jpl.csv", 80),
        ("acn_office.json", 10),
        ("elaad_2019.csv", 25),
        ("norway.csv", 12),
        ("dundee_2018.csv", 40),
        ("epfl.xlsx", 60),
    ],
)
def test_every_file_runs_under_a_binding_limit_with_a_forecast(real_data, capsys, name, limit):
    # The long files take minutes, so they run whole only under stress.
    end = {"elaad_2019.csv": "2019-01-31", "norway.csv": "2019-05-31", "dundee_2018.csv": "2018-08-10"}.get(name)
    period = ["--to", end] if end and "EVOPT_STRESS" not in os.environ else []
    result = run(capsys, real_data / name, "--max-kw", 22, "--site-limit", limit, "--forecast", *period)
    for policy in (result["online"], result["offline"]):
        assert (policy["peak_kw"], policy["solver"]) == (pytest.approx(limit, rel=1e-9), "explicit")
    assert result["online"]["shortfall_kwh"] >= result["offline"]["shortfall_kwh"] > 0


def test_real_solar_and_prices_across_a_clock_change(real_data, capsys, tmp_path):
    period = ["--tz", "Europe/Paris", "--from", "2019-10-24", "--to", "2019-10-30"]
    solar = ["--pv", real_data / "ninja_nantes_2015.csv", "--kwp", 50, "--pv-year", 2019]
    prices = ["--tariff", real_data / "entsoe_fr_2019.csv", "--quadratic", 0]
    run(capsys, real_data / "elaad_2019.csv", *period, *solar, *prices, "--out", tmp_path)
    load = pd.read_csv(tmp_path / "load.csv", index_col="slot")
    assert load.index.str.startswith("2019-10-27").sum() == 100
    repeated = load.loc[["2019-10-27 02:00:00+02:00", "2019-10-27 02:00:00+01:00"], "offline_price"]
    assert repeated.tolist() == pytest.approx([0.02113, 0.01158])
    assert load["base_kw"].min() < -10


@pytest.mark.parametrize("solve", [evopt.solve_offline, evopt.solve_online])
def test_a_week_with_a_tariff_a_binding_limit_and_v2g(real_data, solve):
    sessions = evopt.read_sessions(real_data / "acn_jpl.csv")
    week = sessions[sessions["arrival"].between("2019-10-07", "2019-10-14")]
    week = week.assign(max_discharge_kw=7, initial_kwh=15, min_kwh=10, capacity_kwh=90)
    scenario = evopt.Scenario(week, max_kw=7, shortfall="allow")
    tariff = np.where((scenario.slots.hour >= 12) & (scenario.slots.hour < 18), 0.27, 0.09)
    schedule = solve(scenario, evopt.Quadratic(1e-4, tariff), terms=[evopt.SiteLimit(100), evopt.V2G(0.95, 0.02)])
    assert schedule.verify().ok, schedule.verify()
    assert schedule.total_load.max() == pytest.approx(100)
    assert schedule.power_matrix.min() < -1


def test_forecasts_day_by_day(real_data):
    days = forecast.weekdays(evopt.read_sessions(real_data / "acn_jpl.csv"))
    assert round(sum(evopt.solve_offline(day).cost for day in days[10:]), 3) == 5_657_887.775
    assert forecast.day_by_day(days, "no forecast") == pytest.approx((0.127, 0.44, 0.42), abs=0.005)
    assert (np.array(forecast.day_by_day(days, "rescaled")) <= [0.008, 0.15, 0.095]).all()


@pytest.mark.parametrize(("kw", "most"), [(60, 57_637.484), (80, 71_047.487)])
def test_energy_under_a_limit_day_by_day(real_data, kw, most):
    totals = forecast.under_a_limit(forecast.weekdays(evopt.read_sessions(real_data / "acn_jpl.csv")), kw)
    assert round(totals["offline"][0], 3) == most
    assert totals["llf"][0] >= 0.999 * most and totals["forecast"][0] >= 0.993 * most
    assert totals["forecast"][1] < totals["llf"][1]


def test_a_forecast_pays_little_above_hindsight(real_data):
    sessions = evopt.read_sessions(real_data / "acn_jpl.csv", tz="America/Los_Angeles")
    least, _, with_forecast = forecast.bills(evopt.Scenario(sessions, max_kw=7, shortfall="allow"))
    assert with_forecast <= 1.03 * least
