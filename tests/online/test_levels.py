"""Setpoints for chargers that give 0, or a minimum plus whole steps."""

import collections
import warnings

import cvxpy as cp
import numpy as np
import pandas as pd
import pytest

import evopt
from benchmarks.levels import least_bill, least_laxity, operated, random_site
from evopt import V2G, DemandCharge, Forecast, GroupLimit, Operator, Quadratic, SiteLimit
from evopt.studies.workplace import DEMO_SESSIONS
from tests.helpers import ROUTES, assert_close
from tests.models.test_terms import Custom

routes = pytest.mark.parametrize("solver", ROUTES)
quiet = pytest.mark.filterwarnings("ignore::evopt.EvoptWarning")


def obeying(operator, needs, hours=1.0, min_kw=4.14, step_kw=0.69):
    """Each vehicle draws what it is told until it is full. Returns kW by slot and label."""
    left, drawn = dict(needs), []
    while not operator.done:
        told = operator.setpoints(min_kw, step_kw)
        drawn.append({label: min(kw, left[label] / hours) for label, kw in told.items()})
        left |= {label: max(left[label] - kw * hours, 0.0) for label, kw in drawn[-1].items()}
        operator.advance(drawn[-1])
    return pd.DataFrame(drawn).fillna(0.0)


def lone(base, need, tariff, solver="auto", slot="1h", terms=(), max_kw=11.04):
    operator = Operator(base, slot, max_kw=max_kw, cost=Quadratic(0, tariff), terms=terms, solver=solver)
    operator.arrive("a", len(base), need)
    return obeying(operator, {"a": need}, pd.Timedelta(slot) / pd.Timedelta("1h"))["a"], operator


@routes
def test_cheap_slots_with_less_room_than_the_minimum(solver):
    drawn, operator = lone([1, 1, 8, 8, 8, 8], 12, [0.3, 0.3, 0.1, 0.1, 0.1, 0.1], solver, terms=[SiteLimit(11)])
    assert_close([drawn[:2].sum(), drawn[2:].sum()], [12, 0], 1e-9)
    assert (operator.schedule().notes, operator.schedule().verify().ok) == ((), True)


@routes
def test_a_small_need_takes_the_cheapest_slot(solver):
    drawn, operator = lone([0] * 4, 2, [0.1, 0.2, 0.3, 0.9], solver)
    assert_close([*drawn, operator.schedule().cost], [2, 0, 0, 0, 0.2], 1e-6)


@routes
def test_a_start_in_time_keeps_the_peak_at_the_minimum(solver):
    schedule = lone([0.5] * 32, 16, 0.2, solver, "15min", [DemandCharge(4)])[1].schedule()
    assert_close([schedule.total_load.max(), schedule.cost], [4.64, 22.56], 1e-9)


@routes
def test_a_top_level_below_the_power_limit(solver):
    drawn, _ = lone([0] * 13, 44, [0.3] * 9 + [0.1] * 4, solver, max_kw=11)
    assert_close([drawn.sum(), drawn[:9].sum(), drawn.max()], [44, 4.14, 10.35], 1e-9)


def two_kinds(solver):
    operator = Operator([0] * 4, "1h", solver=solver)
    operator.arrive("small", 4, 8, max_kw=3.68), operator.arrive("large", 4, 20, max_kw=11.04)
    return operator


@routes
@pytest.mark.parametrize(
    "kind", [dict, pd.Series, lambda own: collections.defaultdict(lambda: 4.14, small=own["small"])]
)
def test_levels_by_vehicle(solver, kind):
    minimums, steps = kind({"large": 4.14, "small": 1.38, "absent": 9}), {"small": 0.23, "large": 0.69}
    assert_close(obeying(two_kinds(solver), {"small": 8, "large": 20}, 1, minimums, steps).sum(), [8, 20], 1e-9)


