"""What load costs at each node, and the loads that a set of nodes would choose if it could share freely.

A node's load fills its tiers from the bottom. A tier's level is the pair (price, offset + load / give), compared
by price first. So a plain bill breaks ties by load with no small weight, and whatever must come before cost, such
as a limit or a promise, is a price that no tariff reaches.
"""

from typing import NamedTuple

import numpy as np

from evopt.arrays import Floats, Ints
from evopt.jit import kernel, lean_kernel, zero

_STEP = 1e280
OVER_PEAK = _STEP
GOING_WITHOUT = 2 * _STEP  # and `PRECEDENCE` more for each place in the order of service
PRECEDENCE = _STEP
_GIVING_WAY = 1e15 * _STEP
BREAKING_A_PROMISE = 2 * _GIVING_WAY
_IMPOSSIBLE = 4 * _GIVING_WAY

_TOP, _PRICE, _OFFSET, _GIVE = range(4)
_LESS, _MORE, _PIECE_PRICE, _LEVEL, _PIECE_GIVE = range(5)


class Tiers(NamedTuple):
    """Node n owns rows `start[n]` to `stop[n]` of `table`."""

    start: Ints
    stop: Ints
    table: Floats


class SegmentCosts(NamedTuple):
    """By segment, for each of its `size` slots.

    `buy` and `sell` are prices if the cost is `linear`, and otherwise loads that stand for them.
    """

    size: Floats
    base: Floats
    least: Floats
    most: Floats
    buy: Floats
    sell: Floats
    linear: bool


@lean_kernel
def _add(tiers: Tiers, n: int, top: float, price: float, offset: float, give: float) -> None:
    table, row = tiers.table, tiers.stop[n]
    if top > (table[row - 1, _TOP] if row > tiers.start[n] else -np.inf):
        table[row, _TOP], table[row, _PRICE], table[row, _OFFSET], table[row, _GIVE] = top, price, offset, give
        tiers.stop[n] = row + 1


@kernel
def new_tiers(segments: int, caps: int, group_nodes: int, ranks: Floats, needs: Floats) -> tuple[Ints, Ints, Floats]:
    """The fields of `Tiers`. The segments have room for so many `caps` each, and the other nodes are filled in.

    Vehicles may go without energy only if they have `ranks`, the prices at which they do.
    """
    count, rows, one, nothing = segments + group_nodes + len(ranks), 0, 1.0, 0.0
    spans = np.empty((2, count), np.int64)
    for n in range(count):
        spans[0, n] = spans[1, n] = rows
        rows += 6 + caps if n < segments else 2
    tiers = Tiers(spans[0], spans[1], np.empty((rows, 4)))
    for n in range(segments, segments + group_nodes):
        _add(tiers, n, nothing, -_IMPOSSIBLE, nothing, one)
        _add(tiers, n, np.inf, _IMPOSSIBLE, nothing, one)
    for c in range(len(ranks)):
        _add(tiers, segments + group_nodes + c, np.inf, ranks[c], nothing, needs[c] if needs[c] > 0.0 else one)
    return tiers.start, tiers.stop, tiers.table


@lean_kernel
def set_tiers(tiers: Tiers, costs: SegmentCosts, start: int, stop: int, caps: Floats, steep: float) -> None:
    """For the segments `start` to `stop`, which have one row of `caps` each.

    Above a cap the level rises `steep` times faster. If that is infinite, load is dearer there than any tariff.
    """
    for s in range(start, stop):
        size, least, most, base = costs.size[s], costs.least[s], costs.most[s], costs.base[s]
        tiers.stop[s] = tiers.start[s]
        _add(tiers, s, size * min(least, base), -_IMPOSSIBLE, -min(least, base), size)
        _add(tiers, s, size * least, -_GIVING_WAY, -least, size)
        kink, bottom = 0.0 if costs.sell[s] < costs.buy[s] else -np.inf, least
        while bottom < most:
            value, top = (costs.sell[s], min(kink, most)) if bottom < kink else (costs.buy[s], most)
            price, offset, slope = (value, 0.0, 1.0) if costs.linear else (0.0, value, 1.0)
            for c in range(caps.shape[1]):
                if caps[s, c] > bottom:
                    top = min(top, caps[s, c])
                elif steep == np.inf:
                    price, offset = OVER_PEAK, 0.0
                else:
                    offset, slope = offset - steep * caps[s, c], slope + steep
            _add(tiers, s, size * top, price, offset, size / slope)
            bottom = top
        _add(tiers, s, size * max(most, base), _GIVING_WAY, -most, size)
        _add(tiers, s, np.inf, _IMPOSSIBLE, -max(most, base), size)


