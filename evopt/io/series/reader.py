"""Read a series of load, solar power or prices from an export."""

from collections.abc import Mapping

import pandas as pd

from evopt.errors import InputError
from evopt.io.report import ReadReport, quoted, reporting
from evopt.io.series.intervals import Timing, choose_times, read_intervals
from evopt.io.series.regular import HOUR, lay_on_grid, warn_of_gaps
from evopt.io.series.stamps import SHARE_BEFORE, Stamps
from evopt.io.series.values import (
    KWP_SETTING,
    Quantity,
    check_kwp,
    choose_unit,
    choose_values,
    scale_to_kwp,
    to_our_units,
)
from evopt.io.series.years import check_year, move_to_year
from evopt.io.tables.source import FilePath
from evopt.io.tables.table import read_table
from evopt.io.times.columns import TimeColumn
from evopt.io.times.zones import Zone, given_zone


def read_series(
    path: FilePath,
    column: str | None = None,
    tz: Zone | None = None,
    dayfirst: bool | None = None,
    *,
    unit: str | None = None,
    kwp: float | None = None,
    year: int | None = None,
    decimal: str | None = None,
    stamps: Stamps | None = None,
    time: str | None = None,
    where: Mapping[str, object] | None = None,
    sheet: str | None = None,
    summer_time: bool | None = None,
    swapped_dates: bool | None = None,
) -> pd.Series:
    """Read a series in kW or currency per kWh, on a regular index whose stamps start their intervals.

    `column` and `unit` name the values and their unit. `tz` is the zone of times that state none, and of
    the result. `kwp` scales solar power to that peak power. `year` moves the series to that year, and
    repeats a whole year on either side. `dayfirst` and `decimal` settle 01/02/2024 and 1,234 where the
    file does not.

    `stamps` says whether the file's times are the "start", "middle" or "end" of their intervals; by default they
    are the start, unless the file shows otherwise. `time` names their column, and `summer_time` says whether
    their clock changes. `where` picks rows, as in {"Area": "FR"}. `sheet` and `swapped_dates` are as for sessions.

    `attrs["report"]` says how the file was read. Gaps are NaN; they and skipped rows give one `EvoptWarning`.
    """
    series, report = load_series(
        path,
        column,
        tz,
        dayfirst,
        unit=unit,
        kwp=kwp,
        year=year,
        decimal=decimal,
        stamps=stamps,
        time=time,
        where=where,
        sheet=sheet,
        summer_time=summer_time,
        swapped_dates=swapped_dates,
    )
    report.publish(series)
    return series


def load_series(
    path: FilePath,
    column: str | None = None,
    tz: Zone | None = None,
    dayfirst: bool | None = None,
    *,
    unit: str | None = None,
    kwp: float | None = None,
    year: int | None = None,
    decimal: str | None = None,
    stamps: Stamps | None = None,
    time: str | None = None,
    where: Mapping[str, object] | None = None,
    sheet: str | None = None,
    summer_time: bool | None = None,
    swapped_dates: bool | None = None,
    expect: Quantity | None = None,
    flag: str | None = None,
) -> tuple[pd.Series, ReadReport]:
    """As `read_series`, but return the report instead of warning.

    `expect` refuses a price in place of a power, or the reverse. With `flag="pv"`, messages name `--pv-unit`.
    """
    names = [flag.strip("-")] if flag else ["base-load", "pv", "tariff"]
    with reporting(path, *(f"--{name}-" for name in names)) as report:
        check_kwp(kwp)
        check_year(year, report.setting("year"))
        report.check_choice("stamps", stamps, *SHARE_BEFORE)
        for name, answer in {"dayfirst": dayfirst, "summer_time": summer_time, "swapped_dates": swapped_dates}.items():
            report.check_choice(name, answer, True, False)
        stated = Timing(given_zone(tz), dayfirst, swapped_dates, summer_time, stamps)
        table = read_table(path, decimal, sheet, report)
        if table.lines.empty:
            raise InputError("has no rows of data")
        table.require_usable_rows()
        table = table.where(where) if where else table
        times: list[TimeColumn] = []
        with report.collecting():
            times = choose_times(table, time, year)
        place = None
        with report.collecting():
            place = choose_values(table, {place for time in times for place in time.places}, column, expect)
        values = pd.Series(0.0, table.lines) if place is None else table.numbers(place)
        report.reach(60)

        hourly = True
        if times:
            with report.collecting(unless_asked=True):
                rows, zone, clock = read_intervals(table, times, values, stated)
                hourly = rows["length"].eq(HOUR).all()
        if place is None:
            raise InputError(report.problems[0])
        with report.collecting():
            source_unit = choose_unit(table, place, values[table.usable], unit, expect, hourly)
        report.require_settled()
        header = table.headers[place]
        table.skip_unread(table.cells(place), values, "value")
        table.require_usable_rows()
        values = values[rows.index]
        values = to_our_units(values, rows["length"], source_unit, table)
        if kwp is not None:
            if source_unit.kind == "price":
                raise InputError(f"{KWP_SETTING} scales solar power, but {quoted(header)} holds prices")
            values = scale_to_kwp(values, float(kwp), table, header)

        series = lay_on_grid(rows["start"], rows["length"], values, table)
        if year is not None:
            series = move_to_year(series, int(year), clock, report)
        if zone is not None:
            series = series.tz_localize("UTC").tz_convert(zone)
        warn_of_gaps(series, report)
    return series.rename(header).rename_axis("time"), report
