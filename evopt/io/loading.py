"""Opening what `save` wrote."""

from collections.abc import Sequence
from dataclasses import replace
from os import PathLike
from typing import Any

from evopt.errors import InputError
from evopt.online.operator import Operator
from evopt.online.revised_charges import with_saved_past
from evopt.problem.archive import read_archive, reading
from evopt.problem.costs import Cost, curve_on
from evopt.problem.resolved import Terms, checked_terms, saved_terms
from evopt.problem.scenario import scenario_of
from evopt.problem.terms import Term
from evopt.routes import Route


def load(path: str | PathLike[str], *, cost: Cost | None = None, terms: Sequence[Term] | None = None) -> Any:
    """The `Scenario`, `Schedule` or `Operator` that was saved. No code in the file is ever run.

    So a `ConvexCost` and terms of your own are not in it: pass the `cost`, or all the `terms`, again.
    """
    kind, content = read_archive(path)
    with reading(path):
        if kind == "operator":
            operator, saved = Operator.__new__(Operator), content["operator"]
            operator.__setstate__(replace(saved, terms=_terms(saved.terms, terms)).with_code(cost))
            return operator
        task = content["task"]
        if kind == "scenario":
            if cost is not None or terms is not None:
                raise InputError(f"{path} holds a Scenario, which has no cost or terms; pass those to a solve")
            return scenario_of(task.site, task.fleet, task.allow_shortfall)
        curve, grid, online = content["curve"], task.site.grid, content["kind"] in ("Online", "Planned")
        if cost is not None:
            curve = curve_on(cost, grid, max(task.stop, grid.size), as_billed=online).window(task.start, task.stop)
        return Route(terms=_terms(content["terms"], terms)).as_it_is(task, content["outcome"], curve, content["kind"])


def _terms(saved: Sequence[Term], given: Sequence[Term] | None) -> Terms:
    return saved_terms(saved) if given is None else with_saved_past(saved_terms(saved), checked_terms(given))
