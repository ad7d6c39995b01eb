"""Each recipe for a whole fleet: as the docs' own term, and written directly in CVXPY as leanly as we know how."""

import ast
import re
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cache
from pathlib import Path
from typing import Any

import cvxpy as cp
import numpy as np
import pandas as pd
from scipy import sparse

import evopt
from evopt.studies.benchmark.instances import Instance, Size, instance
from evopt.studies.benchmark.lean_model import entries, sums

_DOCS = Path(__file__).parents[2] / "docs"
_DAYS = 5  # for the one recipe that compares days


@cache
def documented(name: str) -> Any:
    """A class from the docs' examples, so that what is timed is what users copy."""
    text = "".join((_DOCS / page).read_text(encoding="utf-8") for page in ("recipes.md", "extending.md"))
    code = ast.parse("\n".join(re.findall(r"```python\n(.*?)```", text, re.DOTALL)))
    code.body = [node for node in code.body if isinstance(node, ast.ClassDef) and node.name == name]
    names = {"cp": cp, "np": np, "pd": pd, "evopt": evopt}
    exec(compile(code, name, "exec"), names)
    return names[name]


class Direct:
    """One variable for each plugged-in slot, with its limits as bounds."""

    def __init__(self, case: Instance, low: Any = 0.0, allowed: Any = True) -> None:
        self.case, (self.vehicle, self.slot, self.limit) = case, entries(case)
        self.power = cp.Variable(len(self.slot), bounds=[low * np.ones(len(self.slot)), self.limit * allowed])
        self.load, self.last = cp.Variable(len(case.base)), np.diff(self.vehicle, append=-1) != 0

    def kwh(self, kw: Any) -> Any:
        return (self.case.hours * sums(self.vehicle, len(self.case.need))) @ kw

    def so_far(self) -> tuple[Any, cp.Constraint]:
        """The kWh drawn by the end of each slot, as a chain of variables."""
        drawn = cp.Variable(len(self.slot))
        change = sparse.eye_array(len(self.slot)) - sparse.diags_array(1.0 * ~self.last[:-1], offsets=-1)
        return drawn, change @ drawn == self.case.hours * self.power

    def problem(self, cost: Any = 0, rules: Any = (), gain: Any = None) -> cp.Problem:
        case, load = self.case, self.load
        bill = case.hours * (case.tariff @ load + (case.a * cp.sum_squares(load) if case.a else 0))
        needs = self.kwh(self.power if gain is None else gain) == case.need
        balance = case.base + sums(self.slot, len(case.base)) @ self.power == load
        return cp.Problem(cp.Minimize(bill + cost), [needs, balance, *rules])


@dataclass(frozen=True)
class Recipe:
    scenario: evopt.Scenario
    cost: evopt.Quadratic | None
    terms: list[evopt.Term]
    direct: Callable[[], cp.Problem]


def _recipe(case: Instance, terms: list[evopt.Term], direct: Callable[[], cp.Problem]) -> Recipe:
    return Recipe(case.scenario(), case.cost(), terms, direct)


def _with_session(case: Instance, max_kw: float, **columns: float) -> Instance:
    """One more, which stays throughout and needs nothing."""
    own = {name: np.append(np.full(len(case.need), np.nan), value) for name, value in columns.items()}
    stays = {"arrival": np.append(case.arrival, 0), "departure": np.append(case.departure, len(case.base))}
    return replace(case, **stays, need=np.append(case.need, 0), max_kw=np.append(case.max_kw, max_kw), columns=own)  # type: ignore[arg-type]


def ramp_limit(case: Instance) -> Recipe:
    kw = 0.5 * len(case.need)

    def direct() -> cp.Problem:
        model = Direct(case)
        return model.problem(rules=[cp.diff(model.load) <= kw, cp.diff(model.load) >= -kw])

    return _recipe(case, [documented("RampLimit")(kw)], direct)


