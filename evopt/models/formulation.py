"""The paper's problem P, in kW, kWh and currency. P(L_a) is P from slot a on, and S is P for one class.

minimise    δ · Σ_t f(ℓ⁰_t + Σ_i ℓ_it)
subject to  δ · Σ_t ℓ_it = L_i         for each session i, whose price λ_i is the dual
            0 ≤ ℓ_it ≤ max_kw_it       for each slot t of its stay
"""

from typing import Any

import cvxpy as cp

from evopt.models.drafting import drafted, power_bounds
from evopt.models.site_cost import SiteCost
from evopt.problem.costs import Curve
from evopt.problem.incidence import summing
from evopt.problem.resolved import Terms
from evopt.problem.task import Task
from evopt.problem.timetable.bounds import Bounds
from evopt.problem.timetable.stakes import Stakes


class Formulation:
    """Powers are one vector, with an entry for each session in each slot of its stay."""

    def __init__(
        self, task: Task, curve: Curve, terms: Terms, unit_kw: float, timetable: Bounds | None, stakes: Stakes | None
    ) -> None:
        entries, sessions, slots = task.layout, len(task.fleet), len(task.base)
        delta = cp.Constant(task.slot_hours, name="slot_hours")  # δ
        sum_over_stay = cp.Constant(summing(entries.session, sessions), name="sum_over_stay")  # Σ_t
        sum_in_slot = cp.Constant(summing(entries.slot, slots), name="sum_in_slot")  # Σ_i

        self.energy_kwh: Any = cp.Parameter(sessions, name="energy_kwh")  # L
        self.base_load: Any = cp.Parameter(slots, name="base_load")  # ℓ⁰
        self.power: Any = cp.Variable(len(entries.slot), name="power")  # ℓ
        self.total_load: Any = cp.Variable(slots, name="total_load")
        self.f = SiteCost(curve, self.total_load)

        # Terms may move the bounds, and add losses, costs and constraints.
        self.plan, self.draft = drafted(
            task, terms, self.power, self.total_load, unit_kw, timetable=timetable, stakes=stakes
        )
        self.gain = self.draft.less_losses(self.power)

        self.objective = sum(self.draft.costs, delta * self.f.total)
        self.energy: cp.Constraint = self.energy_kwh - delta * (sum_over_stay @ self.gain) == 0  # λ
        self.balance = self.base_load + sum_in_slot @ self.power - self.total_load == 0
        self.bounds = power_bounds(self.plan)
        self.constraints = [self.energy, self.balance, *self.bounds, *self.f.constraints, *self.draft.constraints()]
