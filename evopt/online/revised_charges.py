"""Demand charges that are replaced in mid-run, while past slots keep what they counted for and what they cost."""

from copy import copy
from dataclasses import replace
from typing import Any

import numpy as np

from evopt.arrays import Floats
from evopt.online.setting import from_now
from evopt.problem.counted_slots import DURING, RevisedDuring, during_key, placed_during
from evopt.problem.peaks import peaks_of
from evopt.problem.resolved import Terms, is_charge
from evopt.problem.slots import Grid
from evopt.problem.task import Fleet, Site, Task
from evopt.problem.terms import DemandCharge


def charges_from_now(before: Terms, old_grid: Grid, terms: Terms, grid: Grid, now: int) -> Terms:
    """`terms`, in which each demand charge counts the past slots that the one it replaces did."""
    revised, replaced = list(terms), _replaced(before, terms)
    for place, charge in terms.charges.items():
        ahead = from_now(charge.during, DURING, now, grid)
        own = placed_during(ahead, grid, now)
        if isinstance(charge.during, np.ndarray) and len(charge.during) < grid.size:
            own[:] = np.nan
        past = np.abs(placed_during(replaced[place].during, old_grid, now) if place in replaced else own) > 0
        if np.isnan(own).any() or (past != (own != 0)).any():
            revised[place] = _with_during(charge, RevisedDuring(past, ahead))
    return Terms(revised)


def with_saved_past(saved: Terms, terms: Terms) -> Terms:
    """Terms that are passed again on loading know nothing of earlier revisions."""
    revised, charges = list(terms), terms.charges
    for place, old in _replaced(saved, terms).items():
        if isinstance(old.during, RevisedDuring):
            ahead, given = old.during.ahead, charges[place].during
            if isinstance(given, np.ndarray) and isinstance(ahead, np.ndarray) and len(given) < len(ahead):
                given = np.append(ahead[: len(ahead) - len(given)], given)
            revised[place] = _with_during(charges[place], RevisedDuring(old.during.past, given))
    return Terms(revised)


def carried_charges(before: Terms, old_site: Site, terms: Terms, site: Site, past: Floats, fleet: Fleet) -> float:
    """What the `past` load costs more under the former built-in charges than under the new ones."""
    pairs = [(old, terms.charges[place]) for place, old in _replaced(before, terms).items()]
    carried = 0.0
    for sign, own_terms, own_site in ((1, before, old_site), (-1, terms, site)):
        task = Task(replace(own_site, open_ended=True, memo=None), fleet, 0, len(past), True)
        for charge in filter(is_charge, own_terms):
            # The period under way is billed for the new minimum, or for the old one if its charge ends.
            kept = [min(old.minimum_kw, new.minimum_kw) for old, new in pairs if charge is old or charge is new]
            carried += sign * _billed(charge, min(kept, default=charge.minimum_kw if sign > 0 else 0.0), task, past)
    return carried


def _billed(charge: DemandCharge, open_minimum_kw: float, task: Task, load: Floats) -> float:
    """For the task's periods, with `open_minimum_kw` for the last one if it goes on after them."""
    grid = task.site.grid
    counted = np.abs(placed_during(charge.during, grid, task.stop)) > 0  # a gap that is past no longer matters
    bare = DemandCharge(charge.price_per_kw, charge.period, charge.peak_so_far_kw, during=RevisedDuring(counted, None))
    reached = peaks_of(bare, task).reached(load)
    minimum = np.full(len(reached), float(charge.minimum_kw))
    if task.stop < grid.size and (
        not charge.period or len(grid.period_starts(charge.period, task.stop + 1)) <= len(reached)
    ):
        minimum[-1] = open_minimum_kw
    return charge.price_per_kw * float(np.maximum(reached, minimum).sum())


def _replaced(before: Terms, terms: Terms) -> dict[int, DemandCharge]:
    """By place in `terms`, the former charge with the same period: one with its hours, its price, or the next."""
    left, found = dict(before.charges), dict[int, DemandCharge]()
    for shared in (slice(3), slice(2), slice(0, 3, 2), slice(1)):
        for place, charge in terms.charges.items():
            alike = [key for key, old in left.items() if _traits(old)[shared] == _traits(charge)[shared]]
            if alike and place not in found:
                found[place] = left.pop(alike[0])
    return found


def _traits(charge: DemandCharge) -> tuple[Any, ...]:
    during = charge.during.ahead if isinstance(charge.during, RevisedDuring) else charge.during
    return charge.period, during_key(during), charge.price_per_kw


def _with_during(charge: DemandCharge, during: Any) -> DemandCharge:
    changed = copy(charge)  # a user's subclass may take other arguments
    object.__setattr__(changed, "during", during)
    return changed
