"""The best caps on the load under a demand charge with several periods, which stays may link.

This is the method of multipliers. Each cap is softened into a steep cost that starts just below it, which makes the
total smooth and piecewise quadratic in the caps, and Newton's method finds its minimum. The slots' shares of the
charge then move where the softened caps begin, until no load passes a cap by more than rounding.
"""

from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import connected_components

from evopt.arrays import Floats, Ints
from evopt.explicit.sites.site import SiteFlow
from evopt.problem.costs import QuadraticCurve
from evopt.problem.peaks import Peaks

_ROUNDING = 1e-14  # of the load


def candidate_caps(site: SiteFlow, curve: QuadraticCurve, peaks: Peaks, price: float) -> Iterator[Floats]:
    """Caps to put to the optimality conditions.

    A plain bill is given a small quadratic part. The optimum with that is the flattest of the cheapest if it is
    among the cheapest at all, which it is once the part is small enough.
    """
    weights = [curve.a]
    if curve.is_linear:
        steps = np.diff(np.unique(np.append(site.costs.buy, site.costs.sell)))
        step = steps[steps > 1e-9 * steps.max(initial=0.0)].min(initial=price / np.bincount(peaks.period).max())
        weights = [step / _size(site) * factor for factor in (1e-1, 1e-3, 1e-5, 1e-7)]
    for a in weights:
        yield _Softened(site, replace(curve, a=a), peaks, price / (2 * a)).best_caps()


def _size(site: SiteFlow) -> float:
    return (
        float(max(np.abs(site.load).max(), np.abs(site.base).max(), np.abs(site.vehicles.need).sum() / site.slots))
        or 1.0
    )


@dataclass(frozen=True, eq=False)
class _Point:
    caps: Floats
    shares: Floats
    slope: Floats
    bend: Floats
    excess: float


class _Softened:
    """Prices are counted in kW here, as the load at which the quadratic part would cost as much."""

    def __init__(self, site: SiteFlow, curve: QuadraticCurve, peaks: Peaks, price: float) -> None:
        self._site, self._costs, self._peaks, self._price = site, site.slot_costs(curve), peaks, price
        self._size, self._shares = _size(site), np.zeros(site.slots)
        self._steep = max(10 * price / (self._size * np.bincount(peaks.period).max()), 10.0)

    def best_caps(self) -> Floats:
        caps, steepest = self._peaks.reached(self._site.load), 1e5 * self._steep
        for _ in range(60):
            point = self._minimise(caps)
            caps, self._shares = point.caps, point.shares
            if point.excess <= _ROUNDING * self._size:
                break
            self._steep = min(30 * self._steep, steepest)
        return caps

    def _minimise(self, caps: Floats) -> _Point:
        point = self._at(caps)
        for _ in range(50 + 2 * len(caps)):
            step = self._newton_step(point)
            falling = float(point.slope @ step)
            if (
                np.abs(step).max() <= max(_ROUNDING * self._size, 1e-3 * min(point.excess, 1e-3 * self._size))
                or falling >= 0
            ):
                break
            point = self._along(point, step, falling)
        return point

    def _newton_step(self, point: _Point) -> Floats:
        room = point.caps - self._peaks.settled
        moving = (room > 0) | (point.slope < 0)
        while True:
            step = np.zeros(len(room))
            step[moving] = np.linalg.solve(point.bend[np.ix_(moving, moving)], -point.slope[moving])
            if not (blocked := (room <= 0) & (step < 0)).any():
                break
            moving &= ~blocked
        clipped = np.maximum(step, -room)
        if point.slope @ clipped <= 0.1 * (point.slope @ step):
            return clipped
        return np.maximum(step * np.min(room[step < -room] / -step[step < -room], initial=1.0) * (1 + 1e-12), -room)

    def _along(self, start: _Point, step: Floats, falling: float) -> _Point:
        """A point on the step where the cost has fallen and has nearly stopped falling, or else its end."""
        near, far, length = 0.0, 1.0, 1.0
        for attempt in range(40):
            point = self._at(start.caps + length * step)
            slope = float(point.slope @ step)
            if slope <= -1e-3 * falling and (length == 1.0 or slope >= 0.5 * falling):
                break
            near, far = (near, length) if slope > 0 else (length, far)
            if (far - near) * np.abs(step).max() <= _ROUNDING * self._size:
                break
            length -= slope / float(step @ point.bend @ step)
            if not near < length < far or (attempt > 5 and attempt % 2):
                length = 0.5 * (near + far)
        return point

    def _at(self, caps: Floats) -> _Point:
        site, peaks, steep, costs = self._site, self._peaks, self._steep, self._costs
        early = self._shares / steep
        caps = np.where(caps > peaks.settled + _ROUNDING * self._size, caps, peaks.settled)
        site.solve(caps[peaks.period] - early, costs, steep)
        load, noise = site.load, site.noise
        caps = np.minimum(caps, peaks.reached(load + early))  # a cap that no slot touches can fall for free
        over = load + early - caps[peaks.period]
        capped = over >= -_ROUNDING * self._size
        stopped = (
            (load >= site.most - noise)
            | (load <= site.least + noise)
            | ((costs.sell < costs.buy) & (abs(load) <= noise))
        )
        give = np.where(stopped, 0.0, np.where(capped, 1 / (1 + steep), 1.0))

        # A share read off a slot's own load has its rounding times `steep`; the level of its block has less.
        block = self._blocks()
        level, own = load + np.where(load < 0, costs.sell, costs.buy), steep * np.maximum(over, 0)
        gives = np.bincount(block, give)
        gives[gives == 0] = 1.0
        common = np.bincount(block, give * (level + own)) / gives
        shares = np.where(capped & ~stopped, np.maximum(common[block] - level, 0), own)

        pull = np.zeros((len(gives), len(caps)))
        np.add.at(pull, (block[capped], peaks.period[capped]), steep * give[capped])
        stiffness = peaks.sums(capped * steep * np.where(stopped, 1.0, give))
        bend = np.diag(np.maximum(stiffness, 0.5)) + pull.T @ (pull / gives[:, None])
        excess = np.abs(np.maximum(load - caps[peaks.period], -early)).max()
        return _Point(caps, shares, self._price - peaks.sums(shares), bend, float(excess))

    def _blocks(self) -> Ints:
        """For each slot, the number of the set with which it can trade load both ways."""
        order = self._site.price_order()
        pointer, others = order.dearer
        graph = sparse.csr_array((np.ones(len(others)), others, pointer), shape=(len(pointer) - 1,) * 2)
        graph.sum_duplicates()
        strong = connected_components(graph, connection="strong")[1]
        return np.unique(strong[order.part[: self._site.slots]], return_inverse=True)[1]
