"""Matrices, integers, labelled duals and new tariffs."""

import cvxpy as cp
import highspy
import numpy as np
import pandas as pd
import pytest

import evopt
from evopt import V2G, DemandCharge, OfflineModel, Quadratic, Scenario, SiteLimit, solve_offline, solve_online
from tests.helpers import assert_close
from tests.mixes import random_site
from tests.models.test_terms import Custom

pytestmark = pytest.mark.filterwarnings("ignore::evopt.EvoptWarning")
BILL, ONE = Quadratic(0, [0.1, 0.3]), Scenario.from_arrays([0], [2], [6], [0, 0])


def cost_from_file(model, path):
    model.export(path)
    solver = highspy.Highs()
    solver.setOptionValue("output_flag", False)
    solver.readModel(str(path))
    solver.run()
    assert solver.getModelStatus() == highspy.HighsModelStatus.kOptimal
    return solver.getObjectiveValue()


@pytest.mark.parametrize("kind", [OfflineModel, evopt.ArrivalModel, evopt.SingleClassModel])
@pytest.mark.parametrize("seed", range(8))
def test_highs_reaches_our_cost_from_the_file(tmp_path, kind, seed):
    mix = random_site(seed, "degenerate", 1 if kind is evopt.SingleClassModel else 8)
    model = kind(mix.scenario(), mix.cost(), mix.terms())
    assert cost_from_file(model, tmp_path / "p.mps") == pytest.approx(model.solve().cost, rel=1e-6, abs=1e-6)


def test_matrices_are_in_kw_and_currency():
    scenario = Scenario.from_arrays([0], [2], [200], [100, 0], 0.5, max_kw=900)
    found = OfflineModel(scenario, Quadratic(1, [0, 4]), [SiteLimit(400)]).matrices()
    x = np.array([151, 249, 151, 249])
    assert x @ found.P @ x / 2 + found.q @ x + found.constant == pytest.approx(0.5 * (251**2 + 249**2 + 4 * 249))
    assert_close([*found.upper, *found.row_upper[found.rows["energy"]]], [900, 900, 300, 400, 200], 1e-12)
    assert_close(found.A @ x, found.row_lower, 1e-12)
    with pytest.raises(evopt.InputError, match="Quadratic"):
        OfflineModel(scenario, evopt.Exponential(99)).matrices()


def on_or_off(plan):
    on = cp.Variable(len(plan.slot), boolean=True)
    plan.add_constraint("least", 2 * on <= plan.power)
    plan.add_constraint("most", plan.power <= 5 * on)


@pytest.mark.parametrize("solve", [solve_offline, solve_online])
@pytest.mark.parametrize("solver", ["auto", "HIGHS", "SCIPY", "SCIP"])
def test_an_integer_term(solve, solver):
    schedule = solve(ONE, BILL, solver, [Custom(on_or_off)])
    assert_close([*schedule.total_load, schedule.cost, schedule.prices[0]], [4, 2, 1, 0.1], 1e-6)
    assert (schedule.solver, "integer variables fixed" in schedule.notes[0], schedule.verify().ok) == (
        solver.replace("auto", "HIGHS"),
        True,
        True,
    )


def test_integers_with_a_shortfall_a_quadratic_cost_a_file_or_the_wrong_solver(tmp_path):
    crowded = Scenario.from_arrays([0, 0], [1, 1], [2, 3], [0], shortfall="allow")
    assert_close(
        solve_offline(crowded, Quadratic(0, 1), terms=[Custom(on_or_off), SiteLimit(3.5)]).shortfall, [2, 0], 1e-6
    )
    assert_close(solve_offline(ONE, Quadratic(1, [0, 8]), terms=[Custom(on_or_off)]).total_load, [4, 2], 1e-6)
    assert cost_from_file(OfflineModel(ONE, BILL, [Custom(on_or_off)]), tmp_path / "p.mps") == pytest.approx(1)
    with pytest.raises(evopt.SolverError, match="has integer variables; try HIGHS"):
        solve_offline(ONE, BILL, "CLARABEL", [Custom(on_or_off)])


