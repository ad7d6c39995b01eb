"""Saved scenarios and schedules."""

import dataclasses
import datetime as dt
import enum
import inspect
import json
import warnings
import zipfile
from pathlib import Path
from pkgutil import resolve_name
from tempfile import TemporaryDirectory

import cvxpy as cp
import numpy as np
import pandas as pd
import pytest
from dateutil import relativedelta
from hypothesis import given, settings
from hypothesis import strategies as st

import evopt
from evopt import V2G, DemandCharge, GroupLimit, Quadratic, Scenario, SiteLimit
from evopt.problem import archive, saved_format
from evopt.problem.saved_values import Writer, decoded
from tests.models.test_terms import Custom

pytestmark = pytest.mark.filterwarnings("ignore::evopt.EvoptWarning")
VIEWS = ("sessions", "total_load", "power", "prices", "price_range", "slot_prices", "limit_prices", "shortfall")


def rich(zone="Europe/Paris"):
    start = pd.Timestamp("2025-10-26", tz=zone)
    columns = {
        "energy_kwh": [9, 4, 30],
        "max_discharge_kw": 2.0,
        "lot": ["A", None, "A"],
        "booked": start,
        "vip": [True, False, True],
    }
    table = pd.DataFrame(
        {"arrival": start + pd.to_timedelta([0, 70, 100], "min"), "departure": start + pd.Timedelta("5h")} | columns,
        index=["a", 7, ("b", 1)],
    )
    return Scenario(table, pd.Series(np.arange(9.0), pd.date_range(start, periods=9, freq="h")), "30min", 7, "allow")


def again(thing, tmp_path, **more):
    thing.save(tmp_path / "saved")
    return evopt.load(tmp_path / "saved", **more)


def assert_same(loaded, saved, views):
    for view in views:
        pd.testing.assert_frame_equal(
            pd.DataFrame(getattr(loaded, view)), pd.DataFrame(getattr(saved, view)), check_exact=True
        )


@pytest.mark.parametrize(
    "scenario",
    [
        rich(),
        rich(None),
        rich("-07:00"),
        rich("UTC"),
        evopt.commuting_scenario(),
        Scenario.from_classes({(1, 2): 3}, [0, 1]),
        Scenario.from_arrays([], [], [], [1]),
    ],
)
def test_a_scenario_comes_back_whole(tmp_path, scenario):
    loaded = again(scenario, tmp_path)
    assert_same(loaded, scenario, ("sessions", "base_load"))
    assert evopt.solve_online(loaded).cost == evopt.solve_online(scenario).cost


@pytest.mark.parametrize("solve", [evopt.solve_offline, evopt.solve_online, evopt.plug_and_charge])
@pytest.mark.parametrize("cost", [Quadratic(0, evopt.time_of_use({"01:00": 1, "03:00": 2}), 0.5), evopt.Exponential(9)])
def test_a_schedule_comes_back_whole_and_verifies(tmp_path, solve, cost):
    saved = solve(
        rich(), cost, terms=[SiteLimit(99, 3), GroupLimit("lot", {"A": 14}), DemandCharge(2, "day", 1), V2G()]
    )
    loaded = again(saved, tmp_path)
    assert_same(loaded, saved, VIEWS)
    assert (loaded.cost, loaded.notes, loaded.solver, loaded.duals.keys()) == (
        saved.cost,
        saved.notes,
        saved.solver,
        saved.duals.keys(),
    )
    assert loaded.verify().residuals == saved.verify().residuals


def test_code_is_not_saved_but_can_be_given_again(tmp_path):
    cost, terms = (
        evopt.ConvexCost(np.square, lambda y: 2 * y, cp.square),
        [Custom(lambda plan: plan.add_cost(plan.power[0]))],
    )
    saved = evopt.solve_offline(rich(), cost, terms=terms)
    assert again(saved, tmp_path).cost == saved.cost
    with pytest.raises(evopt.InputError, match="ConvexCost is code"):
        again(saved, tmp_path).verify()
    assert "Custom, which was not saved" in again(saved, tmp_path, cost=cost).verify().unchecked[0]
    assert "optimality" in again(saved, tmp_path, cost=cost, terms=terms).verify().residuals
    operator = evopt.Operator([0, 0], "1h", cost=cost, terms=terms)
    with pytest.raises(evopt.InputError, match="Custom is code"):
        again(operator, tmp_path, cost=cost)
    assert again(operator, tmp_path, cost=cost, terms=terms).quote(2, 4) == pytest.approx(4.5)


