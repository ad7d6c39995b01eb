"""Timing one call in this process."""

import sys
from collections.abc import Callable
from copy import copy
from statistics import median
from time import perf_counter

from numba.core import event

import evopt
from evopt.studies.benchmark.instances import Instance

_REPEATS, _ENOUGH_SECONDS = 25, 0.15


def typical(first: float, again: Callable[[], float]) -> float:
    """The median of many runs of a short call, and the one run of a long one."""
    seconds = [first]
    while len(seconds) < _REPEATS and (sum(seconds) < _ENOUGH_SECONDS or len(seconds) % 2 == 0):
        seconds.append(again())
    return median(seconds)


def timed(case: Instance, solver: str = "auto") -> tuple[evopt.Schedule, float]:
    """The whole public call, each time on a new copy of the Scenario, which has nothing cached."""
    scenario = case.scenario()

    def once() -> tuple[evopt.Schedule, float]:
        arguments, modules = (copy(scenario), case.cost(), solver, case.terms()), len(sys.modules)
        with event.install_recorder("numba:compiler_lock") as loading:
            started = perf_counter()
            schedule = evopt.solve_offline(*arguments)
            seconds = perf_counter() - started
        # No warm-up reaches every kernel and import, so a run that had to load one does not count.
        return once() if loading.buffer or len(sys.modules) > modules else (schedule, seconds)

    schedule, first = once()
    return schedule, typical(first, lambda: once()[1])
