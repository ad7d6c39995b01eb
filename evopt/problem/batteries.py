"""What V2G lets each vehicle do."""

import numpy as np

from evopt.arrays import Floats, Ints
from evopt.problem.term_view import TermView


def allow_discharge(view: TermView) -> Floats:
    """Relax the lower bounds, and return how much each entry may discharge."""
    most = np.nan_to_num(view.column("max_discharge_kw"), nan=0.0, posinf=np.inf) * view.presence
    view.min_kw = np.where(view.min_kw == 0, -most, view.min_kw)
    return np.maximum(-view.min_kw, 0)


def battery_bounds(view: TermView, most: Floats) -> tuple[Ints, Floats, Floats]:
    """The entries whose battery needs watching, and the bounds on its gain since the plan began, in kWh."""
    initial = view.column("initial_kwh")
    discharges = np.bincount(view.session, most > 0)[view.session] > 0 if len(most) else most > 0
    tracked = np.flatnonzero(discharges & np.isfinite(initial))
    held = initial + view.column("delivered_kwh")
    # A vehicle that arrives under its floor may not go any lower.
    floor = np.minimum(np.nan_to_num(view.column("min_kwh")), initial)
    ceiling = np.nan_to_num(view.column("capacity_kwh"), nan=np.inf, posinf=np.inf)
    return tracked, np.minimum(floor - held, 0)[tracked], np.maximum(ceiling - held, 0)[tracked]
