"""What the readers guess can be stated, and their advice works."""

import io
import json
import sys
from functools import partial

import numpy as np
import pandas as pd
import pytest
import tqdm

import evopt
from evopt.cli import main
from evopt.errors import InputError
from evopt.io.series.reader import load_series
from evopt.io.sessions import load_sessions

PARIS = "Europe/Paris"
STAY = "2024-05-13 08:00,2024-05-13 18:00"
RECORD = {"start": "2024-05-13 08:00", "end": "2024-05-13 18:00", "kWh": 5}


def series_file(times, header="time,kW"):
    return f"{header}\n" + "".join(f"{time},{value}\n" for value, time in enumerate(times, 1))


def swap(times):
    return [f"{time:%Y-%d-%m %R}" if time.day <= 12 else f"{time:%F %R}" for time in times]


def test_one_error_lists_all_that_sessions_need(save):
    path = save('In,Out,Energy A,Energy B,Max kW\n01/02/2024 08:00,01/02/2024 18:00,9000,9100,"7,400"')
    with pytest.raises(InputError, match="5 things.*arrival=.*departure=.*Energy B.*energy_kwh=UNIT.*--decimal"):
        load_sessions(path)
    columns = {"arrival": "In", "departure": "Out"}
    with pytest.raises(InputError, match="4 things.*--dayfirst"):
        load_sessions(path, columns=columns)
    columns["energy_kwh"] = "Energy A"
    sessions, _ = load_sessions(path, None, columns, True, units={"energy_kwh": "Wh"}, decimal=",")
    assert sessions.iloc[0, 1:].tolist() == [pd.Timestamp("2024-02-01 18:00"), 9, 7.4]


def test_one_error_lists_all_that_a_series_needs(save):
    rows = "".join(
        f"01/02/2024 0{hour}:00,{area},{50 + hour + len(area)},9{hour}\n" for hour in (0, 1) for area in ("A", "BB")
    )
    path = save(f"time,area,Spot price,Other price\n{rows}")
    with pytest.raises(InputError, match="4 things.*-column.*--dayfirst.*--tariff-where area=A.*--tariff-unit"):
        load_series(path, flag="tariff")
    series, _ = load_series(path, "Spot price", dayfirst=True, where={"area": "A"}, unit="EUR/MWh")
    assert series.tolist() == [0.051, 0.052]
    with pytest.raises(InputError, match="no row has 'C' under 'area'.*one of 'A', 'BB'"):
        load_series(path, where={"area": "C"})


@pytest.mark.parametrize(
    ("header", "cell"),
    [
        ("Duration", "26:30"),
        ("Duration (min)", "26:30:00"),
        ("Duration (mm:ss)", "1590:00"),
        ("Duration", "1 days 02:30:00"),
        ("Duration", "1.02:30:00"),
        ("Duration", "PT26H30M"),
        ("Duration", "1d 2h 30min"),
        ("Durée d'occupation", "26h30"),
        ("Connected time (h)", "26.5"),
        ("duration_s", "95400"),
        ("Dauer in Minuten", "1590"),
        ("Charging time,Idle time,Total duration", "02:00:00,24:30:00,26:30:00"),
    ],
)
def test_duration_is_time_elapsed(save, header, cell):
    sessions, report = load_sessions(save(f"Start,kWh,{header}\n2024-03-30 08:00,5,{cell}"), tz=PARIS)
    assert sessions["departure"].tolist() == [pd.Timestamp("2024-03-31 11:30", tz=PARIS)]
    assert not report.warnings


def test_duration_can_be_named_and_given_a_unit(save):
    path = save("Start,kWh,Span\n2024-05-13 08:00,5,90\n2024-05-13 08:00,5,")
    with pytest.raises(InputError, match="--column duration=HEADER"):
        load_sessions(path)
    with pytest.raises(InputError, match="--unit duration=UNIT"):
        load_sessions(path, columns={"duration": "Span"})
    sessions, report = load_sessions(path, columns={"duration": "Span"}, units={"duration": "min"})
    assert sessions["departure"].tolist() == [pd.Timestamp("2024-05-13 09:30")]
    assert report.skipped["reason"].tolist() == ["no departure"]


