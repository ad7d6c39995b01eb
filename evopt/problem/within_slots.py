"""Limits hold on each slot's mean. A vehicle that is there for part of a slot draws its share in that part."""

from collections.abc import Sequence

import numpy as np

from evopt.arrays import Floats, Ints
from evopt.errors import listing
from evopt.problem.limits import EXPORT, limits_of
from evopt.problem.task import Outcome, Task
from evopt.problem.terms import Term


def passed_within_slots(terms: Sequence[Term], task: Task, outcome: Outcome) -> tuple[str, ...]:
    """A note if a limit that holds on average is passed for part of a slot."""
    fleet, limits = task.fleet, limits_of(terms, task)
    if not limits:
        return ()
    arrival, departure = np.maximum(fleet.arrival - task.start, 0), fleet.departure - task.start
    first, last = np.floor(arrival), np.ceil(departure) - 1
    # A stay's first and last slots, as spans of time.
    begins, ends = np.append(arrival, last), np.append(np.minimum(departure, first + 1), departure)
    mean_kw = outcome.power[np.append(task.pointer[:-1], task.pointer[1:] - 1)]
    partial = (ends - begins < 1) & (mean_kw != 0) & np.append(first >= 0, last > first)
    worst, passed = 0.0, np.zeros(len(task.base), dtype=bool)
    for name, limit in limits.items() if partial.any() else ():
        if limit.members is None:
            spans, mean, signs = partial, outcome.load, [-1 if name == EXPORT else 1]
        else:
            spans, signs = partial & np.tile(limit.members, 2), [1, -1]
            counts = np.diff(task.pointer)[rows := np.flatnonzero(limit.members)]
            steps = np.arange(counts.sum()) - (counts.cumsum() - counts).repeat(counts)
            slots = first[rows].astype(np.int64).repeat(counts) + steps
            mean = np.bincount(slots, outcome.power[task.pointer[rows].repeat(counts) + steps], len(passed)).astype(
                float
            )
        slot, kw = _levels(begins[spans], ends[spans], mean_kw[spans], mean)
        for sign in signs:
            excess = sign * kw - np.maximum(limit.kw, sign * mean)[slot]
            over = excess > 1e-6 * np.abs(kw)
            worst, passed[slot[over]] = max(worst, excess[over].max(initial=0.0)), True
    if not passed.any():
        return ()
    return (
        f"a limit holds on each slot's mean, but is passed by up to {worst:.4g} kW within the partly used slots "
        f"{listing(task.slots[passed][:2])}{f' and {passed.sum() - 2:,} more' * bool(passed.sum() > 2)}; "
        "whole_slots=True (--whole-slots) or a shorter slot keeps it at every instant",
    )


def _levels(begins: Floats, ends: Floats, mean_kw: Floats, slot_mean: Floats) -> tuple[Ints, Floats]:
    """Each stretch of steady load in the slots that the spans touch: its slot, and its kW."""
    slots, kw = np.floor(begins), mean_kw / (ends - begins)
    times = np.concatenate([begins, ends, slots, slots + 1])
    order = times.argsort()
    steps = np.concatenate([kw, -kw, -mean_kw, mean_kw])[order].cumsum()
    times = times[order]
    lasting = np.flatnonzero(times[1:] - times[:-1] > 1e-9)
    slot = times[lasting].astype(np.int64)
    return slot, slot_mean[slot] + steps[lasting]
