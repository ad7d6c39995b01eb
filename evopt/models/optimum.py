"""The optimum of a program's system: accurate whatever the spread of prices, and flattest among equals."""

from dataclasses import replace

import numpy as np

from evopt.arrays import Floats
from evopt.errors import SolverError
from evopt.models.face import optimal_face
from evopt.models.minimising import attempt, minimise
from evopt.models.program import Program
from evopt.models.solvers import SIDE_SOLVER, Solver
from evopt.models.system import Objective, Solution, System
from evopt.problem.costs import SmoothCurve

_NEWTON_STEPS = 40
_DWARFED = 1e-2  # prices this far below the largest are found again without it
_EXACT = ("CLARABEL", "PIQP")


def refined(program: Program, system: System, solution: Solution, solver: Solver) -> Solution:
    """One very dear slot makes all other prices look alike. So hold what it decides, and magnify the rest."""
    goal, unit = program.goal(system), 1.0
    if goal.curved is not None or system.curved or isinstance(program.curve, SmoothCurve):
        return solution
    prices = np.abs(goal.slope)
    smallest = max(prices[prices > 1e-14].min(initial=1.0), goal.curvature.max())
    for _ in range(3):
        used = np.abs(solution.x[system.columns_of(program.share)]) > 1e-4
        paid = np.abs(solution.y[system.rows_of(program.balance)][program.plan.slot[used]])
        size = max(paid.max(initial=0.0), smallest, 1e-5 * unit)
        decided = ~system.equal & (solution.y > max(30 * size, 1e-4 * unit))
        if size > _DWARFED * unit or not used.any() or not decided.any():
            break
        held, unit = system.held_at(solution.x, decided), size
        known = np.where(held.equal & (np.abs(solution.y) > 30 * size), solution.y, 0.0)
        again = minimise(held, Objective(goal.curvature / unit, (goal.slope + system.rows.T @ known) / unit), solver)
        y = np.zeros(len(known))
        y[system.box.general] = (known + unit * again.y)[system.box.general]
        solution = system.solution(again.x, y, goal.curvature * again.x + goal.slope, solution.seconds)
        solution = replace(solution, error=max(solution.error, again.error), unit=unit)
    return solution


def flattest(program: Program, system: System, solution: Solution, solver: Solver) -> Solution:
    """Among the optima of a plain bill. The duals hold for all of them."""
    face = optimal_face(system, program.goal(system), solution)
    flat = minimise(
        face, roughness(program, system), solver if solver.name in _EXACT and not solver.options else SIDE_SOLVER
    )
    return replace(solution, x=flat.x, error=max(solution.error, flat.error))


def roughness(program: Program, system: System) -> Objective:
    """Σ total load², less a constant and scaled."""
    base, columns = program.task.base / program.unit_kw, system.columns_of(program.charging)
    if not program.draft.losses:
        base = base - base.mean()  # the energy drawn is fixed, so the mean level does not matter
    size = (
        1
        + np.abs(base).max()
        + np.abs(program.task.fleet.need).sum() / program.task.slot_hours / program.unit_kw / len(base)
    )
    curvature, slope = np.zeros((2, system.width))
    curvature[columns], slope[columns] = 2 / size, 2 * base / size
    return Objective(curvature, slope)


def by_newton_steps(program: Program, system: System, solver: Solver, feasible: Floats | None) -> Solution:
    """For a cost that is not quadratic. Duals of its cones are good to about 1e-5, and these QPs bring them to 1e-9."""
    goal, columns, slope = program.goal(system), system.columns_of(program.charging), program.curve.slope
    whole = program.site_bend / program.unit_cost + (0.0 if goal.curved is None else goal.curved)
    status, _, solution = attempt(system, replace(goal, curved=whole), solver, dict(solver.options))
    if solution is None or status != "optimal":
        # A steep f can put numbers in the cones that no scaling here reaches. The flattest load is a fair start.
        solution = minimise(system, roughness(program, system), solver, feasible)
    step = 1e-4 * program.unit_kw
    for _ in range(_NEWTON_STEPS):
        load = program.task.base + program.unit_kw * solution.x[columns]
        local = replace(goal, curvature=goal.curvature.copy(), slope=goal.slope.copy())
        bend = (slope(load + step) - slope(load - step)) / (2 * step) * program.unit_kw / program.unit_price
        local.curvature[columns] = np.maximum(bend, 1e-6)
        local.slope[columns] += slope(load) / program.unit_price - local.curvature[columns] * solution.x[columns]
        solution = minimise(system, local, solver, feasible)
        if (
            np.abs(slope(program.task.base + program.unit_kw * solution.x[columns]) - slope(load)).max()
            <= 1e-6 * program.unit_price
        ):
            return solution
    raise SolverError("the prices did not settle; check that the cost's derivative is that of its expression")
