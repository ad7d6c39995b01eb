"""Seeded slices of sessions files, each with a random mix of cost and terms."""

from collections.abc import Container, Iterable
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np
import pandas as pd

import evopt
from evopt.arrays import Floats, Ints
from evopt.problem.scenario import task_of
from evopt.studies.benchmark.instances import Instance, batteries
from evopt.studies.workplace import DEMAND_CHARGE, TARIFF

Files = dict[str, pd.DataFrame]
DAY = pd.Timedelta(days=1)
CHARGES = {"none": None, "monthly": DEMAND_CHARGE, "daily": evopt.DemandCharge(0.5, "day")}
THINNINGS = {"4 sessions": 4, "60 sessions": 60, "all sessions": None}
_COSTS = ("bill", "tariff and quadratic", "quadratic")
_MAX_KW, _FEWEST_DAYS = 7.0, 10
_USUAL_PRICE = 0.125  # per kWh, the workplace tariff's mean over a day


@dataclass(frozen=True, eq=False, kw_only=True)
class Slice(Instance):
    """An instance on the clock. evopt gets `scenario()`, `cost()` and `terms()`, and the baselines get the arrays."""

    sessions: pd.DataFrame
    slots: pd.DatetimeIndex
    charge: str = "none"
    thinning: str = "all sessions"
    description: str = ""

    def scenario(self) -> evopt.Scenario:
        return _scenario(self.sessions.assign(**self.columns), self.base, self.hours)

    def terms(self) -> list[evopt.Term]:
        usual = CHARGES[self.charge]
        return [
            replace(usual, price_per_kw=term.price_per_kw) if usual and isinstance(term, evopt.DemandCharge) else term
            for term in super().terms()
        ]

    def periods(self) -> Ints:
        dates = self.slots.tz_localize(None).to_period("D" if self.charge == "daily" else "M")
        return np.asarray(pd.factorize(dates)[0])

    def charged(self, charge: str, factor: float = 1.0) -> "Slice":
        usual = CHARGES[charge]
        return replace(self, charge=charge, demand_charge=factor * usual.price_per_kw if usual else 0.0)


def read(paths: Iterable[str | Path], days: int | None = None) -> Files:
    """In order of name, so that the order in which files are given changes no slice."""
    files = {str(path): evopt.read_sessions(path) for path in sorted(map(Path, paths), key=lambda path: path.name)}
    return {path: arriving(rows, rows["arrival"].min(), days) if days else rows for path, rows in files.items()}


def on_tariff(sessions: pd.DataFrame, hours: float = 0.25) -> Slice:
    """The workplace tariff as a plain bill, with no terms."""
    # A file's own batteries could cut its needs, which the lean model would not know.
    sessions = sessions.filter(["arrival", "departure", "energy_kwh", "max_kw"]).reset_index(drop=True)
    task = task_of(_scenario(sessions, 0.0, hours))
    fleet, tariff = task.fleet, task.site.grid.per_slot(TARIFF.b, "the tariff")
    arrays = fleet.arrival, fleet.departure, fleet.energy, task.base, hours, fleet.max_kw
    return Slice(*arrays, a=0.0, tariff=tariff, sessions=sessions, slots=task.slots).cut_to_fit()


def arriving(sessions: pd.DataFrame, start: pd.Timestamp, days: float) -> pd.DataFrame:
    return sessions[sessions["arrival"].between(start, start + days * DAY, inclusive="left")]


