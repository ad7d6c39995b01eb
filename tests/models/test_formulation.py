"""`model.problem` is plain CVXPY, in the user's units."""

import ast
from pathlib import Path

import cvxpy as cp
import numpy as np
import pandas as pd
import pytest

import evopt
from evopt import V2G, DemandCharge, OfflineModel, Quadratic, Scenario, SiteLimit, solve_offline
from evopt.models import dual_range
from tests.helpers import SOLVERS, assert_close

TWO = Scenario.from_arrays([0, 2], [4, 4], [4, 6], [0] * 4)
TIGHT = {"tol_gap_abs": 1e-12, "tol_gap_rel": 1e-12, "tol_feas": 1e-12}


@pytest.mark.parametrize("hours", [1, 0.25])
def test_the_problem_alone_gives_kw_and_cups(hours):
    model = OfflineModel(Scenario.from_arrays([0, 2], [4, 4], np.multiply(hours, [4, 6]), [0] * 4, hours))
    assert model.problem.solve("CLARABEL", **TIGHT) == pytest.approx(26 * hours)
    assert_close(model.energy.dual_value, [4, 6], 1e-6)
    assert_close(model.total_load.value, [2, 2, 3, 3], 1e-6)
    assert_close(model.power.value, [2, 2, 0, 0, 3, 3], 1e-6)
    assert isinstance(model.power, cp.Variable) and isinstance(model.total_load, cp.Variable)


@pytest.mark.parametrize("solver", SOLVERS)
def test_our_own_solve_leaves_the_same_in_the_model(solver):
    (model := OfflineModel(TWO)).solve(solver)
    assert_close([*model.energy.dual_value, *model.total_load.value], [4, 6, 2, 2, 3, 3], 1e-6)


def test_the_problem_prints_in_names():
    printed = str(OfflineModel(TWO, terms=[SiteLimit(5), DemandCharge(2)]).problem)
    for words in ("tariff @ total_load", "energy_kwh", "sum_over_stay @ power", "total_load <= import_limit", "peak"):
        assert words in printed
    assert "var" not in printed and "param" not in printed


@pytest.mark.parametrize("cost", [None, Quadratic(0, [3, 1, 2, 4]), Quadratic(0.5, 2, sell=1)])
@pytest.mark.parametrize("terms", [[], [SiteLimit(5), DemandCharge(2), V2G(0.9)]])
def test_the_data_are_named_parameters(cost, terms):
    scenario = Scenario.from_arrays([0, 2], [4, 4], [4, 6], [-3, 0, 1, 0], max_kw=5, max_discharge_kw=2)
    problem = OfflineModel(scenario, cost, terms).problem
    assert problem.is_dpp() and {"energy_kwh", "base_load", "tariff"} <= set(problem.param_dict)
    assert problem.param_dict["energy_kwh"].value.tolist() == [4, 6]
    assert problem.param_dict["base_load"].value.tolist() == [-3, 0, 1, 0]


@pytest.mark.parametrize("terms", [[], [SiteLimit(4.5)]])
def test_parameters_set_by_hand_are_what_is_solved(terms):
    model = OfflineModel(TWO, terms=terms)
    for name, value in {"energy_kwh": [5, 7], "base_load": [1, 0, 0, 0], "tariff": [0, 0, 9, 0]}.items():
        model.problem.param_dict[name].value = np.array(value, dtype=float)
    fresh = solve_offline(
        Scenario.from_arrays([0, 2], [4, 4], [5, 7], [1, 0, 0, 0]), Quadratic(1, [0, 0, 9, 0]), terms=terms
    )
    model.problem.solve("CLARABEL", **TIGHT)
    for schedule in (model.schedule(), model.solve()):
        assert_close([*schedule.prices, schedule.cost], [*fresh.prices, fresh.cost], 1e-6)
        assert schedule.verify().ok


