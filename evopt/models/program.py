"""A formulation with its data."""

from functools import cached_property

import cvxpy as cp
import numpy as np

from evopt.arrays import Floats
from evopt.models.formulation import Formulation
from evopt.problem.costs import Curve, QuadraticCurve, SmoothCurve
from evopt.problem.limits import refuse_dearer_export
from evopt.problem.resolved import Terms
from evopt.problem.task import Task
from evopt.problem.timetable.bounds import Bounds
from evopt.problem.timetable.stakes import Stakes


def units(task: Task, curve: Curve, timetable: Bounds | None = None) -> tuple[float, float]:
    """A typical vehicle's power, and the largest price to expect. A battery follows a load or a tariff at any need."""
    hours = task.slot_hours * np.diff(task.pointer)
    used = 0.0 if timetable is None else timetable.trips_kwh
    even, asked = (task.fleet.need + used) / hours, (task.fleet.energy + used) / hours
    # A re-plan may have only rounding left to deliver, which says nothing about the size of the problem.
    sizes = np.clip(even, 1e-2 * asked, asked)
    unit_kw = float(np.sqrt(np.mean(sizes**2))) if len(sizes) else 0.0
    discharge = np.nan_to_num(task.fleet.column("max_discharge_kw").astype(float), posinf=0).max(initial=0.0)
    spread = np.abs(task.base).max(initial=0.0)
    swing = np.ptp(curve.b) / (2 * curve.a or 1e-99) if isinstance(curve, QuadraticCurve) and len(hours) else 0.0
    unit_kw = max(unit_kw, 0.1 * min(discharge, max(spread, swing))) or float(spread) or 1.0
    loads = (task.base, task.total_load(even[task.layout.session]), task.base + unit_kw)
    if isinstance(curve, SmoothCurve):
        # A steep f would be far too dear at the even spread, so take it at the mean.
        loads = (task.base, np.array([loads[1].mean()]), task.base)
    return unit_kw, max(float(np.abs(curve.slope(load)).max(initial=0.0)) for load in loads) or 1.0


class Program(Formulation):
    """`need` is the task's, as far as a timetable allows it. `drained` is the kWh that trips take on top."""

    def __init__(
        self, task: Task, curve: Curve, terms: Terms, timetable: Bounds | None = None, stakes: Stakes | None = None
    ) -> None:
        super().__init__(task, curve, terms, units(task, curve, timetable)[0], timetable, stakes)
        self.terms, self.timetable = terms, timetable
        self.drained = np.zeros(len(task.fleet)) if timetable is None else timetable.last_level - timetable.need
        self.load(task, curve)

    def load(self, task: Task, curve: Curve) -> None:
        """Set the needs, base load and cost, for the stays that this program was built on."""
        refuse_dearer_export(curve, task, lambda: task.total_load(self.plan.min_kw), self.draft.limits)
        self.task, self.curve, (self.unit_kw, self.unit_price) = task, curve, units(task, curve, self.timetable)
        self.need = (
            self.timetable.need if self.timetable and self.timetable.task.fleet is task.fleet else task.fleet.need
        )
        self.unit_cost = self.unit_kw * self.unit_price * task.slot_hours
        self.base_load.value = task.base.copy()
        # Rounding in an earlier plan may leave a vehicle at full power a trace more than it can take.
        self.energy_kwh.value = np.minimum(self.need, np.inf if self.terms else self.reach_kwh())
        self.f.load(curve)

    @cached_property
    def without_bounds(self) -> cp.Problem:
        """What CVXPY canonicalises for a solve. A cost that is not quadratic is left to Newton steps."""
        cost = self.objective if isinstance(self.curve, QuadraticCurve) else sum(self.draft.costs)
        return cp.Problem(cp.Minimize(cost), self.all_but_bounds(self.constraints))

    def all_but_bounds(self, constraints: list[cp.Constraint]) -> list[cp.Constraint]:
        return [rule for rule in constraints if all(rule is not bound for bound in self.bounds)]

    def reach_kwh(self) -> Floats:
        """The most that each session could gain if it were alone."""
        efficiency = 1.0 if self.draft.v2g is None else self.draft.v2g.efficiency
        return self.task.per_session(self.plan.max_kw) * (efficiency * self.task.slot_hours) - self.drained
