"""The online procedure one event at a time."""

from collections.abc import Hashable, Iterable, Mapping, Sequence, Sized
from dataclasses import replace
from numbers import Real
from os import PathLike
from typing import Any

import numpy as np
import pandas as pd

from evopt import routes
from evopt.arrays import Floats, Ints, as_number
from evopt.display import Summarised
from evopt.errors import InfeasibleError, InputError, listing
from evopt.online.clock import grid_until, position, site_of
from evopt.online.events import advance_by_meters, change_session, change_setting
from evopt.online.forecast import Expectation, Forecast, Sample, expectation_of
from evopt.online.history import History
from evopt.online.present_slot import plan_ahead, setpoints_now
from evopt.online.procedure import Procedure
from evopt.online.revised_charges import charges_from_now
from evopt.online.setting import Setting, limits_from_now
from evopt.problem import validation
from evopt.problem.archive import RECORDS, write_archive
from evopt.problem.costs import Cost, curve_on
from evopt.problem.resolved import checked_terms
from evopt.problem.scenario import Scenario, describe_slots, task_of
from evopt.problem.slots import Profile, slot_length
from evopt.problem.task import Fleet, Site, Task, last_or_first
from evopt.problem.terms import Term
from evopt.results.schedule import Schedule, with_warnings

OPERATOR_RECORDS = RECORDS | {
    "expectation": (Expectation, "kind days rescale detail"),
    "sample": (Sample, "start stay need max_kw weight columns"),
    "history": (History, "off_plan overtaken carried_cost revised_at eras"),
}


