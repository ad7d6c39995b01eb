"""Water-filling for one vehicle, and for many in turn."""

import numpy as np

from evopt.arrays import Floats, Ints
from evopt.jit import index, kernel, lean_kernel, vector_kernel, zero


@vector_kernel
def _lift(load: Floats, power: Floats, slot: int, entry: int, count: int) -> tuple[float, float]:
    """Take a vehicle's power out of the load, and return the lowest and highest load left."""
    lowest, highest = np.inf, -np.inf
    for k in range(count):
        rest = load[index(slot + k)] - power[index(entry + k)]
        load[index(slot + k)] = rest
        lowest, highest = min(lowest, rest), max(highest, rest)
    return lowest, highest


@vector_kernel
def _volume(level: float, load: Floats, limit: Floats, slot: int, entry: int, count: int) -> tuple[float, float]:
    """The power taken at `level`, and its slope: the number of slots strictly between their bounds."""
    volume, slope = 0.0, 0.0
    for k in range(count):
        depth, cap = level - load[index(slot + k)], limit[index(entry + k)]
        volume += min(max(depth, 0.0), cap)
        slope += 1.0 if (depth > 0.0) & (depth < cap) else 0.0
    return volume, slope


@vector_kernel
def _flat_piece(level: float, load: Floats, limit: Floats, slot: int, entry: int, count: int) -> tuple[float, float]:
    """The levels around `level` between which the volume does not change."""
    below, above = -np.inf, np.inf
    for k in range(count):
        rest = load[index(slot + k)]
        below = max(below, rest + limit[index(entry + k)] if rest < level else -np.inf)
        above = min(above, np.inf if rest < level else rest)
    return min(below, level), above


@lean_kernel
def _pour(
    level: float, nudge: float, load: Floats, power: Floats, limit: Floats, slot: int, entry: int, count: int
) -> None:
    for k in range(count):
        rest = load[index(slot + k)]
        taken = min(max(level - rest + nudge, 0.0), limit[index(entry + k)])
        power[index(entry + k)] = taken
        load[index(slot + k)] = rest + taken


@vector_kernel
def total(values: Floats, start: int, count: int) -> float:
    result = 0.0
    for k in range(count):
        result += values[index(start + k)]
    return result


@lean_kernel
def _settle(gap: float, load: Floats, power: Floats, limit: Floats, slot: int, entry: int, count: int) -> None:
    """Place what a level cannot express, for a need that is tiny beside the load."""
    for _ in range(count):
        best = -1
        for k in range(count):
            free = limit[entry + k] - power[entry + k] if gap > 0 else power[entry + k]
            if free > 0 and (best < 0 or (load[slot + k] - load[slot + best]) * gap < 0):
                best = k
        if best < 0:
            return
        before = power[entry + best]
        after = min(max(before + gap, 0.0), limit[entry + best])
        power[entry + best] = after
        load[slot + best] += after - before
        if after == before + gap:
            return
        gap -= after - before


@lean_kernel
def fill(
    need: float, guess: float, load: Floats, power: Floats, limit: Floats, slot: int, entry: int, count: int
) -> float:
    """Refill one vehicle on top of everyone else's load, and return its water level.

    The volume is piecewise linear in the level, so Newton's method ends on the exact piece without any
    sorting. A bracket guards it, with secant and bisection steps on the flat pieces.
    """
    low, high = _lift(load, power, slot, entry, count)
    room = total(limit, entry, count)
    if need <= 0.0 or need >= room:
        _pour(np.inf if need > 0.0 else -np.inf, 0.0, load, power, limit, slot, entry, count)
        return guess
    high += need
    under, over = need, min(room, need * count) - need
    level = guess if low < guess < high else 0.5 * (low + high)
    nudge = 0.0
    for attempt in range(200):
        volume, slope = _volume(level, load, limit, slot, entry, count)
        gap = need - volume
        if abs(gap) <= 1e-15 * (4 * need + slope * abs(level)):
            nudge = gap / slope if slope else 0.0
            break
        below, above = (level, level) if slope else _flat_piece(level, load, limit, slot, entry, count)
        if gap > 0:
            low, under = min(above, high), gap
        else:
            high, over = max(below, low), -gap
        step = level + gap / slope if slope else np.inf
        if not low < step < high:
            step = low + (high - low) * under / (under + over)
        if not low < step < high or (attempt > 3 and attempt % 2 == 0):
            step = 0.5 * (low + high)
            if not low < step < high:
                break
        level = step
    _pour(level, nudge, load, power, limit, slot, entry, count)
    if abs(level) > 100 * need or abs(gap) > 1e-13 * need:
        gap = need - total(power, entry, count)
        if abs(gap) > 1e-14 * need:
            _settle(gap, load, power, limit, slot, entry, count)
    return level


@vector_kernel
def margins(
    level: Floats, power: Floats, limit: Floats, slot: int, entry: int, count: int, dust: float
) -> tuple[float, float]:
    """The highest level where a vehicle charges, and the lowest where it has room."""
    charged, free = -np.inf, np.inf
    for k in range(count):
        here, taken = level[index(slot + k)], power[index(entry + k)]
        charged = max(charged, here if taken > dust else -np.inf)
        free = min(free, here if limit[index(entry + k)] - taken > dust else np.inf)
    return charged, free


@lean_kernel
def fill_in_turn(first: Ints, pointer: Ints, need: Floats, limit: Floats, power: Floats, load: Floats) -> None:
    """The paper's Algorithm 1, given vehicles in order of departure and no power yet."""
    level = np.inf
    for v in range(len(first)):
        if need[v] > 0.0:
            count = pointer[v + 1] - pointer[v]
            level = fill(need[v], level + need[v] / count, load, power, limit, first[v], pointer[v], count)


@kernel
def fill_alone(need: float, load: Floats, limit: Floats) -> Floats:
    """Problem S. `load` is used up."""
    power = np.zeros(len(load))
    fill(need, np.inf, load, power, limit, zero(), zero(), len(load))
    return power
