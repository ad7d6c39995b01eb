"""The usual small problem in one call to one kernel, since it takes less time to solve than to hand over in steps.

That is a whole scenario with a quadratic cost, V2G, and constant limits on import and on the groups of one column.
Anything else is left to `solving.py`, as is a problem that turns out to need an error or a shortfall.
"""

import math
from itertools import repeat
from typing import Any

import numpy as np

from evopt.arrays import Floats, Ints
from evopt.explicit.ordering import sorted_order
from evopt.explicit.route import NAME, coefficients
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
from evopt.problem.costs import Curve, QuadraticCurve
from evopt.problem.resolved import EXPORT, Terms
from evopt.problem.task import NEW, Outcome, Task
from evopt.problem.within_slots import note_on_passing, passed

_NO_BATTERIES = (np.empty(0),) * 3
_NO_GROUPS = np.empty(0, np.int64)


def plan(task: Task, curve: Curve, terms: Terms) -> Outcome | None:
    """For a task that is not lengthy, with its notes. None if the problem is not a usual one."""
    fleet, columns = task.fleet, task.fleet.columns
    if not isinstance(curve, QuadraticCurve) or curve.sell is not None or curve.dearer is not None or terms.charges:
        return None
    if "priority" in columns or (terms.v2g and "max_discharge_kw" not in columns) or len(terms.groups) > 1:
        return None
    kw, numbers = [math.inf], {}  # the site is group 0
    for name, _, limit, column, value in terms.limits:
        if not isinstance(limit, float) or math.isnan(limit) or name == EXPORT or value in numbers:
            return None
        if column is None:
            kw[0] = min(kw[0], limit)
        else:
            numbers[value] = len(kw)
            kw.append(limit)
    if not len(fleet.need):
        return None
    group, batteries = _NO_GROUPS, _NO_BATTERIES
    for column in terms.groups:
        try:
            group = np.fromiter(map(numbers.get, columns[column].tolist(), repeat(0)), np.int64, len(fleet.need))
        except TypeError:  # a cell holds a list
            return None
    if terms.v2g:
        own = batteries_of(fleet, v2g=True)
        batteries = own.discharge_kw, own.floor_kwh, own.ceiling_kwh
    hours, stays = task.site.grid.slot_hours, (fleet.arrival, fleet.departure, fleet.need, fleet.max_kw)
    solved = _solve(task.base, *coefficients(curve), hours, stays, batteries, group, np.array(kw))
    if solved is None:
        return None
    power, load, (low, high), noise, passing = solved
    outcome = Outcome(NAME, power, load, fleet.need, low, fleet.capped(high), load, hours * curve.total(load))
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
    count, groups, no, now = len(stays[0]), len(kw) - 1, bool(zero()), zero()
    real, whole, members = np.zeros((3, count)), np.zeros((3, count), np.int64), np.zeros((groups, count), np.bool_)
    sizes, parent, times = np.zeros(groups + 1, np.int64), np.zeros(groups, np.int64), np.empty(2 * count)
    for v in range(count):
        real[1, v], real[2, v], whole[2, v], times[v], times[count + v] = -np.inf, np.inf, NEW, stays[0][v], stays[1][v]
        if len(group) and group[v]:
            whole[0, v], members[group[v] - 1, v], sizes[group[v]] = group[v], True, 1
    profiles, limits = np.full(FEEDERS + 2 * groups, np.inf), np.full(2 + groups, np.inf)
    profiles[BUY], profiles[IMPORTS], limits[0] = np.nan if len(b) else flat, kw[0], kw[0]
    for g in range(groups):
        profiles[FEEDERS + g] = profiles[FEEDERS + groups + g] = limits[2 + g] = kw[g + 1]
        if not sizes[g + 1]:
            return None
    own = stays + (batteries if len(batteries[0]) else (real[0], real[1], real[2]))
    varying, never = b.reshape(1, len(b)), members[:0]
    calendar = Calendar(now, base, profiles, varying, parent[:0], b[:0], b[:0], never)
    built = build(calendar, a, slot_hours, own, (whole[0], parent, whole[1], whole[2]), never.ravel(), no, no)
    net, vehicles, costs = Network(*built[0]), Vehicles(*built[1]), SegmentCosts(*built[2])
    site, (size, _, class_of) = SiteArrays(net, vehicles, costs, Charges(*built[3]), *built[4]), built[7]
    if not a and has_endless_discharge(net.pointer, net.low, vehicles.discharge_kw):
        return None

    charge_greedily(net, vehicles, costs, not no)
    noise, _, excess = solve_under_peaks(site, new_flow(net, vehicles, costs, site.node_of, zero(), b[:0]), b[:0])
    power, load = np.empty(built[8]), base.copy()
    spread(built[6][0], costs.size, site.load, load)
    for slot in range(len(load) if kw[0] < np.inf else 0):
        no |= load[slot] - kw[0] > noise
    if excess > noise or no:
        return None
    copy_to_rows(net.pointer, net.flow, costs.size, vehicles.arrival, class_of, size, power)
    ends, passing = price_ranges(site, a, built[5], noise, class_of, None, no)[3], (0.0, 0, 0, 0)
    if groups or kw[0] < np.inf:
        passing = passed((now, stays[0], stays[1], sorted_order(times)), power, load, members, limits, varying)
    return power, load, ends, noise, passing
