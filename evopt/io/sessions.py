"""Read charging sessions from an export."""

import datetime as dt
from collections.abc import Mapping, Sequence

import pandas as pd

from evopt.errors import InputError
from evopt.io import words
from evopt.io.numbers import is_blank, is_number
from evopt.io.report import ReadReport, quoted, reporting
from evopt.io.session_columns import (
    EDGES,
    QUANTITIES,
    check_names,
    choose_quantity,
    choose_time,
    column_setting,
    read_quantity,
)
from evopt.io.tables.source import FilePath
from evopt.io.tables.table import Table, read_table
from evopt.io.times.columns import TimeColumn
from evopt.io.times.localise import localise, result_zone
from evopt.io.times.parsing import parse_times
from evopt.io.times.zones import Zone, given_zone, to_utc

REQUIRED = ("arrival", "departure", "energy_kwh")
PLAUSIBLE_KWH = 300
PLAUSIBLE_KW = 500
PLAUSIBLE_STAY_DAYS = 30
PLAUSIBLE_DAYS_APART = 366


def read_sessions(
    path: FilePath,
    tz: Zone | None = None,
    columns: Mapping[str, str | None] | None = None,
    dayfirst: bool | None = None,
    *,
    units: Mapping[str, str] | None = None,
    decimal: str | None = None,
    keep: Sequence[str] = (),
) -> pd.DataFrame:
    """Read a sessions file into the DataFrame that `Scenario` takes, indexed by line in the file.

    `tz` is the zone of times that state none, and of the result. `columns` maps `arrival`, `energy_kwh`
    and so on to the file's headers, or an optional one to None to leave it out. `units` maps them to units
    such as "Wh". `dayfirst` and `decimal` settle 01/02/2024 and 1,234 where the file does not. `keep` names
    further headers to return as text, such as a feeder's for a `GroupLimit`.

    `attrs["report"]` says how the file was read. Skipped or implausible rows give one `EvoptWarning`.
    """
    sessions, report = load_sessions(path, tz, columns, dayfirst, units=units, decimal=decimal, keep=keep)
    report.publish(sessions)
    return sessions


def load_sessions(
    path: FilePath,
    tz: Zone | None = None,
    columns: Mapping[str, str | None] | None = None,
    dayfirst: bool | None = None,
    *,
    units: Mapping[str, str] | None = None,
    decimal: str | None = None,
    keep: Sequence[str] = (),
) -> tuple[pd.DataFrame, ReadReport]:
    """As `read_sessions`, but return the report instead of warning."""
    columns, units = {} if columns is None else columns, {} if units is None else units
    with reporting(path) as report:
        check_names(columns, [*EDGES, *QUANTITIES, "priority"], "columns= (--column)")
        check_names(units, [*QUANTITIES], "units= (--unit)")
        zone = given_zone(tz)
        table = read_table(path, decimal, report)
        if not table.headers:
            table.headers = [columns.get(name) or name for name in REQUIRED]
        times = [choose_time(table, name, columns.get(name) or None) for name in EDGES]
        places = _quantity_places(table, columns, {place for column in times for place in column.places})
        quantities = {name: read_quantity(table, name, place, units.get(name)) for name, place in places.items()}
        arrival, departure = _read_stays(table, times, zone, dayfirst)

        energy = quantities["energy_kwh"]
        table.skip_unread(table.cells(places["energy_kwh"]), energy, "energy")
        table.skip(energy < 0, "negative energy")
        table.require_usable_rows()

        stays = pd.concat([arrival[table.usable], departure[table.usable]])
        zone = result_zone(stays, zone, report)
        edges = {"arrival": _shown_in(arrival, zone), "departure": _shown_in(departure, zone)}
        sessions = pd.DataFrame(edges | quantities)[table.usable].copy()
        for name in sessions.columns.drop(list(REQUIRED)):
            sessions[name] = _blank_impossible(sessions[name], table.cells(places[name]), report)
        sessions = sessions.assign(**_own_columns(table, columns, keep, {*sessions.columns}))
        _warn_of_implausible(sessions, report)
    return sessions, report


def _quantity_places(table: Table, columns: Mapping[str, str | None], taken: set[int]) -> dict[str, int]:
    named = {
        name: table.find(header, column_setting(name))
        for name, header in columns.items()
        if header and name in QUANTITIES
    }
    places = {}
    for name in QUANTITIES:
        if name in named:
            places[name] = named[name]
        elif name not in columns or name in REQUIRED:
            place = choose_quantity(table, name, taken | {*named.values(), *places.values()})
            if place is not None:
                places[name] = place
    return places


