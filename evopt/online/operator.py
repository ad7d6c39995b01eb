"""The online procedure one event at a time."""

from collections.abc import Hashable, Iterable, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from evopt import routes
from evopt.arrays import Floats
from evopt.errors import InfeasibleError, InputError
from evopt.online.forecast import Forecast
from evopt.online.procedure import Procedure
from evopt.problem import validation
from evopt.problem.costs import Cost, curve_on
from evopt.problem.scenario import Scenario, counted_site, grid_of_base_load, task_of
from evopt.problem.slots import HOUR, Profile, as_profile, slot_length
from evopt.problem.task import Fleet, Site, Task, last_or_first
from evopt.problem.terms import Term
from evopt.results.schedule import Schedule, with_warnings


class Operator:
    """Quote, admit and charge vehicles slot by slot, inside a simulator or a controller.

    The slots are on the clock from `start` to `end`, or over the span of `base_load` if that is a time series.
    Otherwise `base_load` has one value per slot and times are counted in slots from 0. The other arguments
    are those of `Scenario` and `solve_online`.
    """

    def __init__(
        self,
        base_load: Profile = 0.0,
        slot: str | pd.Timedelta = "15min",
        *,
        start: Any = None,
        end: Any = None,
        max_kw: float | None = None,
        shortfall: str = "raise",
        cost: Cost | None = None,
        solver: str = "auto",
        terms: Sequence[Term] = (),
        forecast: Forecast | None = None,
        **solver_options: Any,
    ) -> None:
        site, allow = _site(base_load, slot_length(slot), start, end), validation.allows_shortfall(shortfall)
        self._open(site, max_kw, allow, cost, solver, terms, forecast, solver_options)

    @classmethod
    def from_scenario(
        cls,
        scenario: Scenario,
        cost: Cost | None = None,
        solver: str = "auto",
        terms: Sequence[Term] = (),
        forecast: Forecast | None = None,
        **solver_options: Any,
    ) -> "Operator":
        """An empty site with the scenario's slots, base load and shortfall rule. It is told of no session."""
        operator, task = cls.__new__(cls), task_of(scenario)
        Operator._open(operator, task.site, None, task.allow_shortfall, cost, solver, terms, forecast, solver_options)
        return operator

    def _open(
        self,
        site: Site,
        max_kw: float | None,
        allow: bool,
        cost: Cost | None,
        solver: str,
        terms: Sequence[Term],
        forecast: Forecast | None,
        options: dict[str, Any],
    ) -> None:
        route = routes.choose(curve_on(cost, site.grid), terms, solver, options)
        self._site, self._max_kw = site, max_kw
        self._nobody = validation.build_fleet(
            site.grid, pd.Index([]), np.empty(0), np.empty(0), {"energy_kwh": []}, None, allow
        )
        self._procedure = Procedure(Task(site, self._nobody, 0, site.grid.size, allow), cost, route, forecast)
        self._admitted: list[Fleet] = []
        self._tickets: dict[Hashable, int] = {}
        self._left_early: list[int] = []

    @property
    def now(self) -> Any:
        """The start of the current slot: a clock time, or the slot's number."""
        return self._site.grid.labels(self._procedure.now, self._procedure.now + 1)[0]

    @property
    def done(self) -> bool:
        """Whether every slot has been run."""
        return self._procedure.now >= self._site.grid.size

    @property
    def prices(self) -> pd.Series:
        """The CUP of each vehicle admitted. All who arrive in one slot are priced together, until `advance`."""
        labels = pd.Index(list(self._tickets), tupleize_cols=False)
        return pd.Series(last_or_first(*self._procedure.quotes()), index=labels, name="price")

    def quote(self, departure: Any, energy_kwh: float, *, arrival: Any = None, **columns: Any) -> float:
        """The CUP that a vehicle would get by arriving now. Commits nothing.

        `arrival` lies in the current slot and defaults to its start. `columns` are those of a session.
        """
        newcomer = self._newcomer("quoted", departure, energy_kwh, arrival, columns)
        return float(self._procedure.trial(newcomer).outcome.prices()[len(self._procedure.register.present)])

    def quote_by_departure(
        self, departures: Iterable[Any], energy_kwh: float, *, arrival: Any = None, **columns: Any
    ) -> pd.Series:
        """What staying longer saves: the quote for each departure, NaN where the need cannot be met by then."""
        quotes, row = {}, len(self._procedure.register.present)
        for departure in departures:
            try:
                newcomer = self._newcomer("quoted", departure, energy_kwh, arrival, columns)
                outcome = self._procedure.trial(newcomer).outcome
                quotes[departure] = outcome.prices()[row] if outcome.served[row] >= newcomer.energy[0] else np.nan
            except InfeasibleError:
                quotes[departure] = np.nan
        return pd.Series(quotes, name="price", dtype=float).rename_axis("departure")

    def arrive(
        self, label: Hashable, departure: Any, energy_kwh: float, *, arrival: Any = None, **columns: Any
    ) -> float:
        """Admit a vehicle, re-plan, and return its CUP. If that raises an error, nothing has changed."""
        if not isinstance(label, Hashable):
            raise InputError(f"label must be text, a number or a tuple, not {label!r}")
        if label in self._tickets:
            raise InputError(f"session {label} has arrived before; give each session its own label")
        newcomer = self._newcomer(label, departure, energy_kwh, arrival, columns)
        self._procedure.admit(newcomer)
        self._tickets[label] = len(self._admitted)
        self._admitted.append(newcomer)
        return float(self._procedure.in_force().outcome.prices()[len(self._procedure.register.present) - 1])

    def depart(self, label: Hashable) -> None:
        """A vehicle leaves early, drawing nothing in the current slot. Others leave on time by themselves."""
        if not isinstance(label, Hashable) or label not in self._tickets:
            raise InputError(f"session {label} never arrived")
        if (ticket := self._tickets[label]) in self._procedure.register.present:
            self._procedure.release(ticket)
            self._left_early.append(ticket)

    def power(self) -> pd.Series:
        """The current slot's kW for each vehicle present."""
        tickets = self._procedure.register.tickets()
        return pd.Series(
            self._procedure.power(tickets), index=self._procedure.register.fleet(tickets).labels, name="power_kw"
        )

    def advance(self) -> None:
        """Draw the current slot's power and move to the next slot."""
        self._require_open()
        self._procedure.advance(self._procedure.now + 1)

    def schedule(self) -> Schedule:
        """What has been drawn so far. Energy not yet delivered, or missed by leaving early, is shortfall."""
        procedure, fleet = self._procedure, self._nobody.join(*self._admitted)
        task = Task(self._site, fleet, 0, self._site.grid.size, True)
        tickets = np.arange(len(fleet))
        outcome, gained = procedure.outcome(task, tickets), procedure.register.gained(tickets)
        unfinished = np.isin(tickets, [*self._left_early, *procedure.register.present, *procedure.let_down])
        outcome.notes += tuple(procedure.route.broken_constraints(task, outcome.power) if self.done else ())
        outcome.quoted, outcome.served = outcome.prices(), np.where(unfinished, gained, outcome.served)
        task = replace(task, fleet=replace(fleet, need=np.where(unfinished, gained, fleet.need)))
        curve = procedure.curve.window(0, task.stop)
        return with_warnings(procedure.route.schedule(task, outcome, curve, "Online"))

    def _require_open(self) -> None:
        if self.done:
            raise InputError("the last slot has been run; give the Operator a longer base_load or a later end")

    def _newcomer(
        self, label: Hashable, departure: Any, energy_kwh: float, arrival: Any, columns: dict[str, Any]
    ) -> Fleet:
        self._require_open()
        now = self._procedure.now
        arrives = np.array([float(now)]) if arrival is None else self._position(arrival, "arrival")
        if not now <= arrives[0] < now + 1:
            raise InputError(f"session {label}: arrival {arrival} is not in the current slot, {self.now}")
        return validation.build_fleet(
            self._site.grid,
            pd.Index([label], tupleize_cols=False),
            arrives,
            self._position(departure, "departure"),
            columns | {"energy_kwh": energy_kwh},
            self._max_kw,
            self._procedure.allow_shortfall,
        )

    def _position(self, time: Any, name: str) -> Floats:
        grid = self._site.grid
        if grid.start is None:
            return validation.slot_numbers(time, name)[:1] - grid.first_label
        stamp = validation.as_time(time, name)
        if (stamp.tz is None) != (grid.start.tz is None):
            raise InputError(f"{name} and the slots mix naive and zoned times; give both a time zone")
        return grid.positions([stamp])


def _site(base_load: Profile, step: pd.Timedelta, start: Any, end: Any) -> Site:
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
