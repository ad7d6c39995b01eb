"""Giving a feasible set an interior.

Needs cut to what a limit allows leave some inequalities tight at every feasible point. Their duals are then
unbounded, and a solver stalls or runs off after them. Written as equalities they are harmless.
"""

from dataclasses import dataclass, replace

import numpy as np
from scipy import sparse

from evopt.arrays import Bools, Floats
from evopt.models import highs
from evopt.models.system import Solution, System

_TIGHT = 1e-7


@dataclass(frozen=True, eq=False)
class Interior:
    """`system` has the rows `held` as equalities. Any multiple of `ray`, which is positive on them, adds to a dual."""

    system: System
    held: Bools
    ray: Floats

    def restored(self, solution: Solution) -> Solution:
        """With duals that have an inequality's sign."""
        rising = self.held & (self.ray > 1e-6)
        times = np.max(-solution.y[rising] / self.ray[rising], initial=0.0)
        return replace(solution, y=solution.y + times * self.ray)


def interior(system: System, x: Floats) -> Interior:
    """From any feasible `x`, by one linear program: the direction that leaves most of its tight rows.

    A direction can be stretched, so each row is left by at least 1 or cannot be left at all.
    """
    rows, box, width = system.rows, system.box, system.width
    tight = ~system.equal & (system.rhs - rows @ x <= _TIGHT) & (np.diff(rows.indptr) > 0)
    general = box.general[(system.equal | tight)[box.general]]
    single = np.flatnonzero((system.equal | tight) & (np.diff(rows.indptr) == 1))
    column, weight = rows.indices[rows.indptr[single]], rows.data[rows.indptr[single]]
    floored, capped = np.zeros((2, width), dtype=bool)
    floored[column[(weight < 0) | system.equal[single]]], capped[column[(weight > 0) | system.equal[single]]] = (
        True,
        True,
    )

    # The first unit by which a column leaves its bound, or a row its limit, is a column of its own that scores.
    leaving, open_rows, matrix = np.flatnonzero(floored ^ capped), np.flatnonzero(tight[general]), rows[general]
    by_column = matrix[:, leaving] @ sparse.diags_array(np.where(floored[leaving], 1.0, -1.0))
    scoring = len(leaving) + len(open_rows)
    program = highs.new_program(
        sparse.hstack([matrix, by_column, sparse.eye_array(len(general), format="csc")[:, open_rows]], format="csr"),
        np.where(system.equal[general], 0.0, -np.inf),
        np.zeros(len(general)),
        np.append(np.where(floored, 0.0, -np.inf), np.zeros(scoring)),
        np.append(np.where(capped, 0.0, np.inf), np.ones(scoring)),
    )
    found = highs.minimise(program, np.append(np.zeros(width), -np.ones(scoring)))
    assert found is not None  # standing still is a direction
    stuck, y, held = found[0][width:] < 0.5, np.zeros(len(tight)), np.zeros(len(tight), dtype=bool)
    fixed = floored & capped
    fixed[leaving] = stuck[: len(leaving)]
    held[general[open_rows]], held[single], y[general] = stuck[len(leaving) :], fixed[column] & tight[single], found[1]
    return Interior(system.held_at(x, held), held, system.solution(x, y, np.zeros(width)).y)
