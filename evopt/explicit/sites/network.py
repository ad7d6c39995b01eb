"""A site as nodes, and carriers that move load between them.

A carrier has entries, each putting power on one node, and their sum never changes.

- A vehicle has an entry for each plugged-in slot, and a last one for the energy that it goes without.
- A feeder in one slot has two: it takes load off its group's node, and puts it on its parent's.

Nodes are numbered slots first, then each group's slots, then one for what each vehicle goes without.
"""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from evopt.arrays import Bools, Floats, Ints
from evopt.explicit.planning import copy_share, set_limits
from evopt.jit import index, kernel, lean_kernel

Indices = NDArray[np.uint32]


class Vehicles(NamedTuple):
    """Classes of identical vehicles, in kW and kW·slots for a whole class, with times from the plan's start.

    `floor` and `ceiling` bound what a battery gains, and `floor` is -inf if none is watched.
    """

    arrival: Floats
    departure: Floats
    need: Floats
    max_kw: Floats
    discharge_kw: Floats
    floor: Floats
    ceiling: Floats


class Network(NamedTuple):
    """Carrier c owns entries `pointer[c]` to `pointer[c + 1]`.

    After each entry of a carrier that `stores`, its battery is `above` its floor and `below` its ceiling by so
    much. Both are 0 at the end of every carrier, and empty if none stores.
    """

    pointer: Ints
    stores: Bools
    node: Indices
    low: Floats
    high: Floats
    flow: Floats
    above: Floats
    below: Floats
    load: Floats


@kernel
def new_network(vehicles: Vehicles, group: Ints, parent: Ints, least: Floats, most: Floats) -> Network:
    """With no flow yet. Group 0 is the site, and group g + 1 passes `least[g]` to `most[g]` kW to `parent[g]`."""
    count, (groups, slots) = len(group), least.shape
    carriers = count + groups * slots
    pointer, stores = np.zeros(carriers + 1, np.int64), np.zeros(carriers, np.bool_)
    any_stores = False
    for c in range(carriers):
        size = 2
        if c < count:
            size = int(np.ceil(vehicles.departure[c])) - int(vehicles.arrival[c]) + 1
            stores[c] = vehicles.floor[c] > -np.inf
            any_stores |= stores[c]
        pointer[c + 1] = pointer[c] + size
    entries = pointer[carriers]
    node, low, high = np.empty(entries, np.uint32), np.zeros(entries), np.zeros(entries)
    reach = 0.0
    for c in range(count):
        entry, size = pointer[c], pointer[c + 1] - pointer[c] - 1
        arrival, departure = vehicles.arrival[c], vehicles.departure[c]
        for k in range(size):
            node[index(entry + k)] = group[c] * slots + int(arrival) + k
        node[entry + size] = (groups + 1) * slots + c
        set_limits(high, entry, size, arrival, departure, vehicles.max_kw[c])
        if vehicles.discharge_kw[c] > 0.0:
            set_limits(low, entry, size, arrival, departure, -vehicles.discharge_kw[c])
            # Twice what could ever be discharged never binds, and keeps a huge limit out of the arithmetic.
            ever = vehicles.max_kw[c] * size + abs(vehicles.need[c])
            ever = 2.0 * min(ever, vehicles.ceiling[c] - vehicles.floor[c])
            for k in range(size):
                low[entry + k] = max(low[entry + k], -ever if ever else -1.0)
            reach += min(vehicles.discharge_kw[c], ever)
        reach += abs(vehicles.need[c])
    reach = 2.0 * reach if reach else 1.0
    for g in range(groups):
        for slot in range(slots):
            entry = pointer[count + g * slots + slot]
            lowest = max(least[g, slot], -reach)
            node[entry], low[entry], high[entry] = (g + 1) * slots + slot, -most[g, slot], -lowest
            node[entry + 1], low[entry + 1], high[entry + 1] = parent[g] * slots + slot, lowest, most[g, slot]
    stored, load = entries if any_stores else 0, np.zeros((groups + 1) * slots + count)
    return Network(pointer, stores, node, low, high, np.zeros(entries), np.zeros(stored), np.zeros(stored), load)


@lean_kernel
def add_up(net: Network, carriers: int, base: Floats) -> None:
    """Each node's load, from the base load and the first `carriers`."""
    load, node, flow = net.load, net.node, net.flow
    for n in range(len(load)):
        load[n] = 0.0
    for entry in range(net.pointer[carriers]):
        load[node[entry]] += flow[entry]
    for slot in range(len(base)):
        load[slot] += base[slot]


@lean_kernel
def complete(net: Network, vehicles: Vehicles, base: Floats) -> None:
    """Given the vehicles' charging, set the rest. What a feeder cannot carry is left on its group's node."""
    count, flow = len(vehicles.need), net.flow
    for c in range(count):
        surplus, held = -vehicles.need[c], 0.0
        if surplus > 0.0:  # a battery filled beyond its need under an earlier plan
            for entry in range(net.pointer[c], net.pointer[c + 1] - 1):
                flow[entry] = max(-surplus, net.low[entry])
                surplus += flow[entry]
        if net.stores[c]:
            for entry in range(net.pointer[c], net.pointer[c + 1] - 1):
                held += flow[entry]
                net.above[entry] = max(held - vehicles.floor[c], 0.0)
                net.below[entry] = max(vehicles.ceiling[c] - held, 0.0)
    add_up(net, count, base)
    for c in range(len(net.stores) - 1, count - 1, -1):  # children come after their parents
        entry = net.pointer[c]
        carried = min(max(net.load[net.node[entry]], net.low[entry + 1]), net.high[entry + 1])
        flow[entry], flow[entry + 1] = -carried, carried
        net.load[net.node[entry]] -= carried
        net.load[net.node[entry + 1]] += carried


@lean_kernel
def copy_to_rows(net: Network, class_of: Ints, size: Floats, pointer: Ints, power: Floats) -> None:
    for row in range(len(class_of)):
        c = class_of[row]
        copy_share(net.flow, net.pointer[c], power, pointer[row], pointer[row + 1] - pointer[row], size[c])
