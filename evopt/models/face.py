"""The set of all optima of a solved problem, on which a second objective can break ties."""

from collections.abc import Iterator
from typing import Any

import cvxpy as cp
import numpy as np
from cvxpy.constraints import Equality, Inequality

from evopt.models.program import dual, is_linear, values

_PRICELESS = 1e-8  # a normalised dual below this is rounding


def optimal_face(problem: cp.Problem) -> list[cp.Constraint]:
    """Constraints that hold exactly at the optima: a row with a price stays tight.

    Rows are held where the solver left them, so that its rounding cannot make the set empty.
    """
    face = list(_pin_curved(problem.objective.expr))
    for constraint in problem.constraints:
        if not constraint.size:
            continue
        if not is_linear(constraint):
            face.append(constraint)
            for side in constraint.args if has_price(constraint) else ():
                cone = not isinstance(constraint, Inequality) and not side.is_constant()
                face += [side == side.value] if cone else _pin_curved(side)
            continue
        rows, now = cp.vec(constraint.expr, order="F"), values(constraint.expr)
        tight = isinstance(constraint, Equality) | (dual(constraint) > np.maximum(-now, _PRICELESS))
        if tight.any():
            face.append(rows[np.flatnonzero(tight)] == now[tight])
        if not tight.all():
            face.append(rows[np.flatnonzero(~tight)] <= np.maximum(now[~tight], 0))
    return face


def has_price(constraint: cp.Constraint) -> bool:
    return any(np.abs(variable.value).max() > 1e-6 for variable in constraint.dual_variables)


def _pin_curved(expression: Any) -> Iterator[cp.Constraint]:
    """Hold still whatever a curved function is applied to."""
    if expression.is_affine():
        return
    curved = not (expression.is_atom_convex() and expression.is_atom_concave())
    for argument in expression.args:
        if curved and argument.is_affine() and not argument.is_constant():
            yield argument == argument.value
        else:
            yield from _pin_curved(argument)
