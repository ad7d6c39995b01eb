"""Limits hold on each slot's mean. A vehicle that is there for part of a slot draws its share in that part."""

from collections.abc import Sequence

import numpy as np

from evopt.arrays import Bools, Floats, Ints
from evopt.errors import listing
from evopt.jit import kernel, lean_kernel
from evopt.problem.limits import EXPORT, IMPORT, limits_of
from evopt.problem.task import Outcome, Task
from evopt.problem.terms import Term


def passed_within_slots(terms: Sequence[Term], task: Task, outcome: Outcome) -> tuple[str, ...]:
    """A note if a limit that holds on average is passed for part of a slot."""
    fleet, limits = task.fleet, limits_of(terms, task)
    if not limits or not len(fleet):
        return ()
    arrival, departure = np.maximum(fleet.arrival - task.start, 0.0), fleet.departure - task.start
    times = np.concatenate((arrival, departure))
    order, power = times.argsort(), np.ascontiguousarray(outcome.power)
    slots, moments, vehicles, steps = _changes(arrival, departure, times, order, task.pointer, power)
    worst, passed, everyone = 0.0, np.zeros(len(slots), dtype=bool), np.ones(len(fleet), dtype=bool)
    for name, limit in limits.items() if len(slots) else ():
        if limit.members is None:
            members, mean = everyone, outcome.load[slots]
        else:
            members, mean = limit.members, _group_means(slots, limit.members, arrival, task.pointer, power)
        sides = name != EXPORT, name != IMPORT
        worst = max(worst, _mark(slots, moments, vehicles, steps, members, mean, limit.kw[slots], *sides, passed))
    if not worst:
        return ()
    found = slots[passed].tolist()
    first = [task.site.grid.label(task.start + slot) for slot in found[:2]]
    return (
        f"a limit holds on each slot's mean, but is passed by up to {worst:.4g} kW within the partly used slots "
        f"{listing(first)}{f' and {len(found) - 2:,} more' * (len(found) > 2)}; "
        "whole_slots=True (--whole-slots) or a shorter slot keeps it at every instant",
    )


@kernel
def _changes(
    arrival: Floats, departure: Floats, times: Floats, order: Ints, pointer: Ints, power: Floats
) -> tuple[Ints, Floats, Ints, Floats]:
    """The slots within which a load changes, and each change's time and vehicle, in order.

    Its steps in kW are from the slot's mean to the load at the slot's start, and at that time.
    """
    whole, moments, steps = np.empty((2, len(order)), np.int64), np.empty(len(order)), np.empty((len(order), 2))
    slots, vehicles, count, changes = whole[0], whole[1], 0, 0
    for event in order:
        v, leaves, slot = event % len(arrival), event >= len(arrival), int(times[event])
        mean = power[pointer[v + 1] - 1 if leaves else pointer[v]]
        if times[event] == slot or mean == 0.0:
            continue
        kw = mean / (min(departure[v], slot + 1) - max(arrival[v], slot))
        steps[changes, 0] = (kw - mean if arrival[v] <= slot else 0.0) if leaves else -mean
        steps[changes, 1], moments[changes], vehicles[changes] = -kw if leaves else kw, times[event], v
        changes += 1
        if not count or slots[count - 1] != slot:
            slots[count] = slot
            count += 1
    return slots[:count], moments[:changes], vehicles[:changes], steps[:changes]


@kernel
def _group_means(slots: Ints, members: Bools, arrival: Floats, pointer: Ints, power: Floats) -> Floats:
    mean = np.zeros(len(slots))
    for v in range(len(members)):
        if members[v]:
            first, k, high = int(arrival[v]), 0, len(slots)
            while k < high:
                k, high = ((k + high) // 2 + 1, high) if slots[(k + high) // 2] < first else (k, (k + high) // 2)
            while k < len(slots) and slots[k] - first < pointer[v + 1] - pointer[v]:
                mean[k] += power[pointer[v] + slots[k] - first]
                k += 1
    return mean


@lean_kernel
def _mark(
    slots: Ints,
    moments: Floats,
    vehicles: Ints,
    steps: Floats,
    members: Bools,
    mean: Floats,
    limit: Floats,
    inward: bool,
    outward: bool,
    passed: Bools,
) -> float:
    """Mark the slots in which the members pass their limit for a while, and return by how much at most."""
    worst, stop = 0.0, 0
    for k, slot in enumerate(slots):
        start, kw, since = stop, mean[k], float(slot)
        while stop < len(moments) and moments[stop] < slot + 1:
            kw += steps[stop, 0] if members[vehicles[stop]] else 0.0
            stop += 1
        for change in range(start, stop + 1):
            if change == stop or members[vehicles[change]]:
                until = slot + 1.0 if change == stop else moments[change]
                excess = max(inward * (kw - max(limit[k], mean[k])), outward * (-kw - max(limit[k], -mean[k])))
                if until - since > 1e-9 and limit[k] < np.inf and excess > 1e-6 * abs(kw):
                    worst, passed[k] = max(worst, excess), True
                kw, since = kw if change == stop else kw + steps[change, 1], until
    return worst
