"""Opening what `save` wrote."""

from collections.abc import Sequence
from os import PathLike
from typing import Any

from evopt.errors import InputError
from evopt.online.operator import OPERATOR_RECORDS, Operator
from evopt.online.revised_charges import with_saved_past
from evopt.problem.archive import Unsaved, read_archive
from evopt.problem.costs import Cost, curve_on
from evopt.problem.resolved import checked_terms, saved_terms
from evopt.problem.scenario import scenario_of
from evopt.problem.terms import Term
from evopt.routes import Route


def load(path: str | PathLike[str], *, cost: Cost | None = None, terms: Sequence[Term] | None = None) -> Any:
    """The `Scenario`, `Schedule` or `Operator` that was saved. No code in the file is ever run.

    So a `ConvexCost` and terms of your own are not in it: pass the `cost`, or all the `terms`, again.
    """
    kind, content = read_archive(path, OPERATOR_RECORDS)
    if "terms" in content:
        saved = saved_terms(content["terms"])
        content["terms"] = saved if terms is None else with_saved_past(saved, checked_terms(terms))
    if kind == "operator":
        return _operator(content, cost)
    task = content["task"]
    if kind == "scenario":
        if cost is not None or terms is not None:
            raise InputError(f"{path} holds a Scenario, which has no cost or terms; pass those to a solve")
        return scenario_of(task.site, task.fleet, task.allow_shortfall)
    curve = (
        content["curve"]
        if cost is None
        else curve_on(cost, task.site.grid, max(task.stop, task.site.grid.size)).window(task.start, task.stop)
    )
    route = Route(terms=content["terms"])
    return route.as_it_is(task, content["outcome"], curve, content["kind"])


def _operator(state: dict[str, Any], cost: Cost | None) -> Operator:
    """It cannot go on without its code, so that is asked for at once."""
    if isinstance(state["cost"], Unsaved) and cost is not None:
        state["cost"], state["curve"] = cost, curve_on(cost, state["site"].grid)
    for missing in (state["cost"], *state["terms"]):
        if isinstance(missing, Unsaved):
            missing.apply(None)
    operator = Operator.__new__(Operator)
    operator.__setstate__(state)
    return operator
