"""How far each dual can move and stay optimal, which gives one-sided derivatives of the cost.

A change Δ to the duals of the binding linear rows keeps them optimal if it leaves every variable's
stationarity intact (JᵀΔ = 0) and makes no inequality's dual negative. Other duals are held still. Most of Δ
is settled by equations of one or two unknowns; small linear programs range over what is left.
"""

import highspy
import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import connected_components

from evopt.arrays import Bools, Floats, Ints
from evopt.errors import SolverError
from evopt.jit import interruptibly, kernel
from evopt.models.highs import new_program
from evopt.models.system import Solution, System

_CANCELLED = 1e-10  # a sum this small beside its terms is zero


def dual_moves(system: System, solution: Solution, wanted: Ints) -> Floats:
    """The least and the greatest change of the duals of the rows `wanted`."""
    slack = system.rhs - system.rows @ solution.x
    blur = max(1e-7, 10 * np.where(system.equal, np.abs(slack), -slack).max())
    binding = system.equal | (slack <= np.maximum(np.minimum(solution.y, 1e-4), blur))
    places = np.flatnonzero(binding[wanted])
    targets, binding[wanted] = len(places), False
    rows = np.append(wanted[places], np.flatnonzero(binding))
    floor = np.where(system.equal, -np.inf, -np.maximum(solution.y, 0))[rows]

    matrix, lower, upper = _fold_lone_duals(system.rows[rows].T, floor, targets)
    equations = lower == upper
    root, factor = interruptibly(
        _eliminate,
        matrix.indptr.astype(np.int64),
        matrix.indices.astype(np.int64),
        matrix.data,
        equations,
        matrix.shape[1],
    )
    substitution = sparse.csr_array((factor, (np.arange(len(root)), root)), shape=(len(root), len(root)))
    reduced = matrix @ substitution
    reduced = sparse.csr_array(reduced.multiply(abs(reduced) > _CANCELLED * (abs(matrix) @ abs(substitution))))
    reduced.eliminate_zeros()

    moving = np.flatnonzero(factor[:targets])
    extremes = _extremes(reduced, lower, upper, np.unique(root[moving]))
    moves = np.zeros((2, len(wanted)))
    moves[:, places[moving]] = np.sort(extremes[:, root[moving]] * factor[moving], axis=0)
    return moves


def _fold_lone_duals(matrix: sparse.csc_array, floor: Floats, targets: int) -> tuple[sparse.csr_array, Floats, Floats]:
    """The system as lower ≤ MΔ ≤ upper. A dual found in one row only, as a bound's is, just widens that row."""
    lone = np.diff(matrix.indptr) <= 1
    lone[:targets] = False
    single = sparse.coo_array(matrix[:, lone])
    edge, rising = -single.data * floor[lone][single.col], single.data > 0
    lower = np.bincount(single.row, np.where(rising, -np.inf, edge), minlength=matrix.shape[0])
    upper = np.bincount(single.row, np.where(rising, edge, np.inf), minlength=matrix.shape[0])
    floor = floor[~lone]
    bounded = np.isfinite(floor)
    stacked = sparse.vstack([matrix[:, ~lone], sparse.eye_array(len(floor), format="csr")[bounded]], format="csr")
    return stacked, np.append(lower, floor[bounded]), np.append(upper, np.full(bounded.sum(), np.inf))


@kernel
def _find(parent: Ints, factor: Floats, column: int) -> int:
    """The root of a column, with `factor[column]` made relative to it."""
    while parent[parent[column]] != parent[column]:
        above = parent[column]
        factor[column] *= factor[above]
        parent[column] = parent[above]
    return int(parent[column])


