"""Programs and files made with the release 3abf928 keep working."""

import json
import shutil
from pathlib import Path

import pytest

import evopt
from tests.release import surface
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
    saved = Path(shutil.copy(HERE / "sweep_format_1.jsonl", tmp_path))
    before = saved.read_text()
    rows = evopt.sweep(**sweeps()[number], jobs=1, save=saved)
    assert saved.read_text() == before
    assert set(rows["seconds"]) <= {json.loads(line)["row"]["seconds"] for line in before.splitlines()}
