"""Which carriers can move load at each node, as bits, so that a search looks at up to 63 of them at once.

An entry that is free to move is a *link* between its carrier and its node. Each carrier has a *seat*, and 64 seats make
a *word*, of which the last stays empty to keep the bits positive. A *bundle* holds the links of one node to the
carriers of one word. Carriers that are plugged in together sit together, so a crowded node has few bundles.
"""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from evopt.arrays import Floats, Ints
from evopt.explicit.ordering import gather
from evopt.explicit.pages import huge
from evopt.explicit.sites.network import Indices, Network
from evopt.jit import index, kernel, lean_kernel, signed, zero
from evopt.jit.bits import count_bits

Bytes = NDArray[np.uint8]

FALLS, RISES = 1, 2

# By bundle. The link with bit k is entry `OFFSET` + `SHIFT` of seat 64·`WORD` + k. `LIVE` are the links that no cut has
# crossed. `MARK` is where a search notes which of them it has reached: the word, or for batteries the number of
# words plus that of the bundle.
WORD, OFFSET, MARK, LIVE, CAN_FALL, CAN_RISE = range(6)
# By seat: its carrier, the range of its entries, and how far a search has looked among them.
SHIFT, CARRIER, START, STOP, NEXT = range(5)


class Links(NamedTuple):
    """Node n owns the rows `first[n]` to `first[n + 1]` of `bundles`. The last is for entries that are no links.

    Attributes:
        bundle: By entry.
        moves: By entry, whether it `FALLS` and `RISES`, and above those two bits the number of its own.
    """

    first: Ints
    bundles: Ints
    seats: Ints
    bundle: Indices
    moves: Bytes


@kernel
def new_links(net: Network, arrival: Floats, down: Floats, up: Floats) -> Links:
    """Also adds up how far each node can move `down` and `up`."""
    nodes, entries = len(net.load), len(net.node)
    seats, by_node = _seats(net, arrival), np.zeros((3, nodes + 1), np.int64)
    first, last_key, current = by_node[0], by_node[1], by_node[2]
    for seat in range(len(seats)):  # links share a bundle if their key, of word and offset, is the same
        key = (((seat >> 6) + 1) << 32) - seats[seat, SHIFT]
        for entry in range(seats[seat, START], seats[seat, STOP]):
            e = index(entry)
            if last_key[net.node[e]] != key + entry and net.low[e] < net.high[e]:
                last_key[net.node[e]] = key + entry
                first[index(net.node[e] + 1)] += 1
    for n in range(nodes):
        first[n + 1] += first[n]
        last_key[n], current[n] = 0, first[n] - 1
    bundles = np.zeros((first[nodes] + 1, 6), np.int64)
    bundles[-1, MARK] = len(seats) // 64 + first[nodes]
    links = Links(first, bundles, seats, huge(np.empty(entries, np.uint32)), np.empty(entries, np.uint8))
    _fill(net, links, last_key, current, down, up)
    return links


@kernel
def _seats(net: Network, arrival: Floats) -> Ints:
    """Vehicles by group and departure, then feeders by the node that they lead to, then batteries from a new word."""
    carriers, nodes, words = len(net.stores), len(net.load) - len(arrival), (len(net.stores) + 126) // 63
    whole, seats, seat = np.empty((3, carriers), np.int64), np.zeros((64 * words, 5), np.int64), 0
    order, key, stores = whole[0], whole[1], False
    for c in range(carriers):
        order[c], key[c] = c, net.node[net.pointer[c + 1] - 2 if c < len(arrival) else net.pointer[c] + 1]
        for entry in range(net.pointer[c], net.pointer[c + 1] - 2 if carriers > len(arrival) else 0):
            key[c] = max(key[c], signed(net.node[index(entry)]))
        key[c] += nodes * (1 if c >= len(arrival) else 2 if net.stores[c] else 0)
    gather(order, zero(), carriers, key, 3 * nodes, np.empty(3 * nodes, np.int64), whole[2])
    for c in order:
        if seat & 63 == 63 or net.stores[c] != stores:
            seat, stores = (seat + 63) // 64 * 64, net.stores[c]
        own = seats[seat]
        own[CARRIER], own[START], own[STOP] = c, net.pointer[c], net.pointer[c + 1]
        own[SHIFT] = net.pointer[c] - (int(arrival[c]) if c < len(arrival) else 0)
        seat += 1
    return seats


@lean_kernel
def _fill(net: Network, links: Links, last_key: Ints, current: Ints, down: Floats, up: Floats) -> None:
    _, bundles, seats, bundle, moves = links
    for seat in range(len(seats)):
        word, bit, shift = seat >> 6, seat & 63, seats[seat, SHIFT]
        for entry in range(seats[seat, START], seats[seat, STOP]):
            e, key = index(entry), ((word + 1) << 32) + entry - shift
            n, low, flow, high = net.node[e], net.low[e], net.flow[e], net.high[e]
            if not low < high:
                bundle[e], moves[e] = len(bundles) - 1, 0
                continue
            if last_key[n] != key:
                last_key[n], current[n] = key, current[n] + 1
                own = bundles[current[n]]
                own[WORD], own[OFFSET] = word, entry - shift
                own[MARK] = len(seats) // 64 + current[n] if net.stores[seats[seat, CARRIER]] else word
            b, falls, rises = index(current[n]), signed(flow > low), signed(flow < high)
            bundle[e], moves[e] = b, bit << 2 | FALLS * falls | RISES * rises
            bundles[b, CAN_FALL] |= falls << bit
            bundles[b, CAN_RISE] |= rises << bit
            down[n], up[n] = down[n] + (flow - low), up[n] + (high - flow)
    for own in bundles:
        own[LIVE] = own[CAN_FALL] | own[CAN_RISE]


@lean_kernel
def set_flow(net: Network, links: Links, entry: int, flow: float) -> None:
    """Every change of flow during a search goes through here, so that the bits stay true."""
    e = index(entry)
    b, bit = links.bundle[e], signed(links.moves[e]) >> 2
    falls, rises = signed(flow > net.low[e]), signed(flow < net.high[e])
    net.flow[e], links.moves[e] = flow, bit << 2 | FALLS * falls | RISES * rises
    links.bundles[b, CAN_FALL] = links.bundles[b, CAN_FALL] & ~(1 << bit) | falls << bit
    links.bundles[b, CAN_RISE] = links.bundles[b, CAN_RISE] & ~(1 << bit) | rises << bit


@lean_kernel
def live_links(links: Links, n: int) -> int:
    count = 0
    for b in range(links.first[index(n)], links.first[index(n + 1)]):
        count += count_bits(links.bundles[index(b), LIVE])
    return count
