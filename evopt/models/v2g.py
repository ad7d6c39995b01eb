"""Vehicle-to-grid: the built-in term that lets vehicles discharge."""

from dataclasses import dataclass
from functools import partial
from typing import Any

import cvxpy as cp
import numpy as np
import pandas as pd
from scipy import sparse
from scipy.optimize import linprog

from evopt.arrays import Floats, Ints, as_number
from evopt.errors import InputError
from evopt.models.plan import Plan, Term, summing
from evopt.problem.term_view import TermView
from evopt.results.verification import Audit


@dataclass(frozen=True)
class V2G(Term):
    """Let each vehicle discharge up to its `max_discharge_kw`, keeping its battery between floor and capacity.

    `efficiency` applies each way: a battery gains that part of what is drawn, and gives up 1/efficiency of
    what is returned. `energy_kwh` is then its net gain. `wear_per_kwh` is paid on energy returned.
    """

    efficiency: float = 1.0
    wear_per_kwh: float = 0.0

    def __post_init__(self) -> None:
        if as_number(self.efficiency, "efficiency", positive=True) > 1:
            raise InputError(f"efficiency must be at most 1, not {self.efficiency}; write 90% as 0.9")
        as_number(self.wear_per_kwh, "wear_per_kwh")

    def apply(self, plan: Plan) -> None:
        most = _allow_discharge(plan)
        if "max_discharge_kw" not in plan.sessions and len(plan.session):
            plan.note("V2G is on, but the sessions have no max_discharge_kw, so none discharges")
        entries = np.flatnonzero(most > 0)
        gain = self.efficiency * plan.power
        if len(entries) and (self.efficiency < 1 or self.wear_per_kwh):
            discharge = plan.variable(len(entries))
            gain -= (1 / self.efficiency - self.efficiency) * (summing(entries, len(most)) @ discharge)
            self._split_directions(plan, entries, discharge, most[entries], gain[entries])
        if self.efficiency < 1:
            plan.add_loss(plan.power - gain)

        tracked, floor, ceiling = _battery_bounds(plan, most)
        if len(tracked):
            # Counted from the start of the plan, in kW·slots, to keep the rows as well scaled as the rest.
            stored = plan.variable(len(tracked))
            plan.add_constraint("battery_balance", _differences(plan.session[tracked]) @ stored == gain[tracked])
            held = plan.slot_hours * stored
            for name, sign, bound in (("battery_floor", -1, floor), ("battery_capacity", 1, ceiling)):
                finite = np.isfinite(bound)
                plan.add_constraint(name, sign * held <= sign * np.where(finite, bound, 0), finite)

    def _split_directions(self, plan: Plan, entries: Ints, discharge: Any, most: Floats, gain: Any) -> None:
        charge = plan.power[entries] + discharge
        plan.add_constraint("discharge_sign", discharge >= 0)
        plan.add_constraint("charge_sign", charge >= 0)
        if self.wear_per_kwh:
            plan.add_cost(self.wear_per_kwh * plan.slot_hours * cp.sum(discharge))
        if self.efficiency == 1:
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

    def check(self, audit: Audit) -> None:
        most = _allow_discharge(audit)
        discharge = np.maximum(-audit.power, 0)
        audit.gain = self.efficiency * (audit.power + discharge) - discharge / self.efficiency
        wear = self.wear_per_kwh * audit.slot_hours * discharge.sum()
        audit.cost += wear
        tracked, floor, ceiling = _battery_bounds(audit, most)
        if len(tracked):
            held = pd.Series(audit.gain[tracked] * audit.slot_hours).groupby(audit.session[tracked]).cumsum()
            size = max(audit.kw * audit.slot_hours, float(np.abs(held).max()))
            audit.require("battery", np.maximum(floor - held, held - ceiling), size)
        if audit.duals is not None and len(most):
            audit.cheapest_bill = self._cheapest_bill(audit, audit.duals["load"], most) - wear

    def _cheapest_bill(self, audit: Audit, slot_prices: Floats, most: Floats) -> float:
        """The least the vehicles could pay, wear included: a linear program that shares nothing with the model."""
        count, hours, unit = len(most), audit.slot_hours, max(np.abs(audit.power).max(), 1e-3 * audit.kw)
        tracked, floor, ceiling = _battery_bounds(audit, most)
        one = sparse.eye_array(count, format="csr")
        gain = sparse.hstack([self.efficiency * one, -one / self.efficiency], format="csr")
        by_session = summing(audit.session, audit.session.max() + 1)
        equations = sparse.block_array(
            [[by_session @ gain, None], [gain[tracked], -_differences(audit.session[tracked])]]
        )
        totals = np.append(by_session @ audit.gain, np.zeros(len(tracked))) / unit
        # An infinite limit would turn rounding in the prices into an infinite profit.
        far = 100 * max(audit.kw, unit)
        charge_kw, discharge_kw = np.minimum(audit.max_kw, far), np.minimum(most, far)
        both = np.flatnonzero((charge_kw > 0) & (discharge_kw > 0))
        shares = [sparse.diags_array(unit / kw[both]) @ one[both] for kw in (charge_kw, discharge_kw)]
        prices = slot_prices[audit.slot]
        answer = linprog(
            np.concatenate([prices, self.wear_per_kwh - prices, np.zeros(len(tracked))]) / audit.price,
            A_ub=sparse.hstack([*shares, sparse.csr_array((len(both), len(tracked)))]),
            b_ub=np.ones(len(both)),
            A_eq=equations,
            b_eq=totals,
            bounds=np.column_stack(
                [
                    np.append(np.zeros(2 * count), floor / hours),
                    np.concatenate([charge_kw, discharge_kw, ceiling / hours]),
                ]
            )
            / unit,
            options={"dual_feasibility_tolerance": 1e-9, "primal_feasibility_tolerance": 1e-6},
        )
        return float(answer.fun) * audit.price * unit * hours if answer.status == 0 else np.nan


