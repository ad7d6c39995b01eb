"""The least and greatest price of every part, before a demand charge is shared among the peak slots."""

import numpy as np

from evopt.arrays import Floats, Ints
from evopt.explicit.sites.residual import least_met
from evopt.explicit.sites.site import SiteFlow
from evopt.problem.costs import QuadraticCurve


class PriceBounds:
    """Of the site's present flow, with `cap` as each slot's peak.

    Attributes:
        last, following: By slot, what its last kWh cost and its next would, by the cost alone.
        least, most: The same, but infinite where a limit stops the load.
        low, high: By part, the dearest last kWh that can be undone from it, and the cheapest next one it can reach.
    """

    def __init__(self, site: SiteFlow, cap: Floats) -> None:
        load, noise, curve = site.load, site.noise, site.curve
        self.order = site.price_order()
        self.slot_part = self.order.part[: site.slots]
        if isinstance(curve, QuadraticCurve) and curve.sell is not None:
            self.last = 2 * curve.a * load + np.where(load > noise, curve.b, curve.sell)
            self.following = 2 * curve.a * load + np.where(load >= -noise, curve.b, curve.sell)
        else:
            self.last = self.following = curve.slope(load)
        self.least = np.where(load <= site.least + noise, -np.inf, self.last)
        self.most = np.where(load >= site.most - noise, np.inf, self.following)
        self.at_peak = load >= cap - noise
        self._ceiling = np.where(self.at_peak, np.inf, self.most)
        self.low, self.high = self._spread(self.slot_part, self.least, self._ceiling)

    def narrowed(self, parts: Ints, low: Floats, high: Floats) -> tuple[Floats, Floats]:
        """The bounds of all parts, once some are known to lie between `low` and `high`."""
        return self._spread(
            np.append(self.slot_part, parts), np.append(self.least, low), np.append(self._ceiling, high)
        )

    def _spread(self, parts: Ints, low: Floats, high: Floats) -> tuple[Floats, Floats]:
        most = least_met(self.order.cheaper, parts, high)
        # Rounding can put two slots of one price in the wrong order.
        return np.minimum(-least_met(self.order.dearer, parts, -low), most), most

    def least_shares(self, by_part: Floats) -> Floats:
        """By slot, the part of such prices that only a demand charge can explain."""
        shares, where = np.zeros(len(self.last)), self.at_peak & (self.most < np.inf)
        return np.maximum(np.subtract(by_part[self.slot_part], self.most, out=shares, where=where), 0.0)

    def most_shares(self, by_part: Floats) -> Floats:
        """By slot, the part of such prices that a demand charge could explain."""
        shares = np.where(self.at_peak, np.inf, 0.0)
        return np.subtract(by_part[self.slot_part], self.least, out=shares, where=self.at_peak & (self.least > -np.inf))
