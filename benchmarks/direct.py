"""Solvers called through their own interfaces, on the leanest matrices. None of this uses evopt."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import sparse

from benchmarks.baselines import Answer, Failure, entries, sums
from benchmarks.families import Instance
from evopt.arrays import Floats


@dataclass(frozen=True, eq=False)
class Matrices:
    """Minimise ½·x·diag(curvature)·x + slope·x with equal·x = equal_to, under·x ≤ under_to and low ≤ x ≤ high.

    x starts with the powers, in `unit`s. Limits are bounds on variables, which costs a solver least.
    """

    curvature: Floats
    slope: Floats
    equal: Any
    equal_to: Floats
    under: Any
    under_to: Floats
    low: Floats
    high: Floats
    powers: int
    unit: float

    def answer(self, x: Any, seconds: float = np.nan) -> Answer:
        return Answer(self.unit * np.clip(np.asarray(x), self.low, self.high)[: self.powers], seconds)


def matrices(case: Instance) -> Matrices:
    vehicle, slot, limit = entries(case)
    count, slots, own = len(slot), len(case.base), case.columns
    # Scaling costs nothing and saves the solvers iterations, so the baseline gets it too.
    unit = case.need.sum() / case.hours / count or 1.0
    need, load_limit = case.need / case.hours, np.full(slots, case.limit_kw or np.inf)
    low, high = [np.zeros(count), np.full(slots, -np.inf)], [limit, load_limit]
    rows: list[list[Any]] = [[-sums(slot, slots), sparse.eye_array(slots)], [sums(vehicle, len(need)), None]]
    equal_to = [case.base, need]
    if "max_discharge_kw" in own:
        # One row for each entry, power = held after - held before, where the last held is the need.
        last = np.append(vehicle[1:] != vehicle[:-1], True)
        held = (sparse.eye_array(count, format="csc") - sparse.eye_array(count, k=-1, format="csc"))[:, ~last]
        rows, equal_to[1] = [[*rows[0], None], [sparse.eye_array(count), None, -held]], np.where(last, need[vehicle], 0)
        low[0] = -limit * (own["max_discharge_kw"] / case.max_kw)[vehicle]
        low.append(((own["min_kwh"] - own["initial_kwh"]) / case.hours)[vehicle[~last]])
        high.append(((own["capacity_kwh"] - own["initial_kwh"]) / case.hours)[vehicle[~last]])
    elif case.demand_charge:
        rows = [[*rows[0], sparse.csc_array((slots, 1))], [*rows[1], None]]
        low.append(np.zeros(1))
        high.append(np.full(1, np.inf))
    equal = sparse.block_array(rows, format="csc")
    curvature, slope, loads = np.zeros(equal.shape[1]), np.zeros(equal.shape[1]), slice(count, count + slots)
    curvature[loads], slope[loads] = 2 * case.a * unit, 0.0 if case.tariff is None else case.tariff
    price = np.abs(slope).max() + curvature.max() * (np.abs(case.base / unit).max() + count / slots)
    under, under_to = sparse.csc_array((0, len(slope))), np.zeros(slots if case.demand_charge else 0)
    if case.feeder_kw is not None:
        used, port = np.unique(own["feeder"][vehicle] * slots + slot, return_inverse=True)
        under = sparse.hstack([sums(port, len(used)), sparse.csc_array((len(used), slots))], "csc")
        under_to = case.feeder_kw[used // slots] / unit
    if case.demand_charge:
        slope[-1] = case.demand_charge / case.hours
        under = sparse.hstack([sparse.csc_array((slots, count)), sparse.eye_array(slots), -np.ones((slots, 1))], "csc")
    right, bottom, top = (np.concatenate(parts) / unit for parts in (equal_to, low, high))
    return Matrices(curvature / price, slope / price, equal, right, under, under_to, bottom, top, count, unit)


def _diagonal(values: Floats) -> Any:
    at = np.flatnonzero(values)
    return sparse.csc_matrix((values[at], (at, at)), shape=(len(values),) * 2)


def _piqp(model: Matrices, options: dict[str, Any]) -> Answer:
    import piqp

    solver = piqp.SparseSolver()
    for name, value in options.items():
        setattr(solver.settings, name, value)
    rows = model.under.shape[0]
    inequalities = (sparse.csc_matrix(model.under), np.full(rows, -np.inf), model.under_to) if rows else (None,) * 3
    equalities = sparse.csc_matrix(model.equal), model.equal_to
    solver.setup(_diagonal(model.curvature), model.slope, *equalities, *inequalities, model.low, model.high)
    if (status := solver.solve()) != piqp.PIQP_SOLVED:
        raise Failure(status.name)
    return model.answer(solver.result.x, solver.result.info.run_time)


def _clarabel(model: Matrices, options: dict[str, Any]) -> Answer:
    import clarabel

    settings, one = clarabel.DefaultSettings(), sparse.eye_array(len(model.slope), format="csr")
    for name, value in ({"verbose": False} | options).items():
        setattr(settings, name, value)
    floored, capped = np.isfinite(model.low), np.isfinite(model.high)
    rows = sparse.csc_matrix(sparse.vstack([model.equal, model.under, -one[floored], one[capped]]))
    right = np.concatenate([model.equal_to, model.under_to, -model.low[floored], model.high[capped]])
    cones = [clarabel.ZeroConeT(len(model.equal_to)), clarabel.NonnegativeConeT(len(right) - len(model.equal_to))]
    result = clarabel.DefaultSolver(_diagonal(model.curvature), model.slope, rows, right, cones, settings).solve()
    if result.status != clarabel.SolverStatus.Solved:
        raise Failure(str(result.status))
    return model.answer(result.x, result.solve_time)


def _osqp(model: Matrices, options: dict[str, Any]) -> Answer:
    import osqp

    bounded, under = np.isfinite(model.low) | np.isfinite(model.high), model.under.shape[0]
    rows = sparse.csc_matrix(
        sparse.vstack([model.equal, model.under, sparse.eye_array(len(bounded), format="csr")[bounded]])
    )
    rows.indices, rows.indptr = rows.indices.astype(np.int32), rows.indptr.astype(np.int32)
    low = np.concatenate([model.equal_to, np.full(under, -np.inf), model.low[bounded]])
    high = np.concatenate([model.equal_to, model.under_to, model.high[bounded]])
    solver = osqp.OSQP()
    solver.setup(_diagonal(model.curvature), model.slope, rows, low, high, verbose=False, **options)
    result = solver.solve(raise_error=False)
    if result.info.status != "solved":
        raise Failure(result.info.status)
    return model.answer(result.x, result.info.run_time)


def _highs(model: Matrices, options: dict[str, Any]) -> Answer:
    """For linear costs only."""
    import highspy

    solver, rows = highspy.Highs(), sparse.csr_array(sparse.vstack([model.equal, model.under]))
    for name, value in ({"output_flag": False} | options).items():
        solver.setOptionValue(name, value)
    solver.addVars(len(model.slope), model.low, model.high)
    solver.changeColsCost(len(model.slope), np.arange(len(model.slope), dtype=np.int32), model.slope)
    low, high = (np.append(model.equal_to, end) for end in (model.under_to - np.inf, model.under_to))
    solver.addRows(rows.shape[0], low, high, rows.nnz, rows.indptr[:-1], rows.indices, rows.data)
    solver.run()
    if (status := solver.getModelStatus()) != highspy.HighsModelStatus.kOptimal:
        raise Failure(status.name)
    return model.answer(solver.getSolution().col_value, solver.getRunTime())


SOLVERS = {"PIQP": _piqp, "CLARABEL": _clarabel, "OSQP": _osqp, "HIGHS": _highs}


def solve(case: Instance, solver: str, options: dict[str, Any]) -> Answer:
    return SOLVERS[solver](matrices(case), options)


def min_cost_flow(case: Instance, options: dict[str, Any]) -> Answer:
    """OR-Tools on a bill with a site limit. It takes whole numbers, so power is counted in `options["grain"]` kW."""
    from ortools.graph.python.min_cost_flow import SimpleMinCostFlow

    assert case.tariff is not None and case.limit_kw is not None
    vehicle, slot, limit = entries(case)
    count, slots, grain = len(case.need), len(case.base), options["grain"]
    flow, supply = SimpleMinCostFlow(), np.floor(case.need / case.hours / grain).astype(np.int64)
    arcs = flow.add_arcs_with_capacity_and_unit_cost(
        np.append(vehicle, count + np.arange(slots)),
        np.append(count + slot, np.full(slots, count + slots)),
        np.ceil(np.append(limit, case.limit_kw - case.base) / grain).astype(np.int64),
        np.append(np.zeros(len(slot)), np.round(100 * case.tariff)).astype(np.int64),
    )
    flow.set_nodes_supplies(np.append(np.arange(count), count + slots), np.append(supply, -supply.sum()))
    if (status := flow.solve()) != flow.OPTIMAL:
        raise Failure(str(status))
    return Answer(grain * flow.flows(arcs[: len(slot)]))
