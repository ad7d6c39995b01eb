"""An `Operator` takes every fact, and hands out the room that one frees."""

import cvxpy as cp
import numpy as np
import pandas as pd
import pytest

import evopt
from evopt import V2G, DemandCharge, Operator, Quadratic, SiteLimit
from tests.helpers import ROUTES, assert_close
from tests.models.test_terms import Custom
from tests.online.test_events import finish

routes = pytest.mark.parametrize("solver", ROUTES)
pytestmark = pytest.mark.filterwarnings("error::evopt.EvoptWarning")


def limited(slots, kw, solver="auto", max_kw=10):
    return Operator([0] * slots, "1h", max_kw=max_kw, shortfall="allow", terms=[SiteLimit(kw)], solver=solver)


@routes
def test_a_higher_limit_goes_to_one_who_asked_for_more(solver):
    operator = limited(6, 4.2, solver, 11)
    quoted = operator.arrive("a", 6, 50)
    operator.advance()
    operator.revise(terms=[SiteLimit(11)])
    finish(operator)
    schedule = operator.schedule()
    assert_close([schedule.total_load.sum(), schedule.shortfall["a"], schedule.prices["a"]], [50, 0, quoted], 1e-6)
    assert schedule.verify().ok


@routes
@pytest.mark.parametrize("event", [lambda o: o.depart("A"), lambda o: o.update("A", energy_kwh=20)])
def test_room_that_a_vehicle_frees_goes_to_the_next(solver, event):
    operator = limited(4, 10, solver)
    operator.arrive("A", 4, 40)
    operator.advance()
    operator.arrive("B", 4, 20)
    operator.advance()
    event(operator)
    finish(operator)
    assert_close(operator.schedule().power_matrix.toarray()[1], [0, 0, 10, 10], 1e-6)
    assert operator.schedule().verify().ok


@routes
@pytest.mark.parametrize(("limit", "drawn"), [(12, [10, 2, 0]), (22, [10, 8, 4]), (40, [16, 16, 8])])
def test_promises_are_floors_and_the_rest_is_shared_by_the_usual_rule(solver, limit, drawn):
    # In the last slot the three lack 20, 20 and 10 kWh, of which 10, 0 and 0 are promised.
    operator = Operator([0] * 3, "1h", shortfall="allow", terms=[SiteLimit([0, 0, 10])], solver=solver)
    operator.arrive("a", 3, 20)
    operator.advance()
    operator.arrive("b", 3, 20), operator.arrive("c", 3, 10, priority=-(limit == 12))
    operator.advance()
    operator.revise(terms=[SiteLimit(limit)])
    assert_close(operator.power(), drawn, 1e-5)


@pytest.mark.parametrize("seed", range(12))
def test_freed_room_is_shared_as_in_plain_cvxpy(seed):
    rng, count = np.random.default_rng(seed), 5
    arrival, departure = np.sort(rng.integers(0, 3, count)), rng.integers(4, 9, count)
    need, max_kw, limit = rng.uniform(2, 30, count), rng.uniform(3, 9, count), rng.uniform(0, 9, 8)
    operator = limited(8, limit)
    for now in range(3):
        for label in np.flatnonzero(arrival == now).tolist():
            operator.arrive(label, departure[label], need[label], max_kw=max_kw[label])
        operator.advance()
    floor, drawn = (each.power_matrix.sum(axis=1) for each in (operator.plan(), operator.schedule()))
    operator.revise(terms=[SiteLimit(higher := limit[3:] + rng.uniform(0, 6, 5) * (rng.random(5) < 0.6))])

    power, asked = cp.Variable((count, 5), nonneg=True), np.minimum(need - drawn, max_kw * (departure - 3))
    served, present = cp.sum(power, axis=1), np.arange(3, 8) < departure[:, None]
    rules = [power <= max_kw[:, None] * present, cp.sum(power, axis=0) <= higher, served <= asked + 1e-9]
    rules += [served >= floor - 1e-9]
    rules += [cp.sum(served) >= cp.Problem(cp.Maximize(cp.sum(served)), rules).solve("HIGHS") - 1e-8]
    unfairness = cp.sum(cp.multiply((asked - served) ** 2, 1 / np.maximum(asked, 1e-3)))
    cp.Problem(cp.Minimize(unfairness), rules).solve("CLARABEL", tol_gap_abs=1e-12, tol_gap_rel=1e-12)
    assert_close(operator.plan().power_matrix.sum(axis=1), served.value, 1e-6, scale=10)


@routes
def test_asking_for_more_does_not_risk_the_promise(solver):
    operator = Operator([0] * 2, "1h", shortfall="allow", terms=[SiteLimit([0, 10])], solver=solver)
    operator.arrive("a", 2, 8)
    operator.advance()
    operator.update("a", energy_kwh=10), operator.arrive("b", 2, 90)
    assert_close(operator.power(), [8, 2], 1e-6)


