"""How much each session can be given once terms couple them, settled before any cost is minimised.

Solvers call a need slightly beyond reach "optimal", so this is never left to the main solve.
"""

from collections.abc import Sequence
from typing import Any

import cvxpy as cp
import numpy as np

from evopt.arrays import Bools, Floats
from evopt.errors import InfeasibleError, listing
from evopt.models.face import has_price, optimal_face
from evopt.models.program import Program, dual, values
from evopt.models.solvers import NotOptimal, auxiliary
from evopt.problem.limits import gave_way
from evopt.problem.task import NEW, PROMISED
from evopt.problem.validation import limit_error, shortfall_error, unmet_error

_ROUNDING = 1e-7  # in the program's units


def settle_needs(program: Program, repairs: Sequence[cp.Constraint] = ()) -> Floats:
    """Lower the program's needs to what can be delivered, and return the kWh that each session is served.

    Limits come first, then promises, then newcomers, then expected arrivals. Each rank gets the most that is
    possible in all. Within it, Σ missing²/need is least, so sessions that compete miss the same fraction.
    """
    task, rank = program.task, program.task.fleet.rank
    unit_kwh = program.unit_kw * task.slot_hours
    need = task.fleet.need / unit_kwh
    # A promise gives way only by the rounding that the last plan left in it, unless a departure has undone it.
    firm = (rank == PROMISED) & (not task.disrupted)
    least = np.where(rank == PROMISED, -10 * _ROUNDING, 0.0)
    most = np.where(firm, -least, np.maximum(need, -least))
    program.ease.value = 0.0
    search = _Search(program, need, least, most, list(repairs))
    missing = search.first_feasible()
    if np.abs(missing).sum() > _ROUNDING:
        precedence, colliding, binding = task.fleet.precedence(), np.zeros(len(task.base), bool), []
        for level in np.unique(precedence)[::-1]:
            members = precedence == level
            missing, problem = search.least_missing(members)
            if not firm[members].any() and missing[members].sum() > _ROUNDING:
                if (rank[members] == NEW).all():
                    colliding = colliding | _colliding_slots(program)
                    binding += [name for name, named in program.named.items() if has_price(named.constraint)]
                if members.sum() > 1:
                    least[members] = np.clip(_fair_shares(problem, need, members), 0, most[members])
                    missing, _ = search.least_missing(members)
            least[members] = missing[members]
            most[members] = missing[members] + 1e-9
        short = (rank == NEW) & (missing > _ROUNDING)
        if short.any() and not (task.allow_shortfall or task.disrupted):
            cause = listing(dict.fromkeys(binding)) if binding else "the power bounds and losses"
            cause += "".join(f" ({gave_way(c.trouble, c.most, task)})" for c in program.draft.concessions)
            raise shortfall_error(task.fleet.labels[short], missing[short] * unit_kwh, cause, task.slots[colliding])
    program.need.value = need - missing
    given_up = (missing > np.where(rank == PROMISED, 10 * _ROUNDING, _ROUNDING)) & ~firm
    served = np.where(need - missing > _ROUNDING, need - missing, 0.0) * unit_kwh
    return np.where(given_up, served, task.fleet.need)


def _colliding_slots(program: Program) -> Bools:
    duals = program.read_duals(program.unit_kw)
    congestion = [duals[name] for name in program.draft.limits if name in duals]
    return np.asarray(np.abs([dual(program.balance), *congestion]).max(axis=0) > 1e-6)


def conceded(program: Program) -> list[str]:
    """Where the terms have had to give way."""
    amounts = [np.where(values(given) > _ROUNDING, values(given) * program.unit_kw, 0) for given in program.given]
    pairs = zip(program.draft.concessions, amounts, strict=True)
    return [gave_way(concession.trouble, kw, program.task) for concession, kw in pairs if kw.any()]


class _Search:
    """Linear programs over what each session misses, which stays between `least` and `most`."""

    def __init__(
        self, program: Program, need: Floats, least: Floats, most: Floats, repairs: list[cp.Constraint]
    ) -> None:
        self._program, self._need, self._least, self._most = program, need, least, most
        self._rules = program.rules + repairs
        self._missing = cp.Variable(len(need), name="missing")

    def first_feasible(self) -> Floats:
        """The least missing in all, once the terms have given way as far as they must."""
        program, task, everyone = self._program, self._program.task, np.ones(len(self._need), dtype=bool)
        try:
            return self.least_missing(everyone)[0]
        except InfeasibleError:
            if not program.given:
                raise
        gives = [concession.give for concession in program.draft.concessions]
        rules = [r for c in program.draft.concessions for r in (c.give >= 0, c.give <= c.most / program.unit_kw)]
        self._minimise(sum(cp.sum(give) for give in gives), rules)
        for given, give in zip(program.given, gives, strict=True):
            given.value = np.maximum(values(give), 0)
        if (troubles := conceded(program)) and not task.excuses_limits():
            raise limit_error(troubles)
        return self.least_missing(everyone)[0]

    def least_missing(self, members: Bools) -> tuple[Floats, cp.Problem]:
        total, rules = members @ self._missing, list(self._program.holds)
        if len(either_way := np.flatnonzero(members & (self._least < 0))):
            surplus = cp.Variable(len(either_way))
            rules += [surplus >= 0, surplus >= -self._missing[either_way]]
            total += 2 * cp.sum(surplus)
        problem = self._minimise(total, rules)
        return np.clip(values(self._missing), self._least, self._most), problem

    def _minimise(self, total: Any, rules: list[cp.Constraint]) -> cp.Problem:
        program, missing = self._program, self._missing
        own = [program.received + missing == self._need, missing >= self._least, missing <= self._most]
        problem = cp.Problem(cp.Minimize(total), own + rules + self._rules)
        try:
            auxiliary(problem).run(problem)
        except NotOptimal as error:
            if "infeasible" not in error.status:
                raise
            raise unmet_error(program.named, program.task) from None
        return problem


def _fair_shares(most_delivered: cp.Problem, need: Floats, members: Bools) -> Floats:
    missing = most_delivered.var_dict["missing"][np.flatnonzero(members)]
    weights = 1 / np.sqrt(np.maximum(need[members], _ROUNDING))
    problem = cp.Problem(cp.Minimize(cp.sum_squares(cp.multiply(weights, missing))), optimal_face(most_delivered))
    auxiliary(problem).run(problem)
    return values(missing)
