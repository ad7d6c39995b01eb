"""Tasks in, outcomes out: the explicit route around its kernels."""

from collections.abc import Callable
from typing import Any

import numpy as np

from evopt.arrays import Floats
from evopt.explicit.filling import fill_alone
from evopt.explicit.planning import busy_slots, count_entries, plan_rows, total_load
from evopt.jit import LENGTHY, interruptibly
from evopt.problem.costs import Curve, QuadraticCurve, SmoothCurve
from evopt.problem.limits import refuse_dearer_export
from evopt.problem.task import Outcome, Task

NAME = "explicit"
_NO_TARIFF = np.empty(0)
_LONG = 2_000  # slots, from which leaving out the idle ones can pay


def plan(task: Task, curve: Curve, first_need: Floats | None = None) -> Outcome:
    """The optimum of one task. `first_need` is what each vehicle needed on arrival, if that was earlier."""
    fleet = task.fleet
    first_need = fleet.need if first_need is None else first_need
    stays = (task.start, fleet.arrival, fleet.departure, fleet.max_kw, first_need, fleet.need)
    return run_kernel(plan_rows if task.stop - task.start < _LONG else _plan_busy_slots, stays, task, curve)


def _plan_busy_slots(*arguments: Any) -> tuple[Floats, Floats]:
    """`plan_rows` on a calendar without its idle slots."""
    now, arrival, departure, max_kw, first_need, need, hours, base, tariff, power, space = arguments
    if len(power) > len(base):
        return plan_rows(*arguments)
    busy, arrival, departure = busy_slots(now, arrival, departure, len(base))
    load, tariff = base.copy(), tariff[busy] if len(tariff) else tariff
    load[busy], levels = plan_rows(
        0, arrival, departure, max_kw, first_need, need, hours, base[busy], tariff, power, space
    )
    return load, levels


def water_fill(need: float, base: Floats, limit: Floats) -> Floats:
    return fill_alone(need, base, limit)


def run_kernel(kernel: Callable[..., Any], stays: tuple[Any, ...], task: Task, curve: Curve) -> Outcome:
    """Turn the cost into what a kernel plans on, and its levels back into prices."""
    base, slot_hours = task.base, task.slot_hours
    shifted, tariff = base, _NO_TARIFF
    if curve.dearer is not None:
        refuse_dearer_export(curve, task, lambda: base, {})
    if isinstance(curve, QuadraticCurve):
        if curve.a == 0:
            tariff = np.full(len(base), curve.b)
        elif not isinstance(curve.b, float):
            shifted = base + curve.b / (2 * curve.a)
    # NumPy asks for huge pages where Numba does not, and `space` is only touched as far as a plan needs it.
    entries = count_entries(task.start, task.fleet.arrival, task.fleet.departure)
    power = np.empty(entries)
    load, levels = interruptibly(
        kernel, *stays, slot_hours, shifted, tariff, power, np.empty(2 * entries), lengthy=entries > LENGTHY
    )
    if shifted is not base:
        load = total_load(task.start, task.fleet.arrival, task.fleet.departure, power, base)
    if isinstance(curve, SmoothCurve):
        curve.slope(np.append(base, load))  # refuses a cost that is not convex between the two
    prices = _prices(levels, curve)
    cost = slot_hours * curve.total(load)
    return Outcome(NAME, power, load, task.fleet.need, prices[0], task.fleet.capped(prices[1]), curve.slope(load), cost)


def _prices(levels: Floats, curve: Curve) -> Floats:
    if not isinstance(curve, QuadraticCurve):
        finite = np.isfinite(levels)
        levels[finite] = curve.slope(levels[finite])
    elif curve.a:
        levels *= 2 * curve.a
        if isinstance(curve.b, float) and curve.b:
            levels += curve.b
    return levels
