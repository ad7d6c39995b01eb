"""What each built-in term means in a model."""

import numpy as np

from evopt.models.plan import OUT_OF_REACH, Plan
from evopt.models.v2g import add_v2g
from evopt.problem.task import Task
from evopt.problem.terms import V2G, BuiltIn, DemandCharge, SiteLimit, limit_sides


def add_built_in(term: BuiltIn, plan: Plan, task: Task) -> None:
    if isinstance(term, SiteLimit):
        _add_site_limit(term, plan)
    elif isinstance(term, DemandCharge):
        _add_demand_charge(term, plan)
    elif isinstance(term, V2G):
        add_v2g(term, plan)


def _add_site_limit(term: SiteLimit, plan: Plan) -> None:
    for side, sign, kw in limit_sides(term):
        limit = plan.per_slot(kw, f"{side}_kw")
        excess = sign * plan.base_load - limit
        give = plan.concede(f"the base load alone breaks the site's {side} limit", np.maximum(excess, 0))
        # An expected arrival may never come, so it cannot be what absorbs an export.
        load = plan.total_load if side == "import" else plan.expected_load - plan.total_load
        near = excess >= -OUT_OF_REACH * plan.unit_kw * len(plan.slot)
        plan.add_constraint(f"{side}_limit", load <= np.where(near, limit, 0) + give, near)


def _add_demand_charge(term: DemandCharge, plan: Plan) -> None:
    if term.price_per_kw:
        peak = plan.variable()
        plan.add_constraint("demand_charge", plan.total_load <= peak)
        plan.add_constraint("settled_peak", max(plan.settled_peak_kw, 0.0) <= peak)
        plan.add_cost(term.price_per_kw * peak)