def test_only_other_time_is_used_unless_it_is_bookkeeping(save):
    assert "only other time" in load_sessions(save(f"Start,Left,kWh\n{STAY},5"))[1].warnings[0]
    with pytest.raises(InputError, match="no column gives departure"):
        load_sessions(save(f"Start,Last updated,kWh\n{STAY},5"))


def test_power_columns_are_named_or_ranked(save):
    assert "'Charger kW' is a limit" in str(load_sessions(save(f"start,end,kWh,Charger kW\n{STAY},5,7"))[1].lines())
    assert load_sessions(save(f"start,end,kWh,Peak kW,Rated kW\n{STAY},5,7,11"))[0]["max_kw"].tolist() == [11]


def test_null_date_gets_no_century(save):
    _, report = load_sessions(save(f"start,end,kWh\n{STAY},5\n0001-01-01 00:00,2024-05-13 18:00,5"))
    assert report.skipped["reason"].tolist() == ["unreadable arrival"]


@pytest.mark.parametrize(
    ("name", "zone"),
    [
        ("W. Europe Standard Time", "Europe/Berlin"),
        ("US Mountain Standard Time", "America/Phoenix"),
        ("Tokyo Standard Time", "Asia/Tokyo"),
        ("(UTC+01:00) Brussels, Copenhagen, Madrid, Paris", "Europe/Brussels"),
        ("(UTC-08:00) Pacific Time (US & Canada)", "America/Los_Angeles"),
    ],
)
def test_windows_zones(save, name, zone):
    sessions, _ = load_sessions(save(f'start,end,kWh,Time zone\n{STAY},5,"{name}"'))
    assert sessions["arrival"].tolist() == [pd.Timestamp("2024-05-13 08:00", tz=zone)]


def test_unknown_zone_is_reported(save):
    _, report = load_sessions(save(f"start,end,kWh,Time zone\n{STAY},5,Site time"), tz=PARIS)
    assert report.warnings == ["'Site time' in 'Time zone' is no known zone, so tz= (--tz) decides"]


def test_monthly_gaps_show_swapped_dates_in_any_order(save):
    times = pd.date_range("2023-01-01", "2023-04-30 18:00", freq="6h")
    header, *rows = series_file(swap(times)).splitlines()
    path = save("\n".join([header, *sorted(rows)]))
    with pytest.raises(InputError, match="--pv-swapped-dates yes"):
        load_series(path, flag="pv")
    assert load_series(path, swapped_dates=True)[0].to_dict() == {time: row for row, time in enumerate(times, 1)}


def test_dates_a_month_apart_are_not_taken_for_swapped(save):
    days = [f"2023-{month:02}-01" for month in range(1, 13)] + ["2023-12-20"]
    _, report = load_sessions(save("start,end,kWh\n" + "".join(f"{day} 08:00,{day} 09:00,5\n" for day in days)))
    assert not report.warnings


@pytest.mark.parametrize(
    ("stamps", "first"), [(None, "09:40"), ("start", "10:10"), ("middle", "09:40"), ("end", "09:10")]
)
def test_stamps_can_be_stated(save, stamps, first):
    series, _ = load_series(save(series_file(["2024-05-13 10:10", "2024-05-13 11:10"])), stamps=stamps)
    assert series.index[0] == pd.Timestamp(f"2024-05-13 {first}")


def test_stated_stamps_overrule_the_header(save):
    path = save(series_file(["2024-05-13 10:00", "2024-05-13 11:00"], "Period end,kW"))
    assert [load_series(path, stamps=stamps)[0].index[0].hour for stamps in (None, "start")] == [9, 10]
    with pytest.raises(InputError, match="must be 'start' or 'middle' or 'end', not 'stop'"):
        load_series(path, stamps="stop")


@pytest.mark.parametrize(("step", "first", "advice"), [("30min", "00:00", "'start'"), ("1h", "01:00", "'end'")])
def test_whole_days_that_close_at_midnight(save, step, first, advice):
    series, report = load_series(save(series_file(pd.date_range("2024-05-13", "2024-05-15", freq=step)[1:])))
    assert f"{series.index[0]:%R}" == first and f"stamps={advice}" in report.warnings[0]


