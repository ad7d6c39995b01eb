"""How much each session can be given once terms couple them, settled before any cost is minimised.

Solvers call a need slightly beyond reach "optimal", so this is never left to the main solve.
"""

import cvxpy as cp
import numpy as np

from evopt.arrays import Bools, Floats
from evopt.errors import InfeasibleError, listing
from evopt.models.face import has_price, optimal_face
from evopt.models.program import Program, dual, values
from evopt.models.solvers import NotOptimal, auxiliary
from evopt.task import NEW, PROMISED
from evopt.validation import shortfall_error

_ROUNDING = 1e-7  # in the program's units


class Blocked(InfeasibleError):
    """The terms cannot be met however little the newcomers are given."""


def settle_needs(program: Program) -> Floats:
    """Lower the program's needs to what can be delivered, and return the kWh that each session is served.

    Promises come first, then newcomers, then expected arrivals. Each rank gets the most that is possible in
    all. Within it, Σ missing²/need is least, so sessions that compete miss the same fraction of their need.
    """
    task, rank = program.task, program.task.fleet.rank
    unit_kwh = program.unit_kw * task.slot_hours
    need = task.fleet.need / unit_kwh
    # A promise may give way only by the rounding that the last plan left in it.
    least = np.where(rank == PROMISED, -10 * _ROUNDING, 0.0)
    most = np.where(rank == PROMISED, 10 * _ROUNDING, need)
    program.ease.value = 0.0
    missing, _ = _least_missing(program, need, least, most, np.ones(len(need), dtype=bool))
    if np.abs(missing).sum() > _ROUNDING:
        for level in np.unique(rank):
            members = rank == level
            missing, problem = _least_missing(program, need, least, most, members)
            if level != PROMISED and missing[members].sum() > _ROUNDING:
                colliding = np.abs(dual(program.balance)) > 1e-6
                binding = [name for name, named in program.named.items() if has_price(named.constraint)]
                if members.sum() > 1:
                    least[members] = np.clip(_fair_shares(problem, need, members), 0, most[members])
                    missing, _ = _least_missing(program, need, least, most, members)
                if level == NEW and not task.allow_shortfall:
                    short = members & (missing > _ROUNDING)
                    cause = listing(binding) if binding else "the power bounds and losses"
                    cause += "".join(f" ({trouble})" for trouble in program.plan._concessions)
                    raise shortfall_error(
                        task.fleet.labels[short], missing[short] * unit_kwh, cause, task.slots[colliding]
                    )
            least[members] = missing[members]
            most[members] = missing[members] + 1e-9
    program.need.value = need - missing
    given_up = (missing > _ROUNDING) & (rank != PROMISED)
    served = np.where(need - missing > _ROUNDING, need - missing, 0.0) * unit_kwh
    return np.where(given_up, served, task.fleet.need)


def _least_missing(
    program: Program, need: Floats, least: Floats, most: Floats, members: Bools
) -> tuple[Floats, cp.Problem]:
    missing = cp.Variable(len(need), name="missing")
    rules = [program.received + missing == need, missing >= least, missing <= most]
    total = members @ missing
    if len(either_way := np.flatnonzero(members & (least < 0))):
        surplus = cp.Variable(len(either_way))
        rules += [surplus >= 0, surplus >= -missing[either_way]]
        total += 2 * cp.sum(surplus)
    problem = cp.Problem(cp.Minimize(total), rules + program.rules)
    try:
        auxiliary(problem).run(problem)
    except NotOptimal as error:
        if "infeasible" not in error.status:
            raise
        troubles = program.plan._concessions
        if troubles and not program.lenient:
            raise Blocked(f"{'; '.join(troubles)}; raise the limit, or pass shortfall='allow'") from None
        raise Blocked(
            f"the constraints ({listing(program.named) or 'power bounds'}) cannot be met from slot "
            f"{program.task.slots[0]} on, however little newcomers are given; loosen them"
        ) from None
    return np.clip(values(missing), least, most), problem


def _fair_shares(most_delivered: cp.Problem, need: Floats, members: Bools) -> Floats:
    missing = most_delivered.var_dict["missing"][np.flatnonzero(members)]
    weights = 1 / np.sqrt(np.maximum(need[members], _ROUNDING))
    problem = cp.Problem(cp.Minimize(cp.sum_squares(cp.multiply(weights, missing))), optimal_face(most_delivered))
    auxiliary(problem).run(problem)
    return values(missing)
