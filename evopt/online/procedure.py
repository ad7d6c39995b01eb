"""The online procedure as a state machine over slots, for any route. `Operator` and `solve_online` drive it."""

from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np

from evopt.arrays import Bools, Floats, Ints
from evopt.online.expected_arrivals import ExpectedArrivals
from evopt.online.forecast import Forecast, expectation_of
from evopt.problem.costs import Cost, curve_on
from evopt.problem.task import NEW, PROMISED, Fleet, Outcome, Task
from evopt.problem.validation import BATTERY, shortfall_error
from evopt.results.schedule import Replans, Schedule
from evopt.routes import Route


@dataclass(frozen=True, eq=False)
class Replan:
    """The vehicles present are the task's first rows; any expected arrivals follow."""

    task: Task
    outcome: Outcome


class Procedure:
    """Each vehicle has a ticket, its number in order of admission, under which its record is kept."""

    def __init__(self, task: Task, cost: Cost | None, route: Route, forecast: Forecast | None) -> None:
        """Starts on the task's site with nobody present; its sessions are not looked at."""
        site, nobody = task.site, task.fleet.take(np.arange(0))
        self.route, self.allow_shortfall = route, task.allow_shortfall
        self.outlook = None if forecast is None else ExpectedArrivals(expectation_of(forecast), site.grid)
        reach = site.grid.size if self.outlook is None else self.outlook.reach
        self.site = replace(site, base=site.grid.per_slot(site.source, "base_load", 0, reach))
        self.curve = curve_on(cost, site.grid, reach)
        self.now, self.admitted = 0, 0
        self.present, self.tickets, self._first_need = nobody, np.empty(0, np.int64), np.empty(0)
        self.load = site.base.copy()
        self.slot_prices = self.curve.window(0, site.grid.size).slope(self.load)
        self.notes: dict[str, None] = {}
        self.let_down: set[int] = set()  # tickets whose promise an early departure has undone
        self._disrupted = False
        self._replan: Replan | None = None
        self._rows = np.empty(0, np.int64)  # of the vehicles present in the re-plan in force
        self._drawn: list[tuple[int, Ints, Floats]] = []
        self._settled: list[tuple[Ints, Floats]] = []

    def trial(self, newcomers: Fleet | None = None) -> Replan:
        """The plan from now for those present and `newcomers`. Changes nothing."""
        fleet, first_need = self.present, self._first_need
        if newcomers is not None:
            fleet, first_need = fleet.join(newcomers), np.append(first_need, newcomers.need)
        if self.outlook is not None:
            expected = self.outlook.expected(self.now, fleet)
            fleet, first_need = fleet.join(expected), np.append(first_need, expected.need)
        stop = int(np.ceil(fleet.departure.max()))
        task = Task(self.site, fleet, self.now, stop, self.allow_shortfall, self.load[: self.now], self._disrupted)
        outcome = self.route.plan(task, self.curve.window(self.now, stop), first_need)
        if newcomers is not None and self._disrupted and not self.allow_shortfall:
            # A departure excuses a shortfall for those already admitted, but not for whoever comes after it.
            missing = newcomers.need - outcome.served[len(self.present) :][: len(newcomers)]
            if (short := missing > 0).any():
                raise shortfall_error(newcomers.labels[short], missing[short], "the site's limits")
        return Replan(task, outcome)

    def admit(self, newcomers: Fleet) -> None:
        replan = self.trial(newcomers)
        self.present = self.present.join(newcomers)
        self._first_need = np.append(self._first_need, newcomers.need)
        self.tickets = np.append(self.tickets, self.admitted + np.arange(len(newcomers)))
        self.admitted += len(newcomers)
        self._adopt(replan)

    def release(self, row: int) -> None:
        """A vehicle leaves before the current slot's power is drawn."""
        leaving = np.arange(len(self.present)) == row
        if self.present.rank[row] == NEW:
            self._settle(leaving)
        self._keep(~leaving)
        self._replan, self._disrupted = None, True

    def in_force(self) -> Replan:
        if self._replan is None:
            self._adopt(self.trial())
        assert self._replan is not None
        return self._replan

    def power(self) -> Floats:
        """This slot's kW for each vehicle present."""
        return self.in_force().outcome.power[self._entries()] if len(self.present) else np.empty(0)

    def advance(self) -> None:
        if len(self.present):
            self._draw()
        self.now, self._disrupted = self.now + 1, False
        if (leaving := self.present.departure <= self.now).any():
            self._keep(~leaving)
        if self.outlook is not None:
            self._replan = None

    def quotes(self) -> Floats:
        """Rows of served kWh, low and high by ticket. Those of the current slot's arrivals may still move."""
        quotes = np.full((3, self.admitted), np.nan)
        new = self.present.rank == NEW
        for tickets, values in self._settled + ([(self.tickets[new], self._quoted(new))] if new.any() else []):
            quotes[:, tickets] = values
        return quotes

    def outcome(self, task: Task, row_of_ticket: Ints) -> tuple[Outcome, Floats]:
        """What has been drawn, laid out for `task`, with the kWh that each session's battery gained."""
        layout, first = task.layout, task.fleet.arrival.astype(np.int64)
        flows = np.zeros((2, len(layout.slot)))
        for slot, tickets, drawn in self._drawn:
            rows = row_of_ticket[tickets]
            flows[:, layout.pointer[rows] + slot - first[rows]] = drawn
        quotes = np.empty((3, self.admitted))
        quotes[:, row_of_ticket] = self.quotes()
        power, load, troubles = flows[0], self.load[: task.stop].copy(), []
        cost = task.slot_hours * self.curve.window(0, task.stop).total(load)
        if terms := self.route.terms:
            from evopt.models import hindsight

            troubles = hindsight.troubles(task, terms, power, self.now)
            cost += hindsight.term_cost(task, terms, power)
        served, low, high = quotes
        outcome = Outcome(self.route.name, power, load, served, low, high, self.slot_prices[: task.stop].copy(), cost)
        outcome.notes, outcome.caveats = tuple(self.notes), tuple(troubles)
        return outcome, task.per_session(flows[1]) * task.slot_hours

    def replay(self, fleet: Fleet) -> Iterator[Replan | None]:
        """Run a whole fleet through in the order `arrival_order` gives, yielding each slot's new plan if any."""
        order = arrival_order(fleet)
        bounds = np.searchsorted(fleet.arrival[order], np.arange(self.site.grid.size + 1))
        for start, stop in zip(bounds[:-1], bounds[1:], strict=True):
            if stop > start:
                self.admit(fleet.take(order[start:stop]))
            replan = self.in_force() if len(self.present) else None
            yield replan if replan is not None and replan.task.start == self.now else None
            self.advance()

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

    def _adopt(self, replan: Replan) -> None:
        self._replan, self._rows = replan, np.arange(len(self.present))

    def _entries(self) -> Ints:
        task = self.in_force().task
        return task.pointer[self._rows] + (self.now - task.start)

    def _quoted(self, which: Bools) -> Floats:
        outcome = self.in_force().outcome
        rows = self._rows[which]
        return np.array([outcome.served[rows], outcome.low[rows], outcome.high[rows]])

    def _settle(self, which: Bools) -> None:
        self._settled.append((self.tickets[which], self._quoted(which)))
        if self.outlook is not None:
            self.outlook.observe(self.present.take(np.flatnonzero(which)))

    def _draw(self) -> None:
        replan, entries = self.in_force(), self._entries()
        task, outcome, present = replan.task, replan.outcome, self.present
        if (new := present.rank == NEW).any():
            self._settle(new)
        if task.disrupted and (broken := ~new & (outcome.served[self._rows] < present.need)).any():
            self.let_down.update(self.tickets[broken].tolist())
            self.notes["an early departure took away energy that had been promised to others"] = None
        power = gain = outcome.power[entries]
        if outcome.gain is None:
            need = np.maximum(present.need - power * task.slot_hours, 0.0)
        else:
            # What the plan still holds for a vehicle is sure to be feasible; a subtraction might just miss it.
            gain = outcome.gain[entries]
            later = np.where(task.layout.slot > self.now - task.start, outcome.gain, 0.0)
            need = task.per_session(later)[self._rows] * task.slot_hours
        delivered = present.delivered + gain * task.slot_hours
        self.present = replace(present, need=need, delivered=delivered, rank=np.full(len(need), PROMISED))
        self._drawn.append((self.now, self.tickets, np.array([power, gain])))
        self.load[self.now] = outcome.load[self.now - task.start]
        self.slot_prices[self.now] = outcome.slot_prices[self.now - task.start]
        self.notes |= dict.fromkeys(_lasting_notes(outcome))

    def _keep(self, staying: Bools) -> None:
        rows = np.flatnonzero(staying)
        self.present, self.tickets = self.present.take(rows), self.tickets[rows]
        self._first_need = self._first_need[rows]
        if self._replan is not None:
            self._rows = self._rows[rows]


def _lasting_notes(outcome: Outcome) -> tuple[str, ...]:
    """A re-plan's notes as they apply to the whole run, without the figures that differ from plan to plan."""
    unproven = "optimality is unproven for some re-plans, whose relaxed optimum had to be repaired"
    return outcome.notes + (() if outcome.proven else (unproven,))


def arrival_order(fleet: Fleet) -> Ints:
    """By arrival, with ties broken by the data, so that a solver sees the same model in any row order."""
    battery = [fleet.column(name) for name in BATTERY]
    return np.lexsort((*battery, fleet.max_kw, fleet.need, fleet.departure, fleet.arrival))
