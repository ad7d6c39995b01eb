"""One minimum cut of a network: push the surpluses of a set of nodes into its deficits.

This is FIFO push-relabel on the nodes, where one hop goes through a carrier however far along a battery it
reaches. Labels belong to *units*: a whole carrier, or one entry of a carrier that stores. Every search counts
distances from a new and higher zero, so old labels stay valid lower bounds and are never cleared.
"""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from evopt.arrays import Floats, Ints
from evopt.explicit.sites.network import Indices, Network
from evopt.jit import index, lean_kernel, signed, vector_kernel

FAR = 1 << 62  # the distance of a node that cannot reach a deficit, or lies outside the set
FALLS, RISES = 1, 2

Bytes = NDArray[np.uint8]


class Search(NamedTuple):
    """Node n has links `link_start[n]` to `link_stop[n]`: its entries that can still move, and their units."""

    surplus: Floats
    distance: Ints
    link_start: Ints
    link_stop: Ints
    cursor: Ints
    queue: Ints
    found: Ints
    link_entry: Indices
    link_unit: Indices
    label: Ints
    carrier_cursor: Ints
    zero: Ints
    storing: Indices  # by entry, its carrier; empty if none stores
    moves: Bytes  # by entry, whether it `FALLS` and `RISES`: a long calendar's flows and bounds overfill the cache


@lean_kernel
def new_zero(search: Search) -> int:
    search.zero[0] += len(search.distance) + 2
    return int(search.zero[0])


@lean_kernel
def set_flow(net: Network, search: Search, entry: int, flow: float) -> None:
    """Every change of flow during a search goes through here, so that `moves` stays true."""
    e = index(entry)
    net.flow[e], search.moves[e] = flow, FALLS * (flow > net.low[e]) + RISES * (flow < net.high[e])


@vector_kernel
def _nearest_room(distance: Ints, node: Indices, moves: Bytes, start: int, stop: int) -> int:
    nearest = FAR
    for entry in range(start, stop):
        there = distance[node[index(entry)]]
        nearest = min(nearest, there if moves[index(entry)] & RISES else FAR)
    return int(nearest)


@lean_kernel
def _is_link(search: Search, n: int, entry: int) -> bool:
    """A set that is levelled again keeps the links that earlier cuts left it, so a carrier may reach it by others too.

    `push` takes no load from those, so it would wait for ever at a node whose distance counted on one.
    """
    link, stop = search.link_start[n], search.link_stop[n]
    if stop == search.link_start[n + 1]:
        return True
    while link < stop and search.link_entry[index(link)] != entry:
        link += 1
    return bool(link < stop)


@lean_kernel
def _measure(net: Network, search: Search, nodes: Ints) -> int:
    """Exact distances to a deficit, breadth first. Returns how many nodes have one, listed in `found`."""
    distance, found, label, node, moves = search.distance, search.found, search.label, net.node, search.moves
    zero, carriers, count, done = new_zero(search), len(net.stores), 0, 0
    for n in nodes:
        search.cursor[n], distance[n] = search.link_start[n], FAR - 1
        if search.surplus[n] < 0.0:
            distance[n], found[count] = zero, n
            count += 1
    while done < count < len(nodes):
        n = found[done]
        done += 1
        for link in range(search.link_start[n], search.link_stop[n]):
            unit, entry = search.link_unit[index(link)], search.link_entry[index(link)]
            if label[unit] >= zero or not moves[entry] & RISES:
                continue
            if unit < carriers:
                start, stop = net.pointer[unit], net.pointer[unit + 1]
                label[unit], search.carrier_cursor[unit] = distance[n], start
            else:
                start, stop = signed(entry), signed(entry) + 1
                while start and net.above[index(start - 1)] > 0.0 and label[index(carriers + start - 1)] < zero:
                    start -= 1
                while net.below[index(stop - 1)] > 0.0 and label[index(carriers + stop)] < zero:
                    stop += 1
                for other in range(start, stop):
                    label[index(carriers + other)] = distance[n]
            for other in range(start, stop):
                there = node[index(other)]
                reached = (distance[there] == FAR - 1) & (moves[index(other)] & FALLS != 0)
                if reached and _is_link(search, signed(there), other):
                    distance[there], found[count] = distance[n] + 1, there
                    count += 1
            if count == len(nodes):
                break
    for n in nodes:
        if distance[n] == FAR - 1:
            distance[n] = FAR
    return count


