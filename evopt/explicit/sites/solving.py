"""The optimum of a task with built-in terms or sell prices."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from evopt.arrays import Bools, Floats, Ints
from evopt.errors import NeedsSolver, listing
from evopt.explicit.route import NAME
from evopt.explicit.sites.bounds import PriceBounds
from evopt.explicit.sites.peak_search import search_cap
from evopt.explicit.sites.pricing import SitePrices
from evopt.explicit.sites.residual import least_met
from evopt.explicit.sites.site import SiteFlow
from evopt.problem.batteries import batteries_of
from evopt.problem.costs import Curve, QuadraticCurve, SmoothCurve
from evopt.problem.limits import EXPORT, IMPORT, Limit, base_breaks, gave_way, limits_of, refuse_dearer_export
from evopt.problem.peaks import Peaks, peaks_of
from evopt.problem.task import EXPECTED, NEW, PROMISED, Outcome, Task
from evopt.problem.terms import V2G, DemandCharge, Term, is_built_in
from evopt.problem.validation import limit_error, shortfall_error, unmet_error

_INHERITED = 1e-6  # of a need: what the rounding of a solver's earlier plan may leave undeliverable
_OPTIMAL = 1e-10  # of the largest price


def obstacle(terms: Sequence[Term]) -> str | None:
    """What makes these terms no flow problem, whatever the sessions are."""
    if own := [type(term).__name__ for term in terms if not is_built_in(term)]:
        return f"the terms {listing(own)}"
    if any(isinstance(term, V2G) and (term.efficiency < 1 or term.wear_per_kwh) for term in terms):
        return "V2G with losses or wear"
    if sum(isinstance(term, DemandCharge) and term.price_per_kw > 0 for term in terms) > 1:
        return "two demand charges at once"
    return None


def plan(task: Task, curve: Curve, terms: Sequence[Term], with_duals: bool) -> Outcome:
    """Raises `NeedsSolver` for the few mixes that only the sessions show to be no flow problem."""
    fleet, limits = task.fleet, limits_of(terms, task)
    if not task.stop:
        return Outcome.empty(NAME)
    v2g = any(isinstance(term, V2G) for term in terms)
    charge = next((term for term in terms if isinstance(term, DemandCharge) and term.price_per_kw), None)
    peaks = None if charge is None else peaks_of(charge, task)

    batteries = batteries_of(fleet, v2g)
    refuse_dearer_export(
        curve,
        task,
        lambda: task.total_load(-batteries.discharge_kw[task.layout.session] * task.layout.presence),
        limits,
    )
    site = SiteFlow(task, curve, _with_export_conceded(task, limits, v2g), batteries)
    prices = _optimum(site, peaks)
    load = site.load.copy()
    if isinstance(curve, SmoothCurve):
        curve.slope(np.append(task.base, load))  # refuses a cost that is not convex between the two
    troubles = _troubles(site, limits)
    low, high = prices.ranges()
    cost = task.slot_hours * curve.total(load) + (0.0 if peaks is None else peaks.cost(load))
    served = _served(site, limits)
    outcome = Outcome(NAME, site.power(), load, served, low, fleet.capped(high), prices.by_slot(), cost)
    outcome.limit_prices, outcome.caveats = prices.limit_prices(limits), troubles
    outcome.duals = prices.duals(limits) if with_duals else None
    return outcome


def _optimum(site: SiteFlow, peaks: Peaks | None) -> SitePrices:
    curve, uncapped = site.curve, np.full(site.slots, np.inf)
    site.start(heed_tariff=peaks is None or bool(peaks.settled.any()))
    if peaks is None:
        site.solve(uncapped)
        return SitePrices(site, PriceBounds(site, uncapped))
    price = peaks.price_per_kw / site.task.slot_hours
    if isinstance(curve, QuadraticCurve) and len(peaks.settled) == 1:
        cap, bounds = search_cap(site, curve, float(peaks.settled[0]), price)
        return SitePrices(site, bounds, peaks, np.array([cap]))
    if not isinstance(curve, QuadraticCurve):
        site.solve(uncapped)  # with the same cost in every slot, the flattest load also has the lowest peak
        if (prices := _if_optimal(site, peaks, price)) is None:
            raise NeedsSolver("a cost that is not quadratic where stays link the periods of a demand charge")
        return prices
    if _keeps(site, peaks.settled[peaks.period]) and (prices := _if_optimal(site, peaks, price)) is not None:
        return prices
    from evopt.explicit.sites.linked_peaks import candidate_caps  # SciPy's graphs are slow to import

    for caps in candidate_caps(site, curve, peaks, price):
        if not _keeps(site, caps[peaks.period]):
            site.solve(peaks.reached(site.load)[peaks.period])
        if (prices := _if_optimal(site, peaks, price)) is not None:
            return prices
    raise NeedsSolver("these linked periods of a demand charge, whose peaks it could not prove optimal")


def _keeps(site: SiteFlow, cap: Floats) -> bool:
    site.solve(cap)
    return bool((site.load <= cap + site.noise).all())


def _if_optimal(site: SiteFlow, peaks: Peaks, price: float) -> SitePrices | None:
    caps, noise = peaks.reached(site.load), site.noise
    for blur in (1, 30):  # several caps found together carry more rounding than one
        site.noise = blur * noise
        bounds = PriceBounds(site, caps[peaks.period])
        prices = SitePrices(site, bounds, peaks, caps)
        if prices.violation <= _OPTIMAL * max(price, np.abs(bounds.last[bounds.at_peak]).max(initial=0.0)):
            return prices
    return None


def _with_export_conceded(task: Task, limits: dict[str, Limit], v2g: bool) -> dict[str, Limit]:
    """With a forecast, an export limit is a feeder of the real vehicles, so how far it gives way is settled first."""
    if EXPORT not in limits or (task.base >= -limits[EXPORT].kw).all() or (real := task.fleet.rank != EXPECTED).all():
        return limits
    own = replace(task, fleet=task.fleet.take(np.flatnonzero(real)))
    theirs = {
        name: Limit(limit.kw, None if limit.members is None else limit.members[real]) for name, limit in limits.items()
    }
    site = SiteFlow(own, QuadraticCurve(1.0, 0.0), theirs, batteries_of(own.fleet, v2g))
    _optimum(site, None)
    return limits | {EXPORT: Limit(np.maximum(limits[EXPORT].kw, -site.load))}


def _troubles(site: SiteFlow, limits: dict[str, Limit]) -> tuple[str, ...]:
    task, troubles = site.task, []
    if not site.group_nodes and EXPORT not in limits and (site.load <= site.most + site.noise).all():
        return ()
    rounding = site.noise + _INHERITED * float(
        np.abs(site.vehicles.need[task.fleet.rank[site.leader] == PROMISED]).max(initial=0.0)
    )
    if site.unplaced() > rounding:
        raise unmet_error(limits, task)
    for name, sign in ((IMPORT, 1), (EXPORT, -1)):
        if name in limits and (excess := sign * site.load - limits[name].kw).max() > site.noise:
            if (sign * (site.load - task.base) > rounding)[excess > rounding].any():
                raise unmet_error(limits, task)
            given = np.where((excess > site.noise) & (sign * task.base > limits[name].kw), excess, 0.0)
            troubles += [gave_way(base_breaks(name), given, task)] if given.any() else []
    if troubles and not task.excuses_limits():
        raise limit_error(troubles)
    return tuple(troubles)


def _served(site: SiteFlow, limits: dict[str, Limit]) -> Floats:
    task, fleet = site.task, site.task.fleet
    if (missing := site.missing_kwh()) is None:
        return fleet.need
    inherited = (fleet.rank == PROMISED) & (missing <= _INHERITED * fleet.energy.max())
    if (~inherited & (fleet.rank == PROMISED)).any() and not task.disrupted:
        raise unmet_error(limits, task)
    if (short := (missing > 0) & (fleet.rank == NEW)).any() and not (task.allow_shortfall or task.disrupted):
        binding, slots = _collision(site, limits, np.flatnonzero(short))
        raise shortfall_error(fleet.labels[short], missing[short], binding, task.slots[slots])
    return np.where(inherited, fleet.need, fleet.need - missing)


def _collision(site: SiteFlow, limits: dict[str, Limit], short: Ints) -> tuple[str, Bools]:
    """The limits that the vehicles `short` run into, and in which slots."""
    order, task = site.price_order(), site.task
    sources = order.part[len(site.net.load) + site.class_of[short]]
    reach = least_met(order.dearer, sources, np.zeros(len(short)))[order.part[: site.slots + site.group_nodes]]
    blocked = (reach == 0).reshape(-1, site.slots)
    names = [IMPORT] if blocked[0].any() else []
    for g, branch in enumerate(site.tree.branches):
        names += [branch.upper] if branch.upper and (blocked[g + 1] & ~blocked[site.tree.parent[g]]).any() else []
    cause = listing(names)
    for name, sign in ((IMPORT, 1), (EXPORT, -1)):
        if name in limits and (excess := np.maximum(sign * task.base - limits[name].kw, 0)).any():
            cause += f" ({gave_way(base_breaks(name), excess, task)})"
    return cause, blocked.any(axis=0)
