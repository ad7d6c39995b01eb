"""Timing one call in this process."""

import sys
from collections.abc import Callable
from statistics import median
from time import perf_counter

from numba.core import event

import evopt
from evopt.studies.benchmark.instances import Instance

_REPEATS, _ENOUGH_SECONDS = 5, 0.15


def typical(first: float, again: Callable[[], float]) -> float:
    """The median of a few runs of a short call, and the one run of a long one."""
    seconds = [first]
    while len(seconds) < _REPEATS and (sum(seconds) < _ENOUGH_SECONDS or len(seconds) % 2 == 0):
        seconds.append(again())
    return median(seconds)


def timed(
    case: Instance, solver: str = "auto", solve: Callable[..., evopt.Schedule] = evopt.solve_offline
) -> tuple[evopt.Schedule, float]:
    """The whole public call, each time on a new Scenario, which has nothing cached.

    The scenarios are built first, so that the runs follow one another as a baseline's do.
    """
    scenarios = [case.scenario() for _ in range(_REPEATS)]

    def once() -> tuple[evopt.Schedule, float]:
        scenario, modules = scenarios.pop() if scenarios else case.scenario(), len(sys.modules)
        arguments = scenario, case.cost(), solver, case.terms()
        with event.install_recorder("numba:compiler_lock") as loading:
            started = perf_counter()
            schedule = solve(*arguments)
            seconds = perf_counter() - started
        # No warm-up reaches every kernel and import, so a run that had to load one does not count.
        return once() if loading.buffer or len(sys.modules) > modules else (schedule, seconds)

    schedule, first = once()
    return schedule, typical(first, lambda: once()[1])
