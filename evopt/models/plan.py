"""The one extension point: a `Term`, and the `Plan` it writes to."""

from collections.abc import Callable, Iterable
from dataclasses import dataclass
from typing import Any

import cvxpy as cp
import numpy as np
from cvxpy.constraints import Equality, NonNeg, NonPos, Zero
from scipy import sparse

from evopt.arrays import Bools, Floats, Ints
from evopt.errors import InputError, listing
from evopt.problem.task import EXPECTED, Task
from evopt.problem.term_view import TermView
from evopt.results.verification import Audit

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

    def describe(self, given: Floats, task: Task) -> str:
        return f"{self.trouble} by up to {given.max():.6g} kW in slots {listing(task.slots[given > 0], 3)}"


def comparison(constraint: cp.Constraint, expression: Any) -> cp.Constraint:
    """`expression` against 0, in the sense of `constraint`."""
    return expression == 0 if isinstance(constraint, Equality) else expression <= 0  # type: ignore[no-any-return]


def summing(rows: Ints, count: int) -> sparse.csc_array:
    """The matrix that adds each entry to its row."""
    entries = len(rows)
    return sparse.csc_array((np.ones(entries), rows, np.arange(entries + 1)), shape=(count, entries))


class Plan(TermView):
    """A model under construction. Besides what `TermView` offers:

    Attributes:
        power: A CVXPY vector of kW by entry.
        total_load: A CVXPY vector of kW by slot, base load included.
        expected_load: The part of `total_load` that is only forecast, and so cannot be relied on.
        unit_kw: A typical vehicle's power, by which the model is scaled.
    """

    def __init__(self, task: Task, power: Any, total_load: Any, unit_kw: float) -> None:
        super().__init__(task)
        self.power, self.total_load = power, total_load
        expected = np.flatnonzero(task.fleet.rank[self.session] == EXPECTED)
        self.expected_load = summing(self.slot[expected], len(task.base)) @ power[expected] if len(expected) else 0.0
        self.unit_kw, self._term = unit_kw, "a term"
        self._costs: list[Any] = []
        self._losses: list[Any] = []
        self._constraints: dict[str, Named] = {}
        self._repairs: list[Callable[[], list[cp.Constraint]]] = []
        self._concessions: list[Concession] = []
        self._notes: list[str] = []

    def variable(self, size: int | tuple[()] = ()) -> Any:
        """A new variable of about the size of a vehicle's kW or kWh, scaled like the rest of the model."""
        return self.unit_kw * cp.Variable(size)

    def add_cost(self, cost: Any) -> None:
        """Add a convex scalar, in currency, to the objective."""
        cost = cp.Expression.cast_to_const(cost)
        if cost.size != 1:
            raise InputError(f"the cost of term {self._term} has shape {cost.shape}; sum it to a scalar")
        self._require_convex(cost, cost.is_convex(), "cost")
        self._costs.append(cp.sum(cost))

    def add_constraint(self, name: str, constraint: cp.Constraint, where: Bools | None = None) -> None:
        """Add a constraint whose duals come back as `schedule.duals[name]`.

        `where` keeps only some rows of a vector comparison; the others get a dual of 0.
        """
        if not isinstance(constraint, cp.Constraint):
            raise InputError(f"{name!r} of term {self._term} is not a CVXPY constraint, but {constraint!r}")
        if name in self._constraints or name in RESERVED_NAMES:
            raise InputError(f"term {self._term} names a second constraint {name!r}; merge or rename them")
        self._require_convex(constraint, constraint.is_dcp(), f"constraint {name!r}")
        if isinstance(constraint, NonNeg | NonPos | Zero):
            side = -constraint.args[0] if isinstance(constraint, NonNeg) else constraint.args[0]
            constraint = side == 0 if isinstance(constraint, Zero) else side <= 0
        if where is None or where.any():
            self._constraints[name] = Named(constraint, where)

    def add_loss(self, loss_kw: Any) -> None:
        """Declare, by entry, an affine part of `power` that does not reach the battery."""
        self._require_convex(loss_kw, loss_kw.is_affine(), "loss, which must be affine")
        self._losses.append(loss_kw)

    def add_repair(self, repair: Callable[[], list[cp.Constraint]]) -> None:
        """After each solve, `repair()` returns constraints that rule out an unacceptable answer, or none."""
        self._repairs.append(repair)

    def concede(self, trouble: str, most_kw: Floats) -> Any:
        """Let a limit give way by up to `most_kw` in each slot, for the reason `trouble`. Returns the kW it does.

        That is 0 unless the model is otherwise infeasible. It is then the least that will do, and a note, or
        an `InfeasibleError` where shortfall is not allowed.
        """
        if not most_kw.any():
            return 0.0
        decided = self.power.is_constant() and self.total_load.is_constant()
        give = cp.Parameter(len(most_kw), value=most_kw / self.unit_kw) if decided else cp.Variable(len(most_kw))
        self._concessions.append(Concession(trouble, most_kw, give))
        return self.unit_kw * give

    def note(self, text: str) -> None:
        """Add a line to `schedule.notes`."""
        self._notes.append(text)

    def _apply(self, terms: Iterable["Term"]) -> None:
        for term in terms:
            self._term = type(term).__name__
            term.apply(self)
            for name in ("min_kw", "max_kw"):
                bound = np.asarray(getattr(self, name), dtype=float)
                if bound.shape not in ((), self.slot.shape) or np.isnan(bound).any():
                    raise InputError(f"term {self._term} must leave {name} with one number per entry")
                setattr(self, name, np.broadcast_to(bound, self.slot.shape).copy())

    def _require_convex(self, piece: Any, convex: bool, what: str) -> None:
        whole = any(v.attributes["boolean"] or v.attributes["integer"] for v in piece.variables())
        if whole or not convex:
            raise InputError(
                f"term {self._term} is non-convex in its {what}; "
                "write it by CVXPY's DCP rules, without integer variables"
            )


