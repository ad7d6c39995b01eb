"""Applying terms to a plan."""

from collections.abc import Iterable
from typing import Any

import numpy as np

from evopt.errors import InputError
from evopt.models.built_in import add_built_in, add_limits
from evopt.models.plan import Draft, Plan
from evopt.problem.task import Task
from evopt.problem.terms import Term


def new_plan(task: Task, power: Any, total_load: Any, unit_kw: float, *, decided: bool = False) -> tuple[Plan, Draft]:
    draft = Draft(add_built_in, decided)
    return Plan(task, power, total_load, unit_kw, draft), draft


def apply_terms(terms: Iterable[Term], plan: Plan, draft: Draft, task: Task) -> None:
    for term in terms:
        draft.term = type(term).__name__
        term.apply(plan)
        for name in ("min_kw", "max_kw"):
            bound = np.asarray(getattr(plan, name), dtype=float)
            if bound.shape not in ((), plan.slot.shape) or np.isnan(bound).any():
                raise InputError(f"term {draft.term} must leave {name} with one number per entry")
            setattr(plan, name, np.broadcast_to(bound, plan.slot.shape).copy())
    add_limits(plan, draft, task)
