"""Publishers' files, read as they are."""

import numpy as np
import pandas as pd
import pytest

from evopt.errors import InputError
from evopt.io.series.reader import load_series
from evopt.io.sessions import load_sessions

# File, its site's zone, rows, usable rows, usable kWh, first arrival on the site's clock.
SESSIONS = [
    ("acn_jpl.csv", "America/Los_Angeles", 5804, 5804, 85732.429, "2019-09-01 10:32:07"),
    ("acn_office.json", "America/Los_Angeles", 400, 400, 8160.189, "2020-02-06 11:58:11"),
    ("elaad_2019.csv", "Europe/Amsterdam", 9176, 9176, 125122.992, "2019-08-27 16:52"),
    ("norway.csv", "Europe/Oslo", 6878, 6827, 87107.300, "2018-12-21 10:20"),
    ("dundee_2018.csv", "Europe/London", 7809, 7747, 79729.601, "2018-09-06 23:55"),
    ("epfl.xlsx", "Europe/Zurich", 1878, 1878, 60441.936, "2022-08-11 23:33"),
]
SOLAR = [
    ("ninja_nantes_2015.csv", 8760, 1318.341, 3, "2015-01-01"),
    ("pvgis_lyon.csv", 26304, 3967.32, 2, "2017-12-31 23:40"),
    ("pvgis_paris_20140115.csv", 24, 30.111, 3, "2014-01-14 23:40"),
]


@pytest.mark.parametrize(("name", "zone", "rows", "usable", "kwh", "first"), SESSIONS)
def test_sessions_give_their_counts_and_totals(real_data, name, zone, rows, usable, kwh, first):
    for tz in (None, zone):
        sessions, report = load_sessions(real_data / name, tz=tz)
        assert (len(sessions), len(report.skipped)) == (usable, rows - usable)
        assert round(sessions["energy_kwh"].sum(), 3) == kwh
        assert sessions.index.is_unique
    assert sessions["arrival"].iloc[0] == pd.Timestamp(first, tz=zone)


@pytest.mark.parametrize("name", ["acn_jpl.csv", "acn_office.json"])
def test_local_clock_is_found_without_a_zone(real_data, name):
    sessions, _ = load_sessions(real_data / name)
    pd.testing.assert_frame_equal(sessions, load_sessions(real_data / name, tz="America/Los_Angeles")[0])


def test_measured_power_beats_requested_power(real_data):
    sessions, _ = load_sessions(real_data / "epfl.xlsx")
    assert sessions.iloc[0, 2:].to_dict() == {"energy_kwh": 9.632, "max_kw": 168.393}


@pytest.mark.parametrize("tz", [None, "Europe/Paris"])
@pytest.mark.parametrize(("name", "rows", "kwh", "digits", "first"), SOLAR)
def test_solar_gives_its_energy(real_data, name, rows, kwh, digits, first, tz):
    power, report = load_series(real_data / name, tz=tz, expect="power")
    assert (len(power), round(power.sum(), digits)) == (rows, kwh)
    assert power.index[0] == pd.Timestamp(first, tz="UTC")
    assert not report.warnings and report.skipped.empty


@pytest.mark.parametrize(("name", "stated"), [("pvgis_paris_20140115.csv", 75.9), ("ninja_nantes_2015.csv", 1)])
def test_solar_is_scaled_from_its_stated_peak(real_data, name, stated):
    scaled, report = load_series(real_data / name, kwp=2 * stated)
    pd.testing.assert_series_equal(scaled, 2 * load_series(real_data / name)[0], rtol=1e-14)
    assert f"the {stated} kWp that the file states" in str(report.lines())


def test_sun_is_highest_at_solar_noon(real_data):
    height, _ = load_series(real_data / "pvgis_lyon.csv", "H_sun", unit="kW")
    middles = height.index + pd.Timedelta(minutes=30)
    assert np.average(middles.hour + middles.minute / 60, weights=height) == pytest.approx(11.67, abs=0.01)


def test_download_that_ends_after_a_comma(real_data, save):
    text = (real_data / "acn_office.json").read_text()
    sessions, report = load_sessions(save(text[: text.rindex("]")].rstrip() + ",\n"))
    pd.testing.assert_frame_equal(sessions, load_sessions(real_data / "acn_office.json")[0])
    assert "cut off" in report.warnings[0]


@pytest.mark.parametrize("name", ["acn_jpl.csv", "elaad_2019.csv", "norway.csv", "dundee_2018.csv"])
def test_swapped_dates_are_noticed_and_undone(real_data, save, name):
    true = load_sessions(real_data / name, tz="UTC")[0][["arrival", "departure", "energy_kwh"]]
    swapped = {
        edge: times.dt.strftime("%F %T").mask(times.dt.day <= 12, times.dt.strftime("%Y-%d-%m %T"))
        for edge, times in true[["arrival", "departure"]].items()
    }
    path = save(true.assign(**swapped).to_csv(index=False))
    with pytest.raises(InputError, match="seem swapped"):
        load_sessions(path)
    assert load_sessions(path, tz="UTC", swapped_dates=True)[0].to_dict("list") == true.to_dict("list")


@pytest.mark.parametrize("tz", [None, "Europe/Paris"])
def test_prices_cross_both_clock_changes(real_data, tz):
    prices, report = load_series(real_data / "entsoe_fr_2019.csv", tz=tz, expect="price")
    per_mwh = (1000 * prices).round(2)
    assert (prices.count(), len(prices), per_mwh.min(), per_mwh.max()) == (8760, 8760, -24.92, 121.46)
    assert per_mwh.tz_convert("UTC")["2019-10-27 00:00":"2019-10-27 01:00"].tolist() == [21.13, 11.58]
    assert not report.warnings and report.skipped.empty


@pytest.mark.parametrize("tz", [None, "America/Denver"])
def test_building_load_needs_its_column(real_data, tz):
    path = real_data / "nrel_rsf_2011.csv"
    with pytest.raises(InputError, match=r"Building Net.*--base-load-column"):
        load_series(path, tz=tz, flag="base-load")
    load, _ = load_series(path, "Building Net (kW)", tz=tz)
    assert (load.count(), len(load), load.min(), load.max()) == (8759, 8759, -798, 1852)
