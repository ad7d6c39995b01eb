"""The online procedure with a planner in Python: any route, terms, forecasts, and events one at a time."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from itertools import repeat
from typing import Any

import numpy as np

from evopt.arrays import Floats, Ints
from evopt.errors import InfeasibleError
from evopt.online import engine
from evopt.online.expected_arrivals import ExpectedArrivals
from evopt.online.forecast import Forecast, expectation_of
from evopt.online.register import Register
from evopt.online.setting import Setting
from evopt.problem.batteries import batteries_of
from evopt.problem.costs import Cost
from evopt.problem.limits import refuse_dearer_export
from evopt.problem.task import NEW, Fleet, Hint, Outcome, Site, Task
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
    def __init__(self, task: Task, cost: Cost | None, route: Route, forecast: Forecast | None) -> None:
        """Starts on the task's site with nobody present; its sessions are not looked at."""
        self.allow_shortfall, self.forecast = task.allow_shortfall, forecast
        self.expected = None if forecast is None else ExpectedArrivals(expectation_of(forecast), task.site.grid)
        self.register = Register(task.fleet.take(np.arange(0)))
        self.load, self.slot_prices, self.limit_prices = np.empty(0), np.empty(0), dict[str, Floats]()
        self.solver, self.error = route.name, 0.0
        self.notes: dict[str, None] = {}
        self.let_down: dict[int, str] = {}  # tickets that are to get less than they are owed, and why
        self.disruption = ""  # what has changed since the last plan that was drawn
        self.hint: Hint | None = None
        self._replan: Replan | None = None
        setting = Setting.of(task.site, cost, task.stop if self.expected is None else self.expected.reach)
        refuse_dearer_export(setting.curve.window(0, task.stop), task, lambda: task.base, {})
        self.adopt(setting, route)

    def adopt(self, setting: Setting, route: Route) -> None:
        """Plan on these from now on."""
        now, grid = self.now, setting.site.grid
        if self.expected is not None and self.expected.reach != len(setting.site.base) and self.forecast is not None:
            learnt, self.expected = self.expected.state(), ExpectedArrivals(expectation_of(self.forecast), grid)
            self.expected.restore(learnt)
        self.setting, self.site, self.curve, self.route = setting, setting.site, setting.curve, route
        base = setting.site.base[now : grid.size]
        self.load = np.append(self.load[:now], base)
        self.slot_prices = np.append(self.slot_prices[:now], self.curve.window(now, grid.size).slope(base))
        for name in (*self.limit_prices, *route.terms.limit_names):
            self.limit_prices[name] = np.append(self.limit_prices.get(name, np.zeros(now))[:now], np.zeros(len(base)))

    def plan_in_force(self) -> tuple[Replan | None, str, Site]:
        """For `resume` to go back to, if a change is refused."""
        return self._replan, self.disruption, self.site

    def resume(self, held: tuple[Replan | None, str, Site]) -> None:
        self._replan, self.disruption, self.site = held

    def disrupt(self, cause: str, *, revised: bool = True) -> None:
        self._replan, self.disruption = None, cause
        self.site = replace(self.site, revised=self.site.revised or revised)

    @property
    def now(self) -> int:
        return int(self.register.ledger.counts[engine.NOW])

    def trial(self, newcomers: Fleet | None = None) -> Replan:
        """The plan from now for those present and `newcomers`. Changes nothing."""
        tickets = self.register.tickets()
        fleet = self.present(tickets)
        try:
            replan = self._planned(fleet, tickets, newcomers)
        except InfeasibleError:
            if not self.disruption or not (fleet.need < 0).any():
                raise
            # A battery that was filled for others, and can no longer pass that on, keeps it.
            replan = self._planned(replace(fleet, need=np.maximum(fleet.need, 0.0)), tickets, newcomers)
        if newcomers is not None and self.disruption and not self.allow_shortfall:
            # A change excuses a shortfall for those already admitted, but not for whoever comes after it.
            missing = newcomers.need - replan.outcome.served[len(tickets) :][: len(newcomers)]
            if (short := missing > 0).any():
                raise shortfall_error(newcomers.labels[short], missing[short], "the site's limits")
        return replan

    def present(self, tickets: Ints) -> Fleet:
        """After a disruption each asks again for all that it is owed, as far as its own stay and limits allow."""
        register, hours = self.register, self.site.grid.slot_hours
        fleet = register.fleet(tickets)
        if self.disruption:
            stay = (fleet.departure - np.maximum(fleet.arrival, self.now)) * hours
            batteries = batteries_of(fleet, self.route.terms.v2g is not None)
            lowest = np.maximum(-batteries.discharge_kw * stay, batteries.floor_kwh)
            owed = np.where(fleet.rank == NEW, np.fmin(fleet.energy, fleet.room()), register.owed[tickets])
            fleet = replace(fleet, need=np.clip(owed - fleet.delivered, lowest, fleet.max_kw * stay))
        if self.route.terms.own:
            fleet = replace(fleet, columns=fleet.columns | {"drawn_kwh": register.drawn(tickets) * hours})
        return fleet

    def _planned(self, fleet: Fleet, tickets: Ints, newcomers: Fleet | None) -> Replan:
        now, first_need = self.now, self.register.ledger.need[tickets]
        if newcomers is not None:
            fleet, first_need = fleet.join(newcomers), np.append(first_need, newcomers.need)
            tickets = np.append(tickets, self.register.enrolled + np.arange(len(newcomers)))
        if self.expected is not None:
            expected = self.expected.after(now, fleet)
            fleet, first_need = fleet.join(expected), np.append(first_need, expected.need)
        stop = int(np.ceil(fleet.departure.max()))
        task = Task(
            self.site, fleet, now, stop, self.allow_shortfall, self.load[:now], bool(self.disruption), self.hint
        )
        # Vehicles that arrived alike are planned as one, which meters and changes can make untrue.
        first_need = fleet.need if self.site.revised else first_need
        return Replan(task, self.route.plan(task, self.curve.window(now, stop), first_need, whole=False), tickets)

    def admit(self, newcomers: Fleet) -> None:
        self._replan = self.trial(newcomers)
        self.register.enrol(newcomers)
        self.register.admit(self.site.grid.size)

    def release(self, ticket: int) -> None:
        """A vehicle leaves before the current slot's power is drawn."""
        if self.register.ledger.arrival[ticket] >= self.now:
            self._settle(self.in_force(), np.flatnonzero(self.in_force().tickets == ticket))
        self.register.release(ticket)
        self.disrupt("an early departure", revised=False)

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
        self.register.ledger.counts[engine.NOW], self.disruption = until, ""
        if self.expected is not None:
            self._replan = None

    def quotes(self) -> Floats:
        """Rows of served kWh, low and high by ticket. Those of the current slot's arrivals may still move."""
        quotes = self.register.quotes[: self.register.enrolled].copy()
        if (self.register.ledger.arrival[self.register.present] >= self.now).any():
            replan = self.in_force()
            rows = _arrivals(replan)
            quotes[replan.tickets[rows]] = _quoted(replan.outcome, rows)
        return quotes.T

    def drawn(self, task: Task, ticket_of_row: Ints) -> Floats:
        ledger, pointer = self.register.ledger, task.pointer
        power: Floats = ledger.power[
            np.arange(pointer[-1]) + (ledger.pointer[ticket_of_row] - pointer[:-1]).repeat(np.diff(pointer))
        ]
        return power

    def outcome(self, task: Task, ticket_of_row: Ints, route: Route) -> Outcome:
        """What has been drawn, laid out for `task`, and costed with the terms of `route`."""
        power = self.drawn(task, ticket_of_row)
        served, low, high = self.quotes()[:, ticket_of_row]
        load = self.load.copy()
        cost = task.slot_hours * self.curve.window(0, task.stop).total(load) + route.term_cost(
            task, power, self.register.gained(ticket_of_row)
        )
        outcome = Outcome(self.solver, power, load, served, low, high, self.slot_prices.copy(), cost, error=self.error)
        outcome.limit_prices = {name: prices.copy() for name, prices in self.limit_prices.items()}
        lost = dict.fromkeys(f"{cause} took away energy that had been promised" for cause in self.let_down.values())
        outcome.notes, outcome.caveats = (*self.notes, *lost), tuple(route.troubles(task, power, self.now))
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

    def state(self) -> dict[str, Any]:
        replan, names = (
            self._replan,
            ("load", "slot_prices", "limit_prices", "solver", "error", "notes", "let_down", "disruption", "hint"),
        )
        in_force = replan and [
            replan.task.fleet,
            replan.task.start,
            replan.task.stop,
            replan.task.disrupted,
            replan.outcome,
            replan.tickets,
        ]
        parts = {
            "register": self.register.state(),
            "expected": self.expected and self.expected.state(),
            "replan": in_force,
            "next_hint": replan and replan.outcome.hint,
        }
        return {name: getattr(self, name) for name in names} | parts

    def restore(self, state: dict[str, Any]) -> None:
        self.register.restore(state.pop("register"))
        if (learnt := state.pop("expected")) and self.expected is not None:
            self.expected.restore(learnt)
        in_force, next_hint = state.pop("replan"), state.pop("next_hint", None)
        vars(self).update(state)
        if in_force:
            fleet, start, stop, disrupted, outcome, tickets = in_force
            task = Task(self.site, fleet, start, stop, self.allow_shortfall, self.load[:start], disrupted)
            self._replan, outcome.hint = Replan(task, outcome, tickets), next_hint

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
        if len(new := _arrivals(replan)):
            self._settle(replan, new)
        register, tickets, served = self.register, replan.tickets, outcome.served[:count]
        if self.disruption or (served < fleet.need[:count]).any():
            changed = (served != fleet.need[:count]) | bool(self.disruption)
            register.promise(tickets[changed], served[changed])
            promised, asked = fleet.delivered[:count] + served, fleet.rank[:count] == NEW
            register.owed[tickets[asked]], register.asking = promised[asked], set()
            for ticket, lost in zip(tickets.tolist(), promised < register.owed[tickets] * (1 - 1e-9), strict=True):
                if not lost:
                    self.let_down.pop(ticket, None)
                elif self.disruption:
                    self.let_down.setdefault(ticket, self.disruption)
        self.error, self.hint = max(self.error, outcome.error), outcome.hint
        if outcome.solver != self.route.name:
            self.solver = outcome.solver
        self.notes |= dict.fromkeys(_lasting_notes(outcome))


