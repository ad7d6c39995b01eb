"""Small files in publishers' layouts, each standing for a kind of fault."""

import io
import json
import re
import shlex
from pathlib import Path

import openpyxl
import pandas as pd
import pytest
from openpyxl.utils.datetime import CALENDAR_MAC_1904

import evopt
from evopt.cli import main
from evopt.errors import EvoptWarning, InputError
from evopt.io.series.reader import load_series
from evopt.io.sessions import load_sessions

SAMPLES = Path(__file__).with_name("samples")


def hours(sessions):
    return ((sessions["departure"] - sessions["arrival"]) / pd.Timedelta(hours=1)).tolist()


def by_clock(series):
    return dict(zip(series.index.strftime("%H:%M"), series, strict=True))


def run(capsys, *arguments):
    assert main(["run", *map(str, arguments), "--json"]) == 0
    return json.loads(capsys.readouterr().out)


def advised_flags(capsys, pattern, *arguments):
    assert main(["run", *map(str, arguments)]) == 2
    return shlex.split(" ".join(re.findall(rf"\(({pattern})\)", capsys.readouterr().err)))


def test_swapped_dates(capsys):
    path = SAMPLES / "swapped_iso_dates.csv"
    with pytest.raises(InputError, match="swapped.*05 November .line 3. is 11 May.*swapped_dates=True"):
        load_sessions(path)
    sessions, _ = load_sessions(path, swapped_dates=True)
    assert sessions["arrival"].dt.strftime("%m-%d").tolist() == ["05-10", "05-11", "05-12", "05-13", "05-14"]
    assert (hours(sessions), sessions["energy_kwh"].sum()) == ([2, 10, 8, 3, 3], 48)
    assert load_sessions(path, swapped_dates=False)[0]["arrival"].iloc[0].month == 10
    assert run(capsys, path, *advised_flags(capsys, r"--\S+ yes", path))["energy_kwh"] == 48


def test_windows_zone_follows_summer_time():
    sessions, _ = load_sessions(SAMPLES / "windows_zone.csv")
    assert sessions["arrival"].tolist() == [pd.Timestamp("2024-07-13 08:00", tz="Europe/London")]


def test_workbook_counts_from_its_own_epoch(save):
    book, file = openpyxl.Workbook(), io.BytesIO()
    book.epoch = CALENDAR_MAC_1904
    day = (pd.Timestamp("2023-05-16") - pd.Timestamp("1904-01-01")).days
    for row in (["start", "end", "kWh"], [day + 0.25, day + 0.5, 5]):
        book.active.append(row)
    book.save(file)
    sessions, _ = load_sessions(save(file.getvalue()))
    assert (sessions["arrival"].tolist(), hours(sessions)) == ([pd.Timestamp("2023-05-16 06:00")], [6])


def test_meter_stamps_end_their_intervals():
    with pytest.warns(EvoptWarning, match="stamps='end'"):
        evopt.read_series(SAMPLES / "end_stamps_meter.csv")
    series, report = load_series(SAMPLES / "end_stamps_meter.csv", stamps="end")
    assert by_clock(series) == {"00:00": 1, "00:30": 2, "01:00": 3, "01:30": 4} and not report.warnings


def test_market_on_its_own_clock(capsys, save):
    path = SAMPLES / "end_stamps_market.csv"
    prices = evopt.read_series(path, "RRP", "UTC+10", unit="AUD/MWh", stamps="end")
    assert (prices.index[0], prices.iloc[0]) == (pd.Timestamp("2024-01-01 00:00+10:00"), 0.05)
    site = [save("start,end,kWh\n2024-01-01 01:00,2024-01-01 01:30,10"), "--tz", "Australia/Sydney", "--quadratic", 0]
    tariff = ["--tariff", path, "--tariff-unit", "AUD/MWh", "--tariff-stamps", "end", "--tariff-tz", "UTC+10"]
    assert run(capsys, *site, *tariff)["offline"]["cost"] == pytest.approx(0.5)


def test_padded_spring_hour():
    series, report = load_series(SAMPLES / "padded_spring_hour.csv", tz="Europe/Paris")
    assert by_clock(series) == {"01:00": 1, "03:00": 3, "04:00": 4, "05:00": 5}
    assert "summer_time=False" in report.warnings[0]
    winter, report = load_series(SAMPLES / "padded_spring_hour.csv", tz="Europe/Paris", summer_time=False)
    assert by_clock(winter) == {"01:00": 1, "03:00": 3, "04:00": 3, "05:00": 4, "06:00": 5} and not report.warnings


