"""Site and group limits on a task's slots, with those on the same load merged."""

import math
from collections.abc import Callable, Hashable
from itertools import repeat
from typing import NamedTuple, cast

import numpy as np

from evopt.arrays import Bools, Floats
from evopt.errors import InputError, listing
from evopt.problem.costs import Curve
from evopt.problem.resolved import EXPORT, Terms
from evopt.problem.slots import Profile
from evopt.problem.task import Task


class Limit(NamedTuple):
    """`given` is one kW for all `slots`, or one for each. `members` marks a group's `size` sessions, or is None."""

    given: Floats | float
    slots: int
    members: Bools | None = None
    size: int = 0

    @property
    def kw(self) -> Floats:
        """By slot."""
        return np.broadcast_to(self.given, self.slots)


def limits_of(terms: Terms, task: Task) -> dict[str, Limit]:
    """By the names that `Schedule.limit_prices` shows. A task keeps those of its latest terms, so do not edit them."""
    if (held := vars(task).get("limits")) and held[0] is terms:
        return cast(dict[str, Limit], held[1])
    limits: dict[str, Limit] = {}
    groups: dict[str, tuple[Bools, int]] = {}
    for read in terms.groups:
        groups |= _members(task, read, {own.name: own.group for own in terms.limits if own.column == read})
    slots = task.stop - task.start
    for name, what, profile, column, _ in terms.limits:
        kw = profile if isinstance(profile, float) and not math.isnan(profile) else _placed(profile, what, task)
        kw = np.minimum(limits[name].given, kw) if name in limits else kw
        limits[name] = Limit(kw, slots) if column is None else Limit(kw, slots, *groups[name])
    vars(task)["limits"] = terms, limits
    return limits


def _members(task: Task, column: str, groups: dict[str, Hashable]) -> dict[str, tuple[Bools, int]]:
    """By the name of each of `groups`, which sessions belong to it and how many."""
    numbers = {group: number for number, group in enumerate(groups.values(), 1)}
    values = task.fleet.column(column).tolist()
    try:
        found = np.fromiter(map(numbers.get, values, repeat(0)), np.int64, len(values))
    except TypeError:  # a cell holds a list
        found = np.array([numbers.get(value, 0) if isinstance(value, Hashable) else 0 for value in values])
    own = [numbers[group] for group in groups.values()]  # 1 and 1.0 are one group with two names
    sizes = np.bincount(found, minlength=len(groups) + 1)[own].tolist()
    return dict(zip(groups, zip(found == np.array(own)[:, None], sizes, strict=True), strict=True))


def stacked(profiles: list[Floats | float], slots: int) -> tuple[Floats, Floats]:
    """For a kernel: each profile's one value, or NaN where it is the next row of the second array."""
    constants = [profile if isinstance(profile, float) else math.nan for profile in profiles]
    varying = [profile for profile in profiles if not isinstance(profile, float)]
    as_it_is = len(varying) == 1 and varying[0].flags.carray  # any other kind of array would be compiled for anew
    return np.array(constants), varying[0][None] if as_it_is else np.array(varying).reshape(-1, slots)


def refuse_dearer_export(curve: Curve, task: Task, lowest_load: Callable[[], Floats], limits: dict[str, Limit]) -> None:
    """A sell price above the tariff makes the cost non-convex, but only where the site can export."""
    if curve.dearer is None:
        return
    lowest = np.maximum(lowest_load(), np.minimum(-limits[EXPORT].kw, task.base)) if EXPORT in limits else lowest_load()
    if (exporting := curve.dearer & (lowest < 0)).any():
        raise InputError(
            f"the cost is non-convex: export is paid more than import costs in slots {listing(task.slots[exporting])}, "
            "where the site can export; keep the sell price at or below the tariff b there"
        )


def reverse_name(group: str) -> str:
    """The dual of a group's limit on discharge."""
    return f"{group} reverse"


def base_breaks(side: str) -> str:
    return f"the base load alone breaks the site's {side.replace('_', ' ')}, so the total load passes it"


def gave_way(trouble: str, given_kw: Floats, task: Task) -> str:
    return f"{trouble} by up to {given_kw.max():.6g} kW in slots {listing(task.slots[given_kw > 0], 3)}"


def _placed(kw: Profile, name: str, task: Task) -> Floats:
    """A limit holds throughout a slot, so a finer series counts by its lowest value."""
    site = task.site
    # Holding `kw` keeps its id from being reused.
    _, whole = site.remembered(id(kw), lambda: (kw, site.grid.with_gaps(kw, name, 0, len(site.base), lowest=True)))
    return site.grid.covered(whole[task.start : task.stop], name, task.start, finite=False)
