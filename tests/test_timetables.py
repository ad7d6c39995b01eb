"""Timetables whose answers were derived independently, and the errors for those that cannot be used."""

import pickle

import numpy as np
import pandas as pd
import pytest

import evopt
from evopt import V2G, InfeasibleError, InputError, Quadratic, Scenario, SiteLimit, Timetable, solve_offline
from tests.helpers import assert_close
from tests.test_known_cases import check, modes, one, routes

pytestmark = pytest.mark.filterwarnings("ignore::evopt.EvoptWarning")
BILL = Quadratic(0, [1, 0, 3, 0, 2])
START, HOUR = pd.Timestamp("2025-03-30", tz="Europe/Paris"), pd.Timedelta("1h")


def table(*rows):
    """Each row is a start, an end and its rules, for session 0 unless they say otherwise."""
    return Timetable([{"session": 0, "start": start, "end": end} | rules for start, end, rules in rows])


def trip(kwh, **more):
    return {"max_kw": 0, "used_kwh": kwh} | more


TRIPS = table((1, 2, trip(6)), (3, 4, trip(8)))


def van(**more):
    return one(0, [0] * 5, **{"initial_kwh": 2, "capacity_kwh": 10} | more)


@routes
@modes
def test_a_van_with_two_trips(solver, solve):
    check(solve(van(), BILL, solver, [TRIPS]), power=[8, 0, 4, 0, 2], cost=24, prices=[2], span=[[2, 2]])


@routes
@modes
def test_a_target(solver, solve):
    scenario, cost = one(12, [0] * 4, max_kw=7, initial_kwh=10), Quadratic(0, [0.3, 0.3, 0.1, 0.1])
    schedule = solve(scenario, cost, solver, [table((0, 2, {"target_kwh": 15}))])
    check(schedule, power=[2.5, 2.5, 3.5, 3.5], cost=2.2, prices=[0.1])
    assert_close(schedule.dual("battery_floor"), [0, 0.2, 0, 0], 1e-6)


@routes
@modes
@pytest.mark.parametrize(
    ("rules", "power", "price"),
    [({"max_kw": 1}, [1, 1, 5, 5], 10), ({"min_kw": 4}, [4, 4, 2, 2], 4), ({"target_kwh": 10}, [5, 5, 1, 1], 2)],
)
def test_one_rule_in_the_first_half(solver, solve, rules, power, price):
    check(solve(one(12, [0] * 4), None, solver, [table((0, 2, rules))]), power=power, prices=[price])


@routes
@modes
def test_a_van_that_ends_as_full_as_it_came_has_the_price_of_its_last_kwh(solver, solve):
    schedule = solve(van(initial_kwh=10), BILL, solver, [TRIPS])
    check(schedule, power=[0, 0, 4, 0, 10], prices=[2], span=[[2, np.inf]])


@routes
def test_a_battery_is_bounded_at_the_very_time_of_a_trip(solver):
    """It leaves full in the middle of the cheap slot, and must have its 9 kWh by then."""
    terms = [table((0.5, 1.5, trip(9)))]
    scenario = one(0, [0] * 3, max_kw=20, initial_kwh=2, capacity_kwh=10)
    check(solve_offline(scenario, Quadratic(0, [1, 3, 2]), solver, terms), power=[8, 0, 1])
    check(solve_offline(scenario, Quadratic(0, [3, 1, 2]), solver, terms), power=[7, 2, 0])


@routes
def test_a_van_does_not_discharge_while_it_is_away(solver):
    scenario = one(0, [0, 9, 9, 0], max_kw=9, max_discharge_kw=9, initial_kwh=20, capacity_kwh=40)
    check(solve_offline(scenario, None, solver, [V2G(), table((1, 2, trip(3)))]), load=[4, 9, 4, 4])


@pytest.mark.parametrize("solver", ["OSQP", "CLARABEL"])
@modes
def test_losses_are_charged_on_top_of_trips(solver, solve):
    check(solve(van(), BILL, solver, [TRIPS, V2G(0.8)]), power=[10, 0, 5, 0, 2.5])


