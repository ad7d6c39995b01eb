"""Linear side questions, put to HiGHS directly."""

import highspy
import numpy as np
from scipy import sparse

from evopt.arrays import Floats
from evopt.errors import SolverError
from evopt.models.system import Solution, System

_Status = highspy.HighsModelStatus


def new_program(rows: sparse.csr_array, row_low: Floats, row_high: Floats, low: Floats, high: Floats) -> highspy.Highs:
    program = highspy.Highs()
    for option, value in (
        ("output_flag", False),
        ("primal_feasibility_tolerance", 1e-9),
        ("dual_feasibility_tolerance", 1e-9),
    ):
        program.setOptionValue(option, value)
    program.addVars(rows.shape[1], low, high)
    program.addRows(rows.shape[0], row_low, row_high, rows.nnz, rows.indptr[:-1], rows.indices, rows.data)
    return program


def minimise(program: highspy.Highs, slope: Floats) -> tuple[Floats, Floats] | None:
    """Values and row duals with CVXPY's signs, or None if infeasible. It starts from the last basis."""
    program.changeColsCost(len(slope), np.arange(len(slope), dtype=np.int32), slope)
    for _ in range(2):
        program.run()
        if (status := program.getModelStatus()) in (_Status.kOptimal, _Status.kModelEmpty):
            solution = program.getSolution()
            return np.array(solution.col_value), -np.array(solution.row_dual)
        # Presolve can misjudge a program that is feasible only just.
        program.setOptionValue("presolve", "off")
        program.clearSolver()
    if status in (_Status.kInfeasible, _Status.kUnboundedOrInfeasible):
        return None
    raise SolverError(f"HiGHS, which settles what can be delivered, ended with {status.name}; rescale the terms")


class Vertices:
    """Linear programs over systems that differ only in their bounds, each started from the one before."""

    def __init__(self) -> None:
        self._program: highspy.Highs | None = None

    def least(self, system: System, slope: Floats) -> Solution | None:
        box, general = system.box, system.box.general
        if self._program is None:
            rhs = system.rhs[general]
            self._program = new_program(
                system.rows[general], np.where(system.equal[general], rhs, -np.inf), rhs, box.low, box.high
            )
        else:
            self._program.changeColsBounds(system.width, np.arange(system.width, dtype=np.int32), box.low, box.high)
        if (found := minimise(self._program, slope)) is None or system.breach(found[0]) > 1e-7:
            return None
        y = np.zeros(len(system.rhs))
        y[general] = found[1]
        return system.solution(np.clip(found[0], box.low, box.high), y, slope)
