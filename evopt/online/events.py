"""What happens to a run that is under way: meter readings, changed sessions and revised data."""

from copy import deepcopy
from dataclasses import replace

import numpy as np

from evopt.arrays import Floats, Ints
from evopt.errors import EvoptError
from evopt.online.procedure import Procedure
from evopt.online.setting import Setting
from evopt.problem.task import Fleet
from evopt.problem.validation import shortfall_error
from evopt.routes import Route


def advance_by_meters(procedure: Procedure, tickets: Ints, metered: Floats) -> Ints:
    """Move to the next slot, and return the tickets that drew other than planned."""
    register, now = procedure.register, procedure.now
    planned, before = procedure.power(tickets), register.gained(tickets)
    procedure.advance(now + 1)
    differs = np.abs(metered - planned) > 1e-12 * np.abs(planned)
    tickets, metered, planned, before = tickets[differs], metered[differs], planned[differs], before[differs]
    if not len(tickets):
        return tickets
    efficiency = procedure.route.terms.efficiency
    kept = np.where(metered > 0, efficiency, 1 / efficiency) * procedure.site.grid.slot_hours
    if procedure.route.terms.own:
        # Losses of a user's own are taken to be the same part of what was drawn as of what was planned.
        alike = (metered * planned > 0) & (abs(planned) > 1e-3 * abs(metered))
        np.divide(register.gained(tickets) - before, planned, out=kept, where=alike)
    register.correct(tickets, now, metered, before + kept * metered)
    procedure.load[now] += (metered - planned).sum()
    procedure.disrupt("a meter reading")
    return tickets


def change_session(procedure: Procedure, ticket: int, old: Fleet, new: Fleet) -> None:
    """A higher need that must be met and cannot is refused, and then nothing has changed."""
    register, energy = procedure.register, new.energy[0]
    demanding = energy > old.energy[0] and not procedure.allow_shortfall
    before = (deepcopy(register.state()), procedure.plan_in_force()) if demanding else None
    if old.arrival[0] < procedure.now and energy > register.owed[ticket] * (1 + 1e-9):
        register.asking.add(ticket)
    register.owed[ticket] = min(register.owed[ticket], energy)
    register.amend(ticket, new)
    procedure.disrupt("a changed session")
    if before is None:
        return
    replan = procedure.in_force()
    row = replan.tickets.searchsorted(ticket)
    missing = new.energy - replan.task.fleet.delivered[row] - replan.outcome.served[row]
    if missing[0] > 1e-9 * energy:
        register.restore(before[0])
        procedure.resume(before[1])
        raise shortfall_error(new.labels, missing, "its stay and the limits")


def change_setting(procedure: Procedure, setting: Setting, route: Route) -> None:
    """If no plan can be made under it, the former one stays."""
    former, plan = (replace(procedure.setting, site=procedure.site), procedure.route), procedure.plan_in_force()
    procedure.adopt(setting, route)
    procedure.disrupt("a revision")
    try:
        if len(procedure.register.present):
            procedure.in_force()
    except EvoptError:
        procedure.adopt(*former)
        procedure.resume(plan)
        raise
