import json

import numpy as np
import pandas as pd
import pytest

from evopt.errors import EvoptWarning, InputError
from evopt.io.series.reader import load_series, read_series

PARIS = "Europe/Paris"


def table(header, clocks, values=None, day="2024-05-13"):
    clocks = clocks.split()
    values = values or range(1, len(clocks) + 1)
    return f"{header}\n" + "".join(f"{day} {clock},{value}\n" for clock, value in zip(clocks, values, strict=True))


def hourly(first, last, tz=None):
    """A file whose values spell their own date and hour, as yymmddhh."""
    times = pd.date_range(first, last, freq="h", tz=tz).tz_localize(None)
    values = (times.year % 100) * 10**6 + times.month * 10**4 + times.day * 100 + times.hour
    return pd.Series(values, index=times.rename("time"), name="kW").to_csv()


@pytest.mark.parametrize(
    ("header", "value"),
    [
        ("Load (W)", 0.002),
        ("load_mw", 2000),
        ("Verbrauch [kWh]", 8),
        ("Consumption night tariff (Wh)", 0.008),
        ("Prix (€/MWh)", 0.002),
        ("Preis in ct/kWh", 0.02),
        ("Rate (p/kWh)", 0.02),
        ("price_eur_per_kwh", 2),
        ("PriceMWh", 0.002),
        ("value", 2),
    ],
)
def test_units(save, header, value):
    series, _ = load_series(save(table(f"time,{header}", "00:00 00:15", [2, 2])))
    assert series.tolist() == [value, value]


@pytest.mark.parametrize(
    "written", ["-1200.5", "−1 200.5", "(1200.5)", "1200.5-", "-1'200.5", "-1.2005e3", "-１２００.５"]
)
def test_spellings_of_a_number(save, written):
    assert load_series(save(table("time,kW", "00:00 01:00", [written, 1])))[0].tolist() == [-1200.5, 1]


@pytest.mark.parametrize(
    ("header", "options", "message"),
    [
        ("price", {"flag": "tariff"}, r"per MWh or in cents.*unit= \(--tariff-unit\)"),
        ("energy", {"flag": "pv"}, r"kW or kWh per step.*--pv-unit"),
        ("EUR/MWh", {"expect": "power"}, "price values where a power is expected"),
        ("kW", {"expect": "price"}, "power values where a price is expected"),
        ("G (W/m²)", {}, "per square metre"),
        ("kW", {"unit": "amps"}, "not a unit"),
        ("kW", {"column": "load", "flag": "base-load"}, "no column 'load'.*--base-load-column"),
        ("EUR/MWh", {"kwp": 5}, "holds prices"),
        ("kW", {"kwp": float("nan")}, "--kwp"),
        ("kW", {"year": 24, "flag": "pv"}, "--pv-year"),
    ],
)
def test_refusals_name_the_flag(save, header, options, message):
    with pytest.raises(InputError, match=message):
        load_series(save(table(f"time,{header}", "00:00 00:15", [50, 60])), **options)


def test_given_unit_overrules_the_header(save):
    assert load_series(save(table("time,kW", "00:00 00:30")), unit="Wh")[0].tolist() == [0.002, 0.004]


def test_unit_in_the_notes(save):
    assert load_series(save(table("Meter,7\nUnit,W\ntime,value", "00:00 00:30")))[0].tolist() == [
        0.001,
        0.002,
    ]


def test_expected_quantity_picks_the_column(save):
    path = save(table("time,Load (kW),Price (EUR/MWh)", "00:00 01:00", ["1,50", "2,60"]))
    assert load_series(path, expect="power")[0].tolist() == [1, 2]
    assert load_series(path, expect="price")[0].tolist() == [0.05, 0.06]


def test_gaps_stay_empty_and_warn_once(save):
    with pytest.warns(EvoptWarning, match="gaps.*3 of 7 steps.*01:00, 2024-05-13 03:00") as caught:
        series = read_series(save(table("time,kW", "00:00 01:00 02:00 05:00 06:00", [1, "", 3, 4, 5])))
    np.testing.assert_array_equal(series, [1, np.nan, 3, np.nan, np.nan, 4, 5])
    assert len(caught) == 1 and json.loads(json.dumps(series.attrs["report"]))["skipped"] == 1


