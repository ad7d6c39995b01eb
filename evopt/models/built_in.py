"""What each built-in term means in a model."""

from typing import Any

import cvxpy as cp
import numpy as np

from evopt.arrays import Floats
from evopt.models.plan import OUT_OF_REACH, Draft, Plan
from evopt.models.v2g import add_v2g
from evopt.problem.limits import base_breaks, limits_of, reverse_name
from evopt.problem.peaks import dual_names, peaks_of
from evopt.problem.resolved import EXPORT, IMPORT, Terms, only_v2g
from evopt.problem.task import EXPECTED, Task
from evopt.problem.terms import BuiltIn, DemandCharge


def add_built_in(term: BuiltIn, plan: Plan, draft: Draft, task: Task) -> None:
    alone = Terms([term])
    for charge in alone.paid_charges:
        _add_demand_charge(charge, plan, draft, task)
    if alone.v2g:
        draft.v2g = only_v2g(draft.v2g, alone.v2g)
        add_v2g(alone.v2g, plan, task)
    draft.limit_terms += [term] if alone.limits else []


def add_limits(plan: Plan, draft: Draft, task: Task) -> None:
    """Last of all, so that limits on the same load are one constraint, and it is known who may discharge."""
    draft.limits = limits_of(Terms(draft.limit_terms), task)
    for name, limit in draft.limits.items():
        if limit.members is None:
            excess = (plan.base_load if name == IMPORT else -plan.base_load) - limit.kw
            give = plan.concede(base_breaks(name), np.maximum(excess, 0))
            # An expected arrival may never come, so it cannot be what absorbs an export.
            load = -plan.total_load if name == EXPORT else plan.total_load
            load = load + plan.expected_load if name == EXPORT and (task.fleet.rank == EXPECTED).any() else load
            _add_bound(plan, name, load - give if (excess > 0).any() else load, limit.kw, -excess)
        elif (entries := limit.members[plan.session]).any():
            _add_bound(plan, name, plan.load_of(limit.members), limit.kw, limit.kw)
            if (plan.min_kw[entries] < 0).any():
                real = limit.members & (task.fleet.rank != EXPECTED)
                _add_bound(plan, reverse_name(name), -plan.load_of(real), limit.kw, limit.kw)


def _add_bound(plan: Plan, name: str, load: Any, kw: Floats, room_kw: Floats) -> None:
    near = room_kw <= OUT_OF_REACH * plan.unit_kw * len(plan.slot)
    plan.add_constraint(name, load <= cp.Constant(np.where(near, kw, 0), name=name), near)


def _add_demand_charge(term: DemandCharge, plan: Plan, draft: Draft, task: Task) -> None:
    draft.demand_charges += 1
    peaks, (shares, settled) = peaks_of(term, task), dual_names(draft.demand_charges)
    peak = cp.Variable(() if peaks.whole_run else len(peaks.settled), name=settled.removeprefix("settled_"))
    plan.add_constraint(shares, plan.total_load <= (peak if peaks.whole_run else peak[peaks.period]), peaks.counted)
    plan.add_constraint(settled, cp.Constant(peaks.settled.reshape(peak.shape), name=settled) <= peak)
    plan.add_cost(term.price_per_kw * (peak if peaks.whole_run else cp.sum(peak)))
