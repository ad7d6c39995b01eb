"""Running a CVXPY solver at tolerances that make its duals usable as prices."""

import warnings
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from functools import cache
from typing import Any

import cvxpy as cp
import numpy as np
from cvxpy.constraints import Equality, Inequality

from evopt.errors import SolverError


def _clarabel(gap: float, feasibility: float) -> dict[str, Any]:
    return {"tol_gap_abs": gap, "tol_gap_rel": gap, "tol_feas": feasibility}


def _osqp(step_interval: int) -> dict[str, Any]:
    # Adapting the step too often can make OSQP cycle on a linear cost. Its polishing fails on these problems.
    limits = {"max_iter": 100 * step_interval + 50_000, "adaptive_rho_interval": step_interval}
    return limits | {"eps_abs": 1e-9, "eps_rel": 1e-9, "polishing": False}


def _piqp(gap: float, feasibility: float) -> dict[str, Any]:
    gaps = {"eps_duality_gap_abs": gap, "eps_duality_gap_rel": gap}
    return gaps | {"eps_abs": feasibility, "eps_rel": feasibility, "compute_timings": True}


# At a degenerate optimum an interior-point dual is only as good as the square root of the gap, so prices to
# 1e-6 need a gap of 1e-14. Rounding can keep a solver from that; it is then run again on the next line.
TOLERANCES: dict[str, list[dict[str, Any]]] = {
    "CLARABEL": [
        _clarabel(1e-14, 1e-12),
        _clarabel(1e-14, 1e-10) | {"static_regularization_constant": 1e-10},
        _clarabel(1e-14, 1e-9) | {"max_step_fraction": 0.8},
        _clarabel(1e-12, 1e-9),
        _clarabel(1e-10, 1e-9),
    ],
    "PIQP": [_piqp(1e-14, 1e-10), _piqp(1e-12, 1e-10), _piqp(1e-10, 1e-9)],
    "OSQP": [_osqp(50), _osqp(1_000), _osqp(5_000)],
    "SCS": [{"eps_abs": 1e-9, "eps_rel": 1e-9, "max_iters": 200_000}],
    "HIGHS": [{"primal_feasibility_tolerance": 1e-9, "dual_feasibility_tolerance": 1e-9}],
}


class NotOptimal(SolverError):
    def __init__(self, message: str, status: str = "") -> None:
        super().__init__(message)
        self.status = status


@cache
def _installed() -> tuple[str, ...]:
    return tuple(cp.installed_solvers())


@dataclass(frozen=True)
class Solver:
    name: str
    options: Mapping[str, Any] = field(default_factory=dict)

    @classmethod
    def named(cls, name: Any, options: Mapping[str, Any]) -> "Solver":
        if not isinstance(name, str) or name.upper() not in _installed():
            raise SolverError(
                f"solver {name!r} is unknown or not installed; choose one of {', '.join(_installed())}"
                ", or leave the default"
            )
        return cls(name.upper(), options)

    def run(self, problem: cp.Problem, *, reusable: bool = False, rough: bool = False) -> None:
        """Solve to optimality or raise.

        A `reusable` problem keeps its compiled form for new parameters. A `rough` solve, which only gives a
        starting point, runs at the solver's own defaults first.
        """
        tried: list[dict[str, Any]] = []
        ladder = TOLERANCES.get(self.name, [{}])
        for tolerances in [{}, *ladder] if rough else ladder:
            options = {"ignore_dpp": not (reusable and problem.is_dpp())} | tolerances | dict(self.options)
            if options not in tried:
                status = self._attempt(problem, {"warm_start": reusable and not tried} | options)
                # Clarabel measures residuals against its iterates, so a run that diverges can end "optimal".
                if status == cp.OPTIMAL and tolerances and not self.options and breach(problem.constraints) > 1e-5:
                    status = cp.OPTIMAL_INACCURATE
                if status == cp.OPTIMAL:
                    return
                tried.append(options)
        raise NotOptimal(
            f"{self.name} ended with status {status!r}, not optimal; "
            "name another solver, or in Python pass it more iterations or other tolerances",
            status,
        )

    def _attempt(self, problem: cp.Problem, options: dict[str, Any]) -> str:
        with warnings.catch_warnings(), np.errstate(over="ignore", invalid="ignore"):
            # A run that stalls or diverges says so in its status, which becomes an error.
            warnings.filterwarnings("ignore", "Solution may be inaccurate")
            try:
                problem.solve(solver=self.name, **options)
            except cp.SolverError as error:
                if "failed" in str(error):
                    return str(cp.SOLVER_ERROR)
                raise SolverError(f"{self.name} cannot solve this model; try CLARABEL ({_line(error)})") from error
            except (TypeError, ValueError, AttributeError, OverflowError) as error:
                given = f"the options {dict(self.options)}" if self.options else "the model"
                raise SolverError(f"{self.name} refused {given}: {_line(error)}") from error
        return str(problem.status)


def breach(constraints: Sequence[cp.Constraint]) -> float:
    """The worst violation of a comparison at the variables' values, relative to its constant side if large."""
    worst = 0.0
    for rule in constraints:
        if rule.size and isinstance(rule, Equality | Inequality):
            size = max((np.abs(side.value).max() for side in rule.args if side.is_constant()), default=0.0)
            worst = max(worst, float(np.max(np.nan_to_num(rule.residual, nan=np.inf))) / (1 + size))
    return worst


def _line(error: Exception) -> str:
    return " ".join(str(error).split())[:200]


def auxiliary(problem: cp.Problem) -> Solver:
    """The solver for side questions, such as how much can be delivered. It never depends on the one named."""
    return Solver("HIGHS" if problem.is_lp() else "CLARABEL")
