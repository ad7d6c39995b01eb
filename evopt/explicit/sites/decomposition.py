"""Fujishige's decomposition on a network: from any flow to the best one for its tiers.

A set of nodes is pushed towards the loads that it would choose if it could share freely. Either it gets there,
or a minimum cut splits it into a cheaper and a dearer set, between which no load need ever move again.
"""

import numpy as np

from evopt.arrays import Floats, Ints
from evopt.explicit.sites.cuts import FAR, Search, push
from evopt.explicit.sites.network import Network, add_up
from evopt.explicit.sites.tiers import Tiers, share_out
from evopt.jit import index, kernel, lean_kernel

DUST = 4e-15  # relative to the loads: some roundings


@kernel
def new_search(net: Network) -> Search:
    """Work arrays, which serve until a bound of the network opens or closes."""
    nodes, carriers = len(net.load), len(net.stores)
    work = np.zeros((6, nodes + 1), np.int64)
    start, stop = work[1], work[2]
    for entry in range(len(net.node)):
        start[net.node[entry] + 1] += net.low[entry] < net.high[entry]
    for n in range(nodes):
        start[n + 1] += start[n]
        work[0, n], stop[n] = FAR, start[n]
    links = np.empty((2, start[nodes]), np.uint32)
    for c in range(carriers):
        for entry in range(net.pointer[c], net.pointer[c + 1]):
            if net.low[index(entry)] < net.high[index(entry)]:
                n = net.node[index(entry)]
                link = index(stop[n])
                links[0, link], links[1, link] = entry, carriers + entry if net.stores[c] else c
                stop[n] += 1
    label, cursor, zero = (
        np.zeros(carriers + len(net.above), np.int64),
        np.zeros(carriers, np.int64),
        np.zeros(1, np.int64),
    )
    return Search(
        np.zeros(nodes), work[0], start, stop, work[3], work[4], work[5], links[0], links[1], label, cursor, zero
    )


@lean_kernel
def _split(net: Network, search: Search, nodes: Ints, down: Floats, up: Floats) -> int:
    """Put the cheaper side of the cut first, and return its size. Links across the cut move behind the others."""
    entries, units, zero, lower, upper = search.link_entry, search.link_unit, search.zero[0], 0, 0
    for n in nodes:
        cheaper, kept, fall, rise = search.distance[n] < FAR, search.link_start[n], 0.0, 0.0
        for link in range(kept, search.link_stop[n]):
            entry, unit = entries[index(link)], units[index(link)]
            if (search.label[unit] >= zero) == cheaper:
                entries[index(link)], units[index(link)] = entries[index(kept)], units[index(kept)]
                entries[index(kept)], units[index(kept)] = entry, unit
                fall, rise = fall + (net.flow[entry] - net.low[entry]), rise + (net.high[entry] - net.flow[entry])
                kept += 1
        search.link_stop[n], down[n], up[n] = kept, fall, rise
        if cheaper:
            nodes[lower] = n
            lower += 1
        else:
            search.queue[upper] = n
            upper += 1
    for k in range(upper):
        nodes[lower + k] = search.queue[k]
    return lower


@kernel
def optimise(net: Network, search: Search, tiers: Tiers, base: Floats) -> None:
    """Make the flow optimal in place. Only nodes that have tiers take part."""
    load, surplus, count = net.load, search.surplus, len(tiers.pointer) - 1
    down, up, before = np.zeros(len(load)), np.zeros(len(load)), np.zeros(len(load))
    pieces, owner = np.empty((len(tiers.table), 5)), np.zeros(len(tiers.table), np.int64)
    for entry in range(len(net.node)):
        down[net.node[entry]] += net.flow[entry] - net.low[entry]
        up[net.node[entry]] += net.high[entry] - net.flow[entry]
    order, stack = np.zeros(count, np.int64), np.zeros((count + 1, 2), np.int64)
    for n in range(count):
        order[n], search.link_stop[n] = n, search.link_start[n + 1]
    stack[0, 1], top = count, 1
    while top:
        top -= 1
        start, stop = stack[top, 0], stack[top, 0]
        for n in order[start : stack[top, 1]]:
            if down[n] + up[n] > 0.0:
                order[stop] = n
                stop += 1
        if stop - start < 2:
            continue
        nodes = order[start:stop]
        share_out(tiers, nodes, load, down, up, pieces, owner, surplus)
        scale = 0.0
        for n in nodes:
            before[n] = surplus[n]
            scale = max(scale, abs(load[n]), abs(surplus[n]), abs(base[n]) if n < len(base) else 0.0)
        stuck = push(net, search, nodes, DUST * scale)
        if stuck:
            middle = start + _split(net, search, nodes, down, up)
            stack[top, 1], stack[top + 1, 0], stack[top + 1, 1] = middle, middle, stop
            top += 2
        for n in nodes:
            load[n] += surplus[n] - before[n]
            search.distance[n] = FAR
    add_up(net, len(net.stores), base)