@routes
def test_a_minimum_above_a_vehicles_limit_is_named_and_blames_no_meter(solver):
    operator = two_kinds(solver)
    with pytest.warns(evopt.EvoptWarning, match="session small gets nothing"):
        assert_close(obeying(operator, {"small": 8, "large": 20}).sum(), [0, 20], 1e-9)
    with pytest.warns(evopt.EvoptWarning):
        (note,) = operator.schedule().notes
    assert note == "the chargers' levels (min_kw and step_kw) cost 8 kWh that had been promised to session small"


@quiet
def test_a_meter_and_the_levels_each_answer_for_their_own_loss():
    operator = Operator([0] * 4, "1h", max_kw=11)
    operator.arrive("a", 4, 44)
    operator.advance(operator.setpoints(4.14, 0.69))
    operator.setpoints(4.14, 0.69), operator.advance({"a": 0})
    obeying(operator, {"a": 44})
    levels, meter = operator.schedule().notes
    assert meter.startswith("a meter reading") and f"cost {4 * 0.65:g} kWh" in levels


def test_a_vehicle_without_a_level_is_named():
    with pytest.raises(evopt.InputError, match="step_kw has no value for session large"):
        two_kinds("auto").setpoints(1, {"small": 1})
    with pytest.raises(evopt.InputError, match="min_kw of session small must be"):
        two_kinds("auto").setpoints({"small": np.nan, "large": 1})
    with pytest.raises(evopt.InputError, match="one number or map labels to kW"):
        two_kinds("auto").setpoints([1.4, 4.1])


@quiet
@pytest.mark.parametrize(("solver", "count"), [("auto", 60), ("CLARABEL", 4)])
def test_random_sites_get_least_laxitys_energy(solver, count):
    for site in map(random_site, range(count)):
        assert operated(site, solver).sum() >= 0.99 * least_laxity(site).sum()


@quiet
def test_later_arrivals_that_were_forecast_get_least_laxitys_energy():
    # Without a forecast, the first four of these sites get the least of all 1,000 in the benchmark.
    for site in (random_site(seed, staggered=True) for seed in (168, 75, 103, 239, *range(10))):
        assert operated(site, foreseen=True).sum() >= 0.95 * least_laxity(site).sum()


@quiet
@pytest.mark.filterwarnings("ignore:Solution may be inaccurate")
def test_random_sites_pay_about_the_mixed_integer_optimum():
    sites = [site for site in map(random_site, range(60)) if site.need.size * site.base.size <= 16]
    runs = [operated(site) for site in sites]
    least = sum(least_bill(site, run.sum()) for site, run in zip(sites, runs, strict=True))
    assert (
        0.999 * least <= sum(site.bill(run.sum(axis=0)) for site, run in zip(sites, runs, strict=True)) <= 1.01 * least
    )


@quiet
def test_a_lone_vehicle_gets_all_that_it_could():
    for seed in range(60):
        rng = np.random.default_rng(seed)
        base, need, terms = rng.uniform(0, 10, 8), rng.uniform(1, 50), [SiteLimit(12), DemandCharge(seed % 3), V2G()]
        operator = Operator(base, "1h", shortfall="allow", cost=Quadratic(seed % 2, rng.random(8)), terms=terms)
        battery = {"max_discharge_kw": 7.0 * (seed % 4 == 0), "initial_kwh": 20, "capacity_kwh": 99}
        operator.arrive("a", 8, need, max_kw=11, **battery)
        room = np.minimum(12 - base, 11)
        could = np.where(room >= 4.14, 4.14 + 0.69 * np.floor((room - 4.14) / 0.69), 0).sum()
        held = 0.0
        while not operator.done:
            kw = operator.setpoints(4.14, 0.69)["a"]
            ahead = operator.plan().power_matrix.toarray()[0, 1:]  # it may hold more for a while, to give it back
            held += (kw := kw if (ahead < -1e-9).any() else min(kw, max(need - held, 0.0)))
            operator.advance({"a": kw})
        assert held >= min(need, could) - 1e-9, seed


