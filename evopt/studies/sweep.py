"""Many runs as one table."""

import warnings
from collections.abc import Callable, Hashable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from functools import cache
from os import PathLike
from pathlib import Path
from time import perf_counter
from typing import Any

import numpy as np
import pandas as pd

from evopt.display import progress
from evopt.errors import EvoptWarning, InputError, listing
from evopt.offline import solve_offline
from evopt.online.forecast import Forecast, expectation_of
from evopt.online.plug_and_charge import plug_and_charge
from evopt.online.solve import solve_online
from evopt.problem.costs import Cost
from evopt.problem.scenario import Scenario, task_of
from evopt.problem.terms import GroupLimit, SiteLimit, Term
from evopt.results.schedule import Schedule, result_of
from evopt.studies.comparison import figures_of
from evopt.studies.days import forecast_for, split_by_day
from evopt.studies.fingerprint import fingerprint
from evopt.studies.saved_rows import Journal
from evopt.studies.workers import on_dask, on_processes

Policy = Callable[..., Schedule]
Row = dict[str, Any]

POLICIES = ("uncontrolled", "online", "forecast", "offline")
_MEASURES = ["sessions", "energy_kwh", "cost", "peak_kw", "shortfall_kwh", "mean_price", "seconds"]
_TEXTS = ["ran", "notes", "error"]


@dataclass(frozen=True, eq=False)
class _Case:
    names: Row
    scenario: Scenario
    policy: str | Policy
    forecast: Forecast | None
    cost: Cost | None
    terms: Sequence[Term]

    def key(self) -> str:
        task = task_of(self.scenario)
        site = (task.site.source, task.site.grid, task.base, task.allow_shortfall)
        parts = [self.names, site, self.scenario.sessions, self.cost, self.terms, self.policy, self.forecast]
        grouped = isinstance(self.terms, Sequence) and any(isinstance(term, GroupLimit) for term in self.terms)
        if grouped or (self.terms and task.fleet.priorities() is not None):
            # Only then do a forecast's columns count, and adding them always would void the rows saved without.
            parts.append([day.columns for day in expectation_of(self.forecast).days] if self.forecast else [])
        return fingerprint(*parts)


def sweep(
    scenarios: Mapping[Hashable, Scenario] | Sequence[Scenario] | Scenario,
    policies: Sequence[str] | Mapping[str, str | Policy] = ("uncontrolled", "online", "offline"),
    solvers: Sequence[str] = ("auto",),
    *,
    cost: Cost | None = None,
    terms: Sequence[Term] = (),
    by_day: bool = False,
    jobs: int = -1,
    dask: Any = None,
    save: str | PathLike[str] | None = None,
) -> pd.DataFrame:
    """Run every scenario under every policy and solver, and return one row for each.

    A policy is "uncontrolled", "online", "forecast" or "offline", or in a mapping any function called like
    `solve_online`. `by_day` splits each scenario by day of arrival. `jobs` is the number of processes, -1 for
    one per core; `dask` is a Client or scheduler address to use instead. Rows are added to the file `save` as
    they finish, and those already there are not run again. A case that fails has its message under `error`.
    """
    if not isinstance(jobs, int) or jobs == 0:
        raise InputError(f"jobs must be a number of processes, or -1 for one per core, not {jobs!r}")
    journal = None if save is None else Journal(Path(save))
    terms = tuple(terms) if isinstance(terms, Iterator) else terms
    solvers = [solvers] if isinstance(solvers, str) else list(solvers)
    cases = list(_cases(_labelled(scenarios), _named(policies), solvers, cost, terms, by_day))
    keys, saved = ([], {}) if journal is None else ([case.key() for case in cases], journal.rows)
    rows = {n: saved[key] for n, key in enumerate(keys) if key in saved and not saved[key]["error"]}
    waiting = {n: case for n, case in enumerate(cases) if n not in rows}
    finished = on_processes(_run, waiting, jobs) if dask is None else on_dask(_run, waiting, dask)
    for n, row in progress(finished, "sweep", len(waiting)):
        rows[n] = row = row or _failure("the worker process died")
        if journal is not None:
            journal.add(keys[n], {name: str(value) for name, value in cases[n].names.items()} | row)
    columns = ["scenario", *["day"] * by_day, "policy", "solver", *_MEASURES, *_TEXTS]
    return pd.DataFrame([rows[n] | case.names for n, case in enumerate(cases)], columns=columns)


def _labelled(scenarios: Any) -> Mapping[Hashable, Scenario]:
    if isinstance(scenarios, Mapping):
        return scenarios
    return dict(enumerate(scenarios if isinstance(scenarios, Sequence) else [scenarios]))


def _named(policies: Any) -> Mapping[str, str | Policy]:
    if not isinstance(policies, Mapping):
        policies = {name: name for name in ([policies] if isinstance(policies, str) else policies)}
    for name, policy in policies.items():
        if not isinstance(name, str) or not (callable(policy) or policy in POLICIES):
            raise InputError(f"policy {policy!r} is unknown; use {listing(POLICIES)}, or map a name to a function")
    return policies  # type: ignore[no-any-return]


def _cases(
    scenarios: Mapping[Hashable, Scenario],
    policies: Mapping[str, str | Policy],
    solvers: list[str],
    cost: Cost | None,
    terms: Sequence[Term],
    by_day: bool,
) -> Iterator[_Case]:
    for label, whole in scenarios.items():
        task_of(whole)  # refuses what is not a Scenario before anything runs
        days = split_by_day(whole) if by_day else {None: whole}
        for day, scenario in days.items():
            for name, policy in policies.items():
                forecast = None
                if policy == "forecast":
                    forecast = forecast_for(day, days) if by_day else Forecast.learning()
                for solver in solvers:
                    names = {"scenario": label, "day": day, "policy": name, "solver": solver}
                    yield _Case(names, scenario, policy, forecast, cost, terms)


@cache
def _load_kernels(terms: bool, forecast: bool) -> None:
    """So that the first case of each process is not timed with the loading."""
    scenario = Scenario.from_arrays([0], [1], [1], [0])
    limits, expected = [SiteLimit(1)] * terms, Forecast.from_scenarios([scenario]) if forecast else None
    solve_offline(scenario, terms=limits), solve_online(scenario, terms=limits, forecast=expected)


def _run(number: int, case: _Case) -> tuple[int, Row]:
    _load_kernels(bool(case.terms) or getattr(case.cost, "sell", None) is not None, case.forecast is not None)
    solver, started = case.names["solver"], perf_counter()
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", EvoptWarning)  # they are the schedule's notes, kept in the row
            if callable(case.policy):
                schedule = case.policy(case.scenario, cost=case.cost, solver=solver, terms=case.terms)
            elif case.policy == "uncontrolled":
                schedule = plug_and_charge(case.scenario, case.cost, case.terms)
            elif case.policy == "offline":
                schedule = solve_offline(case.scenario, case.cost, solver, case.terms)
            else:
                schedule = solve_online(case.scenario, case.cost, solver, case.terms, case.forecast)
        seconds, fleet, row = perf_counter() - started, result_of(schedule).task.fleet, figures_of(schedule)
    except Exception as error:
        return number, _failure(f"{type(error).__name__}: {error}")
    sizes = {"sessions": len(fleet), "energy_kwh": float(fleet.energy.sum()), "seconds": seconds}
    texts = {"ran": row.pop("solver"), "notes": "; ".join(schedule.notes), "error": ""}
    return number, row | sizes | texts


def _failure(message: str) -> Row:
    return dict.fromkeys(_MEASURES, np.nan) | {"ran": "", "notes": "", "error": message}
