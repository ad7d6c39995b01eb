"""Dates whose day and month were swapped wherever both are 12 or less, as a spreadsheet in the wrong locale does."""

import numpy as np
import pandas as pd

from evopt.io.report import ReadReport
from evopt.io.times.parsing import ORDER_SETTING, calendar_dates

# Swapping moves neighbouring days a month apart. These are the days beyond which a break is counted.
LONG_STAY, LONG_JUMP, LONG_GAP = 20, 20, 4
CONVINCING_BREAKS = 3
DAY = pd.Timedelta(days=1)


def settle_swaps(times: list[pd.DataFrame], swapped: bool | None, report: ReadReport) -> list[pd.DataFrame]:
    """Undo the swap in a column of starts, and of ends if there is one. Unless told, ask where it seems needed."""
    if swapped is False or any(ORDER_SETTING in problem for problem in report.problems):
        return times
    written = [part["wall"].mask(part["hour"] == 24, part["wall"] - DAY).dt.normalize() for part in times]
    mended = [
        calendar_dates(days.dt.year, days.dt.day, days.dt.month).where(days.dt.day <= 12, days) for days in written
    ]
    if swapped:
        report.note("dates: day and month swapped back wherever the day is 12 or less")
    elif not _suspect(written, mended, report):
        return times
    moves = (new - old for new, old in zip(mended, written, strict=True))
    return [part.assign(wall=part["wall"] + move) for part, move in zip(times, moves, strict=True)]


def _suspect(written: list[pd.Series], mended: list[pd.Series], report: ReadReport) -> bool:
    moved = written[0].notna() & ((written[0] != mended[0]) | (written[-1] > mended[-1]) | (written[-1] < mended[-1]))
    if not moved.any():
        return False
    evidence = _evidence(written, mended)
    healed_stays = _broken_stays(written) & ~_broken_stays(mended)
    if evidence < CONVINCING_BREAKS and healed_stays.sum() < (1 if evidence > 0 else CONVINCING_BREAKS):
        return False
    line = (healed_stays if healed_stays.any() else moved).idxmax()
    end = 0 if written[0][line] != mended[0][line] else -1
    doubt = (
        f"day and month seem swapped where the day is 12 or less: the dates fit better if {written[end][line]:%d %B} "
        f"({report.name_rows([line])}) is {mended[end][line]:%d %B}; swap them back with "
        f"{report.setting('swapped_dates', True)}, or keep them with {report.setting('swapped_dates', False)}"
    )
    (report.problems if evidence >= CONVINCING_BREAKS else report.warnings).append(doubt)
    return evidence >= CONVINCING_BREAKS


def _evidence(written: list[pd.Series], mended: list[pd.Series]) -> int:
    """The breaks that swapping heals, less those it makes. A kind of break that hardly changes is noise."""
    before, after = _breaks(written), _breaks(mended)
    stays, jumps, gaps = np.where((2 * after < before) | (after > 1.5 * before), before - after, 0)
    # Dates a month apart may be just that, unless swapping joins them to dates that cannot have been swapped.
    if not _joins_up(mended[0]):
        return int(stays + min(jumps, 0) + min(gaps, 0))
    # A file may have been sorted by its wrong dates, so jumps cannot outvote a calendar that closes up.
    return int(stays + gaps + (max(jumps, 0) if 4 * after[-1] < before[-1] else jumps))


def _breaks(days: list[pd.Series]) -> np.ndarray:
    """The numbers of impossible stays, of jumps from row to row, and of gaps in the calendar."""
    starts = days[0].dropna()
    jumps = starts.diff().abs() > LONG_JUMP * DAY
    gaps = starts.drop_duplicates().sort_values().diff() > LONG_GAP * DAY
    return np.array([_broken_stays(days).sum(), jumps.sum(), gaps.sum()])


def _broken_stays(days: list[pd.Series]) -> pd.Series:
    return (days[-1] - days[0]).abs() > LONG_STAY * DAY


def _joins_up(days: pd.Series) -> bool:
    calendar = days.dropna().drop_duplicates().sort_values()
    is_safe = calendar.dt.day > 12
    return bool(((is_safe != is_safe.shift()) & (calendar.diff() <= LONG_GAP * DAY)).any())
