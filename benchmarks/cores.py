"""`python -m benchmarks.cores [FILE...]`: what a second core gains on a long calendar."""

import os

os.environ.update(OMP_NUM_THREADS="1", OPENBLAS_NUM_THREADS="1")  # NumPy reads these as it loads

import warnings
from argparse import ArgumentParser
from pathlib import Path
from statistics import median
from time import perf_counter
from unittest.mock import patch

import evopt
from benchmarks.report import PROBLEM_NAMES
from evopt.studies.benchmark.instances import Instance, Size, instance
from evopt.studies.benchmark.tables import duration, table, times

_PROBLEMS = ("P", "limit", "V2G", "feeders")  # the suite's demand charge has one period, which links all the days


def main() -> None:
    parser = ArgumentParser(prog="python -m benchmarks.cores", description=__doc__)
    parser.add_argument("files", nargs="*", metavar="FILE", help="sessions, at 7 kW if they state no limit")
    sizes = {"Office, 100 a day for 1,000 days": Size("office", 100, 96, 1_000)}
    sizes |= {Path(file).name: Size(file) for file in parser.parse_args().files}
    warnings.simplefilter("ignore", evopt.EvoptWarning)
    rows = [[name, *(_gain(instance(problem, size, 0)) for problem in _PROBLEMS)] for name, size in sizes.items()]
    print(table(["Sessions", *(PROBLEM_NAMES[problem] for problem in _PROBLEMS)], rows))


def _gain(case: Instance) -> str:
    """The median over pairs of runs, and the time on one core."""
    pairs = [(_seconds(case, 1), _seconds(case, 2)) for _ in range(8)][1:]
    return f"{times(median(one / two for one, two in pairs))} {duration(median(one for one, _ in pairs))}"


def _seconds(case: Instance, cores: int) -> float:
    arguments = case.scenario(), case.cost(), "explicit", case.terms()
    with patch("numba.config.NUMBA_NUM_THREADS", cores):
        started = perf_counter()
        evopt.solve_offline(*arguments)
        return perf_counter() - started


if __name__ == "__main__":
    main()
