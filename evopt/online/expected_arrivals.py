"""A forecast at work during one run: which arrivals to expect from the current slot on."""

from collections import defaultdict
from dataclasses import dataclass, replace
from math import lgamma

import numpy as np
import pandas as pd

from evopt.arrays import Floats, Ints
from evopt.errors import InputError
from evopt.online.forecast import COUNTED, DATED, LEARNED, Expectation, Sample, days_like, local_days, pooled
from evopt.problem.slots import Grid
from evopt.problem.task import EXPECTED, NEW, Fleet

_DAYS_AHEAD = 2  # arrivals are expected for today and at most this many more days
_DAY = pd.Timedelta(days=1)


@dataclass(frozen=True, eq=False)
class _History:
    """Past days laid on one day of the run, in slots. `day` says which of them each session comes from."""

    sample: Sample
    day: Ints
    days: int

    def weighted(self, shares: Floats) -> Sample:
        return replace(self.sample, weight=self.sample.weight * shares[self.day])

    def mean(self) -> Sample:
        return self.weighted(np.full(self.days, 1 / max(self.days, 1)))


def day_shares(counts: Floats, seen: int) -> Floats:
    """How much of each past day to expect, given its `counts` of arrivals by this time and today's `seen`.

    Today is equally likely to resemble any past day, or none: then it is the mean day times an unknown
    factor. Arrivals are taken as Poisson, so Bayes' rule weighs these with negative binomial likelihoods.
    """
    mean = counts.mean()
    shapes, means = np.append(counts + 0.5, 1.0), np.append(counts, mean) + 0.5
    log_odds = np.array([lgamma(seen + shape) - lgamma(shape) for shape in shapes])
    log_odds += shapes * np.log(shapes / (shapes + means)) + seen * np.log(means / (shapes + means))
    odds = np.exp(log_odds - log_odds.max())
    odds /= odds.sum()
    return np.asarray(odds[:-1] + odds[-1] * (seen + 1) / (mean + 1) / len(counts))


class ExpectedArrivals:
    """Knows only the forecast and the arrivals it has been shown, so it cannot see the future."""

    def __init__(self, forecast: Expectation, grid: Grid) -> None:
        _check_fit(forecast, grid)
        self._forecast, self._grid = forecast, grid
        self._daily = grid.start is not None and forecast.kind not in (COUNTED, DATED)
        # On the clock the grid ends with the last departure, which a plan must not be able to sense.
        self._span = int(np.ceil((_DAYS_AHEAD + 2) * 24 / grid.slot_hours))
        self.reach = grid.size + (0 if grid.start is None else self._span)
        self._seen: dict[pd.Timestamp | None, list[Sample]] = defaultdict(list)
        self._histories: dict[pd.Timestamp | None, _History] = {}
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
        today = self._date(now) if self._daily else None
        if today != self._today:
            self._today, self._histories = today, {}
        history = self._history(today)
        parts = [history.mean()]
        if self._forecast.rescale and history.days:
            so_far = history.sample.weight * (history.sample.start < now + 1)
            seen = sum(len(part.start) for part in self._seen[today]) + int((present.rank == NEW).sum())
            shares = day_shares(np.bincount(history.day, so_far, history.days).astype(float), seen)
            # After a holiday, a few past sessions must not each be blown up into a crowd.
            parts = [history.weighted(np.minimum(shares, 1) if (history.sample.weight == 1).all() else shares)]
        if today is not None:
            nights = (self._date(int(np.ceil(present.departure.max())) - 1) - today).days
            parts += [self._history(today + k * _DAY).mean() for k in range(1, min(nights, _DAYS_AHEAD) + 1)]
        return self._as_fleet(pooled(parts), now)

    def _date(self, slot: int) -> pd.Timestamp:
        return (self._grid.start + slot * self._grid.step).tz_localize(None).normalize()

    def _history(self, date: pd.Timestamp | None) -> _History:
        if date not in self._histories:
            days = self._forecast.days
            if self._forecast.kind == LEARNED:
                dates = days_like(date, self._date(0), self._today, self._forecast.detail)
                days = [pooled(self._seen[past]) for past in dates]
            day = np.repeat(np.arange(len(days)), [len(sample.start) for sample in days])
            self._histories[date] = _History(self._placed(pooled(days), date), day, len(days))
        return self._histories[date]

    def _placed(self, sample: Sample, date: pd.Timestamp | None) -> Sample:
        grid = self._grid
        if grid.start is None or not len(sample.start):
            return sample
        elapsed = pd.to_timedelta(np.round(sample.start * 3.6e6), unit="ms")
        times = (self._forecast.detail if date is None else date) + elapsed
        if date is not None and grid.start.tz is not None:
            summer = np.ones(len(times), dtype=bool)
            times = times.tz_localize(grid.start.tz, ambiguous=summer, nonexistent="shift_forward")
        return replace(sample, start=grid.positions(times), stay=sample.stay / grid.slot_hours)

    def _as_fleet(self, sample: Sample, now: int) -> Fleet:
        horizon = self._grid.size if self._grid.start is None else now + self._span
        coming = (sample.start >= now + 1) & (sample.start < horizon) & (sample.stay > 1e-6)
        sample = sample.take(coming & (sample.weight > 1e-9) & (sample.need > 0))
        departure = np.minimum(np.round(sample.start + sample.stay, 9), horizon)
        stay, max_kw = departure - sample.start, sample.max_kw * sample.weight
        need = sample.need * sample.weight * np.where(departure < horizon, 1, np.minimum(stay / sample.stay, 1))
        need, count = np.minimum(need, max_kw * stay * self._grid.slot_hours), len(stay)
        labels = pd.Index(np.full(count, "expected", dtype=object), dtype=object)
        return Fleet(labels, sample.start, departure, max_kw, need, need, np.zeros(count), np.full(count, EXPECTED), {})


def _check_fit(forecast: Expectation, grid: Grid) -> None:
    kind, detail = forecast.kind, forecast.detail
    if kind != LEARNED and not any(len(day.start) for day in forecast.days):
        return
    if (kind == COUNTED) != (grid.start is None):
        slots = "counted" if grid.start is None else "on the clock"
        raise InputError(f"the forecast works by {kind}, but the slots are {slots}; build both alike")
    if kind == COUNTED and detail not in (None, grid.slot_hours):
        raise InputError(f"the forecast has slots of {detail} h and the scenario of {grid.slot_hours} h; use one")
    if kind == DATED and grid.start is not None and (detail.tz is None) != (grid.start.tz is None):
        raise InputError("the forecast and the sessions mix naive and zoned times; give both a time zone")
