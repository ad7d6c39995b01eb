"""A baseline's cost and feasibility, from its powers alone. None of this uses evopt."""

import numpy as np

from evopt.arrays import Floats
from evopt.studies.benchmark.instances import Instance
from evopt.studies.benchmark.lean_model import entries, period_peaks


def cost_and_breach(case: Instance, power: Floats) -> tuple[float, float]:
    """The breach is the worst of any rule, relative to the largest power or need."""
    vehicle, slot, limit = entries(case)
    own, load = case.columns, case.base + np.bincount(slot, power, len(case.base))
    cost = case.hours * (case.a * load @ load + (0.0 if case.tariff is None else case.tariff @ load))
    cost += case.demand_charge * np.maximum(period_peaks(case.periods(), load), 0.0).sum()

    gained = case.hours * np.bincount(vehicle, power, len(case.need))
    floor = -limit * (own.get("max_discharge_kw", 0.0) / case.max_kw)[vehicle]
    kw, kwh = [power - limit, floor - power, load - (case.limit_kw or np.inf)], [np.abs(gained - case.need)]
    if case.feeder_kw is not None:
        flow = np.zeros((len(load), len(case.feeder_kw)))
        np.add.at(flow, (slot, own["feeder"][vehicle]), power)
        kw.append((np.abs(flow) - case.feeder_kw).ravel())
    if "max_discharge_kw" in own:
        held = case.hours * np.cumsum(power) + (own["initial_kwh"] - (np.cumsum(gained) - gained))[vehicle]
        kwh += [own["min_kwh"][vehicle] - held, held - own["capacity_kwh"][vehicle]]
    breaches = np.concatenate(kw).max() / limit.max(), np.concatenate(kwh).max() / (case.need.max() or 1.0)
    return float(cost), float(np.max(breaches))
