"""How much each session can be given once terms couple them, settled before any cost is minimised."""

from collections.abc import Callable
from contextlib import suppress
from dataclasses import replace

import numpy as np
from scipy import sparse

from evopt.arrays import Bools, Floats, Ints
from evopt.errors import InfeasibleError, listing
from evopt.models.highs import Vertices
from evopt.models.minimising import best_integers, minimise
from evopt.models.optimum import optimal_face
from evopt.models.program import Program
from evopt.models.scaling import Scaled
from evopt.models.solvers import SIDE_SOLVER, NotOptimal, for_integers
from evopt.models.system import Objective, Solution, System
from evopt.problem.costs import Curve
from evopt.problem.limits import gave_way
from evopt.problem.resolved import Terms
from evopt.problem.task import NEW, PROMISED, Task, Value
from evopt.problem.timetable import misses
from evopt.problem.timetable.bounds import bounds_of
from evopt.problem.timetable.stakes import Stakes, has_stakes, settled
from evopt.problem.validation import limit_error, shortfall_error, unmet_error

_ROUNDING = 1e-7  # scaled
_ANY_INTEGER = 1e9
_INHERITED = 1e-5  # what the rounding of the last plan may have left in a promise


def keeping_timetable(
    task: Task, curve: Curve, terms: Terms, attempt: Callable[[Program], Value], served: Callable[[Value], Floats]
) -> tuple[Program, Value]:
    """The task's program, and what `attempt` makes of it. Trips and targets are given up only if that falls short."""
    if (timetable := bounds_of(terms, task)) is not None:
        misses.require_met(timetable)
        if (terms.limits or terms.own) and has_stakes(timetable):
            with suppress(InfeasibleError):
                program = Program(task, curve, terms, timetable)
                if not program.draft.concessions and (served(result := attempt(program)) >= program.need).all():
                    return program, result
            timetable = settled(
                timetable, lambda bounds, own: _least_missed(Program(task, curve, terms, bounds, own), own)
            )
    return (program := Program(task, curve, terms, timetable)), attempt(program)


def _least_missed(program: Program, stakes: Stakes) -> Floats:
    """One weighted sum orders all ranks, since in a flow a kWh that is given up frees at most one other."""
    scaled, task = Scaled(program), program.task
    search = _Search(scaled, _most_missing(program, stakes.rest), np.abs(stakes.kwh))
    last = np.where(task.is_firm(), np.inf, task.fleet.precedence())
    ranks = np.unique(np.concatenate([stakes.rank, last, last]), return_inverse=True)[1].astype(float) + 1
    order = search.objective(np.concatenate([search.lost, search.missing, search.surplus]), ranks)
    search.first_feasible()
    if (solution := search.least(search.lost, order)).x[search.lost].sum() <= _ROUNDING:
        return np.zeros(len(stakes.kwh))
    lost = search.shared(solution, search.lost, stakes.weight / scaled.unit_kwh, order).x[search.lost]
    return np.where(lost > 1e-3 * _ROUNDING, lost * scaled.unit_kwh, 0.0)


def _most_missing(program: Program, kwh: Floats) -> Floats:
    """Scaled. A session may go without so many `kwh`, unless they have been promised."""
    task = program.task
    rounding = _INHERITED * (task.fleet.rank == PROMISED)
    return np.asarray(np.maximum(kwh * ~task.is_firm() / (program.unit_kw * task.slot_hours), rounding))


