"""The plan in force, as a schedule and as setpoints."""

from dataclasses import replace

import numpy as np

from evopt.arrays import Floats
from evopt.online.procedure import Procedure
from evopt.online.setpoints import Wishes, setpoints
from evopt.problem.batteries import batteries_of
from evopt.problem.limits import limits_of
from evopt.problem.peaks import peaks_of
from evopt.problem.resolved import EXPORT
from evopt.problem.task import Outcome, Task


def plan_ahead(procedure: Procedure) -> tuple[Task, Outcome]:
    """From now to the last slot, for the vehicles present. Its prices are those of when the plan was made."""
    now, size, tickets = procedure.now, procedure.site.grid.size, procedure.register.tickets()
    fleet = procedure.present(tickets)
    task = Task(procedure.site, fleet, now, size, True, procedure.load[:now], True)
    nothing, slot_prices = np.empty(0), procedure.slot_prices[now:].copy()
    outcome = Outcome(procedure.route.name, nothing, nothing, nothing, nothing, nothing, slot_prices, 0.0)
    outcome.limit_prices = {name: np.zeros(size - now) for name in procedure.limit_prices}
    if len(tickets):
        replan = procedure.in_force()
        made, rows, elapsed = replan.outcome, replan.tickets.searchsorted(tickets), now - replan.task.start
        entries = np.arange(task.pointer[-1]) + (replan.task.pointer[rows] + elapsed - task.pointer[:-1]).repeat(
            np.diff(task.pointer)
        )
        outcome.solver, outcome.power, outcome.low, outcome.high = (
            made.solver,
            made.power[entries],
            made.low[rows],
            made.high[rows],
        )
        outcome.served, outcome.quoted = fleet.need if elapsed else made.served[rows], made.prices()[rows]
        task = replace(task, fleet=replace(fleet, need=np.maximum(fleet.energy - fleet.delivered, outcome.served)))
        covered = min(replan.task.stop, size) - now
        slot_prices[:covered] = made.slot_prices[elapsed:][:covered]
        for name, prices in (made.limit_prices or {}).items():
            outcome.limit_prices[name][:covered] = prices[elapsed:][:covered]
    outcome.load = task.total_load(outcome.power)
    outcome.cost = task.slot_hours * procedure.curve.window(now, size).total(outcome.load)
    outcome.cost += procedure.route.term_cost(task, outcome.power, outcome.served) if size > now else 0.0
    task = replace(task, fleet=replace(task.fleet, need=outcome.served)) if not procedure.route.terms else task
    return task, outcome


def setpoints_now(procedure: Procedure, min_kw: float, step_kw: float) -> Floats:
    now, register, terms = procedure.now, procedure.register, procedure.route.terms
    if not len(tickets := register.tickets()):
        return np.empty(0)
    fleet, mean_kw = procedure.present(tickets), procedure.power(tickets)
    task = Task(procedure.site, fleet, now, int(np.ceil(fleet.departure.max())), True, procedure.load[:now], True)
    presence, base = np.minimum(fleet.departure, now + 1) - np.maximum(fleet.arrival, now), task.base[0]

    # Setpoints count as if all were plugged in at once, so that a limit holds at every instant.
    rows, room, most = [np.zeros((0, len(fleet)))], [np.zeros(0)], fleet.max_kw
    for name, limit in limits_of(terms, task).items():
        for sign in (1, -1) if limit.members is not None else (-1,) if name == EXPORT else (1,):
            weights = sign * (np.ones(len(fleet)) if limit.members is None else limit.members)
            rows.append(np.where((weights * mean_kw < 0) & (presence < 1), 0.0, weights)[None])
            room.append(limit.kw[:1] - sign * base * (limit.members is None))
    if terms.own:
        matrix, limits, bound = procedure.route.first_slot_rows(task)
        rows, room, most = [*rows, matrix], [*room, limits], np.minimum(most, bound / presence)

    planned, v2g = mean_kw / presence, terms.v2g is not None
    charges = [peaks_of(charge, task) for charge in terms.paid_charges]
    paid_for = min((peaks.settled[0] for peaks in charges if peaks.counted[0]), default=np.inf)
    peak_kw = max(planned.sum(), paid_for - base)
    replan, batteries, hours = procedure.in_force(), batteries_of(fleet, v2g), presence * task.slot_hours
    left = replan.outcome.served[: len(tickets)] if replan.task.start == now else fleet.need
    drawn_per_gain = 1 / terms.efficiency
    earlier = register.ledger.pointer[tickets] + now - 1 - fleet.arrival.astype(np.int64)
    price, worth = (
        replan.outcome.slot_prices[now - replan.task.start],
        replan.outcome.low[replan.tickets.searchsorted(tickets)],
    )
    wishes = Wishes(
        planned,
        least=np.maximum(-batteries.discharge_kw, batteries.floor_kwh / drawn_per_gain / hours),
        most=most,
        finishing=drawn_per_gain * left / hours,
        later=np.maximum(fleet.departure - now - 1, 0) / presence,
        may_go_on=(fleet.arrival < now)
        & (register.ledger.power[np.maximum(earlier, 0)] > 0)
        & ((mean_kw > 0) | (price <= worth + 1e-6 * abs(price))),
    )
    return setpoints(wishes, np.vstack(rows), np.concatenate(room), peak_kw, min_kw, step_kw)
