"""What each built-in term means in a model."""

from typing import Any

import numpy as np

from evopt.arrays import Floats
from evopt.models.plan import OUT_OF_REACH, Draft, Plan
from evopt.models.v2g import add_v2g
from evopt.problem.limits import base_breaks, limits_of, reverse_name
from evopt.problem.peaks import dual_names, peaks_of
from evopt.problem.resolved import EXPORT, IMPORT, Terms
from evopt.problem.task import EXPECTED, Task
from evopt.problem.terms import V2G, BuiltIn, DemandCharge


def add_built_in(term: BuiltIn, plan: Plan, draft: Draft, task: Task) -> None:
    if isinstance(term, DemandCharge):
        _add_demand_charge(term, plan, draft, task)
    elif isinstance(term, V2G):
        add_v2g(term, plan, task)
        draft.efficiency *= term.efficiency
    else:
        draft.limit_terms.append(term)


def add_limits(plan: Plan, draft: Draft, task: Task) -> None:
    """Last of all, so that limits on the same load are one constraint, and it is known who may discharge."""
    draft.limits = limits_of(Terms(draft.limit_terms), task)
    for name, limit in draft.limits.items():
        if limit.members is None:
            excess = (plan.base_load if name == IMPORT else -plan.base_load) - limit.kw
            give = plan.concede(base_breaks(name), np.maximum(excess, 0))
            # An expected arrival may never come, so it cannot be what absorbs an export.
            load = plan.expected_load - plan.total_load if name == EXPORT else plan.total_load
            _add_bound(plan, name, load - give, limit.kw, -excess)
        elif (entries := limit.members[plan.session]).any():
            _add_bound(plan, name, plan.load_of(limit.members), limit.kw, limit.kw)
            if (plan.min_kw[entries] < 0).any():
                real = limit.members & (task.fleet.rank != EXPECTED)
                _add_bound(plan, reverse_name(name), -plan.load_of(real), limit.kw, limit.kw)


def _add_bound(plan: Plan, name: str, load: Any, kw: Floats, room_kw: Floats) -> None:
    near = room_kw <= OUT_OF_REACH * plan.unit_kw * len(plan.slot)
    plan.add_constraint(name, load <= np.where(near, kw, 0), near)


def _add_demand_charge(term: DemandCharge, plan: Plan, draft: Draft, task: Task) -> None:
    if term.price_per_kw:
        draft.demand_charges += 1
        peaks, (shares, settled) = peaks_of(term, task), dual_names(draft.demand_charges)
        peak = plan.variable(() if peaks.whole_run else len(peaks.settled))
        below_peak = plan.total_load <= (peak if peaks.whole_run else peak[peaks.period])
        plan.add_constraint(shares, below_peak, None if peaks.counted.all() else peaks.counted)
        plan.add_constraint(settled, peaks.settled.reshape(peak.shape) <= peak)
        plan.add_cost(term.price_per_kw * peak.sum())
