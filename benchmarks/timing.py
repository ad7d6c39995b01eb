"""One row of the benchmark, measured in a worker process that can be stopped at the time limit."""

import ctypes
import multiprocessing
import re
import timeit
import tracemalloc
import warnings
from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import cache, partial
from pathlib import Path
from time import perf_counter
from typing import Any

import cvxpy as cp
import numpy as np

import evopt
from benchmarks import accuracy, baselines
from benchmarks.families import Instance, Size, instance
from evopt.models.solvers import TOLERANCES
from evopt.problem.scenario import task_of
from evopt.results.schedule import result_of

Row = dict[str, Any]

_TIMED: dict[str, Any] = {"compute_timings": True}
# A baseline is timed at the loosest of these that gives a verified answer.
_LOOSER: dict[str, list[dict[str, Any]]] = {
    "CLARABEL": [{}, {"tol_gap_abs": 1e-11, "tol_gap_rel": 1e-11, "tol_feas": 1e-10}],
    "PIQP": [_TIMED, _TIMED | {"eps_duality_gap_abs": 1e-12, "eps_duality_gap_rel": 1e-12}],
    "OSQP": [TOLERANCES["OSQP"][0] | {"eps_abs": eps, "eps_rel": eps} for eps in (1e-7, 1e-8)],
}


@dataclass(frozen=True)
class Job:
    """`route` is "explicit", "SLSQP", "SLSQP-estimated", or a solver after one of these words:

    "lean": the lean CVXPY model. "evopt": evopt's own. "matched": the lean model at evopt's tolerances.
    """

    problem: str
    size: Size
    route: str
    seed: int = 0

    def settings(self) -> list[dict[str, Any]]:
        kind, _, solver = self.route.partition(" ")
        if kind.startswith("SLSQP"):
            return [{"ftol": ftol} for ftol in (1e-6, 1e-8, 1e-10, 1e-12)]
        strict = TOLERANCES.get(solver, [{}])
        return {"lean": _LOOSER.get(solver, []) + strict[:1], "matched": strict}.get(kind, [{}])

    def prepare(self, case: Instance, options: dict[str, Any]) -> Callable[[], Any]:
        """The call to time. evopt's gets a new Scenario, which has nothing cached."""
        kind, _, solver = self.route.partition(" ")
        if kind.startswith("SLSQP"):
            return partial(baselines.slsqp, case, kind == "SLSQP", options)
        if kind in ("lean", "matched"):
            return partial(baselines.lean_online if self.problem == "online" else baselines.lean, case, solver, options)
        if self.problem == "S" and kind == "explicit":
            return partial(evopt.water_fill, case.need[0], case.base, case.hours)
        solve = evopt.solve_online if self.problem == "online" else evopt.solve_offline
        return partial(solve, case.scenario(), solver=solver or kind)


class Worker:
    def __init__(self, limit_seconds: float, repeat_seconds: float) -> None:
        self._limit, self._repeat = limit_seconds, repeat_seconds
        self._pool: Any = None

    def measure(self, job: Job) -> Row:
        row: Row = {}
        try:
            self._call(None, _warm_up, replace(job, size=Size("office", 3, 24)))
            row = self._call(None, _describe, job)
            for options in job.settings():
                row |= self._call(self._limit, _solve_once, job, options)
                if row["status"] == "solved":
                    row |= self._call(None, _check, job)
                if row["status"] == "ok":
                    return row | self._call(None, _repeat, job, options, self._repeat)
        except multiprocessing.TimeoutError:
            self.close()
            row["status"] = "time limit"
        return row

    def close(self) -> None:
        if self._pool is not None:
            self._pool.terminate()
            self._pool = None

    def _call(self, limit: float | None, function: Callable[..., Row], *arguments: Any) -> Row:
        self._pool = self._pool or multiprocessing.get_context("spawn").Pool(1)
        # A pool never reports a worker that the system killed, so even unlimited steps give up in the end.
        row: Row = self._pool.apply_async(function, arguments).get(limit or 600 + 10 * self._limit)
        return row


