"""The values that flags take."""

import re
from argparse import ArgumentTypeError

import numpy as np

from evopt.arrays import Bools, as_number
from evopt.problem.time_of_use import TimeOfUse, time_of_use

_TIME = r"\s*((?:[01]?\d|2[0-3]):[0-5]\d|24:00)\s*"


def amount(text: str) -> float:
    try:
        return as_number(float(text), "")
    except ValueError:
        raise ArgumentTypeError(f"{text!r} is not a number of 0 or more") from None


def pair(text: str) -> tuple[str, str]:
    name, equals, value = text.partition("=")
    if not equals:
        raise ArgumentTypeError(f"{text!r} needs the form NAME=VALUE")
    return name.strip(), value


def group_limit(text: str) -> tuple[str, str, float]:
    name, _, kw = text.rpartition("=")
    column, colon, group = name.partition(":")
    if not (column and colon and group):
        raise ArgumentTypeError(f"{text!r} needs the form COLUMN:GROUP=KW, as in feeder:A=22")
    return column.strip(), group.strip(), amount(kw)


def daily_windows(text: str) -> tuple[str, Bools]:
    """The text, and whether each minute of the day lies within one of its windows."""
    inside = np.zeros(24 * 60, dtype=bool)
    for window in text.split(","):
        if not (found := re.fullmatch(f"{_TIME}-{_TIME}", window)) or found[1] == "24:00":
            raise ArgumentTypeError(f"{window!r} needs the form HH:MM-HH:MM, as in 12:00-18:00 or 22:00-06:00")
        start, end = (60 * int(time[:-3]) + int(time[-2:]) for time in found.groups())
        if start == end:
            raise ArgumentTypeError(f"{window!r} ends when it starts; write the whole day as 00:00-24:00")
        inside[np.arange(start, end if end > start else end + len(inside)) % len(inside)] = True
    return text.strip(), inside


def within_any(windows: list[tuple[str, Bools]]) -> TimeOfUse:
    inside = np.logical_or.reduce([minutes for _, minutes in windows])
    changes = {0, *np.flatnonzero(inside != np.roll(inside, 1)).tolist()}
    return time_of_use({f"{minute // 60}:{minute % 60:02}": inside[minute] for minute in changes})
