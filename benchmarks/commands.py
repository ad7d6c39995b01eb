"""`python -m benchmarks.commands FILE`: whole `evopt run` commands against the plain one, start-up included."""

import subprocess
import sys
import tempfile
from argparse import ArgumentParser
from time import perf_counter

import numpy as np

from evopt.studies.benchmark.tables import duration, table, times

_ROUNDS = 7
_BILL = "--quadratic 0 --tariff 08:00=0.09,12:00=0.27,18:00=0.09,23:00=0.06 --demand-charge 15.5 --demand-period month"


def main() -> None:
    parser = ArgumentParser(prog="python -m benchmarks.commands", description=__doc__)
    parser.add_argument("sessions")
    parser.add_argument("--tz", default="America/Los_Angeles", help="the site's time zone")
    parser.add_argument("--site-limit", default="80", metavar="KW")
    arguments = parser.parse_args()
    plain = [sys.executable, "-m", "evopt", "run", arguments.sessions, "--max-kw", "7", "--tz", arguments.tz]
    site = [*_BILL.split(), "--site-limit", arguments.site_limit]
    with tempfile.TemporaryDirectory() as folder:
        flags = {"Plain": [], "`--out`": ["--out", folder], "`--forecast`": ["--forecast"]}
        flags |= {"Bill and limit": site, "Bill, limit and `--forecast`": [*site, "--forecast"]}
        # Taking turns spreads the machine's drift evenly over the commands.
        rounds = [[_seconds(plain + more) for more in flags.values()] for _ in range(1 + _ROUNDS)]
    seconds = np.median(rounds[1:], axis=0)  # the first round may compile kernels
    rows = ([name, duration(own), times(own / seconds[0])] for name, own in zip(flags, seconds, strict=True))
    print(table(["Command", "Takes", "Against plain"], rows))


def _seconds(command: list[str]) -> float:
    started = perf_counter()
    subprocess.run(command, capture_output=True, check=True)
    return perf_counter() - started


if __name__ == "__main__":
    main()
