"""The command line, on small files."""

import json

import pandas as pd
import pytest

from evopt.cli import main
from evopt.io.output import write_atomically, write_table
from evopt.studies.comparison import FILES


@pytest.fixture(autouse=True)
def files(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "day.csv").write_text(
        "arrival,departure,energy_kwh\n"
        "2025-06-02 08:00,2025-06-02 12:00,4\n"
        "2025-06-02 10:00,2025-06-02 12:00,4\n"
        "=1+1,2025-06-02 12:00,4\n"
    )
    hours = "".join(f"2025-06-02 {hour:02}:00,{{}}\n" for hour in range(8, 12))
    (tmp_path / "prices.csv").write_text("time,price (EUR/MWh)\n" + hours.format(400, 300, 200, 100))
    (tmp_path / "sun.csv").write_text("time,power (kW)\n" + hours.format(0, 2, 2, 0))


def summary(capsys, *flags):
    assert main(["run", "day.csv", "--slot", "1h", "--json", *flags]) == 0
    return json.loads(capsys.readouterr().out)


def test_json(capsys):
    result = summary(capsys, "--max-kw", "4")
    assert [result[key] for key in ("sessions", "skipped", "energy_kwh", "shortfall_kwh")] == [2, 1, 8, 0]
    costs = {name: (result[name]["cost"], result[name]["peak_kw"]) for name in ("uncontrolled", "online", "offline")}
    assert costs == {"uncontrolled": (32, 4), "online": (20, 3), "offline": (16, 2)}


@pytest.mark.parametrize(
    ("flags", "cost"),
    [
        ("--base-load 1 --pv sun.csv", 16),
        ("--tariff prices.csv --quadratic 0", 0.8),
        ("--tariff prices.csv --quadratic 0 --site-limit 3", 0.3 + 0.6 + 0.6),
        ("--demand-charge 5 --solver osqp", 26),
        ("--tariff prices.csv --quadratic 0 --v2g --max-kw 10 --max-discharge-kw 1", -0.4 - 0.3 - 0.4 + 1.2),
        ("--tariff 08:00=0.4,10:00=0.1 --quadratic 0 --demand-charge 0.01 --demand-period day", 0.84),
        ("--from 2025-06-02T09:00 --to 2025-06-02", 8),
    ],
)
def test_flags(capsys, flags, cost):
    assert summary(capsys, *flags.split())["offline"]["cost"] == pytest.approx(cost)


def test_feeders_and_priorities_come_from_the_file(tmp_path, capsys):
    stay = "2025-06-02 08:00,2025-06-02 10:00,4"
    (tmp_path / "day.csv").write_text(
        f"arrival,departure,energy_kwh,Lot,Priority\n{stay},A,0\n{stay},A,1\n{stay},B,0\n"
    )
    assert summary(capsys, "--group-limit", "lot:A=3", "--out", "out")["offline"]["peak_kw"] == pytest.approx(5)
    assert pd.read_csv("out/prices.csv")["offline_shortfall_kwh"].tolist() == pytest.approx([2, 0, 0])


def test_a_solvers_rounding_is_not_reported_as_a_gap(capsys):
    assert summary(capsys, "--site-limit", "0")["uncontrolled"]["gap"] is None


def test_out_holds_tables_plots_and_skipped_rows(tmp_path, capsys):
    assert main(["run", "day.csv", "--max-kw", "1", "--out", "out"]) == 0
    assert "shortfall is allowed" in capsys.readouterr().out
    assert sorted(path.name for path in (tmp_path / "out").iterdir()) == sorted(FILES)
    assert pd.read_csv("out/schedule.csv")["offline_kw"].sum() / 4 == pytest.approx(6)
    assert pd.read_csv("out/skipped.csv").loc[0, ["line", "text"]].tolist() == [4, "'=1+1,2025-06-02 12:00,4"]


@pytest.mark.parametrize(
    ("command", "message"),
    [
        ("run missing.csv", "missing.csv"),
        ("run day.csv --solver nope", "nope"),
        ("run day.csv --slot soon", "slot"),
        ("run day.csv --max-kw -1", "--max-kw"),
        ("run day.csv --from 2030-01-01", "--from"),
        ("run day.csv --from yesterday", "ISO date"),
        ("run day.csv --pv sun.csv --pv-year 2020", "--pv does not cover"),
        ("run day.csv --pv prices.csv", "price"),
        ("run day.csv --v2g", "--max-discharge-kw"),
        ("run day.csv --wear 1", "--v2g"),
        ("run day.csv --tariff prices.csv --out .", "overwrite"),
        ("run day.csv --out day.csv", "cannot write"),
        ("run day.csv --tariff 0,25", "0.25"),
        ("run day.csv --pv day.csv", "file of sessions"),
        ("run day.csv --site-limit -3", "--site-limit"),
        ("run day.csv --demand-period day", "--demand-charge"),
        ("run day.csv --group-limit A=3", "COLUMN:GROUP=KW"),
        ("run day.csv --group-limit lot:A=3", "no column 'lot'"),
        ("run day.csv --tariff 08:00=1,25:00=2", "HH:MM"),
        ("run day.csv --colour", "--colour"),
    ],
)
def test_errors_take_one_line(capsys, command, message):
    try:
        status = main(command.split())
    except SystemExit as exit:
        status = exit.code
    printed = capsys.readouterr()
    errors = [line for line in printed.err.splitlines() if "compiling" not in line]
    assert (status, printed.out, len(errors)) == (2, "", 1)
    assert message in errors[0]


def test_demo_credits_its_data(capsys):
    assert main(["demo"]) == 0
    assert "ACN-Data" in capsys.readouterr().out


def test_check(capsys):
    assert main(["check", "day.csv", "--site-limit", "2.5", "--demand-charge", "3"]) == 0
    assert "Cross-check passed" in capsys.readouterr().out


def test_paper(tmp_path):
    assert main(["paper", "--out", "out"]) == 0
    assert len(list((tmp_path / "out").glob("*.png"))) == len(list((tmp_path / "out").glob("*.csv"))) == 5


def test_sweep():
    assert (
        main(
            [
                "sweep",
                "day.csv",
                "--policy",
                "offline",
                "--solver",
                "auto",
                "--solver",
                "nope",
                "--jobs",
                "1",
                "--out",
                "out",
            ]
        )
        == 1
    )
    assert pd.read_csv("out/sweep.csv")["cost"].fillna(-1).tolist() == [16, -1]


def test_a_failed_write_leaves_the_old_file(tmp_path):
    def fail(draft):
        draft.write_text("half")
        raise RuntimeError

    before = {path: path.read_text() for path in tmp_path.iterdir()}
    with pytest.raises(RuntimeError):
        write_atomically(tmp_path / "day.csv", fail)
    assert {path: path.read_text() for path in tmp_path.iterdir()} == before


def test_only_text_is_escaped(tmp_path):
    write_table(pd.DataFrame({"@name": ["-x", "plain"], "kw": [-1.5, 2]}), tmp_path / "t.csv")
    assert (tmp_path / "t.csv").read_text().split() == ["'@name,kw", "'-x,-1.5", "plain,2.0"]
