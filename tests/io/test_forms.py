"""One sample, saved in every form, gives one result."""

import gzip
import io
import json

import pandas as pd
import pytest

from evopt.io.series.reader import load_series
from evopt.io.sessions import load_sessions

ZONE = "Europe/Paris"
SESSIONS = pd.DataFrame(
    {
        "arrival": pd.to_datetime(["2024-03-05 08:15", "2024-03-30 22:00", "2024-05-13 12:30"]),
        "departure": pd.to_datetime(["2024-03-05 17:30", "2024-03-31 07:05", "2024-05-14 00:00"]),
        "energy_kwh": [12.5, 8.755, 30.25],
    }
)
SERIES = pd.DataFrame(
    {"time": pd.date_range("2024-05-12 22:00", periods=4, freq="h"), "Load (kW)": [1.5, -8.755, 0, 1200.25]}
)


def with_times(frame, spell):
    times = frame.select_dtypes("datetime")
    return frame.assign(**{name: spell(times[name]) for name in times})


def csv(frame, **options):
    return frame.to_csv(index=False, lineterminator="\n", **options)


def spelled(pattern, zone=None):
    def spell(times):
        return (times.dt.tz_localize(ZONE).dt.tz_convert(zone) if zone else times).dt.strftime(pattern)

    return lambda frame: csv(with_times(frame, spell))


def counted(count):
    return lambda frame: csv(with_times(frame, count))


def since_1970(times, unit):
    return (times.dt.tz_localize(ZONE) - pd.Timestamp(0, tz="UTC")) // pd.Timedelta(1, unit)


def workbook(frame, **options):
    file = io.BytesIO()
    with pd.ExcelWriter(file) as writer:
        pd.DataFrame([["Exported", "2024-06-01"]]).to_excel(writer, sheet_name="About", index=False)
        frame.to_excel(writer, sheet_name="Data", index=False, **options)
    return file.getvalue()


def parquet(frame):
    pytest.importorskip("pyarrow")
    return with_times(frame, lambda times: times.dt.tz_localize(ZONE)).to_parquet()


def as_json(orient, **options):
    return lambda frame: frame.to_json(orient=orient, date_format="iso", **options)


def date_and_clock(frame):
    for name, times in frame.select_dtypes("datetime").items():
        frame = frame.drop(columns=name).assign(**{f"{name} date": times.dt.date, f"{name} time": times.dt.time})
    return frame


def zone_in_header(frame):
    moved = with_times(frame, lambda times: times.dt.tz_localize(ZONE).dt.tz_convert(None))
    return csv(moved.rename(columns={name: f"{name} (UTC)" for name in frame.select_dtypes("datetime")}))


def encoded(encoding):
    return lambda frame: csv(frame.assign(Borne="Café")).encode(encoding)


