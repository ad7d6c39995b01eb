"""Sweeps: the same rows on every backend, and after a failure or a kill."""

import collections
import json
import os
import subprocess
import sys
import threading
import time

import cvxpy as cp
import numpy as np
import pandas as pd
import pytest
from scipy import sparse

import evopt
from evopt.cli.commands import DEMO_SESSIONS
from evopt.problem.scenario import task_of
from evopt.studies import workers
from evopt.studies.saved_rows import Journal

POLICIES = ["uncontrolled", "online", "forecast", "offline"]


@pytest.fixture(scope="module")
def site():
    return {"jpl": evopt.Scenario(evopt.read_sessions(DEMO_SESSIONS)[:300], max_kw=7)}


@pytest.fixture(scope="module")
def serial(site):
    return evopt.sweep(site, POLICIES, by_day=True, jobs=1)


def assert_same(rows, expected):
    pd.testing.assert_frame_equal(rows.drop(columns="seconds"), expected.drop(columns="seconds"), check_exact=True)


def test_rows_are_those_of_direct_solves(site, serial):
    sessions, day = site["jpl"].sessions, serial["day"].unique()[2]
    alone = evopt.Scenario(sessions[sessions["arrival"].dt.date == day.date()])
    costs = serial[serial["day"] == day].set_index("policy")["cost"]
    assert costs["offline"] == pytest.approx(evopt.solve_offline(alone).cost)
    assert costs["offline"] < costs["forecast"] < costs["online"] < costs["uncontrolled"]
    assert (serial["error"] == "").all()


def test_two_processes(site, serial):
    assert_same(evopt.sweep(site, POLICIES, by_day=True, jobs=2), serial)


def test_a_dask_cluster(site, serial):
    distributed = pytest.importorskip("distributed")
    cluster = distributed.LocalCluster(n_workers=2, threads_per_worker=1, host="127.0.0.1", dashboard_address=None)
    with cluster, distributed.Client(cluster, set_as_default=False) as client:
        for dask in (client, cluster.scheduler_address):
            assert_same(evopt.sweep(site, POLICIES, by_day=True, dask=dask), serial)
        assert sum(client.run(lambda dask_worker: dask_worker.state.executed_count).values()) > 0


def test_a_killed_sweep_resumes(tmp_path, site, serial):
    saved = tmp_path / "rows.jsonl"
    program = f"""
import time, evopt
from evopt.studies import sweep as sweeping
run = sweeping._run
sweeping._run = lambda number, case: time.sleep(600) if number == 5 else run(number, case)
site = evopt.Scenario(evopt.read_sessions({str(DEMO_SESSIONS)!r})[:300], max_kw=7)
evopt.sweep({{"jpl": site}}, {POLICIES}, by_day=True, jobs=1, save={str(saved)!r})
"""
    with subprocess.Popen([sys.executable, "-c", program]) as process:
        deadline = time.monotonic() + 120
        while time.monotonic() < deadline and not (saved.exists() and saved.read_text().count("\n") == 5):
            time.sleep(0.05)
        process.kill()
    before = [json.loads(line)["row"]["seconds"] for line in saved.read_text().splitlines()]
    with saved.open("a") as file:
        file.write('{"evopt_sweep": 1, "key": "cut sh')
    resumed = evopt.sweep(site, POLICIES, by_day=True, jobs=1, save=saved)
    assert_same(resumed, serial)
    assert resumed["seconds"][:5].tolist() == before
    assert evopt.sweep(site, POLICIES, by_day=True, jobs=1, save=saved).equals(resumed)


def test_changed_inputs_are_not_taken_from_saved_rows(tmp_path):
    def cost(need, a):
        scenario = evopt.Scenario.from_arrays([0], [1], [need], [0])
        return evopt.sweep(scenario, ["offline"], cost=evopt.Quadratic(a), jobs=1, save=tmp_path / "rows")["cost"][0]

    assert [cost(2, 1), cost(3, 1), cost(3, 2)] == [4, 9, 18]


def test_a_foreign_file_is_left_alone(tmp_path):
    (tmp_path / "mine.csv").write_text("a,b")
    with pytest.raises(evopt.InputError, match="not a row of a sweep"):
        evopt.sweep(evopt.commuting_scenario(), save=tmp_path / "mine.csv")
    assert (tmp_path / "mine.csv").read_text() == "a,b"


def test_a_failure_or_a_crash_loses_no_other_case():
    policies = {"crash": lambda scenario, **_: os._exit(1), "offline": "offline"}
    rows = evopt.sweep(evopt.commuting_scenario(), policies, ["auto", "NOPE"], jobs=2)
    assert [error[:11] for error in rows["error"]] == ["the worker ", "the worker ", "", "SolverError"]
    assert rows["cost"].notna().tolist() == [False, False, True, False]


