"""Choosing between the explicit route and a solver. CVXPY is imported only when a solver is needed."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

from evopt.arrays import Floats
from evopt.errors import InputError, SolverError, listing
from evopt.explicit import route as explicit
from evopt.problem.costs import Curve
from evopt.problem.task import Outcome, Task
from evopt.problem.terms import Term, checked_terms
from evopt.results.audit import Audit
from evopt.results.schedule import Replans, Result, Schedule

if TYPE_CHECKING:
    from evopt.models.solvers import Solver


@dataclass(frozen=True)
class Route:
    """`solver` is None on the explicit route."""

    solver: "Solver | None" = None
    terms: tuple[Term, ...] = ()

    @property
    def name(self) -> str:
        return explicit.NAME if self.solver is None else self.solver.name

    def plan(self, task: Task, curve: Curve, first_need: Floats | None = None) -> Outcome:
        if self.solver is None:
            return explicit.plan(task, curve, first_need)
        from evopt.models import route

        return route.plan(task, curve, self.terms, self.solver)

    def schedule(
        self,
        task: Task,
        outcome: Outcome,
        curve: Curve,
        kind: str = "Offline",
        replay: Callable[[], Replans] | None = None,
    ) -> Schedule:
        return Schedule(Result(task, outcome, curve, self.terms, _check_as_applied, kind, replay))


def _check_as_applied(term: Term, audit: Audit, task: Task) -> None:
    from evopt.models.hindsight import check_as_applied

    check_as_applied(term, audit, task)


EXPLICIT = Route()


def choose(curve: Curve, terms: Sequence[Term], solver: str, options: Mapping[str, Any]) -> Route:
    terms = checked_terms(() if terms is None else terms)
    obstacle = f"the terms {listing(type(term).__name__ for term in terms)}" if terms else None
    if curve.has_kinks:
        obstacle = obstacle or "a sell price below the buy price"
    mode = solver.lower() if isinstance(solver, str) else solver
    if mode == "explicit" and obstacle:
        raise SolverError(f"the explicit route cannot handle {obstacle}; use solver='auto' or name a solver")
    if mode in ("explicit", "auto") and not obstacle:
        if options:
            raise InputError(
                f"the explicit route takes no options, so {listing(options)} would be ignored; "
                "check the spelling, or name a solver"
            )
        return EXPLICIT
    from evopt.models.solvers import Solver

    return Route(Solver.named("CLARABEL" if mode == "auto" else solver, options), tuple(terms))
