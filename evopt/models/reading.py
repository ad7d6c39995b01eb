"""From a solved program to prices and an outcome."""

import warnings
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

from evopt.arrays import Floats
from evopt.errors import EvoptWarning
from evopt.models.dual_range import DualFace
from evopt.models.plan import is_comparison
from evopt.models.program import Program
from evopt.models.scaling import Scaled
from evopt.models.shortfall import conceded
from evopt.models.system import Solution, System
from evopt.problem.limits import reverse_name
from evopt.problem.task import Outcome
from evopt.results.cheapest_slots import merit_order

_UNSETTLED = "the ends of {} could not all be settled; in their place is the solver's dual, which lies between them"


def read_duals(program: Program) -> dict[str, Floats]:
    duals = {
        "energy": np.ravel(program.energy.dual_value),
        "load": program.balance.dual_value / program.task.slot_hours,
    }
    for name, named in program.draft.named.items():
        parts = [variable.value for variable in named.kept.dual_variables if variable.value is not None]
        own = np.asarray(parts[0]) if is_comparison(named.kept) else np.concatenate([[], *map(np.ravel, parts)])
        duals[name] = own if named.where is None else np.zeros(named.constraint.shape, own.dtype)
        if named.where is not None:
            duals[name][named.where] = own
    return duals


@dataclass(frozen=True)
class Prices:
    """Few callers read the prices by slot, so those are left as functions."""

    duals: dict[str, Floats]
    low: Floats
    high: Floats
    by_slot: Callable[[], Floats]
    by_limit: Callable[[], dict[str, Floats]]
    notes: tuple[str, ...] = ()

    @classmethod
    def of(cls, scaled: Scaled, system: System, solution: Solution) -> "Prices":
        """From a solution that has been written to the program."""
        program = scaled.program
        if not program.is_plain:
            return cls.ranged(scaled, system, system.slack(solution.x), solution.y)
        duals = read_duals(program)  # the slots' are unique, and they alone pin down each session's range
        low, high, _ = merit_order(program.task, duals["load"], program.plan.max_kw, program.task.fleet.need)
        return cls(duals, low, high, duals["load"].copy, dict)

    @classmethod
    def ranged(cls, scaled: Scaled, system: System, slack: Floats, y: Floats) -> "Prices":
        program, duals = scaled.program, read_duals(scaled.program)
        named, hours, unit_price = program.draft.named, program.task.slot_hours, program.unit_price
        sides = {name: [own for own in (name, reverse_name(name)) if own in named] for name in program.draft.limits}
        rows = {own: scaled.form.rows_of(named[own].kept) for both in sides.values() for own in both}
        face = DualFace(system, slack, y, np.concatenate([scaled.energy, scaled.balance, *rows.values()]))
        high, low = (duals["energy"] - unit_price * face.move(scaled.energy, sign) for sign in (-1, 1))
        notes, balance = (_UNSETTLED.format("the price ranges"),) * face.unsettled, scaled.balance

        def later(own: Any, sign: int) -> Floats:
            move = unit_price * face.move(own, sign)
            if face.unsettled and not notes:
                warnings.warn(_UNSETTLED.format("the slots' prices"), EvoptWarning, stacklevel=2)
            return move

        def by_slot() -> Floats:
            prices = duals["load"] + later(balance, -1)
            fixed = np.isinf(prices)  # a load that cannot fall is priced by its next kWh
            prices[fixed] = duals["load"][fixed] + later(balance[fixed], 1)
            return prices

        def by_limit() -> dict[str, Floats]:
            savings = {name: np.zeros(len(balance)) for name in sides}
            for name, own in ((name, own) for name, both in sides.items() for own in both):
                where = slice(None) if named[own].where is None else named[own].where
                savings[name][where] += np.maximum(duals[own][where] + hours * later(rows[own], -1), 0.0)
            return savings

        return cls(duals, low, high, by_slot, by_limit, notes)


def read_outcome(scaled: Scaled, served: Floats, prices: Prices, solver: str, caveats: list[str]) -> Outcome:
    """`caveats` are reasons why the answer is not known to be the optimum of the task."""
    program = scaled.program
    task, found = program.task, np.ravel(program.power.value)
    power = np.where(np.abs(found) < 1e-12 * program.unit_kw, 0.0, found).clip(program.plan.min_kw, program.plan.max_kw)
    load = task.total_load(power)
    with np.errstate(all="ignore"):
        term_cost = sum(float(cost.value) for cost in program.draft.costs)
    outcome = Outcome(
        solver=solver,
        power=power,
        load=load,
        served=served,
        low=prices.low,
        high=task.fleet.capped(prices.high),
        slot_prices=load,
        cost=task.slot_hours * program.curve.total(load) + term_cost,
        gain=power + (np.ravel(program.gain.value) - found) if program.terms else None,
        duals=prices.duals,
        notes=(*program.draft.notes, *prices.notes),
        caveats=(*conceded(scaled), *caveats),
        proven=not caveats,
    )
    outcome.defer(slot_prices=prices.by_slot, limit_prices=prices.by_limit)
    return outcome
