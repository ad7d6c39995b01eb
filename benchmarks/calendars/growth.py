"""How time grows with the days, and with the empty days."""

from collections.abc import Iterator
from datetime import timezone
from pathlib import Path

import pandas as pd

from benchmarks.calendars.slices import CHARGES, DAY, Files, Slice, arriving, on_tariff
from benchmarks.calendars.stopwatch import timed
from evopt.studies.benchmark.tables import duration, table, times
from evopt.studies.benchmark.timing import Row

_DAYS = 30
_PAIRS = 15  # of timings, of which the median ratio counts: a machine's speed drifts between two of them


def measure(files: Files) -> Iterator[Row]:
    for path, sessions in files.items():
        month = _stretch(sessions)
        for what, lay_out in (("days", _end_to_end), ("empty days", _in_halves)):
            cases = [on_tariff(lay_out(month, factor)) for factor in (1, 10)]
            for charge in CHARGES:
                pairs = [[_solver_and_seconds(case.charged(charge)) for case in cases] for _ in range(_PAIRS)]
                (one, short), (ten, long) = sorted(pairs, key=lambda pair: pair[1][1] / pair[0][1])[_PAIRS // 2]
                row = {"file": Path(path).name, "ten_times": what, "charge": charge, "sessions": len(month)}
                solvers = ", ".join(dict.fromkeys([one, ten]))
                yield row | {"solver": solvers, "short_s": short, "long_s": long, "growth": long / short}


def _solver_and_seconds(case: Slice) -> tuple[str, float]:
    """Schedules that pile up would make each long call, and no short one, wait for fresh pages of memory."""
    schedule, seconds = timed(case)
    return schedule.solver, seconds


def summary(rows: pd.DataFrame) -> str:
    cells = (
        [
            row.file,
            row.ten_times,
            row.charge,
            row.solver,
            duration(row.short_s),
            duration(row.long_s),
            times(row.growth),
        ]
        for row in rows.itertuples()
    )
    return table(["File", "Ten times the", "Charge", "Solver", "From", "To", "Growth"], cells)


def _stretch(sessions: pd.DataFrame) -> pd.DataFrame:
    """The month of the middle session, as a file's first weeks are often nearly empty.

    It starts with its billing period. Two half months would each bear a whole charge, which is an easier problem.
    """
    middle = sessions["arrival"].sort_values().iloc[len(sessions) // 2]
    month = arriving(sessions, middle.normalize().replace(day=1), _DAYS).sort_values("arrival")
    if middle.tz is None:
        return month
    # Without clock changes, every copy meets the tariff at the same hours.
    zone = timezone(middle.utcoffset())
    return month.assign(**{name: month[name].dt.tz_convert(zone) for name in ("arrival", "departure")})


def _end_to_end(month: pd.DataFrame, factor: int) -> pd.DataFrame:
    return pd.concat(_later(month, copy * _DAYS) for copy in range(factor))


def _in_halves(month: pd.DataFrame, factor: int) -> pd.DataFrame:
    first, second = month.iloc[: len(month) // 2], month.iloc[len(month) // 2 :]
    overlap = (first["departure"].max() - second["arrival"].min()).ceil("D").days if len(first) else 0
    return pd.concat([first, _later(second, overlap + factor * _DAYS)])


def _later(sessions: pd.DataFrame, days: int) -> pd.DataFrame:
    return sessions.assign(**{name: sessions[name] + days * DAY for name in ("arrival", "departure")})