class Lot(enum.Enum):
    NORTH = 1


@dataclasses.dataclass(frozen=True)
class Plate:
    number: int


ZONES = st.sampled_from([None, "UTC", "-07:00", "Europe/Paris", "dateutil/America/New_York"])
STEPS = [
    None,
    "h",
    pd.DateOffset(hours=1),
    2 * pd.DateOffset(minutes=45),
    pd.DateOffset(days=1),
    pd.DateOffset(months=1),
    pd.DateOffset(days=1, weekday=relativedelta.MO(1)),
    pd.offsets.CustomBusinessDay(holidays=["2025-01-07"], weekmask="Mon Tue Sat"),
    pd.offsets.BusinessHour(start="00:00", end="23:00"),
    pd.offsets.MonthBegin(),
]
ATOMS = st.one_of(
    st.text(max_size=3),
    st.integers(),
    st.floats(allow_nan=False),
    st.uuids(),
    st.binary(max_size=3),
    st.decimals(allow_nan=False),
    st.fractions(),
    st.complex_numbers(max_magnitude=9),
    st.dates(),
    st.times(),
    st.datetimes(),
    st.timedeltas(dt.timedelta(-9999), dt.timedelta(9999)),
    st.sampled_from([None, True, Lot.NORTH, pd.Period("2025-03"), pd.Interval(1, 2), np.float32(0.1), Path("a/b")]),
)
LABELS = ATOMS | st.tuples(ATOMS, ATOMS) | st.frozensets(st.integers(), max_size=2)


def values(cells):
    """pandas may show None as NaN, which equals nothing."""
    return [None if pd.isna(cell) is True else cell for cell in cells]


def shown(schedule):
    """With times on their own clocks. A zone of dateutil comes back as the same one of zoneinfo."""
    by_session = values(schedule.prices.index), values(schedule.sessions["note"]), schedule.prices.tolist()
    return *by_session, schedule.total_load.tolist(), [*map(str, schedule.total_load.index)]


@settings(max_examples=40, deadline=None, derandomize=True, database=None)
@given(
    st.lists(st.tuples(LABELS, ATOMS), min_size=1, max_size=3, unique_by=lambda row: row[0]),
    ZONES,
    st.sampled_from(STEPS),
)
def test_whatever_an_operator_accepts_comes_back(sessions, zone, step):
    start = pd.Timestamp("2025-01-06", tz=zone)
    times = pd.date_range(start - pd.Timedelta(days=14), periods=400, freq=step or "h")
    prices = pd.Series(np.arange(len(times)) % 7, times if step else list(times))
    site = {"start": start, "end": start + pd.Timedelta("4h"), "slot": "1h", "max_kw": 7}
    operator = evopt.Operator(**site, cost=Quadratic(0.1, prices), terms=[SiteLimit(prices + 30)])
    for label, note in sessions:
        operator.arrive(label, site["end"], 9, note=note)
    operator.advance({sessions[0][0]: 1.0})
    with TemporaryDirectory() as folder, warnings.catch_warnings():
        warnings.simplefilter("error")
        loaded, schedule = again(operator, Path(folder)), again(operator.schedule(), Path(folder))
    assert shown(schedule) == shown(operator.schedule())
    for each in (operator, loaded):
        each.revise(end=site["end"] + pd.Timedelta("9h"))
        each.update(sessions[-1][0], departure=site["end"] + pd.Timedelta("9h"))
    assert shown(loaded.plan()) == shown(operator.plan())


@pytest.mark.parametrize("step", STEPS[1:])
def test_the_step_of_a_series_comes_back(step):
    index, writer = pd.date_range("2025-01-06", periods=5, freq=step), Writer()
    assert decoded(json.loads(json.dumps(writer.encoded(index))), writer.arrays.get).freq == index.freq