def test_a_model_takes_a_timetable():
    model = evopt.OfflineModel(van(), BILL, [TRIPS])
    assert model.problem.solve("HIGHS") == pytest.approx(24)
    assert model.energy.dual_value == pytest.approx([2])
    model.update(energy_kwh=[3])
    check(model.solve(), power=[8, 0, 4, 0, 5])


def test_several_timetables_count_as_one():
    check(solve_offline(van(), BILL, terms=[table((3, 4, trip(8))), table((1, 2, trip(6)))]), power=[8, 0, 4, 0, 2])
    assert solve_offline(one(4, [0, 0]), terms=[Timetable(pd.DataFrame())]).cost == 8


@pytest.mark.parametrize("as_given", [lambda time: time, pd.Timestamp.isoformat, lambda time: time.tz_convert("UTC")])
def test_times_on_the_clock_across_a_clock_change(as_given):
    stay = {"arrival": START, "departure": START + 5 * HOUR, "energy_kwh": 0, "initial_kwh": 2, "capacity_kwh": 10}
    rows = [
        (as_given(START + k * HOUR), as_given(START + (k + 1) * HOUR), trip(kwh, session="van"))
        for k, kwh in ((1, 6), (3, 8))
    ]
    scenario = Scenario(pd.DataFrame(stay, index=["van"]), slot="1h")
    check(solve_offline(scenario, BILL, terms=[pickle.loads(pickle.dumps(table(*rows)))]), power=[8, 0, 4, 0, 2])


def test_the_baselines_charge_only_when_the_van_is_there_and_has_room():
    for schedule in (evopt.plug_and_charge(van(), BILL, [TRIPS]), evopt.simulate(van(), "llf", BILL, [TRIPS])):
        check(schedule, power=[8, 0, 6, 0, 0], cost=26)
        assert not schedule.shortfall.any() and not schedule.notes


@pytest.mark.parametrize(
    ("power", "broken"),
    [([8, 1, 3, 0, 2], "power bounds"), ([9, 0, 3, 0, 2], "battery"), ([8, 0, 3, 0, 3], "timetable")],
)
def test_verify_finds_a_broken_row(power, broken):
    assert evopt.evaluate(van(), [power], BILL, [TRIPS]).verify().residuals[broken] > 0.05


@routes
@modes
@pytest.mark.parametrize(("max_kw", "limits"), [(3, []), (9, [SiteLimit(3)])])
def test_a_trip_that_cannot_be_met(solver, solve, max_kw, limits):
    """It sets out with 5 kWh for 6, and with 3 for 8."""
    with pytest.raises(InfeasibleError, match="session 0 is 1 kWh short for its trip from 1 to 2") as caught:
        solve(van(max_kw=max_kw), BILL, solver, [TRIPS, *limits])
    assert (caught.value.shortfall, caught.value.slots) == ({0: pytest.approx(6)}, [1, 3])
    with pytest.warns(evopt.EvoptWarning, match="5 kWh short for its trip from 3 to 4"):
        schedule = solve(van(max_kw=max_kw, shortfall="allow"), BILL, solver, [TRIPS, *limits])
    check(schedule, power=[3, 0, 3, 0, 2])
    assert_close(schedule.shortfall, [6], 1e-6)


@routes
@modes
@pytest.mark.parametrize("limit", [table((0, 2, {"max_kw": 1})), SiteLimit([1, 1, 9, 9])])
def test_a_missed_target_counts_as_shortfall_and_is_made_up_for(solver, solve, limit):
    terms = [table((None, 2, {"target_kwh": 5})), limit]
    with pytest.raises(InfeasibleError, match="session 0 is 3 kWh short for its target at 2"):
        solve(one(12, [0] * 4), None, solver, terms)
    schedule = solve(one(12, [0] * 4, shortfall="allow"), None, solver, terms)
    check(schedule, power=[1, 1, 5, 5])
    assert_close(schedule.shortfall, [3], 1e-6)


