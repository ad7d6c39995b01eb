"""A nearly optimal schedule by repeated water-filling, which leaves the minimum cuts little to move."""

import math

import numpy as np

from evopt.arrays import Floats, Ints
from evopt.explicit.filling import fill, margins, total
from evopt.explicit.ordering import gather
from evopt.explicit.prefetch import AHEAD, prefetch
from evopt.jit import kernel, lean_kernel, zero

# These only share the work between sweeps and cuts. The answer is exact whatever they are.
_MOST_SWEEPS = 16
_CLOSE = 8e-4  # the mean step in load that vehicles still see, relative to the mean charging load
_CACHED = 30_000  # vehicles. Beyond, a cut mostly waits for memory, so sweeping on is cheaper
_CLOSEST = 1e-9


@kernel
def _scattered(count: int) -> Ints:
    """Steps of the golden ratio. Visiting vehicles in order of time converges many times more slowly."""
    run = min(count // 1000 + 1, 32)  # neighbours stay together once the plan outgrows the cache
    runs = (count + run - 1) // run
    stride = int(0.618 * runs) + 1
    while math.gcd(stride, runs) > 1:
        stride += 1
    order, done = np.empty(count, np.int64), 0
    for k in range(runs):
        start = k * stride % runs * run
        for v in range(start, min(start + run, count)):
            order[done] = v
            done += 1
    return order


@lean_kernel
def _sweep(order: Ints, first: Ints, pointer: Ints, need: Floats, limit: Floats, power: Floats, load: Floats) -> float:
    """Refill each vehicle that charges above a slot where it has room, and add up those steps."""
    steps = 0.0
    for k, v in enumerate(order):
        soon = order[min(k + AHEAD, len(order) - 1)]
        prefetch(power, pointer[soon], pointer[soon + 1])
        prefetch(limit, pointer[soon], pointer[soon + 1])
        count = pointer[v + 1] - pointer[v]
        charged, free = margins(load, power, limit, first[v], pointer[v], count, 0.0)
        if charged - free > 1e-14 * abs(charged):
            steps += charged - free
            fill(need[v], 0.5 * (charged + free), load, power, limit, first[v], pointer[v], count)
    return steps


@kernel
def warm_start(first: Ints, pointer: Ints, need: Floats, limit: Floats, power: Floats, load: Floats) -> None:
    """Fill the shortest stays first, which is already optimal where stays nest, then sweep."""
    vehicles = len(first)
    order = _scattered(vehicles)
    shortest, lengths = order.copy(), np.empty(vehicles, np.int64)
    longest, demand = 0, 0.0
    for v in range(vehicles):
        lengths[v] = pointer[v + 1] - pointer[v]
        longest, demand = max(longest, lengths[v]), demand + need[v]
    gather(shortest, zero(), vehicles, lengths, longest + 1, np.empty(longest + 1, np.int64), np.empty_like(order))
    for k, v in enumerate(shortest):
        soon = shortest[min(k + AHEAD, vehicles - 1)]
        prefetch(power, pointer[soon], pointer[soon + 1])
        prefetch(limit, pointer[soon], pointer[soon + 1])
        guess = (total(load, first[v], lengths[v]) + need[v]) / lengths[v]
        fill(need[v], guess, load, power, limit, first[v], pointer[v], lengths[v])
    close = _CLOSEST if vehicles > _CACHED else _CLOSE
    for _ in range(_MOST_SWEEPS):
        if _sweep(order, first, pointer, need, limit, power, load) <= close * vehicles * demand / len(load):
            break
