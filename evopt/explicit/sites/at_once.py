"""The usual small problem in one call to one kernel, since it takes less time to solve than to hand over in steps.

That is a whole scenario with a quadratic cost, V2G, and constant limits on import and on the groups of one column.
Anything else is left to `solving.py`, as is a problem that turns out to need an error or a shortfall.
"""

import math
from itertools import count, repeat
from typing import Any

import numpy as np

from evopt.arrays import Floats, Ints
from evopt.explicit.ordering import sorted_order
from evopt.explicit.route import NAME
from evopt.explicit.sites.charges import solve_under_peaks
from evopt.explicit.sites.decomposition import new_flow
from evopt.explicit.sites.first_flow import charge_greedily
from evopt.explicit.sites.network import Network, Vehicles, copy_to_rows
from evopt.explicit.sites.price_ranges import price_ranges
from evopt.explicit.sites.segments import Calendar, Charges, spread
from evopt.explicit.sites.site import BUY, FEEDERS, IMPORTS, SiteArrays, build, has_endless_discharge
from evopt.explicit.sites.solving import LaterPrices
from evopt.explicit.sites.tiers import SegmentCosts
from evopt.jit import kernel, zero
from evopt.problem.batteries import batteries_of
from evopt.problem.costs import Curve, QuadraticCurve, quadratic_total
from evopt.problem.resolved import Terms
from evopt.problem.slots import Profile
from evopt.problem.task import NEW, Outcome, Task
from evopt.problem.within_slots import note_on_passing, passed

_NO_BATTERIES = (np.empty(0),) * 3
_NO_GROUPS = np.empty(0, np.int64)


def plan(task: Task, curve: Curve, terms: Terms) -> Outcome | None:
    """For a task that is not lengthy, with its notes. None if the problem is not a usual one."""
    fleet, columns = task.fleet, task.fleet.columns
    if not isinstance(curve, QuadraticCurve) or curve.sell is not None or curve.dearer is not None or terms.charges:
        return None
    if "priority" in columns or (terms.v2g and "max_discharge_kw" not in columns) or len(terms.group_limits) > 1:
        return None
    if len(terms.site_limits) > 1 or not len(fleet.need):
        return None
    kw: list[Profile] = [math.inf]  # by group, of which the site is the first
    group, batteries = _NO_GROUPS, _NO_BATTERIES
    for side in terms.site_limits:
        kw[0] = side.import_kw if side.export_kw is None else math.nan
    for term in terms.group_limits:
        kw += term.kw.values()
        numbers, values = dict(zip(term.kw, count(1))), columns[term.column].tolist()
        try:
            group = np.fromiter(map(numbers.get, values, repeat(0)), np.int64, len(values))
        except TypeError:  # a cell holds a list
            return None
    if set(map(type, kw)) != {float} or math.isnan(sum(kw)):  # type: ignore[arg-type]
        return None
    if terms.v2g:
        own = batteries_of(fleet, v2g=True)
        batteries = own.discharge_kw, own.floor_kwh, own.ceiling_kwh
    hours, stays = task.site.grid.slot_hours, (fleet.arrival, fleet.departure, fleet.need, fleet.max_kw)
    solved = _solve(task.base, *curve.coefficients(), hours, stays, batteries, group, np.array(kw))
    if solved is None:
        return None
    power, load, (low, high), noise, cost, passing = solved
    outcome = Outcome(NAME, power, load, fleet.need, low, fleet.capped(high), load, hours * cost)
    outcome.notes = note_on_passing(task, *passing)
    return LaterPrices(task, curve, terms, power, load, noise).added_to(outcome)


@kernel
def _solve(
    base: Floats,
    a: float,
    b: Floats,
    flat: float,
    slot_hours: float,
    stays: tuple[Floats, ...],
    batteries: tuple[Floats, ...],
    group: Ints,
    kw: Floats,
) -> tuple[Any, ...] | None:
    """`kw` is by group. `batteries` and `group` are by session, or empty if there are none."""
    sessions, groups, no, now = len(stays[0]), len(kw) - 1, bool(zero()), zero()
    real, whole = np.zeros((5, sessions)), np.zeros((3, sessions), np.int64)
    members, times = np.zeros((groups, sessions), np.bool_), real[3:].ravel()
    for v in range(sessions):
        real[1, v], real[2, v], whole[2, v] = -np.inf, np.inf, NEW
        times[v], times[sessions + v] = stays[0][v], stays[1][v]
        if len(group) and group[v]:
            whole[0, v], members[group[v] - 1, v] = group[v], True
    profiles, limits = np.full(FEEDERS + 2 * groups, np.inf), np.full(2 + groups, np.inf)
    profiles[BUY], profiles[IMPORTS], limits[0] = np.nan if len(b) else flat, kw[0], kw[0]
    for g in range(groups):
        profiles[FEEDERS + g] = profiles[FEEDERS + groups + g] = limits[2 + g] = kw[g + 1]
        if not members[g].any():  # that deserves a note
            return None
    own = stays + (batteries if len(batteries[0]) else (real[0], real[1], real[2]))
    varying, parent, nothing = b.reshape(1, len(b))[: min(len(b), 1)], np.zeros(groups, np.int64), b[:0]
    calendar = Calendar(now, base, profiles, varying, parent[:0], nothing, nothing, members[:0])
    built = build(calendar, a, slot_hours, own, (whole[0], parent, whole[1], whole[2]), members.ravel()[:0], no, no)
    net, vehicles, costs = Network(*built[0]), Vehicles(*built[1]), SegmentCosts(*built[2])
    site = SiteArrays(net, vehicles, costs, Charges(*built[3]), *built[4])
    tariff, (first, _), (size, _, class_of), entries = built[5:]
    if not a and has_endless_discharge(net.pointer, net.low, vehicles.discharge_kw):
        return None

    charge_greedily(net, vehicles, costs, not no)
    noise, _, excess = solve_under_peaks(site, new_flow(net, vehicles, costs, site.node_of, zero(), nothing), nothing)
    power, load, over = np.empty(entries), base.copy(), 0
    spread(first, costs.size, site.load, load)
    for slot in range(len(load) if kw[0] < np.inf else 0):  # the base load may pass the limit where nobody charges
        over += load[slot] - limits[0] > noise
    if excess > noise or over:
        return None
    copy_to_rows(net.pointer, net.flow, costs.size, vehicles.arrival, class_of, size, power)
    ends, passing = price_ranges(site, a, tariff, noise, class_of, None, no)[3], (0.0, 0, 0, 0)
    if groups or kw[0] < np.inf:
        passing = passed((now, stays[0], stays[1], sorted_order(times)), power, load, members, limits, varying)
    return power, load, ends, noise, quadratic_total(load, a, b, flat), passing
