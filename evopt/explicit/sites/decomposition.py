"""Fujishige's decomposition on a network: from any flow to the best one for its tiers.

A set of nodes is pushed towards the loads that it would choose if it could share freely. Either it gets there,
or a minimum cut splits it into a cheaper and a dearer set, between which no load need ever move again. Each
of those is split further where no carrier links its nodes.
"""

import numpy as np

from evopt.arrays import Floats, Ints
from evopt.explicit.ordering import gather
from evopt.explicit.sites.cuts import FAR, Search, new_zero, push
from evopt.explicit.sites.network import Network, add_up
from evopt.explicit.sites.tiers import Tiers, share_out
from evopt.explicit.sites.unions import join, number_parts
from evopt.jit import index, kernel, lean_kernel, zero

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
    storing = np.empty(len(net.above), np.uint32)
    for c in range(carriers):
        for entry in range(net.pointer[c], net.pointer[c + 1] if net.stores[c] else 0):
            storing[index(entry)] = c
        for entry in range(net.pointer[c], net.pointer[c + 1]):
            if net.low[index(entry)] < net.high[index(entry)]:
                n = net.node[index(entry)]
                link = index(stop[n])
                links[0, link], links[1, link] = entry, carriers + entry if net.stores[c] else c
                stop[n] += 1
    label, cursor, origin = (
        np.zeros(carriers + len(net.above), np.int64),
        np.zeros(carriers, np.int64),
        np.zeros(1, np.int64),
    )
    return Search(
        np.zeros(nodes),
        work[0],
        start,
        stop,
        work[3],
        work[4],
        work[5],
        links[0],
        links[1],
        label,
        cursor,
        origin,
        storing,
    )


@lean_kernel
def _separate(
    net: Network, search: Search, nodes: Ints, cut: bool, down: Floats, up: Floats, holder: Ints, part: Ints
) -> None:
    """Join in `part` the nodes that carriers still link, and find how far each can move `down` and `up`.

    Links that cross the `cut`, if there is one, move behind the others.
    """
    entries, units, carriers, side_zero = search.link_entry, search.link_unit, len(net.stores), search.zero[0]
    stamp = new_zero(search)  # `holder` is a node of each carrier on each side, counted from here
    for n in nodes:
        part[n] = n
    for n in nodes:
        cheaper, kept, fall, rise, own = search.distance[n] < FAR, search.link_start[n], 0.0, 0.0, n
        for link in range(kept, search.link_stop[n]):
            entry, unit = entries[index(link)], units[index(link)]
            if cut and (search.label[unit] >= side_zero) != cheaper:
                continue
            entries[index(link)], units[index(link)] = entries[index(kept)], units[index(kept)]
            entries[index(kept)], units[index(kept)] = entry, unit
            fall, rise = fall + (net.flow[entry] - net.low[entry]), rise + (net.high[entry] - net.flow[entry])
            kept += 1
            side = index(2 * (unit if unit < carriers else search.storing[entry]) + cheaper)
            if holder[side] >= stamp and part[index(holder[side] - stamp)] != own:
                own = join(part, own, holder[side] - stamp)
            holder[side] = stamp + own
        search.link_stop[n], down[n], up[n] = kept, fall, rise


@kernel
def optimise(net: Network, search: Search, tiers: Tiers, base: Floats) -> None:
    """Make the flow optimal in place. Only nodes that have tiers take part."""
    load, surplus, count = net.load, search.surplus, len(tiers.pointer) - 1
    real, whole = np.empty((3, count)), np.empty((6, count + 1), np.int64)
    down, up, before = real[0], real[1], real[2]
    order, part, number, ends, starts, stops = whole[0], whole[1], whole[2], whole[3], whole[4], whole[5]
    pieces, owner = np.empty((len(tiers.table), 5)), np.zeros(len(tiers.table), np.int64)
    holder = np.zeros(2 * len(net.stores), np.int64)
    for n in range(count):
        order[n], search.link_stop[n] = n, search.link_start[n + 1]
    start, stop, top, cut, split = zero(), count, 0, count < 0, True
    while True:
        nodes = order[start:stop]
        if split:
            _separate(net, search, nodes, cut, down, up, holder, part)
            parts = number_parts(part, nodes, number)
        for n in nodes:
            search.distance[n] = FAR
        if split:
            gather(order, start, stop, number, parts, ends, search.queue)
            for end in ends[:parts]:
                if end - start > 1:
                    starts[top], stops[top] = start, end
                    top += 1
                start = end
        if not top:
            break
        top -= 1
        start, stop = starts[top], stops[top]
        nodes = order[start:stop]
        share_out(tiers, nodes, load, down, up, pieces, owner, surplus)
        scale = 0.0
        for n in nodes:
            before[n] = surplus[n]
            scale = max(scale, abs(load[n]), abs(surplus[n]), abs(base[n]) if n < len(base) else 0.0)
        cut = split = push(net, search, nodes, DUST * scale)
        for n in nodes:
            load[n] += surplus[n] - before[n]
    add_up(net, len(net.stores), base)
