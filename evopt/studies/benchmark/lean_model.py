"""The leanest formulation of each instance, which every baseline shares. None of this uses evopt."""

from dataclasses import dataclass, field
from typing import Any

import numpy as np
from scipy import sparse

from evopt.arrays import Floats, Ints
from evopt.studies.benchmark.instances import Instance


@dataclass
class Answer:
    """`power` has one entry per plugged-in slot. An online run also keeps each re-plan and its state."""

    power: Floats
    solver_seconds: float = np.nan
    call_seconds: float = np.nan  # set-up and solve, where building the matrices does not count
    replans: list[tuple[Instance, Floats]] = field(default_factory=list)


class Failure(Exception):
    pass


def entries(case: Instance) -> tuple[Ints, Ints, Floats]:
    first = case.arrival.astype(np.int64)
    lengths = np.ceil(case.departure).astype(np.int64) - first
    vehicle = np.repeat(np.arange(len(first)), lengths)
    slot = np.arange(len(vehicle)) + np.repeat(first - (np.cumsum(lengths) - lengths), lengths)
    presence = np.minimum(case.departure[vehicle], slot + 1) - np.maximum(case.arrival[vehicle], slot)
    return vehicle, slot, case.max_kw[vehicle] * presence


def sums(rows: Ints, count: int) -> Any:
    return sparse.csc_array((np.ones(len(rows)), rows, np.arange(len(rows) + 1)), shape=(count, len(rows)))


@dataclass(frozen=True, eq=False)
class Matrices:
    """Minimise ½·x·diag(curvature)·x + slope·x with equal·x = equal_to, under·x ≤ under_to and low ≤ x ≤ high.

    x starts with the powers, in `unit`s. Limits are bounds on variables, which costs a solver least.
    """

    curvature: Floats
    slope: Floats
    equal: Any
    equal_to: Floats
    under: Any
    under_to: Floats
    low: Floats
    high: Floats
    powers: int
    unit: float

    def answer(self, x: Any, seconds: float, call_seconds: float = np.nan) -> Answer:
        return Answer(self.unit * np.clip(np.asarray(x), self.low, self.high)[: self.powers], seconds, call_seconds)


def matrices(case: Instance) -> Matrices:
    vehicle, slot, limit = entries(case)
    count, slots, own = len(slot), len(case.base), case.columns
    # Scaling costs nothing and saves the solvers iterations, so the baseline gets it too.
    unit = case.need.sum() / case.hours / count or 1.0
    need, load_limit = case.need / case.hours, np.full(slots, case.limit_kw or np.inf)
    low, high = [np.zeros(count), np.full(slots, -np.inf)], [limit, load_limit]
    rows: list[list[Any]] = [[-sums(slot, slots), sparse.eye_array(slots)], [sums(vehicle, len(need)), None]]
    equal_to = [case.base, need]
    if "max_discharge_kw" in own:
        # One row for each entry, power = held after - held before, where the last held is the need.
        last = np.append(vehicle[1:] != vehicle[:-1], True)
        held = (sparse.eye_array(count, format="csc") - sparse.eye_array(count, k=-1, format="csc"))[:, ~last]
        rows, equal_to[1] = [[*rows[0], None], [sparse.eye_array(count), None, -held]], np.where(last, need[vehicle], 0)
        low[0] = -limit * (own["max_discharge_kw"] / case.max_kw)[vehicle]
        low.append(((own["min_kwh"] - own["initial_kwh"]) / case.hours)[vehicle[~last]])
        high.append(((own["capacity_kwh"] - own["initial_kwh"]) / case.hours)[vehicle[~last]])
    elif case.demand_charge:
        rows = [[*rows[0], sparse.csc_array((slots, 1))], [*rows[1], None]]
        low.append(np.zeros(1))
        high.append(np.full(1, np.inf))
    equal = sparse.block_array(rows, format="csc")
    curvature, slope, loads = np.zeros(equal.shape[1]), np.zeros(equal.shape[1]), slice(count, count + slots)
    curvature[loads], slope[loads] = 2 * case.a * unit, 0.0 if case.tariff is None else case.tariff
    price = np.abs(slope).max() + curvature.max() * (np.abs(case.base / unit).max() + count / slots)
    under, under_to = sparse.csc_array((0, len(slope))), np.zeros(slots if case.demand_charge else 0)
    if case.feeder_kw is not None:
        used, port = np.unique(own["feeder"][vehicle] * slots + slot, return_inverse=True)
        under = sparse.hstack([sums(port, len(used)), sparse.csc_array((len(used), slots))], "csc")
        under_to = case.feeder_kw[used // slots] / unit
    if case.demand_charge:
        slope[-1] = case.demand_charge / case.hours
        under = sparse.hstack([sparse.csc_array((slots, count)), sparse.eye_array(slots), -np.ones((slots, 1))], "csc")
    right, bottom, top = (np.concatenate(parts) / unit for parts in (equal_to, low, high))
    return Matrices(curvature / price, slope / price, equal, right, under, under_to, bottom, top, count, unit)
