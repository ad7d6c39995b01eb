"""Billing periods and daily patterns over clock changes, against pandas' clock read minute by minute."""

import numpy as np
import pandas as pd
import pytest

import evopt
from evopt.problem.slots import Grid

CHANGES = [
    (None, "2024-03-31 00:00"),
    ("-07:00", "1970-01-01 00:00"),
    ("Europe/Paris", "2024-03-31 01:00"),
    ("Europe/Paris", "2021-10-31 01:00"),
    ("dateutil/Europe/London", "2024-10-27 01:00"),
    ("America/Havana", "2020-11-01 05:00"),  # a month's first midnight comes twice
    ("America/Sao_Paulo", "2017-10-15 03:00"),  # midnight is skipped
    ("America/Sao_Paulo", "2018-02-18 02:00"),  # back from midnight
    ("America/St_Johns", "2009-11-01 02:31"),  # back from 00:01, into the month before
    ("Australia/Lord_Howe", "2024-04-06 15:00"),  # by half an hour
    ("Pacific/Chatham", "2024-04-06 14:00"),  # back from 03:45
    ("Asia/Kathmandu", "1985-12-31 18:30"),  # on by a quarter of an hour
    ("Pacific/Apia", "2011-12-30 10:00"),  # a whole Friday is skipped
    ("America/Recife", "2000-10-15 02:00"),  # after one week of summer time
]


def random_steps(rng):
    minutes = np.unique(rng.integers(-90, rng.choice([240, 1350]), rng.integers(1, 6)) % 1440)
    minutes = np.unique(minutes - minutes % rng.choice([1, 30]))
    values = rng.integers(0, 4, len(minutes))
    by_minute = values[np.searchsorted(minutes, np.arange(1440), side="right") - 1]
    return {f"{minute // 60}:{minute % 60:02}": value for minute, value in zip(minutes, values, strict=True)}, by_minute


@pytest.mark.parametrize(("zone", "change"), CHANGES)
def test_periods_and_patterns_follow_the_local_clock(zone, change):
    for seed in range(25):
        rng = np.random.default_rng(seed)
        minutes, size = int(rng.choice([1, 7, 15, 60, 90, 1500])), int(rng.integers(1, 60))
        start = pd.Timestamp(change) - pd.Timedelta(minutes=rng.integers(size * minutes + 1) // 15 * 15)
        start = start if zone is None else start.tz_localize("UTC").tz_convert(zone)
        grid, wall = Grid(size, minutes / 60, start), pd.date_range(start, periods=size * minutes, freq="min")
        wall = wall.tz_localize(None)

        for period, unit in (("day", "D"), ("month", "M")):
            latest = np.maximum.accumulate(wall[::minutes].to_period(unit).asi8)
            assert grid.period_starts(period, size).tolist() == np.unique(latest, return_index=True)[1].tolist()

        (weekdays, usual), (weekends, other) = random_steps(rng), random_steps(rng)
        minute, first = 60 * wall.hour + wall.minute, int(rng.integers(size))
        values = np.where(wall.day_of_week < 5, usual[minute], other[minute]).reshape(size, minutes)[first:]
        pattern = evopt.time_of_use(weekdays, weekends)
        assert grid.with_gaps(pattern, "", first, size, lowest=True).tolist() == values.min(axis=1).tolist()
        np.testing.assert_allclose(grid.per_slot(pattern, "", first), values.mean(axis=1), rtol=1e-14)


def test_months_begin_where_pandas_has_them_over_five_centuries():
    for first in pd.date_range("1700-01-01", "2200-01-01", freq="9973D"):
        days = pd.date_range(first, periods=10_000)
        starts = Grid(len(days), 24.0, first).period_starts("month", len(days))
        assert starts.tolist() == sorted({0, *np.flatnonzero(days.day == 1)})
