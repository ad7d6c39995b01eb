"""Prices for a problem of the user's own that holds a model."""

from typing import Any

import cvxpy as cp
import numpy as np

from evopt.errors import InputError, SolverError
from evopt.models.minimising import best_integers, minimise
from evopt.models.plan import is_comparison
from evopt.models.program import Program
from evopt.models.reading import Prices
from evopt.models.scaling import Scaled
from evopt.models.solvers import SIDE_SOLVER, Solver
from evopt.models.standard_form import has_integers


def prices_after(program: Program, problem: cp.Problem | None, own: list[cp.Constraint]) -> tuple[Scaled, Prices]:
    """After the user's solve of `problem`, or else of an unknown one that holds the model's `own` constraints.

    CVXPY gives no duals for integer problems, nor for the rows that it adds itself. Those take one more solve.
    """
    if problem is not None and not {program.energy.id, program.balance.id} <= {rule.id for rule in problem.constraints}:
        raise InputError("this problem does not hold the model's constraints; build it from model.constraints")
    if problem is None or not problem.is_dcp():
        return _as_they_are(Scaled(program, cp.Problem(cp.Minimize(0), program.all_but_bounds(own))), own)
    whole, given = has_integers(problem), problem.constraints
    scaled = Scaled(program, cp.Problem(problem.objective, program.all_but_bounds(given) + _integers_kept(problem)))
    system, shown = scaled.system(), sum(rule.size for rule in given if isinstance(rule, cp.constraints.Inequality))
    if not whole and shown == np.count_nonzero(~system.equal):
        return _as_they_are(scaled, given)
    try:
        if whole:
            chosen = best_integers(system, scaled.goal, Solver.named(problem.solver_stats.solver_name, {}))
            if chosen is None:
                raise SolverError("with its integers rounded the problem has no optimum; solve it more tightly")
            system = system.with_integers_at(chosen)
        scaled.write(system, solution := minimise(system, scaled.goal, SIDE_SOLVER))
    except SolverError:
        if whole:
            raise
        return _as_they_are(scaled, given)
    prices = Prices.ranged(scaled, system, system.slack(solution.x), solution.y)
    problem.unpack(problem.solution)  # the user's own optimum, for which these prices hold too
    return scaled, prices


def _as_they_are(scaled: Scaled, constraints: list[cp.Constraint]) -> tuple[Scaled, Prices]:
    real = [rule for rule in constraints if is_comparison(rule) and rule.expr.is_real()]
    return scaled, Prices.ranged(scaled, scaled.system(), *scaled.read(real))


def _integers_kept(problem: cp.Problem) -> list[Any]:
    """Where several choices of the integers are optimal, the prices must be those of the user's."""
    whole = [v for v in problem.variables() if v.attributes["boolean"] is True or v.attributes["integer"] is True]
    kept = [variable == np.round(np.asarray(variable.value)) for variable in whole]
    for chosen, choices in (rule.args for rule in problem.constraints if isinstance(rule, cp.FiniteSet)):
        options = np.ravel(choices.value)
        kept.append(chosen == options[np.abs(np.asarray(chosen.value)[..., None] - options).argmin(axis=-1)])
    return kept
