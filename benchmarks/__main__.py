"""`python -m benchmarks`: run the suite, and write its results, report and plots."""

import json
import sys
from argparse import ArgumentParser
from pathlib import Path

import evopt
from benchmarks import machine, report, suite
from evopt.io.output import write_table, write_text
from evopt.studies.benchmark.comparing import baselines_for, measure, summarised
from evopt.studies.benchmark.tables import run_times
from evopt.studies.benchmark.timing import Worker


def main() -> int:
    parser = ArgumentParser(prog="python -m benchmarks", description="Time the explicit route against solvers.")
    scope = parser.add_mutually_exclusive_group()
    scope.add_argument(
        "--quick", dest="scope", action="store_const", const="quick", help="tiny sizes, for correctness only"
    )
    scope.add_argument("--full", dest="scope", action="store_const", const="full", help="add the largest sizes")
    parser.add_argument("--solver", action="append", default=[], help="one more CVXPY solver; repeatable")
    parser.add_argument("--file", action="append", default=[], help="your own sessions, at 7 kW if they state no limit")
    parser.add_argument("--limit", type=float, default=20, metavar="SECONDS", help="per solve (default: 20)")
    parser.add_argument("--out", type=Path, default=Path(__file__).with_name("results"), metavar="DIR")
    arguments = parser.parse_args()
    quick, out = arguments.scope == "quick", arguments.out
    try:
        jobs = suite.jobs(arguments.scope, arguments.solver, arguments.file)
        for file in arguments.file:
            evopt.Scenario(evopt.read_sessions(file), max_kw=7, shortfall="allow")
    except evopt.EvoptError as error:
        parser.exit(2, f"error: {error}\n")
    if "PIQP" not in baselines_for("P"):
        print("PIQP, the fastest solver here, is not installed, so the leads will be too large", file=sys.stderr)

    facts = machine.describe(compile_anew=not quick)
    results = measure(jobs, 1 if quick else 3, Worker(arguments.limit, 0.02 if quick else 0.15))
    write_table(results, out / "results.csv")
    write_text(json.dumps(facts, indent=2) + "\n", out / "machine.json")
    report.draw(results, out)
    tables = [run_times(summarised(results))]
    if not quick:
        tables = [report.leads(results), report.growth(results), *tables]
    text = "\n\n".join(tables)
    write_text(text + "\n", out / "report.md")
    print(f"{text}\n\n{json.dumps(facts)}\nResults and plots are in {out}")

    checked = results if quick else results[results["method"] == "explicit"]
    wrong = checked[checked["status"] != "ok"]
    if len(wrong):
        print(f"Not verified:\n{wrong[['problem', 'family', 'method', 'status']]}", file=sys.stderr)
    return int(len(wrong) > 0)


if __name__ == "__main__":
    raise SystemExit(main())
