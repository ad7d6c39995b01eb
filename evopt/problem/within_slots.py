"""Limits hold on each slot's mean. A vehicle that is there for part of a slot draws its share in that part."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from evopt.arrays import Bools, Floats, Ints
from evopt.errors import listing
from evopt.jit import kernel, lean_kernel
from evopt.problem.limits import EXPORT, IMPORT, limits_of
from evopt.problem.task import Outcome, Task
from evopt.problem.terms import Term

_SIDES = {IMPORT: 1, EXPORT: -1}  # a group's limit holds both ways, and has 0


class Changes(NamedTuple):
    """The `slots` within which a load changes, and each change's time and vehicle, in order.

    Its `steps` in kW are from the slot's mean to the load at the slot's start, and at that time. By vehicle, `stays`
    holds its first slot and its last, where its powers begin, and the first of the `slots` that it may be present in.
    """

    slots: Ints
    moments: Floats
    vehicles: Ints
    steps: Floats
    stays: Ints


def passed_within_slots(terms: Sequence[Term], task: Task, outcome: Outcome) -> tuple[str, ...]:
    """A note if a limit that holds on average is passed for part of a slot."""
    fleet, limits = task.fleet, limits_of(terms, task)
    if not limits or not len(fleet):
        return ()
    order, power = np.concatenate((fleet.arrival, fleet.departure)).argsort(), np.ascontiguousarray(outcome.power)
    changes = _changes(task.start, fleet.arrival, fleet.departure, order, power)
    slots, everyone = changes[0], fleet.arrival < fleet.departure
    members = np.array([everyone if limit.members is None else limit.members for limit in limits.values()])
    kw = np.array([limit.kw[slots] for limit in limits.values()])
    sides = np.array([_SIDES.get(name, 0) for name in limits])
    worst, found = _passed(changes, members, kw, sides, power, outcome.load[slots])
    if not worst:
        return ()
    first = [task.site.grid.label(task.start + slot) for slot in found[:2].tolist()]
    return (
        f"a limit holds on each slot's mean, but is passed by up to {worst:.4g} kW within the partly used slots "
        f"{listing(first)}{f' and {len(found) - 2:,} more' * (len(found) > 2)}; "
        "whole_slots=True (--whole-slots) or a shorter slot keeps it at every instant",
    )


@kernel
def _changes(now: int, arrival: Floats, departure: Floats, order: Ints, power: Floats) -> tuple[Any, ...]:
    """The fields of `Changes`, given the `order` of the arrivals followed by the departures."""
    whole, moments, steps = np.empty((2, len(order)), np.int64), np.empty(len(order)), np.empty((len(order), 2))
    slots, vehicles, stays, count, changes = whole[0], whole[1], np.empty((len(arrival), 4), np.int64), 0, 0
    entry = 0
    for v in range(len(arrival)):
        stays[v, 0], stays[v, 1], stays[v, 2] = (
            max(int(arrival[v]) - now, 0),
            int(np.ceil(departure[v])) - 1 - now,
            entry,
        )
        entry += stays[v, 1] + 1 - stays[v, 0]
    for event in order:
        leaves = event >= len(arrival)
        v = event - leaves * len(arrival)
        came, left = max(arrival[v] - now, 0.0), departure[v] - now
        time, mean = left if leaves else came, power[stays[v, 2] + leaves * (stays[v, 1] - stays[v, 0])]
        slot = int(time)
        if not leaves:
            stays[v, 3] = count - (count > 0 and slots[count - 1] == slot)
        if time == slot or mean == 0.0:
            continue
        kw = mean / (min(left, slot + 1) - max(came, slot))
        steps[changes, 0] = (kw - mean if came <= slot else 0.0) if leaves else -mean
        steps[changes, 1], moments[changes], vehicles[changes] = -kw if leaves else kw, time, v
        changes += 1
        if not count or slots[count - 1] != slot:
            slots[count] = slot
            count += 1
    return slots[:count], moments[:changes], vehicles[:changes], steps[:changes], stays


@kernel
def _passed(
    fields: tuple[Any, ...], members: Bools, kw: Floats, sides: Ints, power: Floats, load: Floats
) -> tuple[float, Ints]:
    """By how much any limit is passed at most, and in which slots. `members`, `kw` and `sides` are by limit."""
    changes, worst, count = Changes(*fields), 0.0, 0
    slots, passed, mean = changes.slots, np.zeros(len(load), np.bool_), np.empty(len(load))
    for limit, side in enumerate(sides):
        for k in range(len(slots)):
            mean[k] = load[k] if side else 0.0
        for v in range(0 if side else len(changes.stays)):
            first, last, entry, k = changes.stays[v, 0], changes.stays[v, 1], changes.stays[v, 2], changes.stays[v, 3]
            while members[limit, v] and k < len(slots) and slots[k] <= last:
                mean[k] += power[entry + slots[k] - first]
                k += 1
        worst = max(worst, _mark(changes, members[limit], mean, kw[limit], side >= 0, side <= 0, passed))
    for k in range(len(slots)):
        slots[count] = slots[k]
        count += passed[k]
    return worst, slots[:count]


@lean_kernel
def _mark(
    changes: Changes, members: Bools, mean: Floats, limit: Floats, inward: bool, outward: bool, passed: Bools
) -> float:
    """Mark the slots in which the members pass their limit for a while, and return by how much at most."""
    (slots, moments, vehicles, steps, _), worst, stop = changes, 0.0, 0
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
