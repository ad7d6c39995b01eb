"""The set of all optima of a solved system, on which a second objective can break ties."""

from collections.abc import Iterator
from dataclasses import replace
from typing import Any

import cvxpy as cp
import numpy as np
from cvxpy.constraints import Inequality

from evopt.models.system import Objective, Solution, System

_PRICELESS = 1e-8  # a normalised dual below this is rounding


def optimal_face(system: System, objective: Objective, solution: Solution) -> System:
    """A row with a price stays tight. The objective must have no quadratic part."""
    slack = system.rhs - system.rows @ solution.x
    face = system.held_at(
        solution.x, solution.y / solution.unit > np.maximum(slack, max(_PRICELESS, min(3 * solution.error, 1e-5)))
    )
    system.write_values(solution.x)
    pins = [] if objective.curved is None else list(_pin_curved(objective.curved))
    for constraint in filter(has_price, system.curved):
        for side in constraint.args:
            cone = not isinstance(constraint, Inequality) and not side.is_constant()
            pins += [side == side.value] if cone else _pin_curved(side)
    return replace(face, curved=(*system.curved, *pins))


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
