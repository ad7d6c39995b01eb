"""The objects that the files *_format_N.npz hold."""

from uuid import UUID

import numpy as np
import pandas as pd

import evopt

START = pd.Timestamp("2025-06-02", tz="Europe/Paris")
HOUR = pd.Timedelta("1h")
COST = evopt.Quadratic(0.01, evopt.time_of_use({"00:00": 0.1, "10:00": 0.3}), 0.05)
TERMS = [evopt.SiteLimit(12, 3), evopt.GroupLimit("lot", {"A": 6}), evopt.DemandCharge(2, "day"), evopt.V2G(0.9, 0.01)]


def scenario():
    arrival = START + np.array([8, 9.5, 32, 33]) * HOUR
    table = pd.DataFrame({"arrival": arrival, "departure": arrival + 4 * HOUR, "energy_kwh": [4, 9, 6, 8]})
    base_load = pd.Series(np.arange(99.0) % 5 - 1, pd.date_range(START, periods=99, freq="h"))
    return evopt.Scenario(table.assign(max_discharge_kw=3.0, lot=[*"ABAA"]), base_load, "1h", 7, "allow")


def schedule():
    return evopt.solve_online(scenario(), COST, terms=TERMS)


def operator():
    forecast, start = evopt.Forecast.from_scenarios([scenario()]), START + 55 * HOUR
    live = evopt.Operator(
        1.0, "1h", start=start, end=start + 9 * HOUR, max_kw=7, cost=COST, terms=TERMS[:3], forecast=forecast
    )
    live.arrive("a", start + 6 * HOUR, 12, lot="A")
    live.advance({"a": 0.5})
    live.revise(base_load=2.0)
    live.arrive(("b", 2), start + 5 * HOUR, 8, lot="B")
    return live


def charges():
    hours = pd.Series(np.arange(99) % 3 > 0, pd.date_range(START, periods=99, freq="h"))
    return [
        evopt.DemandCharge(2, "day", during=evopt.time_of_use({"09:00": 1, "11:00": 0}), minimum_kw=1.5),
        evopt.DemandCharge(1, "month", during=hours),
    ]


def billed_schedule():
    terms = [*charges(), evopt.DemandCharge(0.5, during=np.arange(29) % 2, minimum_kw=4)]
    return evopt.solve_offline(scenario(), COST, "CLARABEL", terms)


def billed_operator():
    start = START + 8 * HOUR
    live = evopt.Operator(1.0, "1h", start=start, end=start + 6 * HOUR, max_kw=7, cost=COST, terms=charges())
    live.arrive("a", start + 6 * HOUR, 26)
    live.advance({"a": 7}), live.advance({"a": 2})
    live.revise(terms=[evopt.DemandCharge(2, "day", during=[1, 1, 0, 0], minimum_kw=2), charges()[1]])
    return live


def metered_operator():
    start, prices = START + 21 * HOUR, pd.date_range(START, periods=99, freq=pd.DateOffset(hours=1))
    cost = evopt.Quadratic(0, pd.Series(np.arange(99) % 4 / 10, prices), 0.05)
    site = {"start": start, "end": start + 9 * HOUR, "max_kw": 11, "shortfall": "allow", "cost": cost}
    live = evopt.Operator(1.0, "1h", **site, terms=[evopt.SiteLimit(14), evopt.DemandCharge(2, "day")])
    live.arrive(UUID(int=1), start + 9 * HOUR, 99, initial_kwh=5)
    live.arrive("b", start + 7 * HOUR, 20), live.arrive("c", start + 9 * HOUR, 5)
    for _ in range(4):
        live.advance(live.setpoints(4.14, 0.69))
    live.revise(terms=[evopt.SiteLimit(16), evopt.DemandCharge(2, "day", 15)])
    live.update(UUID(int=1), max_kw=9, level_kwh=40)
    live.depart("c")
    return live


def metered_schedule():
    return metered_operator().schedule()


def timetable():
    times = START + np.array([[9, 11], [12, 13], [8, 12]]) * HOUR
    rules = {"max_kw": [0, 0, None], "used_kwh": [9, 4, None], "target_kwh": [None, None, 6]}
    return evopt.Timetable({"session": ["van", "van", ("bus", 7)], "start": times[:, 0], "end": times[:, 1]} | rules)


def timetabled_operator():
    """The limit leaves the van short for its second trip."""
    start, limit = START + 8 * HOUR, evopt.SiteLimit(pd.Series([9, 9, 9, 3, 9, 9], START + np.arange(8, 14) * HOUR))
    site = {"start": start, "end": start + 6 * HOUR, "max_kw": 11, "shortfall": "allow", "cost": evopt.Quadratic()}
    live = evopt.Operator(0.0, "1h", **site, terms=[timetable(), limit])
    live.arrive("van", start + 6 * HOUR, 2, initial_kwh=0), live.arrive(("bus", 7), start + 6 * HOUR, 6)
    live.advance()
    live.revise(terms=[timetable(), limit])
    live.depart(("bus", 7))
    live.advance()
    return live
