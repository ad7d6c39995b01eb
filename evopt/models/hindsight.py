"""What terms make of a finished run, whose powers came from many plans or from none."""

from collections.abc import Sequence

import cvxpy as cp
import numpy as np

from evopt.arrays import Floats
from evopt.models.plan import Term, plan_at
from evopt.models.solvers import auxiliary
from evopt.problem.task import Task
from evopt.results.verification import Audit


def term_cost(task: Task, terms: Sequence[Term], power: Floats) -> float:
    audit, total = Audit(task, power), 0.0
    for term in terms:
        audit.cost = 0.0
        term.check(audit)
        total += _least_cost(task, term, power) if np.isnan(audit.cost) else audit.cost
    return float(total)


def troubles(task: Task, terms: Sequence[Term], power: Floats, slots_run: int) -> list[str]:
    """Where the terms' limits gave way in the first `slots_run` slots, also in those that no plan covered."""
    plan, found = plan_at(task, power), []
    plan._apply(terms)
    rounding = 1e-6 * np.abs(task.total_load(power)).max(initial=0.0)
    for concession in plan._concessions:
        concession.give.value, given = np.zeros(len(task.base)), np.zeros(len(task.base))
        for named in plan._constraints.values():
            rule = named.constraint
            gives_way = any(parameter is concession.give for parameter in rule.parameters())
            if gives_way and not rule.variables() and rule.size == len(given):
                given = np.maximum(given, rule.residual)
        given = np.where((concession.most > 0) & (given > rounding) & (np.arange(len(given)) < slots_run), given, 0)
        found += [concession.describe(given, task)] if given.any() else []
    return found


def _least_cost(task: Task, term: Term, power: Floats) -> float:
    """The cost of a term with variables of its own, at their best values."""
    plan = plan_at(task, power)
    plan._apply([term])
    rules = [named.kept() for named in plan._constraints.values() if named.constraint.variables()]
    problem = cp.Problem(cp.Minimize(sum(plan._costs)), rules)
    auxiliary(problem).run(problem)
    return float(problem.value)
