"""An operator's slots, and times on them."""

from collections.abc import Hashable
from dataclasses import replace
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd

from evopt.arrays import Floats
from evopt.errors import InputError
from evopt.problem import validation
from evopt.problem.scenario import counted_site, grid_of_base_load
from evopt.problem.slots import HOUR, MAX_SLOTS, Grid, Profile, as_profile
from evopt.problem.task import Site


def site_of(base_load: Profile, step: pd.Timedelta, start: Any, end: Any) -> Site:
    source = as_profile(base_load, "base_load")
    if start is not None and end is not None:
        span = pd.DataFrame({"arrival": [start], "departure": [end]}, index=["from start to end"])
        grid = validation.grid_around(*validation.clock_times(span), step, span.index)
    elif start is not None or end is not None:
        raise InputError("give both start and end, or neither")
    elif isinstance(source, pd.Series):
        grid = grid_of_base_load(source, step)
    else:
        return counted_site(source, step / HOUR)
    return Site(grid, grid.per_slot(source, "base_load"), source)


def position(grid: Grid, time: Any, name: str) -> Floats:
    if grid.start is None:
        return validation.slot_numbers(time, name)[:1] - grid.first_label
    if isinstance(time, Real):
        raise InputError(f"{name} must be a time, such as '{grid.label(grid.size)}', as the slots are on the clock")
    stamp = validation.as_time(time, name)
    if (stamp.tz is None) != (grid.start.tz is None):
        raise InputError(f"{name} and the slots mix naive and zoned times; give both a time zone")
    return grid.positions([stamp])


def departure_at(grid: Grid, time: Any, label: Hashable) -> Floats:
    leaves = position(grid, time, "departure")
    if grid.start is not None and leaves[0] > grid.size:
        raise InputError(
            f"session {label}: departure {time} is after the end of the last slot, {grid.label(grid.size)}; "
            "give the Operator a later end, or extend it with revise(end=...)"
        )
    return leaves


def grid_until(grid: Grid, end: Any) -> Grid:
    last = position(grid, end, "end")[0]
    if not 0 < last <= MAX_SLOTS:
        raise InputError(f"end must lie within {MAX_SLOTS:,} slots after the start, not at {end}")
    return replace(grid, size=int(np.ceil(last)))