@pytest.mark.parametrize(
    ("name", "doubt"),
    [
        ("french_headers.csv", ""),
        ("created_finished.csv", ""),
        ("duration.csv", "charging time, not time plugged in"),
        ("year_0023.csv", "0023, read as 2023"),
    ],
)
def test_ordinary_sessions(name, doubt):
    sessions, report = load_sessions(SAMPLES / name)
    assert (hours(sessions), sessions["energy_kwh"].sum()) == ([2, 10.5, 3], 34.75)
    assert f"{sessions['arrival'].iloc[0]:%F %R}" == "2023-05-16 08:00"
    assert [doubt in warning for warning in report.warnings] == [True] * bool(doubt)


@pytest.mark.parametrize("year", [2023, 2024])
def test_month_day_and_hour(year):
    with pytest.raises(InputError, match="no year.*--pv-year"):
        load_series(SAMPLES / "month_day_hour.csv", flag="pv")
    series = evopt.read_series(SAMPLES / "month_day_hour.csv", year=year)
    assert (series.index[0], series.tolist()) == (pd.Timestamp(year, 6, 1, 10), [2, 2.5, 3])
    assert evopt.read_series(SAMPLES / "month_day_hour.csv", year=year, kwp=8).tolist() == [4, 5, 6]


def test_every_other_row_empty():
    series, report = load_series(SAMPLES / "every_other_empty.csv")
    assert by_clock(series) == {"08:30": 1, "09:00": 2, "09:30": 3, "10:00": 4} and not report.warnings


def test_two_sequences(capsys, save):
    path = SAMPLES / "two_sequences.csv"
    with pytest.raises(InputError, match="where={'Sequence': 'Sequence Sequence 1'}"):
        load_series(path)
    assert evopt.read_series(path, where={"Sequence": "Sequence Sequence 1"}).tolist() == [0.08, 0.07]
    site = [save("start,end,kWh\n2025-10-14 00:00+02,2025-10-14 00:30+02,10"), "--tariff", path, "--quadratic", 0]
    advice = advised_flags(capsys, "--tariff-where .*", *site)
    assert run(capsys, *site, *advice)["offline"]["cost"] == pytest.approx(0.7)


def test_one_record():
    sessions, _ = load_sessions(SAMPLES / "one_record.json")
    assert (hours(sessions), sessions["energy_kwh"].tolist()) == ([2], [7.5])


@pytest.mark.parametrize("flags", [[], ["--v2g", "--max-kw", 7], ["--v2g", "--max-discharge-kw", 7]])
def test_battery_cells_run(capsys, flags):
    result = run(capsys, SAMPLES / "battery_cells.csv", *flags)
    assert (result["sessions"], result["shortfall_kwh"]) == (3, 0)
    unknown, full = result["read"][0]["warnings"]
    assert unknown.endswith("does not discharge: line 3") and full.endswith("taken as full: line 4")


def test_vehicle_of_unknown_level_does_not_discharge():
    sessions = load_sessions(SAMPLES / "battery_cells.csv")[0].fillna({"max_discharge_kw": 7})
    scenario = evopt.Scenario(sessions, max_kw=7, slot="1h")
    schedule = evopt.solve_offline(scenario, evopt.Quadratic(0, [9, 1, 1, 1, 1, 1, 1]), terms=[evopt.V2G()])
    assert schedule.power_matrix.toarray()[:, 0] == pytest.approx([-7, 0, -7], abs=1e-6)


def test_series_without_a_unit():
    with pytest.warns(EvoptWarning, match="states no unit.*unit=.*--base-load-unit"):
        evopt.read_series(SAMPLES / "unlabelled_wh.csv")
    series, report = load_series(SAMPLES / "unlabelled_wh.csv", unit="Wh")
    assert series.tolist() == [0.2, 1.3, 1.8, 1.4] and not report.warnings


def test_daily_solar(capsys):
    result = run(capsys, SAMPLES / "created_finished.csv", "--pv", SAMPLES / "daily_solar.csv")
    assert "sun in the night" in result["read"][1]["warnings"][0]


def test_peak_power_is_the_limit():
    assert load_sessions(SAMPLES / "peak_column.csv")[0]["max_kw"].tolist() == [7, 3.7, 11]


def test_one_error_names_both_units(capsys):
    path = SAMPLES / "two_missing_units.csv"
    advice = " ".join(advised_flags(capsys, r"--unit \S+", path))
    assert advice == "--unit energy_kwh=UNIT --unit max_kw=UNIT"
    flags = advice.replace("UNIT", "Wh", 1).replace("UNIT", "W").split()
    assert run(capsys, path, *flags, "--max-kw", 7)["energy_kwh"] == 28.75
