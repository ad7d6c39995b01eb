"""Programs made with any release up to 1b2c6bb, and files of every format, keep working."""

import json
import shutil
from pathlib import Path

import pytest

import evopt
from tests.release import saved, surface
from tests.release.sweeps import sweeps

HERE = Path(__file__).parent
RELEASED = json.loads((HERE / "surface.json").read_text())


def test_every_name_takes_its_released_arguments():
    current = surface.names()
    for name, released in RELEASED["names"].items():
        assert name in current
        if released is None:
            continue
        by_position = [row for row in released if row[1].startswith("POSITIONAL")]
        assert current[name][: len(by_position)] == by_position, name
        assert [row for row in released if row not in current[name]] == [], name
        assert [row for row in current[name] if row not in released and row[2] is None] == [], name


def test_results_keep_their_attributes():
    current = surface.attributes()
    for kind, released in RELEASED["attributes"].items():
        assert set(released) - set(current[kind]) == set(), kind


def test_every_flag_keeps_its_form_and_default():
    current = surface.flags()
    assert {flag: current.get(flag) for flag in RELEASED["flags"]} == RELEASED["flags"]
    assert [flag for flag, (*_, required) in current.items() if required and flag not in RELEASED["flags"]] == []


@pytest.mark.parametrize("number", range(len(sweeps())))
def test_saved_rows_are_reused(tmp_path, number):
    file = Path(shutil.copy(HERE / "sweep_format_1.jsonl", tmp_path))
    before = file.read_text()
    rows = evopt.sweep(**sweeps()[number], jobs=1, save=file)
    assert file.read_text() == before
    assert set(rows["seconds"]) <= {json.loads(line)["row"]["seconds"] for line in before.splitlines()}


@pytest.mark.parametrize("number", [1, 2])
def test_a_saved_scenario_opens(number):
    loaded, built = evopt.load(HERE / f"scenario_format_{number}.npz"), saved.scenario()
    assert loaded.sessions.to_dict() == built.sessions.to_dict()
    assert loaded.base_load.to_dict() == built.base_load.to_dict()


@pytest.mark.parametrize(("number", "build"), [(1, saved.schedule), (2, saved.billed_schedule)])
def test_a_saved_schedule_opens(number, build):
    loaded, built = evopt.load(HERE / f"schedule_format_{number}.npz"), build()
    assert loaded.verify().ok
    assert loaded.cost == pytest.approx(built.cost)
    assert loaded.prices.to_dict() == pytest.approx(built.prices.to_dict())


@pytest.mark.parametrize(("number", "build"), [(1, saved.operator), (2, saved.billed_operator)])
def test_a_saved_operator_goes_on(number, build):
    loaded, built = evopt.load(HERE / f"operator_format_{number}.npz"), build()
    while not built.done:
        assert loaded.power().to_dict() == pytest.approx(built.power().to_dict(), abs=1e-6)
        loaded.advance(), built.advance()
    assert loaded.schedule().cost == pytest.approx(built.schedule().cost)
