"""The baseline that schedules nothing."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from evopt import routes
from evopt.problem.costs import Cost, curve_on
from evopt.problem.limits import limit_names, refuse_dearer_export
from evopt.problem.scenario import Scenario, task_of
from evopt.problem.task import Outcome
from evopt.problem.terms import V2G, Term
from evopt.results.schedule import Schedule


def plug_and_charge(scenario: Scenario, cost: Cost | None = None, terms: Sequence[Term] = ()) -> Schedule:
    """Each vehicle draws full power from arrival until it has its energy. It has no prices.

    Terms' costs and V2G's charging losses count. Their constraints, such as a site limit, are not heeded.
    """
    task = task_of(scenario)
    curve = curve_on(cost, task.site.grid)
    route = routes.choose(curve, terms, "auto", {})
    refuse_dearer_export(curve, task, lambda: task.base, {})
    efficiency = min((term.efficiency for term in route.terms if isinstance(term, V2G)), default=1.0)
    fleet, layout = task.fleet, task.layout
    max_kw = fleet.max_kw[layout.session]
    elapsed = np.maximum(layout.slot - fleet.arrival[layout.session], 0)
    drawn = np.multiply(max_kw, elapsed, out=np.zeros(len(elapsed)), where=elapsed > 0)
    power = np.clip(fleet.need[layout.session] / efficiency / task.slot_hours - drawn, 0, max_kw * layout.presence)
    load = task.total_load(power)
    total = task.slot_hours * curve.total(load) + route.term_cost(task, power)
    served = fleet.need
    if efficiency < 1:
        served = np.minimum(served, efficiency * task.per_session(task.power_limits()) * task.slot_hours)
    unpriced = np.full(len(fleet), np.nan)
    outcome = Outcome("none", power, load, served, unpriced, unpriced, curve.slope(load), total)
    outcome.limit_prices = {name: np.full(len(load), np.nan) for name in limit_names(route.terms)}
    return route.schedule(replace(task, fleet=replace(fleet, need=served)), outcome, curve, "Plug-and-charge")
