"""A forecast at work during one run: which arrivals to expect from the current slot on."""

from dataclasses import dataclass, field, replace
from functools import cached_property, partial
from math import lgamma, log

import numpy as np
import pandas as pd

from evopt.arrays import Floats, Ints
from evopt.errors import InputError
from evopt.jit import kernel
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

    @cached_property
    def mean_weight(self) -> Floats:
        return self.sample.weight * (1 / max(self.days, 1))


@dataclass(eq=False)
class Learnt:
    """By day of the run: how many arrived, and, for a forecast that learns, who. A day that is over is a `Sample`."""

    counts: dict[int, int] = field(default_factory=dict)
    seen: dict[int, list[Fleet]] = field(default_factory=dict)
    days: dict[int, Sample] = field(default_factory=dict)


@kernel
def day_shares(counts: Floats, seen: int) -> Floats:
    """How much of each past day to expect, given its `counts` of arrivals by this time and today's `seen`.

    Today is equally likely to resemble any past day, or none: then it is the mean day times an unknown
    factor. Arrivals are taken as Poisson, so Bayes' rule weighs these with negative binomial likelihoods.
    """
    days, mean, odds = len(counts), counts.sum() / len(counts), np.empty(len(counts) + 1)
    for day in range(days + 1):
        shape, usual = (counts[day] + 0.5, counts[day] + 0.5) if day < days else (1.0, mean + 0.5)
        odds[day] = lgamma(seen + shape) - lgamma(shape)
        odds[day] += shape * log(shape / (shape + usual)) + seen * log(usual / (shape + usual))
    odds = np.exp(odds - odds.max())
    odds /= odds.sum()
    shares: Floats = odds[:-1] + odds[-1] * (seen + 1) / (mean + 1) / days
    return shares


