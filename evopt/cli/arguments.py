"""The commands and their flags."""

import os
from argparse import ArgumentParser, ArgumentTypeError
from pathlib import Path
from typing import Any, NoReturn

from evopt import __version__
from evopt.arrays import as_number

SERIES = {
    "base-load": "other load at the site: kW, or a file",
    "pv": "solar generation, taken off the base load: kW, or a file",
    "tariff": "b in the cost a*y^2 + b*y: currency per kWh, or a file",
    "sell": "price paid for export, if below the tariff: per kWh, or a file",
    "site-limit": "most the site may import: kW, or a file",
}


class _Parser(ArgumentParser):
    def __init__(self, **kwargs: Any) -> None:
        # An abbreviation that works today would break when a later release adds a flag.
        super().__init__(allow_abbrev=False, **kwargs)

    def error(self, message: str) -> NoReturn:
        self.exit(2, f"evopt: error: {message}; see {self.prog} --help\n")


def parser() -> ArgumentParser:
    root = _Parser(prog="evopt", description="Schedule and price electric-vehicle charging.")
    root.add_argument("--version", action="version", version=f"evopt {__version__}")
    commands = root.add_subparsers(dest="command", required=True, metavar="COMMAND")

    def command(name: str, purpose: str) -> ArgumentParser:
        return commands.add_parser(name, help=purpose, description=f"{purpose[0].upper()}{purpose[1:]}.")

    demo = command("demo", "run three bundled weeks of a real workplace")
    run = command("run", "compare plug-and-charge, online and offline on a file of sessions")
    run.add_argument("sessions", type=Path, metavar="SESSIONS")
    for each in (demo, run):
        each.add_argument("--solver", default="auto", help="auto (default), explicit, or a CVXPY solver")
        each.add_argument("--forecast", action="store_true", help="plan online with arrivals learnt from earlier days")
        each.add_argument("--out", type=_folder, metavar="DIR", help="write tables and plots here")
        each.add_argument("--json", action="store_true", help="print only a JSON summary")
        _add_site(each, terms=True)

    check = command("check", "cross-check the explicit route against solvers, on P and every re-plan")
    check.add_argument("sessions", type=Path, metavar="SESSIONS")
    check.add_argument("--solver", action="append", help="a CVXPY solver; repeatable (default: OSQP and CLARABEL)")
    _add_site(check, terms=False)

    paper = command("paper", "recompute the paper's five figures and their tables")
    paper.add_argument("--out", type=_folder, metavar="DIR", required=True, help="write figures and tables here")
    paper.add_argument("--day", metavar="DATE", help="the day of --pv to use")
    _add_series(paper, "pv", "a solar file, in place of the bundled Paris day")
    _add_reading(paper)

    sweep = command("sweep", "run sites or days under several policies and solvers")
    sweep.add_argument("sessions", type=Path, nargs="+", metavar="SESSIONS", help="one file per site")
    sweep.add_argument("--by-day", action="store_true", help="run each day of arrival apart")
    sweep.add_argument("--policy", action="append", help="uncontrolled, online, forecast or offline; repeatable")
    sweep.add_argument("--solver", action="append", help="auto (default), explicit, or a CVXPY solver; repeatable")
    sweep.add_argument("--jobs", type=int, default=-1, metavar="N", help="processes (default: one per core)")
    sweep.add_argument("--dask", metavar="ADDRESS", help="run on this Dask scheduler instead")
    sweep.add_argument("--out", type=_folder, metavar="DIR", help="save rows here, and resume from them")
    _add_site(sweep, terms=True)
    return root


def _add_site(command: ArgumentParser, *, terms: bool) -> None:
    site = command.add_argument_group("site")
    site.add_argument("--max-kw", type=_amount, metavar="KW", help="power limit of sessions that state none")
    site.add_argument("--slot", default="15min", help="length of a slot (default: 15min)")
    site.add_argument("--from", dest="start", metavar="DATE", help="keep arrivals from this ISO date or time")
    site.add_argument("--to", dest="end", metavar="DATE", help="keep arrivals through this date, or before this time")
    site.add_argument(
        "--quadratic", type=_amount, default=1.0, metavar="A", help="a in the cost; 0 for a plain bill (default: 1)"
    )
    for name in list(SERIES)[: None if terms else 3]:
        _add_series(command, name, SERIES[name])
    if terms:
        group = command.add_argument_group("terms")
        group.add_argument("--export-limit", type=_amount, metavar="KW", help="most the site may export")
        group.add_argument("--demand-charge", type=_amount, metavar="PRICE", help="price per kW of the peak")
        group.add_argument("--v2g", action="store_true", help="let vehicles discharge")
        group.add_argument("--max-discharge-kw", type=_amount, metavar="KW", help="for sessions that state none")
        group.add_argument("--efficiency", type=_amount, metavar="E", help="of V2G, each way (default: 1)")
        group.add_argument("--wear", type=_amount, metavar="PRICE", help="cost per kWh discharged (default: 0)")
    reading = _add_reading(command)
    for flag, form in (("--column", "NAME=HEADER"), ("--unit", "NAME=UNIT")):
        example = "energy_kwh=Wh" if flag == "--unit" else "arrival=Start"
        reading.add_argument(
            flag, type=_pair, action="append", default=[], metavar=form, help=f"as in {example}; repeatable"
        )


def _add_series(command: ArgumentParser, name: str, purpose: str) -> None:
    group = command.add_argument_group(name.replace("-", " "))
    group.add_argument(f"--{name}", metavar="X", help=purpose)
    group.add_argument(f"--{name}-column", metavar="HEADER", help="the file's column of values")
    group.add_argument(f"--{name}-unit", metavar="UNIT", help="its unit, if the file does not say")
    group.add_argument(f"--{name}-year", type=int, metavar="YEAR", help="move the series to this year")
    if name == "pv":
        group.add_argument("--kwp", type=_amount, help="scale the file to this peak power")


def _add_reading(command: ArgumentParser) -> Any:
    group = command.add_argument_group("reading files")
    group.add_argument("--tz", metavar="ZONE", help="zone of times that state none, such as Europe/Paris")
    order = group.add_mutually_exclusive_group()
    order.add_argument("--dayfirst", action="store_const", const=True, help="01/02 is 1 February")
    order.add_argument("--monthfirst", action="store_const", const=False, dest="dayfirst", help="01/02 is 2 January")
    group.add_argument("--decimal", choices=[".", ","], metavar="MARK", help="the decimal mark: . or ,")
    return group


def _folder(text: str) -> Path:
    if not text.strip():
        raise ArgumentTypeError("the folder's name is empty")
    path = Path(text)
    existing = next((place for place in (path, *path.parents) if os.path.lexists(place)), path)
    if not existing.is_dir() or not os.access(existing, os.W_OK):
        raise ArgumentTypeError(f"cannot write in {existing}, which must be a writable folder")
    return path


def _amount(text: str) -> float:
    try:
        return as_number(float(text), "")
    except ValueError:
        raise ArgumentTypeError(f"{text!r} is not a number of 0 or more") from None


def _pair(text: str) -> tuple[str, str]:
    name, equals, value = text.partition("=")
    if not equals:
        raise ArgumentTypeError(f"{text!r} needs the form NAME=VALUE")
    return name.strip(), value
