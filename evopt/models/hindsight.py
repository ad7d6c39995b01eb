"""What a user's terms make of a finished run, whose powers came from many plans or from none."""

from collections.abc import Sequence
from typing import Any

import cvxpy as cp
import numpy as np

from evopt.arrays import Floats
from evopt.errors import listing
from evopt.models.affine import Reader, stacked, values
from evopt.models.drafting import apply_terms, new_plan
from evopt.models.plan import Draft, Named, Plan
from evopt.models.solvers import SIDE_SOLVER, for_integers
from evopt.models.system import is_linear
from evopt.problem.incidence import summing
from evopt.problem.limits import gave_way, reverse_name
from evopt.problem.resolved import is_built_in
from evopt.problem.task import Task
from evopt.problem.terms import Term
from evopt.results.audit import Audit, Inspection
from evopt.results.term_checks import require_complementary

_BROKEN = 1e-6  # of the largest load


def troubles(task: Task, terms: Sequence[Term], power: Floats, slots_run: int) -> list[str]:
    """Where the terms' limits gave way in the first `slots_run` slots, also in those that no plan covered."""
    (plan, draft), found = _plan_at(task, power), []
    apply_terms(terms, plan, draft, task)
    rounding = _BROKEN * np.abs(task.total_load(power)).max(initial=0.0)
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


def broken_constraints(task: Task, terms: Sequence[Term], power: Floats) -> list[str]:
    """Notes on the users' constraints that each re-plan kept, but the whole run does not."""
    plan, draft = _plan_at(task, power)
    apply_terms([term for term in terms if not is_built_in(term)], plan, draft, task)
    rounding = _BROKEN * max(np.abs(task.total_load(power)).max(initial=0.0), plan.unit_kw)
    limits = {*draft.limits, *map(reverse_name, draft.limits)}
    rules = {name: named.kept() for name, named in draft.constraints.items() if name not in limits}
    excess = {name: np.max(rule.residual) for name, rule in rules.items() if rule.size and not rule.variables()}
    broken = [f"{name!r} by {amount:.6g}" for name, amount in excess.items() if amount > rounding]
    if (joint := {name: rule for name, rule in rules.items() if rule.variables()}) and _least(
        0.0, [*joint.values()], rounding
    ) is None:
        broken.append(listing(map(repr, joint)))
    why = "each re-plan sees only its own slots, so count `plan.past_load` or `delivered_kwh` in the term"
    return [f"the whole run breaks the constraint {which}: {why}" for which in broken]


def least_cost(task: Task, terms: Sequence[Term], power: Floats, served: Floats | None) -> float:
    """The cost of terms with variables of their own, at the best values that give each session its `served` kWh.

    NaN if they have no values that keep the terms' constraints.
    """
    plan, draft = _plan_at(task, power)
    apply_terms(terms, plan, draft, task)
    rules = [named.kept() for named in draft.constraints.values() if named.constraint.variables()]
    if served is not None and any(loss.variables() for loss in draft.losses):
        gained = summing(plan.session, len(served)) @ (power - sum(draft.losses))
        rules.append(gained == served / task.slot_hours)
    least = _least(sum(draft.costs), rules, _BROKEN * plan.unit_kw)
    return np.nan if least is None else least


def _least(cost: Any, rules: list[cp.Constraint], rounding: float) -> float | None:
    """The powers carry a solver's rounding, so the rules may be eased by that much."""
    for ease in (0.0, 1e-3 * rounding, rounding):
        eased = [
            ((cp.abs(rule.expr) if isinstance(rule, cp.constraints.Equality) else rule.expr) <= ease)
            if ease and isinstance(rule, cp.constraints.Equality | cp.constraints.Inequality)
            else rule
            for rule in rules
        ]
        problem = cp.Problem(cp.Minimize(cost), eased)
        if not problem.variables():
            return float(problem.objective.value)
        solver = for_integers(linear=problem.is_lp()) if problem.is_lp() or problem.is_mixed_integer() else SIDE_SOLVER
        if any(solver.run(problem, options, duals=False)[0] == cp.OPTIMAL for options in solver.settings()):
            return float(problem.value)
    return None