def test_flat_values_do_not_show_padding_but_their_neighbours_do(save):
    rows = [f"2024-03-31 0{hour}:00,0" for hour in range(1, 5)]
    alone = "\n".join(["time,PV (kW)", *rows])
    series, report = load_series(save(alone), tz=PARIS)
    assert series.index[-1].hour == 5 and "summer_time=True" in report.warnings[0]
    assert load_series(save(alone), tz=PARIS, summer_time=True)[0].index[-1].hour == 4
    for wind, last_hour in (((912, 734, 734, 551), 4), ((9, 7, 7, 5), 5)):
        beside = "\n".join(["time,PV (kW),Wind", *map("{},{}".format, rows, wind)])
        assert load_series(save(beside), tz=PARIS)[0].index[-1].hour == last_hour


@pytest.mark.parametrize(("header", "summer_time", "hour"), [("CET", None, 9), ("CET", False, 10), ("GMT", True, 10)])
def test_summer_time_overrules_the_zone_in_a_header(save, header, summer_time, hour):
    path = save(series_file(["2024-07-13 10:00", "2024-07-13 11:00"], f"time ({header}),kW"))
    assert load_series(path, tz="Europe/London", summer_time=summer_time)[0].index[0].hour == hour


def test_time_column_can_be_named(save):
    path = save("Issued,Valid,kW\n2024-05-12 10:00,2024-05-13 10:00,1\n2024-05-12 11:00,2024-05-13 11:00,2")
    assert [load_series(path, time=time)[0].index[0].day for time in (None, "Valid")] == [12, 13]


def test_typical_year_fills_a_leap_year(save):
    times = pd.date_range("2023-01-01", "2023-12-31 23:00", freq="h")
    frame = pd.DataFrame({"Month": times.month, "Day": times.day, "Hour": times.hour + 1, "kW": times.day})
    series, _ = load_series(save(frame.to_csv(index=False)), year=2024)
    assert (series["2024"].count(), series["2024-02-29 00:00"], series["2024-03-01 00:00"]) == (8784, 28, 1)


def test_sheet_can_be_named(save):
    file = io.BytesIO()
    with pd.ExcelWriter(file) as writer:
        for name, count in (("May", 3), ("June", 2)):
            pd.DataFrame([RECORD] * count).to_excel(writer, sheet_name=name, index=False)
    for content in (file.getvalue(), json.dumps({"May": [RECORD] * 3, "June": [RECORD] * 2})):
        sessions, report = load_sessions(save(content))
        assert len(sessions) == 3 and "'June'" in report.warnings[0] and "--sheet" in report.warnings[0]
        assert len(load_sessions(save(content), sheet="June")[0]) == 2
        with pytest.raises(InputError, match="one of 'May', 'June'"):
            load_sessions(save(content), sheet="July")


def test_envelope_is_not_taken_for_a_record(save):
    assert load_sessions(save(json.dumps(RECORD | {"kWh": 99, "items": [RECORD]})))[0]["energy_kwh"].tolist() == [5]


@pytest.mark.parametrize(
    "spell", [lambda records: json.dumps({"items": records}), lambda records: "\n".join(map(json.dumps, records))]
)
def test_json_cut_anywhere_in_its_last_record(save, spell):
    text = spell([RECORD | {"note": 'a "}" ]', "parts": [{"n": 1}], "n": 2}] * 3)
    for cut in range(text.rindex('{"start"') + 1, text.rindex("2}") + 2, 3):
        sessions, report = load_sessions(save(text[:cut]))
        assert len(sessions) == 2 and "cut off" in report.warnings[0]


def test_json_damaged_in_the_middle_is_refused(save):
    with pytest.raises(InputError, match="not valid JSON"):
        load_sessions(save(json.dumps([RECORD, RECORD | {"kWh": "?"}, RECORD]).replace('"?"', '"')))


