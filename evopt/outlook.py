"""A forecast at work during one run: which arrivals to expect from the current slot on."""

from collections import defaultdict
from dataclasses import replace

import numpy as np
import pandas as pd

from evopt.arrays import Floats
from evopt.errors import InputError
from evopt.forecast import COUNTED, DATED, LEARNED, Forecast, Sample, local_days, pooled
from evopt.grid import HOUR, Grid
from evopt.task import EXPECTED, NEW, Fleet

_DAYS_AHEAD = 2  # arrivals are expected for today and at most this many more days
_DAY = pd.Timedelta(days=1)


class Outlook:
    """Knows only the forecast and the arrivals it has been shown, so it cannot see the future."""

    def __init__(self, forecast: Forecast, grid: Grid) -> None:
        if not isinstance(forecast, Forecast):
            raise InputError(
                f"forecast must be a Forecast, not {type(forecast).__name__}; see Forecast.from_table"
            )
        _check_fit(forecast, grid)
        self._forecast, self._grid = forecast, grid
        self._daily = grid.start is not None and forecast._kind not in (COUNTED, DATED)
        # On the clock the grid ends with the last departure, which a plan must not be able to sense.
        self._span = int(np.ceil((_DAYS_AHEAD + 2) * 24 / grid.slot_hours))
        self.reach = grid.size + (0 if grid.start is None else self._span)
        self._seen: dict[pd.Timestamp | None, list[Sample]] = defaultdict(list)
        self._placed: dict[pd.Timestamp | None, tuple[Sample, Floats]] = {}
        self._today: pd.Timestamp | None = None

    def observe(self, arrivals: Fleet) -> None:
        if not self._daily:
            self._seen[None].append(Sample.of(arrivals, arrivals.arrival, 1.0))
            return
        dates, sample = local_days(arrivals, self._grid)
        for date in dates.unique():
            self._seen[date].append(sample.take(dates == date))

    def expected(self, now: int, present: Fleet) -> Fleet:
        """Those expected after slot `now`, each scaled down to how likely it is."""
        today = self._date(now)
        if today != self._today:
            self._today, self._placed = today, {}
        sample, day = self._sample_for(today)
        later = sample.start >= now + 1
        weight = sample.weight[later]
        if self._forecast._rescale and later.any():
            seen = sum(len(part.start) for part in self._seen[today]) + int((present.rank == NEW).sum())
            weight = weight * turnout(sample, day, later, seen)
        parts = [replace(sample.take(later), weight=weight)]
        if today is not None:
            last = min(self._date(int(np.ceil(present.departure.max())) - 1), today + _DAYS_AHEAD * _DAY)
            parts += [self._sample_for(today + k * _DAY)[0] for k in range(1, (last - today).days + 1)]
        return self._as_fleet(pooled(parts), now)

    def _date(self, slot: int) -> pd.Timestamp | None:
        if not self._daily:
            return None
        return (self._grid.start + slot * self._grid.step).tz_localize(None).normalize()

    def _history(self, date: pd.Timestamp | None) -> list[Sample]:
        if self._forecast._kind != LEARNED:
            return self._forecast._days
        first, past, days = self._date(0), self._today - _DAY, []  # type: ignore[operator]
        while past >= first and len(days) < self._forecast._detail:
            if (past.weekday() < 5) == (date.weekday() < 5):  # type: ignore[union-attr]
                days.append(pooled(self._seen[past]))
            past -= _DAY
        return days

    def _sample_for(self, date: pd.Timestamp | None) -> tuple[Sample, Floats]:
        """The mean day in this grid's slots, and the number of the past day that each session comes from."""
        if date not in self._placed:
            days, grid = self._history(date), self._grid
            sample = pooled(days)
            start, stay = sample.start, sample.stay
            if grid.start is not None and len(start):
                elapsed = pd.to_timedelta(np.round(start * 3.6e6), unit="ms")
                times = (self._forecast._detail if date is None else date) + elapsed
                if date is not None and grid.start.tz is not None:
                    summer = np.ones(len(times), dtype=bool)
                    times = times.tz_localize(grid.start.tz, ambiguous=summer, nonexistent="shift_forward")
                start, stay = grid.positions(times), stay / grid.slot_hours
            placed = replace(sample, start=start, stay=stay, weight=sample.weight / max(len(days), 1))
            self._placed[date] = (
                placed,
                np.repeat(np.arange(len(days)), [len(d.start) for d in days]),
                len(days),
            )
        return self._placed[date][0], self._placed[date][1:]

    def _as_fleet(self, sample: Sample, now: int) -> Fleet:
        horizon = self._grid.size if self._grid.start is None else now + self._span
        keep = (sample.start >= now + 1) & (sample.start < horizon) & (sample.weight * sample.need > 0)
        sample = sample.take(keep)
        departure = np.minimum(np.round(sample.start + sample.stay, 9), horizon)
        departure = np.maximum(departure, np.nextafter(sample.start, np.inf))
        stay = departure - sample.start
        max_kw = sample.max_kw * sample.weight
        need = np.minimum(
            sample.need * sample.weight * np.minimum(stay / sample.stay, 1),
            max_kw * stay * self._grid.slot_hours,
        )
        count = len(need)
        labels = pd.Index(np.full(count, "expected", dtype=object), dtype=object)
        return Fleet(
            labels, sample.start, departure, max_kw, need, need, np.zeros(count), np.full(count, EXPECTED), {}
        )


def turnout(sample, day, later, seen):
    return 1.0


def _check_fit(forecast: Forecast, grid: Grid) -> None:
    kind, detail = forecast._kind, forecast._detail
    if kind != LEARNED and not any(len(day.start) for day in forecast._days):
        return
    if (kind == COUNTED) != (grid.start is None):
        slots = "counted" if grid.start is None else "on the clock"
        raise InputError(
            f"the forecast works by {kind}, but the scenario's slots are {slots}; build both alike"
        )
    if kind == COUNTED and detail not in (None, grid.slot_hours):
        raise InputError(
            f"the forecast has slots of {detail} h and the scenario of {grid.slot_hours} h; use one"
        )
    if kind == DATED and (detail.tz is None) != (grid.start.tz is None):  # type: ignore[union-attr]
        raise InputError("the forecast and the sessions mix naive and zoned times; give both a time zone")