def settle_needs(scaled: Scaled) -> tuple[Floats, Floats]:
    """Lower the needs to what can be delivered. Returns each session's kWh, and a feasible point.

    Limits come first, then promises, then newcomers, then expected arrivals, each by priority. Each of those gets
    the most that is possible in all. Within it, Σ missing²/need is least, so that rivals miss the same fraction.
    """
    program, unit_kwh = scaled.program, scaled.unit_kwh
    task, rank = program.task, program.task.fleet.rank
    firm, drained = task.is_firm(), program.drained / unit_kwh
    need = scaled.need = np.where(firm, program.need, np.minimum(program.need, program.reach_kwh())) / unit_kwh
    search = _Search(scaled, _most_missing(program, (need + drained) * unit_kwh))
    solution = search.first_feasible()
    colliding, binding = np.zeros(len(task.base), dtype=bool), list[str]()
    if solution.x[search.missing].sum() > _ROUNDING:
        precedence = task.fleet.precedence()
        for members in (precedence == level for level in np.unique(precedence)[::-1]):
            columns = search.missing[members]
            solution = search.least(np.append(columns, search.surplus[members]))
            if not firm[members].any() and solution.x[columns].sum() > _ROUNDING:
                if (rank[members] == NEW).all():
                    slots, names = search.collision(solution)
                    colliding, binding = colliding | slots, binding + names
                solution = search.shared(solution, columns, (need + drained)[members])
            search.hold(solution, np.append(columns, search.surplus[members]))
    left = need - solution.x[search.missing] + solution.x[search.surplus]
    missing = program.need / unit_kwh - left
    if (short := (rank == NEW) & (missing > _ROUNDING)).any() and not (task.allow_shortfall or task.disrupted):
        cause = listing(dict.fromkeys(binding)) if binding else "the power bounds and the terms"
        cause += "".join(f" ({gave_way(c.trouble, c.most, task)})" for c in program.draft.concessions)
        raise shortfall_error(task.fleet.labels[short], missing[short] * unit_kwh, cause, task.slots[colliding])
    scaled.need, scaled.given = left, [solution.x[columns] for columns in search.gives]
    given_up = (missing > _ROUNDING) & ~firm
    served = np.where(given_up, np.where(left + drained > _ROUNDING, left, 0.0 - drained) * unit_kwh, program.need)
    return served, solution.x[: search.missing[0] if len(need) else None]


def conceded(scaled: Scaled) -> list[str]:
    """Where the terms have had to give way."""
    program = scaled.program
    amounts = [np.where(given > _ROUNDING, given * program.unit_kw, 0) for given in scaled.given]
    pairs = zip(program.draft.concessions, amounts, strict=True)
    return [gave_way(concession.trouble, kw, program.task) for concession, kw in pairs if kw.any()]


