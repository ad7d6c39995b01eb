"""The flags that say how files are read, and reading by them."""

from argparse import ArgumentParser
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import pandas as pd

from evopt.cli.values import amount, pair
from evopt.io.report import ReadReport
from evopt.io.series.reader import load_series
from evopt.io.sessions import load_sessions


def add_series_flags(command: ArgumentParser, name: str, purpose: str) -> None:
    group = command.add_argument_group(name.replace("-", " "))
    group.add_argument(f"--{name}", metavar="X", help=purpose)
    group.add_argument(f"--{name}-column", metavar="HEADER", help="the file's column of values")
    group.add_argument(f"--{name}-unit", metavar="UNIT", help="its unit, if the file does not say")
    group.add_argument(f"--{name}-year", type=int, metavar="YEAR", help="move the series to this year")
    if name == "pv":
        group.add_argument("--kwp", type=amount, help="scale the file to this peak power")


def add_reading_flags(command: ArgumentParser) -> Any:
    group = command.add_argument_group("reading files")
    group.add_argument("--tz", metavar="ZONE", help="zone of times that state none, such as Europe/Paris")
    order = group.add_mutually_exclusive_group()
    order.add_argument("--dayfirst", action="store_const", const=True, help="01/02 is 1 February")
    order.add_argument("--monthfirst", action="store_const", const=False, dest="dayfirst", help="01/02 is 2 January")
    group.add_argument("--decimal", choices=[".", ","], metavar="MARK", help="the decimal mark: . or ,")
    return group


def add_session_flags(command: ArgumentParser) -> None:
    reading = add_reading_flags(command)
    for flag, form in (("--column", "NAME=HEADER"), ("--unit", "NAME=UNIT")):
        example = "energy_kwh=Wh" if flag == "--unit" else "arrival=Start"
        reading.add_argument(
            flag, type=pair, action="append", default=[], metavar=form, help=f"as in {example}; repeatable"
        )


def read_sessions(path: Path, given: Mapping[str, Any], keep: list[str]) -> tuple[pd.DataFrame, ReadReport]:
    columns, units = dict(given["column"]), dict(given["unit"])
    return load_sessions(
        path, given["tz"], columns, given["dayfirst"], units=units, decimal=given["decimal"], keep=keep
    )


def file_settings(flag: str, given: Mapping[str, Any]) -> dict[str, Any]:
    """What the flags of one series say about its file."""
    settings = {key: given.get(f"{flag.replace('-', '_')}_{key}") for key in ("column", "unit", "year")}
    return settings | {"kwp": given["kwp"] if flag == "pv" else None}


def read_series(path: str, flag: str, given: Mapping[str, Any]) -> tuple[pd.Series, ReadReport]:
    expect: Any = "price" if flag in ("tariff", "sell") else "power"
    shared = {key: given[key] for key in ("tz", "dayfirst", "decimal")}
    return load_series(path, **shared, **file_settings(flag, given), expect=expect, flag=flag)