def draw(files: Files, number: int, seed: int = 0, wanted: Container[str] = CHARGES) -> Slice | None:
    """Slice `number`, which depends on no other, unless its kind of charge is not `wanted`."""
    rng = np.random.default_rng([seed, number])
    path, thinning, kind, charge = (str(rng.choice(list(names))) for names in (files, THINNINGS, _COSTS, CHARGES))
    if charge not in wanted:
        return None
    hourly, base, v2g, feeders, limit = rng.random(5) < [0.2, 0.3, 0.3, 0.3, 0.4]
    sessions = _stretch(files[path], rng)
    kept = rng.permutation(len(sessions))[: THINNINGS[thinning]]
    case = on_tariff(sessions.iloc[np.sort(kept)], 1.0 if hourly else 0.25)

    # The load that the average kWh meets sets the sizes. The mean load would vanish on a thin calendar.
    flattest = evopt.solve_offline(case.scenario()).total_load.to_numpy()
    kw = float(flattest @ flattest / flattest.sum()) if flattest.any() else 1.0
    factor = 3 ** rng.uniform(-1, 1)
    if kind == "quadratic":
        factor *= 2 * kw / _USUAL_PRICE  # keeps the charge in proportion to the price of energy
        case = replace(case, a=1.0, tariff=None)
    elif kind != "bill":
        case = replace(case, a=0.01 / kw)  # adds 0.02 per kWh at that load
    if base:
        case = replace(case, base=kw * _base_load(case.slots, rng))
    if feeders:
        case = _with_feeders(case, rng)
    if limit:
        # The flattest load that the feeders allow has the lowest peak, and discharging can only lower it.
        lowest = evopt.solve_offline(case.scenario(), terms=case.terms()).total_load.max()
        case = replace(case, limit_kw=_with_headroom(lowest, rng))
    if v2g:
        case = replace(case, columns=case.columns | batteries(case, rng))
    case = replace(case.charged(charge, factor), thinning=thinning)
    return replace(case, description=f"slice {number}: {Path(path).name}, {_describe(case, kind)}")


def _scenario(sessions: pd.DataFrame, base: Floats | float, hours: float) -> evopt.Scenario:
    return evopt.Scenario(sessions, base, pd.Timedelta(hours=hours), _MAX_KW, "allow")


def _stretch(sessions: pd.DataFrame, rng: np.random.Generator) -> pd.DataFrame:
    first = sessions["arrival"].min()
    span = (sessions["arrival"].max() - first) / DAY
    if span <= _FEWEST_DAYS or rng.random() < 0.15:
        return sessions
    days = _FEWEST_DAYS * (span / _FEWEST_DAYS) ** rng.random()
    while True:  # real files have months without a session
        if len(found := arriving(sessions, (first + rng.uniform(-1, span - days + 1) * DAY), days)):
            return found


def _base_load(slots: pd.DatetimeIndex, rng: np.random.Generator) -> Floats:
    """Noisy, and by day either higher, as in an office, or lower, as under solar panels that may export."""
    daylight = np.maximum(np.sin((slots.hour + slots.minute / 60 - 6).to_numpy() * np.pi / 12), 0)
    return np.asarray(0.5 + rng.normal(0, 0.1, len(slots)) + rng.uniform(-1, 1) * daylight)


def _with_feeders(case: Slice, rng: np.random.Generator) -> Slice:
    names, feeder = np.unique(rng.integers(0, rng.integers(2, 11), len(case.need)), return_inverse=True)
    kw = [_with_headroom(case.lowest_peak(feeder == number, base=0.0), rng) for number in range(len(names))]
    return replace(case, feeder_kw=np.array(kw), columns={"feeder": feeder})


def _with_headroom(lowest_kw: float, rng: np.random.Generator) -> float:
    """Rounded, so that a slice does not depend on the last digits of a solve."""
    return round(max(float(lowest_kw), 0.0) * rng.uniform(1.0, 1.25) + 0.01, 2)


def _describe(case: Slice, kind: str) -> str:
    parts = [
        f"{len(case.slots) * case.hours / 24:.0f} days from {case.slots[0]:%Y-%m-%d}",
        f"{len(case.need):,} sessions",
        f"{60 * case.hours:.0f} min",
        kind,
        "base load" if case.base.any() else "",
        "" if case.limit_kw is None else f"limit {case.limit_kw:g} kW",
        "" if case.feeder_kw is None else f"{len(case.feeder_kw)} feeders",
        "V2G" if "max_discharge_kw" in case.columns else "",
        f"{case.charge} charge of {case.demand_charge:.3g}" if case.demand_charge else "no charge",
    ]
    return ", ".join(filter(None, parts))
