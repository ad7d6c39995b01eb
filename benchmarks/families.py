"""Seeded instances, and the four problems made from them."""

from dataclasses import dataclass, replace
from functools import lru_cache

import numpy as np

import evopt
from evopt.arrays import Floats
from evopt.cli.commands import DEMO_SESSIONS
from evopt.problem.scenario import task_of

EVERYDAY = ("office", "public", "mixed")
HOSTILE = ("chain", "ties", "unequal")


@dataclass(frozen=True, eq=False)
class Instance:
    """Times in slots, as `Scenario.from_arrays` takes them."""

    arrival: Floats
    departure: Floats
    need: Floats
    base: Floats
    hours: float
    max_kw: Floats

    def scenario(self) -> evopt.Scenario:
        return evopt.Scenario.from_arrays(self.arrival, self.departure, self.need, self.base, self.hours, self.max_kw)

    def cut_to_fit(self) -> "Instance":
        return replace(self, need=np.minimum(self.need, self.max_kw * (self.departure - self.arrival) * self.hours))


@dataclass(frozen=True)
class Size:
    """`vehicles` and `slots` are per day. A family named after a file has its own size."""

    family: str
    vehicles: int = 0
    slots: int = 0
    days: int = 1


@lru_cache(maxsize=2)
def instance(problem: str, size: Size, seed: int) -> Instance:
    rng = np.random.default_rng(seed)
    if size.family in EVERYDAY:
        whole = _everyday(size, rng)
    elif size.family in HOSTILE:
        whole = _hostile(size, rng)
    else:
        whole = _given(size.family)
    if problem == "P(L_a)":
        return replace(whole, arrival=0 * whole.arrival, departure=whole.departure - whole.arrival).cut_to_fit()
    if problem == "S":
        one = np.ones(1)
        return Instance(0 * one, len(whole.base) * one, whole.need.sum() * one, whole.base, whole.hours, np.inf * one)
    return whole


def _everyday(size: Size, rng: np.random.Generator) -> Instance:
    count, hours, end = size.vehicles * size.days, 24 / size.slots, 24.0 * size.days
    arrival, max_kw = rng.uniform(0, 24, count), np.full(count, 11.0)
    base = np.zeros(size.slots * size.days)
    if size.family == "office":
        arrival, stay = rng.normal(8.5, 1.5, count), rng.normal(8.5, 2, count)
    elif size.family == "public":
        stay = rng.uniform(1, 10, count)
    else:
        stay, max_kw = rng.uniform(0.25, 24, count), rng.choice([3.7, 7.4, 11, 22], count)
        sun = np.maximum(np.sin((np.arange(len(base)) * hours - 6) * np.pi / 12), 0)
        base = size.vehicles * (0.5 + rng.normal(0, 0.15, len(base)) - 1.5 * sun)
    arrival = np.clip(arrival + 24 * (np.arange(count) // size.vehicles), 0, end - 0.25)
    departure = np.minimum(arrival + np.maximum(stay, 0.25), end)
    return Instance(arrival / hours, departure / hours, rng.uniform(5, 40, count), base, hours, max_kw).cut_to_fit()


def _hostile(size: Size, rng: np.random.Generator) -> Instance:
    """The inputs found slowest for the exact method."""
    count, slots = size.vehicles, size.slots
    if size.family == "chain":
        # Two-slot stays with rising needs: load has to be handed down the whole line.
        arrival = np.floor(np.linspace(0, slots - 2, count))
        return Instance(arrival, arrival + 2, np.linspace(2, 4, count), np.zeros(slots), 1.0, np.full(count, np.inf))
    first = rng.integers(0, slots - 1, count)
    arrival, departure = first.astype(float), rng.integers(first + 1, slots + 1).astype(float)
    if size.family == "ties":
        need, base = rng.integers(1, 9, count).astype(float), rng.integers(0, 3, slots).astype(float)
        return Instance(arrival, departure, need, base, 1.0, np.ones(count)).cut_to_fit()
    max_kw = 10 ** rng.uniform(-4, 4, count)
    need = max_kw * (departure - arrival) * rng.uniform(0, 1, count)
    return Instance(arrival, departure, need, np.zeros(slots), 1.0, max_kw)


def _given(name: str) -> Instance:
    if name == "paper":
        scenario = evopt.commuting_scenario()
    else:
        sessions = evopt.read_sessions(DEMO_SESSIONS if name == "real" else name)
        scenario = evopt.Scenario(sessions, max_kw=7, shortfall="allow")
    task, fleet = task_of(scenario), task_of(scenario).fleet
    return Instance(fleet.arrival, fleet.departure, fleet.need, task.base, task.slot_hours, fleet.max_kw)
