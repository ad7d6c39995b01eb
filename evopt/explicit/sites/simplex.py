"""Linear functions over a small polytope, by the simplex method on a dense tableau."""

from typing import NamedTuple

import numpy as np

from evopt.arrays import Floats, Ints
from evopt.jit import kernel, lean_kernel

_TINY = 1e-11  # coefficients are ratios of small whole numbers


class Polytope(NamedTuple):
    """Every variable has a `value` between `low` and `high`. Each row of `table` is a variable too.

    The variable `basic[r]` changes by `table[r, c]` times the change of the variable `other[c]`.
    """

    table: Floats
    basic: Ints
    other: Ints
    value: Floats
    low: Floats
    high: Floats


@kernel
def new_polytope(rows: int, columns: int) -> Polytope:
    """The columns are the variables from 0, and the rows follow. All are 0, and held there."""
    real, names = np.zeros((3, rows + columns)), np.arange(rows + columns)
    return Polytope(np.zeros((rows, columns)), names[columns:], names[:columns], real[0], real[1], real[2])


@kernel
def minimise(polytope: Polytope, cost: Floats) -> bool:
    """Move to the least `cost @ value`, and return whether there is one. In the end Bland's rule stops any cycle."""
    table, basic, other, value, low, high = polytope
    reduced = np.zeros(len(other))
    for c in range(len(other)):
        reduced[c] = cost[other[c]]
    for r in range(len(basic)):
        _add_to(reduced, cost[basic[r]], table[r])
    for turn in range(1_000_000):
        bland, column, steepest = turn > 2 * len(value), -1, _TINY
        for c, v in enumerate(other):
            may_move = value[v] < high[v] if reduced[c] < 0.0 else value[v] > low[v]
            if may_move and abs(reduced[c]) > steepest and not (bland and column >= 0 and v > other[column]):
                column, steepest = c, _TINY if bland else abs(reduced[c])
        if column < 0:
            break
        entering, sign = other[column], -1.0 if reduced[column] > 0.0 else 1.0
        stopped, row, bound = entering, -1, high[entering] if sign > 0.0 else low[entering]
        length = abs(bound - value[entering])
        for r, v in enumerate(basic):
            rate = sign * table[r, column]
            if abs(rate) > _TINY:
                end = high[v] if rate > 0.0 else low[v]
                room = max((end - value[v]) / rate, 0.0)
                wins_a_tie = row >= 0 and (v < stopped if bland else abs(rate) > abs(table[row, column]))
                if room < length or (room == length and wins_a_tie):
                    stopped, row, bound, length = v, r, end, room
        if length == np.inf:
            return False
        value[entering] += sign * length
        for r, v in enumerate(basic):
            value[v] += sign * length * table[r, column]
        value[stopped] = bound
        if row >= 0:
            _pivot(table, reduced, row, column)
            basic[row], other[column] = entering, stopped
    return True


@lean_kernel
def _pivot(table: Floats, reduced: Floats, row: int, column: int) -> None:
    pivot, table[row, column] = table[row, column], -1.0
    for c in range(len(reduced)):
        table[row, c] /= -pivot
    for r in range(len(table) + 1):
        if r != row:
            target = table[r] if r < len(table) else reduced
            factor, target[column] = target[column], 0.0
            _add_to(target, factor, table[row])


@lean_kernel
def _add_to(target: Floats, factor: float, source: Floats) -> None:
    for c in range(len(source) if factor else 0):
        target[c] += factor * source[c]


@kernel
def least_gap(polytope: Polytope, under: Ints, floor: float, over: Ints, ceiling: float) -> float:
    """The least of max(floor, the variables `under`) - min(ceiling, the variables `over`), found on a copy."""
    (rows, columns), count = polytope.table.shape, len(polytope.value)
    wider = new_polytope(rows + len(under) + len(over), columns + 2)
    for v in range(count):
        wider.value[v], wider.low[v], wider.high[v] = polytope.value[v], polytope.low[v], polytope.high[v]
    for r in range(rows):
        wider.basic[r] = polytope.basic[r]
        _add_to(wider.table[r], 1.0, polytope.table[r])
    for c in range(columns):
        wider.other[c] = polytope.other[c]
    cost = np.zeros(len(wider.value))
    for side, (members, sign, start) in enumerate(((under, 1.0, floor), (over, -1.0, -ceiling))):
        top = wider.other[columns + side] = count + side  # the greatest of `start` and `sign` times each member
        wider.value[top], wider.low[top], wider.high[top], cost[top] = start, start, np.inf, 1.0
        for v in members:
            wider.value[top] = max(wider.value[top], sign * polytope.value[v])
        for v in members:
            gap = wider.basic[rows]
            wider.value[gap], wider.high[gap] = wider.value[top] - sign * polytope.value[v], np.inf
            wider.table[rows, columns + side] = 1.0
            for r in range(len(polytope.basic)):
                _add_to(wider.table[rows], -sign if polytope.basic[r] == v else 0.0, polytope.table[r])
            for c in range(columns):
                wider.table[rows, c] -= sign if polytope.other[c] == v else 0.0
            rows += 1
    return float(wider.value[count] + wider.value[count + 1]) if minimise(wider, cost) else -np.inf
