"""Prices under a demand charge, whose price the peak slots of each period share.

Their shares add up to the price if the peak rose, and to at most the price if it stayed where it was. That ties
together the parts that hold such slots. Few have a price still open, and those are the unknowns of small polytopes.
"""

from collections import defaultdict
from collections.abc import Iterable, Sequence
from dataclasses import dataclass

import numpy as np

from evopt.arrays import Bools, Floats, Ints
from evopt.explicit.sites.bounds import PriceBounds
from evopt.explicit.sites.residual import Arcs, reached
from evopt.explicit.sites.simplex import Polytope
from evopt.problem.peaks import Peaks

_ROUNDING = 1e-13


@dataclass(frozen=True)
class _Row:
    """Σ weight·unknown <= limit. Unknowns are parts, or below 0 the share of slot -1 - unknown."""

    weights: dict[int, float]
    limit: float


class _Face:
    """The unknowns that some rows tie together, with every optimal point met so far."""

    def __init__(self, rows: list[_Row], low: Floats, high: Floats) -> None:
        self.rows, self.unknowns = rows, np.array(sorted({unknown for row in rows for unknown in row.weights}))
        self.column = {int(unknown): column for column, unknown in enumerate(self.unknowns)}
        is_part, parts = self.unknowns >= 0, np.maximum(self.unknowns, 0)
        self.low, self.high = np.where(is_part, low[parts], 0.0), np.where(is_part, high[parts], np.inf)
        self._matrix, self._limits = np.array([self.dense(row.weights) for row in rows]), [row.limit for row in rows]
        self.polytope = Polytope(self._matrix, np.array(self._limits), self.low, self.high)
        self.points = self.polytope.point()[None]

    def dense(self, weights: dict[int, float]) -> Floats:
        vector = np.zeros(len(self.unknowns))
        vector[[self.column[unknown] for unknown in weights]] = list(weights.values())
        return vector

    def tighten(self) -> None:
        for sign, bounds in ((1.0, self.low), (-1.0, self.high)):
            for unknown, column in self.column.items():
                if unknown >= 0 and not (self.points[:, column] == bounds[column]).any():
                    bounds[column] = sign * self.polytope.minimise(self.dense({unknown: sign}))
                    if np.isfinite(bounds[column]):
                        self.points = np.vstack([self.points, self.polytope.point()])
        self.low = np.minimum(self.low, self.high)

    def least_gap(self, above: Sequence[int], floor: float, below: Sequence[int], ceiling: float) -> float:
        """The least of max(floor, the unknowns `above`) - min(ceiling, the unknowns `below`)."""
        upper, lower = [self.column[part] for part in above], [self.column[part] for part in below]
        tops, bottoms = self.points[:, upper].max(1, initial=floor), self.points[:, lower].min(1, initial=ceiling)
        if (tops - bottoms - (floor - ceiling) <= _ROUNDING * (abs(tops) + abs(bottoms))).any():
            return floor - ceiling
        count = len(self.unknowns)
        rows = np.zeros((len(self._limits) + len(upper) + len(lower), count + 2))
        rows[: len(self._limits), :count] = self._matrix
        for row, column in zip(rows[len(self._limits) :], upper + lower, strict=True):
            row[column] = 1.0
        first = len(self._limits) + len(upper)
        rows[len(self._limits) : first, count], rows[first:, count + 1] = -1.0, -1.0
        rows[first:] *= -1.0
        limits = np.append(np.add(self._limits, self.polytope.violation), np.zeros(len(upper) + len(lower)))
        low, high = np.append(self.low, [floor, -np.inf]), np.append(self.high, [np.inf, ceiling])
        return Polytope(rows, limits, low, high).minimise(np.append(np.zeros(count), [1.0, -1.0]))