@lean_kernel
def _marginal_price(pieces: Floats, count: int) -> float:
    """The price of the dearest tier that the total reaches."""
    low, high = np.inf, -np.inf
    for k in range(count):
        low, high = min(low, pieces[k, _PIECE_PRICE]), max(high, pieces[k, _PIECE_PRICE])
    while low < high:
        middle = 0.5 * (low + high)
        pivot, room, under, over = middle if middle < high else low, 0.0, low, high
        for k in range(count):
            price = pieces[k, _PIECE_PRICE]
            if price <= pivot:
                room, under = room + pieces[k, _MORE], max(under, price)
            else:
                room, over = room + pieces[k, _LESS], min(over, price)
        low, high = (low, under) if room >= 0.0 else (over, high)
    return low


@lean_kernel
def _common_level(pieces: Floats, count: int, wanted: float, level: float) -> float:
    """Where the pieces' changes add up to `wanted`. They are piecewise linear, so Newton's method ends exactly."""
    low, high = -np.inf, np.inf
    for attempt in range(400):
        gap, slope, before, after = wanted, 0.0, -np.inf, np.inf
        for k in range(count):
            here, give = pieces[k, _LEVEL], pieces[k, _PIECE_GIVE]
            start, end = here + pieces[k, _LESS] / give, here + pieces[k, _MORE] / give
            if level < start:
                gap, after = gap - pieces[k, _LESS], min(after, start)
            elif level >= end:
                gap, before = gap - pieces[k, _MORE], max(before, end)
            else:
                gap, slope = gap - (level - here) * give, slope + give
                before, after = max(before, start), min(after, end)
        if gap == 0.0:
            return level
        step = level + gap / slope if slope else gap * np.inf
        if before <= step <= after:
            return step if slope else level
        low, high = (after, high) if gap > 0.0 else (low, before)
        if low >= high:
            return after if gap > 0.0 else before
        if low < step < high and (attempt < 6 or attempt % 2):
            level = step
        elif low == -np.inf:
            level = min(np.nextafter(high, low), step if slope else high)
        elif high == np.inf:
            level = max(low, step if slope else low)
        else:
            level = 0.5 * (low + high) if 0.5 * (low + high) < high else low
    return level


@lean_kernel
def share_out(
    tiers: Tiers, nodes: Ints, load: Floats, down: Floats, up: Floats, pieces: Floats, owner: Ints, surplus: Floats
) -> None:
    """Set each node's `surplus` over its best share of the total, where it can fall by `down` and rise by `up`."""
    table, count = tiers.table, zero()
    for n in nodes:
        surplus[n], bottom = 0.0, -np.inf
        for row in range(tiers.start[n], tiers.stop[n]):
            top = table[row, _TOP] - load[n]
            start, end, bottom = max(bottom, -down[n]), min(top, up[n]), top
            if start < end:
                nearest, give = min(max(0.0, start), end), table[row, _GIVE]
                pieces[count, _LESS], pieces[count, _MORE] = start - nearest, end - nearest
                pieces[count, _PIECE_PRICE], pieces[count, _PIECE_GIVE] = table[row, _PRICE], give
                pieces[count, _LEVEL], owner[count] = table[row, _OFFSET] + (load[n] + nearest) / give, n
                count += 1
    price, wanted, kept = _marginal_price(pieces, count), 0.0, zero()
    for k in range(count):
        if pieces[k, _PIECE_PRICE] == price:
            for column in range(5):
                pieces[kept, column] = pieces[k, column]
            owner[kept] = owner[k]
            kept += 1
        else:
            change = pieces[k, _MORE if pieces[k, _PIECE_PRICE] < price else _LESS]
            surplus[owner[k]] -= change
            wanted -= change
    if not kept:
        return
    # Measured again from the first answer, levels keep their last digits however large the offsets are.
    anchor = _common_level(pieces, kept, wanted, pieces[kept // 2, _LEVEL])
    for k in range(kept):
        pieces[k, _LEVEL] -= anchor
    level = _common_level(pieces, kept, wanted, 0.0)
    for k in range(kept):
        change = (level - pieces[k, _LEVEL]) * pieces[k, _PIECE_GIVE]
        surplus[owner[k]] -= min(max(change, pieces[k, _LESS]), pieces[k, _MORE])
