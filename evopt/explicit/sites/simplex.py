"""Linear functions over a small polytope, by the simplex method on a dense tableau."""

import numpy as np

from evopt.arrays import Floats

_TINY = 1e-10  # coefficients are ratios of small whole numbers


class Polytope:
    """The x with `rows @ x <= limits` and `low <= x <= high`.

    If there is none, the rows that fail give way by `violation`, the least that will do.
    """

    def __init__(self, rows: Floats, limits: Floats, low: Floats, high: Floats) -> None:
        one, bounded, capped = np.eye(len(low)), low > -np.inf, high < np.inf
        rows, limits = np.vstack([rows, one[capped]]), np.append(limits, high[capped])
        # x = origin + steps @ z with z >= 0, where a variable with no lower bound can step both ways.
        self._origin, self._steps = np.where(bounded, low, np.minimum(high, 0.0)), np.hstack([one, -one[:, ~bounded]])
        slack = limits - rows @ self._origin
        columns = self._steps.shape[1] + 1
        self._table = np.zeros((len(rows) + 1, columns + 1))
        self._table[:-1] = np.column_stack([rows @ self._steps, -1.0 * (slack < 0), slack])
        self._outside, self._inside = np.arange(columns), columns + np.arange(len(rows))
        self.violation = 0.0
        if slack.min(initial=0.0) < 0:
            self._enter(columns - 1, int(slack.argmin()))
        self._table[:, np.flatnonzero(self._outside == columns - 1)] = 0.0

    def _enter(self, easing: int, worst: int) -> None:
        """Find a first vertex by easing the rows that fail, and then taking that back as far as possible."""
        self._table[-1, easing] = 1.0
        self._pivot(worst, easing)
        self._descend()
        for row in np.flatnonzero(self._inside == easing):
            self.violation, self._table[row, -1] = float(self._table[row, -1]), 0.0
            self._pivot(int(row), int(np.abs(self._table[row, :-1]).argmax()))

    def point(self) -> Floats:
        z = np.zeros(len(self._outside) + len(self._inside))
        z[self._inside] = self._table[:-1, -1]
        return np.asarray(self._origin + self._steps @ z[: self._steps.shape[1]])

    def minimise(self, cost: Floats) -> float:
        """The least of `cost @ x`, which `point` then attains unless it is -inf."""
        by_variable = np.zeros(len(self._outside) + len(self._inside))
        by_variable[: self._steps.shape[1]] = cost @ self._steps
        self._table[-1, :-1] = by_variable[self._outside] - by_variable[self._inside] @ self._table[:-1, :-1]
        self._table[-1, :-1] *= self._outside != len(self._outside) - 1
        return float(cost @ self.point()) if self._descend() else -np.inf

    def _descend(self) -> bool:
        """Bland's rule, which cannot cycle. Returns whether there is a minimum."""
        table = self._table
        while len(falling := np.flatnonzero(table[-1, :-1] < -_TINY)):
            column = falling[self._outside[falling].argmin()]
            if not len(blocking := np.flatnonzero(table[:-1, column] > _TINY)):
                return False
            ratios = np.maximum(table[blocking, -1], 0.0) / table[blocking, column]
            tied = blocking[ratios == ratios.min()]
            self._pivot(tied[self._inside[tied].argmin()], column)
        return True

    def _pivot(self, row: int, column: int) -> None:
        table = self._table
        factors, pivot = table[:, column].copy(), table[row, column]
        table[:, column], table[row, column], factors[row] = 0.0, 1.0, 0.0
        table[row] /= pivot
        touched = np.flatnonzero(factors)
        table[touched] -= factors[touched, None] * table[row]
        self._inside[row], self._outside[column] = self._outside[column], self._inside[row]