@pytest.mark.parametrize("where", ["problem", "term"])
def test_an_embedding_problem_with_integers(where):
    model, on = OfflineModel(ONE, BILL, [Custom(on_or_off)] * (where == "term")), cp.Variable(2, boolean=True)
    own = [2 * on <= model.power, model.power <= 5 * on] * (where == "problem")
    problem = cp.Problem(cp.Minimize(model.objective), model.constraints + own)
    problem.solve("HIGHS")
    schedule = model.schedule(problem)
    assert_close([*schedule.total_load, schedule.prices[0]], [4, 2, 0.1], 1e-6)
    assert any("integer variables fixed" in note for note in schedule.notes)


def test_a_term_reads_text_columns_and_the_load_of_a_subset():
    def lots(plan):
        assert plan.column("lot").tolist() == ["A", "A", "B", "B", "C", "C"]
        plan.add_constraint("named", plan.load_of(lot=["A", "B"])[0] <= 1)
        plan.add_constraint("masked", plan.load_of(plan.sessions["lot"] == "C")[0] <= 2)

    scenario = Scenario.from_arrays([0] * 3, [2] * 3, 4, [0, 0], lot=list("ABC"))
    schedule = solve_offline(scenario, terms=[Custom(lots)])
    assert_close(schedule.total_load, [3, 9], 1e-6)
    assert schedule.verify().ok


@pytest.mark.parametrize("solver", ["explicit", "CLARABEL"])
def test_duals_are_labelled_offline_and_through_an_online_run(solver):
    hours = pd.date_range("2025-06-02 08:00", periods=4, freq="h")
    table = pd.DataFrame(
        {
            "arrival": hours[:2],
            "departure": hours[3],
            "energy_kwh": [3, 4],
            "max_discharge_kw": [1, 0],
            "initial_kwh": 0,
        },
        index=["van", "car"],
    )
    arguments = Scenario(table, slot="1h"), Quadratic(b=[0, 0, 8]), solver, [SiteLimit(3), V2G()]
    best, live = solve_offline(*arguments), solve_online(*arguments)
    assert best.dual("import_limit").round(5).to_dict() == dict(zip(hours, [4, 4, 0], strict=False))
    assert best.dual("energy").round(5).to_dict() == {"van": 10, "car": 10}
    assert best.dual("battery_floor").index.tolist() == [("van", hour) for hour in hours[:3]]
    assert_close(live.dual("import_limit"), live.limit_prices["import_limit"], 1e-6)
    assert_close(live.dual("energy")[["van", "car"]], live.prices, 1e-6)
    assert live.dual("battery_floor").index.equals(best.dual("battery_floor").index)
    with pytest.raises(evopt.InputError, match="has energy, load"):
        best.dual("ramp")


def test_a_users_dual_is_labelled_by_its_length_or_on_request():
    cap = Custom(lambda plan: plan.add_constraint("cap", plan.power <= 4))
    schedule = solve_offline(ONE, BILL, terms=[cap])
    with pytest.raises(evopt.InputError, match="by slot or by entry"):
        schedule.dual("cap")
    assert schedule.dual("cap", by="entry").round(6).to_dict() == {(0, 0): 0.2, (0, 1): 0}


@pytest.mark.parametrize("terms", [[], [SiteLimit(5), DemandCharge(1)]])
@pytest.mark.parametrize("a", [0, 0.5])
def test_a_new_tariff_keeps_the_model(terms, a):
    scenario = Scenario.from_arrays([0, 1], [3, 3], [6, 9 if terms else 2], [-2, 0, 3], shortfall="allow")
    model = OfflineModel(scenario, Quadratic(a, [1, 2, 3], 0), terms)
    problem = model.problem
    for cost in (Quadratic(2 * a, [3, 1, 2], 0.5), Quadratic(a, [5, 4, 1])):
        model.update(cost=cost)
        fresh = solve_offline(scenario, cost, terms=terms)
        assert_close([model.solve().cost, *model.solve().total_load], [fresh.cost, *fresh.total_load], 1e-6)
        assert model.problem is problem
        assert problem.solve("CLARABEL") == pytest.approx(fresh.cost, rel=1e-6)
    model.update(cost=Quadratic(1 - 2 * a, 1))
    assert model.solve().cost == pytest.approx(solve_offline(scenario, Quadratic(1 - 2 * a, 1), terms=terms).cost)
