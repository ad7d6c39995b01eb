"""Scoring anyone's powers, and running rules that see only the present."""

import numpy as np
import pandas as pd
import pytest
from scipy import sparse

import evopt
from evopt import DemandCharge, GroupLimit, Quadratic, Scenario, SiteLimit, evaluate, simulate
from tests.helpers import assert_close
from tests.mixes import random_site

TWO = Scenario.from_arrays([0, 1], [3, 3], [4, 2], [1, 0, 0], max_kw=3, lot=["A", "B"])
RULES = ["edf", "llf", "round_robin", "average_rate"]


@pytest.mark.parametrize(
    "form", [list, np.array, sparse.csr_matrix, sparse.coo_array, lambda kw: pd.DataFrame(kw)[::-1]]
)
def test_any_powers_are_scored(form):
    schedule = evaluate(TWO, form([[2, 2, 0], [0, 0, 2]]), Quadratic(1, [0, 1, 0]), [DemandCharge(10)])
    assert (schedule.cost, schedule.total_load.tolist(), schedule.verify().ok) == (17 + 2 + 30, [3, 2, 2], True)


@pytest.mark.parametrize(
    ("power", "name"),
    [
        ([[4, 0, 0], [0, 0, 2]], "power bounds"),
        ([[1, 1, 1], [0, 0, 2]], "shortfall"),
        ([[2, 2, 1], [0, 0, 2]], "shortfall"),
        ([[2, 2, 0], [1, 0, 2]], "power outside stays"),
        ([[0, 1, 3], [0, 0, 2]], "import limit"),
    ],
)
def test_infeasible_powers_are_returned_as_they_are(power, name):
    with pytest.warns(evopt.EvoptWarning, match=name):
        schedule = evaluate(TWO, power, terms=[SiteLimit(4.5)] * (name == "import limit"))
    assert schedule.power_matrix.toarray().tolist() == power
    assert schedule.cost == ((np.sum(power, axis=0) + TWO.base_load) ** 2).sum()
    assert schedule.verify().residuals[name] > 0.01


@pytest.mark.parametrize(
    ("power", "message"), [([[1, 2]], "2 sessions × 3 slots"), (np.full((2, 3), np.nan), "finite"), ("kW", "array")]
)
def test_powers_that_cannot_be_read(power, message):
    with pytest.raises(evopt.InputError, match=message):
        evaluate(TWO, power)


@pytest.mark.parametrize(
    ("rule", "power"),
    [
        ("edf", [[2, 0, 0], [2, 4, 4]]),
        ("llf", [[0, 0, 0], [4, 4, 3]]),
        ("round_robin", [[2, 0, 0], [2, 4, 4]]),
        ("average_rate", [[6 / 7, 64 / 71, 0], [22 / 7, 220 / 71, 4]]),
    ],
)
def test_the_rules_by_hand(rule, power):
    scenario = Scenario.from_arrays([0, 0], [2, 3], [2, 11], [0] * 3, max_kw=4, shortfall="allow")
    assert_close(simulate(scenario, rule, terms=[SiteLimit(4)]).power_matrix.toarray(), power, 1e-12)


@pytest.mark.filterwarnings("ignore::evopt.EvoptWarning")
@pytest.mark.parametrize("rule", RULES)
def test_the_rules_keep_every_limit_and_see_no_future(rule):
    for seed in range(60):
        mix = random_site(seed, ["smooth", "unlimited"][seed % 2], 15)
        mix.limits.pop("export_limit", None)
        whole = simulate(mix.scenario(), rule, mix.cost(), mix.terms())
        if not whole.verify(1e-9).ok:  # no rule discharges, which is all that helps where the base load breaks a limit
            assert any("the vehicles could have kept it" in note for note in whole.notes), (seed, whole.verify())
            one_way = [term for term in mix.terms() if not isinstance(term, evopt.V2G)]
            assert evopt.evaluate(mix.scenario(), whole.power_matrix, mix.cost(), one_way).verify(1e-9).ok, seed
        assert mix.limits or whole.shortfall.max() < 1e-9
        now = len(mix.case.base) // 2
        mix.case = mix.case.rows(mix.case.arrival < now)
        assert_close(
            simulate(mix.scenario(), rule, mix.cost(), mix.terms()).total_load[:now], whole.total_load[:now], 1e-12
        )


@pytest.mark.parametrize(("rule", "short"), [("llf", [4, 0, 2]), ("round_robin", [3, 0, 3])])
def test_crossing_groups_and_priorities(rule, short):
    scenario = Scenario.from_arrays(
        [0] * 3, [1] * 3, [4, 4, 4], [0], shortfall="allow", a=[1, 1, 0], b=[0, 1, 1], priority=[0, 1, 0]
    )
    terms = [GroupLimit("a", {1: 4 if rule == "llf" else 5}), GroupLimit("b", {1: 6 if rule == "llf" else 5})]
    assert simulate(scenario, rule, terms=terms).shortfall.tolist() == short


def test_a_users_rule_sees_only_the_present_and_is_not_corrected():
    seen = []

    def greedy(state):
        seen.append(
            (state.now, state.room_kw, state.sessions[["lot", "remaining_kwh", "remaining_hours"]].to_numpy().tolist())
        )
        return np.minimum(state.sessions["available_kw"], state.sessions["remaining_kwh"])

    with pytest.warns(evopt.EvoptWarning, match="import limit"):
        schedule = simulate(TWO, greedy, terms=[SiteLimit(3)])
    assert seen[:2] == [(0, {"import_limit": 2}, [["A", 4, 3]]), (1, {"import_limit": 3}, [["A", 1, 2], ["B", 2, 2]])]
    assert (schedule.total_load.tolist(), schedule.verify().ok) == ([4, 3, 0], False)


@pytest.mark.parametrize(
    ("policy", "message"), [("fifo", "edf, llf"), (lambda state: [1, 2, 3], "each of the 1 sessions")]
)
def test_a_bad_rule_is_named(policy, message):
    with pytest.raises(evopt.InputError, match=message):
        simulate(TWO, policy)