class Operator(Summarised):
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
        site, allow = site_of(base_load, slot_length(slot), start, end), validation.allows_shortfall(shortfall)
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
        self._max_kw, self._solver, self._options = max_kw, solver, options
        self._nobody = validation.build_fleet(
            site.grid, pd.Index([]), np.empty(0), np.empty(0), {"energy_kwh": []}, None, allow
        )
        self._procedure = Procedure(Task(site, self._nobody, 0, site.grid.size, allow), cost, route, forecast)
        self._admitted: list[Fleet] = []
        self._tickets: dict[Hashable, int] = {}
        self._history = History()

    @property
    def _site(self) -> Site:
        return self._procedure.site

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
            self._history.off_plan[ticket] = None

    def update(
        self, label: Hashable, *, departure: Any = None, energy_kwh: float | None = None, max_kw: float | None = None
    ) -> None:
        """Change a vehicle that is present. `energy_kwh` is its whole need, and its quoted price stands.

        Only a higher need can be refused, and then nothing has changed. What it asks beyond its promise ranks with
        this slot's newcomers.
        """
        procedure, ticket = self._procedure, self._ticket_present(label)
        old = self._admitted[ticket]
        leaves = old.departure if departure is None else position(self._site.grid, departure, "departure")
        if not leaves[0] > max(procedure.now, old.arrival[0]):
            raise InputError(f"session {label}: departure {departure} has passed; use depart({label!r})")
        amounts = {
            "energy_kwh": old.energy if energy_kwh is None else energy_kwh,
            "max_kw": old.max_kw if max_kw is None else max_kw,
        }
        if max_kw is not None and not max_kw >= 0:
            raise InputError(f"session {label}: max_kw must be a number of 0 or more, not {max_kw!r}")
        new = validation.build_fleet(
            self._site.grid, old.labels, old.arrival, leaves, old.columns | amounts, None, True
        )
        change_session(procedure, ticket, old, new)
        self._admitted[ticket] = new
        self._history.off_plan[ticket] = None
        self._history.overtaken |= bool(new.max_kw[0] < old.max_kw[0] or new.departure[0] < old.departure[0])

    def revise(
        self,
        *,
        base_load: "Profile | None" = None,
        cost: Cost | None = None,
        terms: Sequence[Term] | None = None,
        end: Any = None,
    ) -> None:
        """New data from the current slot on. The past stays as it was, and after an error so does everything.

        A time series need only cover the slots to come, and an array may hold just those. `terms` replaces them all.
        """
        procedure, grid = self._procedure, self._site.grid
        now = procedure.now
        if end is not None:
            grid = grid_until(grid, end)
        elif grid.start is None and isinstance(base_load, Sized) and len(base_load) > grid.size:
            grid = replace(grid, size=len(base_load))
        shorter = grid.size < self._site.grid.size
        if grid.size < now or (shorter and any(session.departure[0] > grid.size for session in self._admitted)):
            raise InputError(f"end {end} is before the current slot or a departure; give a later one")
        own = procedure.route.terms
        if terms is not None:
            given = limits_from_now(checked_terms(terms), now, grid)
            own = charges_from_now(own, self._site.grid, given, grid, now)
        setting = replace(procedure.setting, site=procedure.site).revised(now, grid, base_load, cost, own, self._nobody)
        route = routes.choose(setting.curve, own, self._solver, self._options)
        history = self._history.after_revision(procedure, self._fleet, setting, route)
        change_setting(procedure, setting, route)
        self._history = history

    def power(self) -> pd.Series:
        """The current slot's mean kW for each vehicle present."""
        return self._by_vehicle(self._procedure.power(self._procedure.register.tickets()), "power_kw")

    def setpoints(self, min_kw: float = 0.0, step_kw: float = 0.0) -> pd.Series:
        """kW for each vehicle to draw while plugged in: 0, or `min_kw` plus whole steps, within every limit.

        Pass what was then drawn to `advance`, so that the next plan makes up for the rounding.
        """
        kw = setpoints_now(self._procedure, as_number(min_kw, "min_kw"), as_number(step_kw, "step_kw"))
        return self._by_vehicle(kw, "setpoint_kw")

    def plan(self) -> Schedule:
        """The schedule in force from the current slot on, for the vehicles present."""
        task, outcome = plan_ahead(self._procedure)
        return self._procedure.route.schedule(
            task, outcome, self._procedure.curve.window(task.start, task.stop), "Planned"
        )

    def advance(self, metered_kw: "Mapping[Hashable, float] | pd.Series | None" = None) -> None:
        """Move to the next slot. `metered_kw` is the mean power that vehicles really drew; others drew as planned."""
        self._require_open()
        readings = self._readings({} if metered_kw is None else metered_kw)
        if len(strayed := advance_by_meters(self._procedure, *readings)):
            self._history.off_plan |= dict.fromkeys(strayed.tolist())
            self._history.overtaken = True

    def schedule(self) -> Schedule:
        """What has been drawn so far. Energy not yet delivered, or missed by leaving early, is shortfall."""
        procedure, fleet = self._procedure, self._fleet()
        task, tickets = Task(self._site, fleet, 0, self._site.grid.size, True), np.arange(len(fleet))
        route = self._history.whole_route(procedure, self._nobody)
        outcome, gained = procedure.outcome(task, tickets, route), procedure.register.gained(tickets)
        off_plan = np.isin(tickets, [*self._history.off_plan, *procedure.register.present, *procedure.let_down])
        gained = np.where(np.abs(gained - fleet.energy) <= 1e-11 * fleet.energy, fleet.energy, gained)
        outcome.notes += tuple(
            route.broken_constraints(task, outcome.power) if self.done and not self._history.overtaken else ()
        )
        outcome.quoted, outcome.served = outcome.prices(), np.where(off_plan, gained, outcome.served)
        outcome.carried_cost, outcome.overtaken = self._history.carried_cost, self._history.overtaken
        outcome.cost += outcome.carried_cost
        task = replace(task, fleet=replace(fleet, need=np.where(off_plan, gained, fleet.need)))
        curve = procedure.curve.window(0, task.stop)
        if outcome.overtaken:
            checked = route.as_it_is(task, outcome, curve, "Online").verify().unchecked
            outcome.notes += tuple(line for line in checked if line.endswith("under meters or changes"))
        return with_warnings(route.schedule(task, outcome, curve, "Online"))

    def save(self, path: str | PathLike[str]) -> None:
        """Write this operator for `evopt.load`, after which it goes on identically. Code of your own is not saved."""
        procedure = self._procedure
        forecast = procedure.forecast and expectation_of(procedure.forecast)
        given = {
            "max_kw": self._max_kw,
            "allow": procedure.allow_shortfall,
            "solver": self._solver,
            "options": self._options,
        }
        data = {
            "site": procedure.site,
            "cost": procedure.setting.cost,
            "curve": procedure.curve,
            "terms": procedure.route.terms,
        }
        own = {"forecast": forecast, "sessions": self._fleet(), "labels": list(self._tickets), "history": self._history}
        write_archive(path, "operator", given | data | own | {"procedure": procedure.state()}, OPERATOR_RECORDS)

    def __setstate__(self, state: dict[str, Any]) -> None:
        """From `vars`, as a copy is, or from what `save` wrote."""
        if "procedure" not in state:
            vars(self).update(state)
            return
        site, terms, forecast = state["site"], state["terms"], state["forecast"] and Forecast(state["forecast"])
        self._open(
            replace(site, base=site.base[: site.grid.size], source=0.0),
            state["max_kw"],
            state["allow"],
            None,
            "auto",
            (),
            forecast,
            {},
        )
        self._solver, self._options, self._history = state["solver"], state["options"], state["history"]
        route = routes.choose(state["curve"], terms, self._solver, self._options)
        self._procedure.adopt(Setting(replace(site, memo={}), state["cost"], state["curve"]), route)
        self._procedure.restore(state["procedure"])
        self._tickets = {label: ticket for ticket, label in enumerate(state["labels"])}
        self._admitted = [state["sessions"].take(np.array([ticket])) for ticket in self._tickets.values()]

    def _summary(self) -> tuple[str, list[tuple[str, str]]]:
        procedure, size = self._procedure, self._site.grid.size
        return f"Operator ({procedure.route.name})", [
            ("slots", describe_slots(Task(self._site, self._nobody, 0, size, True))),
            ("now", "done" if self.done else f"{self.now}, after {procedure.now:,} slots"),
            ("vehicles", f"{len(procedure.register.present):,} present, of {len(self._tickets):,} admitted"),
            ("terms", listing([type(term).__name__ for term in procedure.route.terms]) or "none"),
            ("forecast", "no" if procedure.forecast is None else "yes"),
        ]

    def _fleet(self) -> Fleet:
        return self._nobody.join(*self._admitted)

    def _by_vehicle(self, kw: Floats, name: str) -> pd.Series:
        register = self._procedure.register
        return pd.Series(kw, index=register.fleet(register.tickets()).labels, name=name)

    def _ticket_present(self, label: Hashable) -> int:
        if not isinstance(label, Hashable) or label not in self._tickets:
            raise InputError(f"session {label} never arrived")
        if (ticket := self._tickets[label]) not in self._procedure.register.present:
            raise InputError(
                f"session {label} has left; to keep a vehicle past its departure, update that before it passes"
            )
        return ticket

    def _readings(self, metered_kw: Any) -> tuple[Ints, Floats]:
        if not isinstance(metered_kw, Mapping | pd.Series):
            raise InputError(f"metered_kw must map labels to kW, not be {type(metered_kw).__name__}")
        readings = {}
        for label, kw in metered_kw.items():
            if not isinstance(kw, Real) or not np.isfinite(float(kw)):
                raise InputError(
                    f"the meter of session {label} shows {kw!r}; give a number, or leave it out to book its plan"
                )
            if kw or label not in self._tickets or self._tickets[label] in self._procedure.register.present:
                readings[self._ticket_present(label)] = float(kw)
        return np.array(list(readings), dtype=np.int64), np.array(list(readings.values()))

    def _require_open(self) -> None:
        if self.done:
            raise InputError("the last slot has been run; give the Operator a longer base_load or a later end")

    def _newcomer(
        self, label: Hashable, departure: Any, energy_kwh: float, arrival: Any, columns: dict[str, Any]
    ) -> Fleet:
        self._require_open()
        now = self._procedure.now
        arrives = np.array([float(now)]) if arrival is None else position(self._site.grid, arrival, "arrival")
        if not now <= arrives[0] < now + 1:
            raise InputError(f"session {label}: arrival {arrival} is not in the current slot, {self.now}")
        return validation.build_fleet(
            self._site.grid,
            pd.Index([label], tupleize_cols=False),
            arrives,
            position(self._site.grid, departure, "departure"),
            columns | {"energy_kwh": energy_kwh},
            self._max_kw,
            self._procedure.allow_shortfall,
        )