@pytest.mark.parametrize("header", ["capacity_kwh", "min_kwh", "initial_kwh", "capacity_kwh,min_kwh,initial_kwh"])
def test_any_battery_cells_make_a_scenario(save, header):
    cells = np.random.default_rng(0).choice(["", "10", "50"], (40, header.count(",") + 1))
    sessions, _ = load_sessions(
        save(f"start,end,kWh,{header}\n" + "".join(f"{STAY},0,{','.join(row)}\n" for row in cells))
    )
    assert len(evopt.Scenario(sessions).sessions) == 40


def test_each_series_has_its_own_flags(save, tmp_path, capsys):
    (tmp_path / "load.csv").write_text('time,kW\n05/06/2024 08:00,"1,500"\n05/06/2024 09:00,"1,500"')
    site = ["run", str(save("start,end,kWh\n06/05/2024 08:00,06/05/2024 10:00,2")), "--dayfirst", "--json"]
    flags = ["--base-load-dayfirst", "no", "--base-load-decimal", ","]
    assert main([*site, "--base-load", str(tmp_path / "load.csv"), *flags]) == 0
    assert json.loads(capsys.readouterr().out)["offline"]["peak_kw"] == 2.5
    assert main([*site, "--pv", "3", "--pv-summer-time", "no"]) == 2
    assert "--pv-summer-time needs a file" in capsys.readouterr().err
    assert main([*site, "--pv", str(tmp_path / "load.csv"), "--pv-tz", "Paris"]) == 2
    assert "give --pv-tz" in capsys.readouterr().err


@pytest.mark.parametrize("is_terminal", [True, False])
def test_slow_reading_shows_progress_on_a_terminal(save, monkeypatch, is_terminal):
    class Impatient(tqdm.tqdm):
        def __init__(self, *arguments, **options):
            super().__init__(*arguments, **options | {"delay": 0, "mininterval": 0})

    screen = io.StringIO()
    screen.isatty = partial(bool, is_terminal)
    monkeypatch.setattr(tqdm, "tqdm", Impatient)
    monkeypatch.setattr(sys, "stderr", screen)
    load_sessions(save("start,end,kWh\n" + f"{STAY},5\n" * 9000))
    assert ("Reading export:  20%" in screen.getvalue()) == is_terminal
    assert not screen.getvalue().rstrip("\r").rpartition("\r")[2].strip()


def test_polars_frame_is_refused_with_advice_that_works(save):
    polars = pytest.importorskip("polars")
    frame = polars.read_csv(save(f"arrival,departure,energy_kwh\n{STAY},5"), try_parse_dates=True)
    with pytest.raises(InputError, match=r"Polars.*sessions\.to_pandas\(\)"):
        evopt.Scenario(frame)
    with pytest.raises(InputError, match=r"sessions\.collect\(\)\.to_pandas\(\)"):
        evopt.Scenario(frame.lazy())
    assert evopt.Scenario(frame.to_pandas()).sessions["energy_kwh"].tolist() == [5]


@pytest.mark.parametrize(
    ("text", "columns"),
    [
        ("Start date,Start time,End date,End time,kWh\n45425,08:00,45425,18:00,5", {}),
        (
            "Start date,Start time,End date,End time,kWh\n45425,0.33333333,45425,0.75,5",
            {"arrival": "Start date+Start time", "departure": "End date+End time"},
        ),
        ("Start,End,kWh\n2024-05-13 08:00,18:00,5", {"departure": "Start+End"}),
        ("Y,M,D,Start,End,kWh\n2024,5,13,8,18,5", {"arrival": "Y+M+D+Start", "departure": "Y+M+D+End"}),
    ],
)
def test_times_in_parts(save, text, columns):
    if columns:
        with pytest.raises(InputError, match=r"DATE\+TIME|name it with"):
            load_sessions(save(text))
    sessions, _ = load_sessions(save(text), columns=columns)
    assert sessions.iloc[0].tolist() == [*map(pd.Timestamp, STAY.split(",")), 5]


def test_tiny_energies_are_doubted(save):
    path = save(f"start;end;Wh\n{STAY.replace(',', ';')};7,500")
    assert "--decimal" in load_sessions(path)[1].warnings[0]
    assert load_sessions(path, decimal=".")[0]["energy_kwh"].tolist() == [7.5]
