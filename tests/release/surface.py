"""The public surface as plain data. `python -m tests.release.surface` prints it, to pin a new release."""

import argparse
import inspect
import json

import evopt
from evopt.cli.arguments import parser

# Users are handed these, and never build them.
NOT_BUILT = {"Audit", "Forecast", "Plan", "Schedule"}


def parameters(function):
    """Rows of name, kind and default."""
    listed = inspect.signature(function).parameters.values()
    return [[p.name, p.kind.name, None if p.default is p.empty else repr(p.default)] for p in listed]


def members(name, kind):
    found = {f"{name}.{member}": inspect.getattr_static(kind, member) for member in dir(kind) if member[0] != "_"}
    callables = (staticmethod, classmethod, type(members))
    return {
        path: parameters(getattr(kind, path.partition(".")[2])) if isinstance(member, callables) else None
        for path, member in found.items()
    }


def names():
    found = {f"plots.{name}": parameters(getattr(evopt.plots, name)) for name in evopt.plots.__all__}
    for name in evopt.__all__:
        thing, found[name] = getattr(evopt, name), None
        if inspect.isfunction(thing):
            found[name] = parameters(thing)
        elif inspect.isclass(thing):
            if name not in NOT_BUILT and inspect.isfunction(thing.__init__):
                found[name] = parameters(thing)
            found |= {} if issubclass(thing, Exception) else members(name, thing)
    return found


def attributes():
    """What instances offer, beyond their classes' members."""
    seen = {}

    class Spy(evopt.Term):
        def apply(self, plan):
            seen["Plan"] = plan

        def check(self, audit):
            seen["Audit"] = audit

    scenario = evopt.Scenario.from_arrays([0], [2], [4], [0, 0])
    schedule = evopt.solve_offline(scenario, terms=[Spy()])
    things = [schedule, schedule.verify(), evopt.fairness(schedule, schedule), evopt.cross_check(scenario)]
    things += [evopt.SiteLimit(1), evopt.DemandCharge(1), evopt.V2G(), evopt.Quadratic(), evopt.InfeasibleError("")]
    seen |= {type(thing).__name__: thing for thing in things}
    return {kind: [name for name in dir(thing) if name[0] != "_"] for kind, thing in seen.items()}


def flags():
    (commands,) = (action for action in parser()._actions if isinstance(action, argparse._SubParsersAction))
    return {
        f"{command} {flag}": [type(action).__name__, action.nargs, repr(action.default), action.required]
        for command, own in commands.choices.items()
        for action in own._actions
        for flag in action.option_strings or [action.dest]
    }


if __name__ == "__main__":
    sections = {"names": names(), "attributes": attributes(), "flags": flags()}
    rows = {
        title: ",\n".join(f"  {json.dumps(k)}: {json.dumps(v)}" for k, v in part.items())
        for title, part in sections.items()
    }
    print("{\n" + ",\n".join(f'"{title}": {{\n{text}\n}}' for title, text in rows.items()) + "\n}")
