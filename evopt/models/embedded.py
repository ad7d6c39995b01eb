"""Duals for a user's own problem with integer variables, which its solver did not give."""

from typing import Any, cast

import cvxpy as cp
import numpy as np

from evopt.errors import SolverError
from evopt.models.solvers import SIDE_SOLVER


def with_integers_fixed(problem: cp.Problem) -> list[cp.Constraint]:
    """Solve again with the integers as constants. Returns the constraints so changed; the given ones get the duals."""
    whole = [
        v for v in problem.variables() if v.attributes["boolean"] is not False or v.attributes["integer"] is not False
    ]
    if any(v.attributes["boolean"] is not True and v.attributes["integer"] is not True for v in whole):
        raise SolverError("a variable that is only partly integer cannot be fixed for prices; split it in two")
    constants = {id(variable): cp.Constant(np.round(np.asarray(variable.value))) for variable in whole}
    rules = [
        rule.tree_copy(constants) if any(id(variable) in constants for variable in rule.variables()) else rule
        for rule in problem.constraints
    ]
    live = [rule for rule in rules if rule.variables()]
    fixed = cp.Problem(cast(Any, problem.objective).tree_copy(constants), live)
    if not any(SIDE_SOLVER.run(fixed, options)[0] == cp.OPTIMAL for options in SIDE_SOLVER.settings()):
        raise SolverError(
            "with its integers rounded the problem has no optimum, and so no prices; solve it more tightly"
        )
    for given, rule in zip(problem.constraints, rules, strict=True):
        for own, copy in zip(given.dual_variables, rule.dual_variables, strict=True):
            own.save_value(copy.value if rule.variables() else np.zeros(own.shape))
    return live
