"""Prices, limit prices and duals of a solved site."""

import numpy as np

from evopt.arrays import Floats, Ints
from evopt.explicit.sites.bounds import PriceBounds
from evopt.explicit.sites.peak_prices import PeakPrices, finite_between
from evopt.explicit.sites.site import SiteFlow
from evopt.problem.limits import EXPORT, IMPORT, Limit, reverse_name
from evopt.problem.peaks import Peaks, dual_names


class SitePrices:
    """In currency per kWh, but limit prices and the duals of limits are per kW."""

    def __init__(
        self, site: SiteFlow, bounds: PriceBounds, peaks: Peaks | None = None, caps: Floats | None = None
    ) -> None:
        self._site, self._bounds, self._peaks, self._hours = site, bounds, peaks, site.task.slot_hours
        self._part, self._shared = bounds.order.part, None
        self._low, self._high, self.violation = bounds.low, bounds.high, 0.0
        if peaks is not None and caps is not None:
            self._rising = caps > peaks.settled + site.noise
            self._shared = shared = PeakPrices(bounds, peaks, peaks.price_per_kw / self._hours, self._rising)
            self._low, self._high, self.violation = shared.low, shared.high, shared.violation

    def ranges(self) -> tuple[Floats, Floats]:
        parts = self._session_parts()
        return self._low[parts], self._high[parts]

    def by_slot(self) -> Floats:
        parts = self._group_parts(self._site.real_group)
        return np.where(self._low[parts] > -np.inf, self._low[parts], self._high[parts])

    def limit_prices(self, limits: dict[str, Limit]) -> dict[str, Floats]:
        site, bounds = self._site, self._bounds
        prices = {name: np.zeros(site.slots) for name in limits}
        if IMPORT in limits and len(full := np.flatnonzero(bounds.most == np.inf)):
            least = self._low[bounds.slot_part[full]]
            if self._shared is not None and (at_peak := bounds.at_peak[full]).any():
                least[at_peak] = self._shared.least_unexplained(full[at_peak])
            prices[IMPORT][full] = least - bounds.following[full]
        if EXPORT in limits:
            full = np.flatnonzero(bounds.least == -np.inf)
            prices[EXPORT][full] = bounds.last[full] - self._high[bounds.slot_part[full]]
        for g, branch in enumerate(site.tree.branches):
            own, parent = self._group_parts(g + 1), self._group_parts(site.tree.parent[g])
            if branch.upper:
                np.maximum(prices[branch.upper], self._least_steps(own, parent), out=prices[branch.upper])
            if branch.lower:
                np.maximum(prices[branch.lower], self._least_steps(parent, own), out=prices[branch.lower])
        return {name: self._hours * np.maximum(price, 0.0) for name, price in prices.items()}

    def _least_steps(self, upper: Ints, lower: Ints) -> Floats:
        return self._low[upper] - self._high[lower] if self._shared is None else self._shared.least_steps(upper, lower)

    def duals(self, limits: dict[str, Limit]) -> dict[str, Floats]:
        """One optimal choice, under the names and signs of the solver route."""
        site, bounds, hours = self._site, self._bounds, self._hours
        price = finite_between(self._low, self._high) if self._shared is None else self._shared.one_solution()
        duals = {"energy": price[self._session_parts()], "load": price[self._group_parts(site.real_group)]}
        duals |= {name: np.zeros(site.slots) for name in limits}
        rest = price[bounds.slot_part]
        if self._peaks is not None:
            shares = self._shares(price, self._peaks)
            unshared = np.maximum(self._peaks.price_per_kw - hours * self._peaks.sums(shares), 0.0)
            duals |= zip(
                dual_names(1), (hours * shares, unshared.squeeze() if self._peaks.whole_run else unshared), strict=True
            )
            rest = rest - shares
        if IMPORT in limits:
            duals[IMPORT] = hours * np.maximum(rest - bounds.following, 0.0) * (bounds.most == np.inf)
        if EXPORT in limits:
            duals[EXPORT] = hours * np.maximum(bounds.last - rest, 0.0) * (bounds.least == -np.inf)
        for g, branch in enumerate(site.tree.branches):
            step = hours * (price[self._group_parts(g + 1)] - price[self._group_parts(site.tree.parent[g])])
            if branch.upper:
                duals[branch.upper] = np.maximum(step, 0.0)
            if branch.lower == EXPORT or (branch.lower and site.vehicles.discharge_kw.any()):
                duals[EXPORT if branch.lower == EXPORT else reverse_name(branch.lower)] = np.maximum(-step, 0.0)
        return duals | self._battery_duals(price)

    def _shares(self, price: Floats, peaks: Peaks) -> Floats:
        """What each slot must bear of the charge, and where the peak rose, the rest spread as they can take it."""
        charge = peaks.price_per_kw / self._hours
        shares = self._bounds.least_shares(price)
        room = np.clip(self._bounds.most_shares(price) - shares, 0.0, charge)
        rest, total = self._rising * np.maximum(charge - peaks.sums(shares), 0.0), peaks.sums(room)
        return shares + room * np.divide(np.minimum(rest, total), total, out=total, where=total > 0)[peaks.period]

    def _battery_duals(self, price: Floats) -> dict[str, Floats]:
        site, net = self._site, self._site.net
        if not len(net.above):
            return {}
        rows = np.flatnonzero(net.stores[site.class_of])
        counts = np.diff(site.task.pointer)[rows]
        entries = np.arange(counts.sum()) + (net.pointer[site.class_of[rows]] - counts.cumsum() + counts).repeat(counts)
        by_entry = price[self._part[len(net.load) + len(net.stores) :]]
        worth, step = by_entry[entries], np.diff(by_entry)[entries]
        return {
            "battery_balance": self._hours * (worth - price[self._session_parts()[rows]].repeat(counts)),
            "battery_floor": np.maximum(-step, 0.0),
            "battery_capacity": np.maximum(step, 0.0),
        }

    def _session_parts(self) -> Ints:
        return self._part[len(self._site.net.load) + self._site.class_of]

    def _group_parts(self, group: int) -> Ints:
        return self._part[group * self._site.slots : (group + 1) * self._site.slots]