def _own_columns(
    table: Table, columns: Mapping[str, str | None], keep: Sequence[str], taken: set[str]
) -> dict[str, pd.Series]:
    own = {}
    for header in [keep] if isinstance(keep, str) else keep:
        if header in taken:
            raise InputError(f"cannot keep {header!r} as text, as that column is already read; leave it out of keep=")
        cells = table.cells(table.find(header, "keep= (--group-limit)"))
        own[header] = cells.mask(cells == "")
    ranked = [place for place, header in enumerate(table.headers) if words.plain(header) == "priority"]
    if named := columns.get("priority"):
        ranked = [table.find(named, column_setting("priority"))]
    elif "priority" in columns or "priority" in own or len(ranked) != 1 or not table.mostly(ranked[0], is_number):
        return own
    priority = table.numbers(ranked[0])
    unread = priority.isna() & table.usable & ~table.cells(ranked[0]).map(is_blank).astype(bool)
    table.report.note(f"priority: {quoted(table.headers[ranked[0]])}")
    table.report.warn_of_rows(table.lines[unread], "unreadable priority, left blank")
    return own | {"priority": priority}


def _read_stays(
    table: Table, columns: list[TimeColumn], zone: dt.tzinfo | None, dayfirst: bool | None
) -> tuple[pd.DataFrame, pd.DataFrame]:
    report = table.report
    cells = [column.cells(table) for column in columns]
    arrival, departure = parse_times(cells, dayfirst, report)
    if columns[1].borrows_date and (overnight := departure["wall"] < arrival["wall"]).any():
        departure.loc[overnight, "wall"] += pd.Timedelta(days=1)
        report.note("departure: has no date of its own, so one before its arrival is on the next day")
    arrival, departure = (
        localise(arrival, columns[0], table, zone),
        localise(departure, columns[1], table, zone),
    )
    table.skip_unread(cells[0], arrival["wall"], "arrival")
    table.skip_unread(cells[1], departure["wall"], "departure")

    doubled = (arrival["late"] < arrival["offset"]) | (departure["late"] < departure["offset"])
    departure["offset"] = departure["offset"].mask(_is_backwards(arrival, departure), departure["late"])
    table.skip(_is_backwards(arrival, departure), "departure is not after arrival")
    report.warn_of_rows(
        table.lines[doubled & table.usable],
        "time in the hour that the clocks repeat, read as its first pass where the stay allows",
    )
    report.warn_of_rows(
        table.lines[(arrival["skipped"] | departure["skipped"]) & table.usable],
        "time in the hour that the clocks skip, read on the clock before the change",
    )
    return arrival, departure


def _is_backwards(arrival: pd.DataFrame, departure: pd.DataFrame) -> pd.Series:
    # Where only one end has an offset the two cannot be compared, and the missing zone is reported later.
    comparable = arrival["offset"].isna() == departure["offset"].isna()
    return comparable & (to_utc(departure["wall"], departure["offset"]) <= to_utc(arrival["wall"], arrival["offset"]))


def _shown_in(times: pd.DataFrame, zone: dt.tzinfo | None) -> pd.Series:
    instants = to_utc(times["wall"], times["offset"])
    return instants if zone is None else instants.dt.tz_localize("UTC").dt.tz_convert(zone)


def _blank_impossible(values: pd.Series, cells: pd.Series, report: ReadReport) -> pd.Series:
    """A bad optional value costs the row that value, not its place."""
    must_be_positive = values.name in ("max_kw", "capacity_kwh")
    impossible = values <= 0 if must_be_positive else values < 0
    unread = [line for line, cell in cells[values.index[values.isna()]].items() if not is_blank(cell)]
    report.warn_of_rows(unread, f"unreadable {values.name}, left blank")
    bound = "of 0 or less" if must_be_positive else "below 0"
    report.warn_of_rows(values.index[impossible], f"{values.name} {bound}, left blank")
    return values.mask(impossible)


def _warn_of_implausible(sessions: pd.DataFrame, report: ReadReport) -> None:
    energy, arrival = sessions["energy_kwh"], sessions["arrival"]
    hours = (sessions["departure"] - arrival) / pd.Timedelta(hours=1)
    doubts = {
        f"energy above {PLAUSIBLE_KWH} kWh": energy > PLAUSIBLE_KWH,
        f"mean power above {PLAUSIBLE_KW} kW": energy > PLAUSIBLE_KW * hours,
        f"stay longer than {PLAUSIBLE_STAY_DAYS} days": hours > 24 * PLAUSIBLE_STAY_DAYS,
        "arrival more than a year away from nearly all others": _is_far_from_the_rest(arrival),
    }
    if "max_kw" in sessions:
        doubts["more energy than max_kw can deliver in the stay"] = energy > sessions["max_kw"] * hours + 1e-9
    for doubt, rows in doubts.items():
        report.warn_of_rows(sessions.index[rows], doubt)


def _is_far_from_the_rest(arrival: pd.Series) -> pd.Series:
    ordered = arrival.sort_values()
    cluster = (ordered.diff() > pd.Timedelta(days=PLAUSIBLE_DAYS_APART)).cumsum()
    sizes = cluster.map(cluster.value_counts())
    return (2 * sizes < sizes.max()).reindex(arrival.index)
