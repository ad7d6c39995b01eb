"""What each built-in term requires of a result."""

import numpy as np
import pandas as pd

from evopt.arrays import Floats
from evopt.problem.batteries import allow_discharge, battery_bounds
from evopt.problem.task import Task
from evopt.problem.terms import V2G, DemandCharge, SiteLimit, Term, limit_sides
from evopt.results.audit import Audit


def check_built_in(term: Term, audit: Audit, task: Task) -> None:
    if isinstance(term, SiteLimit):
        _check_site_limit(term, audit)
    elif isinstance(term, DemandCharge):
        _check_demand_charge(term, audit)
    elif isinstance(term, V2G):
        _check_v2g(term, audit)


def _check_site_limit(term: SiteLimit, audit: Audit) -> None:
    for side, sign, kw in limit_sides(term):
        limit = audit.per_slot(kw, f"{side}_kw")
        load = sign * audit.total_load
        audit.require(f"{side} limit", load - np.maximum(limit, sign * audit.base_load), audit.kw)
        if side == "export" and audit.sessions["expected"].any():
            audit.duals = None  # real and expected vehicles then see different prices
        if audit.duals is not None and f"{side}_limit" in audit.duals:
            congestion = audit.duals[f"{side}_limit"] / audit.slot_hours
            audit.surcharge += sign * congestion
            _require_complementary(audit, f"{side} limit price", congestion, np.minimum(limit - load, audit.kw))


def _check_demand_charge(term: DemandCharge, audit: Audit) -> None:
    settled = max(audit.settled_peak_kw, 0.0)
    peak = audit.total_load.max(initial=settled)
    audit.cost += term.price_per_kw * peak
    if audit.duals is not None and "demand_charge" in audit.duals:
        shares = audit.duals["demand_charge"] / audit.slot_hours
        audit.surcharge += shares
        shares = np.append(shares, term.price_per_kw / audit.slot_hours - shares.sum())
        _require_complementary(audit, "demand charge", shares, peak - np.append(audit.total_load, settled))


def _check_v2g(term: V2G, audit: Audit) -> None:
    most = allow_discharge(audit)
    discharge = np.maximum(-audit.power, 0)
    audit.gain = term.efficiency * (audit.power + discharge) - discharge / term.efficiency
    wear = term.wear_per_kwh * audit.slot_hours * discharge.sum()
    audit.cost += wear
    tracked, floor, ceiling = battery_bounds(audit, most)
    if len(tracked):
        held = pd.Series(audit.gain[tracked] * audit.slot_hours).groupby(audit.session[tracked]).cumsum()
        size = max(audit.kw * audit.slot_hours, float(np.abs(held).max()))
        audit.require("battery", np.maximum(floor - held, held - ceiling), size)
    if audit.duals is not None and len(most):
        from evopt.results.battery_bill import cheapest_bill  # SciPy's optimisers are slow to import

        audit.cheapest_bill = cheapest_bill(term, audit, audit.duals["load"], most) - wear


def _require_complementary(audit: Audit, name: str, price: Floats, slack_kw: Floats) -> None:
    """A row's price is never negative, and is zero where the row has slack."""
    size = max(audit.price, float(np.abs(price).max(initial=0.0)))
    audit.require(name, np.maximum(-price, price * slack_kw / audit.kw), size)
