"""A first flow, which gives each vehicle its energy. Any would do: a good one only saves time."""

import math

import numpy as np

from evopt.arrays import Floats
from evopt.explicit.sites.network import Network, Vehicles
from evopt.jit import index, lean_kernel, vector_kernel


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
def charge_greedily(net: Network, vehicles: Vehicles, level: Floats) -> None:
    """Each vehicle in turn takes full power in its slots of low `level`, and so raises them."""
    count, flow, high = len(vehicles.need), net.flow, net.high
    stride = int(0.618 * count) + 1  # the golden ratio scatters the turns over the day
    while math.gcd(stride, count) > 1:
        stride += 1
    for turn in range(count):
        c = turn * stride % count
        entry, size, left = net.pointer[c], net.pointer[c + 1] - net.pointer[c] - 1, vehicles.need[c]
        first, most = int(vehicles.arrival[c]), min(vehicles.max_kw[c], 16.0 * left / size)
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
                    power = min(flow[e] + left, high[e], cap)
                    level[slot] += power - flow[e]
                    left, flow[e] = 0.0 if power == flow[e] + left else left - (power - flow[e]), power
