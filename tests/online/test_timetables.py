"""An `Operator` under a timetable."""

import numpy as np
import pytest

import evopt
from evopt import Operator, SiteLimit, solve_online
from tests.explicit.test_sites import UNSCALED, seeds
from tests.explicit.test_timetables import solved
from tests.helpers import assert_close
from tests.mixes import random_depot
from tests.online.test_events import finish, routes
from tests.online.test_procedure import replay
from tests.test_timetables import BILL, TRIPS, table, trip

pytestmark = pytest.mark.filterwarnings("ignore::evopt.EvoptWarning")


def with_van(solver="auto", terms=(TRIPS,), **more):
    operator = Operator([0] * 5, "1h", max_kw=11, cost=BILL, solver=solver, terms=terms, **more)
    assert operator.arrive(0, 5, 0, initial_kwh=2, capacity_kwh=10) == pytest.approx(2)
    return operator


def assert_ends(operator, load, shortfall=0, note=None):
    finish(operator)
    schedule = operator.schedule()
    assert_close([*schedule.total_load, schedule.shortfall[0]], [*load, shortfall], 1e-6)
    assert schedule.verify().ok, schedule.verify()
    assert note in schedule.notes[0] if note else not schedule.notes


@routes
def test_a_low_reading_is_made_up_for_before_the_next_trip(solver):
    operator = with_van(solver)
    operator.advance({0: 5})
    assert operator.schedule().verify().ok
    assert_ends(operator, [5, 0, 7, 0, 2])


@routes
def test_a_reading_can_leave_a_trip_short(solver):
    operator = with_van(solver)
    operator.advance({0: 3})
    assert_ends(operator, [3, 0, 8, 0, 2], 1, "1 kWh short for its trip from 1 to 2")


@pytest.mark.parametrize(("level", "load"), [(7, [8, 0, 1, 0, 2]), (1, [8, 0, 7, 0, 2])])
def test_the_level_after_a_trip(level, load):
    operator = with_van()
    operator.advance(), operator.advance()
    operator.update(0, level_kwh=level)
    finish(operator)
    schedule = operator.schedule()
    assert_close([*schedule.total_load, schedule.shortfall[0]], [*load, 0], 1e-9)
    assert schedule.verify().ok and not any("Timetable" in note for note in schedule.notes)


def test_a_revised_timetable_leaves_the_past_as_it_was(tmp_path):
    operator = with_van()
    operator.advance(), operator.advance()
    operator.revise(terms=[table((3, 4, trip(5)))])
    operator.save(tmp_path / "live.npz")
    for each in (operator, evopt.load(tmp_path / "live.npz")):
        assert_ends(each, [8, 0, 1, 0, 2])


def test_a_lower_power_limit_does_not_reach_back():
    operator = with_van()
    for _ in range(4):
        operator.advance()
    operator.update(0, max_kw=2)
    assert_ends(operator, [8, 0, 4, 0, 2])


def test_the_trips_after_an_early_departure_do_not_count():
    operator = with_van()
    operator.advance(), operator.advance()
    operator.depart(0)
    assert_ends(operator, [8, 0, 0, 0, 0])


def test_rows_that_no_longer_fit_are_named():
    with pytest.warns(evopt.EvoptWarning, match="outside the session's stay, which is from 0 to 3; it now applies"):
        with_van().update(0, departure=3)
    operator = Operator([0] * 5, "1h", terms=[TRIPS])
    with pytest.raises(evopt.InputError, match="outside the session's stay"):
        operator.arrive(0, 3, 0)
    finish(operator)
    assert "rows for session 0, which has not arrived" in operator.schedule().notes[0]


@pytest.mark.parametrize("after_a_change", [False, True])
def test_a_newcomer_whose_trip_cannot_be_met_is_refused(after_a_change):
    operator = Operator([0] * 5, "1h", terms=[table((2, 3, trip(6))), SiteLimit(8)])
    operator.arrive("first", 2, 14)
    operator.advance()
    if after_a_change:
        operator.revise(base_load=[0] * 5)
    with pytest.raises(evopt.InfeasibleError, match="3 kWh short for its trip from 2 to 3"):
        operator.arrive(0, 5, 0, initial_kwh=2)
    assert operator.power().to_dict() == {"first": 7}


