"""The accounts of an online run: what was asked, promised and drawn. Only the methods here write to them."""

from copy import deepcopy
from dataclasses import dataclass, field, replace
from enum import IntFlag
from typing import Any

import numpy as np
import pandas as pd

from evopt.arrays import Floats, Ints
from evopt.online import engine
from evopt.online.setting import PlacedLimits
from evopt.problem.task import NEW, PROMISED, Fleet, Outcome, Task
from evopt.problem.timetable.bounds import Bounds

ROUNDING = 1e-9  # of a vehicle's need
_NOTICEABLE = 1e-6  # of a vehicle's need: a smaller loss may be a solver's rounding
_UNPROVEN = "optimality is unproven for some re-plans, whose relaxed optimum had to be repaired"


class Cause(IntFlag):
    """Why a plan had to be made again. Files hold these numbers."""

    METER = 1
    LEVELS = 2
    DEPARTURE = 4
    SESSION = 8
    REVISION = 16


@dataclass(eq=False)
class Accounts:
    """Vehicles are known by their tickets, which count them in order of enrolment.

    Attributes:
        known, known_tickets: The sessions that are to come, are present or have just left. The rest are `gone`.
        quotes: By ticket, a row of the kWh served and the two ends of the price range, as planned on arrival.
        owed, planned: By ticket, the kWh that its battery was promised, and that it gains in all by the last plan.
        measured: The kWh by which a battery was found to hold more than its meter accounts for.
        former_max_kw: Rows of a ticket, a slot, and the power limit that held before that slot.
        off_plan: Those that may end with other than they were quoted for.
        let_down: Those that are to get less than they are owed, with the kWh taken by each cause or mix of causes.
        lost_to_levels: The kWh that the last slot's setpoints were known to cost.
        missing_rows: By ticket, the powers of the last plan drawn, if they may miss part of its timetable.
        left_early: Those that did so in the current slot.
        left_at: By ticket, the slot in which a vehicle left early.
        past_limits, past_rows: The limits and the timetable of each slot before `revised_at`.
        carried_cost: What past slots cost more under a cost or terms that have since been replaced.
        overtaken: Whether meters or changes may have made the past break what holds now.
    """

    ledger: engine.Ledger
    known: Fleet
    solver: str
    known_tickets: Ints = field(default_factory=lambda: np.zeros(0, np.int64))
    gone: list[tuple[Ints, Fleet]] = field(default_factory=list)
    quotes: Floats = field(default_factory=lambda: np.zeros((0, 3)))
    owed: Floats = field(default_factory=lambda: np.zeros(0))
    planned: Floats = field(default_factory=lambda: np.zeros(0))
    measured: dict[int, float] = field(default_factory=dict)
    former_max_kw: list[tuple[int, int, float]] = field(default_factory=list)
    off_plan: set[int] = field(default_factory=set)
    let_down: dict[int, dict[Cause, float]] = field(default_factory=dict)
    lost_to_levels: dict[int, float] = field(default_factory=dict)
    missing_rows: dict[int, Floats] = field(default_factory=dict)
    left_early: set[int] = field(default_factory=set)
    left_at: dict[int, int] = field(default_factory=dict)
    load: Floats = field(default_factory=lambda: np.zeros(0))
    slot_prices: Floats = field(default_factory=lambda: np.zeros(0))
    limit_prices: dict[str, Floats] = field(default_factory=dict)
    past_limits: PlacedLimits = field(default_factory=dict)
    past_rows: pd.DataFrame | None = None
    revised_at: int = 0
    carried_cost: float = 0.0
    overtaken: bool = False
    error: float = 0.0
    notes: dict[str, None] = field(default_factory=dict)

    @classmethod
    def opened(cls, nobody: Fleet, solver: str) -> "Accounts":
        real, whole = np.zeros(0), np.zeros(0, np.int64)
        pointer, counts = np.zeros(1, np.int64), np.zeros(4, np.int64)
        return cls(engine.Ledger(real, real, real, real, real, pointer, real, whole, whole, counts), nobody, solver)

    def copy(self) -> "Accounts":
        return replace(deepcopy(replace(self, gone=[])), gone=list(self.gone))

    @property
    def now(self) -> int:
        return int(self.ledger.counts[engine.NOW])

    @property
    def enrolled(self) -> int:
        return int(self.ledger.counts[engine.ENROLLED])

    @property
    def present(self) -> Ints:
        return self.ledger.present[: self.ledger.counts[engine.PRESENT]]

    def tickets(self) -> Ints:
        """Of those present, in order of admission."""
        return np.sort(self.present)

    def has_just_left(self, ticket: int) -> bool:
        """Early in the current slot, or on time in the one before."""
        return ticket in self.left_early or self.now - 1 < self.ledger.departure[ticket] <= self.now

    def fleet(self, tickets: Ints) -> Fleet:
        """Known vehicles as they stand now. Each needs what the last plan still holds for it."""
        rank = np.where(self.ledger.arrival[tickets] >= self.now, NEW, PROMISED)
        rows = self.known_tickets.searchsorted(tickets)
        return self.known.take(rows, need=self.ledger.left[tickets], delivered=self.gained(tickets), rank=rank)

    def sessions(self) -> Fleet:
        """Everyone enrolled, by ticket."""
        tickets, fleets = zip(*self.gone, (self.known_tickets, self.known), strict=True)
        everyone: Fleet = fleets[0].join(*fleets[1:])
        return everyone.take(np.argsort(np.concatenate(tickets))).labelled()

    def gained(self, tickets: Ints) -> Floats:
        """The kWh that batteries have gained so far."""
        return self.planned[tickets] - self.ledger.left[tickets]

    def entries(self, ticket: int) -> Floats:
        """The kW drawn in each slot of a stay."""
        ledger = self.ledger
        length = int(np.ceil(ledger.departure[ticket])) - int(ledger.arrival[ticket])
        return ledger.power[ledger.pointer[ticket] :][:length]

    def drawn(self, task: Task, ticket_of_row: Ints) -> Floats:
        """The kW drawn, laid out for a task that holds whole stays."""
        pointer = task.pointer
        shift = (self.ledger.pointer[ticket_of_row] - pointer[:-1]).repeat(np.diff(pointer))
        power: Floats = self.ledger.power[np.arange(pointer[-1]) + shift]
        return power

    def enrol(self, fleet: Fleet) -> None:
        """Only while everyone enrolled before has been admitted."""
        start, stop, old = self.enrolled, self.enrolled + len(fleet), self.ledger
        entries = old.pointer[start] + int((np.ceil(fleet.departure) - np.floor(fleet.arrival)).sum())
        sizes = dict.fromkeys(old._fields, stop) | {"pointer": stop + 1, "power": entries, "counts": 0}
        self.ledger = ledger = engine.Ledger(*(_with_room(getattr(old, name), size) for name, size in sizes.items()))
        self.quotes, self.owed, self.planned = (_with_room(own, stop) for own in (self.quotes, self.owed, self.planned))
        for name in ("arrival", "departure", "max_kw", "need"):
            getattr(ledger, name)[start:stop] = getattr(fleet, name)
        self.planned[start:stop] = self.owed[start:stop] = fleet.need
        engine.enrol(ledger, stop)
        if (over := self.known.departure <= self.now - 1).any():
            self.gone.append((self.known_tickets[over], self.known.take(over).labelled()))
        self.known = self.known.take(~over).join(fleet).labelled()
        self.known_tickets = np.append(self.known_tickets[~over], np.arange(start, stop))

    def admit(self, end: int) -> int:
        """Bring in the current slot's arrivals, and return the slot of the next one, or else `end`."""
        return engine.admit(self.ledger, end)

    def quote(self, tickets: Ints, quotes: Floats) -> None:
        self.quotes[tickets] = quotes

    def promise(self, tickets: Ints, fleet: Fleet, outcome: Outcome, cause: Cause | None, used: Floats | None) -> None:
        """Fix what a plan gives the first rows of its `fleet`, as its first slot is drawn.

        After a change, which has a `cause`, `used` is what their trips take in all.
        """
        self.error = max(self.error, outcome.error)
        self.notes |= dict.fromkeys(outcome.notes + (() if outcome.proven else (_UNPROVEN,)))
        rows = slice(len(tickets))
        served, gained = outcome.served[rows], fleet.delivered[rows]
        if not cause and (served >= fleet.need[rows]).all():
            return
        total, rounding = gained + served, ROUNDING * fleet.energy[rows]
        new, changed = self.ledger.arrival[tickets] >= self.now, (served != fleet.need[rows]) | bool(cause)
        self.planned[tickets[changed]], self.ledger.left[tickets[changed]] = total[changed], served[changed]
        self.owed[tickets] = np.where(new, total, np.maximum(self.owed[tickets], total))
        self.off_plan.update(tickets[np.abs(total - self.quotes[tickets, 0]) > rounding].tolist())
        if cause and used is not None:
            self.account_for_losses(tickets, total, cause, used[rows])

    def note_misses(self, tickets: Ints, drawn: Bounds | None, power: Floats) -> None:
        """Of a plan whose first rows have these tickets."""
        self.missing_rows = {}
        if drawn is not None:
            # A battery that is under its floor may go no lower, but gets its floor back as it is charged.
            under_floor = (drawn.stays.floor == 0) & (drawn.place >= 0)
            misses = under_floor | (drawn.per_session(drawn.missed + drawn.lowered) > 0)
            for row in np.flatnonzero(misses[: len(tickets)]):
                self.missing_rows[int(tickets[row])] = power[slice(*drawn.task.pointer[row : row + 2])]

    def account_for_losses(self, tickets: Ints, total: Floats, cause: Cause, used: Floats) -> None:
        """What vehicles that are to gain so much in `total` newly lack of their promises is put down to `cause`.

        Only what their levels were already known to cost is not.
        """
        sizes = np.maximum(self.ledger.need[tickets], self.owed[tickets]) + used
        for ticket, lost, size in zip(tickets.tolist(), (self.owed[tickets] - total).tolist(), sizes, strict=True):
            rounding, known = _NOTICEABLE * size, self.let_down.pop(ticket, {})
            if lost <= rounding:
                continue
            if (before := sum(known.values())) > lost:
                known = {each: kwh * lost / before for each, kwh in known.items()}
            by_levels = min(self.lost_to_levels.get(ticket, 0.0), lost - before)
            for each, kwh in ((Cause.LEVELS, by_levels), (cause, lost - before - max(by_levels, 0.0))):
                if kwh > rounding:
                    known[each] = known.get(each, 0.0) + kwh
            self.let_down[ticket] = known

    def losses(self) -> dict[Cause, dict[int, float]]:
        """By cause and ticket, the kWh of promises that are still not to be kept."""
        found: dict[Cause, dict[int, float]] = {}
        for ticket, known in sorted(self.let_down.items()):
            if (lost := float(self.owed[ticket] - self.planned[ticket])) > _NOTICEABLE * self.owed[ticket]:
                for cause, kwh in known.items():
                    found.setdefault(cause, {})[ticket] = min(kwh, lost)
        return found

    def follow(self, task: Task, outcome: Outcome, rows: Ints, until: int, only_charging: bool) -> None:
        """Draw a plan up to slot `until`. `rows` are those of the vehicles present, in their order."""
        now, stop = self.now, min(until, task.stop)
        drawn = slice(now - task.start, stop - task.start)
        self.load[now:stop], self.slot_prices[now:stop] = outcome.load[drawn], outcome.slot_prices[drawn]
        for name, prices in (outcome.limit_prices or {}).items():
            if name not in self.limit_prices:
                self.limit_prices[name] = np.zeros(len(self.load))
            self.limit_prices[name][now:stop] = prices[drawn]
        tickets, least_left = self.present.copy(), 0.0 if only_charging else -np.inf
        layout = task.start, task.fleet.arrival, task.fleet.departure
        engine.follow_rows(self.ledger, outcome.power, layout, rows, until, task.slot_hours, least_left)
        if outcome.gain is not None:
            # What the plan still holds for a vehicle is sure to be feasible; a subtraction might just miss it.
            later = task.per_session(np.where(task.layout.slot >= until - task.start, outcome.gain, 0.0))
            self.ledger.left[tickets] = later[rows] * task.slot_hours

    def move_on(self, until: int, lost_to_levels: dict[int, float]) -> None:
        self.ledger.counts[engine.NOW], self.lost_to_levels = until, lost_to_levels
        self.left_early.clear()

    def credit(self, solver: str) -> None:
        """Some plan was made by another solver than the route's own."""
        self.solver = solver

    def book(self, tickets: Ints, metered: Floats, gained: Floats) -> None:
        """Record the kW really drawn in the slot just run, and what the batteries have `gained` in all."""
        ledger, slot = self.ledger, self.now - 1
        entries = ledger.pointer[tickets] + slot - ledger.arrival[tickets].astype(np.int64)
        self.load[slot] += (metered - ledger.power[entries]).sum()
        ledger.power[entries], self.planned[tickets], ledger.left[tickets] = metered, gained, 0.0
        self.off_plan.update(tickets.tolist())
        self.overtaken = True

    def amend(self, ticket: int, session: Fleet, *, firm: bool = False, has_rows: bool = False) -> None:
        """Give a known vehicle a new departure, need and power limit. If `firm`, it is promised that need.

        If it `has_rows` in a timetable, any change may leave no room for a `min_kw`.
        """
        ledger, kept, free = self.ledger, self.entries(ticket).copy(), self.ledger.pointer[self.enrolled]
        if (length := int(np.ceil(session.departure[0])) - int(session.arrival[0])) > len(kept):
            self.ledger = ledger = ledger._replace(power=_with_room(ledger.power, free + length))
            ledger.power[free : free + len(kept)] = kept
            ledger.pointer[ticket], ledger.pointer[self.enrolled] = free, free + length
        if session.max_kw[0] != ledger.max_kw[ticket]:
            self.former_max_kw.append((ticket, self.now, float(ledger.max_kw[ticket])))
        self.overtaken |= has_rows or bool(session.departure[0] < ledger.departure[ticket])
        ledger.departure[ticket], ledger.max_kw[ticket] = session.departure[0], session.max_kw[0]
        self.owed[ticket] = session.energy[0] if firm else min(self.owed[ticket], session.energy[0])
        self.off_plan.add(ticket)
        is_it, names = self.known_tickets == ticket, ("departure", "energy", "max_kw")
        changed = {name: np.where(is_it, getattr(session, name), getattr(self.known, name)) for name in names}
        self.known = replace(self.known, **changed)

    def measure(self, ticket: int, gained: float, last_slot: pd.DataFrame | None) -> None:
        """A battery has `gained` so much, whatever its meter said. The kWh that it was still promised stand.

        For a vehicle with trips, less than was expected becomes what it used in the `last_slot`, which is a row.
        """
        more = gained - float(self.gained(np.array([ticket]))[0])
        if more < 0 and last_slot is not None:
            self.past_rows = pd.concat([self.past_rows, last_slot.assign(used_kwh=-more)], ignore_index=True)
        else:
            self.measured[ticket] = self.measured.get(ticket, 0.0) + more
        self.planned[ticket] += more
        self.owed[ticket] = min(self.owed[ticket] + more, self.known.energy[self.known_tickets.searchsorted(ticket)])
        self.off_plan.add(ticket)
        self.overtaken = True

    def release(self, ticket: int) -> None:
        staying = self.present[self.present != ticket]
        self.ledger.present[: len(staying)], self.ledger.counts[engine.PRESENT] = staying, len(staying)
        self.off_plan.add(ticket)
        self.left_early.add(ticket)
        self.left_at[ticket] = self.now

    def expect(self, base: Floats, slot_prices: Floats, limits: list[str]) -> None:
        """The load and prices of the slots to come, for as long as no plan covers them."""
        now = self.now
        self.load, self.slot_prices = np.append(self.load[:now], base), np.append(self.slot_prices[:now], slot_prices)
        for name in (*self.limit_prices, *limits):
            self.limit_prices[name] = np.append(self.limit_prices.get(name, np.zeros(now))[:now], np.zeros(len(base)))

    def close_past(self, limits: PlacedLimits, rows: pd.DataFrame | None, carried_cost: float, overtaken: bool) -> None:
        """A revision leaves the past slots their `limits`, their `rows` of a timetable, and their cost."""
        self.past_limits, self.past_rows, self.revised_at = limits, rows, self.now
        self.carried_cost += carried_cost
        self.overtaken |= overtaken


def _with_room(array: Any, size: int) -> Any:
    """Doubling keeps the cost of one more arrival from growing with the run."""
    if size <= len(array):
        return array
    grown = np.zeros((max(size, 2 * len(array)), *array.shape[1:]), array.dtype)
    grown[: len(array)] = array
    return grown