_last: dict[str, Any] = {}


@cache
def _warm_up(job: Job) -> Row:
    warnings.filterwarnings("ignore", "Solution may be inaccurate")
    _solve_once(job, job.settings()[0])
    return {}


def _describe(job: Job) -> Row:
    case = instance(job.problem, job.size, job.seed)
    task, built = task_of(case.scenario()), np.median(timeit.repeat(case.scenario, number=1, repeat=9))
    return {"vehicles": len(case.need), "slots": len(case.base), "entries": int(task.pointer[-1]), "scenario_s": built}


def _solve_once(job: Job, options: dict[str, Any]) -> Row:
    _last.clear()
    call = job.prepare(instance(job.problem, job.size, job.seed), options)
    before = _reset_peak_memory()
    started = perf_counter()
    try:
        _last["answer"] = call()
    except (baselines.Failure, evopt.SolverError, cp.SolverError) as error:
        return {"status": f"failed: {error}"[:80]}
    _last["seconds"], peak = perf_counter() - started, _memory("VmHWM")
    return {"status": "solved", "options": str(options or ""), "peak_mb": peak - before, "process_mb": peak}


def _check(job: Job) -> Row:
    case, answer = instance(job.problem, job.size, job.seed), _last.pop("answer")
    if job.problem == "online":
        explicit = isinstance(answer, evopt.Schedule)
        errors = accuracy.explicit_online_errors(case, answer) if explicit else accuracy.online_errors(case, answer)
    elif isinstance(answer, evopt.Schedule):
        errors = accuracy.plan_errors(case, answer.power_matrix.data)
    else:
        errors = accuracy.plan_errors(case, answer.power if isinstance(answer, baselines.Answer) else answer)
    tolerance = accuracy.EXPLICIT_TOLERANCE if job.route == "explicit" else accuracy.SOLVER_TOLERANCE
    _last["solver_seconds"] = _solver_seconds(answer)
    status = "ok" if errors.max() <= tolerance else "unverified"
    return {"status": status} | dict(zip(("cost_error", "load_error", "price_error"), errors, strict=True))


def _repeat(job: Job, options: dict[str, Any], seconds: float) -> Row:
    """A solve longer than all the repeats together is not run again."""
    case, timings = instance(job.problem, job.size, job.seed), [(_last["seconds"], _last["solver_seconds"])]
    if timings[0][0] < 3 * seconds:
        timings, end = [], perf_counter() + seconds
        while len(timings) < 3 or (perf_counter() < end and len(timings) < 2000):
            call = job.prepare(case, options)
            started = perf_counter()
            answer = call()
            timings.append((perf_counter() - started, _solver_seconds(answer)))
            del answer
    total, inside = np.array(timings).T
    low, median, high = np.quantile(total, [0.25, 0.5, 0.75])
    row = {"median_s": median, "spread": (high - low) / median if len(total) > 1 else np.nan, "repeats": len(total)}
    row |= {"solver_s": np.median(inside), "build_s": np.median(total - inside)}
    if job.route == "explicit":
        call = job.prepare(case, options)
        tracemalloc.start()
        call()
        row["allocated_mb"] = tracemalloc.get_traced_memory()[1] / 1e6
        tracemalloc.stop()
    return row


def _solver_seconds(answer: Any) -> float:
    if isinstance(answer, evopt.Schedule):
        return result_of(answer).outcome.solver_seconds
    return float(getattr(answer, "solver_seconds", np.nan))


def _reset_peak_memory() -> float:
    with suppress(OSError, AttributeError, TypeError):
        ctypes.CDLL(None).malloc_trim(0)
        Path("/proc/self/clear_refs").write_text("5")
    return _memory("VmRSS")


def _memory(field: str) -> float:
    """Megabytes resident, as Linux reports them; NaN elsewhere."""
    status = Path("/proc/self/status")
    found = re.search(rf"{field}:\s*(\d+)", status.read_text()) if status.exists() else None
    return int(found[1]) * 1024 / 1e6 if found else np.nan
