"""The algorithm that ACN-Sim calls in each period. It drives an `Operator` as any controller would."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from evopt.acnsim.phases import Phases
from evopt.acnsim.pilots import Pilots
from evopt.arrays import Floats
from evopt.online.forecast import Forecast
from evopt.online.operator import Operator
from evopt.problem.costs import Cost, Quadratic
from evopt.problem.resolved import checked_terms
from evopt.problem.terms import Term

try:
    from acnportal.algorithms import BaseAlgorithm
except ImportError as error:
    raise ImportError(f"evopt.acnsim needs acnportal ({error}); install evopt's `acnsim` extra") from error

_GRACE = pd.Timedelta(hours=1)  # how much longer a vehicle that outstays its estimate is expected to stay
_PROBE = 1.0  # amps above what a tapering battery last drew


@dataclass
class _Vehicle:
    station: int
    departure: int  # in periods
    delivered_kwh: float
    left_kwh: float
    most_amps: float
    pilot: float = 0.0


class Scheduler(BaseAlgorithm):  # type: ignore[misc]
    """Re-plans from the meters in every period, within the network's limits and the stations' pilots.

    With no `cost` it delivers the most energy that it can, as early as it can. It uses drivers' estimates, never
    real departures. `operator` is the `Operator` that it drives, whose `schedule()` holds the run so far.
    """

    def __init__(
        self,
        cost: Cost | None = None,
        terms: Sequence[Term] = (),
        forecast: Forecast | None = None,
        solver: str = "auto",
    ) -> None:
        super().__init__()
        self.max_recompute = 1
        self._cost, self._terms, self._forecast, self._solver = cost, checked_terms(terms), forecast, solver

    def register_interface(self, interface: Any) -> None:
        super().register_interface(interface)
        self.operator: Operator | None = None

    def schedule(self, active_sessions: list[Any]) -> dict[str, list[float]]:
        now, sessions = self.interface.current_time, {session.session_id: session for session in active_sessions}
        operator = self.operator or self._start(now)
        self._catch_up(operator, now, sessions)
        for label in [label for label in self._vehicles if label not in sessions]:
            operator.depart(label)
            del self._vehicles[label]
        for label, vehicle in self._vehicles.items():
            most_kw = vehicle.most_amps * self._phases.kw_per_amp[vehicle.station]
            operator.update(label, energy_kwh=sessions[label].requested_energy, max_kw=most_kw)
        for label, session in sessions.items():
            if label not in self._vehicles:
                self._admit(operator, now, session)
        amps = self._pilot_signals(operator, now)
        for vehicle in self._vehicles.values():
            vehicle.pilot = amps[vehicle.station]
        return {station: [float(pilot)] for station, pilot in zip(self._phases.stations, amps, strict=True)}

    def _start(self, now: int) -> Operator:
        network = self.interface.infrastructure_info()
        self._phases, self._step = Phases(network), pd.Timedelta(minutes=self.interface.period)
        self._pilots, self._hours = Pilots(network, self._phases), self.interface.period / 60
        self._vehicles: dict[str, _Vehicle] = {}
        start, terms = pd.Timestamp(self.interface.current_datetime), [self._phases, *self._terms]
        arguments: dict[str, Any] = {
            "cost": self._cost,
            "solver": self._solver,
            "terms": terms,
            "forecast": self._forecast,
        }
        self.operator = Operator(slot=self._step, start=start, end=start + self._step, shortfall="allow", **arguments)
        self._origin, self._now, self._end = self.operator.now - now * self._step, now, now
        return self.operator

    def _time(self, period: int) -> pd.Timestamp:
        return self._origin + period * self._step

    def _reach(self, operator: Operator, period: int) -> None:
        if period <= self._end:
            return
        cost, self._end = self._cost, period if self._cost is not None else period + 96
        if cost is None:
            slots = pd.date_range(operator.now, self._time(self._end), freq=self._step)
            cost = Quadratic(0, pd.Series(1 + np.arange(len(slots)) * self._hours, slots))  # sooner is cheaper
        operator.revise(cost=cost, end=self._time(self._end))

    def _catch_up(self, operator: Operator, now: int, sessions: dict[str, Any]) -> None:
        """Book the last period. A vehicle that has gone is taken to have followed its pilot until it was full."""
        metered = {}
        for label, vehicle in self._vehicles.items():
            kwh_per_amp = self._phases.kw_per_amp[vehicle.station] * self._hours
            drawn = min(vehicle.pilot * kwh_per_amp, vehicle.left_kwh)
            if (session := sessions.get(label)) is not None:
                drawn = session.energy_delivered - vehicle.delivered_kwh
                vehicle.delivered_kwh, vehicle.left_kwh = session.energy_delivered, session.remaining_demand
                self._learn_limit(vehicle, drawn / kwh_per_amp)
                if vehicle.departure <= now:
                    vehicle.departure = now + max(_GRACE // self._step, 1)
                    self._reach(operator, vehicle.departure)
                    operator.update(label, departure=self._time(vehicle.departure))
            metered[label] = drawn / self._hours
        self._reach(operator, now)
        for _ in range(now - self._now):
            operator.advance(metered)
            metered = dict.fromkeys(metered, 0.0)
        self._now = now

    def _learn_limit(self, vehicle: _Vehicle, amps: float) -> None:
        if amps < vehicle.pilot - _PROBE / 2:
            vehicle.most_amps = amps + _PROBE
        elif amps >= vehicle.most_amps - _PROBE:
            vehicle.most_amps += 2 * _PROBE
        vehicle.most_amps = min(vehicle.most_amps, self._pilots.most[vehicle.station])

    def _admit(self, operator: Operator, now: int, session: Any) -> None:
        station, departure = (
            self._phases.stations.get_loc(session.station_id),
            max(session.estimated_departure, now + 1),
        )
        vehicle = _Vehicle(
            station, departure, session.energy_delivered, session.remaining_demand, self._pilots.most[station]
        )
        self._reach(operator, departure)
        columns = {"max_kw": vehicle.most_amps * self._phases.kw_per_amp[station], "station_id": session.station_id}
        operator.arrive(session.session_id, self._time(departure), session.remaining_demand, **columns)
        self._vehicles[session.session_id] = vehicle

    def _pilot_signals(self, operator: Operator, now: int) -> Floats:
        pilots, kw_per_amp = self._pilots, self._phases.kw_per_amp
        wanted, useful, laxity = np.zeros((3, len(kw_per_amp)))
        if not (stations := [vehicle.station for vehicle in self._vehicles.values()]):
            return np.asarray(wanted)
        greedy = self._cost is None and not self._terms
        sizes = (float((amps * kw_per_amp)[stations].min()) for amps in (pilots.least, pilots.step))
        planned = operator.power() if greedy else operator.setpoints(*sizes)
        for label, vehicle in self._vehicles.items():
            station, finishing = vehicle.station, vehicle.left_kwh / self._hours / kw_per_amp[vehicle.station]
            wanted[station], useful[station] = planned[label] / kw_per_amp[station], min(finishing, vehicle.most_amps)
            laxity[station] = vehicle.departure - now - finishing / vehicle.most_amps
        by_laxity = sorted(stations, key=laxity.__getitem__)
        amps = pilots.feasible(wanted, by_laxity)
        return pilots.filled(amps, useful, by_laxity) if greedy else amps
