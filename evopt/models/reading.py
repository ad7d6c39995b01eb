"""From a solved program to prices and an outcome."""

from dataclasses import dataclass, replace

import numpy as np

from evopt.arrays import Floats
from evopt.models.affine import values
from evopt.models.dual_range import dual_moves
from evopt.models.program import Program
from evopt.models.shortfall import conceded
from evopt.models.system import Solution, System
from evopt.problem.limits import reverse_name
from evopt.problem.task import Outcome
from evopt.results.cheapest_slots import merit_order


@dataclass(frozen=True)
class Prices:
    duals: dict[str, Floats]
    low: Floats
    high: Floats
    by_slot: Floats
    limits: dict[str, Floats]


def unique_prices(program: Program) -> Prices:
    """With no terms and no kinks the slot duals are unique, and they alone pin down each session's range."""
    duals = program.read_duals(program.unit_cost)
    low, high, _ = merit_order(program.task, duals["load"], program.plan.max_kw, program.task.fleet.need)
    return Prices(duals, low, high, duals["load"], {})


def ranged_prices(program: Program, system: System, solution: Solution, unit_cost: float) -> Prices:
    """From the duals of a solve whose objective was divided by `unit_cost`."""
    task, duals = program.task, program.read_duals(unit_cost)
    limits = [
        (name, own) for name in program.draft.limits for own in (name, reverse_name(name)) if own in program.named
    ]
    wanted = (program.energy, program.balance, *(program.named[own].constraint for _, own in limits))
    rows = [np.arange(place.start, place.stop) for place in map(system.rows_of, wanted)]
    normalised = replace(solution, y=solution.y * (unit_cost / program.unit_cost))
    moves = program.unit_price * dual_moves(system, normalised, np.concatenate(rows))
    by_session, by_slot, *by_limit = np.split(moves, np.cumsum([len(each) for each in rows])[:-1], axis=1)
    high, low = duals["energy"] - by_session
    last, following = duals["load"] + by_slot
    savings = {name: np.zeros(len(task.base)) for name in program.draft.limits}
    for (name, own), (fall, _) in zip(limits, by_limit, strict=True):
        where = program.named[own].where
        savings[name][where] += np.maximum(duals[own][where] + task.slot_hours * fall, 0.0)
    return Prices(duals, low, high, np.where(np.isfinite(last), last, following), savings)


def read_outcome(program: Program, served: Floats, prices: Prices, solver: str, caveats: list[str]) -> Outcome:
    """`caveats` are reasons why the answer is not known to be the optimum of the task."""
    task, draft = program.task, program.draft
    power = program.read_power()
    load = task.total_load(power)
    cost = task.slot_hours * program.curve.total(load) + (float(program.term_cost.value) if draft.costs else 0.0)
    gain = power + program.unit_kw * values(program.gain - program.share) if program.terms else None
    return Outcome(
        solver,
        power,
        load,
        served,
        prices.low,
        task.fleet.capped(prices.high),
        prices.by_slot,
        cost,
        gain,
        prices.duals,
        prices.limits,
        tuple(draft.notes),
        (*conceded(program), *caveats),
        not caveats,
    )