def _arrivals(replan: Replan) -> Ints:
    return np.flatnonzero(replan.task.fleet.arrival[: len(replan.tickets)] >= replan.task.start)


def _quoted(outcome: Outcome, rows: Ints) -> Floats:
    return np.array([outcome.served[rows], outcome.low[rows], outcome.high[rows]]).T


def _lasting_notes(outcome: Outcome) -> tuple[str, ...]:
    """A re-plan's notes as they apply to the whole run, without the figures that differ from plan to plan."""
    unproven = "optimality is unproven for some re-plans, whose relaxed optimum had to be repaired"
    return outcome.notes + (() if outcome.proven else (unproven,))


def arrival_order(fleet: Fleet) -> Ints:
    """By arrival, with ties broken by the data, so that a solver sees the same model in any row order."""
    battery = [fleet.column(name) for name in BATTERY]
    keys = np.array([*battery, fleet.max_kw, fleet.need, fleet.departure, fleet.arrival], dtype=float)
    order = np.lexsort(keys)
    ranked = np.nan_to_num(keys[:, order], nan=-1.0)
    if not (ranked[:, 1:] == ranked[:, :-1]).all(axis=0).any():
        return order
    others = [np.array(list(map(str, fleet.columns[name]))) for name in sorted(fleet.columns, key=str)]
    return np.lexsort((*others, *keys))
