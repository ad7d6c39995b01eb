"""Programs made with any release up to 1b2c6bb, and files of every format, keep working."""

import json
import shutil
from pathlib import Path
from uuid import UUID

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


@pytest.mark.parametrize("number", [1, 2, 3])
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


@pytest.mark.parametrize(
    ("number", "build", "planned"), [(1, saved.operator, [5.454435, 0]), (2, saved.billed_operator, [2])]
)
def test_a_saved_operator_goes_on(number, build, planned):
    """It follows the plan in its file. A later search may split the same load otherwise between the vehicles."""
    loaded, built = evopt.load(HERE / f"operator_format_{number}.npz"), build()
    assert loaded.power().tolist() == pytest.approx(planned, abs=1e-6)
    while not built.done:
        assert loaded.power().sum() == pytest.approx(built.power().sum(), abs=1e-6)
        loaded.advance(), built.advance()
    assert loaded.schedule().cost == pytest.approx(built.schedule().cost) and loaded.schedule().verify().ok


@pytest.mark.filterwarnings("ignore::evopt.EvoptWarning")
def test_the_accounts_of_a_metered_run_open_whole():
    """The figures are those that the files showed when they were written, as a later search may choose otherwise."""
    operator, schedule = (evopt.load(HERE / f"{kind}_format_3.npz") for kind in ("operator", "schedule"))
    assert schedule.verify().ok
    assert operator.schedule().total_load.equals(schedule.total_load)
    assert [operator.schedule().cost, schedule.cost] == pytest.approx([64.557] * 2)
    assert operator.schedule().shortfall.to_dict() == pytest.approx(schedule.shortfall.to_dict())
    operator.advance(operator.setpoints(4.14, 0.69).to_dict() | {"c": 1.0})
    while not operator.done:
        assert operator.setpoints(4.14, 0.69)[UUID(int=1)] <= 9
        operator.advance()
    assert operator.schedule().verify().ok


@pytest.mark.filterwarnings("ignore::evopt.EvoptWarning")
def test_a_run_under_a_timetable_opens_whole():
    operator, schedule = (evopt.load(HERE / f"{kind}_format_4.npz") for kind in ("operator", "schedule"))
    built = saved.timetabled_operator()
    while not operator.done:
        operator.advance(), built.advance()
    for each in (schedule, operator.schedule(), built.schedule()):
        assert each.total_load.tolist() == pytest.approx([9, 0, 0, 3, 0, 2])
        assert each.shortfall.to_dict() == pytest.approx({"van": 1, ("bus", 7): 6})
        assert each.verify().ok


def test_a_former_file_whose_prices_had_a_date_offset_opens():
    operator = evopt.load(HERE / "operator_offset_format_2.npz")
    operator.revise(base_load=1.0)
    assert operator.plan().cost == 1 + 2 + 3 + 4


def test_a_former_operator_keeps_its_past_limits_and_its_losses():
    operator = evopt.load(HERE / "operator_revised_format_2.npz")
    while not operator.done:
        operator.advance()
    with pytest.warns(evopt.EvoptWarning, match="a revision took away"):
        schedule = operator.schedule()
    assert (schedule.total_load.tolist(), schedule.verify().residuals["import limit"]) == ([9, 3, 3, 3], 0)
