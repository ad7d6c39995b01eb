"""Saved scenarios and schedules."""

import json

import cvxpy as cp
import numpy as np
import pandas as pd
import pytest

import evopt
from evopt import V2G, DemandCharge, GroupLimit, Quadratic, Scenario, SiteLimit
from tests.models.test_terms import Custom

pytestmark = pytest.mark.filterwarnings("ignore::evopt.EvoptWarning")
VIEWS = ("sessions", "total_load", "power", "prices", "price_range", "slot_prices", "limit_prices", "shortfall")


def rich(zone="Europe/Paris"):
    start = pd.Timestamp("2025-10-26", tz=zone)
    columns = {
        "energy_kwh": [9, 4, 30],
        "max_discharge_kw": 2.0,
        "lot": ["A", None, "A"],
        "booked": start,
        "vip": [True, False, True],
    }
    table = pd.DataFrame(
        {"arrival": start + pd.to_timedelta([0, 70, 100], "min"), "departure": start + pd.Timedelta("5h")} | columns,
        index=["a", 7, ("b", 1)],
    )
    return Scenario(table, pd.Series(np.arange(9.0), pd.date_range(start, periods=9, freq="h")), "30min", 7, "allow")


def again(thing, tmp_path, **more):
    thing.save(tmp_path / "saved")
    return evopt.load(tmp_path / "saved", **more)


def assert_same(loaded, saved, views):
    for view in views:
        pd.testing.assert_frame_equal(
            pd.DataFrame(getattr(loaded, view)), pd.DataFrame(getattr(saved, view)), check_exact=True
        )


@pytest.mark.parametrize(
    "scenario",
    [
        rich(),
        rich(None),
        rich("-07:00"),
        rich("UTC"),
        evopt.commuting_scenario(),
        Scenario.from_classes({(1, 2): 3}, [0, 1]),
        Scenario.from_arrays([], [], [], [1]),
    ],
)
def test_a_scenario_comes_back_whole(tmp_path, scenario):
    loaded = again(scenario, tmp_path)
    assert_same(loaded, scenario, ("sessions", "base_load"))
    assert evopt.solve_online(loaded).cost == evopt.solve_online(scenario).cost


@pytest.mark.parametrize("solve", [evopt.solve_offline, evopt.solve_online, evopt.plug_and_charge])
@pytest.mark.parametrize("cost", [Quadratic(0, evopt.time_of_use({"01:00": 1, "03:00": 2}), 0.5), evopt.Exponential(9)])
def test_a_schedule_comes_back_whole_and_verifies(tmp_path, solve, cost):
    saved = solve(
        rich(), cost, terms=[SiteLimit(99, 3), GroupLimit("lot", {"A": 14}), DemandCharge(2, "day", 1), V2G()]
    )
    loaded = again(saved, tmp_path)
    assert_same(loaded, saved, VIEWS)
    assert (loaded.cost, loaded.notes, loaded.solver, loaded.duals.keys()) == (
        saved.cost,
        saved.notes,
        saved.solver,
        saved.duals.keys(),
    )
    assert loaded.verify().residuals == saved.verify().residuals


def test_code_is_not_saved_but_can_be_given_again(tmp_path):
    cost, terms = (
        evopt.ConvexCost(np.square, lambda y: 2 * y, cp.square),
        [Custom(lambda plan: plan.add_cost(plan.power[0]))],
    )
    saved = evopt.solve_offline(rich(), cost, terms=terms)
    assert again(saved, tmp_path).cost == saved.cost
    with pytest.raises(evopt.InputError, match="ConvexCost is code"):
        again(saved, tmp_path).verify()
    assert "Custom, which was not saved" in again(saved, tmp_path, cost=cost).verify().unchecked[0]
    assert "optimality" in again(saved, tmp_path, cost=cost, terms=terms).verify().residuals
    operator = evopt.Operator([0, 0], "1h", cost=cost, terms=terms)
    with pytest.raises(evopt.InputError, match="Custom is code"):
        again(operator, tmp_path, cost=cost)
    assert again(operator, tmp_path, cost=cost, terms=terms).quote(2, 4) == pytest.approx(4.5)


def test_a_value_that_cannot_be_saved_leaves_the_old_file(tmp_path):
    rich().save(tmp_path / "saved")
    with pytest.raises(evopt.InputError, match="cannot save"):
        Scenario.from_arrays([0], [1], [1], [0], owner=[object()]).save(tmp_path / "saved")
    assert (len(evopt.load(tmp_path / "saved").sessions), len(list(tmp_path.iterdir()))) == (3, 1)


def test_other_files_are_refused(tmp_path):
    def manifest(**held):
        return np.frombuffer(json.dumps(held).encode(), np.uint8)

    rich().save(tmp_path / "whole")
    (tmp_path / "cut").write_bytes((tmp_path / "whole").read_bytes()[:-50])
    np.savez(tmp_path / "later.npz", manifest=manifest(evopt_format=3))
    np.savez(
        tmp_path / "pickled.npz",
        manifest=manifest(evopt_format=1, kind="scenario", content={"array": "x"}),
        x=np.array([{}]),
    )
    for name, message in {
        "cut": "damaged",
        "later.npz": "upgrade evopt",
        "pickled.npz": "damaged",
        "absent": "cannot read",
    }.items():
        with pytest.raises(evopt.InputError, match=message):
            evopt.load(tmp_path / name)
