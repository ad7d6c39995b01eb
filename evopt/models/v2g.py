"""V2G in a model: relaxed bounds, losses, wear and batteries."""

from functools import partial
from typing import Any

import cvxpy as cp
import numpy as np

from evopt.arrays import Floats, Ints
from evopt.models.plan import Plan
from evopt.problem.batteries import allow_discharge, battery_bounds
from evopt.problem.incidence import differences, summing
from evopt.problem.task import Task
from evopt.problem.terms import V2G


def add_v2g(term: V2G, plan: Plan, task: Task) -> None:
    most = allow_discharge(plan)
    entries = np.flatnonzero(most > 0)
    loss = (1 - term.efficiency) * plan.power
    if len(entries) and (term.efficiency < 1 or term.wear_per_kwh):
        discharge = cp.Variable(len(entries), name="discharge")
        by_entry = cp.Constant(summing(entries, len(most)), name="to_entries") @ discharge
        loss += (1 / term.efficiency - term.efficiency) * by_entry
        _split_directions(term, plan, entries, discharge, most[entries], (plan.power - loss)[entries])
    gain = plan.power - loss if term.efficiency < 1 else plan.power
    if term.efficiency < 1:
        plan.add_loss(loss)

    tracked, floor, ceiling = battery_bounds(task.fleet, plan.session, most)
    if len(tracked):
        # Counted from the start of the plan, in kW·slots, to keep the rows as well scaled as the rest.
        stored = cp.Variable(len(tracked), name="stored")
        change = cp.Constant(differences(plan.session[tracked]), name="change")
        plan.add_constraint(
            "battery_balance", change @ stored == (gain if len(tracked) == len(most) else gain[tracked])
        )
        held = plan.slot_hours * stored
        for name, bound in (("battery_floor", floor), ("battery_capacity", ceiling)):
            kwh = cp.Constant(np.where(finite := np.isfinite(bound), bound, 0), name=name)
            plan.add_constraint(name, held >= kwh if bound is floor else held <= kwh, finite)


def _split_directions(term: V2G, plan: Plan, entries: Ints, discharge: Any, most: Floats, gain: Any) -> None:
    charge = plan.power[entries] + discharge
    plan.add_constraint("discharge_sign", discharge >= 0)
    plan.add_constraint("charge_sign", charge >= 0)
    if term.wear_per_kwh:
        plan.add_cost(term.wear_per_kwh * plan.slot_hours * cp.sum(discharge))
    if term.efficiency == 1:
        return
    # Sharing the slot between the directions is the tightest convex stand-in for choosing one.
    ratio, limited = plan.max_kw[entries] / most, np.isfinite(plan.max_kw[entries] * most)
    weight = 1 / (1 + np.where(limited, ratio, 0))
    shared = cp.multiply(weight, charge) + cp.multiply(1 - weight, discharge)
    plan.add_constraint("one_direction", shared <= weight * np.where(limited, plan.max_kw[entries], 0), limited)
    plan.add_constraint(
        "discharge_limit", discharge <= np.where(np.isfinite(most), most, 0), ~limited & np.isfinite(most)
    )
    plan.add_repair(partial(_choose_directions, charge, discharge, gain, 1e-7 * plan.unit_kw))


def _choose_directions(charge: Any, discharge: Any, gain: Any, rounding: float) -> list[cp.Constraint]:
    """Where energy is burnt by doing both, keep the direction in which the battery moved."""
    both = np.minimum(charge.value, discharge.value) > rounding
    rising = gain.value >= 0
    choices = ((discharge, both & rising), (charge, both & ~rising))
    return [side[np.flatnonzero(shut)] == 0 for side, shut in choices if shut.any()]
