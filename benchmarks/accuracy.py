"""Errors recomputed from an answer's powers alone."""

import numpy as np

import evopt
from benchmarks.baselines import Answer
from benchmarks.families import Instance
from evopt.arrays import Floats
from evopt.problem.scenario import task_of
from evopt.results.cheapest_slots import merit_order
from evopt.results.schedule import result_of
from evopt.results.sizes import magnitudes

EXPLICIT_TOLERANCE, SOLVER_TOLERANCE = 1e-9, 1e-6


def plan_errors(case: Instance, power: Floats) -> Floats:
    """Errors in cost, load and price against the explicit optimum, which must first pass the KKT check.

    That check's own residual is their floor, so the explicit route is not credited with an error of zero.
    A breach of the needs or bounds counts as an error in load.
    """
    best = evopt.solve_offline(case.scenario(), solver="explicit")
    task, curve, residual = result_of(best).task, result_of(best).curve, max(best.verify().residuals.values())
    kw, price, cost = magnitudes(task, curve, result_of(best).outcome.power)
    load = task.total_load(power)
    ends = merit_order(task, curve.slope(load), task.power_limits(), task.fleet.need)[:2]
    right = best.price_range.to_numpy().T
    differ = ends != right
    errors = [
        abs(case.hours * curve.total(load) - best.cost) / cost,
        max(np.abs(load - result_of(best).outcome.load).max() / kw, infeasibility(case, power)),
        np.abs(ends[differ] - right[differ]).max(initial=0.0) / price,
    ]
    return np.maximum(errors, residual)


def infeasibility(case: Instance, power: Floats) -> float:
    task = task_of(case.scenario())
    missed = np.abs(task.per_session(power) * case.hours - case.need).max()
    outside = np.maximum(-power, power - task.power_limits()).max() * case.hours
    return float(max(missed, outside) / case.need.max())


def online_errors(case: Instance, answer: Answer) -> Floats:
    """Whole online runs drift apart, so each re-plan is compared from its own state."""
    errors = np.max([plan_errors(state, power) for state, power in answer.replans], axis=0)
    return np.asarray(np.maximum(errors, [0, infeasibility(case, answer.power), 0]))


def explicit_online_errors(case: Instance, live: evopt.Schedule, most_replans: int = 12) -> Floats:
    """The KKT residuals of evenly spaced re-plans, and whether the run drew and quoted what they say."""
    worst = max(live.verify().residuals.values())
    stride = len(np.unique(case.arrival.astype(int))) // most_replans + 1
    price = np.abs(live.slot_prices).max()
    for number, (slot, plan) in enumerate(live.replans()):
        if number % stride == 0:
            new = plan.sessions.index[plan.sessions["arrival"] >= slot]
            drawn = abs(plan.slot_prices[slot] - live.slot_prices[slot]) / price
            quoted = (plan.prices[new] - live.prices[new]).abs().max() / price
            worst = max(worst, drawn, quoted, *plan.verify().residuals.values())
    return np.full(3, worst)
