"""Whatever CVXPY can solve, a term can say. `EVOPT_STRESS=20` draws some thousands."""

import os

import cvxpy as cp
import numpy as np
import pytest

import evopt
from tests.models.atoms import PIECES, WITH_INTEGERS, Drawn

STRESS = int(os.environ.get("EVOPT_STRESS", "1"))
STEP = 1e-2  # kWh

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")


def optimum(problem, whole=False):
    """Infinite where the problem is infeasible."""
    if whole:
        return problem.solve("SCIP", scip_params={"numerics/feastol": 1e-9})
    for tolerance in (1e-11, 1e-9, 1e-8):
        try:
            problem.solve(
                "CLARABEL", tol_gap_abs=tolerance, tol_gap_rel=tolerance, tol_feas=tolerance, warm_start=False
            )
        except cp.SolverError:
            continue
        if problem.status in (cp.OPTIMAL, cp.INFEASIBLE):
            break
    return problem.value


@pytest.mark.parametrize("seed", range(2 * len(PIECES) * STRESS))
def test_a_drawn_term_has_the_cost_and_prices_of_plain_cvxpy(seed):
    term = Drawn.from_seed(seed)
    (problem, need), whole = term.written_directly(), term.names[0] in WITH_INTEGERS
    schedule, best = evopt.solve_offline(term.case.scenario(), term.cost(), terms=[term]), optimum(problem, whole)
    assert schedule.cost == pytest.approx(best, rel=1e-6, abs=1e-6), term.names
    assert schedule.verify().ok, (term.names, schedule.verify())
    if whole:
        return
    # Each end of a range is a one-sided derivative. So it lies on the near side of the chord over one step, and at
    # most as far from that as the cost bends over the next steps.
    row = seed % len(term.case.energy)
    for side, end in zip((-1, 1), schedule.price_range.to_numpy()[row], strict=True):
        chords = []
        for steps in (0.25, 1):
            need.value = term.case.with_need(row, side * steps * STEP).energy
            chords.append((optimum(problem) - best) / (steps * STEP))
        (near, far), rounding = chords, 2e-4 * max(1, np.abs(schedule.slot_prices).max())
        assert side * end <= near + rounding, (term.names, side, end, chords)
        if np.isfinite(far):
            assert side * end >= near - 1.1 * (far - near) - rounding, (term.names, side, end, chords)
        elif np.isinf(near):
            assert np.isinf(end), (term.names, side, end)