def test_change_of_step_repeats_prices_and_keeps_energy(save):
    clocks = "00:00 01:00 02:00 03:00 03:15 03:30 03:45"
    prices, report = load_series(save(table("time,EUR/kWh", clocks)))
    assert prices.tolist() == [1] * 4 + [2] * 4 + [3] * 4 + [4, 5, 6, 7]
    assert prices.index.freq == "15min" and "step: 15 min, 1 h, repeated onto 15 min" in report.lines()
    assert load_series(save(table("time,kWh", clocks)))[0].sum() / 4 == 28


def test_missing_quarters_are_not_taken_for_an_hourly_step(save):
    hours = [f"{hour:02}:00" for hour in range(10)]
    clocks = " ".join([*hours, "09:15 09:30 09:45 10:00 11:00 11:15 11:30 11:45"])
    series, _ = load_series(save(table("time,kW", clocks)))
    assert series.index[series.isna()].strftime("%H:%M").tolist() == ["10:15", "10:30", "10:45"]


@pytest.mark.parametrize(
    "text",
    [
        table("time,kW", "12:00 11:00 10:00", [3, 2, 1]),
        table("time,kW", "10:59 11:59 12:59"),
        table("time,kW", "10:00:01 10:59:59 12:00:02"),
        table("Interval end,kW", "11:00 12:00 13:00"),
        table("", "10:00 11:00 12:00"),
        "Datum;von;bis;kW\n13.05.2024;10:00;11:00;1\n13.05.2024;11:00;12:00;2\n13.05.2024;12:00;13:00;3",
        "Date,Period,kW\n2024-05-13,10:00-10:59,1\n2024-05-13,11:00-11:59,2\n2024-05-13,12:00-12:59,3",
        "Date,Hour,kW\n2024-05-13,10,1\n2024-05-13,11,2\n2024-05-13,12,3",
        '[["2024-05-13T10:00", 1], ["2024-05-13T11:00", 2], ["2024-05-13T12:00", 3]]',
        '{"2024-05-13T10:00": 1, "2024-05-13T11:00": 2, "2024-05-13T12:00": 3}',
    ],
)
def test_stamps_start_their_intervals(save, text):
    series, _ = load_series(save(text))
    assert series.to_dict() == {pd.Timestamp(2024, 5, 13, 9 + value): value for value in (1, 2, 3)}


def test_midnight_written_as_24_shows_that_stamps_end_their_intervals(save):
    assert load_series(save(table("time,kW", "23:00 24:00")))[0].index.hour.tolist() == [22, 23]


def test_hours_that_start_on_the_half_hour_are_kept(save):
    assert load_series(save(table("time,kW", "10:30 11:30")))[0].index.minute.tolist() == [30, 30]


def test_intervals_of_any_length_cross_a_clock_change(save):
    text = "from,to,EUR/kWh\n2024-10-26 22:00,2024-10-27 06:00,1\n2024-10-27 06:00,2024-10-27 22:00,2"
    assert load_series(save(text), tz=PARIS)[0].tolist() == [1] * 9 + [2] * 16


def test_daily_energy_follows_the_length_of_each_day(save):
    series, _ = load_series(save("date,kWh\n2024-03-30,24\n2024-03-31,46\n2024-04-01,72"), tz=PARIS)
    assert series.tolist() == [1] * 24 + [2] * 23 + [3] * 24


def test_doubled_hour_needs_a_zone_and_follows_file_order(save):
    text = table("time,kW", "01:30 02:00 02:30 02:00 02:30 03:00", day="2024-10-27")
    with pytest.raises(InputError, match="lines 3, 5.*--tz"):
        load_series(save(text))
    header, *rows = text.splitlines()
    for ordered in (rows, rows[::-1]):
        assert load_series(save("\n".join([header, *ordered])), tz=PARIS)[0].tolist() == [1, 2, 3, 4, 5, 6]


