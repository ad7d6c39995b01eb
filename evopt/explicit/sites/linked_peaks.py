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

from evopt.arrays import Bools, Floats, Ints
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
        weights = [step / _spread(site) * factor for factor in (1e-1, 1e-3, 1e-5, 1e-7)]
    for a in weights:
        yield _Softened(site, replace(curve, a=a), peaks, price / (2 * a)).best_caps()


def _spread(site: SiteFlow) -> float:
    """How far a peak could plausibly move."""
    return float(np.ptp(site.load) + np.abs(site.vehicles.need).sum() / site.slots) or float(site.load.max()) or 1.0


@dataclass(frozen=True, eq=False)
class _Point:
    caps: Floats
    shares: Floats
    slope: Floats
    bend: Floats
    excess: Floats


class _Softened:
    """Prices are counted in kW here, as the load at which the quadratic part would cost as much."""

    def __init__(self, site: SiteFlow, curve: QuadraticCurve, peaks: Peaks, price: float) -> None:
        self._site, self._costs, self._peaks, self._price = site, site.slot_costs(curve), peaks, price
        self._spread, self._shares = _spread(site), np.zeros(site.slots)
        self._rounding = _ROUNDING * max(np.abs(site.load).max(), np.abs(site.base).max(), self._spread)
        self._steep = max(100 * price / (self._spread * np.bincount(peaks.period).max()), 100.0)
        self._radius = np.full(len(peaks.settled), self._spread / 4)

    def best_caps(self) -> Floats:
        caps, steepest, before = self._peaks.reached(self._site.load), 1e7 * self._steep, np.inf
        for _ in range(60):
            point = self._minimise(caps)
            stalled = (point.caps == caps).all()
            caps, self._shares, excess = point.caps, point.shares, point.excess.max()
            if excess <= self._rounding:
                break
            # A steeper cap moves the shares further, but makes the kinks harder to find.
            self._steep = min(self._steep * (100 if stalled else 10 if excess > before / 10 else 1), steepest)
            self._radius, before = np.maximum(self._radius, point.excess), excess
        return caps

    def _minimise(self, caps: Floats) -> _Point:
        """Periods that do not interact each take their own length of step, so that many cost little more than one."""
        point = self._at(caps)
        linked = point.bend != 0
        for attempt in range(300):
            linked = (point.bend != 0) | (linked & (attempt > 10)) | (attempt > 100)
            cluster = _clusters(linked)
            step = self._newton_step(point, cluster)
            enough = np.maximum(self._rounding, 1e-2 * np.minimum(_largest(point.excess, cluster), 1e-3 * self._spread))
            step[(_largest(step, cluster) <= enough) & (_largest(step, cluster) < self._radius / 2)] = 0.0
            step[np.bincount(cluster, point.slope * step)[cluster] >= 0] = 0.0
            if not step.any():
                break
            after = self._along(point, step, cluster)
            moved = _largest(after.caps - point.caps, cluster)
            self._radius = np.where(step != 0, np.maximum(4 * moved, 10 * self._rounding), self._radius)
            point = after
        return point

    def _newton_step(self, point: _Point, cluster: Ints) -> Floats:
        room, damping = point.caps - self._peaks.settled, np.zeros(len(cluster))
        moving = (room > 0) | (point.slope < 0)
        while True:
            step = np.zeros(len(room))
            bend = (point.bend + np.diag(damping))[np.ix_(moving, moving)]
            step[moving] = np.linalg.solve(bend, -point.slope[moving])
            radius = _largest(self._radius, cluster)
            if (blocked := (room <= 0) & (step < 0)).any():
                moving &= ~blocked
            elif (far := _largest(step, cluster) > radius).any():
                damping = np.where(far, (damping + 0.5) * 2 * _largest(step, cluster) / radius, damping)
            else:
                break
        overshoot = np.divide(-step, room, out=np.zeros(len(room)), where=room > 0)
        return step / np.maximum(_largest(np.maximum(overshoot, 0), cluster), 1.0)

    def _along(self, start: _Point, step: Floats, cluster: Ints) -> _Point:
        """For each cluster, a point on its step where the cost has nearly stopped falling, or else the end."""
        falling, size = np.bincount(cluster, start.slope * step), np.bincount(cluster, np.abs(step))
        near, far, length = np.zeros(len(size)), np.ones(len(size)), np.ones(len(size))
        searching = size > 0
        for attempt in range(50):
            point = self._at(start.caps + length[cluster] * step)
            slope = np.bincount(cluster, point.slope * step)
            near, far = np.where(slope > 0, near, length), np.where(slope > 0, length, far)
            searching &= (np.abs(slope) > -0.1 * falling) & ((far - near) * size > self._rounding)
            if not searching.any():
                break
            newton = length - slope / np.where(searching, np.bincount(cluster, step * (point.bend @ step)), 1.0)
            trusted = (near < newton) & (newton < far) & (attempt < 2 or attempt % 2 == 1)
            length = np.where(searching, np.where(trusted, newton, 0.5 * (near + far)), length)
        return point

    def _at(self, caps: Floats) -> _Point:
        site, peaks, steep, costs = self._site, self._peaks, self._steep, self._costs
        early = self._shares / steep
        caps = np.where(caps > peaks.settled + self._rounding, caps, peaks.settled)
        site.solve(caps[peaks.period] - early, costs, steep)
        load, noise = site.load, site.noise
        caps = np.minimum(caps, peaks.reached(load + early))  # a cap that no slot touches can fall for free
        over = load + early - caps[peaks.period]
        capped = over >= -self._rounding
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
        excess = np.abs(np.maximum(load - caps[peaks.period], -early))
        return _Point(caps, shares, self._price - peaks.sums(shares), bend, np.maximum.reduceat(excess, peaks.starts))

    def _blocks(self) -> Ints:
        """For each slot, the number of the set with which it can trade load both ways."""
        order = self._site.price_order()
        pointer, others = order.dearer
        graph = sparse.csr_array((np.ones(len(others)), others, pointer), shape=(len(pointer) - 1,) * 2)
        graph.sum_duplicates()
        strong = connected_components(graph, connection="strong")[1]
        return np.unique(strong[order.part[: self._site.slots]], return_inverse=True)[1]


def _clusters(linked: Bools) -> Ints:
    if len(linked) == 2:  # as in most re-plans, where SciPy's overhead would count
        return np.array([0, not linked[0, 1]])
    return np.asarray(connected_components(sparse.csr_array(linked))[1])


def _largest(values: Floats, cluster: Ints) -> Floats:
    """By period, the largest magnitude in its cluster."""
    largest = np.zeros(len(cluster))
    np.maximum.at(largest, cluster, np.abs(values))
    return largest[cluster]
