"""The sweeps whose rows the release 3abf928 saved in sweep_format_1.jsonl."""

import numpy as np
import pandas as pd

import evopt


class Toll(evopt.DemandCharge):
    label = "a user's subclass"


def sweeps():
    start = pd.Timestamp("2025-06-02", tz="Europe/Paris")
    arrival = start + pd.to_timedelta([8, 10, 32, 33, 56], "h")
    table = pd.DataFrame({"arrival": arrival, "departure": arrival + pd.Timedelta("4h"), "energy_kwh": [4, 9, 6, 8, 5]})
    series = pd.Series(np.arange(200.0) % 5, pd.date_range(start, periods=200, freq="h"))
    clocked = {"site": evopt.Scenario(table.assign(max_discharge_kw=3.0, lot="A"), series, "1h", 7, "allow")}
    counted = [evopt.Scenario.from_arrays([0, 1], [3, 3], [4, 2], [1, 0, 2]), evopt.commuting_scenario()]
    terms = [evopt.SiteLimit(series + 4, 2), evopt.DemandCharge(3), evopt.V2G(0.9, 0.01)]
    every = ["uncontrolled", "online", "forecast", "offline"]
    return [
        {"scenarios": counted, "solvers": ["auto", "OSQP"]},
        {"scenarios": counted[0], "cost": evopt.Exponential(5), "terms": (evopt.SiteLimit([9, 9, 9]),)},
        {"scenarios": counted[0], "policies": ["offline"], "terms": [Toll(2.0)]},
        {"scenarios": clocked, "policies": every, "by_day": True},
        {"scenarios": clocked, "policies": every, "cost": evopt.Quadratic(0.1, series, 0.0), "terms": terms},
    ]
