"""Which slots count towards the peak of a demand charge."""

from collections.abc import Hashable
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from evopt.arrays import Bools, Floats
from evopt.errors import InputError
from evopt.problem.slots import Grid, Profile, as_profile, nanoseconds

DURING = "during of a DemandCharge"


@dataclass(frozen=True, eq=False)
class RevisedDuring:
    """The `during` of a charge that was revised in mid-run.

    The first slots count as in `past`, and the rest by `ahead`. The charge's `peak_so_far_kw` belongs to the period
    that holds `peak_slot`.
    """

    past: Bools
    ahead: "Profile | None"
    peak_slot: int = 0


def peak_slot(during: Any) -> int:
    return during.peak_slot if isinstance(during, RevisedDuring) else 0


def as_during(during: Any) -> Any:
    """A private copy. A time series may have gaps outside the run, so it is checked when it is placed."""
    if during is None or isinstance(during, RevisedDuring):
        return during
    hours = isinstance(during, tuple | list) and any(isinstance(each, str) and ":" in each for each in during)
    if hours or isinstance(during, str | bytes | dict):
        raise InputError(
            f"{DURING} must be true or false by slot, not {during!r}; "
            "write hours of the day as in time_of_use({'12:00': True, '18:00': False})"
        )
    profile = as_profile(during, DURING)
    if isinstance(profile, float | np.ndarray) and np.isnan(profile).any():
        raise InputError(f"{DURING} has missing values; give true or false for every slot")
    return profile


def during_key(during: Any) -> Hashable:
    """Equal for equal values, also where `==` would compare them one by one."""
    if isinstance(during, RevisedDuring):
        return during.past.tobytes(), during_key(during.ahead), during.peak_slot
    if isinstance(during, pd.Series):
        times = during.index
        return during_key(during.to_numpy()), nanoseconds(times).tobytes(), times.tz is None, times.freq
    return (during + 0.0).tobytes() if isinstance(during, np.ndarray) else during  # the sum makes -0.0 into 0.0


def placed_during(during: Any, grid: Grid, stop: int) -> Floats:
    """On the slots up to `stop`: nonzero where a slot counts, and NaN where nothing is said."""
    if not isinstance(during, RevisedDuring):
        return grid.with_gaps(1.0 if during is None else during, DURING, 0, stop)
    placed = placed_during(during.ahead, grid, stop)
    placed[: len(during.past)] = during.past[:stop]
    return placed
