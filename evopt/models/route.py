"""Tasks in, outcomes out: the solver route from first solve to prices."""

from collections.abc import Sequence
from typing import Any

import cvxpy as cp
import numpy as np

from evopt.arrays import Floats
from evopt.errors import InfeasibleError, SolverError
from evopt.models import optimum
from evopt.models.affine import values
from evopt.models.highs import Vertices
from evopt.models.minimising import at_first_attempt, best_integers, minimise
from evopt.models.plan import comparison
from evopt.models.program import Program
from evopt.models.reading import Prices, ranged_prices, read_outcome, unique_prices
from evopt.models.shortfall import conceded, settle_needs
from evopt.models.solvers import SIDE_SOLVER, Solver, for_integers
from evopt.models.system import Solution, System, dual, is_linear
from evopt.problem.costs import Curve, QuadraticCurve, SmoothCurve
from evopt.problem.task import Outcome, Task
from evopt.problem.terms import Term

INTEGERS_FIXED = "prices are those with the integer variables fixed at their optimal values"
_REPAIRED = "the relaxed optimum was repaired (it charged and discharged at once, or broke a term's rule)"


def plan(task: Task, curve: Curve, terms: Sequence[Term], solver: Solver) -> Outcome:
    if not task.stop:
        return Outcome.empty(solver.name)
    return solve(Program(task, curve, terms, lean=_is_plain(curve, terms)), solver)


def solve(program: Program, solver: Solver, *, reusable: bool = False) -> Outcome:
    """A `reusable` program keeps its compiled form for new parameters."""
    if _is_plain(program.curve, program.terms):
        return _solve_plain(program, solver, reusable)
    repairs: list[cp.Constraint] = []
    chooser = None
    if len((system := program.system()).integers):
        if isinstance(program.curve, SmoothCurve):
            raise SolverError("integer variables need a Quadratic cost; use one, or leave the variables continuous")
        chooser = for_integers(linear=program.goal(system).is_linear and not system.curved) if solver.auto else solver
        solver = SIDE_SOLVER  # once the integers are fixed; few solvers that choose them give duals
    served, system, solution = _cheapest(program, solver, chooser, repairs)
    prices, seconds, resettled = _prices(program, system, solution), solution.seconds, False
    cost = bound = _cost(program) if program.draft.repairs else 0.0
    while True:
        if program.curve.is_linear:
            solution = optimum.flattest(program, system, solution, solver)
            system.write_values(solution.x)
        if not (more := needed_repairs(program)):
            break
        repairs += more
        # The relaxed model may have met a limit only by what the repairs now rule out.
        before = served, conceded(program)
        served, system, solution = _cheapest(program, solver, chooser, repairs)
        resettled |= conceded(program) != before[1] or not np.allclose(served, before[0], rtol=1e-6, atol=0)
        cost = _cost(program)
    caveats = []
    if resettled or cost - bound > 1e-8 * max(1.0, abs(bound)):
        better = (
            "deliver more or give way less"
            if resettled
            else f"cost up to {(cost - bound) * program.unit_cost:.6g} less"
        )
        caveats = [f"optimality is unproven: {_REPAIRED}, and a better schedule may {better}"]
        prices = _prices(program, system, solution)
    outcome = read_outcome(program, served, prices, (chooser or solver).name, caveats)
    outcome.notes += () if chooser is None else (INTEGERS_FIXED,)
    outcome.solver_seconds, outcome.error = seconds, solution.error
    return outcome


def needed_repairs(program: Program) -> list[cp.Constraint]:
    rules = [rule for repair in program.draft.repairs for rule in repair()]
    return [comparison(rule, rule.expr / program.unit_kw) if is_linear(rule) else rule for rule in rules]


def _is_plain(curve: Curve, terms: Sequence[Term]) -> bool:
    return not terms and isinstance(curve, QuadraticCurve) and not curve.has_kinks and not curve.is_linear


