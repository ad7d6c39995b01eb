"""Exact scheduling and marginal pricing of electric-vehicle charging."""

from importlib import import_module
from typing import TYPE_CHECKING, Any

from evopt.certificate import Audit
from evopt.costs import ConvexCost, Exponential, Quadratic
from evopt.crosscheck import cross_check
from evopt.errors import EvoptError, EvoptWarning, InfeasibleError, InputError, SolverError
from evopt.forecast import Forecast
from evopt.offline import solve_offline, water_fill
from evopt.online import solve_online
from evopt.operation import Operator
from evopt.scenario import Scenario
from evopt.schedule import Schedule
from evopt.uncontrolled import plug_and_charge

if TYPE_CHECKING:
    from evopt import plots
    from evopt.io.series import read_series
    from evopt.io.sessions import read_sessions
    from evopt.models.plan import Plan, Term
    from evopt.models.problems import ArrivalModel, OfflineModel, SingleClassModel
    from evopt.models.site_terms import DemandCharge, SiteLimit
    from evopt.models.v2g import V2G
    from evopt.studies.commuting import commuting_scenario
    from evopt.studies.equity import fairness
    from evopt.studies.sweeping import sweep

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
    "Forecast",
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
    "commuting_scenario",
    "cross_check",
    "fairness",
    "plots",
    "plug_and_charge",
    "read_series",
    "read_sessions",
    "solve_offline",
    "solve_online",
    "sweep",
    "water_fill",
]

# Imported on first use, so that the explicit route pays for neither CVXPY nor Matplotlib.
_LAZY = {
    "ArrivalModel": "models.problems",
    "DemandCharge": "models.site_terms",
    "OfflineModel": "models.problems",
    "Plan": "models.plan",
    "SingleClassModel": "models.problems",
    "SiteLimit": "models.site_terms",
    "Term": "models.plan",
    "V2G": "models.v2g",
    "commuting_scenario": "studies.commuting",
    "fairness": "studies.equity",
    "read_series": "io.series",
    "read_sessions": "io.sessions",
    "sweep": "studies.sweeping",
}


def __dir__() -> list[str]:
    return list(__all__)


if not TYPE_CHECKING:

    def __getattr__(name: str) -> Any:
        if name == "plots":
            return import_module("evopt.plots")
        if name not in _LAZY:
            raise AttributeError(f"module 'evopt' has no attribute {name!r}")
        value = globals()[name] = getattr(import_module(f"evopt.{_LAZY[name]}"), name)
        return value
