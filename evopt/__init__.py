"""Exact scheduling and marginal pricing of electric-vehicle charging."""

from importlib import import_module
from typing import TYPE_CHECKING, Any

from evopt.coupled.flexibility import Flexibility
from evopt.errors import EvoptError, EvoptWarning, InfeasibleError, InputError, SolverError
from evopt.offline import solve_offline, water_fill
from evopt.online.evaluate import evaluate
from evopt.online.forecast import Forecast
from evopt.online.operator import Operator
from evopt.online.plug_and_charge import plug_and_charge
from evopt.online.simulate import simulate
from evopt.online.solve import solve_online
from evopt.problem.costs import ConvexCost, Exponential, Quadratic
from evopt.problem.scenario import Scenario
from evopt.problem.terms import V2G, DemandCharge, GroupLimit, SiteLimit, Term, Timetable
from evopt.problem.time_of_use import time_of_use
from evopt.results.audit import Audit
from evopt.results.schedule import Schedule
from evopt.studies.cross_check import cross_check

if TYPE_CHECKING:
    from evopt import plots
    from evopt.coupled.solve import solve_coupled
    from evopt.io.loading import load
    from evopt.io.series.reader import read_series
    from evopt.io.sessions import read_sessions
    from evopt.models.plan import Plan
    from evopt.models.problems import ArrivalModel, OfflineModel, SingleClassModel
    from evopt.studies.benchmark.comparing import benchmark
    from evopt.studies.commuting import commuting_scenario
    from evopt.studies.fairness import fairness
    from evopt.studies.sweep import sweep

__version__ = "0.1.0"

__all__ = [
    "V2G",
    "ArrivalModel",
    "Audit",
    "ConvexCost",
    "DemandCharge",
    "EvoptError",
    "EvoptWarning",
    "Exponential",
    "Flexibility",
    "Forecast",
    "GroupLimit",
    "InfeasibleError",
    "InputError",
    "OfflineModel",
    "Operator",
    "Plan",
    "Quadratic",
    "Scenario",
    "Schedule",
    "SingleClassModel",
    "SiteLimit",
    "SolverError",
    "Term",
    "Timetable",
    "benchmark",
    "commuting_scenario",
    "cross_check",
    "evaluate",
    "fairness",
    "load",
    "plots",
    "plug_and_charge",
    "read_series",
    "read_sessions",
    "simulate",
    "solve_coupled",
    "solve_offline",
    "solve_online",
    "sweep",
    "time_of_use",
    "water_fill",
]

# Imported on first use, so that the explicit route pays for neither CVXPY nor Matplotlib.
_LAZY = {
    "ArrivalModel": "models.problems",
    "OfflineModel": "models.problems",
    "Plan": "models.plan",
    "SingleClassModel": "models.problems",
    "benchmark": "studies.benchmark.comparing",
    "commuting_scenario": "studies.commuting",
    "fairness": "studies.fairness",
    "load": "io.loading",
    "read_series": "io.series.reader",
    "read_sessions": "io.sessions",
    "solve_coupled": "coupled.solve",
    "sweep": "studies.sweep",
}


def __dir__() -> list[str]:
    return list(__all__)


if not TYPE_CHECKING:

    def __getattr__(name: str) -> Any:
        if name in ("plots", "acnsim"):
            return import_module(f"evopt.{name}")
        if name not in _LAZY:
            raise AttributeError(f"module 'evopt' has no attribute {name!r}")
        value = globals()[name] = getattr(import_module(f"evopt.{_LAZY[name]}"), name)
        return value