def test_rows_saved_in_format_1_still_open(tmp_path):
    (tmp_path / "rows").write_text('{"evopt_sweep": 1, "key": "k", "row": {"cost": 4.0, "mean_price": NaN}}\n')
    assert Journal(tmp_path / "rows").rows["k"]["cost"] == 4
    (tmp_path / "rows").write_text('{"evopt_sweep": 2}\n')
    with pytest.raises(evopt.InputError, match="upgrade"):
        Journal(tmp_path / "rows")


class Scaled(evopt.Term):
    def __init__(self, held):
        self.held = held

    def __repr__(self):
        return "Scaled"

    def apply(self, plan):
        plan.add_cost(self.price() * plan.total_load[0])

    def price(self):
        held = self.held
        return held if isinstance(held, cp.Expression) else held.sum() if sparse.issparse(held) else held[0]


@pytest.mark.parametrize(
    ("hold", "reusable"),
    [
        (lambda price: cp.Parameter(name="price", value=price), True),
        (lambda price: sparse.csr_array([[price]]), True),
        (lambda price: np.array([price], dtype=object), True),
        (lambda price: 2 * cp.Parameter(name="price", value=price / 2), False),
        (lambda price: collections.deque([price]), False),
    ],
)
def test_a_row_is_reused_only_if_its_terms_are_equal_by_value(tmp_path, hold, reusable):
    scenario, saved = evopt.Scenario.from_arrays([0], [1], [1], [0]), tmp_path / "rows"
    costs = [
        evopt.sweep(scenario, "offline", terms=[Scaled(hold(p))], jobs=1, save=saved)["cost"][0]
        for p in (1.0, 2.0, 2.0)
    ]
    assert costs == pytest.approx([2, 3, 3])
    assert len(saved.read_text().splitlines()) == (2 if reusable else 3)


def test_dask_runs_on_its_one_worker_and_outlives_it():
    distributed = pytest.importorskip("distributed")
    caller = os.getpid()
    policies = {
        "crash": lambda scenario, **_: os._exit(1),
        "elsewhere": lambda scenario, **_: evopt.plug_and_charge(scenario) if os.getpid() != caller else None,
    }
    settings = {
        "host": "127.0.0.1",
        "dashboard_address": None,
        "scheduler_kwargs": {"allowed_failures": 0},
        "silence_logs": 50,
    }
    cluster = distributed.LocalCluster(n_workers=1, threads_per_worker=1, **settings)
    with cluster, distributed.Client(cluster, set_as_default=False) as client:
        rows = evopt.sweep(evopt.commuting_scenario(), policies, dask=client)
    assert rows["error"].tolist() == ["the worker process died", ""]


def test_dask_waits_for_a_first_worker_and_keeps_its_rows_when_the_last_is_gone(monkeypatch, tmp_path):
    distributed = pytest.importorskip("distributed")
    monkeypatch.setattr(workers, "_POLL_SECONDS", 0.2)
    saved = tmp_path / "rows.jsonl"

    def come_and_go():
        time.sleep(1.0)
        cluster.scale(1)
        while not (saved.exists() and "quick" in saved.read_text()):
            time.sleep(0.02)
        cluster.sync(cluster.workers[0].close, timeout=1)

    policies = {"quick": "uncontrolled", "stuck": lambda scenario, **_: time.sleep(600)}
    settings = {"processes": True, "host": "127.0.0.1", "dashboard_address": None, "silence_logs": 50}
    cluster = distributed.LocalCluster(n_workers=0, threads_per_worker=2, **settings)
    with cluster, distributed.Client(cluster, set_as_default=False) as client:
        threading.Thread(target=come_and_go, daemon=True).start()
        with pytest.warns(evopt.EvoptWarning, match="no worker left, so 1 of 2 cases did not run"):
            rows = evopt.sweep(evopt.commuting_scenario(), policies, dask=client, save=saved)
    assert rows["error"].tolist() == ["", "no Dask worker was left to run it"]
    assert rows["cost"][0] == evopt.plug_and_charge(evopt.commuting_scenario()).cost


def test_large_arrays_reach_workers_writable():
    def writable(scenario, **_):
        assert task_of(scenario).fleet.arrival.flags.writeable
        return evopt.plug_and_charge(scenario)

    scenario = evopt.Scenario.from_arrays(np.zeros(200_000), np.ones(200_000), 1, [0])
    assert evopt.sweep(scenario, {"writable": writable}, jobs=2)["error"].tolist() == [""]
