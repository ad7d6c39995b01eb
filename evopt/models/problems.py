"""The paper's three problems as CVXPY models that users can hold, re-solve and embed."""

from collections.abc import Hashable, Sequence
from dataclasses import replace
from os import PathLike
from pathlib import Path
from typing import Any

import cvxpy as cp
import numpy as np
import pandas as pd

from evopt.arrays import Ints, Numbers
from evopt.errors import InputError, SolverError
from evopt.models import route
from evopt.models.affine import Reader
from evopt.models.embedded import with_integers_fixed
from evopt.models.export import Matrices, matrices_of, write_mps
from evopt.models.hindsight import check_as_applied
from evopt.models.program import Program, units
from evopt.models.reading import ranged_prices, read_outcome
from evopt.models.shortfall import settle_needs
from evopt.models.solvers import Solver, breach
from evopt.models.system import System
from evopt.problem import validation
from evopt.problem.costs import Cost, Curve, curve_on
from evopt.problem.limits import refuse_dearer_export
from evopt.problem.resolved import checked_terms
from evopt.problem.scenario import Scenario, task_of
from evopt.problem.slots import Profile, as_profile
from evopt.problem.task import Outcome, Task
from evopt.problem.term_notes import notes_on, require_columns
from evopt.problem.terms import Term
from evopt.problem.within_slots import passed_within_slots
from evopt.results.result import Result
from evopt.results.schedule import Schedule, with_warnings

_RESCALE_AT = 1e3


class _Model:
    _kind = "Offline"

    def __init__(self, task: Task, cost: Cost | None, terms: Sequence[Term]) -> None:
        self._terms = checked_terms(terms)
        require_columns(self._terms, task)
        self._build(task, curve_on(cost, task.site.grid).window(task.start, task.stop))

    def _build(self, task: Task, curve: Curve) -> None:
        program = Program(task, curve, self._terms)
        self._served = settle_needs(program)[0] if self._terms else task.fleet.need
        self._program, self._curve = program, curve
        self._repairs: list[cp.Constraint] = []
        self._problem: cp.Problem | None = None
        self._solved: tuple[Any, Schedule] | None = None
        self._outdated: Any = None

    @property
    def power(self) -> Any:
        """kW for each session in each of its plugged-in slots: a vector laid out as `session` and `slot` say."""
        return self._program.power

    @property
    def session(self) -> Ints:
        """For each element of `power`, the position of its session."""
        return self._program.plan.session.copy()

    @property
    def slot(self) -> Ints:
        """For each element of `power`, the position of its slot in `total_load`."""
        return self._program.plan.slot.copy()

    @property
    def total_load(self) -> Any:
        """kW by slot, base load included."""
        return self._program.total_load

    @property
    def objective(self) -> Any:
        """The cost in currency, terms included."""
        return self._program.objective

    @property
    def constraints(self) -> list[cp.Constraint]:
        return self._program.constraints + self._repairs

    @property
    def problem(self) -> cp.Problem:
        """`objective` minimised under `constraints`. `solve` works on a copy with a normalised objective."""
        if self._problem is None:
            self._problem = cp.Problem(cp.Minimize(self.objective), self.constraints)
        return self._problem

    def update(
        self, energy_kwh: "Numbers | None" = None, base_load: "Profile | None" = None, cost: Cost | None = None
    ) -> None:
        """Set new needs, a new base load for the whole grid, or a new cost, keeping the compiled model.

        It is rebuilt if the data change size a thousandfold, if the cost changes its form, or if new needs or loads
        meet terms, which may have read the old ones.
        """
        program, new_data = self._program, energy_kwh is not None or base_load is not None
        task = _with_data(program.task, energy_kwh, base_load)
        curve = self._curve if cost is None else curve_on(cost, task.site.grid).window(task.start, task.stop)
        refuse_dearer_export(curve, task, lambda: task.total_load(program.plan.min_kw), program.draft.limits)
        drift = np.array(units(task, curve)) / (program.unit_kw, program.unit_price)
        reshaped = (self._terms and (new_data or cost is None)) or (cost is not None and not program.takes(curve))
        if reshaped or np.abs(np.log(drift)).max() > np.log(_RESCALE_AT):
            self._build(task, curve)
            return
        settled, self._curve, program.curve = program.need.value, curve, curve
        program.load(task)
        program.need.value = program.need.value if new_data else settled
        self._served, self._solved, self._outdated = task.fleet.need if new_data else self._served, None, self._stamp()

    def matrices(self) -> Matrices:
        """The problem as sparse matrices in kW and currency, constant included."""
        self._program.forget_matrices()
        return matrices_of(self._program)

    def export(self, path: str | PathLike[str]) -> None:
        """Write `matrices()` as an MPS file."""
        write_mps(self.matrices(), Path(path))

    def solve(self, solver: str = "CLARABEL", **options: Any) -> Schedule:
        """Solve with any installed CVXPY solver, passing it `options`."""
        chosen = Solver.named(solver, options)
        settled = [(parameter, parameter.value) for parameter in (self._program.need, *self._program.given)]
        try:
            self._program.forget_matrices()
            outcome = route.solve(self._program, chosen, reusable=True)
        finally:
            for parameter, value in settled:  # a repair may have changed them
                parameter.value = value
            self._outdated = self._stamp()
        self._solved = (self._outdated, self._schedule(outcome))
        return with_warnings(self._solved[1])

    def schedule(self, problem: cp.Problem | None = None) -> Schedule:
        """Read the result back after solving a problem that holds `objective` and `constraints`.

        Pass that `problem` to have its status checked, and its constraints counted in each price's range.
        Without it, only feasibility can be checked, and the duals of your constraints are taken as they are.
        """
        program, fixed = self._program, None
        if problem is not None and problem.is_mixed_integer() and problem.status == cp.OPTIMAL:
            fixed = with_integers_fixed(problem)
        stamp = self._stamp()
        if self._solved is not None and self._solved[0] is stamp:
            return self._solved[1]
        if problem is None and self._problem is not None and self._holds_last_solve(self._problem):
            problem = self._problem
        if problem is not None and problem.status not in (None, cp.OPTIMAL):
            raise SolverError(f"the problem's status is {problem.status!r}, not optimal, so it has no schedule")
        if problem is None and stamp is None and program.share.value is not None:
            raise SolverError("the solve left no duals; if the problem has integer variables, pass it to schedule()")
        if stamp is None or stamp is self._outdated or program.share.value is None:
            raise SolverError("there is no result to read; solve a feasible problem that holds `constraints` first")
        if (worst := breach(self.constraints)) > 1e-3:
            raise SolverError(f"the solver's answer breaks the model's constraints (by {worst:.2g}); solve it again")
        if repairs := route.needed_repairs(program):
            self._repairs, self._problem = self._repairs + repairs, None
            raise SolverError(
                "the answer charges and discharges a vehicle at once, or breaks a term's rule; "
                "`constraints` now rules that out, so build your problem from it and solve again"
            )
        system = System.of(fixed or (self.constraints if problem is None else problem.constraints), Reader())
        prices = ranged_prices(program, system, system.read(), 1.0)
        own = problem is not None and problem is self._problem and not self._repairs
        caveats = [] if own else ["read from a larger problem: `cost` leaves out what was added to the model"]
        if self._repairs:
            caveats.append("optimality is unproven: the relaxed optimum had to be repaired")
        name = "external" if problem is None else problem.solver_stats.solver_name
        outcome = read_outcome(program, self._served, prices, name, caveats)
        outcome.notes += () if fixed is None else (route.INTEGERS_FIXED,)
        return self._schedule(outcome)

    def _schedule(self, outcome: Outcome) -> Schedule:
        task = self._program.task
        outcome.notes += notes_on(self._terms, task) + passed_within_slots(self._terms, task, outcome)
        return Schedule(Result(task, outcome, self._curve, self._terms, check_as_applied, self._kind))

    def _stamp(self) -> Any:
        """An object that every solve replaces."""
        return self._program.balance.dual_variables[0].value

    def _holds_last_solve(self, problem: cp.Problem) -> bool:
        if problem.solution is None:
            return False
        own = (problem.solution.dual_vars or {}).get(self._program.balance.id)
        return own is not None and bool(np.array_equal(np.ravel(own), self._stamp()))


