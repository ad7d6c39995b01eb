"""An `Operator` that hears meters and changes."""

import tracemalloc

import numpy as np
import pandas as pd
import pytest

import evopt
from evopt import V2G, DemandCharge, Forecast, GroupLimit, Operator, Quadratic, SiteLimit
from tests.helpers import ROUTES, assert_close

routes = pytest.mark.parametrize("solver", ROUTES)
quiet = pytest.mark.filterwarnings("ignore::evopt.EvoptWarning")


def finish(operator):
    told = []
    while not operator.done:
        told.append(operator.power().sum())
        operator.advance()
    return told


@routes
def test_a_dead_charger_is_made_up_for(solver):
    operator, told = Operator([0] * 4, "1h", max_kw=11, solver=solver), []
    operator.arrive("a", 4, 20)
    for slot in range(4):
        told.append(operator.power()["a"])
        operator.advance({"a": 0} if slot == 1 else None)
    schedule = operator.schedule()
    assert_close(told, [5, 5, 7.5, 7.5], 1e-6)
    assert_close([*schedule.total_load, schedule.shortfall["a"], schedule.prices["a"]], [5, 0, 7.5, 7.5, 0, 10], 1e-6)
    assert schedule.verify().ok


@routes
@pytest.mark.parametrize("base_load", [[1, 5, 1, 1], [5, 1, 1]])
def test_a_revised_base_load(solver, base_load):
    operator = Operator([1] * 4, "1h", solver=solver, terms=[SiteLimit(6)])
    operator.arrive("a", 4, 14)
    first = operator.power()["a"]
    operator.advance()
    operator.revise(base_load=base_load)
    assert_close([first, operator.power()["a"]], [3.5, 5 / 6], 1e-6)


@routes
def test_revised_prices(solver):
    operator = Operator([0] * 8, "1h", max_kw=7, solver=solver, cost=Quadratic(0, [0.3, 0.3, 0.25, 0.25] + [0.35] * 4))
    operator.arrive("a", 8, 14)
    operator.advance()
    operator.revise(cost=Quadratic(0, [9, 0.3, 0.25, 0.25, 0.4, 0.1, 0.1, 0.4]))
    assert_close(operator.plan().total_load, [0, 0, 0, 0, 7, 7, 0], 1e-6)
    finish(operator)
    assert_close([operator.schedule().cost, operator.prices["a"]], [1.4, 0.25], 1e-6)


@routes
def test_a_lower_limit_is_shared_noted_and_leaves_the_past(solver):
    operator = Operator([0] * 3, "1h", solver=solver, terms=[SiteLimit(9)])
    operator.arrive("a", 3, 18), operator.arrive("b", 3, 9)
    operator.advance()
    left = operator.plan().power_matrix.sum(axis=1)
    operator.revise(terms=[SiteLimit(3)])
    finish(operator)
    with pytest.warns(evopt.EvoptWarning, match="a revision took away energy that had been promised"):
        schedule = operator.schedule()
    assert_close([*schedule.total_load, *schedule.shortfall], [9, 3, 3, *(left * 2 / 3)], 1e-6)
    assert "import limit" in schedule.verify().residuals
    assert schedule.verify().ok


def test_a_promise_comes_back_with_the_room_for_it():
    operator = Operator([0] * 3, "1h", terms=[SiteLimit(9)])
    operator.arrive("a", 3, 12)
    operator.advance()
    operator.revise(terms=[SiteLimit(1)])
    operator.advance()
    operator.revise(terms=[SiteLimit(9)])
    assert finish(operator) == [7]
    assert operator.schedule().notes == ()


def test_the_past_keeps_its_cost_when_the_form_of_the_cost_changes():
    operator = Operator([2, 3], "1h", cost=Quadratic(1, 1), terms=[DemandCharge(10)])
    operator.advance()
    operator.revise(cost=Quadratic(2), terms=[DemandCharge(100)])
    operator.advance()
    assert (operator.schedule().cost, operator.schedule().verify().ok) == (6 + 18 + 20 + 100, True)


