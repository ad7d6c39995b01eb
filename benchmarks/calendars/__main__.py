"""`python -m benchmarks.calendars FILE...`: evopt against the fastest solver, on slices of real sessions."""

import os

os.environ.update(OMP_NUM_THREADS="1", OPENBLAS_NUM_THREADS="1", NUMBA_NUM_THREADS="1")  # these are read on import

import sys
import warnings
from argparse import ArgumentParser
from collections.abc import Iterable, Iterator
from pathlib import Path

import pandas as pd

import evopt
from benchmarks.calendars import growth, online, race, report, slices
from evopt.io.output import write_table
from evopt.studies.benchmark.timing import Row
from evopt.studies.workplace import DEMO_SESSIONS

_QUICK_SLICES, _QUICK_DAYS = 8, 3


def main() -> int:
    parser = ArgumentParser(prog="python -m benchmarks.calendars", description=__doc__)
    parser.add_argument("files", nargs="*", metavar="FILE", help="sessions, at 7 kW if they state no limit")
    parser.add_argument("--slices", type=int, default=300, metavar="N", help="how many to draw (default: 300)")
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--charge", choices=slices.CHARGES, help="run only the slices with this demand charge")
    parser.add_argument("--days", type=int, metavar="N", help="keep only the first days of each file")
    parser.add_argument("--out", type=Path, metavar="DIR", help="write every row as CSV")
    mode = parser.add_mutually_exclusive_group()
    mode.add_argument("--only", type=int, metavar="K", help="run slice K alone")
    mode.add_argument("--online", action="store_true", help="time each whole file online, with a forecast")
    mode.add_argument("--growth", action="store_true", help="time ten times the days, and the empty days")
    mode.add_argument("--quick", action="store_true", help="a few small slices of the demo, for correctness only")
    arguments = parser.parse_args()
    if arguments.quick:
        arguments.files, arguments.slices = arguments.files or [DEMO_SESSIONS], _QUICK_SLICES
        arguments.days = arguments.days or _QUICK_DAYS
    if not arguments.files:
        parser.error("give a sessions file, or --quick")
    if arguments.slices < 1 or (arguments.days is not None and arguments.days < 1):
        parser.error("--slices and --days must be at least 1")
    if min(arguments.seed, arguments.only or 0) < 0:
        parser.error("--seed and --only must not be negative")
    warnings.simplefilter("ignore", evopt.EvoptWarning)
    try:
        files = slices.read(arguments.files, arguments.days)
    except evopt.EvoptError as error:
        parser.exit(2, f"error: {error}\n")

    if arguments.online:
        name, measured, summary = "online", online.measure(files), online.summary
    elif arguments.growth:
        name, measured, summary = "growth", growth.measure(files), growth.summary
    else:
        numbers = range(arguments.slices) if arguments.only is None else [arguments.only]
        wanted = [arguments.charge] if arguments.charge else list(slices.CHARGES)
        name, measured, summary = "slices", _races(files, numbers, arguments.seed, wanted), report.summary
    rows = []
    for row in measured:
        rows.append(row)
        if arguments.out:  # at once, so that a run that is stopped leaves its rows
            write_table(pd.DataFrame(rows), arguments.out / f"{name}.csv")
    print(summary(pd.DataFrame(rows)) if rows else "no slice with that charge was drawn; draw more")
    return int(any(row.get("fault") for row in rows))


def _races(files: slices.Files, numbers: Iterable[int], seed: int, wanted: list[str]) -> Iterator[Row]:
    if "PIQP" not in race.SOLVERS:
        print("PIQP, the fastest solver here, is not installed, so the leads will be too large", file=sys.stderr)
    for number in numbers:
        if (case := slices.draw(files, number, seed, wanted)) is None:
            continue
        print(case.description, end=" ... ", file=sys.stderr, flush=True)  # first, so that a stall names its slice
        row = {"slice": number, "seed": seed} | race.race(case)
        print(report.outcome(pd.Series(row)), file=sys.stderr)
        yield row


if __name__ == "__main__":
    raise SystemExit(main())
