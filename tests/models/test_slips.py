"""A user's slips with models and terms get an error or a note that names them."""

import cvxpy as cp
import numpy as np
import pytest

import evopt
from evopt import DemandCharge, InputError, OfflineModel, Quadratic, Scenario, SiteLimit, SolverError, solve_offline
from tests.models.test_terms import Custom

TWO = Scenario.from_arrays([0, 2], [4, 4], [4, 6], [0] * 4, max_kw=7, feeder=["A", "B"])


@pytest.mark.parametrize(
    ("write", "words"),
    [
        (lambda plan: setattr(plan, "max_kw", cp.Parameter(value=7.0)), "max_kw with one number per entry"),
        (lambda plan: plan.add_cost(cp.Minimize(cp.sum(plan.power))), "must be a scalar expression"),
        (lambda plan: plan.add_loss(plan.total_load), "one value per entry"),
        (lambda plan: plan.add_constraint("cap", plan.total_load <= cp.Parameter(name="kw")), "'kw' .* has no value"),
        (lambda plan: plan.add_constraint("cap", plan.total_load <= 5, np.arange(4)), "a mask of True or False"),
    ],
)
def test_a_term_that_writes_the_wrong_thing(write, words):
    with pytest.raises(InputError, match=words):
        solve_offline(TWO, terms=[Custom(write)])


@pytest.mark.parametrize("solve", [solve_offline, evopt.solve_online])
def test_a_misspelt_column_in_a_term_is_noted(solve):
    with pytest.warns(evopt.EvoptWarning, match="column 'Feeder', which no session has"):
        solve(TWO, terms=[Custom(lambda plan: plan.add_constraint("cap", plan.load_of(Feeder="A") <= 1))])


def test_a_slot_length_is_not_taken_for_a_column():
    with pytest.raises(InputError, match="slot_hours=0.25, not slot='15min'"):
        Scenario.from_arrays([0], [4], [1], [0] * 4, slot="15min")
    assert Scenario.from_arrays([0], [4], [1], [0] * 4, slot="north").sessions["slot"].tolist() == ["north"]


@pytest.mark.parametrize("later", ["solve", "tariff"])
def test_an_answer_that_has_been_replaced_is_not_read(later):
    model = OfflineModel(TWO)
    problem = cp.Problem(cp.Minimize(model.objective), [*model.constraints, model.total_load[-1] <= 2])
    problem.solve("CLARABEL")
    if later == "solve":
        model.solve()
    else:
        model.problem.param_dict["tariff"].value = np.arange(4.0)
    with pytest.raises(SolverError, match="replaced this problem's answer"):
        model.schedule(problem)


def test_the_solver_is_blamed_for_the_right_thing():
    with pytest.raises(SolverError, match="OSQP refused the options"):
        solve_offline(TWO, solver="OSQP", max_iters=100)
    with pytest.raises(SolverError, match="OSQP cannot solve this model, which is conic"):
        solve_offline(TWO, None, "OSQP", [Custom(lambda plan: plan.add_cost(cp.norm(plan.power)))], max_iter=100)
    (model := OfflineModel(TWO)).problem.solve("SCIP")
    with pytest.raises(SolverError, match="left no duals"):
        model.schedule(model.problem)


def test_scored_powers_note_a_limit_that_nothing_could_keep():
    scenario = Scenario.from_arrays([0], [2], [2], [8, 0], max_kw=5)
    with pytest.warns(evopt.EvoptWarning, match="so the total load passes it by up to 3 kW in slots 0"):
        assert evopt.simulate(scenario, "edf", terms=[SiteLimit(5)]).verify().ok


def test_a_cross_check_passes_over_a_need_too_small_for_a_solver():
    scenario = Scenario.from_arrays([0, 0], [4, 4], [20, 1e-7], [0] * 4, max_kw=7)
    assert evopt.cross_check(scenario, Quadratic(0, [1, 2, 3, 4]), ["CLARABEL"], [DemandCharge(5)]).ok


@pytest.mark.filterwarnings("ignore::evopt.EvoptWarning")
def test_a_users_own_integer_solve_is_read_after_ours():
    def write(plan):
        plan.add_constraint("on or off", plan.power == 2 * cp.Variable(len(plan.slot), boolean=True))

    model = OfflineModel(Scenario.from_arrays([0], [3], [2], [0] * 3), Quadratic(0, 0.1), [Custom(write)])
    model.solve("HIGHS")
    model.problem.solve("SCIPY")
    chosen = model.power.value.copy()
    schedule = model.schedule(model.problem)
    assert schedule.solver == "SCIPY" and np.allclose(schedule.total_load, chosen, atol=1e-6)
