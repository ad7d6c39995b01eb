"""Work out the interval that each row of a series stands for."""

import datetime as dt

import pandas as pd

from evopt.errors import InputError, listing
from evopt.io import words
from evopt.io.series.regular import HOUR, infer_lengths, refuse_strays
from evopt.io.tables.table import Table
from evopt.io.times.columns import TimeColumn, time_columns
from evopt.io.times.localise import file_zone, localise, result_zone
from evopt.io.times.parsing import parse_times
from evopt.io.times.zones import ZONE_SETTING, find_zone, to_utc, wall_offsets

NO_TIME = pd.Timedelta(0)
MINUTE = pd.Timedelta(minutes=1)
JITTER = pd.Timedelta(seconds=5)


def choose_times(table: Table) -> list[TimeColumn]:
    """The column of stamps, followed by that of the intervals' ends if the file has both."""
    found = time_columns(table)
    if not found:
        raise InputError(f"no column holds dates and times among {table.list_headers()}")

    def rank(column: TimeColumn) -> tuple[bool, ...]:
        header = " ".join(column.headers)
        varies = len(set(table.sample(column.places[-1]))) > 1
        is_utc = (find_zone(header) or find_zone(table.described(header))) is dt.UTC
        return varies, not words.says(header, "creat|updat|modif|publi"), column.edge != "end", is_utc

    stamps = max(found, key=rank)
    ends = [column for column in found if column.edge == "end" and stamps.edge == "start"]
    table.report.note(f"time: {stamps}")
    return [stamps, *sorted(ends, key=lambda end: abs(end.places[-1] - stamps.places[-1]))[:1]]


def read_intervals(
    table: Table, columns: list[TimeColumn], values: pd.Series, tz: dt.tzinfo | None, dayfirst: bool | None
) -> tuple[pd.DataFrame, dt.tzinfo | None, dt.tzinfo]:
    """Each row's `start` in naive UTC and `length`, in order; the result's zone; and the file's clock."""
    report = table.report
    cells = [column.cells(table) for column in columns]
    times, *ends = parse_times(cells, dayfirst, report)
    table.skip_unread(cells[0], times["wall"], "time")
    table.require_usable_rows()
    times = localise(times, columns[0], table, tz)[table.usable]
    times = _cross_clock_changes(times, values, table)
    zone = result_zone(times, tz, report)
    clock = dt.UTC if zone is None else file_zone(times)[0]

    stamps = _steadied(to_utc(times["wall"], times["offset"]).sort_values(kind="stable"), table)
    stamps = _without_repeats(stamps, values, zone, table)
    refuse_strays(stamps, report)
    times = times.loc[stamps.index]
    # Only stamps that end their intervals have a use for 24:00.
    stamps_end = columns[0].edge == "end" or (times["hour"].eq(24).any() and not ends)
    lengths = _calendar_lengths(times, stamps, clock, stamps_end)
    if lengths is None and ends:
        lengths = _written_lengths(stamps, ends[0].loc[stamps.index], clock)
    if lengths is None:
        lengths = infer_lengths(stamps, stamps_end)
    if stamps_end:
        report.note("time: each stamp ends its interval, and was moved to the start")
        stamps = stamps - lengths
    elif (lengths == HOUR).all():
        stamps = _on_the_hour(stamps, times, table)
    return pd.DataFrame({"start": stamps, "length": lengths}), zone, clock


