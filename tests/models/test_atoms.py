"""Whatever CVXPY can solve, a term can say. `EVOPT_STRESS=20` draws some thousands."""

import os
from contextlib import suppress

import cvxpy as cp
import numpy as np
import pytest

import evopt
from tests.models.atoms import PIECES, WITH_INTEGERS, Drawn

STRESS = int(os.environ.get("EVOPT_STRESS", "1"))

pytestmark = pytest.mark.filterwarnings(
    "ignore::UserWarning", "ignore:::cvxpy", "ignore:Reading from a sparse", r"ignore:\s*You didn"
)


def optimum(problem, whole=False):
    """Infinite where the problem is infeasible."""
    if whole:
        return problem.solve("SCIP", scip_params={"numerics/feastol": 1e-9})
    fragile = any(isinstance(rule, cp.PowConeND) for rule in problem.constraints)  # Clarabel can crash on these
    for tolerance in () if fragile else (1e-11, 1e-9):
        with suppress(cp.SolverError):
            problem.solve(
                "CLARABEL", tol_gap_abs=tolerance, tol_gap_rel=tolerance, tol_feas=tolerance, warm_start=False
            )
        if problem.status in (cp.OPTIMAL, cp.INFEASIBLE):
            return problem.value
    return on_scs(problem)


def on_scs(problem):
    """Slow, but more exact on cones. Just beyond what is feasible it returns a point that breaks the constraints."""
    cost = problem.solve("SCS", eps_abs=1e-11, eps_rel=1e-11, warm_start=False)
    linear = [rule for rule in problem.constraints if isinstance(rule, cp.constraints.Equality)]
    return cost if np.isfinite(cost) and max(np.max(rule.violation()) for rule in linear) < 1e-6 else np.inf


def is_derivative(slope, rise, rounding):
    """Of a convex cost that goes up by `rise(step)`: never above a chord, and as near as the cost's bend allows."""
    for step in (1e-2, 1e-3, 1e-4):  # a kink within a step hides the derivative from it
        near, far = rise(step / 4) / (step / 4), rise(step) / step
        if slope > near + rounding:
            return False
        if slope >= near - 1.1 * (far - near) - rounding if np.isfinite(near) else np.isinf(slope):
            return True
    return False


@pytest.mark.parametrize("seed", range(2 * len(PIECES) * STRESS))
def test_a_drawn_term_has_the_cost_and_prices_of_plain_cvxpy(seed):
    term = Drawn.from_seed(seed)
    case, whole = term.case, term.names[0] in WITH_INTEGERS
    try:
        best = optimum(term.written_directly(case.energy), whole)
    except (AttributeError, NotImplementedError, ValueError):  # CVXPY itself fails on a few pairs of atoms
        with pytest.raises(evopt.InputError, match="CVXPY cannot compile"):
            evopt.solve_offline(case.scenario(), term.cost(), terms=[term])
        return
    schedule = evopt.solve_offline(case.scenario(), term.cost(), terms=[term])
    assert schedule.cost == pytest.approx(best, rel=1e-6, abs=1e-6), term.names
    assert schedule.verify().ok, (term.names, schedule.verify())
    assert not any("could not" in note for note in schedule.notes), (term.names, schedule.notes)
    row, rounding = seed % len(case.energy), 2e-4 * max(1, np.abs(schedule.duals["load"]).max())

    def agrees(solve, side, end):
        def cost(step):
            return solve(term.written_directly(case.with_need(row, side * step).energy))

        at = best if solve is optimum else cost(0)
        return is_derivative(side * end, lambda step: cost(step) - at, rounding)

    for side, end in zip((-1, 1), schedule.price_range.to_numpy()[row], strict=True):
        assert whole or agrees(optimum, side, end) or agrees(on_scs, side, end), (term.names, side, end)