def check_as_applied(term: Term, audit: Audit, inspection: Inspection, task: Task) -> None:
    """Evaluate whatever `apply` writes without variables of its own, and report the rest."""
    name, power, load = type(term).__name__, cp.Variable(len(audit.power)), cp.Variable(len(audit.total_load))
    power.value, load.value = np.nan_to_num(audit.power), np.nan_to_num(audit.total_load)
    plan, draft = new_plan(task, power, load, float(np.abs(power.value).max(initial=0.0)) or 1.0, decided=True)
    plan.min_kw, plan.max_kw = audit.min_kw, audit.max_kw
    apply_terms([term], plan, draft, task)
    audit.min_kw, audit.max_kw = plan.min_kw, plan.max_kw

    def is_known(piece: Any) -> bool:
        return all(variable is power or variable is load for variable in piece.variables())

    for label, named in draft.constraints.items():
        if is_known(named.constraint):
            audit.require(label, named.kept().residual, audit.kw)
        else:
            audit.skip(f"constraint {label!r} of {name}, which has variables of its own")
    for cost in draft.costs:
        if not is_known(cost):
            audit.skip(f"the cost of {name}, which has variables of its own")
        audit.cost += float(cost.value) if is_known(cost) else np.nan
    for loss in draft.losses:
        audit.gain = audit.gain - (values(loss) if is_known(loss) else np.nan)
    if audit.duals is None:
        return
    rules, parts = [named.constraint for named in draft.constraints.values()], draft.costs + draft.losses
    straight = all(map(is_linear, rules)) and all(part.is_affine() for part in parts)
    if (
        straight
        and all(map(is_known, rules + parts))
        and not draft.repairs
        and audit.cheapest_bill is None
        and set(draft.constraints) <= set(audit.duals)
    ):
        _add_surcharges(audit, inspection, draft, power, load)
    else:
        audit.skip(f"how {name} bears on optimality, as it is not linear in the powers alone")
        audit.duals = None


def _add_surcharges(audit: Audit, inspection: Inspection, draft: Draft, power: cp.Variable, load: cp.Variable) -> None:
    """What a linear term adds to the price of each entry and of each slot, given its duals."""
    assert audit.duals is not None
    reader = Reader()
    by_entry, by_slot = reader.columns(power), reader.columns(load)
    weighted = [(cost, np.ones(1)) for cost in draft.costs]
    weighted += [(loss, audit.duals["energy"][audit.session] * audit.slot_hours) for loss in draft.losses]
    weighted += [
        (named.constraint.expr, np.ravel(audit.duals[label], order="F")) for label, named in draft.constraints.items()
    ]
    slopes = np.zeros(reader.width)
    for expression, weights in weighted:
        slopes += reader.form(expression).matrix(reader.width).T @ weights / audit.slot_hours
    inspection.entry_surcharge += slopes[by_entry]
    audit.surcharge += slopes[by_slot]
    for label, named in draft.constraints.items():
        if isinstance(named.constraint, cp.constraints.Inequality):
            _require_complementary(audit, label, named, abs(reader.form(named.constraint.expr).matrix(reader.width)))


def _require_complementary(audit: Audit, label: str, named: Named, sizes: Any) -> None:
    """Each row is measured in kW, through its largest coefficient."""
    assert audit.duals is not None
    per_kw = np.maximum(sizes.max(axis=1).toarray().ravel(), 1e-300)
    price, slack = (
        np.ravel(audit.duals[label], order="F") * per_kw / audit.slot_hours,
        -values(named.constraint.expr) / per_kw,
    )
    require_complementary(audit, f"{label} price", price, np.where(price == 0, 0.0, slack))


def _plan_at(task: Task, power: Floats) -> tuple[Plan, Draft]:
    """A plan whose powers are already decided, on which a term's cost can be read off."""
    unit_kw = float(np.abs(power).max(initial=0.0)) or 1.0
    return new_plan(task, cp.Constant(power), cp.Constant(task.total_load(power)), unit_kw, decided=True)


def first_slot_rows(task: Task, terms: Sequence[Term]) -> tuple[Floats, Floats, Floats]:
    """For vehicles that are all present: the linear rows on the first slot's powers alone, their limits, and max_kw."""
    power = cp.Variable(task.pointer[-1])
    load = task.base + summing(task.layout.slot, len(task.base)) @ power
    plan, draft = new_plan(task, power, load, 1.0, decided=True)
    apply_terms(terms, plan, draft, task)
    reader, first = Reader(), task.pointer[:-1]
    reader.columns(power)
    rules = [named.kept() for named in draft.constraints.values()]
    whole = stacked(
        [reader.form(rule.expr) for rule in rules if is_linear(rule) and isinstance(rule, cp.constraints.Inequality)]
    )
    matrix = whole.matrix(reader.width)
    matrix.eliminate_zeros()
    now = matrix[:, first]
    alone = (np.diff(now.indptr) == np.diff(matrix.indptr)) & (np.diff(now.indptr) > 0)
    return now[alone].toarray(), -whole.offset[alone], plan.max_kw[first]