def _solve_plain(program: Program, solver: Solver, reusable: bool) -> Outcome:
    """The paper's own problems go to the solver as they are written."""
    problem, layout, most = program.problem, program.task.layout, program.plan.max_kw / program.unit_kw
    parts = [program.share, program.charging, *(rule.dual_variables[0] for rule in problem.constraints)]
    reuse = {"ignore_dpp": not problem.is_dpp(), "warm_start": True} if reusable else {}

    def attempt(options: dict[str, Any]) -> tuple[str, float, tuple[float, list[Any]]]:
        status, answered = solver.run(problem, reuse | options)
        reuse.pop("warm_start", None)
        if not answered:
            return status, np.inf, (np.inf, [])
        share, price = values(program.share), dual(program.balance)
        need, regret = values(program.need), price[layout.slot] + dual(program.energy)[layout.session]
        marginal = program.curve.slope(program.task.total_load(program.unit_kw * share)) / program.unit_price
        missed = (program.task.per_session(share) - need) / (1 + 1e-3 * need)
        wrong = np.concatenate([missed, price - marginal, share - np.clip(share - regret, 0, most)])
        error = float(np.nan_to_num(np.abs(wrong), nan=np.inf).max())
        return status, error, (error, [part.value for part in parts])

    error, best = solver.best(attempt)
    for part, value in zip(parts, best, strict=True):
        part.save_value(value)
    outcome = read_outcome(program, program.task.fleet.need, unique_prices(program), solver.name, [])
    outcome.solver_seconds, outcome.error = problem.solver_stats.solve_time or np.nan, error
    return outcome


def _cheapest(
    program: Program, solver: Solver, chooser: Solver | None, repairs: list[cp.Constraint]
) -> tuple[Floats, System, Solution]:
    """What each session is served, and the optimum for that. It is left in the program's variables and duals."""
    fleet, smooth = program.task.fleet, isinstance(program.curve, SmoothCurve)
    served, feasible, system, solution = fleet.need, None, program.system(repairs), None
    if chooser is not None:
        feasible = best_integers(system, program.goal(system), chooser) if _asks_for_all(program) else None
        if feasible is None:
            served, feasible = _settled(program, repairs)
            system = program.system(repairs)
            feasible = best if (best := best_integers(system, program.goal(system), chooser)) is not None else feasible
        system = system.with_integers_at(feasible)
        feasible = vertex.x if (vertex := Vertices().least(system, np.zeros(system.width))) else feasible
    elif program.terms:
        # Usually all can be served, which the solve itself proves. After a shortfall it has little chance to.
        hopeful = not smooth and (fleet.delivered + fleet.need >= fleet.energy * (1 - 1e-6))[fleet.delivered != 0].all()
        if hopeful and _asks_for_all(program):
            solution = at_first_attempt(system, program.goal(system), solver)
        if solution is None:
            served, feasible = _settled(program, repairs)
            system = program.system(repairs)
    if smooth:
        solution = optimum.by_newton_steps(program, system, solver, feasible)
    solution = optimum.refined(
        program, system, solution or minimise(system, program.goal(system), solver, feasible), solver
    )
    system.write_values(solution.x)
    system.write_duals(solution.y)
    return served, system, solution


def _asks_for_all(program: Program) -> bool:
    return np.array_equal(values(program.need), program.task.fleet.need / program.task.slot_hours / program.unit_kw)


def _settled(program: Program, repairs: list[cp.Constraint]) -> tuple[Floats, Floats]:
    try:
        return settle_needs(program, repairs)
    except InfeasibleError as error:
        if not repairs:
            raise
        reason = f"This is after {_REPAIRED}; another repair might be feasible"
        raise InfeasibleError(f"{error}. {reason}", error.shortfall, error.slots) from None


def _prices(program: Program, system: System, solution: Solution) -> Prices:
    if program.terms or program.curve.has_kinks:
        return ranged_prices(program, system, solution, program.unit_cost)
    return unique_prices(program)


def _cost(program: Program) -> float:
    return float(program.variable_cost.value) / program.unit_cost
