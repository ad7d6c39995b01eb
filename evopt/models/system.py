"""A model's linear part as matrices, on which every solve and every side question is set."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import cvxpy as cp
import numpy as np
from cvxpy.constraints import Equality, Inequality
from scipy import sparse

from evopt.arrays import Bools, Floats, Ints
from evopt.models.affine import Form, Reader, stacked, values

_UNDERSTOOD = ("nonneg", "nonpos", "bounds", "integer", "boolean")


def is_linear(constraint: cp.Constraint) -> bool:
    return isinstance(constraint, Equality | Inequality) and bool(constraint.expr.is_affine())


def dual(constraint: cp.Constraint) -> Floats:
    return np.ravel(np.asarray(constraint.dual_value, dtype=float), order="F") if constraint.size else np.empty(0)


@dataclass(frozen=True, eq=False)
class Objective:
    """½·x·diag(curvature)·x + slope·x, plus a CVXPY expression for whatever is neither."""

    curvature: Floats
    slope: Floats
    curved: Any = None

    @property
    def is_linear(self) -> bool:
        return self.curved is None and not self.curvature.any()


def linear(slope: Floats) -> Objective:
    return Objective(np.zeros(len(slope)), slope)


@dataclass(frozen=True, eq=False)
class Solution:
    """Values by column, and duals by row with CVXPY's signs. `error` is the worst optimality condition."""

    x: Floats
    y: Floats
    error: float = 0.0
    seconds: float = np.nan
    unit: float = 1.0  # the size of the duals that matter, to which they are accurate


@dataclass(frozen=True, eq=False)
class Box:
    """The rows of one column as its bounds, each with the row that sets it or -1, and the `general` rows."""

    low: Floats
    high: Floats
    low_row: Ints
    high_row: Ints
    general: Ints


