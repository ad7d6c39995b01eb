"""The `Plan` that a term writes to."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

import cvxpy as cp
import numpy as np

from evopt.arrays import Bools, Floats
from evopt.errors import InputError
from evopt.problem.incidence import differences, summing
from evopt.problem.limits import Limit
from evopt.problem.task import EXPECTED, Task
from evopt.problem.term_view import TermView
from evopt.problem.terms import V2G, BuiltIn, Term
from evopt.problem.timetable.bounds import Bounds

RESERVED_NAMES = ("energy", "load")
OUT_OF_REACH = 1e3  # times `unit_kw` for each entry: far more than all needs together could draw in one slot


def is_comparison(constraint: cp.Constraint) -> bool:
    return isinstance(constraint, cp.constraints.Equality | cp.constraints.Inequality)


@dataclass(frozen=True, eq=False)
class Named:
    """A constraint as it was written, and the one that is `kept`: its rows `where`."""

    constraint: cp.Constraint
    where: Bools | None
    kept: cp.Constraint


@dataclass(frozen=True, eq=False)
class Concession:
    """A limit gives way by the variable `give`, which `hold` keeps at the kW that have been `given`."""

    trouble: str
    most: Floats
    give: Any
    given: Any
    hold: cp.Constraint


@dataclass(eq=False)
class Draft:
    """What terms have written to a plan."""

    built_in: Callable[[BuiltIn, "Plan", "Draft", Task], None]
    decided: bool  # the powers are a result under inspection
    terms: Sequence[Term]
    term: str = "a term"  # the one now writing
    costs: list[Any] = field(default_factory=list)
    losses: list[Any] = field(default_factory=list)
    named: dict[str, Named] = field(default_factory=dict)
    definitions: list[cp.Constraint] = field(default_factory=list)  # of variables that the plan itself offers
    repairs: list[Callable[[], list[cp.Constraint]]] = field(default_factory=list)
    concessions: list[Concession] = field(default_factory=list)
    notes: list[str] = field(default_factory=list)
    limit_terms: list[BuiltIn] = field(default_factory=list)
    limits: dict[str, Limit] = field(default_factory=dict)
    demand_charges: int = 0
    v2g: V2G | None = None
    timetable: Bounds | None = None
    lost: Any = None  # of each of the timetable's stakes, in kW·slots, while those are being settled
    appearing: Any = None  # the same by entry

    def constraints(self) -> list[cp.Constraint]:
        holds = [concession.hold for concession in self.concessions]
        return [*self.definitions, *holds, *(named.kept for named in self.named.values())]

    def less_losses(self, power: Any) -> Any:
        return power - sum(self.losses[1:], self.losses[0]) if self.losses else power

    def needed_repairs(self) -> list[cp.Constraint]:
        return [rule for repair in self.repairs for rule in repair()]


class Plan(TermView):
    """A model under construction. Besides what `TermView` offers:

    Attributes:
        power: A CVXPY vector of kW by entry.
        total_load: A CVXPY vector of kW by slot, base load included.
        expected_load: The part of `total_load` that is only forecast, and so cannot be relied on.
        unit_kw: A typical vehicle's power, by which the model is scaled for a solver.
    """

    def __init__(self, task: Task, power: Any, total_load: Any, unit_kw: float, draft: Draft) -> None:
        super().__init__(task)
        self.power, self.total_load = power, total_load
        expected = np.flatnonzero(task.fleet.rank[self.session] == EXPECTED)
        self.expected_load = summing(self.slot[expected], len(task.base)) @ power[expected] if len(expected) else 0.0
        self.unit_kw, self._draft = unit_kw, draft

    @cached_property
    def charged_kwh(self) -> Any:
        """For each entry, what its session has drawn from its arrival to the end of that slot."""
        if not len(self.slot):
            return self.power
        if self._draft.decided:
            so_far = cp.hstack([0, cp.cumsum(self.power)])
            drawn = so_far[1:] - so_far[self._task.pointer[self.session]]
        else:  # a chain of variables keeps the model as sparse as the stays
            drawn = cp.Variable(len(self.slot), name="power_so_far")
            self._draft.definitions.append(cp.Constant(differences(self.session), name="change") @ drawn == self.power)
        return self.column("drawn_kwh") + self.slot_hours * drawn

    def variable(self, size: int | tuple[()] = ()) -> Any:
        """A new CVXPY variable. The model is scaled for those of about the size of a vehicle's kW or kWh."""
        return cp.Variable(size)

    def add_cost(self, cost: Any) -> None:
        """Add a convex scalar, in currency, to the objective."""
        if isinstance(cost, cp.Minimize | cp.Maximize) or (cost := cp.Expression.cast_to_const(cost)).size != 1:
            raise InputError(f"the cost of term {self._draft.term} must be a scalar expression; sum it to a scalar")
        self._require_convex(cost.is_convex() and cost.is_real(), "cost")
        self._draft.costs.append(cp.sum(cost) if cost.shape else cost)

    def add_constraint(self, name: str, constraint: cp.Constraint, where: Bools | None = None) -> None:
        """Add a constraint whose duals come back as `schedule.duals[name]`.

        `where` keeps only some rows of a vector comparison; the others get a dual of 0.
        """
        if not isinstance(constraint, cp.Constraint):
            raise InputError(f"{name!r} of term {self._draft.term} is not a CVXPY constraint, but {constraint!r}")
        if name in self._draft.named or name in RESERVED_NAMES:
            raise InputError(f"term {self._draft.term} names a second constraint {name!r}; merge or rename them")
        self._require_convex(constraint.is_dcp(), f"constraint {name!r}")
        if isinstance(constraint, cp.NonNeg | cp.NonPos | cp.Zero):
            side = -constraint.args[0] if isinstance(constraint, cp.NonNeg) else constraint.args[0]
            constraint = side == 0 if isinstance(constraint, cp.Zero) else side <= 0
        if where is not None:
            if not is_comparison(constraint) or np.shape(where) != constraint.shape or not np.isin(where, (0, 1)).all():
                needs = f"a comparison (<=, >= or ==), and a mask of True or False in its shape {constraint.shape}"
                raise InputError(f"where= of {name!r} in term {self._draft.term} needs {needs}")
            where = np.asarray(where, dtype=bool)
        if where is None or where.all():
            self._draft.named[name] = Named(constraint, None, constraint)
        elif where.any():
            rows = constraint.expr[where]
            kept = rows == 0 if isinstance(constraint, cp.constraints.Equality) else rows <= 0
            self._draft.named[name] = Named(constraint, where, kept)

    def add_loss(self, loss_kw: Any) -> None:
        """Declare, by entry, an affine part of `power` that does not reach the battery."""
        if (loss_kw := cp.Expression.cast_to_const(loss_kw)).shape not in ((), self.slot.shape):
            raise InputError(f"the loss of term {self._draft.term} must have one value per entry, as `power` has")
        self._require_convex(loss_kw.is_affine(), "loss, which must be affine")
        self._draft.losses.append(loss_kw)

    def add_repair(self, repair: Callable[[], list[cp.Constraint]]) -> None:
        """After each solve, `repair()` returns constraints that rule out an unacceptable answer, or none."""
        self._draft.repairs.append(repair)

    def concede(self, trouble: str, most_kw: Floats) -> Any:
        """Let a limit give way by up to `most_kw` in each slot, for the reason `trouble`. Returns the kW it does.

        That is 0 unless the model is otherwise infeasible. It is then the least that will do, and a note, or
        an `InfeasibleError` where shortfall is not allowed.
        """
        if not most_kw.any():
            return 0.0
        decided = self._draft.decided
        given = cp.Parameter(len(most_kw), name="conceded_kw", value=most_kw * decided)
        give = given if decided else cp.Variable(len(most_kw), name="give_way")
        self._draft.concessions.append(Concession(trouble, most_kw, give, given, give - given == 0))
        return give

    def note(self, text: str) -> None:
        """Add a line to `schedule.notes`."""
        self._draft.notes.append(text)

    def add_built_in(self, term: BuiltIn) -> None:
        """Internal: the `apply` of a built-in term."""
        self._draft.built_in(term, self, self._draft, self._task)

    def _lacks(self, column: str) -> None:
        self.note(f"load_of names the column {column!r}, which no session has, so that load is 0")

    def _of_power(self, matrix: Any) -> Any:
        return cp.Constant(matrix, name="sum_in_group") @ self.power

    def _require_convex(self, convex: bool, what: str) -> None:
        if not convex:
            raise InputError(f"term {self._draft.term} is non-convex in its {what}; write it by CVXPY's DCP rules")