class ExpectedArrivals:
    """Knows only the forecast and the arrivals it has been shown, so it cannot see the future."""

    def __init__(self, forecast: Expectation, grid: Grid, learnt: Learnt | None = None) -> None:
        _check_fit(forecast, grid)
        self._forecast, self._grid = forecast, grid
        self._daily = grid.start is not None and forecast.kind not in (COUNTED, DATED)
        # On the clock the grid ends with the last departure, which a plan must not be able to sense.
        self._span = int(np.ceil((_DAYS_AHEAD + 2) * 24 / grid.slot_hours))
        self.reach = grid.size + (0 if grid.start is None else self._span)
        # Local days are numbered from the run's first. Without a daily forecast, all is day 0.
        self._day_of_slot = np.zeros(self.reach, np.int64)
        if self._daily:
            dates = grid.labels(0, self.reach).tz_localize(None).normalize()
            self._first_date, self._day_of_slot = dates[0], np.asarray((dates - dates[0]).days, dtype=np.int64)
        self.learnt = learnt or Learnt()
        self._today = -1
        self._histories: list[_History] = []  # for today and the days after it
        self._pools: dict[int, Sample] = {}

    def observe(self, arrivals: Fleet) -> None:
        """Those of one slot."""
        slot = int(arrivals.arrival[0])
        by_day = {int(self._day_of_slot[slot]): arrivals}
        if self._daily and self._day_of_slot[slot + 1] not in by_day:  # midnight may fall inside this slot
            days = np.asarray((local_days(arrivals, self._grid)[0] - self._first_date).days)
            by_day = {day: arrivals.take(np.flatnonzero(days == day)) for day in set(days.tolist())}
        for day, own in by_day.items():
            self.learnt.counts[day] = self.learnt.counts.get(day, 0) + len(own)
            if self._forecast.kind == LEARNED:
                self.learnt.seen.setdefault(day, []).append(replace(own, label_source=partial(_labels, len(own))))

    def after(self, now: int, present: Fleet) -> Fleet:
        """Those expected after slot `now`, each scaled down to how likely it is."""
        today = int(self._day_of_slot[now])
        if today != self._today:
            self._today, self._histories, self._pools = today, [], {}
        nights = min(max(self._day_of_slot[int(np.ceil(present.departure.max())) - 1] - today, 0), _DAYS_AHEAD)
        self._histories += [self._history(today + ahead) for ahead in range(len(self._histories), nights + 1)]
        history, *later = self._histories[: nights + 1]
        if nights not in self._pools:
            self._pools[nights] = pooled([each.sample for each in (history, *later)])
        sample, weight = history.sample, history.mean_weight
        if self._forecast.rescale and history.days:
            so_far = np.bincount(history.day, sample.weight * (sample.start < now + 1), history.days).astype(float)
            seen = self.learnt.counts.get(today, 0) + int((present.rank == NEW).sum())
            shares = day_shares(so_far, seen)
            # After a holiday, a few past sessions must not each be blown up into a crowd.
            weight = sample.weight * (np.minimum(shares, 1) if (sample.weight == 1).all() else shares)[history.day]
        return self._as_fleet(self._pools[nights], np.concatenate([weight, *(each.mean_weight for each in later)]), now)

    def _history(self, day: int) -> _History:
        days, date = self._forecast.days, self._first_date + day * _DAY if self._daily else None
        if self._forecast.kind == LEARNED:
            dates = days_like(date, self._first_date, self._first_date + self._today * _DAY, self._forecast.detail)
            days = [self._learn((past - self._first_date).days) for past in dates]
        source = np.repeat(np.arange(len(days)), [len(sample.start) for sample in days])
        return _History(self._placed(pooled(days), date), source, len(days))

    def _learn(self, day: int) -> Sample:
        """The arrivals of a day that is over."""
        if day not in self.learnt.days:
            seen = self.learnt.seen.pop(day, [])
            self.learnt.days[day] = local_days(seen[0].join(*seen[1:]), self._grid)[1] if seen else pooled([])
        return self.learnt.days[day]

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

    def _as_fleet(self, sample: Sample, weight: Floats, now: int) -> Fleet:
        horizon = self._grid.size if self._grid.start is None else now + self._span
        coming = (sample.start >= now + 1) & (sample.start < horizon) & (sample.stay > 1e-6)
        rows = np.flatnonzero(coming & (weight > 1e-9) & (sample.need > 0))
        sample, weight, count = sample.take(rows), weight[rows], len(rows)
        departure = np.minimum(np.round(sample.start + sample.stay, 9), horizon)
        stay, max_kw = departure - sample.start, sample.max_kw * weight
        need = sample.need * weight * np.where(departure < horizon, 1, np.minimum(stay / sample.stay, 1))
        need, rank = np.minimum(need, max_kw * stay * self._grid.slot_hours), np.full(count, EXPECTED)
        return Fleet(
            partial(_labels, count), sample.start, departure, max_kw, need, need, np.zeros(count), rank, sample.columns
        )


def _labels(count: int) -> pd.Index:
    return pd.Index(np.full(count, "expected", dtype=object), dtype=object)


def _check_fit(forecast: Expectation, grid: Grid) -> None:
    kind, detail = forecast.kind, forecast.detail
    # A scenario of no sessions has no slots, and no clock to tell.
    if not grid.size or (kind != LEARNED and not any(len(day.start) for day in forecast.days)):
        return
    if (kind == COUNTED) != (grid.start is None):
        slots = "counted" if grid.start is None else "on the clock"
        raise InputError(f"the forecast works by {kind}, but the slots are {slots}; build both alike")
    if kind == COUNTED and detail not in (None, grid.slot_hours):
        raise InputError(f"the forecast has slots of {detail} h and the scenario of {grid.slot_hours} h; use one")
    if kind == DATED and grid.start is not None and (detail.tz is None) != (grid.start.tz is None):
        raise InputError("the forecast and the sessions mix naive and zoned times; give both a time zone")
