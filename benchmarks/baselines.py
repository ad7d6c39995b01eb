"""What evopt is measured against: the leanest CVXPY model, and SciPy's SLSQP. Neither uses evopt."""

from dataclasses import dataclass, field, replace
from typing import Any

import cvxpy as cp
import numpy as np
from scipy import optimize, sparse

from benchmarks.families import Instance
from evopt.arrays import Floats, Ints


@dataclass
class Answer:
    """`power` has one entry per plugged-in slot. An online run also keeps each re-plan and its state."""

    power: Floats
    solver_seconds: float = np.nan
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


def lean(case: Instance, solver: str, options: dict[str, Any]) -> Answer:
    vehicle, slot, limit = entries(case)
    # Scaling costs nothing and saves the solvers iterations, so the baseline gets it too.
    unit = case.need.sum() / case.hours / len(slot) or 1.0
    size = np.abs(case.base / unit).max() + len(slot) / len(case.base)
    power, load = cp.Variable(len(slot), bounds=[0, limit / unit]), cp.Variable(len(case.base))
    needs = sums(vehicle, len(case.need)) @ power == case.need / (case.hours * unit)
    balance = load - sums(slot, len(case.base)) @ power == case.base / unit
    problem = cp.Problem(cp.Minimize(cp.sum_squares(load) / size), [needs, balance])
    problem.solve(solver=solver, **options)
    if problem.status != cp.OPTIMAL:
        raise Failure(problem.status)
    return Answer(np.clip(unit * np.asarray(power.value), 0, limit), problem.solver_stats.solve_time or np.nan)


def lean_online(case: Instance, solver: str, options: dict[str, Any]) -> Answer:
    """The paper's procedure with `lean` for each re-plan, over only the vehicles that still need energy."""
    vehicle, slot, limit = entries(case)
    answer, left = Answer(np.zeros(len(slot)), 0.0), case.need.copy()
    moments = np.unique(case.arrival.astype(np.int64))
    for now, until in zip(moments, [*moments[1:], len(case.base)], strict=True):
        here = (case.arrival < now + 1) & (case.departure > now) & (left > 1e-9 * case.need)
        if not here.any():
            continue
        state = replace(
            case,
            arrival=np.maximum(case.arrival[here] - now, 0),
            departure=case.departure[here] - now,
            need=left[here],
            base=case.base[now : int(np.ceil(case.departure[here].max()))],
            max_kw=case.max_kw[here],
        ).cut_to_fit()
        plan = lean(state, solver, options)
        planned = np.flatnonzero(here[vehicle] & (slot >= now))
        answer.power[planned] = plan.power
        drawn = planned[slot[planned] < until]
        left -= case.hours * np.bincount(vehicle[drawn], answer.power[drawn], len(left))
        answer.solver_seconds += plan.solver_seconds
        answer.replans.append((state, plan.power))
    return answer


def slsqp(case: Instance, gradients: bool, options: dict[str, Any]) -> Answer:
    """Without `gradients`, SciPy estimates them, as it does when `minimize` is given only the problem."""
    vehicle, slot, limit = entries(case)
    by_vehicle, target = sums(vehicle, len(case.need)).toarray(), case.need / case.hours

    def load(power: Floats) -> Floats:
        return case.base + np.bincount(slot, power, len(case.base))

    def cost(power: Floats) -> float:
        total = load(power)
        return 0.5 * float(total @ total)

    needs: dict[str, Any] = {"type": "eq", "fun": lambda power: by_vehicle @ power - target}
    result = optimize.minimize(
        cost,
        np.minimum((target / by_vehicle.sum(axis=1))[vehicle], limit),
        jac=(lambda power: load(power)[slot]) if gradients else None,
        bounds=optimize.Bounds(0, limit),
        constraints=needs | ({"jac": lambda power: by_vehicle} if gradients else {}),
        method="SLSQP",
        options={"maxiter": 1000} | options,
    )
    if not result.success:
        raise Failure(result.message)
    return Answer(result.x)
