"""Tasks in, outcomes out: the solver route from first solve to prices."""

from collections.abc import Sequence
from dataclasses import dataclass

import cvxpy as cp
import numpy as np

from evopt.arrays import Floats
from evopt.errors import InfeasibleError, SolverError
from evopt.models.dual_range import dual_moves
from evopt.models.face import optimal_face
from evopt.models.plan import comparison
from evopt.models.program import Program, is_linear, values
from evopt.models.shortfall import conceded, settle_needs
from evopt.models.solvers import NotOptimal, Solver
from evopt.problem.costs import Curve, SmoothCurve
from evopt.problem.limits import reverse_name
from evopt.problem.task import Outcome, Task
from evopt.problem.terms import Term
from evopt.results.cheapest_slots import merit_order

_REPAIRED = "the relaxed optimum was repaired (it charged and discharged at once, or broke a term's rule)"
_NEWTON_STEPS = 40
_EASES = (0.0, 1e-10, 1e-9, 1e-8)  # of a typical vehicle's power


@dataclass(frozen=True)
class Prices:
    duals: dict[str, Floats]
    low: Floats
    high: Floats
    by_slot: Floats
    limits: dict[str, Floats]


def plan(task: Task, curve: Curve, terms: Sequence[Term], solver: Solver) -> Outcome:
    if not task.stop:
        return Outcome.empty(solver.name)
    lean = not terms and not curve.has_kinks and not curve.is_linear
    program = Program(task, curve, terms, lean=lean)
    return solve(program, servable(program), solver)


def servable(program: Program) -> Floats:
    return settle_needs(program) if program.terms else program.task.fleet.need


def solve(program: Program, served: Floats, solver: Solver, *, reusable: bool = False) -> Outcome:
    problem, repairs, resettled = program.problem, list[cp.Constraint](), False
    _run(program, problem, solver, reusable)
    cost = bound = float(problem.objective.value)
    prices = relaxed_prices = read_prices(program, problem.constraints, program.unit_cost)
    while True:
        if program.curve.is_linear:
            solver.run(cp.Problem(_roughness(program), optimal_face(problem)))
        if not (more := needed_repairs(program)):
            break
        repairs += more
        # The relaxed model may have met a limit only by what the repairs now rule out.
        before = served, conceded(program)
        served = _settle_repaired(program, repairs)
        resettled |= conceded(program) != before[1] or not np.allclose(served, before[0], rtol=1e-6, atol=0)
        problem = cp.Problem(problem.objective, program.constraints + repairs)
        _run(program, problem, solver, False)
        cost, prices = float(problem.objective.value), read_prices(program, problem.constraints, program.unit_cost)
    caveats = []
    if resettled or cost - bound > 1e-8 * max(1.0, abs(bound)):
        better = (
            "deliver more or give way less"
            if resettled
            else f"cost up to {(cost - bound) * program.unit_cost:.6g} less"
        )
        caveats = [f"optimality is unproven: {_REPAIRED}, and a better schedule may {better}"]
    outcome = read_outcome(program, served, prices if caveats else relaxed_prices, solver.name, caveats)
    outcome.solver_seconds = getattr(program.problem.solver_stats, "solve_time", None) or np.nan
    return outcome


def _settle_repaired(program: Program, repairs: list[cp.Constraint]) -> Floats:
    try:
        return settle_needs(program, repairs)
    except InfeasibleError as error:
        reason = f"This is after {_REPAIRED}; another repair might be feasible"
        raise InfeasibleError(f"{error}. {reason}", error.shortfall, error.slots) from None


def needed_repairs(program: Program) -> list[cp.Constraint]:
    rules = [rule for repair in program.draft.repairs for rule in repair()]
    return [comparison(rule, rule.expr / program.unit_kw) if is_linear(rule) else rule for rule in rules]


