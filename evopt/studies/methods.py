"""Calling a policy by its name, or a researcher's own function."""

import inspect
from collections.abc import Callable, Sequence
from typing import Any

from evopt.offline import solve_offline
from evopt.online.evaluate import evaluate
from evopt.online.forecast import Forecast
from evopt.online.plug_and_charge import plug_and_charge
from evopt.online.rules import RULES
from evopt.online.simulate import simulate
from evopt.online.solve import solve_online
from evopt.problem.costs import Cost
from evopt.problem.scenario import Scenario
from evopt.problem.terms import Term
from evopt.results.schedule import Schedule

POLICIES = ("uncontrolled", *RULES, "online", "forecast", "offline")
Policy = str | Callable[..., Any]


def run_policy(
    policy: Policy, scenario: Scenario, cost: Cost | None, solver: str, terms: Sequence[Term], forecast: Forecast | None
) -> Schedule:
    if callable(policy):
        answer = bound(policy, cost, solver, terms)(scenario)
        return answer if isinstance(answer, Schedule) else evaluate(scenario, answer, cost, terms)
    if policy == "uncontrolled":
        return plug_and_charge(scenario, cost, terms)
    if policy == "offline":
        return solve_offline(scenario, cost, solver, terms)
    return (
        simulate(scenario, policy, cost, terms)
        if policy in RULES
        else solve_online(scenario, cost, solver, terms, forecast)
    )


def bound(
    method: Callable[..., Any], cost: Cost | None, solver: str, terms: Sequence[Term]
) -> Callable[[Scenario], Any]:
    """A function of `state` alone is a rule. Any other gets the scenario, and whichever of the rest it names."""
    parameters = inspect.signature(method).parameters
    if list(parameters)[:1] == ["state"] and "cost" not in parameters:
        return lambda scenario: simulate(scenario, method, cost, terms)
    takes_all = any(parameter.kind is parameter.VAR_KEYWORD for parameter in parameters.values())
    given = {
        name: value
        for name, value in (("cost", cost), ("solver", solver), ("terms", terms))
        if takes_all or name in parameters
    }
    return lambda scenario: method(scenario, **given)
