"""The online procedure over a whole scenario."""

from collections.abc import Sequence
from functools import partial
from typing import Any

import numpy as np

from evopt import routes
from evopt.display import progress
from evopt.explicit.route import run_kernel
from evopt.online.forecast import Forecast
from evopt.online.plain_run import run_plain
from evopt.online.procedure import Procedure, arrival_order
from evopt.online.schedules import replan_schedule, run_outcome
from evopt.problem.costs import Cost, curve_on
from evopt.problem.scenario import Scenario, task_of
from evopt.problem.task import Task
from evopt.problem.terms import Term
from evopt.problem.validation import limit_error
from evopt.results.schedule import Replans, Schedule, with_warnings


def solve_online(
    scenario: Scenario,
    cost: Cost | None = None,
    solver: str = "auto",
    terms: Sequence[Term] = (),
    forecast: Forecast | None = None,
    **solver_options: Any,
) -> Schedule:
    """The paper's two-step procedure: re-plan at each arrival, and fix each price then.

    With a `forecast`, it re-plans in every slot, together with the arrivals still expected.
    """
    task = task_of(scenario)
    curve = curve_on(cost, task.site.grid)
    route = routes.choose_for(task, curve, terms, solver, **solver_options)
    fleet = task.fleet
    if route.plain and forecast is None:
        outcome = run_kernel(run_plain, (fleet.arrival, fleet.departure, fleet.max_kw, fleet.need), task, curve)
    else:
        procedure = Procedure.begin(task, cost, route, forecast)
        for _ in progress(procedure.replay(fleet), "online", task.stop):
            pass
        outcome = run_outcome(procedure, task, np.argsort(arrival_order(fleet)), route)
        outcome.notes += tuple(route.broken_constraints(task, outcome.power))
        if outcome.caveats and not task.allow_shortfall:
            raise limit_error(outcome.caveats)
    replay = partial(_replans, task, cost, route, forecast)
    return with_warnings(route.schedule(task, outcome, curve, "Online", replay))


def _replans(task: Task, cost: Cost | None, route: routes.Route, forecast: Forecast | None) -> Replans:
    procedure = Procedure.begin(task, cost, route, forecast)
    for replan in procedure.replay(task.fleet):
        if replan is not None:
            yield replan.task.slots[0], replan_schedule(procedure, replan)
