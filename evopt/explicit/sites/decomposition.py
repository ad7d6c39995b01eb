"""Fujishige's decomposition on a network: from any flow to the best one for its tiers.

A set of nodes is pushed towards the loads that it would choose if it could share freely. Either it gets there,
or a minimum cut splits it into a cheaper and a dearer set, between which no load need ever move again. Each
of those is split further where no carrier links its nodes.
"""

from typing import Any, NamedTuple

import numpy as np

from evopt.arrays import Floats, Ints
from evopt.explicit.ordering import gather
from evopt.explicit.sites.cuts import FAR, Search, new_zero, push
from evopt.explicit.sites.network import Network
from evopt.explicit.sites.tiers import SegmentCosts, Tiers, new_tiers, share_out
from evopt.explicit.sites.unions import join, number_parts
from evopt.jit import index, kernel, lean_kernel, zero

DUST = 4e-15  # relative to the loads: some roundings


class Work(NamedTuple):
    """Scratch arrays: rows by node, then one by carrier and side, and two by tier."""

    real: Floats
    whole: Ints
    holder: Ints
    pieces: Floats
    owner: Ints


class Flow(NamedTuple):
    """All that a kernel needs to solve a network again. `node_of` is by group and segment."""

    net: Network
    search: Search
    work: Work
    tiers: Tiers
    node_of: Ints


def new_flow(net: Network, node_of: Ints, caps: int, ranks: Floats, needs: Floats) -> Flow:
    """It serves until a bound of the network opens or closes. The last three arguments are for `new_tiers`."""
    search, work, tiers = _new_flow(net, node_of.shape[1], caps, ranks, needs)
    return Flow(net, Search(*search), Work(*work), Tiers(*tiers), node_of)


@kernel
def _new_flow(net: Network, segments: int, caps: int, ranks: Floats, needs: Floats) -> tuple[Any, Any, Any]:
    """As plain tuples, which Numba hands over far more quickly."""
    nodes, carriers = len(net.load), len(net.stores)
    tiers = new_tiers(segments, caps, nodes - segments - len(needs), ranks, needs)
    real, whole = np.empty((5, nodes)), np.empty((12, nodes + 1), np.int64)
    links, storing = np.empty((2, len(net.node)), np.uint32), np.empty(len(net.above), np.uint32)
    zeros, rows = np.zeros(4 * carriers + len(net.above) + 1, np.int64), len(tiers[2])
    label, cursor, origin = zeros[3 * carriers : -1], zeros[2 * carriers : 3 * carriers], zeros[-1:]
    by_node = real[4], whole[6], whole[7], whole[8], whole[9], whole[10], whole[11]
    search = (*by_node, links[0], links[1], label, cursor, origin, storing)
    _link(net, Search(*search))
    return search, (real, whole, zeros[: 2 * carriers], np.empty((rows, 5)), np.empty(rows, np.int64)), tiers


@lean_kernel
def _link(net: Network, search: Search) -> None:
    nodes, carriers, start, stop = len(net.load), len(net.stores), search.link_start, search.link_stop
    for n in range(nodes + 1):
        start[n], search.distance[n] = 0, FAR
    for entry in range(len(net.node)):
        start[net.node[entry] + 1] += net.low[entry] < net.high[entry]
    for n in range(nodes):
        start[n + 1] += start[n]
        stop[n] = start[n]
    for c in range(carriers):
        for entry in range(net.pointer[c], net.pointer[c + 1] if net.stores[c] else 0):
            search.storing[index(entry)] = c
        for entry in range(net.pointer[c], net.pointer[c + 1]):
            if net.low[index(entry)] < net.high[index(entry)]:
                n = net.node[index(entry)]
                link = index(stop[n])
                search.link_entry[link], search.link_unit[link] = entry, carriers + entry if net.stores[c] else c
                stop[n] += 1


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
        cheaper, start, stop, own = search.distance[n] < FAR, search.link_start[n], search.link_stop[n], n
        if cut:
            kept = start
            for link in range(start, stop):
                unit = units[index(link)]
                if (search.label[unit] >= side_zero) == cheaper:
                    if kept != link:
                        entries[index(link)], entries[index(kept)] = entries[index(kept)], entries[index(link)]
                        units[index(link)], units[index(kept)] = units[index(kept)], unit
                    kept += 1
            stop = search.link_stop[n] = kept
        fall = rise = 0.0
        for link in range(start, stop):
            entry = entries[index(link)]
            fall, rise = fall + (net.flow[entry] - net.low[entry]), rise + (net.high[entry] - net.flow[entry])
        down[n], up[n] = fall, rise
        for link in range(start, stop):
            unit = units[index(link)]
            side = index(2 * (unit if unit < carriers else search.storing[entries[index(link)]]) + cheaper)
            if holder[side] != stamp + own:
                if holder[side] >= stamp and part[index(holder[side] - stamp)] != own:
                    own = join(part, own, holder[side] - stamp)
                holder[side] = stamp + own


@lean_kernel
def optimise(flow: Flow, costs: SegmentCosts, nodes: Ints, block: Ints) -> None:
    """Make the flow among the ascending `nodes` optimal in place.

    Nodes that end at one level and can still trade load get the same `block`, the first of them. Others get -1.
    """
    net, search, work, tiers, _ = flow
    load, surplus, holder, count = net.load, search.surplus, work.holder, len(nodes)
    real, whole = work.real, work.whole
    down, up, before = real[0], real[1], real[2]
    part, number, ends, starts, stops = whole[0], whole[1], whole[2], whole[3], whole[4]
    order, base, size = whole[5], costs.base, costs.size
    for k, n in enumerate(nodes):
        order[k], block[n], search.link_stop[n] = n, -1, search.link_start[n + 1]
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
        share_out(tiers, nodes, load, down, up, work.pieces, work.owner, surplus)
        scale = 0.0
        for n in nodes:
            before[n] = surplus[n]
            scale = max(scale, abs(load[n]), abs(surplus[n]), abs(base[n]) * size[n] if n < len(base) else 0.0)
        cut = split = push(net, search, nodes, DUST * scale)
        for n in nodes:
            load[n] += surplus[n] - before[n]
            if not cut and min(down[n] - before[n], up[n] + before[n]) > DUST * scale:
                block[n] = nodes[0]