def test_a_meter_above_a_limit_is_recorded():
    operator = Operator([0, 0], "1h", max_kw=5, terms=[SiteLimit(4), DemandCharge(1)])
    operator.arrive("a", 2, 6)
    with pytest.warns(evopt.EvoptWarning, match="beyond its limit of 5 kW; it is booked"):
        operator.advance({"a": 8})
    assert finish(operator) == [0]
    with pytest.warns(evopt.EvoptWarning, match="passed by"):
        schedule = operator.schedule()
    assert (schedule.total_load.tolist(), schedule.cost, schedule.shortfall["a"], schedule.verify().ok) == (
        [8, 0],
        72,
        0,
        True,
    )


@routes
def test_a_changed_session_is_the_same_session(solver):
    operator = Operator([0] * 6, "1h", solver=solver)
    operator.arrive("a", 2, 4)
    operator.advance()
    operator.update("a", departure=5, energy_kwh=14)
    assert_close(operator.power(), [3], 1e-6)
    operator.advance()
    operator.update("a", departure=6, max_kw=2.5)
    assert_close(finish(operator), [2.25] * 4, 1e-6)
    schedule = operator.schedule()
    assert schedule.notes == ()
    assert schedule.sessions.loc["a", ["departure", "energy_kwh"]].tolist() == [6, 14]
    assert_close([schedule.prices["a"], schedule.shortfall["a"]], [4, 0], 1e-6)


@pytest.mark.parametrize(
    ("act", "message"),
    [
        (lambda o: o.update("a", energy_kwh=99, departure=4), "86 kWh cannot be delivered"),
        (lambda o: o.update("a", departure=1), "has passed"),
        (lambda o: o.update("a", departure=9), "does not cover"),
        (lambda o: o.update("a", max_kw=-1), "max_kw"),
        (lambda o: o.update("b", max_kw=1), "never arrived"),
        (lambda o: o.advance({"a": 1, "b": 1}), "never arrived"),
        (lambda o: o.advance({"a": np.nan}), "give a number"),
        (lambda o: o.revise(base_load=[5] * 3, cost=Quadratic(b=[1, 2])), "b has 2 values"),
        (lambda o: o.revise(end=2), "before .* a departure"),
        (lambda o: o.revise(end=6), "base_load has 4 values for 6 slots"),
        (lambda o: o.revise(base_load=3, terms=[evopt.Term()]), "must define apply"),
        (lambda o: o.setpoints(min_kw=-1), "min_kw"),
    ],
)
def test_a_refused_change_leaves_everything_as_it_was(act, message):
    operator = Operator([0] * 4, "1h", terms=[SiteLimit(4)])
    operator.arrive("a", 3, 3)
    operator.advance()
    with pytest.raises(evopt.EvoptError, match=message):
        act(operator)
    assert finish(operator) == [1, 1, 0]
    assert (operator.schedule().cost, operator.schedule().solver, operator.schedule().notes) == (3, "explicit", ())


