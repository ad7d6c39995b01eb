"""What V2G lets each vehicle do."""

from dataclasses import dataclass

import numpy as np

from evopt.arrays import Floats, Ints
from evopt.jit import kernel
from evopt.problem.task import Fleet
from evopt.problem.term_view import TermView


@dataclass(slots=True, eq=False)
class Batteries:
    """By session. The bounds are on a battery's gain since the plan began, and infinite where none is watched."""

    discharge_kw: Floats
    floor_kwh: Floats
    ceiling_kwh: Floats


def batteries_of(fleet: Fleet, v2g: bool) -> Batteries:
    if not v2g:
        nothing = np.zeros(len(fleet))
        return Batteries(nothing, nothing - np.inf, nothing + np.inf)
    discharge_kw = np.fmax(fleet.column("max_discharge_kw"), 0.0)
    bounds = _gain_bounds(fleet, discharge_kw)
    return Batteries(discharge_kw, bounds[0], bounds[1])


def allow_discharge(view: TermView) -> Floats:
    """Relax the lower bounds, and return how much each entry may discharge."""
    most = np.fmax(view.column("max_discharge_kw"), 0.0) * view.presence
    view.min_kw = np.where(view.min_kw == 0, -most, view.min_kw)
    return np.maximum(-view.min_kw, 0)


def battery_bounds(fleet: Fleet, session: Ints, most: Floats) -> tuple[Ints, Floats, Floats]:
    """The entries whose battery needs watching, given the `most` that each may discharge, and their bounds."""
    floor, ceiling = _gain_bounds(fleet, np.bincount(session, most > 0, len(fleet)).astype(float))
    tracked = np.flatnonzero(floor[session] > -np.inf)
    return tracked, floor[session[tracked]], ceiling[session[tracked]]


def _gain_bounds(fleet: Fleet, discharge_kw: Floats) -> Floats:
    initial, least, capacity = fleet.column("initial_kwh"), fleet.column("min_kwh"), fleet.column("capacity_kwh")
    return _room(discharge_kw, initial, least, capacity, fleet.delivered)


@kernel
def _room(discharge_kw: Floats, initial: Floats, least: Floats, capacity: Floats, delivered: Floats) -> Floats:
    bounds = np.empty((2, len(initial)))
    for v in range(len(initial)):
        watched, held = discharge_kw[v] > 0 and np.isfinite(initial[v]), initial[v] + delivered[v]
        floor = min(least[v], initial[v]) if least[v] > 0 else 0.0  # one that arrives under its floor may go no lower
        bounds[0, v] = min(floor - held, 0.0) if watched else -np.inf
        bounds[1, v] = max(capacity[v] - held, 0.0) if watched and capacity[v] < np.inf else np.inf
    return bounds
