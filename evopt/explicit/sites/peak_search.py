"""The best cap on the load under a demand charge with one period.

The cost is convex and piecewise quadratic in the cap. Its slope is the charge less the congestion prices of the
slots at the cap, and it has a kink wherever those prices are not unique.
"""

from dataclasses import dataclass

import numpy as np

from evopt.arrays import Floats
from evopt.explicit.sites.bounds import PriceBounds
from evopt.explicit.sites.site import SiteFlow
from evopt.problem.costs import QuadraticCurve

_TIE = 1e-12  # of the charge: a slope this small is none


@dataclass(frozen=True, eq=False)
class _Trial:
    """The slopes on either side of a cap, per kWh of one slot, and how fast they rise."""

    cap: float
    load: Floats
    left: float
    right: float
    bend: float
    bounds: PriceBounds


def search_cap(site: SiteFlow, curve: QuadraticCurve, settled: float, price: float) -> tuple[float, PriceBounds]:
    """Leave the site solved under the lowest optimal cap, which under a plain bill gives the flattest load."""
    tie = _TIE * price

    def trial(cap: float, *, solve: bool = True) -> _Trial:
        if solve:
            site.solve(np.full(site.slots, cap))
        return _measure(site, curve, min(cap, max(site.load.max(), settled)), price)

    site.solve(np.full(site.slots, settled))
    # Load above a cap is levelled, so one solve finds the lowest peak that there can be.
    lowest = float(site.load.max())
    if lowest <= settled + site.noise and (lowest < settled - site.noise or site.most.max() <= settled + site.noise):
        return settled, PriceBounds(site, np.full(site.slots, settled))  # the cap stops nothing
    below = latest = trial(lowest) if lowest > settled + site.noise else trial(settled, solve=False)
    if below.right >= -tie:
        return below.cap, below.bounds
    above = None
    for attempt in range(200):
        if above is None:
            latest = trial(below.cap - below.right / below.bend if below.bend and attempt < 3 else np.inf)
        else:
            cap = _likely_cap(below, above, curve, price) if attempt < 12 or attempt % 2 else np.nan
            if not below.cap < cap < above.cap:
                cap = 0.5 * (below.cap + above.cap)
            if not below.cap < cap < above.cap:
                break
            latest = trial(cap)
        if latest.right < -tie:
            below = latest
        elif latest.left < -tie or (curve.a and latest.left <= tie):
            break
        else:
            above = latest
    return latest.cap, latest.bounds


def _measure(site: SiteFlow, curve: QuadraticCurve, cap: float, price: float) -> _Trial:
    bounds = PriceBounds(site, np.full(site.slots, cap))
    shares, bend = bounds.least_shares(bounds.low), 0.0
    if curve.a and shares.any():
        # Slots of one price trade load: what the capped ones gain, the free ones lose.
        block = np.unique(bounds.low[bounds.slot_part], return_inverse=True)[1]
        capped = np.bincount(block, shares > 0)
        free = np.bincount(block, (shares == 0) & (bounds.least == bounds.most))
        bend = 2 * curve.a * float((capped + capped**2 / np.maximum(free, 1)).sum())
    left = price - bounds.most_shares(bounds.high).sum()
    return _Trial(cap, site.load.copy(), float(left), float(price - shares.sum()), bend, bounds)


def _likely_cap(below: _Trial, above: _Trial, curve: QuadraticCurve, price: float) -> float:
    """The minimum, if the quadratic pieces at the two ends meet in one kink."""
    width, change = above.cap - below.cap, above.load - below.load
    rise = price * width + float(change @ (curve.a * (above.load + below.load) + curve.b))
    if curve.sell is not None:
        rise += float((curve.b - curve.sell) @ (np.maximum(-above.load, 0) - np.maximum(-below.load, 0)))
    # Measured from below.cap, the upper piece lies `height` above the lower one and its slope `jump` above.
    height = rise - above.left * width + 0.5 * above.bend * width**2
    jump, extra = above.left - above.bend * width - below.right, above.bend - below.bend
    root = jump**2 - 2 * extra * height
    divisor = jump + np.sqrt(root) if root >= 0 else 0.0
    kink = -2 * height / divisor if divisor > 0 else np.nan
    from_below = -below.right / below.bend if below.bend else np.inf
    from_above = width - above.left / above.bend if above.bend else -np.inf
    if 0 < kink < width:
        return float(below.cap + (from_below if from_below < kink else max(from_above, kink)))
    return below.cap + next((step for step in (from_below, from_above) if 0 < step < width), np.nan)
