"""A first flow, which gives each vehicle its energy. Any would do: a good one only saves time."""

import math

import numpy as np

from evopt.arrays import Floats
from evopt.explicit.sites.network import Network, Vehicles, complete, total_size
from evopt.explicit.sites.tiers import SegmentCosts
from evopt.jit import index, lean_kernel, vector_kernel

_BATCH_SEGMENTS = 1_000  # whose entries stay in the processor's cache


@vector_kernel
def _mean(level: Floats, first: int, count: int, under: float) -> tuple[float, float]:
    """Of the levels that are at most `under`, and how many they are."""
    total, found = 0.0, 0.0
    for k in range(count):
        here = level[index(first + k)]
        total += here if here <= under else 0.0
        found += 1.0 if here <= under else 0.0
    return total / max(found, 1.0), found


@lean_kernel
def _first_levels(costs: SegmentCosts, need: Floats, heed_tariff: bool, level: Floats) -> None:
    """A plain bill's prices count for ten times the mean load."""
    cheapest, dearest, slots, energy = np.inf, -np.inf, 0.0, 0.0
    for s in range(len(costs.size)):
        cheapest, dearest, slots = min(cheapest, costs.buy[s]), max(dearest, costs.buy[s]), slots + costs.size[s]
    for own in need:
        energy += abs(own)
    weight = 10 * energy / slots / (dearest - cheapest) if costs.linear and dearest > cheapest else 1.0
    for s in range(len(costs.size)):
        level[s] = costs.base[s] + heed_tariff * weight * (costs.buy[s] - cheapest)


@lean_kernel
def charge_greedily(net: Network, vehicles: Vehicles, costs: SegmentCosts, heed_tariff: bool) -> None:
    """Each vehicle in turn takes what it still lacks at full power in its segments of low level, and so raises them."""
    count, flow, high, length, level = len(vehicles.need), net.flow, net.high, costs.size, net.load
    _first_levels(costs, vehicles.need, heed_tariff, level)
    for c in range(count):
        first, entry = int(vehicles.arrival[c]), net.pointer[c]
        for k in range(net.pointer[c + 1] - entry - 1):
            level[index(first + k)] += flow[index(entry + k)] / length[index(first + k)]
    # The golden ratio scatters the turns over the day. On a long calendar, it does so in one batch after another.
    batch = count // (1 + len(length) // _BATCH_SEGMENTS) + 1
    stride = int(0.618 * batch) + 1
    while math.gcd(stride, batch) > 1:
        stride += 1
    for turn in range(count + batch):
        c = turn - turn % batch + turn * stride % batch
        if c >= count:
            continue
        entry, size, left = net.pointer[c], net.pointer[c + 1] - net.pointer[c] - 1, vehicles.need[c]
        if left < 0.0:  # a battery filled beyond its need under an earlier plan
            for k in range(size):
                flow[entry + k] = max(left, net.low[entry + k])
                left -= flow[entry + k]
            continue
        left -= total_size(flow[entry : entry + size])
        if left <= 1e-15 * vehicles.need[c]:
            continue
        first, most = int(vehicles.arrival[c]), min(vehicles.max_kw[c], 16.0 * vehicles.need[c] / size)
        wide = narrow = np.inf
        mean, found = _mean(level, first, size, narrow)
        for _ in range(3):
            lower, fewer = _mean(level, first, size, mean)
            wide, narrow = narrow, mean
            if fewer * most < left or fewer == found:
                break
            mean, found = lower, fewer
        for bar, cap in ((narrow, most), (wide, most), (np.inf, np.inf)):
            for k in range(size):
                if left <= 0.0:
                    break
                slot, e = index(first + k), index(entry + k)
                if level[slot] <= bar:
                    power = min(flow[e] + left, high[e], max(cap * length[slot], flow[e]))
                    level[slot] += (power - flow[e]) / length[slot]
                    left, flow[e] = 0.0 if power == flow[e] + left else left - (power - flow[e]), power
    complete(net, vehicles, costs)