class Term:
    """Subclass this and write `apply` to add cost or constraints, or to change vehicles' power bounds."""

    def apply(self, plan: Plan) -> None:
        raise InputError(f"term {type(self).__name__} must define apply(self, plan)")

    def check(self, audit: Audit) -> None:
        """This term's part of `Schedule.verify`.

        By default it evaluates whatever `apply` writes without variables of its own, and reports the rest.
        """
        name = type(self).__name__
        plan = plan_at(audit._task, audit.power)
        plan.min_kw, plan.max_kw = audit.min_kw, audit.max_kw
        plan._apply([self])
        audit.min_kw, audit.max_kw = plan.min_kw, plan.max_kw
        for label, named in plan._constraints.items():
            if named.constraint.variables():
                audit.skip(f"constraint {label!r} of {name}, which has variables of its own")
            else:
                audit.require(label, named.kept().residual, audit.kw)
        for cost in plan._costs:
            if cost.variables():
                audit.skip(f"the cost of {name}, which has variables of its own")
            audit.cost += np.nan if cost.variables() else float(cost.value)
        for loss in plan._losses:
            audit.gain = audit.gain - (np.nan if loss.variables() else loss.value)
        written = plan._constraints or plan._costs or plan._losses
        if audit.duals is not None and (written or plan.min_kw.any() or audit.cheapest_bill is not None):
            audit.skip(f"how {name} bears on optimality")
            audit.duals = None


def plan_at(task: Task, power: Floats) -> Plan:
    """A plan whose powers are already decided, on which a term's cost can be read off."""
    unit_kw = float(np.abs(power).max(initial=0.0)) or 1.0
    return Plan(task, cp.Constant(power), cp.Constant(task.total_load(power)), unit_kw)


def checked_terms(terms: Any) -> tuple[Term, ...]:
    listed = tuple(terms) if isinstance(terms, Iterable) else (None,)
    if not all(isinstance(term, Term) for term in listed):
        raise InputError(f"terms must be a list of Term objects, such as [SiteLimit(50)], not {terms!r}")
    return listed