def _cross_clock_changes(times: pd.DataFrame, values: pd.Series, table: Table) -> pd.DataFrame:
    report = table.report
    placeholders = times["skipped"] & values[times.index].isna()
    if placeholders.any():
        rows = report.name_rows(times.index[placeholders].tolist())
        report.note(f"time: left out the empty hour that the clocks skip, {rows}")
        table.usable[times.index[placeholders]] = False
        table.require_usable_rows()
        times = times[~placeholders]
    if times["skipped"].any():
        zone = times.loc[times["skipped"], "zone"].iloc[0]
        winter = times.loc[times["skipped"], "offset"].iloc[0]
        # A stamp that ends its interval may name the very moment of the change.
        instants = to_utc(times["wall"], times["offset"])
        if instants[times["skipped"]].isin(instants[~times["skipped"]]).any():
            standard = dt.timezone(dt.timedelta(minutes=winter))
            report.warn_of_rows(
                times.index[times["skipped"]],
                f"values in the hour that {zone} skips, so the whole file was read as {standard}",
            )
            return times.assign(offset=winter, zone=standard)
    newest_first = times["wall"].iloc[0] > times["wall"].iloc[-1]
    doubled = times.loc[times["late"] < times["offset"], "wall"].iloc[:: -1 if newest_first else 1]
    has_gone_back = doubled < doubled.groupby(doubled.dt.normalize()).cummax()
    second_pass = doubled.index[doubled.duplicated() | has_gone_back]
    if len(second_pass):
        report.note("time: the hour that the clocks repeat is read in the file's order")
    return times.assign(offset=times["offset"].mask(times.index.isin(second_pass), times["late"]))


def _steadied(stamps: pd.Series, table: Table) -> pd.Series:
    """Loggers stamp a moment late, and spreadsheets a moment early."""
    rounded = stamps.dt.round("min")
    drift = (stamps - rounded).abs().max()
    if NO_TIME < drift <= JITTER and rounded.nunique() == stamps.nunique():
        table.report.note("time: rounded to the minute")
        return rounded
    return stamps


def _without_repeats(stamps: pd.Series, values: pd.Series, zone: dt.tzinfo | None, table: Table) -> pd.Series:
    repeats = pd.DataFrame({"stamp": stamps, "value": values[stamps.index]}).duplicated()
    table.skip(repeats, "repeats an earlier row")
    stamps = stamps[~repeats]
    if (clashes := stamps[stamps.duplicated(keep=False)]).size:
        lines = listing(clashes.index[clashes == clashes.iloc[0]])
        remedy = "keep one" if zone else f"if the clocks went back, name the zone with {ZONE_SETTING}"
        raise InputError(f"{table.report.row_word}s {lines} give different values for the same time; {remedy}")
    return stamps


def _calendar_lengths(times: pd.DataFrame, stamps: pd.Series, clock: dt.tzinfo, stamps_end: bool) -> pd.Series | None:
    """The lengths of rows that are calendar days or months, which vary."""
    wall = times["wall"]
    if len(wall) < 2 or (wall != wall.dt.normalize()).any():
        return None
    if (wall.dt.day == 1).all():
        period = pd.DateOffset(months=1)
    elif wall.diff().min() == pd.Timedelta(days=1):
        period = pd.DateOffset(days=1)
    else:
        return None
    other_end = wall - period if stamps_end else wall + period
    return (to_utc(other_end, wall_offsets(other_end, clock)["early"]) - stamps).abs()


def _written_lengths(stamps: pd.Series, ends: pd.DataFrame, clock: dt.tzinfo) -> pd.Series | None:
    """The lengths that the file gives, unless they disagree with its spacing, as inclusive ends do."""
    offsets = wall_offsets(ends["wall"], clock)
    early, late = (to_utc(ends["wall"], ends["offset"].fillna(offsets[name])) - stamps for name in ("early", "late"))
    written = early.where(early > NO_TIME, late.where(late > NO_TIME)).ffill().bfill()
    spacing = stamps.diff().shift(-1)
    if written.isna().any() or (len(stamps) > 1 and not (written == spacing).any()):
        return None
    # The first pass through a doubled hour seems to last until the end of the second.
    return written.mask(written > spacing, spacing)


def _on_the_hour(stamps: pd.Series, times: pd.DataFrame, table: Table) -> pd.Series:
    """Hourly stamps at an odd minute say when the hour was sampled, not when it began."""
    past = (times["wall"] - times["wall"].dt.floor("h")).dt.round("min") % HOUR
    minutes = past.iloc[0] // MINUTE
    # Quarters are left alone: they are whole hours in some other zone.
    if past.nunique() > 1 or minutes == 0 or (minutes % 15 == 0 and not times["sampled"].all()):
        return stamps
    table.report.note(f"time: hourly stamps at minute {minutes} stand for their clock hour")
    return stamps - past
