"""What V2G lets each vehicle do."""

from dataclasses import dataclass

import numpy as np

from evopt.arrays import Bools, Floats, Ints
from evopt.problem.task import Fleet
from evopt.problem.term_view import TermView


@dataclass(frozen=True, eq=False)
class Batteries:
    """By session. The bounds are on a battery's gain since the plan began, and infinite where none is watched."""

    discharge_kw: Floats
    floor_kwh: Floats
    ceiling_kwh: Floats


def batteries_of(fleet: Fleet, v2g: bool) -> Batteries:
    if not v2g:
        return Batteries(np.zeros(len(fleet)), np.full(len(fleet), -np.inf), np.full(len(fleet), np.inf))
    discharge_kw = np.fmax(fleet.column("max_discharge_kw"), 0.0)
    return Batteries(discharge_kw, *_gain_bounds(fleet, discharge_kw > 0))


def allow_discharge(view: TermView) -> Floats:
    """Relax the lower bounds, and return how much each entry may discharge."""
    most = np.fmax(view.column("max_discharge_kw"), 0.0) * view.presence
    view.min_kw = np.where(view.min_kw == 0, -most, view.min_kw)
    return np.maximum(-view.min_kw, 0)


def battery_bounds(fleet: Fleet, session: Ints, most: Floats) -> tuple[Ints, Floats, Floats]:
    """The entries whose battery needs watching, given the `most` that each may discharge, and their bounds."""
    floor, ceiling = _gain_bounds(fleet, np.bincount(session, most > 0, len(fleet)) > 0)
    tracked = np.flatnonzero(floor[session] > -np.inf)
    return tracked, floor[session[tracked]], ceiling[session[tracked]]


def _gain_bounds(fleet: Fleet, discharges: Bools) -> tuple[Floats, Floats]:
    initial = fleet.column("initial_kwh")
    watched, held = discharges & np.isfinite(initial), initial + fleet.delivered
    # A vehicle that arrives under its floor may not go any lower.
    floor = np.minimum(np.fmax(fleet.column("min_kwh"), 0.0), initial)
    ceiling = np.fmin(fleet.column("capacity_kwh"), np.inf)
    with np.errstate(invalid="ignore"):
        room = np.minimum(floor - held, 0), np.maximum(ceiling - held, 0)
    return np.where(watched, room[0], -np.inf), np.where(watched, room[1], np.inf)
