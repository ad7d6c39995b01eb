"""The `Plan` that a term writes to."""

from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any

import cvxpy as cp
import numpy as np
from cvxpy.constraints import Equality, NonNeg, NonPos, Zero

from evopt.arrays import Bools, Floats
from evopt.errors import InputError
from evopt.problem.incidence import summing
from evopt.problem.limits import Limit
from evopt.problem.task import EXPECTED, Task
from evopt.problem.term_view import TermView
from evopt.problem.terms import BuiltIn

RESERVED_NAMES = ("energy", "load")
OUT_OF_REACH = 1e3  # times `unit_kw` for each entry: far more than all needs together could draw in one slot


@dataclass(frozen=True)
class Named:
    constraint: cp.Constraint
    where: Bools | None

    def kept(self) -> cp.Constraint:
        if self.where is None:
            return self.constraint
        return comparison(self.constraint, self.constraint.expr[np.flatnonzero(self.where)])


@dataclass(frozen=True, eq=False)
class Concession:
    trouble: str
    most: Floats
    give: Any


@dataclass(eq=False)
class Draft:
    """What terms have written to a plan."""

    built_in: Callable[[BuiltIn, "Plan", "Draft", Task], None]
    decided: bool  # the powers are a result under inspection
    term: str = "a term"  # the one now writing
    costs: list[Any] = field(default_factory=list)
    losses: list[Any] = field(default_factory=list)
    constraints: dict[str, Named] = field(default_factory=dict)
    repairs: list[Callable[[], list[cp.Constraint]]] = field(default_factory=list)
    concessions: list[Concession] = field(default_factory=list)
    notes: list[str] = field(default_factory=list)
    limit_terms: list[BuiltIn] = field(default_factory=list)
    limits: dict[str, Limit] = field(default_factory=dict)
    in_kw: list[cp.Variable] = field(default_factory=list)  # those that count in `unit_kw`
    demand_charges: int = 0
    efficiency: float = 1.0  # of charging


def comparison(constraint: cp.Constraint, expression: Any) -> cp.Constraint:
    """`expression` against 0, in the sense of `constraint`."""
    return expression == 0 if isinstance(constraint, Equality) else expression <= 0  # type: ignore[no-any-return]


class Plan(TermView):
    """A model under construction. Besides what `TermView` offers:

    Attributes:
        power: A CVXPY vector of kW by entry.
        total_load: A CVXPY vector of kW by slot, base load included.
        expected_load: The part of `total_load` that is only forecast, and so cannot be relied on.
        unit_kw: A typical vehicle's power, by which the model is scaled.
    """

    def __init__(self, task: Task, power: Any, total_load: Any, unit_kw: float, draft: Draft) -> None:
        super().__init__(task)
        self.power, self.total_load = power, total_load
        expected = np.flatnonzero(task.fleet.rank[self.session] == EXPECTED)
        self.expected_load = summing(self.slot[expected], len(task.base)) @ power[expected] if len(expected) else 0.0
        self.unit_kw, self._draft = unit_kw, draft

    def variable(self, size: int | tuple[()] = ()) -> Any:
        """A new variable of about the size of a vehicle's kW or kWh, scaled like the rest of the model."""
        self._draft.in_kw.append(scaled := cp.Variable(size))
        return self.unit_kw * scaled

    def add_cost(self, cost: Any) -> None:
        """Add a convex scalar, in currency, to the objective."""
        cost = cp.Expression.cast_to_const(cost)
        if cost.size != 1:
            raise InputError(f"the cost of term {self._draft.term} has shape {cost.shape}; sum it to a scalar")
        self._require_convex(cost.is_convex(), "cost")
        self._draft.costs.append(cp.sum(cost))

    def add_constraint(self, name: str, constraint: cp.Constraint, where: Bools | None = None) -> None:
        """Add a constraint whose duals come back as `schedule.duals[name]`.

        `where` keeps only some rows of a vector comparison; the others get a dual of 0.
        """
        if not isinstance(constraint, cp.Constraint):
            raise InputError(f"{name!r} of term {self._draft.term} is not a CVXPY constraint, but {constraint!r}")
        if name in self._draft.constraints or name in RESERVED_NAMES:
            raise InputError(f"term {self._draft.term} names a second constraint {name!r}; merge or rename them")
        self._require_convex(constraint.is_dcp(), f"constraint {name!r}")
        if isinstance(constraint, NonNeg | NonPos | Zero):
            side = -constraint.args[0] if isinstance(constraint, NonNeg) else constraint.args[0]
            constraint = side == 0 if isinstance(constraint, Zero) else side <= 0
        if where is None or where.any():
            self._draft.constraints[name] = Named(constraint, where)

    def add_loss(self, loss_kw: Any) -> None:
        """Declare, by entry, an affine part of `power` that does not reach the battery."""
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
        give = cp.Parameter(len(most_kw), value=most_kw / self.unit_kw) if decided else cp.Variable(len(most_kw))
        self._draft.concessions.append(Concession(trouble, most_kw, give))
        return self.unit_kw * give

    def note(self, text: str) -> None:
        """Add a line to `schedule.notes`."""
        self._draft.notes.append(text)

    def add_built_in(self, term: BuiltIn) -> None:
        """Internal: the `apply` of a built-in term."""
        self._draft.built_in(term, self, self._draft, self._task)

    def _require_convex(self, convex: bool, what: str) -> None:
        if not convex:
            raise InputError(f"term {self._draft.term} is non-convex in its {what}; write it by CVXPY's DCP rules")
