"""Minimising over a `System` on any CVXPY solver, judged by recomputed residuals."""

from dataclasses import replace
from functools import partial
from typing import Any

import cvxpy as cp
import numpy as np
from scipy import sparse

from evopt.arrays import Floats
from evopt.models.affine import values
from evopt.models.highs import Vertices
from evopt.models.interior import interior, with_least_duals
from evopt.models.solvers import NotOptimal, Solver, breach
from evopt.models.system import Objective, Solution, System, dual
from evopt.problem.task import ACCURATE

_FEASIBLE = 1e-8  # a solver calls a need slightly beyond reach optimal, so its answer must do far better
_RUNAWAY = 1e4  # duals this far above the cost's slopes are a sign of no interior


def minimise(system: System, objective: Objective, solver: Solver, feasible: Floats | None = None) -> Solution:
    """For a system known to be feasible. A `feasible` point is given where it is likely to have no interior."""
    if feasible is None:
        if (solution := at_first_attempt(system, objective, solver)) is not None:
            return solution
        if (vertex := Vertices().least(system, np.zeros(system.width))) is None:
            raise NotOptimal("the model's constraints contradict one another; loosen them", cp.INFEASIBLE)
        feasible = vertex.x
    inside = interior(system, feasible)
    solution = solver.best(partial(attempt, inside.system, objective, solver))
    assert solution is not None
    return inside.restored(solution)


def best_integers(system: System, objective: Objective, solver: Solver) -> Floats | None:
    """An optimal point of a system with integer columns, or None if there is none."""
    status, breached, solution = attempt(system, objective, solver, solver.settings()[0], duals=False)
    if "infeasible" in status:
        return None
    if solution is None or status != cp.OPTIMAL or breached > 1e-4:
        raise NotOptimal(
            f"{solver.name} ended with status {status!r} on the integer variables; raise its limits", status
        )
    return solution.x


def at_first_attempt(system: System, objective: Objective, solver: Solver) -> Solution | None:
    """The solution, if it leaves no doubt that the system is feasible and well posed."""
    _, error, solution = attempt(system, objective, solver, solver.settings()[0])
    if solution is None or error > ACCURATE or system.breach(solution.x) > _FEASIBLE:
        return None
    most = _RUNAWAY * np.abs(objective.slope).max(initial=1.0)
    if np.abs(solution.y).max(initial=0.0) > most:
        solution = with_least_duals(system, solution, 1e-2 * most)
    return solution if np.abs(solution.y).max(initial=0.0) <= most and solution.error <= ACCURATE else None


def attempt(
    system: System, objective: Objective, solver: Solver, options: dict[str, Any], *, duals: bool = True
) -> tuple[str, float, Solution | None]:
    """The solver sees bounds as bounds, and no column that they fix."""
    box = system.box
    free = box.low < box.high
    x, y, seconds = np.where(free, 0.0, box.low), np.zeros(len(system.rhs)), np.nan
    gradient, status = np.zeros(system.width), str(cp.OPTIMAL)
    linked = _linked(system, objective)
    if free.any() or linked:
        free[0] |= not free.any()  # a problem needs a variable
        x[free] = 0.0
        whole = np.flatnonzero(np.isin(np.flatnonzero(free), system.integers)) if len(system.integers) else ()
        unknown = cp.Variable(
            int(free.sum()), bounds=[box.low[free], box.high[free]], integer=(whole,) if len(whole) else False
        )
        general = system.rows[box.general]
        matrix, rhs = general if free.all() else general[:, free], system.rhs[box.general] - general @ x
        live = np.diff(matrix.indptr) > 0
        equal, under = live & system.equal[box.general], live & ~system.equal[box.general]
        rules = [(equal, matrix[equal] @ unknown == rhs[equal])] if equal.any() else []
        rules += [(under, matrix[under] @ unknown <= rhs[under])] if under.any() else []
        spread = sparse.eye_array(system.width, format="csc")[:, free].tocsr() if linked else None
        links = [
            (own, cp.vec(v, order="F") == spread[own] @ unknown + x[own]) for v, own in linked if spread is not None
        ]
        problem = cp.Problem(
            cp.Minimize(_cost(objective, free, unknown)), [*(rule for _, rule in rules + links), *system.curved]
        )
        status, answered = solver.run(problem, options, duals=duals)
        if not answered:
            return status, np.inf, None
        x[free], seconds = values(unknown), problem.solver_stats.solve_time or np.nan
        if not duals:
            return status, system.breach(x), Solution(x, y, 0.0, seconds)
        for which, rule in rules:
            y[box.general[which]] = dual(rule)
        for own, link in links:
            gradient[own] = -dual(link)
    solution = system.solution(x, y, gradient + objective.curvature * x + objective.slope, seconds)
    if linked:
        # Nothing here can recompute the conditions on curved parts, so for those the solver's word must do.
        doubt = 0.0 if status == cp.OPTIMAL else 10 * ACCURATE if status == cp.OPTIMAL_INACCURATE else np.inf
        solution = replace(solution, error=max(solution.error, breach(system.curved), doubt))
    return status, solution.error, solution


def _linked(system: System, objective: Objective) -> list[tuple[cp.Variable, slice]]:
    """The model's own variables that must reach the solver as they are."""
    pieces = [*system.curved, *system.special, *([] if objective.curved is None else [objective.curved])]
    return [
        system.variables[own] for own in dict.fromkeys(v.id for piece in pieces for v in piece.variables() if v.size)
    ]


def _cost(objective: Objective, free: Any, unknown: cp.Variable) -> Any:
    cost = objective.slope[free] @ unknown
    if len(bent := np.flatnonzero(curvature := objective.curvature[free])):
        cost += cp.sum_squares(cp.multiply(np.sqrt(curvature[bent] / 2), unknown[bent]))
    return cost if objective.curved is None else cost + objective.curved