@dataclass(frozen=True, eq=False)
class System:
    """rows·x ≤ rhs, or = where `equal`, beside the `curved` constraints on the CVXPY `variables` behind x."""

    rows: sparse.csr_array
    rhs: Floats
    equal: Bools
    variables: dict[int, tuple[cp.Variable, slice]]
    places: dict[int, tuple[cp.Constraint, slice]]
    curved: tuple[cp.Constraint, ...]
    integers: Ints

    @classmethod
    def of(cls, constraints: Sequence[cp.Constraint], reader: Reader) -> "System":
        """The `reader` must already have met any variable that is only in the cost."""
        straight = [rule for rule in constraints if is_linear(rule)]
        curved = tuple(rule for rule in constraints if not is_linear(rule))
        forms, places, start = [reader.form(rule.expr) for rule in straight], {}, 0
        for rule in straight:
            places[rule.id], start = (rule, slice(start, start + rule.size)), start + rule.size
        for variable in (variable for rule in curved for variable in rule.variables()):
            reader.columns(variable)
        whole = stacked(forms + [form for pair in reader.variables.values() for form in _own_bounds(*pair)])
        equal, rows = np.zeros(len(whole.offset), dtype=bool), whole.matrix(reader.width)
        for rule, place in places.values():
            equal[place] = isinstance(rule, Equality)
        rows.eliminate_zeros()
        integers = [
            own.start + np.flatnonzero(_marked(v, "integer") | _marked(v, "boolean"))
            for v, own in reader.variables.values()
        ]
        return cls(
            rows,
            -whole.offset,
            equal,
            dict(reader.variables),
            places,
            curved,
            np.concatenate([np.empty(0, np.int64), *integers]),
        )

    @property
    def width(self) -> int:
        return int(self.rows.shape[1])

    def columns_of(self, variable: cp.Variable) -> slice:
        return self.variables[variable.id][1]

    def rows_of(self, constraint: cp.Constraint) -> slice:
        return self.places[constraint.id][1]

    @cached_property
    def special(self) -> list[cp.Variable]:
        """The variables that say more of themselves than a system does, such as being symmetric."""
        return [
            variable
            for variable, _ in self.variables.values()
            if any(
                value is not None and value is not False
                for name, value in variable.attributes.items()
                if name not in _UNDERSTOOD
            )
        ]

    @cached_property
    def box(self) -> Box:
        counts = np.diff(self.rows.indptr)
        single = np.flatnonzero(counts == 1)
        column, weight = self.rows.indices[self.rows.indptr[single]], self.rows.data[self.rows.indptr[single]]
        sides = []
        for sign in (-1.0, 1.0):
            binds = (sign * weight > 0) | self.equal[single]
            rows, columns, bound = single[binds], column[binds], (sign * self.rhs[single] / weight)[binds]
            key, tightest, setter = (
                np.where(self.equal[rows], -np.inf, bound),
                np.full(self.width, np.inf),
                np.full(self.width, -1),
            )
            np.minimum.at(tightest, columns, key)
            sets = key == tightest[columns]
            tightest[columns[sets]], setter[columns[sets]] = bound[sets], rows[sets]
            sides.append((sign * tightest, setter))
        (low, low_row), (high, high_row) = sides
        return Box(np.minimum(low, high), high, low_row, high_row, np.flatnonzero(counts > 1))

    def solution(self, x: Floats, y: Floats, gradient: Floats, seconds: float = np.nan) -> Solution:
        """Given the duals of the general rows, those of the bounds are what is left of the cost's `gradient`."""
        box, y = self.box, y.copy()
        left = gradient + self.rows.T @ y
        for setter, pressed in ((box.low_row, left > 0), (box.high_row, left < 0)):
            columns = np.flatnonzero(pressed & (setter >= 0))
            y[setter[columns]] = -left[columns] / self.rows.data[self.rows.indptr[setter[columns]]]
            left[columns] = 0.0
        size = max(1.0, min(np.abs(y).max(initial=0.0), np.abs(gradient).max(initial=0.0)))
        slack = self.rhs - self.rows @ x
        # At an optimum each inequality has no slack or no dual, and neither below 0.
        wrong = np.where(self.equal, slack, np.minimum(slack, y / size)) / (1 + 1e-3 * np.abs(self.rhs))
        return Solution(
            x, y, float(np.nan_to_num(np.abs(np.append(wrong, left / size)), nan=np.inf).max(initial=0.0)), seconds
        )

    def breach(self, x: Floats) -> float:
        excess = (self.rows @ x - self.rhs) / (1 + 1e-3 * np.abs(self.rhs))
        return float(np.where(self.equal, np.abs(excess), excess).max(initial=0.0))

    def held_at(self, x: Floats, tight: Bools) -> "System":
        """With the rows `tight` as equalities. All give way by rounding, so that a point beside `x` stays feasible."""
        box = replace(self, equal=self.equal | tight).box
        reached, equal = self.rows @ np.clip(x, box.low, box.high), self.equal | tight
        return replace(self, rhs=np.where(equal, reached, np.maximum(self.rhs, reached)), equal=equal)

    def with_integers_at(self, x: Floats) -> "System":
        one = sparse.eye_array(self.width, format="csr")[self.integers]
        rows, rhs = sparse.vstack([self.rows, one], format="csr"), np.append(self.rhs, np.round(x[self.integers]))
        equal = np.append(self.equal, np.ones(len(self.integers), dtype=bool))
        return replace(self, rows=rows, rhs=rhs, equal=equal, integers=self.integers[:0])

    def read(self) -> Solution:
        """From the variables and constraints, after a solve of the user's own."""
        x, y = np.zeros(self.width), np.zeros(len(self.rhs))
        for variable, columns in self.variables.values():
            x[columns] = values(variable)
        for constraint, rows in self.places.values():
            y[rows] = dual(constraint)
        return Solution(x, y)

    def write_values(self, x: Floats) -> None:
        for variable, columns in self.variables.values():
            variable.save_value(x[columns].reshape(variable.shape, order="F"))

    def write_duals(self, y: Floats) -> None:
        for constraint, rows in self.places.values():
            constraint.dual_variables[0].save_value(y[rows].reshape(constraint.shape, order="F"))


def _marked(variable: cp.Variable, attribute: str) -> Bools:
    """CVXPY marks all of a variable with True, or some of it with one list of positions for each axis."""
    mask, marks = np.zeros(variable.shape, dtype=bool), variable.attributes[attribute]
    if marks is True or (marks is not False and not variable.shape):
        mask[...] = True
    elif marks is not False:
        mask[tuple(np.atleast_2d(np.array(marks)))] = True
    return mask.ravel(order="F")


def _own_bounds(variable: cp.Variable, columns: slice) -> list[Form]:
    own: Any = variable.attributes
    forms = []
    lower, upper = own["bounds"] or (0.0 if own["nonneg"] else None, 0.0 if own["nonpos"] else None)
    switch = _marked(variable, "boolean").reshape(variable.shape, order="F")
    switches = [(-1.0, np.where(switch, 0.0, np.inf)), (1.0, np.where(switch, 1.0, np.inf))] if switch.any() else []
    for sign, bound in ((-1.0, lower), (1.0, upper), *switches):
        if bound is not None:
            limit = np.broadcast_to(getattr(bound, "value", bound), variable.shape).ravel(order="F")
            finite = np.flatnonzero(np.isfinite(limit))
            forms.append(
                Form(np.arange(len(finite)), columns.start + finite, np.full(len(finite), sign), -sign * limit[finite])
            )
    return forms
