"""The optimum under demand charges: peaks are searched for, and accepted once prices prove them optimal."""

import numpy as np

from evopt.arrays import Floats, Ints
from evopt.errors import NeedsSolver
from evopt.explicit.sites.peak_search import find_stretches, new_soft, search_peaks, work_for
from evopt.explicit.sites.pricing import SitePrices
from evopt.explicit.sites.site import SiteFlow
from evopt.explicit.sites.soft_caps import Soft
from evopt.jit import lean_kernel
from evopt.problem.costs import QuadraticCurve
from evopt.problem.task import Hint

# A plain bill is given a quadratic part this many times smaller. The optimum with that is the flattest of the cheapest
# if it is among the cheapest at all, which it is once the part is small enough.
_BILL_WEIGHT = 1e4
_LONG_CHAIN = 12  # peaks
_NEAR_MISS = 1e-3  # of a charge: after a wider one, the shares found are no good guess


def optimum(site: SiteFlow) -> tuple[SitePrices, Hint | None]:
    """Leave the site solved. Returns its prices, and a hint for the next plan if there was a search."""
    curve, settled, hint = site.curve, site.charges.settled, site.task.hint
    if not len(settled) or not isinstance(curve, QuadraticCurve):
        # With one cost in every slot, the flattest load mostly has the lowest peaks too.
        site.start(heed_tariff=True)
        site.solve(settled + np.inf)
        if not (prices := _priced(site)).proven:
            raise NeedsSolver("a cost that is not quadratic, where the flattest load does not minimise a demand charge")
        return prices, None
    slots, peak = site.first + site.task.start, site.charges.peak
    guess, shares = settled.copy(), np.zeros(peak.shape)
    warm = hint is not None and hint[1].shape[1] == peak.shape[1] and _recall(hint, peak, slots, guess, shares)
    site.start(heed_tariff=bool(np.count_nonzero(guess)))
    if site.limits or not warm:  # the search takes any shortfall as it finds it
        site.solve(guess)
    if not warm:
        # Where a higher peak would cost the same, it may allow a flatter load, which only the search can tell.
        if (site.peaks - settled).max() <= site.noise and (prices := SitePrices(site)).no_peak_could_rise():
            return prices, None
        guess, shares = site.peaks.copy(), 0 * shares
    soft = new_soft(site, guess, shares, 2 * curve.a or 1.0)
    return _searched(site, soft, warm), (slots, guess[peak], shares)


def _searched(site: SiteFlow, soft: Soft, warm: bool) -> SitePrices:
    weight, price = _BILL_WEIGHT * site.curve.is_linear, site.charges.price
    missed = price  # at first every peak is wanted
    for _ in range(5):
        stretches = find_stretches(soft, site.vehicles.arrival, site.vehicles.departure, missed)
        longest, worst = int(stretches[:, 2].max(initial=0)), np.abs(missed / price).max()
        if weight and longest > _LONG_CHAIN and worst < 1e-2 / weight:
            # A saving can halve with every link of a chain, until no weight shows it. It is magnified instead.
            soft.price[:] += missed * (10 / weight / worst)
        elif weight and worst < 1e2 / weight:
            weight = min(1e3 * weight, 1e6 * _BILL_WEIGHT)
        state = site.flow, soft, *work_for(longest)
        site.run(
            search_peaks, *state, stretches, weight, warm, solves=1 if warm and longest <= _LONG_CHAIN else longest
        )
        site.solve(soft.kw)
        if (prices := _priced(site)).proven:
            return prices
        missed, warm = prices.missed, bool(np.abs(prices.missed / price).max() < _NEAR_MISS)
    raise NeedsSolver("these demand charges, whose peaks it could not prove optimal")


def _priced(site: SiteFlow) -> SitePrices:
    if (prices := SitePrices(site)).proven:
        return prices
    site.noise *= 30  # several peaks found together carry more rounding than one
    return SitePrices(site)


@lean_kernel
def _recall(hint: Hint, peak: Ints, slots: Ints, kw: Floats, shares: Floats) -> bool:
    """Raise the peaks `kw` to what an earlier plan had in the same slots, and take its shares. Returns if any rose."""
    (earlier_slots, earlier_kw, earlier_shares), at, rose = hint, 0, False
    for s, slot in enumerate(slots):
        while at < len(earlier_slots) - 1 and earlier_slots[at] < slot:
            at += 1
        for c, k in enumerate(peak[s]):
            if k >= 0 and earlier_slots[at] == slot:
                rose |= earlier_kw[at, c] > kw[k]
                kw[k], shares[s, c] = max(kw[k], earlier_kw[at, c]), earlier_shares[at, c]
    return rose
