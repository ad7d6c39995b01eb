"""The benchmark on real calendars: its slices, its lean model, and what it calls a fault."""

from dataclasses import replace

import numpy as np
import pytest

import evopt
from benchmarks.calendars import race, slices
from benchmarks.calendars.checking import cost_and_breach
from evopt.studies.benchmark import baselines, direct
from evopt.studies.benchmark.instances import batteries
from evopt.studies.benchmark.jobs import tolerances
from evopt.studies.workplace import DEMO_SESSIONS

pytestmark = pytest.mark.filterwarnings("ignore::evopt.EvoptWarning")


@pytest.fixture(scope="module")
def files():
    return slices.read([DEMO_SESSIONS], days=4)


@pytest.fixture(scope="module")
def everything(files):
    """Days with and without vehicles, a month's end, and peaks of base load while nobody is plugged in."""
    sessions = files[str(DEMO_SESSIONS)].iloc[::20]
    case, rng = slices.on_tariff(sessions[sessions["arrival"].dt.day != 2], 1.0), np.random.default_rng(0)
    base = rng.uniform(-2, 2, len(case.base)) + 11 * ((case.slots.hour == 2) & (case.slots.day != 1))
    case = replace(case, base=base, limit_kw=14.0, feeder_kw=np.array([6.0, 6.5]))
    return replace(case, columns=batteries(case, rng) | {"feeder": np.arange(len(case.need)) % 2})


@pytest.mark.parametrize("charge", slices.CHARGES)
@pytest.mark.parametrize("a", [0.0, 0.001])
def test_the_lean_model_takes_every_term_at_once(everything, charge, a):
    case = replace(everything, a=a).charged(charge, 0.1)
    best = evopt.solve_offline(case.scenario(), case.cost(), "CLARABEL", case.terms())
    answers = [direct.solve(case, name, tolerances(name)[0]) for name in race.SOLVERS if name != "HIGHS" or not a]
    for answer in [*answers, baselines.through_cvxpy(case, "CLARABEL", {})]:
        cost, breach = cost_and_breach(case, answer.power)
        assert cost == pytest.approx(best.cost, rel=1e-6) and breach < 1e-6


def test_each_broken_rule_is_a_breach(everything):
    power, own = direct.solve(everything, "HIGHS", {}).power, everything.columns
    for tighter in (
        {"limit_kw": everything.limit_kw - 0.5},
        {"feeder_kw": everything.feeder_kw - 0.5},
        {"need": everything.need + 0.5},
        {"columns": own | {"capacity_kwh": own["initial_kwh"]}},
        {"columns": own | {"min_kwh": own["initial_kwh"]}},
        {"columns": own | {"max_discharge_kw": 0.0}},
    ):
        assert cost_and_breach(replace(everything, **tighter), power)[1] > 1e-3


def test_a_slice_depends_only_on_its_number_and_seed(files):
    first, other, again = (slices.draw(files, 3, seed).description for seed in (0, 1, 0))
    assert first == again != other


@pytest.mark.parametrize(("factor", "fault"), [(1.0, ""), (0.99, "no solver agrees"), (1.01, "cheaper schedule")])
def test_a_wrong_cost_is_a_fault(everything, monkeypatch, factor, fault):
    schedule = evopt.solve_offline(everything.scenario(), everything.cost(), "CLARABEL", everything.terms())
    schedule.cost *= factor
    monkeypatch.setattr(race, "timed", lambda case, solver="auto": (schedule, 2.0 if solver == "auto" else 1.0))
    row = race.race(everything)
    assert fault in row["fault"] and bool(row["fault"]) == bool(fault)
    assert row["handed_over"] and row["against_named"] == 2
