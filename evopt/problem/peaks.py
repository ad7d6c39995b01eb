"""A demand charge on a task's slots."""

from dataclasses import dataclass

import numpy as np

from evopt.arrays import Bools, Floats, Ints
from evopt.errors import InputError
from evopt.problem.task import Task
from evopt.problem.terms import DemandCharge


@dataclass(frozen=True, eq=False)
class Peaks:
    """The billing periods that a task touches.

    Attributes:
        period: Each slot's period, from 0.
        starts: Each period's first slot.
        settled: Each period's peak that is paid for whatever the task decides.
        counted: Whether each slot counts towards its period's peak.
    """

    price_per_kw: float
    period: Ints
    starts: Ints
    settled: Floats
    counted: Bools
    whole_run: bool = False

    def reached(self, load: Floats) -> Floats:
        if not len(load):
            return self.settled
        return np.maximum(np.maximum.reduceat(np.where(self.counted, load, -np.inf), self.starts), self.settled)

    def cost(self, load: Floats) -> float:
        return self.price_per_kw * float(self.reached(load).sum())

    def sums(self, by_slot: Floats) -> Floats:
        return np.asarray(np.bincount(self.period, by_slot, len(self.settled)), dtype=float)


def peaks_of(term: DemandCharge, task: Task) -> Peaks:
    site, kind, price = task.site, term.period, float(term.price_per_kw)
    counted = np.ones(task.stop - task.start, dtype=bool)
    if kind is None or not task.stop:
        settled = np.array([max(task.settled_peak(), float(term.peak_so_far_kw))])
        return Peaks(price, np.zeros(task.stop - task.start, np.int64), np.zeros(1, np.int64), settled, counted, True)
    if site.grid.start is None:
        raise InputError(f"a demand charge by {kind} needs clock times, but the slots are counted; leave period out")
    whole = site.remembered(kind, lambda: site.grid.periods(kind, len(site.base)))
    first, last = whole[task.start], whole[task.stop - 1]
    edges = np.searchsorted(whole, np.arange(first, last + 2))
    settled = np.zeros(last - first + 1)
    settled[0] = task.past_load[edges[0] :].max(initial=float(term.peak_so_far_kw) if first == 0 else 0.0)
    if not site.open_ended:
        settled[-1] = site.base[task.stop : min(edges[-1], site.grid.size)].max(initial=settled[-1])
    return Peaks(price, whole[task.start : task.stop] - first, np.maximum(edges[:-1] - task.start, 0), settled, counted)


def dual_names(number: int) -> tuple[str, str]:
    """Of the slots' shares and of the settled peak, for the `number`th demand charge of a problem."""
    suffix = f"_{number}" if number > 1 else ""
    return f"demand_charge{suffix}", f"settled_peak{suffix}"
