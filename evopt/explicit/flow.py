"""One minimum cut: push load from a group's slots above its mean to those below.

This is FIFO push-relabel on the slots, where one hop is slot → vehicle charging there → slot where that
vehicle has room. A slot may hold any surplus, so every intermediate state is a feasible schedule.
"""

from typing import NamedTuple

import numpy as np

from evopt.arrays import Floats, Ints
from evopt.jit import kernel, lean_kernel

FAR = 1 << 40  # the distance of a slot that cannot reach a deficit, or lies outside the group

index = np.uint64


class Network(NamedTuple):
    """Work arrays, by slot unless named after vehicles or links."""

    surplus: Floats
    distance: Ints
    link_start: Ints
    link_stop: Ints
    cursor: Ints
    queue: Ints
    found: Ints
    vehicle_distance: Ints
    links: Ints  # for each slot of the group, the vehicles plugged in there


@kernel
def new_network(slots: int, vehicles: int, entries: int) -> Network:
    work = np.empty((6, slots + 1), np.int64)
    for slot in range(slots):
        work[0, slot] = FAR
    return Network(
        np.empty(slots),
        work[0],
        work[1],
        work[2],
        work[3],
        work[4],
        work[5],
        np.empty(vehicles, np.int64),
        np.empty(entries, np.int32),  # type: ignore[arg-type]
    )


@lean_kernel
def _link(net: Network, slots: Ints, vehicles: Ints, first: Ints, pointer: Ints) -> int:
    """List the vehicles at each slot of the group, and return the work of one pass over them."""
    distance, link_stop, links = net.distance, net.link_stop, net.links
    for slot in slots:
        link_stop[slot] = 0
    work = 0
    for v in vehicles:
        net.vehicle_distance[v] = 0
        count = pointer[v + 1] - pointer[v]
        work += count
        for slot in range(first[v], first[v] + count):
            link_stop[index(slot)] += 1
    used = 0
    for slot in slots:
        size = link_stop[slot]
        net.link_start[slot] = net.cursor[slot] = link_stop[slot] = used
        used += size
    for v in vehicles:
        for slot in range(first[v], first[v] + pointer[v + 1] - pointer[v]):
            if distance[index(slot)] < FAR:
                links[index(link_stop[index(slot)])] = v
                link_stop[index(slot)] += 1
    return work


@lean_kernel
def _measure(
    net: Network, slots: Ints, vehicles: Ints, first: Ints, pointer: Ints, limit: Floats, power: Floats
) -> int:
    """Exact distances to a deficit, breadth first. Returns how many slots have one, listed in `found`."""
    distance, found, vehicle_distance = net.distance, net.found, net.vehicle_distance
    count = 0
    for slot in slots:
        net.cursor[slot] = net.link_start[slot]
        distance[slot] = FAR - 1
        if net.surplus[slot] < 0.0:
            distance[slot] = 0
            found[count] = slot
            count += 1
    for v in vehicles:
        vehicle_distance[v] = FAR
    done = 0
    while done < count < len(slots):
        slot = found[done]
        done += 1
        for link in range(net.link_start[slot], net.link_stop[slot]):
            v = net.links[index(link)]
            if vehicle_distance[index(v)] < FAR:
                continue
            shift = pointer[index(v)] - first[index(v)]
            if power[index(shift + slot)] < limit[index(shift + slot)]:
                vehicle_distance[index(v)] = distance[slot]
                for other in range(first[v], pointer[v + 1] - shift):
                    if (distance[index(other)] == FAR - 1) & (power[index(shift + other)] > 0.0):
                        distance[other] = distance[slot] + 1
                        found[count] = other
                        count += 1
    if count == len(slots) and done:
        # The search stopped early, so vehicles it did not reach get a lower bound.
        for v in vehicles:
            vehicle_distance[v] = min(vehicle_distance[v], distance[found[done - 1]])
    elif count == len(slots):
        for v in vehicles:
            vehicle_distance[v] = 0
    for slot in slots:
        if distance[slot] == FAR - 1:
            distance[slot] = FAR
    return count


@lean_kernel
def push_to_mean(
    net: Network,
    slots: Ints,
    vehicles: Ints,
    first: Ints,
    pointer: Ints,
    limit: Floats,
    power: Floats,
    dust: float,
) -> bool:
    """Move `net.surplus` into the deficits. Returns whether some is stuck.

    If so, the slots left at distance FAR are the upper side of a minimum cut.
    """
    surplus, distance, queue, vehicle_distance = net.surplus, net.distance, net.queue, net.vehicle_distance
    ring = len(slots) + 1
    head = tail = 0
    for slot in slots:
        distance[slot] = 0 if surplus[slot] < 0.0 else 1
        if surplus[slot] > dust:
            queue[tail] = slot
            tail += 1
    budget = _link(net, slots, vehicles, first, pointer) + len(slots)
    work = 0
    while head != tail:
        slot = queue[head]
        head = head + 1 if head + 1 < ring else 0
        while surplus[slot] > dust and distance[slot] < FAR and work <= budget:
            link = net.cursor[slot]
            if link == net.link_stop[slot]:
                nearest = FAR
                for link in range(net.link_start[slot], net.link_stop[slot]):
                    v = net.links[index(link)]
                    if power[index(pointer[index(v)] - first[index(v)] + slot)] > 0.0:
                        nearest = min(nearest, vehicle_distance[index(v)])
                        if nearest <= distance[slot]:
                            break
                distance[slot] = max(nearest, distance[slot]) + 1 if nearest < len(slots) else FAR
                net.cursor[slot] = net.link_start[slot]
                work += 1 + net.link_stop[slot] - net.link_start[slot]
                continue
            v = net.links[index(link)]
            shift = pointer[index(v)] - first[index(v)]
            here = distance[slot]
            if vehicle_distance[index(v)] >= here or power[index(shift + slot)] <= 0.0:
                net.cursor[slot] = link + 1
                continue
            movable = offered = min(surplus[slot], power[shift + slot])
            nearest = FAR
            for other in range(first[v], pointer[v + 1] - shift):
                entry = index(shift + other)
                there = distance[index(other)]
                if (there < here) & (power[entry] < limit[entry]):
                    room = limit[entry] - power[entry]
                    before = surplus[other]
                    moved = min(movable, room, -before) if there == 0 else min(movable, room)
                    power[entry] = limit[entry] if moved == room else power[entry] + moved
                    surplus[other] = before + moved
                    if there == 0 and surplus[other] >= 0.0:
                        there = distance[other] = 1
                    if before <= dust < surplus[other]:
                        queue[tail] = other
                        tail = tail + 1 if tail + 1 < ring else 0
                    movable -= moved
                    if movable <= 0.0:
                        break
                    if there < here and power[entry] < limit[entry]:
                        nearest = there
                elif power[entry] < limit[entry]:
                    nearest = min(nearest, there)
            else:
                vehicle_distance[v] = min(nearest, here)
            surplus[slot] -= offered - movable
            power[shift + slot] -= offered - movable
            work += pointer[v + 1] - pointer[v]
        if work > budget:
            work = head = tail = 0
            # Farthest first, so that surpluses merge on their way down a long chain.
            for k in range(_measure(net, slots, vehicles, first, pointer, limit, power) - 1, -1, -1):
                if surplus[net.found[k]] > dust:
                    queue[tail] = net.found[k]
                    tail += 1
    for slot in slots:
        if surplus[slot] > dust:
            return _measure(net, slots, vehicles, first, pointer, limit, power) > 0
    return False
