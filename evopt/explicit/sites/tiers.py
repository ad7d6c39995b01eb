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
    """Node n owns rows `pointer[n]` to `pointer[n + 1]` of `table`."""

    pointer: Ints
    table: Floats


class SlotCosts(NamedTuple):
    """By slot. `buy` and `sell` are prices if the cost is `linear`, and otherwise loads that stand for them."""

    base: Floats
    least: Floats
    most: Floats
    buy: Floats
    sell: Floats
    linear: bool


@lean_kernel
def _add(table: Floats, first: int, row: int, top: float, price: float, offset: float, give: float) -> int:
    if top <= (table[row - 1, _TOP] if row > first else -np.inf):
        return row
    table[row, _TOP], table[row, _PRICE], table[row, _OFFSET], table[row, _GIVE] = top, price, offset, give
    return row + 1


@kernel
def new_tiers(costs: SlotCosts, cap: Floats, steep: float, group_nodes: int, ranks: Floats, needs: Floats) -> Tiers:
    """Above `cap`, load is dearer than any tariff, or if `steep` is finite its level rises that much faster.

    Vehicles may go without energy only if they have `ranks`, the prices at which they do.
    """
    slots = len(cap)
    pointer = np.zeros(slots + group_nodes + len(ranks) + 1, np.int64)
    table, row, one = np.empty((7 * slots + 2 * group_nodes + len(ranks), 4)), zero(), 1.0
    for t in range(slots):
        first, least, most, base = row, costs.least[t], costs.most[t], costs.base[t]
        row = _add(table, first, row, min(least, base), -_IMPOSSIBLE, -min(least, base), one)
        row = _add(table, first, row, least, -_GIVING_WAY, -least, one)
        kink = 0.0 if costs.sell[t] < costs.buy[t] else -np.inf
        for top in (min(kink, cap[t]), max(kink, cap[t]), np.inf):
            value = costs.sell[t] if top <= kink else costs.buy[t]
            price, offset, give = (value, 0.0, one) if costs.linear else (0.0, value, one)
            if top > cap[t] and steep == np.inf:
                price, offset = OVER_PEAK, 0.0
            elif top > cap[t]:
                offset, give = offset - steep * cap[t], 1.0 / (1.0 + steep)
            row = _add(table, first, row, min(top, most), price, offset, give)
        row = _add(table, first, row, max(most, base), _GIVING_WAY, -most, one)
        pointer[t + 1] = row = _add(table, first, row, np.inf, _IMPOSSIBLE, -max(most, base), one)
    for n in range(slots, slots + group_nodes):
        first = row
        row = _add(table, first, row, 0.0, -_IMPOSSIBLE, 0.0, one)
        pointer[n + 1] = row = _add(table, first, row, np.inf, _IMPOSSIBLE, 0.0, one)
    for c in range(len(ranks)):
        give = needs[c] if needs[c] > 0.0 else one
        pointer[slots + group_nodes + c + 1] = row = _add(table, row, row, np.inf, ranks[c], 0.0, give)
    return Tiers(pointer, table)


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
        for row in range(tiers.pointer[n], tiers.pointer[n + 1]):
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
