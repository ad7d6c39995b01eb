"""A head start for `push`: all that one battery can move between surpluses and deficits, in one pass each way.

`push` walks along a battery once for every move, which is slow if the battery stays for months.
"""

from evopt.arrays import Floats, Ints
from evopt.explicit.sites.cuts import FAR, Search, new_zero, set_flow
from evopt.explicit.sites.network import Network
from evopt.jit import index, lean_kernel, signed

SHORT = 32  # entries, over which walking is as quick


@lean_kernel
def sweep_batteries(net: Network, search: Search, nodes: Ints, last: Ints, wish: Floats) -> None:
    """Lessen the surpluses of `nodes`. `last` is scratch by carrier, and `wish` by entry."""
    # A carrier that stores has no use for its label and cursor. Here they say if it was met, and at which first entry.
    carriers, stamp, first = len(net.stores), new_zero(search), search.carrier_cursor
    for n in nodes:
        search.distance[n] = stamp
        for link in range(search.link_start[n], search.link_stop[n]):
            if search.link_unit[index(link)] >= carriers:
                entry = signed(search.link_entry[index(link)])
                c = search.storing[entry]
                if search.label[c] != stamp:
                    search.label[c], first[c], last[c] = stamp, entry, entry
                first[c], last[c] = min(first[c], entry), max(last[c], entry)
    for n in nodes:
        for link in range(search.link_start[n], search.link_stop[n]):
            if search.link_unit[index(link)] >= carriers:
                c = search.storing[search.link_entry[index(link)]]
                if last[c] - first[c] > SHORT:
                    _sweep(net, search, first[c], last[c], wish)
                    last[c] = first[c]


@lean_kernel
def _offer(net: Network, search: Search, entry: int) -> float:
    """How much of its node's surplus an entry could take off it, or of its deficit put on it."""
    e = index(entry)
    if search.distance[net.node[e]] == FAR:
        return 0.0
    return float(min(max(search.surplus[net.node[e]], net.flow[e] - net.high[e]), net.flow[e] - net.low[e]))


@lean_kernel
def _sweep(net: Network, search: Search, first: int, last: int, wish: Floats) -> None:
    """Forwards, find the load that the entries so far wish to pass on. Backwards, grant what later ones can take."""
    passed = 0.0
    for entry in range(first, last + 1):
        e = index(entry)
        wish[e] = passed
        passed = min(max(passed + _offer(net, search, entry), -net.below[e]), net.above[e])
    passed = 0.0
    for entry in range(last, first - 1, -1):
        e, offer = index(entry), _offer(net, search, entry)
        net.above[e], net.below[e] = max(net.above[e] - passed, 0.0), max(net.below[e] + passed, 0.0)
        if passed == wish[e] + offer:  # the usual case, in which rounding must not leave a part of the offer
            taken, passed = offer, wish[e]
        else:
            taken = min(max(passed - wish[e], min(offer, 0.0)), max(offer, 0.0))
            passed = wish[e] if taken == passed - wish[e] else passed - taken
        if taken:
            flow, low, high = net.flow[e], net.low[e], net.high[e]
            flow = low if taken == flow - low else high if taken == flow - high else flow - taken
            set_flow(net, search, entry, flow)
            search.surplus[net.node[e]] -= taken
