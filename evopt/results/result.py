"""A schedule's content, for the modules that work on it."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

from evopt.problem.costs import Curve
from evopt.problem.resolved import Terms
from evopt.problem.task import Outcome, Task
from evopt.results.audit import Check, Planner


@dataclass(slots=True, eq=False)
class Result:
    """What a `Schedule` shows, as bare arrays, with what it takes to verify or replay it."""

    task: Task
    outcome: Outcome
    curve: Curve
    terms: Terms
    check_as_applied: Check
    plan: Planner
    kind: str = "Offline"
    replay: Callable[[], Any] | None = None