def test_objects_of_ones_own_come_back_as_text(tmp_path):
    operator = evopt.Operator([0, 0], "1h", terms=[GroupLimit("lot", {Plate(0): 1})], shortfall="allow")
    operator.arrive(Plate(1), 2, 4, lot=Plate(0)), operator.arrive(Plate(2), 2, 4, lot=object())
    with pytest.warns(evopt.EvoptWarning, match=r"Plate\(number=1\).* will load as text"):
        loaded = again(operator, tmp_path)
    assert loaded.power().to_dict() == {"Plate(number=1)": 1, "Plate(number=2)": 2}


def test_a_failed_save_leaves_the_old_file(tmp_path, monkeypatch):
    def full_disk(file, **arrays):
        raise OSError(28, "No space left on device")

    rich().save(tmp_path / "saved")
    monkeypatch.setattr(np, "savez_compressed", full_disk)
    with pytest.raises(evopt.InputError, match="No space"):
        evopt.commuting_scenario().save(tmp_path / "saved")
    assert (len(evopt.load(tmp_path / "saved").sessions), len(list(tmp_path.iterdir()))) == (3, 1)


def test_revising_in_every_slot_adds_only_the_slots_own_numbers(tmp_path):
    operator, sizes = evopt.Operator([0] * 300, "1h"), []
    while not operator.done:
        operator.revise(terms=[SiteLimit(9 + operator.now % 2), GroupLimit("lot", {"A": 5}), DemandCharge(1)])
        operator.advance()
        if operator.now % 100 == 0:
            operator.save(tmp_path / "site")
            sizes.append((tmp_path / "site").stat().st_size)
    assert sizes[2] - sizes[0] < 200


def test_a_small_file_may_not_unpack_to_a_huge_one(tmp_path, monkeypatch):
    monkeypatch.setattr(archive, "_ALWAYS_ALLOWED", 10**5)
    idle = Scenario.from_arrays([0], [1], [1], np.zeros(10**5))
    assert len(again(idle, tmp_path).base_load) == 10**5
    with np.load(tmp_path / "saved") as arrays:
        np.savez_compressed(tmp_path / "packed.npz", **arrays)
    with pytest.raises(evopt.InputError, match="would unpack to more than"):
        evopt.load(tmp_path / "packed.npz")


def test_an_array_that_only_claims_to_be_huge(tmp_path):
    manifest = json.dumps({"evopt_format": 1, "kind": "scenario", "content": {"array": "x"}})
    np.savez(tmp_path / "claim.npz", manifest=np.frombuffer(manifest.encode(), np.uint8))
    with zipfile.ZipFile(tmp_path / "claim.npz", "a") as file, file.open("x.npy", "w") as member:
        np.lib.format.write_array_header_1_0(member, {"descr": "<f8", "fortran_order": False, "shape": (10**11,)})
    with pytest.raises(evopt.InputError, match="would unpack to more than 256 MB"):
        evopt.load(tmp_path / "claim.npz")


def test_every_field_of_the_format_is_an_argument_of_its_class():
    for name, (path, _) in saved_format._RECORDS.items():
        arguments = inspect.signature(resolve_name(f"evopt.{path}")).parameters
        assert set(saved_format.ATTRIBUTES[name].values()) <= set(arguments), name
        assert set(arguments) - set(saved_format.ATTRIBUTES[name].values()) <= {"memo", "hint", "kept_to", "gone"}, name


def test_other_files_are_refused(tmp_path):
    def manifest(**held):
        return np.frombuffer(json.dumps(held).encode(), np.uint8)

    rich().save(tmp_path / "whole")
    (tmp_path / "cut").write_bytes((tmp_path / "whole").read_bytes()[:-50])
    np.savez(tmp_path / "later.npz", manifest=manifest(evopt_format=saved_format.FORMAT + 1))
    np.savez(
        tmp_path / "pickled.npz",
        manifest=manifest(evopt_format=1, kind="scenario", content={"array": "x"}),
        x=np.array([{}]),
    )
    for name, message in {
        "cut": "damaged",
        "later.npz": "upgrade evopt",
        "pickled.npz": "damaged",
        "absent": "cannot read",
    }.items():
        with pytest.raises(evopt.InputError, match=message):
            evopt.load(tmp_path / name)