@routes
@pytest.mark.parametrize(
    ("terms", "peak"),
    [
        ([DemandCharge(1)], 4),
        ([DemandCharge(1, during=[0, 0, 0, 0, 1])], 11),
        ([DemandCharge(1, minimum_kw=6)], 6),
    ],
)
def test_a_peak_is_raised_only_where_it_is_free_or_needed(solver, terms, peak):
    operator = Operator(
        [0] * 5, "1h", max_kw=11, cost=Quadratic(0, [0.1, 0.2, 0.2, 0.2, 0.2]), terms=terms, solver=solver
    )
    operator.arrive("a", 4, 12)
    assert obeying(operator, {"a": 12}, 1, 4, 1)["a"].max() == peak


def test_the_higher_priority_gets_the_room_for_one():
    operator = Operator([0], "1h", shortfall="allow", terms=[SiteLimit(8)])
    operator.arrive("low", 1, 9, priority=0), operator.arrive("high", 1, 1, priority=1)
    assert operator.setpoints(4.14, 0.69).tolist() == [0, 4.14]


def test_room_is_kept_for_expected_arrivals():
    forecast = Forecast.from_table(pd.DataFrame({"arrival": [2], "departure": 4, "energy_kwh": 20}))
    arguments = {"cost": Quadratic(0, [0.3, 0.3, 0.1, 0.1]), "terms": [SiteLimit(10)], "forecast": forecast}
    operator = Operator([0] * 4, "1h", max_kw=11, **arguments)
    operator.arrive("a", 4, 6)
    assert obeying(operator, {"a": 6})["a"][:2].sum() == pytest.approx(6)


def test_a_discharge_that_a_limit_needs_is_rounded_up():
    operator = Operator([12, 0, 0], "1h", max_kw=11, cost=Quadratic(0, [0.1, 0.3, 0.3]), terms=[SiteLimit(10), V2G()])
    operator.arrive("a", 3, 5, max_discharge_kw=7)
    assert_close(obeying(operator, {"a": 5})["a"].agg([lambda kw: kw[0], "sum"]), [-4.14, 5], 1e-9)


