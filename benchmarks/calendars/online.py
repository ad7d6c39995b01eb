"""What a demand charge adds to an online run with a forecast."""

from collections.abc import Iterator
from pathlib import Path
from typing import Any

import pandas as pd

import evopt
from benchmarks.calendars.slices import CHARGES, Files, arriving, on_tariff
from benchmarks.calendars.stopwatch import timed
from evopt.studies.benchmark.tables import duration, table, times
from evopt.studies.benchmark.timing import Row

_WARM_UP_DAYS = 4


def measure(files: Files) -> Iterator[Row]:
    for path, sessions in files.items():
        whole, plain = on_tariff(sessions), 0.0
        start = on_tariff(arriving(sessions, sessions["arrival"].min(), _WARM_UP_DAYS))
        for charge in CHARGES:
            timed(start.charged(charge), solve=_with_forecast)  # or the long run would load kernels, and run twice
            schedule, seconds = timed(whole.charged(charge), solve=_with_forecast)
            plain = plain or seconds
            row = {"file": Path(path).name, "charge": charge, "slots": len(whole.base), "solver": schedule.solver}
            yield row | {"seconds": seconds, "per_slot_s": seconds / len(whole.base), "against_none": seconds / plain}


def summary(rows: pd.DataFrame) -> str:
    cells = (
        [row.file, row.charge, row.solver, duration(row.seconds), duration(row.per_slot_s), times(row.against_none)]
        for row in rows.itertuples()
    )
    return table(["File", "Charge", "Solver", "Takes", "Per slot", "Against no charge"], cells)


def _with_forecast(*arguments: Any) -> evopt.Schedule:
    scenario, cost, solver, terms = arguments
    return evopt.solve_online(scenario, cost, solver, terms, evopt.Forecast.learning())