def random_events(seed, solver, restart=lambda operator: operator, efficiency=1.0):
    """Checks each slot against accounts of its own, and returns the schedule."""
    rng, slots, limit = np.random.default_rng(seed), 14, 9.0
    extras = [GroupLimit("lot", {0: 5}), DemandCharge(2), V2G(efficiency)][: seed % 4 if efficiency == 1 else 3]
    forecast = (
        Forecast.from_table(pd.DataFrame({"arrival": [4, 9], "departure": 13, "energy_kwh": 9}))
        if seed % 5 == 0
        else None
    )
    base, drawn, gained, asked = rng.uniform(0, 3, slots), {}, {}, {}
    arguments = {"shortfall": "allow", "cost": Quadratic(seed % 2, rng.uniform(0, 3, slots)), "forecast": forecast}
    operator, loads = Operator(base, "1h", solver=solver, terms=[SiteLimit(limit), *extras], **arguments), []
    for now in range(slots):
        for _ in range(rng.poisson(0.9)):
            label, battery = len(drawn), {"max_discharge_kw": 3, "initial_kwh": 5, "capacity_kwh": 60}
            drawn[label], gained[label], asked[label] = 0.0, 0.0, rng.uniform(0, 15)
            operator.arrive(
                label,
                min(now + rng.uniform(1, 7), slots),
                asked[label],
                arrival=now + rng.choice([0, 0.4]),
                max_kw=6,
                lot=label % 2,
                **battery,
            )
        for label in operator.power().index:
            if (event := rng.integers(20)) == 0:
                operator.depart(label)
            elif event == 1:
                operator.update(label, departure=rng.uniform(now + 0.5, slots))
            elif event == 2:
                asked[label] = rng.uniform(0, 20)
                operator.update(label, energy_kwh=asked[label])
            elif event == 3:
                operator.update(label, max_kw=rng.uniform(0, 9))
        if rng.random() < 0.25:
            base[now:], limit = rng.uniform(0, 4, slots - now), rng.uniform(3, 12)
            operator.revise(base_load=base[now:], terms=[SiteLimit(limit), *extras])
        operator = restart(operator)
        power, told = operator.power(), operator.setpoints(1.4, 0.2)
        assert operator.plan().verify().ok, (seed, now, operator.plan().verify())
        for kw in (power, told):
            assert base[now] + kw.sum() <= max(limit, base[now]) + 1e-6, (seed, now)
            assert not extras or abs(kw[kw.index % 2 == 0].sum()) <= 5 + 1e-6, (seed, now)
        assert ((told == 0) | ((told.abs() > 1.39) & np.isclose(told / 0.2, np.round(told / 0.2)))).all()
        metered = {label: kw * rng.choice([0, 0.7, 1.3]) for label, kw in power.items() if rng.random() < 0.2}
        for label, kw in (power.to_dict() | metered).items():
            drawn[label] += kw
            gained[label] += kw * efficiency if kw > 0 else kw / efficiency
        loads.append(base[now] + sum((power.to_dict() | metered).values()))
        operator.advance(metered)
        operator = restart(operator)
    schedule = operator.schedule()
    assert_close(schedule.total_load, loads, 1e-6)
    assert_close(schedule.power_matrix.sum(axis=1), [*drawn.values()], 1e-6, scale=10)
    assert_close(schedule.shortfall, [max(asked[label] - gained[label], 0) for label in drawn], 1e-6, scale=10)
    assert schedule.verify().ok, (seed, schedule.verify())
    return schedule


@quiet
@pytest.mark.parametrize(("solver", "count"), [("auto", 80), ("CLARABEL", 8)])
def test_random_events_lose_no_energy_and_keep_every_limit(solver, count):
    for seed in range(count):
        random_events(seed, solver)


@quiet
@pytest.mark.parametrize("seed", [0, 1, 2, 140])
def test_random_events_with_losses(seed):
    random_events(seed, "auto", efficiency=0.9)


@quiet
@pytest.mark.parametrize(("seed", "solver"), [(0, "auto"), (3, "auto"), (6, "auto"), (15, "auto"), (1, "CLARABEL")])
def test_a_restart_goes_on_identically(tmp_path, seed, solver):
    def restart(operator):
        operator.save(tmp_path / "operator")
        return evopt.load(tmp_path / "operator")

    whole, restarted = random_events(seed, solver), random_events(seed, solver, restart)
    np.testing.assert_array_equal(whole.power_matrix.toarray(), restarted.power_matrix.toarray())
    assert (whole.cost, whole.notes, whole.prices.tolist()) == (
        restarted.cost,
        restarted.notes,
        restarted.prices.tolist(),
    )


def test_twins_that_meters_tell_apart():
    operator = Operator([0] * 3, "1h")
    operator.arrive("a", 3, 6), operator.arrive("b", 3, 6)
    operator.advance({"a": 0})
    operator.advance()
    operator.arrive("c", 3, 1)
    finish(operator)
    assert operator.schedule().power_matrix.sum(axis=1).tolist() == pytest.approx([6, 6, 1])


def test_months_on_day_ahead_prices_keep_little_for_each_slot():
    start, day = pd.Timestamp("2025-03-01", tz="Europe/Paris"), pd.Timedelta("24h")
    operator, used, bill = Operator(start=start, end=start + day, slot="1h", max_kw=5, terms=[SiteLimit(9)]), [], 0.0
    for number in range(90):
        hours = pd.date_range(operator.now, periods=24, freq="h")
        prices = pd.Series(1.0 + (np.arange(24) + number) % 24, hours)
        operator.revise(cost=Quadratic(0, prices), end=hours[0] + day)
        operator.arrive(number, hours[0] + day, 10)
        finish(operator)
        bill += 5 * 1 + 5 * 2
        if number == 29:
            tracemalloc.start()
        if number in (59, 89):
            used.append(tracemalloc.get_traced_memory()[0])
    tracemalloc.stop()
    assert (operator.schedule().cost, operator.schedule().verify().ok) == (pytest.approx(bill), True)
    assert used[1] - used[0] < 1000 * 30 * 24