def across_months(solver, peak_so_far_kw=0.0):
    tariff = evopt.time_of_use({"00:00": 0.3, "02:00": 0.1, "04:00": 0.3})
    site = {"start": "2025-01-31", "end": "2025-02-02 08:00", "slot": "1h", "max_kw": 11, "solver": solver}
    operator = Operator(**site, cost=Quadratic(0, tariff), terms=[DemandCharge(5, "month", peak_so_far_kw)])
    while operator.now < pd.Timestamp("2025-02-02"):
        operator.advance()
    return operator


@routes
@pytest.mark.parametrize("in_january", [0, 3])
def test_a_revised_peak_so_far_belongs_to_the_current_period(tmp_path, solver, in_january):
    operator, charge = across_months(solver, in_january), DemandCharge(5, "month", 8)
    operator.revise(terms=[charge])
    operator.advance()
    operator.revise(terms=[charge, SiteLimit(50)])
    operator.save(tmp_path / "site")
    operator = evopt.load(tmp_path / "site", terms=[charge])
    operator.arrive("a", "2025-02-02 08:00", 16)
    assert_close(finish(operator), [0, 8, 8, 0, 0, 0, 0], 1e-6)
    assert operator.schedule().cost == pytest.approx(5 * in_january + 5 * 8 + 1.6)
    assert operator.schedule().verify().ok


def test_a_peak_so_far_that_is_only_repeated_stays_in_its_period():
    operator = across_months("auto", 8)
    operator.revise(terms=[DemandCharge(5, "month", 8), SiteLimit(50)])
    operator.arrive("a", "2025-02-02 08:00", 16)
    assert_close(finish(operator), [2] * 8, 1e-9)


@routes
@pytest.mark.parametrize(("need", "power", "cost"), [(6, [0, 6, 0], 0.44), (1, [0, 1, 0], 0.5 - 2 * 0.08)])
@pytest.mark.parametrize("at_the_start", [False, True])
def test_an_import_price_below_the_sell_price(tmp_path, solver, need, power, cost, at_the_start):
    bill = Quadratic(0, [0.3, -0.02, 0.2], 0.08)
    operator = Operator(
        [1, -3, 1], "1h", max_kw=6, cost=bill if at_the_start else Quadratic(0, 0.1, 0.08), solver=solver
    )
    operator.arrive("a", 3, need)
    operator.revise(cost=bill)
    assert "true prices" in operator.plan().notes[0]
    assert operator.plan().cost == pytest.approx(cost, abs=1e-6)
    operator.save(tmp_path / "site")
    operator = evopt.load(tmp_path / "site")
    assert_close(finish(operator), power, 1e-6)
    operator.revise(cost=Quadratic(1))
    with pytest.warns(evopt.EvoptWarning, match="slots 1, which is not convex"):
        schedule = operator.schedule()
    assert (schedule.cost, schedule.verify().ok) == (pytest.approx(cost, abs=1e-6), True)


@routes
@pytest.mark.parametrize("slots_before", [0, 1])
def test_the_last_reading_of_a_vehicle_that_left_is_booked(solver, slots_before):
    operator = limited(4, 10, solver)
    operator.arrive("a", 4, 8)
    for _ in range(slots_before):
        operator.advance()
    operator.depart("a"), operator.arrive("b", 4, 0)
    operator.advance({"a": 3})
    with pytest.raises(evopt.InputError, match="has left"):
        operator.advance({"a": 3})
    schedule = operator.schedule()
    assert_close([schedule.total_load[slots_before], schedule.shortfall["a"]], [3, 5 - 2 * slots_before], 1e-6)
    assert schedule.verify().ok


def test_a_vehicle_that_outstays_its_departure_is_booked_with_a_warning():
    operator = limited(4, 10)
    operator.arrive("a", 1, 8)
    operator.advance({"a": 5})
    operator.arrive("b", 4, 0)
    with pytest.warns(evopt.EvoptWarning, match="after its departure"):
        operator.advance({"a": 3})
    schedule = operator.schedule()
    assert (schedule.power_matrix.toarray()[0].tolist(), schedule.verify().ok) == ([5, 3, 0, 0], True)


@routes
def test_a_discharge_that_cannot_be(solver):
    operator = limited(4, 99, solver, 50)
    operator.arrive("a", 4, 12)
    with pytest.warns(evopt.EvoptWarning, match="session a shows -700 kW, but it cannot discharge"):
        operator.advance({"a": -700})
    operator.advance({"a": -0.01})
    assert_close(finish(operator), [6, 6], 1e-6)


@routes
@pytest.mark.parametrize(("level", "drawn"), [(22, 23), (30, 15), (45, 5)])
def test_a_measured_level_keeps_the_level_wanted(solver, level, drawn):
    operator = Operator([0] * 4, "1h", solver=solver)
    quoted = operator.arrive("a", 4, 20, initial_kwh=20, capacity_kwh=50)
    operator.advance()
    operator.update("a", level_kwh=level)
    finish(operator)
    schedule = operator.schedule()
    assert_close([schedule.total_load.sum(), schedule.shortfall["a"], schedule.prices["a"]], [drawn, 0, quoted], 1e-6)
    assert schedule.verify().ok