def read_prices(
    program: Program, constraints: Sequence[cp.Constraint], unit_cost: float, *, embedded: bool = False
) -> Prices:
    """Prices from the duals of a solve whose objective was divided by `unit_cost`."""
    task, duals = program.task, program.read_duals(unit_cost)
    if not (program.terms or embedded or program.curve.has_kinks):
        # The slot duals are then unique, and they alone pin down each session's range.
        low, high, _ = merit_order(task, duals["load"], program.plan.max_kw, task.fleet.need)
        return Prices(duals, low, high, duals["load"], {})
    rows = {
        (name, own): program.named[own]
        for name in program.draft.limits
        for own in (name, reverse_name(name))
        if own in program.named
    }
    wanted = (program.energy, program.balance, *(named.constraint for named in rows.values()))
    others = [rule for rule in constraints if all(rule is not own for own in wanted)]
    moves = program.unit_price * dual_moves(wanted, others, program.unit_cost / unit_cost)
    by_session, by_slot, *by_limit = np.split(moves, np.cumsum([rule.size for rule in wanted])[:-1], axis=1)
    high, low = duals["energy"] - by_session
    last, following = duals["load"] + by_slot
    limits = {name: np.zeros(len(task.base)) for name in program.draft.limits}
    for ((name, own), named), (fall, _) in zip(rows.items(), by_limit, strict=True):
        limits[name][named.where] += np.maximum(duals[own][named.where] + task.slot_hours * fall, 0.0)
    return Prices(duals, low, high, np.where(np.isfinite(last), last, following), limits)


def read_outcome(program: Program, served: Floats, prices: Prices, solver: str, caveats: list[str]) -> Outcome:
    """`caveats` are reasons why the answer is not known to be the optimum of the task."""
    task, draft = program.task, program.draft
    power = program.read_power()
    load = task.total_load(power)
    cost = task.slot_hours * program.curve.total(load) + (float(program.term_cost.value) if draft.costs else 0.0)
    gain = power + program.unit_kw * values(program.gain - program.share) if program.terms else None
    return Outcome(
        solver,
        power,
        load,
        served,
        prices.low,
        task.fleet.capped(prices.high),
        prices.by_slot,
        cost,
        gain,
        prices.duals,
        prices.limits,
        tuple(draft.notes),
        (*conceded(program), *caveats),
        not caveats,
    )


def _run(program: Program, problem: cp.Problem, solver: Solver, reusable: bool) -> None:
    if not isinstance(program.curve, SmoothCurve):
        _run_with_room(program, problem, solver, reusable)
        return
    # Duals of power and exponential cones are good to about 1e-5. Newton steps, each a QP, bring them to 1e-9.
    try:
        solver.run(problem, reusable=reusable, rough=True)
    except NotOptimal:
        # A steep f can put numbers in the cones that no scaling here reaches. The flattest load is a fair start.
        _run_with_room(program, cp.Problem(_roughness(program), problem.constraints), solver, False)
    for _ in range(_NEWTON_STEPS):
        before = values(program.total_load)
        _run_with_room(program, cp.Problem(_local_model(program, before), problem.constraints), solver, False)
        after = values(program.total_load)
        if np.abs(program.curve.slope(after) - program.curve.slope(before)).max() <= 1e-6 * program.unit_price:
            return
    raise SolverError("the prices did not settle; check that the cost's derivative is that of its expression")


def _local_model(program: Program, load: Floats) -> cp.Minimize:
    """The objective with f replaced by its second-order expansion at `load`."""
    slope, step = program.curve.slope, 1e-4 * program.unit_kw
    curvature = (slope(load + step) - slope(load - step)) / (2 * step) * program.unit_kw / program.unit_price
    move = program.charging - values(program.charging)
    bend = cp.sum_squares(cp.multiply(np.sqrt(np.maximum(curvature, 1e-6) / 2), move))
    return cp.Minimize(slope(load) / program.unit_price @ move + bend + program.term_cost / program.unit_cost)


def _run_with_room(program: Program, problem: cp.Problem, solver: Solver, reusable: bool) -> None:
    """Needs cut to what a limit allows leave the feasible set no interior, which can defeat a solver."""
    eases = _EASES if program.terms else _EASES[:1]
    for ease in eases:
        program.ease.value = ease
        try:
            solver.run(problem, reusable=reusable)
            return
        except NotOptimal:
            if ease == eases[-1]:
                raise


def _roughness(program: Program) -> cp.Minimize:
    """Σ total load², less a constant and scaled."""
    base = program.task.base / program.unit_kw
    if not program.terms:
        base = base - base.mean()  # the energy drawn is fixed, so the mean level does not matter
    size = 1 + np.abs(base).max() + np.abs(values(program.need)).sum() / len(base)
    return cp.Minimize((cp.sum_squares(program.charging) + 2 * base @ program.charging) / size)