def minimum_current(case: Instance) -> Recipe:
    def direct() -> cp.Problem:
        model = Direct(case)
        on, least = cp.Variable(len(model.slot), boolean=True), 1.4 * model.limit / case.max_kw[model.vehicle]
        return model.problem(rules=[cp.multiply(least, on) <= model.power, model.power <= cp.multiply(model.limit, on)])

    return _recipe(case, [documented("MinimumPower")(1.4)], direct)


def optional_energy(case: Instance) -> Recipe:
    case = replace(case, columns={"extra_kwh": 8.0, "worth": 0.12})

    def direct() -> cp.Problem:
        model = Direct(case)
        extra = cp.Variable(len(model.slot), nonneg=True)
        rules = [extra <= model.power, model.kwh(extra) <= 8]
        return model.problem(-0.12 * case.hours * cp.sum(extra), rules, model.power - extra)

    return _recipe(case, [documented("OptionalEnergy")()], direct)


def taper(case: Instance) -> Recipe:
    room = 0.6 * case.need + 1.2 * case.max_kw  # a vehicle ends at 60% of its power, which is enough for its need
    case = replace(case, need=0.6 * case.need, columns={"initial_kwh": 10.0, "capacity_kwh": 10 + room})

    def direct() -> cp.Problem:
        model = Direct(case)
        drawn, chain = model.so_far()
        most = 0.5 * (room[model.vehicle] - drawn + case.hours * model.power)
        return model.problem(rules=[chain, model.power <= most])

    return _recipe(case, [documented("Taper")()], direct)


def stationary_battery(case: Instance) -> Recipe:
    kw = float(len(case.need))
    case = _with_session(case, kw, max_discharge_kw=kw, initial_kwh=kw, capacity_kwh=4 * kw)

    def direct() -> cp.Problem:
        model = Direct(case, low=-kw * (entries(case)[0] == len(case.need) - 1))
        held = kw + case.hours * cp.cumsum(model.power[-len(case.base) :])
        return model.problem(rules=[held >= 0, held <= 4 * kw])

    return _recipe(case, [evopt.V2G()], direct)


def curtailing(case: Instance) -> Recipe:
    sun, kw = np.maximum(np.sin((np.arange(len(case.base)) * case.hours - 6) * np.pi / 12), 0), len(case.need)
    case = _with_session(replace(case, base=case.base - 4 * kw * sun), 4 * kw, inverter=1)

    def direct() -> cp.Problem:
        inverter, slot = entries(case)[0] == len(case.need) - 1, entries(case)[1]
        model = Direct(case, allowed=np.where(inverter, sun[slot], 1))
        return model.problem(rules=[model.load >= -2 * kw], gain=cp.multiply(~inverter, model.power))

    return _recipe(case, [documented("Curtail")(4 * kw * sun), evopt.SiteLimit(np.inf, 2 * kw)], direct)


def three_peaks(case: Instance) -> Recipe:
    days = instance("limit", Size("mixed", len(case.need) // _DAYS, len(case.base), _DAYS), 0)
    case = replace(days, a=days.a * (case.a > 0))
    start, step = pd.Timestamp("2025-06-02"), pd.Timedelta(hours=case.hours)
    arrival = np.append(0, case.arrival[1:])  # so that the slots are those of the instance
    departure = np.append(case.departure[:-1], len(case.base))
    case = replace(case, arrival=np.round(arrival, 3), departure=np.ceil(departure * 1e3) / 1e3, need=0.99 * case.need)
    stays = {"arrival": start + step * case.arrival, "departure": start + step * case.departure}
    table = pd.DataFrame(stays | {"energy_kwh": case.need, "max_kw": case.max_kw})

    def direct() -> cp.Problem:
        model, peak = Direct(case), cp.Variable(_DAYS, nonneg=True)
        return model.problem(
            cp.sum_largest(peak, 3), [model.load <= peak[np.repeat(range(_DAYS), len(case.base) // _DAYS)]]
        )

    return Recipe(evopt.Scenario(table, case.base, step), case.cost(), [documented("ThreePeaks")()], direct)


RECIPES = [ramp_limit, minimum_current, optional_energy, taper, stationary_battery, curtailing, three_peaks]
