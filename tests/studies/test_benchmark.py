"""A researcher's own method beside the solvers, and beside the other policies."""

import time

import numpy as np
import pytest

import evopt
from evopt.cli import main


def evenly(state):
    return (
        state.sessions["remaining_kwh"]
        / state.sessions["remaining_hours"]
        * state.sessions["available_kw"]
        / state.sessions["max_kw"]
    )


def test_a_users_methods_are_timed_and_verified():
    methods = {
        "exact": lambda scenario, cost, terms: evopt.solve_offline(scenario, cost, terms=terms).power_matrix,
        "evenly": evenly,
        "nothing": lambda scenario: np.zeros((10, 24)),
        "broken": lambda scenario: 1 / 0,
    }
    table = evopt.benchmark(methods, families=["mixed"], sizes=[(10, 24)], solvers=["OSQP", "SCS"], seeds=2).set_index(
        "method"
    )
    statuses = table["status"].str.partition(":")[0].to_dict()
    assert statuses == dict.fromkeys(["explicit", "OSQP", "lean SCS", "exact"], "ok") | {
        "evenly": "inexact",
        "nothing": "infeasible",
        "broken": "failed",
    }
    assert table.loc["evenly", "cost_error"] > 1e-3 and table.loc["evenly", "breach"] < 1e-9
    assert (table.loc[["explicit", "exact", "evenly"], "seeds"] == 2).all() and table["median_s"].drop(
        "broken"
    ).notna().all()


def test_the_command(tmp_path, capsys):
    assert main(["benchmark", "--quick", "--problem", "limit", "--solver", "CLARABEL", "--out", str(tmp_path)]) == 0
    assert "| limit | office | 10 × 24 |" in capsys.readouterr().out
    assert (tmp_path / "benchmark.csv").exists()
    with pytest.raises(evopt.InputError, match="problem Q is unknown"):
        evopt.benchmark(problems=["Q"])


def test_a_sweep_takes_rules_arrays_and_axes_of_costs_and_terms():
    scenario = evopt.Scenario.from_arrays([0], [2], [4], [0, 0], max_kw=4, shortfall="allow")
    policies = {"llf": "llf", "rule": evenly, "array": lambda scenario: [[0, 4]]}
    costs, terms = (
        {"square": evopt.Quadratic(), "bill": evopt.Quadratic(0, [1, 2])},
        {"open": [], "tight": [evopt.SiteLimit(1)]},
    )
    rows = evopt.sweep(scenario, policies, cost=costs, terms=terms, jobs=1)
    assert rows["cost"].tolist() == [16, 8, 16, 2, 8, 16, 4, 6, 8, 3, 6, 8]
    assert rows.loc[9, ["cost_label", "terms_label", "delivered_kwh"]].tolist() == ["bill", "tight", 2]
    assert "infeasible" in rows["notes"][10]
    assert list(rows).index("delivered_kwh") < list(rows).index("cost")


def test_a_method_that_holds_much_memory_is_still_checked():
    def hoarding(scenario):
        if len(scenario.sessions) > 10 and not hasattr(evopt, "hoard"):
            evopt.hoard = np.ones(50_000_000)
            time.sleep(1.1)  # the pool looks at its workers once a second
        return evopt.solve_offline(scenario)

    table = evopt.benchmark(hoarding, families=["office"], sizes=[(11, 24)], solvers=[], quick=True)
    assert table["status"].tolist() == ["ok", "ok"]
