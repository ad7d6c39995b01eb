"""`python -m benchmarks.solvers`: what each installed solver can solve, and how exact its prices are."""

import warnings
from concurrent.futures import BrokenExecutor
from typing import Any

import cvxpy as cp
import numpy as np
from joblib.externals.loky import ProcessPoolExecutor

import evopt
from evopt.display import progress
from evopt.studies.benchmark.tables import table
from evopt.studies.workplace import DEMAND_CHARGE, DEMO_SESSIONS, TARIFF

_SECONDS = 30


class _OnOrOff(evopt.Term):
    def apply(self, plan: evopt.Plan) -> None:
        on = cp.Variable(len(plan.slot), boolean=True)
        plan.add_constraint("least", 2 * on <= plan.power)
        plan.add_constraint("most", plan.power <= 5 * on)


_LIMIT = evopt.SiteLimit(25)
CASES: dict[str, dict[str, Any]] = {
    "y²": {},
    "y², short under a limit": {"terms": [_LIMIT]},
    "Bill, demand charge": {"cost": TARIFF, "terms": [DEMAND_CHARGE]},
    "Bill, short under a limit": {"cost": TARIFF, "terms": [_LIMIT]},
    "Exponential": {"cost": evopt.Exponential(20)},
    "Integers": {"cost": evopt.Quadratic(0, [0.1, 0.3]), "terms": [_OnOrOff()]},
}


def cell(solver: str, case: str) -> str:
    """The worst error in cost, load and prices, relative to the largest of each."""
    warnings.simplefilter("ignore")
    scenario = evopt.Scenario(evopt.read_sessions(DEMO_SESSIONS)[:25], max_kw=7, shortfall="allow")
    right: list[Any] = [1.0, [4, 2], [0.1]]  # 6 kWh, with the dear slot at its minimum
    if case == "Integers":
        scenario = evopt.Scenario.from_arrays([0], [2], [6], [0, 0])
    else:
        best = evopt.solve_offline(scenario, solver="explicit", **CASES[case])
        right = [best.cost, best.total_load, best.prices]
    try:
        found = evopt.solve_offline(scenario, solver=solver, **CASES[case])
    except evopt.SolverError as error:
        return "–" if "cannot solve" in str(error) else "no duals" if "no duals" in str(error) else "refused"
    pairs = zip((found.cost, found.total_load, found.prices), right, strict=True)
    worst = max(float(np.abs(np.asarray(own) - true).max() / np.abs(true).max()) for own, true in pairs)
    noted = any("accuracy" in note for note in found.notes)
    return f"{max(worst, 1e-16):.0e}" + (", noted" if noted else "" if worst <= 1e-6 else ", SILENT")


def main() -> int:
    rows, pool = [], ProcessPoolExecutor(1)
    for solver in progress(sorted(cp.installed_solvers()), "solvers"):
        rows.append([solver])
        for case in CASES:
            try:
                rows[-1].append(pool.submit(cell, solver, case).result(_SECONDS))
            except (TimeoutError, BrokenExecutor) as error:
                rows[-1].append("too slow" if isinstance(error, TimeoutError) else "crashed")
                pool.shutdown(kill_workers=True)
                pool = ProcessPoolExecutor(1)
    pool.shutdown()
    print(table(["Solver", *CASES], rows))
    return int(any("SILENT" in text for row in rows for text in row))


if __name__ == "__main__":
    raise SystemExit(main())
