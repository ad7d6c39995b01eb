"""What a plan under demand charges leaves for the next, which mostly differs little. A wrong hint only costs time."""

import numpy as np

from evopt.arrays import Floats, Ints
from evopt.explicit.sites.network import Network, Vehicles
from evopt.explicit.sites.peak_search import Guess
from evopt.explicit.sites.site import SiteFlow
from evopt.jit import index, kernel, lean_kernel
from evopt.problem.task import Hint

_DEPARTURE, _ARRIVAL, _FIRST_SEGMENT = range(3)  # the rows of `stays`
_FEW_CLASSES = 12  # these are placed afresh as quickly as their flow is recalled


def hint_from(site: SiteFlow, guess: Guess) -> Hint | None:
    """By segment, its first slot and its peaks and shares. By class, its stay and the use of its limits."""
    if not site.has_slot_prices:  # then it is no re-plan
        return None
    peaks = site.first + site.task.start, guess.kw[site.charges.peak], guess.shares
    if len(site.leader) <= _FEW_CLASSES:
        return peaks
    return *peaks, _stays(site), site.net.pointer, _used(site.net.flow, site.net.high)


def take_hint(site: SiteFlow, hint: Hint, kw: Floats, shares: Floats) -> bool:
    """Start the flow, the peaks `kw` and their `shares` from the earlier plan. Returns whether any peak rose."""
    slots, now = site.first + site.task.start, site.task.start
    old_slots, old_kw, old_shares, *flow = hint
    earlier = np.maximum(old_slots.searchsorted(slots, "right") - 1, 0)
    if flow:
        old_stays, pointer, used = flow
        _recall_flow(old_stays, pointer, used, earlier, now, _stays(site), site.vehicles, site.net)
    if old_kw.shape[1] != shares.shape[1]:
        return False
    return _recall_peaks(old_slots, old_kw, old_shares, earlier, slots, site.charges.peak, kw, shares)


def _stays(site: SiteFlow) -> Floats:
    fleet = site.task.fleet
    return np.array([fleet.departure[site.leader], fleet.arrival[site.leader], site.vehicles.arrival])


@kernel
def _used(flow: Floats, high: Floats) -> Floats:
    """As a part of the limit, since an expected arrival's need and limit grow and shrink together."""
    used = np.empty(len(flow))
    for entry in range(len(flow)):
        used[entry] = flow[entry] / high[entry] if high[entry] > 0.0 else 0.0
    return used


@lean_kernel
def _recall_peaks(
    old_slots: Ints,
    old_kw: Floats,
    old_shares: Floats,
    earlier: Ints,
    slots: Ints,
    peak: Ints,
    kw: Floats,
    shares: Floats,
) -> bool:
    """Segment s lay in segment `earlier[s]` of the old plan."""
    rose = False
    for s, old in enumerate(earlier):
        for c, k in enumerate(peak[s]):
            if k >= 0 and slots[s] <= old_slots[-1]:
                rose |= old_kw[old, c] > kw[k]
                kw[k], shares[s, c] = max(kw[k], old_kw[old, c]), old_shares[old, c]
    return rose


@lean_kernel
def _recall_flow(
    old_stays: Floats, pointer: Ints, used: Floats, earlier: Ints, now: int, stays: Floats, own: Vehicles, net: Network
) -> None:
    """A class that only charges copies an old one with the same stay, up to its need. Both come in order of stay."""
    old = 0
    for c, need in enumerate(own.need):
        stay = _stay(stays, c, now)
        if stay[0] == stays[_DEPARTURE, -1]:  # expected stays are cut at a horizon, which has moved on
            stay = min(stay[0], old_stays[_DEPARTURE, -1]), stay[1]
        while old < old_stays.shape[1] and _stay(old_stays, old, now) < stay:
            old += 1
        if old == old_stays.shape[1] or _stay(old_stays, old, now) != stay:
            continue
        if need > 0.0 and own.discharge_kw[c] == 0.0 and own.max_kw[c] < np.inf:
            first, start, stop = int(own.arrival[c]), net.pointer[c], net.pointer[c + 1] - 1
            shift, last = pointer[old] - int(old_stays[_FIRST_SEGMENT, old]), pointer[old + 1] - 2
            for k in range(stop - start):
                part = used[index(min(max(shift + earlier[index(first + k)], pointer[old]), last))]
                kw = net.flow[index(start + k)] = min(max(part, 0.0) * net.high[index(start + k)], need)
                need -= kw
        old += 1


@lean_kernel
def _stay(stays: Floats, c: int, now: int) -> tuple[float, float]:
    return stays[_DEPARTURE, c], max(stays[_ARRIVAL, c], now)
