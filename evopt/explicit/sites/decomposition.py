"""Fujishige's decomposition on a network: from any flow to the best one for its tiers.

A set of nodes is pushed towards the loads that it would choose if it could share freely. Either it gets there,
or a minimum cut splits it into a cheaper and a dearer set, between which no load need ever move again. Each
of those is split further where no carrier links its nodes. Every node is left with a level that proves the result.
"""

from typing import NamedTuple

import numpy as np

from evopt.arrays import Floats, Ints
from evopt.explicit.huge_pages import huge
from evopt.explicit.ordering import gather
from evopt.explicit.sites.cuts import FAR, Search, new_zero, push, set_flow
from evopt.explicit.sites.network import Network
from evopt.explicit.sites.sharing_out import PIECE_FIELDS, share_out
from evopt.explicit.sites.sweeps import SHORT, sweep_batteries
from evopt.explicit.sites.tiers import Level, SegmentCosts, Tiers, nearest_level, new_tiers
from evopt.explicit.sites.unions import join, number_parts
from evopt.jit import index, inlined, kernel, lean_kernel, signed, zero

DUST = 4e-15  # relative to the loads: some roundings
STALE = -1.0  # in place of the room to move down
_FEW_LINKS = 4  # whose room is found as quickly as it is remembered

# The rows of `Work.whole`. Between calls the first five are free, and so are all of `Work.real`.
PART, NUMBER, ENDS, STARTS, STOPS, ORDER, SET, BLOCK, SEEN, MARKED = range(10)


class Work(NamedTuple):
    """Scratch arrays, and what one solve leaves for the next.

    Attributes:
        real, whole: Rows by node. `SET` is the first node of the set in which a node ended, or -1 before any solve.
            `BLOCK` is the same, but -1 for a node that can no longer trade load with the others.
        levels: By node, a row of prices and a row of heights.
        room: How far each node can move down and up by its links. It is `STALE` once those have changed.
        bounds: By set on the stack, the two levels that it must lie between.
        holder: By carrier and side of a cut.
        checked: By carrier, the last round of repair that checked it.
        wish: By entry, if any carrier stores.
        pieces, owner: By tier.
    """

    real: Floats
    whole: Ints
    levels: Floats
    room: Floats
    bounds: Floats
    holder: Ints
    checked: Ints
    by_carrier: Ints
    wish: Floats
    pieces: Floats
    owner: Ints


class Flow(NamedTuple):
    """All that a kernel needs to solve a network again. `node_of` is by group and segment."""

    net: Network
    search: Search
    work: Work
    tiers: Tiers
    node_of: Ints


@kernel
def new_flow(net: Network, costs: SegmentCosts, node_of: Ints, caps: int, ranks: Floats, needs: Floats) -> Flow:
    """It serves until a bound of the network opens or closes. The last three arguments are for `new_tiers`."""
    nodes, carriers, segments = len(net.load), len(net.stores), node_of.shape[1]
    tiers = new_tiers(costs, caps, nodes - segments - len(needs), ranks, needs)
    real, whole, rows = np.empty((5, nodes)), huge(np.empty((16, nodes + 1), np.int64)), len(tiers.table)
    links, storing = huge(np.empty((2, len(net.node)), np.uint32)), np.empty(len(net.above), np.uint32)
    zeros = np.zeros(5 * carriers + len(net.above) + 1, np.int64)
    levels, room = np.zeros((2, nodes)), np.zeros((2, nodes))
    label, cursor, origin = zeros[4 * carriers : -1], zeros[3 * carriers : 4 * carriers], zeros[-1:]
    by_node = real[4], whole[10], whole[11], whole[12], whole[13], whole[14], whole[15]
    search = Search(*by_node, links[0], links[1], label, cursor, origin, storing, np.empty(len(net.node), np.uint8))
    _link(net, search, room[0], room[1])
    for n in range(nodes):
        whole[SET, n] = whole[SEEN, n] = whole[MARKED, n] = -1
    by_carrier = zeros[: 2 * carriers], zeros[2 * carriers : 3 * carriers], np.empty(carriers, np.int64)
    by_tier = np.empty((PIECE_FIELDS, rows)), np.empty(rows, np.int64)
    work = Work(real, whole, levels, room, np.empty((nodes, 4)), *by_carrier, np.empty(len(net.above)), *by_tier)
    return Flow(net, search, work, tiers, node_of)


@lean_kernel
def _link(net: Network, search: Search, down: Floats, up: Floats) -> None:
    """List each node's links, and add up how far they let it move `down` and `up`."""
    nodes, carriers, start, stop = len(net.load), len(net.stores), search.link_start, search.link_stop
    for n in range(nodes + 1):
        start[n], search.distance[n] = 0, FAR
    for entry in range(len(net.node)):
        start[index(net.node[entry] + 1)] += net.low[entry] < net.high[entry]
    for n in range(nodes):
        start[n + 1] += start[n]
        stop[n] = start[n]
    for c in range(carriers):
        stores = net.stores[c]
        for entry in range(net.pointer[c], net.pointer[c + 1] if stores else 0):
            search.storing[index(entry)] = c
        for entry in range(net.pointer[c], net.pointer[c + 1]):
            e = index(entry)
            n, low, flow, high = net.node[e], net.low[e], net.flow[e], net.high[e]
            set_flow(net, search, entry, flow)
            if low < high:
                link, down[n], up[n] = stop[n], down[n] + (flow - low), up[n] + (high - flow)
                search.link_entry[index(link)], stop[n] = entry, link + 1
                search.link_unit[index(link)] = carriers + entry if stores else c


@lean_kernel
def dust_at(load: Floats, costs: SegmentCosts, n: int) -> float:
    base = abs(costs.base[index(n)]) * costs.size[index(n)] if n < len(costs.base) else 0.0
    return float(DUST * max(abs(load[index(n)]), base))