@routes
@modes
@pytest.mark.parametrize(
    ("priority", "shortfall"), [([0, 0, 0], [1, 2, 6]), ([1, 0, 0], [0, 3, 6]), ([0, 0, 1], [3, 6, 0])]
)
def test_trips_come_first_within_a_priority_and_share_what_is_missing(solver, solve, priority, shortfall):
    columns = {"shortfall": "allow", "priority": priority}
    scenario = Scenario.from_arrays([0, 0, 0], [2, 2, 1], [0, 0, 6], [0, 0], **columns)
    terms = [table((1, 2, trip(3)), (1, 2, trip(6, session=1))), SiteLimit(6)]
    assert_close(solve(scenario, None, solver, terms).shortfall, shortfall, 1e-6)


@routes
@pytest.mark.parametrize("shortfall", ["raise", "allow"])
def test_a_min_kw_never_gives_way(solver, shortfall):
    with pytest.raises(InfeasibleError, match="session 0: by 2, min_kw in the Timetable makes it take 2 kWh more"):
        solve_offline(one(6, [0] * 4, shortfall=shortfall), None, solver, [table((0, 2, {"min_kw": 4}))])
    with pytest.raises(
        InfeasibleError, match=r"\(min_kw in the Timetable for session 0, .*import_limit\) cannot be met"
    ):
        solve_offline(one(9, [0] * 4, shortfall=shortfall), None, solver, [table((0, 2, {"min_kw": 4})), SiteLimit(3)])


@pytest.mark.parametrize(
    ("rows", "message"),
    [
        ([(0, 1, trip(1, session="0"))], r"row 0 \(session 0\) of the Timetable: there is no such session"),
        ([(0, 1, trip(1, session=None))], "names no session"),
        ([(0, 1, trip(1)), (4, 6, trip(1))], "row 1 .* outside the session's stay, which is from 0 to 5"),
        ([(0, 0, {"target_kwh": 3})], "outside the session's stay"),
        ([(0, 3, {"min_kw": 2}), (2, 4, {"max_kw": 1})], "row 0 of the Timetable contradicts row 1 .* overlap at 2"),
        ([(0, 5, trip(1)), (1, 2, {"max_kw": 3}), (3, 4, trip(1))], "contradicts row 2 .* both are trips"),
        ([(0, 1, {"min_kw": 3, "max_kw": 2})], "its min_kw is above its max_kw"),
        ([(0, 1, {"min_kw": 12})], "above the session's own max_kw"),
        ([(2, 2, trip(1))], "its end must be after its start"),
        ([(None, 2, trip(1))], "start or end is missing"),
        ([(0, 1, trip(-1))], "used_kwh must not be negative"),
        ([(0, 1, {"used_kw": 1})], "'used_kw' of a Timetable looks like used_kwh"),
        ([(0, 1, {"route": 1})], "needs at least one of the columns"),
        ([(0, 1, {"max_kw": "fast"})], "max_kw of a Timetable must hold numbers"),
        ([(START, START + HOUR, trip(1))], "has zoned times, but the sessions have slot numbers"),
        ([("08:00", "09:00", trip(1))], "must be a timestamp or ISO 8601 text"),
    ],
)
def test_a_row_that_cannot_be_used(rows, message):
    with pytest.raises(InputError, match=message):
        solve_offline(van(max_kw=11), terms=[table(*rows)])


def test_blanks_may_be_empty_text_and_targets_need_no_start():
    rows = Timetable({"session": [0, 0], "end": [2, 3], "target_kwh": [10, ""]})
    check(solve_offline(one(12, [0] * 4), terms=[rows]), power=[5, 5, 1, 1])


def test_studies_count_what_trips_use():
    days = START + pd.to_timedelta([30, 54], "h")
    scenario = Scenario(pd.DataFrame({"arrival": days, "departure": days + 3 * HOUR, "energy_kwh": 0}), slot="1h")
    terms = [Timetable({"session": [0, 1], "start": days + HOUR, "end": days + 2 * HOUR} | trip([4, 6]))]
    rows = evopt.sweep(scenario, ["offline"], terms=terms, by_day=True, jobs=1)
    assert rows[["delivered_kwh", "cost", "mean_price"]].to_numpy().tolist() == [[4, 16, 0], [6, 36, 0]]
    online, offline = (solve(van(), BILL, terms=[TRIPS]) for solve in (evopt.solve_online, solve_offline))
    assert evopt.fairness(online, offline).revenue == 14 * 2