def test_gap_in_the_first_pass_through_a_doubled_hour(save):
    series, _ = load_series(save(table("time,kW", "01:30 02:30 02:00 02:30 03:00", day="2024-10-27")), tz=PARIS)
    np.testing.assert_array_equal(series, [1, np.nan, 2, 3, 4, 5])


def test_clock_that_ignores_summer_time(save):
    series, report = load_series(save(table("time,kW", "01:00 02:00 03:00", day="2024-03-31")), tz=PARIS)
    assert dict(zip(series.index.hour, series, strict=True)) == {1: 1, 3: 2, 4: 3}
    assert "UTC+01:00" in report.warnings[0]


def test_repeated_and_off_grid_rows_are_skipped(save):
    text = hourly("2024-05-13", "2024-05-14") + "2024-05-13 05:00,24051305\n2024-05-13 05:20,7\n"
    series, report = load_series(save(text))
    assert series.count() == len(series) == 25
    assert report.skipped["reason"].tolist() == ["repeats an earlier row", "between the series' steps of 1 h"]


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (table("time,kW", "00:00 01:00") + "1970-01-01 00:00,1", "line 4 is dated 1970-01-01"),
        (table("time,kW", "00:00:00 00:00:01") + "2025-05-13 00:00:00,1", "over the limit of 5,000,000"),
        (table("time,kW", "00:00 00:07 00:20 00:51"), "not evenly spaced"),
        (table("time,kW", "00:00"), "single time"),
        ("time,kW", "no rows"),
    ],
)
def test_series_without_a_usable_grid(save, text, message):
    with pytest.raises(InputError, match=message):
        load_series(save(text))


def test_meter_readings_are_doubted(save):
    _, report = load_series(save(hourly("2024-05-13", "2024-05-15")), unit="kWh")
    assert "meter readings" in report.warnings[0]


@pytest.mark.parametrize(("title", "scaled", "basis"), [("Roof, 4 kWp", 2, "the 4 kWp"), ("Roof", 8, "1 kWp, as")])
def test_kwp(save, title, scaled, basis):
    series, report = load_series(save(table(f"{title}\ntime,kW", "10:00 11:00", [1, 0])), kwp=8)
    assert series.tolist() == [scaled, 0] and basis in str(report.lines())


def test_year_keeps_the_clock_and_reaches_across_new_year(save):
    series, report = load_series(save(hourly("2019-01-01", "2019-12-31 23:00", PARIS)), tz=PARIS, year=2024)
    assert series.notna().all() and series.index.freq == "h"
    expected = {
        "2023-12-31 23:00": 19123123,
        "2024-02-29 12:00": 19022812,
        "2024-03-01 12:00": 19030112,
        "2024-03-31 12:00": 19033112,
        "2025-03-30 12:00": 19033012,
        "2025-01-01 00:00": 19010100,
    }
    assert {time: series[time] for time in expected} == expected
    assert "2024 from 2019" in str(report.lines()) and "29 February" in str(report.lines())


def test_year_prefers_itself_and_then_the_latest_whole_year(save):
    series, _ = load_series(save(hourly("2018-01-01", "2020-01-31 23:00")), year=2020)
    expected = {"2020-01-15 00:00": 20011500, "2020-06-01 00:00": 19060100, "2021-01-15 00:00": 19011500}
    assert {time: series[time] for time in expected} == expected


def test_year_moves_a_short_series_without_repeating_it(save):
    series, _ = load_series(save(hourly("2014-12-30", "2015-01-01")), year=2024)
    assert (len(series), series.index[0], series.iloc[-1]) == (49, pd.Timestamp("2024-12-30"), 15010100)


def test_year_does_not_fill_gaps(save):
    text = hourly("2014-05-13", "2014-05-14").replace(",14051305", ",")
    series, _ = load_series(save(text), year=2024)
    assert series.index[series.isna()].tolist() == [pd.Timestamp("2024-05-13 05:00")]