@routes
def test_discharges_are_cut_by_no_more_than_the_levels_force(solver):
    """The dear slots can give only what two slots at the top level of 10.35 kW bring back, less the need."""
    operator = Operator([0] * 4, "1h", cost=Quadratic(0, [0.5, -0.1, 0.5, -0.1]), terms=[V2G()], solver=solver)
    operator.arrive("a", 4, 5, max_kw=11, max_discharge_kw=11, initial_kwh=20, capacity_kwh=30)
    drawn, given = obeying(operator, {"a": 5})["a"], 2 * 4.14 + 0.69 * ((2 * 10.35 - 5 - 2 * 4.14) // 0.69)
    assert drawn.sum() == pytest.approx(5) and drawn[::2].sum() == pytest.approx(-given)


def test_energy_to_be_given_back_waits_for_energy_that_is_needed():
    operator = Operator([0] * 3, "1h", max_kw=11, cost=Quadratic(0, [0.1, 0.5, 0.1]), terms=[V2G(), SiteLimit(13.1)])
    operator.arrive("trader", 3, 5, max_discharge_kw=11, initial_kwh=20, capacity_kwh=40)
    operator.arrive("leaving", 1, 10)
    assert operator.setpoints(4.14, 0.69).tolist() == pytest.approx([0, 10.35])


def test_a_discharge_for_part_of_a_slot_is_not_sent_for_charging_that_cannot_be():
    operator = Operator([0] * 3, "1h", max_kw=11, cost=Quadratic(0, 0.1), terms=[SiteLimit(5), V2G()])
    operator.arrive("late", 3, 0, arrival=0.5, max_discharge_kw=11, initial_kwh=20)
    operator.arrive("b", 1, 10)
    assert_close([*operator.power(), *operator.setpoints(1.4, 0.2)], [-5.5, 10, 0, 5], 1e-9)


def test_vehicles_that_share_a_slot_keep_a_limit_together_and_the_note_says_so():
    operator = Operator([0], "1h", max_kw=11, terms=[SiteLimit(11)])
    operator.arrive("a", 0.5, 5), operator.arrive("b", 1, 5, arrival=0.5)
    operator.advance(operator.setpoints() / 2)
    with pytest.warns(evopt.EvoptWarning, match="present in only part of it cost 4.5 kWh .* a shorter slot"):
        assert operator.schedule().total_load.tolist() == [5.5]


def test_a_group_column_that_no_vehicle_has_is_named_on_arrival():
    operator = Operator([0] * 4, "1h", terms=[GroupLimit("feeder", {"A": 1})])
    with pytest.warns(evopt.EvoptWarning, match="no GroupLimit binds session a, .* column 'feeder'"):
        operator.arrive("a", 4, 20, feedr="A")
    with warnings.catch_warnings(action="error"):
        operator.arrive("b", 4, 20, feeder=None), operator.arrive("c", 4, 20)


def test_charging_that_an_export_limit_needs_is_sent():
    operator = Operator([-6, 0], "1h", max_kw=11, cost=Quadratic(0, [0.9, 0.1]), terms=[SiteLimit(20, 5)])
    operator.arrive("a", 2, 8)
    assert operator.setpoints(4.14, 0.69)["a"] == 4.14


def test_a_cost_that_is_not_quadratic():
    operator = Operator([9, 0, 9, 0], "1h", max_kw=11, cost=evopt.Exponential(5))
    operator.arrive("a", 4, 12)
    assert obeying(operator, {"a": 12}, 1, 4, 1)["a"].tolist() == [0, 6, 0, 6]


def test_a_setpoint_is_what_to_draw_while_plugged_in():
    operator = Operator([0, 0], "1h", max_kw=11)
    operator.arrive("late", 1, 2, arrival=0.5)
    assert (operator.power()["late"], operator.setpoints()["late"], operator.setpoints(1.5, 1)["late"]) == (2, 4, 4.5)


@routes
def test_without_levels_the_plan_is_sent_as_it_is(solver):
    operator = Operator([3, 1, 2, 0], "1h", max_kw=5, terms=[SiteLimit(9), GroupLimit("lot", {0: 4})], solver=solver)
    for label in range(3):
        operator.arrive(label, 2 + label, 4.1 + label, lot=label % 2)
    while not operator.done:
        assert_close(operator.setpoints(), operator.power(), 1e-6, scale=1)
        operator.advance()


def test_asking_twice_gives_the_same():
    site, told = random_site(13), []
    operator = Operator(site.base, "1h", shortfall="allow", cost=Quadratic(0, site.tariff), terms=[SiteLimit(14)])
    for label, need in enumerate(site.need):
        operator.arrive(label, site.departure[label], need, max_kw=11)
    operator.advance(operator.setpoints(4.14, 0.69))
    told = [operator.setpoints(least, 0.69).tolist() for least in (4.14, 1.38, 4.14)]
    assert told[0] == told[2]


def test_a_users_linear_limit_holds_now_and_is_planned_for():
    term = Custom(lambda plan: plan.add_constraint("lot", plan.load_of(lot="A") <= plan.per_slot([9, 3, 3])))
    operator = Operator([0] * 3, "1h", max_kw=11, cost=Quadratic(0, [0.3, 0.1, 0.1]), terms=[term], shortfall="allow")
    operator.arrive("a", 3, 4, lot="A"), operator.arrive("b", 3, 4.5, lot="A")
    assert_close(obeying(operator, {"a": 4, "b": 4.5}).iloc[0], [4, 4.5], 1e-9)


def test_a_users_cost_is_followed():
    term = Custom(lambda plan: plan.add_cost(cp.sum(cp.multiply(plan.column("dislike") * plan.slot, plan.power))))
    operator = Operator([0] * 3, "1h", max_kw=11, cost=Quadratic(0, [0.3, 0.2, 0.1]), terms=[term])
    operator.arrive("a", 3, 6, dislike=1.0)
    assert_close(obeying(operator, {"a": 6})["a"], [6, 0, 0], 1e-6)


@pytest.mark.parametrize("terms", [[], [SiteLimit(150)]])
def test_six_amps_and_whole_steps_deliver_the_demos_energy(terms):
    sessions, amp, step = evopt.read_sessions(DEMO_SESSIONS), 0.208, pd.Timedelta("15min")
    sessions = sessions[sessions["arrival"] < sessions["arrival"].min() + pd.Timedelta(days=4)]
    times = {"start": sessions["arrival"].min(), "end": sessions["departure"].max()}
    operator = Operator(**times, max_kw=7, shortfall="allow", terms=terms)
    arriving = sessions.groupby(sessions["arrival"].dt.floor(step)).groups
    left, starts, on = sessions["energy_kwh"].to_dict(), 0, set()
    stays = {label: (row.arrival, row.departure) for label, row in sessions.iterrows()}
    while not operator.done:
        now = operator.now
        for label in arriving.get(now, ()):
            operator.arrive(label, stays[label][1], left[label], arrival=stays[label][0])
        told, metered = operator.setpoints(6 * amp, amp), {}
        assert told.sum() <= (150 if terms else np.inf) + 1e-9
        for label, kw in told.items():
            hours = (min(stays[label][1], now + step) - max(stays[label][0], now)) / pd.Timedelta("1h")
            metered[label] = 4 * min(kw * hours, left[label])
            left[label] -= metered[label] / 4
        starts, on = starts + len(set(told.index[told > 0]) - on), set(told.index[told > 0])
        operator.advance(metered)
    assert sum(left.values()) <= 0.001 * sessions["energy_kwh"].sum()
    assert starts <= 1.2 * len(sessions)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        assert not any("meter" in note for note in operator.schedule().notes)


@pytest.mark.parametrize(("need", "priority"), [(19.9, 1), (19, 0)])
def test_a_newcomers_leftover_does_not_push_a_promise_aside(need, priority):
    operator = Operator([0, 0], "1h", max_kw=11, shortfall="allow", cost=Quadratic(0, [1, 2]), terms=[SiteLimit(10)])
    operator.arrive("early", 2, need)
    operator.advance()
    operator.arrive("late", 2, 10, priority=priority)
    sent = operator.setpoints(1.4, 0.2)
    assert sent.sum() == pytest.approx(10) and sent["early"] >= 8.6 - 1e-9


def test_a_last_discharge_is_not_rounded_up_for_another_vehicle():
    operator = Operator([0, 0], "1h", max_kw=11, shortfall="allow", terms=[V2G(), SiteLimit(5)])
    operator.arrive("a", 2, 4, initial_kwh=20, max_discharge_kw=7)
    operator.advance({"a": 4.14})
    operator.arrive("b", 2, 10)
    assert_close(operator.setpoints(4.14, 0.69), [0, 4.83], 1e-9)


@pytest.mark.parametrize(("need", "min_kw", "first"), [(8, 0, [-4, 4]), (8, 4, [-4, 4]), (1, 4, [0, 0])])
def test_one_vehicle_feeds_another_only_if_nothing_is_then_exported(need, min_kw, first):
    operator = Operator([0] * 4, "1h", max_kw=4, shortfall="allow", terms=[V2G(), SiteLimit([0, 0, 10, 10], 0)])
    operator.arrive("a", 4, 0, initial_kwh=20, max_discharge_kw=7), operator.arrive("b", 2, need)
    assert_close(operator.setpoints(min_kw), first, 1e-9, scale=1)


@pytest.mark.parametrize("labels", [(0, None), (2**53 + 1, 0.5), (("a", 1), "b")])
def test_setpoints_name_vehicles_by_the_labels_given(labels):
    operator = Operator([0], "1h")
    for label in labels:
        operator.arrive(label, 1, 5, bay=("north", 2))
    operator.advance(operator.setpoints(dict.fromkeys(labels, 1), 1))
    assert operator.schedule().total_load.tolist() == [10]