@inlined
def decompose(flow: Flow, costs: SegmentCosts, loose: int, top: int) -> None:
    """Solve the first `loose` nodes of `ORDER` together, or else each of the `top` sets that are on the stack."""
    net, search, work, tiers, _ = flow
    load, surplus, levels, bounds, whole = net.load, search.surplus, work.levels, work.bounds, work.whole
    down, up, before = work.room[0], work.room[1], work.real[0]
    order, starts, stops, ends = whole[ORDER], whole[STARTS], whole[STOPS], whole[ENDS]
    start, stop, cut, split = zero(), loose, loose < 0, loose > 0
    low, level, high = (-np.inf, 0.0), (0.0, 0.0), (np.inf, 0.0)
    while split or top:
        if split:
            nodes = order[start:stop]
            _separate(net, search, nodes, cut, work.holder, whole[PART], down)
            parts = number_parts(whole[PART], nodes, whole[NUMBER])
            if parts > 1:
                gather(order, start, stop, whole[NUMBER], parts, ends, search.queue)
            for part in range(parts):
                n, end = order[start], ends[part] if parts > 1 else stop
                cheaper = search.distance[n] < FAR
                under, over = level if cut and not cheaper else low, level if cut and cheaper else high
                if end - start > 1:
                    starts[top], stops[top] = start, end
                    bounds[top, 0], bounds[top, 1] = under
                    bounds[top, 2], bounds[top, 3] = over
                    top += 1
                else:
                    own = _between(under, (levels[0, n], levels[1, n]), over)
                    levels[0, n], levels[1, n] = nearest_level(tiers, n, load[n], dust_at(load, costs, n), own)
                    whole[SET, n], whole[BLOCK, n] = n, -1
                start = end
            for n in nodes:
                search.distance[n] = FAR
            split = False
            continue
        top -= 1
        start, stop = starts[top], stops[top]
        low, high = (bounds[top, 0], bounds[top, 1]), (bounds[top, 2], bounds[top, 3])
        nodes, dust = order[start:stop], 0.0
        alone = _find_room(net, search, nodes, down, up)
        level = share_out(tiers, nodes, load, down, up, work.pieces, work.owner, surplus)
        level = _between(low, level, high)
        for n in nodes:
            before[index(n)] = surplus[index(n)]
            dust = max(dust, dust_at(load, costs, n), DUST * abs(surplus[index(n)]))
        if alone:
            _move_alone(net, search, nodes, down, up)
        else:
            if len(net.above) and len(nodes) > SHORT:
                sweep_batteries(net, search, nodes, work.by_carrier, work.wish)
            cut = split = push(net, search, nodes, dust)
        for node in nodes:
            n = index(node)
            moved, free = surplus[n] - before[n], min(down[n] - before[n], up[n] + before[n]) > dust
            load[n], down[n], up[n] = load[n] + moved, max(down[n] + moved, 0.0), max(up[n] - moved, 0.0)
            if not split:
                whole[SET, n], whole[BLOCK, n], search.distance[n] = nodes[0], nodes[0] if free else -1, FAR
                levels[0, n], levels[1, n] = level if free else nearest_level(tiers, node, load[n], dust, level)


@lean_kernel
def _between(low: Level, level: Level, high: Level) -> Level:
    return low if level < low else high if level > high else level


@inlined
def _find_room(net: Network, search: Search, nodes: Ints, down: Floats, up: Floats) -> bool:
    """How far each node can move `down` and `up`. Returns whether one carrier with no battery links them all."""
    unit, alone = -1, True
    for node in nodes:
        n, fall, rise = index(node), 0.0, 0.0
        start, stop = search.link_start[n], search.link_stop[n]
        if down[n] == STALE or stop - start <= _FEW_LINKS:
            for link in range(start, stop):
                entry = search.link_entry[index(link)]
                fall, rise = fall + (net.flow[entry] - net.low[entry]), rise + (net.high[entry] - net.flow[entry])
            down[n], up[n] = fall, rise
        alone = alone and stop == start + 1
        if alone:
            own = signed(search.link_unit[index(start)])
            alone, unit = unit < 0 or own == unit, own
    return alone


@inlined
def _move_alone(net: Network, search: Search, nodes: Ints, down: Floats, up: Floats) -> None:
    """Shares that one carrier has to realise are within its bounds already, so no cut can stop it."""
    for node in nodes:
        n = index(node)
        entry, moved = search.link_entry[index(search.link_start[n])], search.surplus[n]
        flow = net.low[entry] if moved >= down[n] else net.high[entry] if -moved >= up[n] else net.flow[entry] - moved
        set_flow(net, search, signed(entry), flow)
        search.surplus[n] = 0.0


@lean_kernel
def _separate(net: Network, search: Search, nodes: Ints, cut: bool, holder: Ints, part: Ints, down: Floats) -> None:
    """Join in `part` the nodes that carriers still link. Links that cross the `cut`, if any, move behind the others."""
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
                entries[index(link)], entries[index(kept)] = entries[index(kept)], entries[index(link)]
                units[index(link)], units[index(kept)] = units[index(kept)], unit
                kept += (search.label[unit] >= side_zero) == cheaper
            if kept < stop:
                stop, search.link_stop[n], down[n] = kept, kept, STALE
        for link in range(start, stop):
            unit = units[index(link)]
            side = index(2 * (unit if unit < carriers else search.storing[entries[index(link)]]) + cheaper)
            if holder[side] != stamp + own:
                if holder[side] >= stamp and part[index(holder[side] - stamp)] != own:
                    own = join(part, own, holder[side] - stamp)
                holder[side] = stamp + own
