"""Linear functions over a polytope, by the simplex method on a sparse tableau."""

from typing import NamedTuple

import numpy as np

from evopt.arrays import Floats, Ints
from evopt.jit import kernel

_TINY = 1e-11  # coefficients are ratios of small whole numbers
_CANCELLED = 1e-14


class Polytope(NamedTuple):
    """Every variable has a `value` between `low` and `high`. Each row of the `table` is a variable too.

    An entry (r, c, rate) says that the variable `basic[r]` changes by `rate` times the change of `other[c]`.
    """

    table: list[tuple[int, int, float]]
    basic: Ints
    other: Ints
    value: Floats
    low: Floats
    high: Floats


@kernel
def new_polytope(rows: int, columns: int) -> Polytope:
    """The columns are the variables from 0, and the rows follow. All are 0, and held there."""
    real, names, table = np.zeros((3, rows + columns)), np.arange(rows + columns), [(rows, columns, 0.0)]
    table.pop()  # it only showed Numba the type
    return Polytope(table, names[columns:], names[:columns], real[0], real[1], real[2])


@kernel
def minimise(polytope: Polytope, cost: Floats) -> bool:
    """Move to the least `cost @ value`, and return whether there is one. In the end Bland's rule stops any cycle."""
    table, basic, other, value, low, high = polytope
    real = np.zeros((2, len(value)))
    reduced, rates = real[0], real[1]
    for c in range(len(other)):
        reduced[c] = cost[other[c]]
    for r, c, rate in table:
        reduced[c] += cost[basic[r]] * rate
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
        for r, c, rate in table:
            if c == column:
                v, rates[r] = basic[r], rate
                end = high[v] if sign * rate > 0.0 else low[v]
                room = max((end - value[v]) / (sign * rate), 0.0)
                wins_a_tie = row >= 0 and (v < stopped if bland else abs(rate) > abs(rates[row]))
                if abs(rate) > _TINY and (room < length or (room == length and wins_a_tie)):
                    stopped, row, bound, length = v, r, end, room
        if length == np.inf:
            return False
        value[entering] += sign * length
        for r, v in enumerate(basic):
            value[v] += sign * length * rates[r]
        value[stopped] = bound
        if row >= 0:
            _pivot(table, reduced, rates, row, column)
            basic[row], other[column] = entering, stopped
        for r in range(len(basic)):
            rates[r] = 0.0
    return True


@kernel
def _pivot(table: list[tuple[int, int, float]], reduced: Floats, rates: Floats, row: int, column: int) -> None:
    """Only a block changes: the rows that have `rates` in the column, by the columns that the row uses."""
    whole, height, width, kept = np.zeros((4, len(rates)), np.int64), 0, 0, 0
    rows, columns, block_row, block_column = whole[0], whole[1], whole[2], whole[3]  # the last two count from 1
    for r, c, _ in table:
        if c == column:
            rows[height], block_row[r], height = r, height + 1, height + 1
        if r == row:
            columns[width], block_column[c], width = c, width + 1, width + 1
    block = np.zeros((height, width))
    for k in range(len(table)):
        r, c, rate = table[k]
        if block_row[r] and block_column[c]:
            block[block_row[r] - 1, block_column[c] - 1] = rate * (c != column)
        else:
            table[kept] = r, c, rate
            kept += 1
    for _ in range(len(table) - kept):
        table.pop()
    worth, reduced[column] = reduced[column], 0.0
    for j, c in enumerate(columns[:width]):
        share = (1.0 if c == column else -block[block_row[row] - 1, j]) / rates[row]
        reduced[c] += worth * share
        for i, r in enumerate(rows[:height]):
            rate = share if r == row else block[i, j] + rates[r] * share
            if r == row or abs(rate) > _CANCELLED * abs(block[i, j]):
                table.append((r, c, rate))


@kernel
def least_gap(polytope: Polytope, under: Ints, floor: float, over: Ints, ceiling: float) -> float:
    """The least of max(floor, the variables `under`) - min(ceiling, the variables `over`), found on a copy."""
    rows, columns, count = len(polytope.basic), len(polytope.other), len(polytope.value)
    wider = new_polytope(rows + len(under) + len(over), columns + 2)
    for v in range(count):
        wider.value[v], wider.low[v], wider.high[v] = polytope.value[v], polytope.low[v], polytope.high[v]
    for r in range(rows):
        wider.basic[r] = polytope.basic[r]
    for c in range(columns):
        wider.other[c] = polytope.other[c]
    for entry in polytope.table:
        wider.table.append(entry)
    cost = np.zeros(len(wider.value))
    for side, (members, sign, start) in enumerate(((under, 1.0, floor), (over, -1.0, -ceiling))):
        top = wider.other[columns + side] = count + side  # the greatest of `start` and `sign` times each member
        wider.value[top], wider.low[top], wider.high[top], cost[top] = start, start, np.inf, 1.0
        for v in members:
            wider.value[top] = max(wider.value[top], sign * polytope.value[v])
        for v in members:
            gap = wider.basic[rows]
            wider.value[gap], wider.high[gap] = wider.value[top] - sign * polytope.value[v], np.inf
            wider.table.append((rows, columns + side, 1.0))
            for r, c, rate in polytope.table:
                if polytope.basic[r] == v:
                    wider.table.append((rows, c, -sign * rate))
            for c in range(columns):
                if polytope.other[c] == v:
                    wider.table.append((rows, c, -sign))
            rows += 1
    return float(wider.value[count] + wider.value[count + 1]) if minimise(wider, cost) else -np.inf