def _allow_discharge(context: TermView) -> Floats:
    """Relax the lower bounds, and return how much each entry may discharge."""
    most = np.nan_to_num(context.column("max_discharge_kw"), nan=0.0, posinf=np.inf) * context.presence
    context.min_kw = np.where(context.min_kw == 0, -most, context.min_kw)
    return np.maximum(-context.min_kw, 0)


def _battery_bounds(context: TermView, most: Floats) -> tuple[Ints, Floats, Floats]:
    """The entries whose battery needs watching, and the bounds on its gain since the plan began, in kWh."""
    initial = context.column("initial_kwh")
    discharges = np.bincount(context.session, most > 0)[context.session] > 0 if len(most) else most > 0
    tracked = np.flatnonzero(discharges & np.isfinite(initial))
    held = initial + context.column("delivered_kwh")
    # A vehicle that arrives under its floor may not go any lower.
    floor = np.minimum(np.nan_to_num(context.column("min_kwh")), initial)
    ceiling = np.nan_to_num(context.column("capacity_kwh"), nan=np.inf, posinf=np.inf)
    return tracked, np.minimum(floor - held, 0)[tracked], np.maximum(ceiling - held, 0)[tracked]


def _choose_directions(charge: Any, discharge: Any, gain: Any, rounding: float) -> list[cp.Constraint]:
    """Where energy is burnt by doing both, keep the direction in which the battery moved."""
    both = np.minimum(charge.value, discharge.value) > rounding
    rising = gain.value >= 0
    choices = ((discharge, both & rising), (charge, both & ~rising))
    return [side[np.flatnonzero(shut)] == 0 for side, shut in choices if shut.any()]


def _differences(session: Ints) -> sparse.csr_array:
    """Each entry less the one before it in the same session."""
    follows = np.flatnonzero(np.diff(session) == 0) + 1
    earlier = sparse.csr_array((np.ones(len(follows)), (follows, follows - 1)), shape=(len(session),) * 2)
    return sparse.csr_array(sparse.eye_array(len(session)) - earlier)
