"""What a demand charge adds to an online run with a forecast."""

from collections.abc import Iterator
from itertools import islice
from math import ceil
from pathlib import Path
from time import perf_counter

import pandas as pd

import evopt
from benchmarks.calendars.slices import CHARGES, Files, Slice, arriving, on_tariff
from evopt import routes
from evopt.display import progress
from evopt.online.procedure import Procedure
from evopt.problem.costs import curve_on
from evopt.problem.scenario import task_of
from evopt.studies.benchmark.tables import duration, table, times
from evopt.studies.benchmark.timing import Row

_WARM_UP_DAYS = 4
_TURNS = 100


class Run:
    """The loop of `solve_online` with a learning forecast, which can be timed a part at a time."""

    def __init__(self, case: Slice) -> None:
        task, cost = task_of(case.scenario()), case.cost()
        started = perf_counter()
        route = routes.choose_for(task, curve_on(cost, task.site.grid), case.terms())
        self.procedure = Procedure.begin(task, cost, route, evopt.Forecast.learning())
        self._steps, self.slots = self.procedure.replay(task.fleet), task.stop
        self.seconds = perf_counter() - started

    def go_on(self, part: float) -> None:
        started = perf_counter()
        for _ in islice(self._steps, ceil(part * self.slots)):
            pass
        self.seconds += perf_counter() - started


def measure(files: Files) -> Iterator[Row]:
    """The runs take turns, since a machine's speed drifts over the minutes that they take."""
    runs = {}
    for path, sessions in files.items():
        whole, start = on_tariff(sessions), on_tariff(arriving(sessions, sessions["arrival"].min(), _WARM_UP_DAYS))
        for charge in CHARGES:
            Run(start.charged(charge)).go_on(1.0)  # loads the kernels
            runs[path, charge] = Run(whole.charged(charge))
    for _ in progress(range(_TURNS), "online", _TURNS):
        for run in runs.values():
            run.go_on(1 / _TURNS)
    for (path, charge), run in runs.items():
        row = {"file": Path(path).name, "charge": charge, "slots": run.slots, "solver": run.procedure.accounts.solver}
        ratios = {"per_slot_s": run.seconds / run.slots, "against_none": run.seconds / runs[path, "none"].seconds}
        yield row | {"seconds": run.seconds} | ratios


def summary(rows: pd.DataFrame) -> str:
    cells = (
        [row.file, row.charge, row.solver, duration(row.seconds), duration(row.per_slot_s), times(row.against_none)]
        for row in rows.itertuples()
    )
    return table(["File", "Charge", "Solver", "Takes", "Per slot", "Against no charge"], cells)
