"""A daily pattern on the sessions' clock."""

import re
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from evopt.errors import InputError

_MINUTE, _DAY = 60 * 10**9, 24 * 60
Steps = tuple[tuple[int, float], ...]


@dataclass(frozen=True)
class TimeOfUse:
    """Pairs of minutes after midnight and the value from then on."""

    weekdays: Steps
    weekends: Steps

    def values(self) -> list[float]:
        return [value for _, value in self.weekdays + self.weekends]

    def changes(self, first: pd.Timestamp, last: pd.Timestamp) -> tuple[NDArray[np.int64], NDArray[np.float64]]:
        """The nanoseconds at which the value changes, from before `first` to after `last`, and the new values."""
        days = pd.date_range(first.tz_localize(None).normalize(), last.tz_localize(None).normalize()).as_unit("ns")
        # A clock that is set back can pass a change twice, and it is set back on a whole or half hour.
        minutes = sorted({minute for minute, _ in self.weekdays + self.weekends} | set(range(0, _DAY, 30)))
        wall = pd.DatetimeIndex((days.asi8[:, None] + _MINUTE * np.array(minutes)).ravel().astype("datetime64[ns]"))
        if first.tz is not None:
            passes = (
                wall.tz_localize(first.tz, ambiguous=np.full(len(wall), summer), nonexistent="NaT")
                for summer in (True, False)
            )
            moments = next(passes).append(next(passes)).dropna().unique().sort_values()
        else:
            moments = wall
        minute = np.asarray(60 * moments.hour + moments.minute)
        values = np.where(moments.day_of_week < 5, _at(self.weekdays, minute), _at(self.weekends, minute))
        changed = np.append(True, values[1:] != values[:-1])
        return np.asarray(moments.asi8[changed]), values[changed]


def time_of_use(weekdays: Mapping[str, float], weekends: Mapping[str, float] | None = None) -> TimeOfUse:
    """A pattern such as `{"00:00": 0.06, "08:00": 0.09}`, accepted wherever a time series is.

    Each value holds from its local time to the next, and the last one round midnight to the first. `weekends`
    replaces the pattern on Saturdays and Sundays.
    """
    usual = _steps(weekdays)
    return TimeOfUse(usual, usual if weekends is None else _steps(weekends))


def _steps(pattern: Any) -> Steps:
    if not isinstance(pattern, Mapping) or not pattern:
        raise InputError(
            f"a daily pattern maps times to values, as in {{'00:00': 0.06, '08:00': 0.09}}, not {pattern!r}"
        )
    steps = {}
    for time, value in pattern.items():
        if not (found := re.fullmatch(r"([01]?\d|2[0-3]):([0-5]\d)(:00)?", str(time).strip())):
            raise InputError(f"{time!r} is not a time of day; write it as HH:MM, from 00:00 to 23:59")
        if (minute := 60 * int(found[1]) + int(found[2])) in steps:
            raise InputError(f"a daily pattern gives {time} twice; keep one")
        try:
            steps[minute] = float(value)
        except (TypeError, ValueError):
            steps[minute] = np.nan
        if np.isnan(steps[minute]):
            raise InputError(f"the value from {time} must be a number, not {value!r}")
    return tuple(sorted(steps.items()))


def _at(steps: Steps, minute: NDArray[Any]) -> NDArray[np.float64]:
    starts, values = np.array(steps).T
    return np.asarray(values[np.searchsorted(starts, minute, side="right") - 1])