FORMS = {
    "csv": csv,
    "tsv": lambda frame: csv(frame, sep="\t"),
    "bars": lambda frame: csv(frame, sep="|"),
    "spaces": lambda frame: csv(frame, sep=" "),
    "aligned": lambda frame: csv(frame).replace(",", "   "),
    "semicolons": lambda frame: csv(frame, sep=";"),
    "decimal comma": lambda frame: csv(frame, sep=";", decimal=","),
    "quoted decimal comma": lambda frame: csv(frame, decimal=","),
    "thousands": lambda frame: csv(frame, float_format="{:,.3f}".format),
    "row numbers": lambda frame: frame.to_csv(),
    "windows lines": lambda frame: csv(frame).replace("\n", "\r\n"),
    "old mac lines": lambda frame: csv(frame).replace("\n", "\r"),
    "padded": lambda frame: csv(frame).replace(",", " , ").replace("\n", "\x00\n"),
    "gzip": lambda frame: gzip.compress(csv(frame).encode()),
    "xlsx": workbook,
    "xlsx away from the corner": lambda frame: workbook(frame, startrow=3, startcol=2),
    "xlsx date and clock": lambda frame: workbook(date_and_clock(frame)),
    "parquet": parquet,
    **{f"json {orient}": as_json(orient) for orient in ("records", "columns", "index", "split")},
    "json table": as_json("table", index=False),
    "json lines": as_json("records", lines=True),
    "json lists": lambda frame: json.dumps({"result": frame.to_dict("list")}, default=str),
    **{name: encoded(name) for name in ("utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32", "cp1252")},
    "titles": lambda frame: f"Energy report\nSite,Lyon\nExported,2024-06-01 10:00\n\n{csv(frame)}",
    "separator hint": lambda frame: f"sep=;\n{csv(frame, sep=';')}",
    "comments": lambda frame: "# start, end, energy, time\n" + csv(frame).replace("\n", '\n# a "note, here\n'),
    "commented header": lambda frame: f"# {csv(frame)}",
    "footer": lambda frame: f"{csv(frame)}\nTotal,51.5\nPrinted on 2024-06-01\n",
    "empty rows": lambda frame: csv(frame).replace("\n", "\n\n,,\n"),
    "repeated header": lambda frame: csv(frame[:2]) + csv(frame[2:]),
    "capitals": lambda frame: csv(frame.rename(columns=str.upper)),
    "title case": lambda frame: csv(frame.rename(columns=lambda name: name.replace("kW", "K W").title())),
    "iso": spelled("%Y-%m-%dT%H:%M:%S.%f"),
    "iso basic": spelled("%Y%m%dT%H%M%S"),
    "utc": spelled("%Y-%m-%dT%H:%M:%SZ", "UTC"),
    "offsets": spelled("%Y-%m-%d %H:%M%z", ZONE),
    "other offsets": spelled("%Y-%m-%d %H:%M %z", "America/St_Johns"),
    "abbreviations": spelled("%Y-%m-%d %H:%M %Z", "America/Los_Angeles"),
    "day first": spelled("%d/%m/%Y %H:%M"),
    "dots": spelled("%d.%m.%y, %H:%M Uhr"),
    "french clock": spelled("%d-%m-%Y %Hh%M"),
    "month first, 12-hour": spelled("%m/%d/%Y %I:%M:%S %p"),
    "named month": spelled("%B %d, %Y at %I:%M%p"),
    "dutch month": lambda frame: spelled("%d %b %Y %H:%M")(frame).replace("Mar", "mrt").replace("May", "mei"),
    "rfc": spelled("%a, %d %b %Y %H:%M:%S GMT", "UTC"),
    "javascript": spelled("%a %b %d %Y %H:%M:%S GMT%z (Central European Time)", ZONE),
    "ctime": spelled("%a %b %d %H:%M:%S %Y"),
    "excel dates": counted(lambda times: (times - pd.Timestamp("1899-12-30")) / pd.Timedelta(days=1)),
    "unix seconds": counted(lambda times: since_1970(times, "s")),
    "unix milliseconds": counted(lambda times: since_1970(times, "ms")),
    "date and clock": lambda frame: csv(date_and_clock(frame)),
    "zone in header": zone_in_header,
    "zone in a note": lambda frame: "Time zone: Asia/Tokyo\n" + spelled("%Y-%m-%d %H:%M", "Asia/Tokyo")(frame),
    "zone in a column": lambda frame: spelled("%Y-%m-%d %H:%M", "Asia/Tokyo")(frame.assign(tz="Asia/Tokyo")),
}


def assert_is_the_sample(path):
    sessions, report = load_sessions(path, tz=ZONE)
    expected = with_times(SESSIONS, lambda times: times.dt.tz_localize(ZONE))
    assert sessions.to_dict("list") == expected.to_dict("list")
    assert not report.warnings and report.skipped.empty


@pytest.mark.parametrize("form", FORMS)
def test_sessions_in_any_form(save, form):
    assert_is_the_sample(save(FORMS[form](SESSIONS)))


@pytest.mark.parametrize("form", FORMS)
def test_series_in_any_form(save, form):
    series, report = load_series(save(FORMS[form](SERIES)), tz=ZONE)
    assert series.to_dict() == SERIES.set_index("time").tz_localize(ZONE)["Load (kW)"].to_dict()
    assert not report.warnings and report.skipped.empty


@pytest.mark.parametrize(
    ("headers", "scale", "encoding"),
    [
        ("Plug-in Time,Plug-out Time,Energy Delivered [Wh]", 1000, "utf-8"),
        ("startedAt,stoppedAt,totalKwh", 1, "utf-8"),
        ("connection_time,disconnection_time,watt-hours", 1000, "utf-8"),
        ("Date de début,Date de fin,Énergie consommée (kWh)", 1, "cp1252"),
        ("Début,Fin,Énergie", 1, "cp850"),
        ("Arrivée,Départ,Énergie", 1, "mac_roman"),
        ("Connexion,Déconnexion,Consommation", 1, "utf-8"),
        ("Ladebeginn,Ladeende,Energiemenge in kWh", 1, "utf-8"),
        ("Von,Bis,Verbrauch", 1, "utf-8"),
        ("Starttijd,Eindtijd,Verbruik (Wh)", 1000, "utf-8"),
        ("Aankomst,Vertrek,Geladen", 1, "utf-8"),
        ("Start,End,Energy\n,,Wh", 1000, "utf-8"),
    ],
)
def test_usual_headers(save, headers, scale, encoding):
    rows = csv(SESSIONS.assign(energy_kwh=(scale * SESSIONS["energy_kwh"]).round(3)), header=False)
    assert_is_the_sample(save(f"{headers}\n{rows}".encode(encoding)))


def test_stays_written_as_intervals(save):
    stays = SESSIONS["arrival"].astype(str) + " - " + SESSIONS["departure"].astype(str)
    assert_is_the_sample(save(csv(pd.DataFrame({"Period": stays, "kWh": SESSIONS["energy_kwh"]}))))


def test_one_date_for_both_clocks(save):
    rows = date_and_clock(SESSIONS).drop(columns="departure date").rename(columns={"arrival date": "Date"})
    assert_is_the_sample(save(csv(rows)))