@routes
def test_a_measured_level_bounds_a_discharge(solver):
    operator = Operator([0, 30, 0], "1h", cost=Quadratic(0, [9, 5, 1]), terms=[V2G()], solver=solver)
    operator.arrive("a", 3, 0, initial_kwh=20, min_kwh=10, max_kw=20, max_discharge_kw=6)
    operator.advance()
    operator.update("a", level_kwh=11)
    assert_close(finish(operator), [-1, 10], 1e-6)


@pytest.mark.parametrize(
    ("columns", "level", "message"),
    [
        ({}, 5, "pass initial_kwh"),
        ({"initial_kwh": 1, "capacity_kwh": 9}, 80, "above"),
        ({"initial_kwh": 1}, -1, "0 or"),
    ],
)
def test_a_level_that_cannot_be_used(columns, level, message):
    operator = limited(2, 9)
    operator.arrive("a", 2, 4, **columns)
    with pytest.raises(evopt.InputError, match=message):
        operator.update("a", level_kwh=level, energy_kwh=2)
    assert finish(operator) == [2, 2]


def test_a_departure_after_the_end_names_the_end():
    operator = Operator(start="2025-06-02 08:00", end="2025-06-02 12:00")
    operator.arrive("a", "2025-06-02 12:00", 1)
    late = "2025-06-02 13:00"
    for act in (lambda: operator.arrive("b", late, 1), lambda: operator.update("a", departure=late)):
        with pytest.raises(evopt.InputError, match=r"after the end of the last slot, 2025-06-02 12:00.*revise\(end="):
            act()


def test_each_slot_is_held_to_the_power_limit_that_it_had(tmp_path):
    operator = Operator([0] * 3, "1h", max_kw=11, shortfall="allow", cost=Quadratic(0, [1, 2, 3]))
    operator.arrive("a", 3, 14)
    operator.advance()
    operator.update("a", max_kw=2)
    finish(operator)
    operator.schedule().save(tmp_path / "run")
    for schedule in (operator.schedule(), evopt.load(tmp_path / "run")):
        assert (schedule.total_load.tolist(), schedule.notes) == ([11, 2, 1], ())
        assert schedule.verify().residuals["power bounds"] == 0


def test_a_battery_with_losses_can_still_give_back_all_that_it_planned():
    operator = Operator([0, 9], "1h", cost=Quadratic(0, [1, 9]), terms=[V2G(0.9)])
    operator.arrive("a", 2, 1, max_kw=20, max_discharge_kw=3)
    operator.advance()
    operator.revise(base_load=[9])
    assert_close(finish(operator), [-3], 1e-6)
    assert operator.schedule().verify().ok


def test_a_reading_that_a_users_term_cannot_survive_names_the_way_out():
    def by_the_second_slot(plan):
        plan.add_constraint("target", cp.sum(plan.charged_kwh[plan.slots[plan.slot] == 1]) >= 8 * (1 in plan.slots))

    operator = Operator([0] * 4, "1h", max_kw=5, terms=[Custom(by_the_second_slot)])
    operator.arrive("a", 4, 12)
    operator.advance({"a": 0})
    with pytest.raises(evopt.InfeasibleError, match=r"revise\(terms="):
        operator.power()
    operator.revise(terms=[])
    assert np.sum(finish(operator)) == pytest.approx(12)


@pytest.mark.parametrize(
    ("event", "blamed"),
    [
        (lambda o: o.revise(cost=Quadratic(2)), "a meter reading"),
        (lambda o: o.update("a", energy_kwh=35), "a meter reading"),
        (lambda o: o.revise(terms=[SiteLimit(9)]), "a meter reading or a revision"),
    ],
)
def test_a_later_event_takes_no_blame_from_a_meter(event, blamed):
    operator = limited(4, 10)
    operator.arrive("a", 4, 36)
    operator.advance({"a": 0})
    event(operator), finish(operator)
    with pytest.warns(evopt.EvoptWarning):
        assert operator.schedule().notes == (f"{blamed} took away energy that had been promised",)


def test_the_idle_meter_of_a_vehicle_that_left_changes_nothing():
    operator = limited(3, 10)
    operator.arrive("a", 1, 3)
    with pytest.raises(evopt.InputError, match="two readings"):
        operator.advance(pd.Series([1.0, 2.0], ["a", "a"]))
    operator.advance(), operator.advance({"a": -0.01}), operator.advance({"a": 0.01})
    assert (operator.schedule().total_load.tolist(), operator.schedule().sessions["departure"]["a"]) == ([3, 0, 0], 1)


def test_a_promise_does_not_creep_while_a_limit_gives_way():
    """More energy for the battery would ease the export limit, so each re-plan was tempted to round its promise up."""
    operator = Operator([-9] * 8, "1h", max_kw=5, shortfall="allow", solver="CLARABEL", terms=[SiteLimit(50, 1)])
    operator.arrive("a", 8, 1)
    for slot in range(8):
        operator.arrive(slot, slot + 1, 1)
        operator.advance()
    with pytest.warns(evopt.EvoptWarning, match="export limit"):
        assert operator.schedule().power_matrix[[0]].sum() == pytest.approx(1, abs=1e-8)
