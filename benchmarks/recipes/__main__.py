"""`python -m benchmarks.recipes`: evopt's whole call against building and solving the direct model."""

import warnings
from argparse import ArgumentParser
from collections.abc import Callable
from dataclasses import replace
from statistics import median
from time import perf_counter
from typing import Any

import cvxpy as cp

import evopt
from benchmarks.recipes.models import RECIPES, Recipe, minimum_current
from evopt.models.solvers import TOLERANCES
from evopt.studies.benchmark.instances import Size, instance
from evopt.studies.benchmark.tables import duration, table

_ENOUGH_SECONDS, _MOST_RUNS = 3.0, 7


def race(recipe: Recipe) -> tuple[float, float]:
    """The seconds of evopt and of the direct model, on the same solver at equal tolerances. They run in turn."""

    def own() -> evopt.Schedule:
        return evopt.solve_offline(recipe.scenario, recipe.cost, terms=recipe.terms)

    def direct() -> cp.Problem:
        problem = recipe.direct()
        solver = "HIGHS" if problem.is_mixed_integer() else "CLARABEL"
        problem.solve(solver, **TOLERANCES[solver][0])
        return problem

    runs: list[tuple[float, float]] = []
    while sum(map(sum, runs)) < _ENOUGH_SECONDS and len(runs) < _MOST_RUNS:
        (schedule, seconds), (problem, plain) = _timed(own), _timed(direct)
        runs.append((seconds, plain))
    if abs(schedule.cost - problem.value) > 1e-6 * abs(problem.value) or not schedule.verify().ok:
        raise SystemExit(f"the cost is {schedule.cost}, but {problem.value} written directly\n{schedule.verify()}")
    return median(run[0] for run in runs), median(run[1] for run in runs)


def _timed(call: Callable[[], Any]) -> tuple[Any, float]:
    started = perf_counter()
    return call(), perf_counter() - started


def main() -> None:
    parser = ArgumentParser(prog="python -m benchmarks.recipes", description="Time the recipes against plain CVXPY.")
    parser.add_argument("--quick", action="store_true", help="a tiny size, for correctness only")
    parser.add_argument("--only", choices=[make.__name__ for make in RECIPES], help="one recipe")
    arguments = parser.parse_args()
    warnings.simplefilter("ignore", UserWarning)
    sizes = [10] if arguments.quick else [100, 1_000]
    columns = [(count, quadratic) for quadratic in (False, True) for count in sizes]
    rows = []
    for make in (each for each in RECIPES if arguments.only in (None, each.__name__)):
        rows.append([make.__name__.replace("_", " ").capitalize()])
        for count, quadratic in columns:
            case = instance("limit", Size("mixed", count, 96), 0)
            if make is minimum_current and quadratic:  # that takes SCIP, and far longer than anyone would wait
                rows[-1].append("")
                continue
            own, direct = race(make(replace(case, a=case.a * quadratic)))
            rows[-1].append(f"{own / direct:.2f}× {duration(direct)}")
    print(table(["Recipe", *(f"{'Quadratic' if bent else 'Bill'}, {count:,}" for count, bent in columns)], rows))


if __name__ == "__main__":
    main()