@lean_kernel
def push(net: Network, search: Search, nodes: Ints, dust: float) -> bool:
    """Move `search.surplus` into the deficits. Returns whether some is stuck while a deficit remains.

    If so, the nodes at distance FAR and the units labelled below zero are the upper side of a minimum cut.
    """
    surplus, distance, queue, label, cursor = search.surplus, search.distance, search.queue, search.label, search.cursor
    node, flow, low, high, above, below = net.node, net.flow, net.low, net.high, net.above, net.below
    zero, carriers, ring, budget = new_zero(search), len(net.stores), len(nodes) + 1, len(nodes)
    moves, head, tail = search.moves, 0, 0
    for n in nodes:
        distance[n], cursor[n] = zero if surplus[n] < 0.0 else zero + 1, search.link_start[n]
        budget += (search.link_stop[n] - search.link_start[n]) // 4
        if surplus[n] > dust:
            queue[tail] = n
            tail += 1
    work, owed = 0, tail  # distances are measured anew only after every node then queued has had its turn
    while head != tail:
        n = queue[head]
        owed -= 1
        head = head + 1 if head + 1 < ring else 0
        link, last, nearest = cursor[n], search.link_stop[n], FAR
        while surplus[n] > dust and distance[n] < FAR:
            here = distance[n]
            if link == last:
                if work > budget:
                    break  # wait for exact distances rather than slosh about
                nearest = FAR
                for link in range(search.link_start[n], last):
                    source = search.link_entry[index(link)]
                    if moves[source] & FALLS:
                        nearest = min(nearest, label[search.link_unit[index(link)]])
                        if nearest <= here:
                            break
                distance[n] = max(nearest, here) + 1 if max(nearest, here) < zero + len(nodes) else FAR
                link = search.link_start[n]
                work += 1 + last - link
                continue
            while link < last:
                unit, source = search.link_unit[index(link)], signed(search.link_entry[index(link)])
                if label[unit] < here and moves[index(source)] & FALLS:
                    break
                link += 1
            if link == last:
                continue

            target, passable, nearest = -1, np.inf, zero + len(nodes)
            if unit < carriers:
                start, stop = net.pointer[unit], net.pointer[unit + 1]
                if label[unit] >= zero:
                    for other in range(search.carrier_cursor[unit], stop):
                        if distance[node[index(other)]] <= label[unit] and moves[index(other)] & RISES:
                            target = search.carrier_cursor[unit] = other
                            break
                if target < 0:
                    label[unit] = min(nearest, _nearest_room(distance, node, moves, start, stop))
                    search.carrier_cursor[unit] = start
            else:
                start = stop = source
                while target < 0 and above[index(stop)] > 0.0:
                    passable, stop = min(passable, above[index(stop)]), stop + 1
                    there = distance[node[index(stop)]] if moves[index(stop)] & RISES else FAR
                    target, nearest = stop if there < here else -1, min(nearest, there)
                passable = np.inf if target < 0 else passable
                while target < 0 and start and below[index(start - 1)] > 0.0:
                    passable, start = min(passable, below[index(start - 1)]), start - 1
                    there = distance[node[index(start)]] if moves[index(start)] & RISES else FAR
                    target, nearest = start if there < here else -1, min(nearest, there)
                if target < 0:
                    nearest = min(nearest, here) if moves[index(source)] & RISES else nearest
                    for other in range(carriers + start, carriers + stop + 1):
                        label[index(other)] = max(label[index(other)], nearest)
            if target < 0:
                work += stop - start
                continue

            to = node[index(target)]
            spare, room, before = flow[source] - low[source], high[target] - flow[target], surplus[to]
            moved = min(surplus[n], spare, room, passable, -before if before < 0.0 else np.inf)
            set_flow(net, search, source, low[source] if moved == spare else flow[source] - moved)
            set_flow(net, search, target, high[target] if moved == room else flow[target] + moved)
            if unit >= carriers:
                gained = moved if target < source else -moved
                for other in range(min(source, target), max(source, target)):
                    above[index(other)] += gained
                    below[index(other)] -= gained
            surplus[n] -= moved
            surplus[to] = before + moved
            if before < 0.0 <= surplus[to]:
                distance[to] = zero + 1
            if before <= dust < surplus[to] and distance[to] <= zero + 1:
                # Load at the edge of the deficits goes first, or a long chain would gain one node per round.
                head = head - 1 if head else ring - 1
                queue[head] = to
                owed += 1
            elif before <= dust < surplus[to]:
                queue[tail] = to
                tail = tail + 1 if tail + 1 < ring else 0
            work += 1
        cursor[n] = link
        if work > budget and (owed <= 0 or head == tail) and _any_above(surplus, nodes, dust):
            work = head = tail = 0
            reached = _measure(net, search, nodes)
            # Farthest first, so that surpluses merge on their way down a long chain.
            for k in range(reached - 1, -1, -1):
                if surplus[search.found[k]] > dust:
                    queue[tail] = search.found[k]
                    tail += 1
            zero, owed = search.zero[0], tail
            if not tail:
                return 0 < reached < len(nodes) and _any_above(surplus, nodes, dust)
    return _any_above(surplus, nodes, dust) and 0 < _measure(net, search, nodes) < len(nodes)


@lean_kernel
def _any_above(surplus: Floats, nodes: Ints, dust: float) -> bool:
    for n in nodes:  # noqa: SIM110 (Numba has no generators)
        if surplus[n] > dust:
            return True
    return False
