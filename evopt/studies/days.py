"""A long scenario as one scenario per day."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from evopt.errors import InputError
from evopt.online.forecast import Forecast, days_like, local_days
from evopt.problem.scenario import Scenario, scenario_of, task_of
from evopt.problem.task import Site
from evopt.problem.terms import Term, Timetable

_HISTORY = 10


def split_by_day(scenario: Scenario) -> dict[Any, Scenario]:
    """The sessions of each local day of arrival, with their stays whole."""
    task = task_of(scenario)
    grid = task.site.grid
    if grid.start is None:
        raise InputError("by_day needs clock times, but the scenario's slots are counted; pass one scenario per day")
    dates, _ = local_days(task.fleet, grid)
    source = scenario.base_load if isinstance(task.site.source, np.ndarray) else task.site.source
    days = {}
    for date in dates.unique().sort_values():
        fleet = task.fleet.take(np.flatnonzero(dates == date))
        first, stop = int(fleet.arrival.min()), int(np.ceil(fleet.departure.max()))
        own = replace(grid, size=stop - first, start=grid.start + first * grid.step)
        fleet = replace(fleet, arrival=fleet.arrival - first, departure=fleet.departure - first)
        site = Site(own, task.base[first:stop], source, open_ended=True)
        days[date] = scenario_of(site, fleet, task.allow_shortfall)
    return days


def terms_for(day: Scenario, whole: Scenario, terms: Sequence[Term]) -> Sequence[Term]:
    """Timetables without the rows of other days' sessions."""
    if not isinstance(terms, Sequence) or Timetable not in map(type, terms):
        return terms
    others = task_of(whole).fleet.labels.difference(task_of(day).fleet.labels).to_flat_index()
    return [
        Timetable(own.table[~own.table["session"].isin(others)]) if type(own) is Timetable else own for own in terms
    ]


def forecast_for(date: Any, days: Mapping[Any, Scenario]) -> Forecast:
    """From earlier days of the same kind. A day without sessions counts as an empty one."""
    task = task_of(days[date])
    empty = scenario_of(task.site, task.fleet.take(np.arange(0)), True)
    return Forecast.from_scenarios(days.get(past, empty) for past in days_like(date, min(days), date, _HISTORY))
