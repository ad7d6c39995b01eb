"""Coupled problems whose answers were derived independently, and the errors for those that cannot be solved."""

import logging
import pickle

import cvxpy as cp
import numpy as np
import pandas as pd
import pytest

import evopt
from evopt import V2G, Flexibility, InputError, Quadratic, Scenario, solve_coupled
from evopt.coupled import rounds
from evopt.studies.benchmark.instances import Size, instance
from evopt.studies.workplace import DEMO_SESSIONS
from tests.coupled.test_mixes import entered  # noqa: F401
from tests.helpers import assert_close

pytestmark = pytest.mark.usefixtures("entered")
TARIFF = np.arange(1, 7)


def two_vehicles(hours=1.0):
    return Scenario.from_arrays([0, 0], [6, 6], np.array([2, 4]) * hours, [0] * 6, hours, max_kw=[2, 1])


def ramped(fleet, hours=1.0):
    ramp = cp.abs(cp.diff(fleet.total_load)) <= 1
    return cp.Problem(cp.Minimize(hours * TARIFF @ fleet.total_load), [ramp])


def test_the_envelope_holds_loads_that_the_fleet_cannot_draw():
    fleet = Flexibility(two_vehicles())
    expected = {"min_kw": [0] * 6, "max_kw": [3] * 6, "min_kwh": [0, 0, 1, 2, 3, 6], "max_kwh": [3, 4, 5, 6, 6, 6]}
    assert fleet.envelope().to_dict("list") == expected
    nearest = fleet.nearest([3, 0, 0, 0, 0, 3])
    assert_close([*nearest.total_load, nearest.cost], [2, 0.5, 0.5, 0.5, 0.5, 2, 3], 1e-12)
    assert nearest.verify(1e-9).ok and fleet.nearest([1, 2, 1, 1, 1, 0]).cost == pytest.approx(0, abs=1e-20)


@pytest.mark.parametrize("solver", ["CLARABEL", "OSQP", "HIGHS"])
@pytest.mark.parametrize("hours", [1, 0.25])
def test_a_ramp_limit(solver, hours):
    """One more kW of ramp in the first step moves half a kW from the second slot to the first."""
    problem = ramped(fleet := Flexibility(two_vehicles(hours)), hours)
    (schedule,) = solve_coupled(problem, [fleet], solver)
    for load in (schedule.total_load, fleet.total_load.value):
        assert_close(load, [2.5, 1.5, 1, 1, 0, 0], 1e-6)
    assert (problem.status, problem.value, schedule.solver) == ("optimal", pytest.approx(12.5 * hours), solver)
    assert_close(schedule.price_range, [[1.5, 1.5], [4, 5]], 1e-6)
    assert_close(schedule.prices, [1.5, 4], 1e-6)
    assert problem.constraints[0].dual_value[0] == pytest.approx(0.5 * hours, abs=1e-6)
    assert schedule.verify().ok and not schedule.notes


def test_a_price_that_depends_on_how_two_others_are_chosen():
    """The vehicle needs full power, so its last kWh is in the dearer of two slots that share a peak charge."""
    fleet = Flexibility(Scenario.from_arrays([0], [2], [4], [0, 0], max_kw=2))
    schedule = solve_coupled(cp.Problem(cp.Minimize(6 * cp.max(fleet.total_load))), fleet)
    assert_close(schedule.price_range, [[3, np.inf]], 1e-6)


def test_fleets_come_back_as_they_were_given(tmp_path):
    fleets = {"north": Flexibility(two_vehicles()), "south": Flexibility(two_vehicles())}
    total, mw = sum(fleet.total_load for fleet in fleets.values()), cp.Variable(6)
    problem = cp.Problem(cp.Maximize(-1e6 * cp.sum_squares(mw)), [balance := 1e-3 * total == mw])
    schedules = solve_coupled(problem, fleets)
    assert list(schedules) == ["north", "south"]
    assert_close([*(1e3 * mw.value), *schedules["south"].prices, problem.value], [2] * 6 + [4, 4, -24], 1e-6)
    assert_close(np.abs(balance.dual_value), [4e3] * 6, 1e-6)
    schedules["north"].save(tmp_path / "north.npz")
    assert evopt.load(tmp_path / "north.npz").verify().ok


def test_parameters_can_change_between_solves():
    fleet, limit = Flexibility(two_vehicles()), cp.Parameter()
    problem = cp.Problem(cp.Minimize(TARIFF @ fleet.total_load), [fleet.total_load <= limit])
    for limit.value, cost in ((1, 21), (2, 13), (9, 12)):
        solve_coupled(problem, fleet)
        assert problem.value == pytest.approx(cost)


def test_integers():
    """Two transformers of 1 kW cost 4 and leave a bill of 13; one leaves 21, and three leave 12."""
    fleet, count = Flexibility(two_vehicles()), cp.Variable(integer=True)
    problem = cp.Problem(cp.Minimize(TARIFF @ fleet.total_load + 2 * count), [fleet.total_load <= count])
    with pytest.warns(evopt.EvoptWarning, match="integer variables fixed"):
        solve_coupled(problem, fleet, "HIGHS")
    assert (count.value, problem.value) == pytest.approx((2, 17))


@pytest.mark.parametrize("square", [cp.square, lambda load: cp.sum_squares(load) / 96])
def test_squares_of_a_large_load_in_a_constraint(square):
    scenario = instance("P", Size("office", 300, 96), 0).scenario()
    fleet, flattest = Flexibility(scenario), evopt.solve_offline(scenario).total_load.to_numpy()
    most = cp.Variable()
    solve_coupled(problem := cp.Problem(cp.Minimize(most), [square(fleet.total_load) <= most]), fleet)
    assert problem.value == pytest.approx(square(flattest).value.max(), rel=1e-7)