@pytest.mark.filterwarnings("ignore::DeprecationWarning")
@pytest.mark.parametrize("terms", [[], [SiteLimit(4.2)]])
def test_cvxpylayers_differentiates_the_load(terms):
    torch, layers = pytest.importorskip("torch"), pytest.importorskip("cvxpylayers.torch")
    data = {"energy_kwh": [5.0, 6.0], "base_load": [1.0, 0.2, 0.5, 1.5], "tariff": [0.3, 0.1, 0.9, 0.4]}

    def site(energy_kwh, base_load, tariff):
        return Scenario.from_arrays([0, 2], [4, 4], energy_kwh, base_load, max_kw=7), Quadratic(1, tariff)

    model = OfflineModel(*site(**data), terms)
    given = {name: torch.tensor(each.value, requires_grad=True) for name, each in model.problem.param_dict.items()}
    layer = layers.CvxpyLayer(model.problem, list(model.problem.param_dict.values()), [model.total_load])
    weights = np.array([1.0, -2.0, 3.0, 0.5])
    (layer(*given.values(), solver_args={"eps": 1e-10})[0] @ torch.tensor(weights)).backward()
    for name, values in data.items():
        moved = [[data | {name: values + step * unit} for step in (1e-4, -1e-4)] for unit in np.eye(len(values))]
        loads = np.array([[solve_offline(*site(**each), terms=terms).total_load for each in pair] for pair in moved])
        assert_close(given[name].grad.numpy(), (loads[:, 0] - loads[:, 1]) @ weights / 2e-4, 1e-4)


def test_models_and_operators_say_what_they_hold():
    shown = repr(OfflineModel(TWO, terms=[SiteLimit(5)]))
    assert all(words in shown for words in ("problem P", "2 needing 10 kWh", "SiteLimit", "power (6)", "tariff"))
    assert "P(L_a)" in repr(evopt.ArrivalModel(TWO))
    operator = evopt.Operator(base_load=[0] * 4, slot="1h", terms=[SiteLimit(5)])
    operator.arrive("van", 4, 6)
    assert all(words in repr(operator) for words in ("Operator", "1 present", "SiteLimit"))


def test_nothing_private_is_taken_from_cvxpy():
    """Its modules are reached through `cp.` alone, and ruff refuses names that begin with an underscore."""
    for path in Path(evopt.__file__).parent.rglob("*.py"):
        for node in ast.walk(ast.parse(path.read_text(encoding="utf-8"))):
            names = (
                [each.name for each in node.names] if isinstance(node, ast.Import) else [getattr(node, "module", "")]
            )
            assert not any(str(name).startswith("cvxpy.") for name in names), path


def test_a_failure_in_ranging_keeps_the_schedule(monkeypatch):
    scenario = Scenario.from_arrays([0, 0, 1], [2, 2, 3], [3, 3, 2], [0] * 3, max_kw=2, feeder=["A", "B", "A"])
    terms = [SiteLimit([4, 2, 2]), evopt.GroupLimit("feeder", {"A": 2}), DemandCharge(1)]
    right = solve_offline(scenario, terms=terms)
    monkeypatch.setitem(dual_range._RANGING, "time_limit", 0.0)
    with pytest.warns(evopt.EvoptWarning, match="the ends of the price ranges could not all be settled"):
        schedule = solve_offline(scenario, solver="CLARABEL", terms=terms)
    assert_close([*schedule.total_load, schedule.cost], [*right.total_load, right.cost], 1e-6)
    assert (schedule.price_range["low"] >= right.price_range["low"] - 1e-6).all()
    assert (schedule.price_range["high"] <= right.price_range["high"] + 1e-6).all()


@pytest.mark.filterwarnings("ignore:a limit holds on each")
def test_real_stays_whose_prices_are_hard_to_range(real_data):
    if not (path := real_data.parent / "inputs" / "norway_ranges.csv").exists():
        pytest.skip("the file of these stays is not there")
    scenario = Scenario(pd.read_csv(path, parse_dates=["arrival", "departure"]), slot="1h", shortfall="allow")
    terms = [V2G(), DemandCharge(0.5, "day", 27), SiteLimit(evopt.time_of_use({"17:00": 10.5, "20:00": 21}))]
    schedule = solve_offline(scenario, Quadratic(1e-6), "CLARABEL", terms)
    assert schedule.cost == pytest.approx(773.7576, abs=1e-4)


def test_a_note_names_a_second_solver_that_moved_the_powers():
    scenario, bill = Scenario.from_arrays([0], [3], [3], [2, 0, 0]), Quadratic(0, 0.1)
    schedule = solve_offline(scenario, bill, "HIGHS")
    assert_close(schedule.total_load, [2, 1.5, 1.5], 1e-6)
    assert schedule.solver == "HIGHS" and "CLARABEL chose the flattest" in schedule.notes[0]
    assert solve_offline(scenario, bill, "CLARABEL").notes == ()