@kernel
def _eliminate(pointer: Ints, columns: Ints, data: Floats, equations: Bools, count: int) -> tuple[Ints, Floats]:
    """Use up the equations of one or two unknowns. Afterwards Δ[j] = factor[j]·Δ[root[j]]."""
    parent, factor = np.arange(count + 1), np.ones(count + 1)  # the last column stands for zero
    weight, size = np.zeros(count + 1), np.zeros(count + 1)
    seen, pending = np.empty(count + 1, np.int64), equations.copy()
    changed = True
    while changed:
        changed = False
        for row in range(len(pending)):
            if not pending[row]:
                continue
            found = 0
            for k in range(pointer[row], pointer[row + 1]):
                root = _find(parent, factor, columns[k])
                if root != count:
                    if size[root] == 0.0:
                        seen[found] = root
                        found += 1
                    weight[root] += data[k] * factor[columns[k]]
                    size[root] += abs(data[k] * factor[columns[k]])
            unknowns, one, other, ratio = 0, count, count, 1.0
            for k in range(found):
                root = seen[k]
                if abs(weight[root]) > _CANCELLED * size[root]:
                    unknowns += 1
                    if unknowns == 1:
                        one, ratio = root, -1.0 / weight[root]
                    else:
                        other, ratio = root, ratio * weight[root]
                weight[root] = size[root] = 0.0
            if unknowns <= 2:
                pending[row] = False
                if unknowns:
                    changed = True
                    if other < one:
                        one, other, ratio = other, one, 1.0 / ratio
                    parent[one], factor[one] = other, ratio
    for column in range(count):
        if _find(parent, factor, column) == count:
            factor[column] = 0.0
    for column in range(count):
        if parent[column] == count:
            parent[column] = column
    return parent[:count], factor[:count]


def _extremes(matrix: sparse.csr_array, lower: Floats, upper: Floats, wanted: Ints) -> Floats:
    """The least and greatest value of each `wanted` column subject to lower ≤ MΔ ≤ upper."""
    width = np.diff(matrix.indptr)
    simple = sparse.coo_array(matrix[width == 1])
    ends = np.sort(np.array([lower[width == 1], upper[width == 1]])[:, simple.row] / simple.data, axis=0)
    box = np.array([np.full(matrix.shape[1], -np.inf), np.full(matrix.shape[1], np.inf)])
    np.maximum.at(box[0], simple.col, ends[0])
    np.minimum.at(box[1], simple.col, ends[1])

    coupling = (width > 1) & (np.isfinite(lower) | np.isfinite(upper))
    matrix, lower, upper = matrix[coupling], lower[coupling], upper[coupling]
    graph = sparse.block_array([[None, matrix.T], [matrix, None]]) if coupling.any() else None
    if graph is None:
        return box
    labels = connected_components(graph, directed=False)[1]
    column_part, row_part = labels[: matrix.shape[1]], labels[matrix.shape[1] :]
    extremes = box.copy()
    for part in np.intersect1d(column_part[wanted], row_part):
        columns, rows = np.flatnonzero(column_part == part), row_part == part
        program = _linear_program(matrix[rows][:, columns], lower[rows], upper[rows], box[:, columns])
        for side, sense in enumerate((1.0, -1.0)):
            for column in np.flatnonzero(np.isin(columns, wanted)):
                extremes[side, columns[column]] = sense * _minimum(program, int(column), sense)
    return extremes


def _linear_program(matrix: sparse.csr_array, lower: Floats, upper: Floats, box: Floats) -> highspy.Highs:
    program = new_program(matrix, lower, upper, box[0], box[1])
    # Only the objective changes between solves, which suits the primal simplex from the last basis.
    for option, value in (("presolve", "off"), ("simplex_strategy", 4), ("primal_feasibility_tolerance", 1e-7)):
        program.setOptionValue(option, value)
    return program


def _minimum(program: highspy.Highs, column: int, sense: float) -> float:
    program.changeColCost(column, sense)
    ends = (highspy.HighsModelStatus.kUnbounded, highspy.HighsModelStatus.kUnboundedOrInfeasible)
    program.run()
    if program.getModelStatus() not in (highspy.HighsModelStatus.kOptimal, *ends):
        program.clearSolver()
        program.run()
    status, least = program.getModelStatus(), program.getObjectiveValue()
    program.changeColCost(column, 0.0)
    if status in ends:
        return -np.inf
    if status != highspy.HighsModelStatus.kOptimal:
        raise SolverError(f"the range of a price could not be settled ({status.name}); try another solver")
    return float(least)
