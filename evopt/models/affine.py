"""The coefficients of affine CVXPY expressions.

CVXPY's own `grad` takes longer than a solve, so the usual atoms are read directly and only the others through it.
"""

from typing import Any, NamedTuple

import cvxpy as cp
import numpy as np
from cvxpy.atoms.affine.add_expr import AddExpression
from cvxpy.atoms.affine.binary_operators import DivExpression, MulExpression, multiply
from cvxpy.atoms.affine.index import index, special_index
from cvxpy.atoms.affine.promote import Promote
from cvxpy.atoms.affine.sum import Sum
from cvxpy.atoms.affine.unary_operators import NegExpression
from scipy import sparse

from evopt.arrays import Floats, Ints


class Form(NamedTuple):
    """Element `row[k]` has `weight[k]` times column `column[k]`, on top of its `offset`. Pairs may repeat."""

    row: Ints
    column: Ints
    weight: Floats
    offset: Floats

    def matrix(self, width: int) -> sparse.csr_array:
        return sparse.csr_array((self.weight, (self.row, self.column)), shape=(len(self.offset), width))

    def scaled(self, factor: Floats) -> "Form":
        return Form(
            self.row, self.column, self.weight * (factor[self.row] if len(factor) > 1 else factor), self.offset * factor
        )

    def mapped(self, row: Ints, source: Ints, weight: Floats, size: int) -> "Form":
        """Element `row[k]` of the result gains `weight[k]` times element `source[k]`."""
        offset = np.bincount(row, weight * self.offset[source], size).astype(float)
        if np.array_equal(self.row, np.arange(len(self.offset))):
            return Form(row, self.column[source], weight * self.weight[source], offset)
        mapping = sparse.csr_array((weight, (row, source)), shape=(size, len(self.offset)))
        product = sparse.coo_array(mapping @ self.matrix(self.column.max(initial=0) + 1))
        return Form(product.row.astype(np.int64), product.col.astype(np.int64), product.data, offset)

    def taken(self, source: Ints) -> "Form":
        return self.mapped(np.arange(len(source)), source, np.ones(len(source)), len(source))


def stacked(forms: list[Form]) -> Form:
    starts = np.cumsum([0, *(len(form.offset) for form in forms)])
    shifted = [form._replace(row=form.row + start) for form, start in zip(forms, starts, strict=False)]
    return Form(*map(np.concatenate, zip(_constant(np.empty(0)), *shifted, strict=True)))


class Reader:
    """Gives each variable that it meets the next columns. Parameters count by their present values."""

    def __init__(self) -> None:
        self.variables: dict[int, tuple[cp.Variable, slice]] = {}
        self.width = 0
        self._read: dict[int, tuple[Any, Form]] = {}

    def columns(self, variable: cp.Variable) -> slice:
        if variable.id not in self.variables:
            self.variables[variable.id] = variable, slice(self.width, self.width + variable.size)
            self.width += variable.size
        return self.variables[variable.id][1]

    def form(self, expression: Any) -> Form:
        if id(expression) not in self._read:
            self._read[id(expression)] = expression, self._form(expression)
        return self._read[id(expression)][1]

    def _form(self, expression: Any) -> Form:
        size, kind, parts = expression.size, type(expression), expression.args
        if isinstance(expression, cp.Variable):
            return Form(
                np.arange(size), self.columns(expression).start + np.arange(size), np.ones(size), np.zeros(size)
            )
        if not size or expression.is_constant():
            return _constant(values(expression))
        if kind is NegExpression:
            return self.form(parts[0]).scaled(-np.ones(1))
        if kind in (index, special_index, Promote):
            places = np.arange(parts[0].size).reshape(parts[0].shape, order="F")
            return self.form(parts[0]).taken(np.ravel(expression.numeric([places]), order="F").astype(np.int64))
        if kind is Sum and size == 1:
            whole = self.form(parts[0])
            return whole._replace(row=0 * whole.row, offset=whole.offset.sum(keepdims=True))
        if kind is AddExpression and all(part.size == size for part in parts):
            row, column, weight, offset = zip(*map(self.form, parts), strict=True)
            return Form(np.concatenate(row), np.concatenate(column), np.concatenate(weight), np.sum(offset, axis=0))
        if kind in (multiply, DivExpression, MulExpression):
            fixed, free = parts if parts[0].is_constant() else parts[::-1]
            if kind is not MulExpression and free.size == size and fixed.size in (1, size):
                return self.form(free).scaled(1 / values(fixed) if kind is DivExpression else values(fixed))
            if kind is MulExpression and free.ndim == 1 and fixed.ndim in (1, 2):
                value = fixed.value if fixed is parts[0] else fixed.value.T
                matrix = sparse.coo_array(value if sparse.issparse(value) else np.atleast_2d(value))
                return self.form(free).mapped(matrix.row.astype(np.int64), matrix.col, matrix.data, size)
        return self._by_gradient(expression)

    def _by_gradient(self, expression: Any) -> Form:
        held = {variable: variable.value for variable in expression.variables()}
        for variable in held:
            variable.save_value(np.zeros(variable.shape))
        forms = [_constant(values(expression))]
        for variable, gradient in expression.grad.items():
            block = sparse.coo_array(gradient if sparse.issparse(gradient) else np.atleast_2d(gradient))
            forms.append(
                Form(block.col.astype(np.int64), block.row + self.columns(variable).start, block.data, np.empty(0))
            )
        for variable, value in held.items():
            variable.save_value(value)
        return Form(*map(np.concatenate, zip(*forms, strict=True)))


def _constant(offset: Floats) -> Form:
    return Form(np.empty(0, np.int64), np.empty(0, np.int64), np.empty(0), offset)


def values(expression: Any) -> Floats:
    if not expression.size:
        return np.empty(0)
    value = expression.value
    return np.ravel(np.asarray(value.toarray() if sparse.issparse(value) else value, dtype=float), order="F")