class _Search:
    """The program's system with columns for what each session misses, and for a promise's surplus by rounding.

    Those, and the columns by which limits give way or a timetable's `stakes` are lost, are *adjustable*: their bounds
    change as each is settled.
    """

    def __init__(self, scaled: Scaled, most_missing: Floats, stakes: Floats | None = None) -> None:
        program, system, count = scaled.program, scaled.system(), len(most_missing)
        self._scaled, self._program, self._vertices, self._integers = scaled, program, Vertices(), system.integers
        self.missing, self.surplus = system.width + np.arange(2 * count).reshape(2, count)
        self.gives = [scaled.form.columns_of(each.give) for each in program.draft.concessions]
        self.lost = self.missing[:0] if stakes is None else scaled.form.columns_of(program.draft.lost)
        self._adjustable = np.concatenate([self.missing, self.surplus, self.lost, *self.gives, system.integers])
        self._low, self._high = np.zeros((2, system.width + 2 * count))
        self._high[self.missing] = most_missing
        self._high[self.lost] = 0.0 if stakes is None else stakes / scaled.unit_kwh
        self._high[self.surplus] = _INHERITED * (program.task.fleet.rank == PROMISED)

        kept = np.ones(len(system.rhs))
        for hold in scaled.holds:
            kept[hold] = 0.0
        short = sparse.eye_array(len(kept), format="csc")[:, scaled.energy]
        one = sparse.eye_array(len(self._low), format="csr")[self._adjustable]
        widened = sparse.hstack([sparse.diags_array(kept) @ system.rows, short, -short])
        rows = sparse.vstack([widened, -one, one], format="csr")
        rows.eliminate_zeros()
        self._rhs = kept * system.rhs
        equal = np.pad(system.equal, (0, 2 * one.shape[0]))
        self._fixed = replace(system, rows=rows, equal=equal, integers=system.integers[:0])

    def _system(self) -> System:
        bounds = -self._low[self._adjustable], self._high[self._adjustable]
        return replace(self._fixed, rhs=np.concatenate([self._rhs, *bounds]))

    def objective(self, columns: Ints, weights: Floats | None = None) -> Objective:
        return Objective.separable(np.bincount(columns, weights, len(self._low)).astype(float))

    def _least_if_feasible(self, columns: Ints, order: Objective | None = None) -> Solution | None:
        objective, whole = order or self.objective(columns), self._integers
        if len(whole):  # what follows, such as fair shares, is for the integers found here
            self._low[whole], self._high[whole] = -_ANY_INTEGER, _ANY_INTEGER
            system = replace(self._system(), integers=whole)
            if (x := best_integers(system, objective, for_integers(linear=not system.cones))) is None:
                return None
            self._low[whole] = self._high[whole] = np.round(x[whole])
        system = self._system()
        if not system.cones:
            return self._vertices.least(system, objective.slope)
        try:
            return minimise(system, objective, SIDE_SOLVER)
        except NotOptimal as error:
            if "infeasible" not in error.status:
                raise
            return None

    def least(self, columns: Ints, order: Objective | None = None) -> Solution:
        """By the sum of the columns, or else by an `order` that weights them."""
        if (solution := self._least_if_feasible(columns, order)) is None:
            raise unmet_error(
                [*misses.forcing(self._program.timetable), *self._program.draft.named], self._program.task
            )
        return solution

    def first_feasible(self) -> Solution:
        """The least missing in all, once the terms have given way as far as they must, and evenly."""
        program, everyone = self._program, np.append(self.missing, self.surplus)
        solution = self._least_if_feasible(everyone) if self.gives else self.least(everyone)
        if solution is not None:
            return solution
        gives = np.concatenate(self.gives)
        self._high[gives] = np.concatenate([each.most for each in program.draft.concessions]) / program.unit_kw
        gives, promised = gives[self._high[gives] > 0], np.tile(self._high[self.surplus] > 0, 2)
        # What is allowed for rounding must not be spent on the limits, or each re-plan would move a promise by it.
        if len(rounding := everyone[promised & (self._high[everyone] <= _INHERITED)]):
            self.hold(self.least(rounding), rounding)
        self.hold(solution := self.shared(self.least(gives), gives, np.ones(len(gives))), gives)
        self._scaled.given = [solution.x[columns] for columns in self.gives]
        if (troubles := conceded(self._scaled)) and not program.task.excuses_limits():
            raise limit_error(troubles)
        return self.least(everyone)

    def shared(self, least: Solution, columns: Ints, weights: Floats, order: Objective | None = None) -> Solution:
        """Among the points that are as good as the `least`, the one with the least Σ value²/weight of those columns."""
        face = optimal_face(self._system(), order or self.objective(columns), least)
        if (face.box.low < face.box.high)[columns].sum() < 2:
            return least
        curvature = np.zeros(len(self._low))
        curvature[columns] = weights.max() / np.maximum(weights, _ROUNDING) / least.x[columns].max()
        shares = minimise(face, Objective.separable(0 * curvature, curvature), SIDE_SOLVER, least.x).x[columns]
        # The shares carry a solver's rounding, so a vertex beside them is what is kept.
        self._low[columns] = np.clip(np.where(shares > _ROUNDING, shares, 0.0), 0.0, self._high[columns])
        if (solution := self._least_if_feasible(columns)) is None:
            self._low[columns] *= 1 - _INHERITED
        return solution or self.least(columns)

    def hold(self, solution: Solution, columns: Ints) -> None:
        self._low[columns], self._high[columns] = solution.x[columns], solution.x[columns] + 1e-10

    def collision(self, solution: Solution) -> tuple[Bools, list[str]]:
        """The slots and the constraints that keep more energy from being delivered."""
        scaled, draft = self._scaled, self._program.draft
        scaled.write(self._system(), solution)
        rounding = 1e-6 * self._program.unit_cost / self._program.unit_kw
        slots, names = np.abs(solution.y[scaled.balance]) > 1e-6, []
        for name, named in draft.named.items():
            duals = [np.abs(own.value) for own in named.kept.dual_variables if own.value is not None]
            names += [name] if any(np.max(own, initial=0.0) > rounding for own in duals) else []
            if name in draft.limits:
                slots[slice(None) if named.where is None else named.where] |= duals[0] > rounding
        return slots, names
