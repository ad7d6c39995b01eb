"""The slots that a plan has to look at, with runs of identical ones merged into segments.

A slot in which nobody is plugged in has nothing to decide. Consecutive slots with the same vehicles and the same data
get the same load, since the optimal load is unique, so one node can stand for them all.
"""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from evopt.arrays import Bools, Floats, Ints
from evopt.jit import index, kernel, lean_kernel
from evopt.problem.peaks import Peaks
from evopt.problem.task import Task


class Charges(NamedTuple):
    """Segment s counts towards peak `peak[s, c]` of charge c, or -1. By peak, `price` is per kWh of one slot."""

    peak: Ints
    price: Floats
    settled: Floats


class Segments(NamedTuple):
    """Segment s is `size[s]` slots from `first[s]`. The vehicles' `arrival` and `departure` count in segments."""

    first: Ints
    size: Floats
    arrival: Floats
    departure: Floats
    charges: Charges


def segments_of(
    task: Task, charges: Sequence[Peaks], profiles: Sequence[Any] | None, kept: Bools | None = None
) -> Segments:
    """Of the plugged-in slots and those `kept`. They merge where all `profiles` and the charges stay the same.

    Without `profiles` none merge, and the idle slots that can bear a charge are kept too, so each slot can be priced.
    """
    stays, count, apart = (task.start, task.fleet.arrival, task.fleet.departure), task.stop - task.start, not profiles
    plugged_in, begins = np.zeros(count, dtype=bool), np.zeros(count + 1, dtype=bool)
    _mark_stays(*stays, plugged_in, begins)
    wanted = plugged_in.copy() if kept is None else plugged_in | kept
    floors = [peaks.settled.copy() for peaks in charges]
    for peaks, floor in zip(charges, floors, strict=True):
        _mark_periods(wanted, begins, plugged_in, task.base, peaks.counted, peaks.starts, floor, apart)
    (slots,) = wanted.nonzero()
    for profile in [*profiles, *[peaks.counted for peaks in charges]] if profiles else ():
        if isinstance(profile, np.ndarray) and profile.strides != (0,):
            _mark_changes(profile, slots, begins)
    first, size, arrival, departure = _merged(*stays, slots, begins, apart)
    settled = np.concatenate(floors) if floors else np.empty(0)
    numbered, done = Charges(np.empty((len(first), len(charges)), np.int64), np.empty(len(settled)), settled), 0
    for c, peaks in enumerate(charges):
        _number_peaks(first, peaks.starts, peaks.counted, done, c, numbered.peak)
        numbered.price[done:], done = peaks.price_per_kw / task.slot_hours, done + len(peaks.starts)
    return Segments(first, size, arrival, departure, numbered)


@lean_kernel
def _mark_stays(now: int, arrival: Floats, departure: Floats, plugged_in: Bools, begins: Bools) -> None:
    """A segment begins wherever a vehicle comes or goes, and a partly used slot is one by itself."""
    for v in range(len(arrival)):
        came, left = max(arrival[v] - now, 0.0), departure[v] - now
        first, stop = int(came), int(np.ceil(left))
        begins[first] = begins[int(np.ceil(came))] = begins[int(left)] = begins[stop] = True
        for k in range(stop - first):
            plugged_in[index(first + k)] = True


@lean_kernel
def _mark_periods(
    wanted: Bools,
    begins: Bools,
    plugged_in: Bools,
    base: Floats,
    counted: Bools,
    starts: Ints,
    floor: Floats,
    keep: bool,
) -> None:
    """A period's highest idle slot raises the `floor` under its peak, unless the slot is to be kept.

    If it is, so is the runner-up, which shows whether the highest alone pays for the peak.
    """
    for period in range(len(starts)):
        highest = second = floor[period]
        winner = runner_up = -1
        for slot in range(starts[period], starts[period + 1] if period + 1 < len(starts) else len(base)):
            if base[index(slot)] > second and counted[slot] and not plugged_in[slot]:
                if base[slot] > highest:
                    highest, second, winner, runner_up = base[slot], highest, slot, winner
                else:
                    second, runner_up = base[slot], slot
        begins[starts[period]], floor[period] = True, floor[period] if keep else highest
        for slot in (winner, runner_up):
            if keep and slot >= 0:
                wanted[slot] = True


@lean_kernel
def _number_peaks(first: Ints, starts: Ints, counted: Bools, earlier: int, charge: int, peak: Ints) -> None:
    period = 0
    for s, slot in enumerate(first):
        while period + 1 < len(starts) and starts[period + 1] <= slot:
            period += 1
        peak[s, charge] = earlier + period if counted[slot] else -1


@lean_kernel
def _mark_changes(profile: NDArray[Any], slots: Ints, begins: Bools) -> None:
    for k in range(1, len(slots)):
        begins[index(slots[k])] |= profile[index(slots[k])] != profile[index(slots[k - 1])]


@kernel
def _merged(
    now: int, arrival: Floats, departure: Floats, slots: Ints, begins: Bools, apart: bool
) -> tuple[Ints, Floats, Floats, Floats]:
    first, size, count = np.empty(len(slots), np.int64), np.zeros(len(slots)), 0
    for k in range(len(slots)):
        if apart or not k or begins[slots[k]] or slots[k - 1] != slots[k] - 1:
            first[count] = slots[k]
            count += 1
        size[count - 1] += 1.0
    times = np.empty((2, len(arrival)))
    for v in range(len(arrival)):
        came, left = max(arrival[v] - now, 0.0), departure[v] - now
        times[0, v] = came - _slots_skipped(first, count, int(came))
        times[1, v] = left - _slots_skipped(first, count, int(np.ceil(left)) - 1)
    return first[:count], size[:count], times[0], times[1]


@lean_kernel
def _slots_skipped(first: Ints, count: int, slot: int) -> int:
    """How far a slot's number is ahead of its segment's."""
    segment = 0
    while count > 1:
        half = count // 2
        segment, count = segment + half * (first[index(segment + half)] <= slot), count - half
    return slot - segment


@lean_kernel
def spread(first: Ints, size: Floats, by_segment: Floats, by_slot: Floats) -> None:
    """Give each slot of a segment its value, and leave the others as they are."""
    for s in range(len(first)):
        for k in range(int(size[s])):
            by_slot[index(first[s] + k)] = by_segment[s]