def test_setpoints_keep_to_the_timetable():
    """It is away in the second half of the first slot, so it draws twice that slot's mean while it is there."""
    operator = Operator([0] * 4, "1h", max_kw=12, terms=[table((0.5, 2, trip(5)), (2, 3, {"max_kw": 1.5}))])
    operator.arrive(0, 4, 4, initial_kwh=0)
    assert operator.setpoints(1, 1)[0] == 10
    operator.advance({0: 5})
    assert operator.setpoints(1, 1)[0] == 0
    operator.advance()
    assert operator.setpoints(1, 1)[0] == 1


@pytest.mark.parametrize("seed", [seed for seed in range(18) if seed % 3 < 2])
def test_a_replay_equals_solve_online_digit_for_digit(seed):
    mix = random_depot(seed, UNSCALED[seed % 3], 10, 12)
    mix.demand, mix.rows["min_kw"] = None, np.minimum(mix.rows["min_kw"], 0)
    whole = mix.solve("auto", solve_online)
    operator, power = replay(mix.scenario(), cost=mix.cost(), terms=mix.terms())
    np.testing.assert_array_equal(power, whole.power_matrix.toarray())
    assert_close(operator.prices.sort_index(), whole.prices, 1e-9)
    assert_close(operator.schedule().shortfall.sort_index(), whole.shortfall, 1e-9, scale=100)


@pytest.mark.parametrize("kind", UNSCALED)
def test_the_accounts_hold_through_random_events(kind):
    for seed in (seed for seed in seeds(15) if seed % 3 < 2):
        mix, rng = random_depot(seed, kind, 8, 12), np.random.default_rng(seed)
        mix.demand, mix.rows["min_kw"] = None, np.minimum(mix.rows["min_kw"], 0)
        assert solved(mix)
        operator, sessions = (
            Operator.from_scenario(mix.scenario(), mix.cost(), terms=mix.terms()),
            mix.scenario().sessions,
        )
        while not operator.done:
            for label, row in sessions[np.floor(sessions["arrival"]) == operator.now].iterrows():
                operator.arrive(label, **row)
            event, present = rng.integers(0, 6), operator.power()
            if event == 0 and len(present):
                operator.depart(present.index[0])
            elif event == 1:
                operator.revise(terms=mix.terms())
            elif event == 2:
                operator.setpoints(0.5, 0.25)
            assert operator.plan().verify().ok, (seed, operator.plan().verify())
            operator.advance(operator.power() * rng.uniform(0.5, 1) if event == 3 else None)
            assert operator.schedule().verify().ok, (seed, operator.schedule().verify())


@routes
def test_a_min_kw_gives_way_to_a_battery_that_a_reading_has_filled(solver):
    operator = Operator([0] * 4, "1h", max_kw=6, solver=solver, terms=[table((1, 3, {"min_kw": 3}))])
    operator.arrive(0, 4, 8, initial_kwh=10, capacity_kwh=18)
    operator.advance({0: 6})
    assert_ends(operator, [6, 2, 0, 0], note="power bounds, passed by metered power")


def test_a_low_level_that_leaves_a_trip_short_is_noted():
    operator = Operator([0] * 3, "1h", terms=[table((0, 2, trip(10)))])
    operator.arrive(0, 3, 0, initial_kwh=10)
    operator.advance()
    operator.update(0, level_kwh=2)
    assert_ends(operator, [0, 0, 10], 3, "3 kWh short for its trip from 0 to 2")


def test_a_trip_that_is_revised_under_way_is_warned_of():
    operator = Operator([0] * 5, "1h", terms=[table((0, 2, trip(10)))])
    operator.arrive(0, 5, 0, initial_kwh=10)
    operator.advance()
    with pytest.warns(evopt.EvoptWarning, match="a trip of session 0 is under way"):
        operator.revise(terms=[table((0, 4, trip(10)))])
    operator.update(0, level_kwh=7.5)
    assert_ends(operator, [0, 0, 0, 0, 10])


def test_a_setpoint_keeps_a_limit_that_holds_for_part_of_the_slot():
    operator = Operator([0] * 8, "1h", max_kw=6, terms=[table((0, 0.5, {"max_kw": 1.5}))])
    operator.arrive(0, 8, 24)
    assert operator.setpoints()[0] == 1.5
