"""The demo's real workplace, and a bill for it. The bill's figures are made up."""

from pathlib import Path

from evopt.problem.costs import Quadratic
from evopt.problem.terms import DemandCharge
from evopt.problem.time_of_use import time_of_use

DEMO_SESSIONS = Path(__file__).parent.with_name("data") / "jpl_sessions.csv"
TARIFF = Quadratic(0, time_of_use({"08:00": 0.09, "12:00": 0.27, "18:00": 0.09, "23:00": 0.06}))
DEMAND_CHARGE = DemandCharge(15.5, "month")
DESCRIPTION = "0.27 per kWh from 12:00 to 18:00, 0.06 from 23:00 to 08:00, else 0.09; 15.5 per kW of each month's peak"
