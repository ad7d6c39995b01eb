"""What terms make of a finished run, whose powers came from many plans or from none."""

from collections.abc import Sequence

import cvxpy as cp
import numpy as np

from evopt.arrays import Floats
from evopt.models.drafting import apply_terms, new_plan
from evopt.models.plan import Draft, Plan
from evopt.models.solvers import SIDE_SOLVER
from evopt.problem.limits import gave_way
from evopt.problem.task import Task
from evopt.problem.terms import Term
from evopt.results.audit import Audit


def troubles(task: Task, terms: Sequence[Term], power: Floats, slots_run: int) -> list[str]:
    """Where the terms' limits gave way in the first `slots_run` slots, also in those that no plan covered."""
    (plan, draft), found = _plan_at(task, power), []
    apply_terms(terms, plan, draft, task)
    rounding = 1e-6 * np.abs(task.total_load(power)).max(initial=0.0)
    for concession in draft.concessions:
        concession.give.value, given = np.zeros(len(task.base)), np.zeros(len(task.base))
        for named in draft.constraints.values():
            rule = named.constraint
            gives_way = any(parameter is concession.give for parameter in rule.parameters())
            if gives_way and not rule.variables() and rule.size == len(given):
                given = np.maximum(given, rule.residual)
        given = np.where((concession.most > 0) & (given > rounding) & (np.arange(len(given)) < slots_run), given, 0)
        found += [gave_way(concession.trouble, given, task)] if given.any() else []
    return found


def least_cost(task: Task, term: Term, power: Floats) -> float:
    """The cost of a term with variables of its own, at their best values."""
    plan, draft = _plan_at(task, power)
    apply_terms([term], plan, draft, task)
    rules = [named.kept() for named in draft.constraints.values() if named.constraint.variables()]
    problem = cp.Problem(cp.Minimize(sum(draft.costs)), rules)
    SIDE_SOLVER.run(problem, {})
    return float(problem.value)


def check_as_applied(term: Term, audit: Audit, task: Task) -> None:
    """Evaluate whatever `apply` writes without variables of its own, and report the rest."""
    name = type(term).__name__
    plan, draft = _plan_at(task, audit.power)
    plan.min_kw, plan.max_kw = audit.min_kw, audit.max_kw
    apply_terms([term], plan, draft, task)
    audit.min_kw, audit.max_kw = plan.min_kw, plan.max_kw
    for label, named in draft.constraints.items():
        if named.constraint.variables():
            audit.skip(f"constraint {label!r} of {name}, which has variables of its own")
        else:
            audit.require(label, named.kept().residual, audit.kw)
    for cost in draft.costs:
        if cost.variables():
            audit.skip(f"the cost of {name}, which has variables of its own")
        audit.cost += np.nan if cost.variables() else float(cost.value)
    for loss in draft.losses:
        audit.gain = audit.gain - (np.nan if loss.variables() else loss.value)
    written = draft.constraints or draft.costs or draft.losses
    if audit.duals is not None and (written or plan.min_kw.any() or audit.cheapest_bill is not None):
        audit.skip(f"how {name} bears on optimality")
        audit.duals = None


def _plan_at(task: Task, power: Floats) -> tuple[Plan, Draft]:
    """A plan whose powers are already decided, on which a term's cost can be read off."""
    unit_kw = float(np.abs(power).max(initial=0.0)) or 1.0
    return new_plan(task, cp.Constant(power), cp.Constant(task.total_load(power)), unit_kw)