@pytest.mark.filterwarnings("ignore::evopt.EvoptWarning")
def test_real_days_agree_with_the_built_in_terms():
    scenario = Scenario(evopt.read_sessions(DEMO_SESSIONS).iloc[:200], slot="1h", max_kw=7, shortfall="allow")
    tariff, fleet = np.where(scenario.slots.hour < 12, 0.1, 0.3), Flexibility(scenario)
    best = evopt.solve_offline(scenario, Quadratic(0, tariff), terms=[evopt.DemandCharge(5)])
    problem = cp.Problem(cp.Minimize(tariff @ fleet.total_load + 5 * cp.max(fleet.total_load)))
    schedule = solve_coupled(problem, fleet)
    assert problem.value == pytest.approx(best.cost, rel=1e-9)
    assert_close(schedule.price_range, best.price_range, 1e-7)
    assert_close(schedule.shortfall, best.shortfall, 1e-9)


def test_a_site_with_no_vehicles():
    fleet = Flexibility(Scenario.from_arrays([], [], [], [1, 2]))
    assert fleet.envelope().to_numpy().tolist() == [[1, 1, 1, 1], [2, 2, 3, 3]]
    schedule = solve_coupled(cp.Problem(cp.Minimize(cp.sum_squares(fleet.total_load))), fleet)
    assert_close([*schedule.total_load, *schedule.slot_prices], [1, 2, 2, 4], 1e-9)
    assert fleet.nearest(pd.Series([0, 0])).cost == 5


def test_a_load_inside_the_envelope_can_be_infeasible():
    fleet = Flexibility(two_vehicles())
    with pytest.raises(evopt.InfeasibleError, match="no load that the fleets can draw"):
        solve_coupled(cp.Problem(cp.Minimize(0), [fleet.total_load == [3, 0, 0, 0, 0, 3]]), fleet)


def test_rounds_are_reported_and_a_run_that_is_cut_short_says_how_far_off_it_is(monkeypatch, caplog):
    monkeypatch.setattr(rounds, "WHOLE", 0)
    monkeypatch.setattr(rounds, "MOST_ROUNDS", 1)
    fleet = Flexibility(two_vehicles())
    problem = cp.Problem(cp.Minimize(cp.sum_squares(fleet.total_load - [3, 0, 0, 0, 0, 3])))
    with caplog.at_level(logging.INFO, "evopt"), pytest.warns(evopt.EvoptWarning, match="by up to 1 kW"):
        schedule = solve_coupled(problem, fleet)
    assert "round 1: the fleets are up to 1 kW from" in caplog.text
    assert schedule.verify().ok and problem.status == "optimal_inaccurate"


class Own(evopt.Term):
    def apply(self, plan):
        pass


@pytest.mark.parametrize(
    ("term", "message"),
    [
        (evopt.DemandCharge(1), "has no cost, so it cannot take a DemandCharge"),
        (V2G(1, 0.1), "cannot take V2G's wear_per_kwh"),
        (V2G(0.9), "rules out V2G with losses"),
        (Own(), "rules out the terms Own"),
    ],
)
def test_terms_that_are_refused(term, message):
    with pytest.raises(InputError, match=message):
        Flexibility(two_vehicles(), [term])


def test_calls_that_are_refused():
    fleet, other = Flexibility(two_vehicles()), Flexibility(two_vehicles())
    both = cp.Problem(cp.Minimize(cp.max(fleet.total_load + other.total_load)))
    for problem, fleets, message in [
        (ramped(fleet), [], "one or more Flexibility"),
        (ramped(fleet), [two_vehicles()], "one or more Flexibility"),
        (ramped(fleet), [fleet, fleet], "twice"),
        (ramped(fleet), [fleet, other], "does not use the total_load of fleet 1"),
        (both, [fleet], "not among the fleets"),
        (cp.Problem(cp.Maximize(cp.max(fleet.total_load))), [fleet], "not convex"),
        (cp.Minimize(0), [fleet], "must be a cvxpy.Problem"),
    ]:
        with pytest.raises(InputError, match=message):
            solve_coupled(problem, fleets)


def test_a_failed_solve_leaves_no_earlier_answer():
    fleet, limit = Flexibility(two_vehicles()), cp.Parameter(value=2.0)
    solve_coupled(problem := cp.Problem(cp.Minimize(TARIFF @ fleet.total_load), [fleet.total_load <= limit]), fleet)
    limit.value = 0.9
    with pytest.raises(evopt.InfeasibleError):
        solve_coupled(problem, fleet)
    assert (problem.status, problem.value, fleet.total_load.value) == ("infeasible", np.inf, None)


def test_fleets_on_different_slots_get_a_note():
    fleets = [Flexibility(two_vehicles(hours)) for hours in (1, 0.25)]
    with pytest.warns(evopt.EvoptWarning, match="slots differ in their start or length"):
        solve_coupled(cp.Problem(cp.Minimize(cp.max(sum(fleet.total_load for fleet in fleets)))), fleets)


def test_a_fleet_can_be_sent_to_another_process():
    fleet = Flexibility(Scenario.from_arrays([0] * 400, [6] * 400, [4] * 400, [0] * 6, max_kw=7))
    fleet.envelope()
    assert pickle.loads(pickle.dumps(fleet)).nearest(1).verify().ok
