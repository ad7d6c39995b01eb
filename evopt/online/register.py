"""The engine's ledger with room to grow, beside what only Python needs: labels, columns and quotes."""

from dataclasses import replace
from typing import Any

import numpy as np

from evopt.arrays import Floats, Ints
from evopt.online import engine
from evopt.problem.task import NEW, PROMISED, Fleet


class Register:
    """By ticket, `quotes` has a row of served kWh, low and high, and `owed` the kWh that its battery is to gain."""

    def __init__(self, nobody: Fleet) -> None:
        real, whole = np.zeros(0), np.zeros(0, np.int64)
        pointer, counts = np.zeros(1, np.int64), np.zeros(4, np.int64)
        self.ledger = engine.Ledger(real, real, real, real, real, pointer, real, whole, whole, counts)
        self.quotes, self.owed, self._promised = np.zeros((0, 3)), real, real
        self.asking: set[int] = set()  # for more than they are owed, in the next plan
        self._known, self._known_tickets = nobody, whole  # all who are present or still to come

    @property
    def enrolled(self) -> int:
        return int(self.ledger.counts[engine.ENROLLED])

    @property
    def present(self) -> Ints:
        return self.ledger.present[: self.ledger.counts[engine.PRESENT]]

    def tickets(self) -> Ints:
        """Of those present, in order of admission."""
        return np.sort(self.present)

    def fleet(self, tickets: Ints) -> Fleet:
        """Vehicles present, as they stand now."""
        rank = np.where(self.ledger.arrival[tickets] >= self.ledger.counts[engine.NOW], NEW, PROMISED)
        if self.asking:
            rank[np.isin(tickets, list(self.asking))] = NEW
        rows = self._known_tickets.searchsorted(tickets)
        return self._known.take(rows, need=self.ledger.left[tickets], delivered=self.gained(tickets), rank=rank)

    def gained(self, tickets: Ints) -> Floats:
        """The kWh that batteries have gained so far."""
        return self._promised[tickets] - self.ledger.left[tickets]

    def drawn(self, tickets: Ints) -> Floats:
        """The kW·slots drawn so far."""
        return np.array([self._entries(ticket).sum() for ticket in tickets])

    def _entries(self, ticket: int) -> Floats:
        ledger = self.ledger
        return ledger.power[ledger.pointer[ticket] :][
            : int(np.ceil(ledger.departure[ticket])) - int(ledger.arrival[ticket])
        ]

    def enrol(self, fleet: Fleet) -> None:
        """Only while everyone enrolled before has been admitted."""
        start, stop, old = self.enrolled, self.enrolled + len(fleet), self.ledger
        entries = old.pointer[start] + int((np.ceil(fleet.departure) - np.floor(fleet.arrival)).sum())
        sizes = dict.fromkeys(old._fields, stop) | {"pointer": stop + 1, "power": entries, "counts": 0}
        self.ledger = ledger = engine.Ledger(*(_with_room(getattr(old, name), size) for name, size in sizes.items()))
        self.quotes, self.owed, self._promised = (
            _with_room(each, stop) for each in (self.quotes, self.owed, self._promised)
        )
        for name in ("arrival", "departure", "max_kw", "need"):
            getattr(ledger, name)[start:stop] = getattr(fleet, name)
        self._promised[start:stop] = self.owed[start:stop] = fleet.need
        engine.enrol(ledger, stop)
        staying = self.tickets()
        self._known = self._known.take(self._known_tickets.searchsorted(staying)).join(fleet).labelled()
        self._known_tickets = np.append(staying, np.arange(start, stop))

    def admit(self, end: int) -> int:
        return engine.admit(self.ledger, end)

    def promise(self, tickets: Ints, left: Floats) -> None:
        self._promised[tickets], self.ledger.left[tickets] = self.gained(tickets) + left, left

    def follow(self, plan: Floats, entry: Ints, until: int, slot_hours: float, only_charging: bool) -> None:
        engine.follow(
            self.ledger, plan, entry, np.ones(len(entry)), until, slot_hours, 0.0 if only_charging else -np.inf
        )

    def correct(self, tickets: Ints, slot: int, power: Floats, gained: Floats) -> None:
        """Record the `power` really drawn in a slot just run, and what the batteries have `gained` in all."""
        ledger = self.ledger
        ledger.power[ledger.pointer[tickets] + slot - ledger.arrival[tickets].astype(np.int64)] = power
        self._promised[tickets], ledger.left[tickets] = gained, 0.0

    def amend(self, ticket: int, session: Fleet) -> None:
        """Give a vehicle that is present a new departure, energy and power limit."""
        kept, free = self._entries(ticket).copy(), self.ledger.pointer[self.enrolled]
        if (length := int(np.ceil(session.departure[0])) - int(session.arrival[0])) > len(kept):
            self.ledger = self.ledger._replace(power=_with_room(self.ledger.power, free + length))
            self.ledger.power[free : free + len(kept)] = kept
            self.ledger.pointer[ticket], self.ledger.pointer[self.enrolled] = free, free + length
        self.ledger.departure[ticket], self.ledger.max_kw[ticket] = session.departure[0], session.max_kw[0]
        is_it = self._known_tickets == ticket
        changed = {
            name: np.where(is_it, getattr(session, name), getattr(self._known, name))
            for name in ("departure", "energy", "max_kw")
        }
        self._known = replace(self._known, **changed)

    def state(self) -> dict[str, Any]:
        own = {"quotes": self.quotes, "owed": self.owed, "promised": self._promised, "asking": sorted(self.asking)}
        return own | {"ledger": self.ledger._asdict(), "known": self._known, "known_tickets": self._known_tickets}

    def restore(self, state: dict[str, Any]) -> None:
        self.quotes, self.owed, self._promised, self.asking = (
            state["quotes"],
            state["owed"],
            state["promised"],
            set(state["asking"]),
        )
        self.ledger, self._known, self._known_tickets = (
            engine.Ledger(**state["ledger"]),
            state["known"],
            state["known_tickets"],
        )

    def release(self, ticket: int) -> None:
        staying = self.present[self.present != ticket]
        self.ledger.present[: len(staying)], self.ledger.counts[engine.PRESENT] = staying, len(staying)


def _with_room(array: Any, size: int) -> Any:
    """Doubling keeps the cost of one more arrival from growing with the run."""
    if size <= len(array):
        return array
    grown = np.zeros((max(size, 2 * len(array)), *array.shape[1:]), array.dtype)
    grown[: len(array)] = array
    return grown