class OfflineModel(_Model):
    """Problem P: every session is known in advance."""

    def __init__(self, scenario: Scenario, cost: Cost | None = None, terms: Sequence[Term] = ()) -> None:
        super().__init__(task_of(scenario), cost, terms)


class SingleClassModel(_Model):
    """Problem S: a scenario of one session, or one class."""

    def __init__(self, scenario: Scenario, cost: Cost | None = None, terms: Sequence[Term] = ()) -> None:
        task = task_of(scenario)
        if len(task.fleet) != 1:
            raise InputError(f"S has one class, but the scenario has {len(task.fleet)}; use OfflineModel")
        super().__init__(task, cost, terms)


class ArrivalModel(_Model):
    """Problem P(L_a): the vehicles present in `slot`, planned from there to the end.

    `slot` is one of `scenario.slots`, by default that of the first arrival. `energy_kwh` is L_a, what each
    vehicle present still needs; by default none has charged yet.
    """

    _kind = "Re-planned"

    def __init__(
        self,
        scenario: Scenario,
        cost: Cost | None = None,
        terms: Sequence[Term] = (),
        *,
        slot: Hashable | None = None,
        energy_kwh: "Numbers | None" = None,
    ) -> None:
        whole = task_of(scenario)
        fleet = whole.fleet
        now = int(fleet.arrival.min()) if len(fleet) else 0
        if slot is not None:
            now = int(whole.slots.get_indexer([slot])[0])
            if now < 0:
                raise InputError(f"slot {slot!r} is not one of scenario.slots")
        present = fleet.take(np.flatnonzero((fleet.arrival < now + 1) & (fleet.departure > now)))
        task = replace(whole, fleet=present, start=now, past_load=whole.site.base[:now])
        super().__init__(_with_data(task, present.energy if energy_kwh is None else energy_kwh, None), cost, terms)


def _with_data(task: Task, energy_kwh: "Numbers | None", base_load: "Profile | None") -> Task:
    fleet, site = task.fleet, task.site
    if isinstance(energy_kwh, pd.Series):
        energy_kwh = energy_kwh.reindex(fleet.labels)
    if energy_kwh is not None:
        columns = fleet.columns | {"energy_kwh": energy_kwh, "max_kw": fleet.max_kw}
        former, arrival = fleet, np.maximum(fleet.arrival, task.start)
        fleet = validation.build_fleet(
            site.grid, fleet.labels, arrival, fleet.departure, columns, None, task.allow_shortfall
        )
        # Whatever an earlier arrival no longer needs is in its battery.
        gained = np.where(
            former.arrival < task.start, np.maximum(former.delivered + former.energy - fleet.energy, 0), 0
        )
        fleet = replace(fleet, arrival=former.arrival, delivered=gained)
    if base_load is not None:
        source = as_profile(base_load, "base_load")
        site = replace(site, base=site.grid.per_slot(source, "base_load"), source=source)
    return replace(task, fleet=fleet, site=site, past_load=site.base[: task.start])
