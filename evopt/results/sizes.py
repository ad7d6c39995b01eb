"""The sizes against which errors are measured."""

import numpy as np

from evopt.arrays import Floats
from evopt.problem.costs import Curve
from evopt.problem.task import Task


def magnitudes(task: Task, curve: Curve, power: Floats) -> tuple[float, float, float]:
    """The sizes of load, price and cost against which errors are measured.

    Where solar cancels charging, all three are near 0, so the sizes also count the loads that cancelled.
    """
    load, hours = task.total_load(power), task.slot_hours
    loads = (load, idle_load(task), task.total_load(np.maximum(power, 0)))
    price = size_of(*map(curve.slope, loads))
    costs = [curve.total(load), curve.total(loads[1]), price * np.abs(power).sum()]
    return size_of(*loads, power), price, hours * size_of(np.array(costs))


def idle_load(task: Task) -> Floats:
    """The base load, or a stand-in where all data are 0 and a solver's rounding would be the only scale."""
    if task.base.any() or task.fleet.energy.any():
        return task.base
    return np.full(len(task.base), size_of(task.fleet.max_kw))


def size_of(*arrays: Floats, otherwise: float = 1.0) -> float:
    return max(float(np.abs(array[np.isfinite(array)]).max(initial=0.0)) for array in arrays) or otherwise
