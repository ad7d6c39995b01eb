"""The online procedure with a planner in Python: any route, terms, forecasts, and events one at a time."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from itertools import repeat

import numpy as np

from evopt.arrays import Floats, Ints
from evopt.online import engine
from evopt.online.expected_arrivals import ExpectedArrivals
from evopt.online.forecast import Forecast, expectation_of
from evopt.online.register import Register
from evopt.problem.costs import Cost, curve_on
from evopt.problem.limits import limit_names, refuse_dearer_export
from evopt.problem.task import NEW, Fleet, Outcome, Task
from evopt.problem.validation import BATTERY, shortfall_error
from evopt.results.schedule import Replans, Schedule
from evopt.routes import Route


@dataclass(frozen=True, eq=False)
class Replan:
    """The vehicles with `tickets` are the task's first rows; any expected arrivals follow."""

    task: Task
    outcome: Outcome
    tickets: Ints


class Procedure:
    def __init__(
        self, task: Task, cost: Cost | None, route: Route, forecast: Forecast | None, *, with_duals: bool = False
    ) -> None:
        """Starts on the task's site with nobody present; its sessions are not looked at."""
        site, size = task.site, task.site.grid.size
        self.route, self.allow_shortfall, self._with_duals = route, task.allow_shortfall, with_duals
        self.expected = None if forecast is None else ExpectedArrivals(expectation_of(forecast), site.grid)
        reach = size if self.expected is None else self.expected.reach
        self.site = replace(site, base=site.grid.per_slot(site.source, "base_load", 0, reach), memo={})
        self.curve = curve_on(cost, site.grid, reach)
        refuse_dearer_export(self.curve.window(0, size), task, lambda: site.base, {})
        self.register = Register(task.fleet.take(np.arange(0)))
        self.load = site.base.copy()
        self.slot_prices = self.curve.window(0, size).slope(self.load)
        self.limit_prices = {name: np.zeros(size) for name in limit_names(route.terms)}
        self.solver, self.error = route.name, 0.0
        self.notes: dict[str, None] = {}
        self.let_down: set[int] = set()  # tickets whose promise an early departure has undone
        self._disrupted = False
        self._replan: Replan | None = None

    @property
    def now(self) -> int:
        return int(self.register.ledger.counts[engine.NOW])

    def trial(self, newcomers: Fleet | None = None) -> Replan:
        """The plan from now for those present and `newcomers`. Changes nothing."""
        now, register = self.now, self.register
        tickets = register.tickets()
        fleet, first_need = register.fleet(tickets), register.ledger.need[tickets]
        if newcomers is not None:
            fleet, first_need = fleet.join(newcomers), np.append(first_need, newcomers.need)
            tickets = np.append(tickets, register.enrolled + np.arange(len(newcomers)))
        if self.expected is not None:
            expected = self.expected.after(now, fleet)
            fleet, first_need = fleet.join(expected), np.append(first_need, expected.need)
        stop = int(np.ceil(fleet.departure.max()))
        task = Task(self.site, fleet, now, stop, self.allow_shortfall, self.load[:now], self._disrupted)
        outcome = self.route.plan(task, self.curve.window(now, stop), first_need, with_duals=self._with_duals)
        if newcomers is not None and self._disrupted and not self.allow_shortfall:
            # A departure excuses a shortfall for those already admitted, but not for whoever comes after it.
            missing = newcomers.need - outcome.served[len(tickets) - len(newcomers) : len(tickets)]
            if (short := missing > 0).any():
                raise shortfall_error(newcomers.labels[short], missing[short], "the site's limits")
        return Replan(task, outcome, tickets)

    def admit(self, newcomers: Fleet) -> None:
        self._replan = self.trial(newcomers)
        self.register.enrol(newcomers)
        self.register.admit(self.site.grid.size)

    def release(self, ticket: int) -> None:
        """A vehicle leaves before the current slot's power is drawn."""
        if self.register.ledger.arrival[ticket] >= self.now:
            self._settle(self.in_force(), np.flatnonzero(self.in_force().tickets == ticket))
        self.register.release(ticket)
        self._replan, self._disrupted = None, True

    def in_force(self) -> Replan:
        if self._replan is None:
            self._replan = self.trial()
        return self._replan

    def power(self, tickets: Ints) -> Floats:
        """This slot's kW for vehicles that are present."""
        return self.in_force().outcome.power[self._entries(tickets)] if len(tickets) else np.empty(0)

    def advance(self, until: int) -> None:
        """Follow the plan in force up to slot `until`."""
        if len(present := self.register.present):
            replan, now = self.in_force(), self.now
            task, outcome = replan.task, replan.outcome
            if task.start == now:
                self._commit(replan)
            stop = min(until, task.stop)
            drawn = slice(now - task.start, stop - task.start)
            self.load[now:stop], self.slot_prices[now:stop] = outcome.load[drawn], outcome.slot_prices[drawn]
            for name, prices in (outcome.limit_prices or {}).items():
                self.limit_prices.setdefault(name, np.zeros(len(self.load)))[now:stop] = prices[drawn]
            tickets = present.copy()
            self.register.follow(outcome.power, self._entries(tickets), until, task.slot_hours, self.route.terms == ())
            if outcome.gain is not None:
                # What the plan still holds for a vehicle is sure to be feasible; a subtraction might just miss it.
                later = task.per_session(np.where(task.layout.slot >= until - task.start, outcome.gain, 0.0))
                self.register.ledger.left[tickets] = later[replan.tickets.searchsorted(tickets)] * task.slot_hours
        self.register.ledger.counts[engine.NOW], self._disrupted = until, False
        if self.expected is not None:
            self._replan = None

    def quotes(self) -> Floats:
        """Rows of served kWh, low and high by ticket. Those of the current slot's arrivals may still move."""
        quotes = self.register.quotes[: self.register.enrolled].copy()
        if (self.register.ledger.arrival[self.register.present] >= self.now).any():
            replan = self.in_force()
            rows = np.flatnonzero(replan.task.fleet.rank == NEW)
            quotes[replan.tickets[rows]] = _quoted(replan.outcome, rows)
        return quotes.T

    def outcome(self, task: Task, ticket_of_row: Ints) -> Outcome:
        """What has been drawn, laid out for `task`."""
        ledger, pointer = self.register.ledger, task.pointer
        power = ledger.power[
            np.arange(pointer[-1]) + (ledger.pointer[ticket_of_row] - pointer[:-1]).repeat(np.diff(pointer))
        ]
        served, low, high = self.quotes()[:, ticket_of_row]
        load = self.load.copy()
        cost = task.slot_hours * self.curve.window(0, task.stop).total(load) + self.route.term_cost(
            task, power, self.register.gained(ticket_of_row)
        )
        outcome = Outcome(self.solver, power, load, served, low, high, self.slot_prices.copy(), cost, error=self.error)
        outcome.limit_prices = {name: prices.copy() for name, prices in self.limit_prices.items()}
        outcome.notes, outcome.caveats = tuple(self.notes), tuple(self.route.troubles(task, power, self.now))
        return outcome

    def replay(self, fleet: Fleet) -> Iterator[Replan | None]:
        """Run a whole fleet, with tickets in `arrival_order`, yielding for each slot its new plan if any."""
        self.register.enrol(fleet.take(arrival_order(fleet)))
        while (now := self.now) < (end := self.site.grid.size):
            until, self._replan = self.register.admit(end), None
            occupied = len(self.register.present) > 0
            until = now + 1 if occupied and self.expected is not None else until
            yield self.in_force() if occupied else None
            self.advance(until)
            yield from repeat(None, until - now - 1)

    def replans(self, fleet: Fleet) -> Replans:
        for replan in self.replay(fleet):
            if replan is not None:
                yield replan.task.slots[0], self.as_schedule(replan)

    def as_schedule(self, replan: Replan) -> Schedule:
        """A re-plan with the idle slots after it added, as the paper's P(L_a) counts cost to the last slot."""
        own, outcome = replan.task, replan.outcome
        task = replace(own, stop=max(own.stop, self.site.grid.size))
        if self.route.terms or task.stop == own.stop:
            task = own  # terms and their duals speak of the planned slots only
        else:
            idle, base = self.curve.window(own.stop, task.stop), self.site.base[own.stop : task.stop]
            slope = idle.slope(base)
            outcome = replace(
                outcome,
                load=np.append(outcome.load, base),
                slot_prices=np.append(outcome.slot_prices, slope),
                cost=outcome.cost + task.slot_hours * idle.total(base),
                duals=outcome.duals and outcome.duals | {"load": np.append(outcome.duals["load"], slope)},
            )
        return self.route.schedule(task, outcome, self.curve.window(task.start, task.stop), "Re-planned")

    def _entries(self, tickets: Ints) -> Ints:
        replan = self.in_force()
        return replan.task.pointer[replan.tickets.searchsorted(tickets)] + (self.now - replan.task.start)

    def _settle(self, replan: Replan, rows: Ints) -> None:
        self.register.quotes[replan.tickets[rows]] = _quoted(replan.outcome, rows)
        if self.expected is not None:
            self.expected.observe(replan.task.fleet.take(rows))

    def _commit(self, replan: Replan) -> None:
        """Fix what a plan gives each vehicle, as its first slot is drawn."""
        fleet, outcome, count = replan.task.fleet, replan.outcome, len(replan.tickets)
        if len(new := np.flatnonzero(fleet.rank == NEW)):
            self._settle(replan, new)
        if (cut := outcome.served[:count] < fleet.need[:count]).any():
            self.register.promise(replan.tickets[cut], outcome.served[:count][cut])
            if len(broken := replan.tickets[cut & (fleet.rank[:count] != NEW)]):
                self.let_down.update(broken.tolist())
                self.notes["an early departure took away energy that had been promised to others"] = None
        self.error = max(self.error, outcome.error)
        if outcome.solver != self.route.name:
            self.solver = outcome.solver
        self.notes |= dict.fromkeys(_lasting_notes(outcome))


def _quoted(outcome: Outcome, rows: Ints) -> Floats:
    return np.array([outcome.served[rows], outcome.low[rows], outcome.high[rows]]).T


def _lasting_notes(outcome: Outcome) -> tuple[str, ...]:
    """A re-plan's notes as they apply to the whole run, without the figures that differ from plan to plan."""
    unproven = "optimality is unproven for some re-plans, whose relaxed optimum had to be repaired"
    return outcome.notes + (() if outcome.proven else (unproven,))


def arrival_order(fleet: Fleet) -> Ints:
    """By arrival, with ties broken by the data, so that a solver sees the same model in any row order."""
    battery = [fleet.column(name) for name in BATTERY]
    return np.lexsort((*battery, fleet.max_kw, fleet.need, fleet.departure, fleet.arrival))