class PeakPrices:
    """`price` is per kWh of one slot, and `rising` marks the periods whose peak is above the settled one.

    `violation` is how far the shares must miss the price. It is rounding exactly when the peaks are optimal.
    """

    def __init__(self, bounds: PriceBounds, peaks: Peaks, price: float, rising: Bools) -> None:
        self._bounds, self._peaks, self._price, self._rising = bounds, peaks, price, rising
        self.low, self.high = bounds.low, bounds.high
        self._least, self.violation = np.zeros(len(rising)), 0.0
        self._must_rise = False  # whether the lowest prices of all parts at once are too low
        self._budgets: dict[int, _Row] = {}
        self._faces: dict[int, _Face] = {}
        self._joined: dict[frozenset[int], _Face] = {}
        self._above: dict[int, list[int]] = defaultdict(list)  # by part, the nearest unknowns that it is above
        self._below: dict[int, list[int]] = defaultdict(list)
        if not rising.any() and not (bounds.at_peak & (bounds.most < np.inf)).any():
            return
        self._least = peaks.sums(bounds.least_shares(bounds.low))
        short = np.where(rising, price - peaks.sums(bounds.most_shares(bounds.high)), 0.0)
        self.violation = float(max((self._least - price).max(), short.max(), 0.0))
        if rows := self._rows():
            self._settle(rows)

    def _rows(self) -> list[_Row]:
        """Those of the conditions that can bind."""
        bounds, peaks, price, rows = self._bounds, self._peaks, self._price, []
        is_open = bounds.at_peak & (bounds.low < bounds.high)[bounds.slot_part]
        if not is_open.any():
            return []
        may_exceed = peaks.sums(bounds.least_shares(bounds.high)) > price
        most = peaks.sums(bounds.most_shares(bounds.low))
        may_fall_short = self._rising & (most < price)
        self._must_rise = bool(may_fall_short.any())
        for period in np.flatnonzero((may_exceed | self._must_rise) & (peaks.sums(is_open.astype(float)) > 0)).tolist():
            over, under = defaultdict[int, float](float), defaultdict[int, float](float)
            room, excess = price - self._least[period], most[period] - price
            for slot in np.flatnonzero(is_open & (peaks.period == period)).tolist():
                part = int(bounds.slot_part[slot])
                low, own = bounds.low[part], bounds.most[slot]
                under[part], excess = under[part] - 1.0, excess - (low if may_fall_short[period] else 0.0)
                if low >= own:
                    over[part], room = over[part] + 1.0, room + low
                elif own < np.inf:
                    over[-1 - slot] = 1.0
                    rows.append(_Row({part: 1.0, -1 - slot: -1.0}, own))
            self._budgets[period] = _Row(dict.fromkeys(under, 0.0) | over, room)
            rows += [self._budgets[period], _Row(under, excess)][: 2 if may_fall_short[period] else 1]
        return rows

    def _settle(self, rows: list[_Row]) -> None:
        bounds = self._bounds
        parts = np.array(sorted({unknown for row in rows for unknown in row.weights if unknown >= 0}))
        if len(parts) > 1:
            self._find_neighbours(parts)
        rows += [
            _Row({under: 1.0, part: -1.0}, 0.0)
            for part in parts.tolist()
            for under in self._above[part]
            if under != part
        ]
        for connected in _connected(rows):
            face = _Face(connected, bounds.low, bounds.high)
            face.tighten()
            self._faces |= dict.fromkeys(face.column, face)
            self.violation = max(self.violation, face.polytope.violation)
        ends = np.array(
            [
                (self._faces[p].low[c], self._faces[p].high[c])
                for p in parts.tolist()
                for c in [self._faces[p].column[p]]
            ]
        )
        self.low, self.high = bounds.narrowed(parts, ends[:, 0].copy(), ends[:, 1].copy())
        if len(parts) == 1:
            self._find_neighbours(parts)
        # A part between several unknowns need not see each of them at its extreme at once.
        low, high = self.low.copy(), self.high.copy()
        for part, above in self._above.items():
            if len(above) > 1 and -np.inf < low[part] < high[part]:
                low[part] = self._face_of(above).least_gap(above, self.low[part], (), 0.0)
        for part, below in self._below.items():
            if len(below) > 1 and self.low[part] < high[part] < np.inf:
                high[part] = -self._face_of(below).least_gap((), 0.0, below, self.high[part])
        self.low, self.high = np.minimum(low, high), high

    def _find_neighbours(self, parts: Ints) -> None:
        order, pinned = self._bounds.order, self._bounds.low >= self._bounds.high
        halt, work = np.zeros(len(pinned), dtype=bool), np.empty(len(pinned), np.int64)
        halt[parts] = True
        sides: tuple[tuple[Arcs, dict[int, list[int]]], ...] = (order.dearer, self._above), (order.cheaper, self._below)
        for arcs, neighbours in sides:
            for part in parts.tolist():
                for other in reached(arcs, part, pinned, halt, work).tolist():
                    neighbours[other].append(part)

    def _face_of(self, parts: Iterable[int]) -> _Face:
        faces = {id(self._faces[part]): self._faces[part] for part in parts}
        if len(faces) == 1:
            return next(iter(faces.values()))
        if (key := frozenset(faces)) not in self._joined:
            rows = [row for face in faces.values() for row in face.rows]
            self._joined[key] = _Face(rows, self._bounds.low, self._bounds.high)
        return self._joined[key]

    def least_steps(self, upper: Ints, lower: Ints) -> Floats:
        """By pair of parts, the least by which the `upper` one must be dearer."""
        steps = self.low[upper] - self.high[lower]
        for pair in range(len(steps) if self._faces else 0):
            one, other = int(upper[pair]), int(lower[pair])
            above, below = self._above.get(one), self._below.get(other)
            if above and below and one != other and np.isfinite(steps[pair]) and self.high[one] > self.low[other]:
                steps[pair] = self._face_of(above + below).least_gap(above, self.low[one], below, self.high[other])
        return steps

    def least_unexplained(self, slots: Ints) -> Floats:
        """By peak slot at its limit, the least price left once it bears all of the charge that others need not."""
        parts, periods = self._bounds.slot_part[slots], self._peaks.period[slots]
        left = self._bounds.low[parts] + self._least[periods] - self._price
        for part, period in set(zip(parts.tolist(), periods.tolist(), strict=True)) if self._must_rise else ():
            if (budget := self._budgets.get(period)) is not None:
                face = self._face_of(budget.weights)
                own = face.dense({part: 1.0} if part in budget.weights else {})
                least = face.polytope.minimise(face.dense(budget.weights) + own) + (
                    0.0 if own.any() else self.low[part]
                )
                left[(parts == part) & (periods == period)] = least - budget.limit
        return left

    def one_solution(self) -> Floats:
        """By part, prices that meet every condition at once."""
        low, high = self.low, self.high
        if self._faces:
            parts = np.array([part for part in self._faces if part >= 0])
            values = np.array([self._faces[part].points[0, self._faces[part].column[part]] for part in parts.tolist()])
            low, high = self._bounds.narrowed(parts, values, values)
        return finite_between(low, high)


def finite_between(low: Floats, high: Floats) -> Floats:
    """The lowest finite prices that keep the order of the bounds."""
    both = np.append(low, high)
    finite = both[np.isfinite(both)]
    return np.asarray(np.clip(finite.min() if len(finite) else 0.0, low, high))


def _connected(rows: list[_Row]) -> Iterable[list[_Row]]:
    by_unknown = defaultdict(list)
    for number, row in enumerate(rows):
        for unknown in row.weights:
            by_unknown[unknown].append(number)
    seen: set[int] = set()
    for first in range(len(rows)):
        found = [] if first in seen else [first]
        seen.add(first)
        for number in found:
            for unknown in rows[number].weights:
                fresh = [other for other in by_unknown.pop(unknown, ()) if other not in seen]
                seen.update(fresh)
                found += fresh
        if found:
            yield [rows[number] for number in found]
