"""Problems P and S."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from evopt import routes
from evopt.arrays import Floats, Numbers, as_floats, as_number
from evopt.errors import InfeasibleError, InputError
from evopt.explicit import route as explicit
from evopt.problem.costs import Cost, curve_on
from evopt.problem.scenario import Scenario, task_of
from evopt.problem.terms import Term
from evopt.results.schedule import Schedule, with_warnings


def solve_offline(
    scenario: Scenario,
    cost: Cost | None = None,
    solver: str = "auto",
    terms: Sequence[Term] = (),
    **solver_options: Any,
) -> Schedule:
    """The cheapest schedule when every session is known in advance (the paper's problem P).

    `solver` is "explicit", any installed CVXPY solver, or "auto": explicit where it applies, else Clarabel.
    """
    task = task_of(scenario)
    curve = curve_on(cost, task.site.grid)
    route = routes.choose_for(task, curve, terms, solver, **solver_options)
    return with_warnings(route.offline(task, curve))


def water_fill(
    energy_kwh: float, base_load: Numbers, slot_hours: float = 1.0, max_kw: "Numbers | None" = None
) -> Floats:
    """The kW by slot that deliver `energy_kwh` while keeping the total load flattest (the paper's problem S).

    `max_kw` is one limit, or one per slot.
    """
    energy = as_number(energy_kwh, "energy_kwh")
    hours = as_number(slot_hours, "slot_hours", positive=True)
    base = as_floats(base_load, "base_load")
    if base.ndim != 1 or not len(base) or not np.isfinite(base).all():
        raise InputError("base_load must have one finite value per slot, and at least one slot")
    limit = as_floats(np.inf if max_kw is None else max_kw, "max_kw")
    if limit.shape not in ((), base.shape) or not limit.min() >= 0:
        raise InputError("max_kw must be one limit or one per slot, none negative or NaN")
    limit = np.full(len(base), limit)
    if (missing := energy - limit.sum() * hours) > 1e-13 * energy:
        raise InfeasibleError(
            f"energy_kwh is {missing:.6g} kWh more than max_kw can deliver; lower it or raise max_kw", {0: missing}
        )
    return explicit.water_fill(energy / hours, base, limit)
