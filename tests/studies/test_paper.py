"""The paper's claims on its commuting study."""

import numpy as np
import pandas as pd
import pytest

import evopt
from evopt.studies import paper
from evopt.studies.commuting import PARIS_PV_KW
from tests.helpers import assert_close


@pytest.fixture(scope="module")
def runs():
    return paper.commuting_runs()


@pytest.mark.parametrize(
    ("event", "hour", "spread"),
    [("departure", 20, 1.25), ("departure", 21, 2.25), ("arrival", 6, 2.5), ("arrival", 10, 2.5)],
)
def test_thresholds(runs, event, hour, spread):
    assert min(k for k, (live, _) in runs.items() if hour in live.sessions[event].to_numpy()) == spread


def test_overload(runs):
    table = paper.overload_table(runs)
    assert table["overloaded_slots"].tolist() == [10, 11, 11, 11, 11, 12, 12, 12, 12]
    assert table["mean_overload_kw"].round(2).tolist() == [3.33, 3.05, 3.24, 3.39, 3.50, 3.06, 5.00, 5.06, 4.82]
    assert (100 * table.loc[1, ["cost_gap", "cost_gap_y_squared"]]).round(2).tolist() == [1.79, 9.30]


def test_price_pattern():
    day = evopt.commuting_scenario()
    assert_close(evopt.solve_offline(day).prices / 2, [31.486] * 9, 5e-4, scale=1)
    assert_close(evopt.solve_online(day).prices / 2, np.repeat([-33.88, 29.64, 34.82], 3), 5e-3, scale=1)
    by_departure = evopt.solve_online(evopt.commuting_scenario(3)).prices.unstack()
    assert (by_departure.max(axis=1) - by_departure.min(axis=1)).max() > 1


def test_the_scenario_is_open():
    solar = pd.Series(PARIS_PV_KW, pd.date_range("2014-01-15", periods=24, freq="h")).resample("30min").ffill()
    solar[solar.index[-1] + pd.Timedelta("30min")] = 0.0
    day = evopt.commuting_scenario(0, vehicles=10, energy_kwh=3, arrival_hour=9, pv_kw=2 * solar)
    assert day.sessions["energy_kwh"].to_dict() == {(9, 18): 30}
    assert_close(day.base_load, -2 * np.array(PARIS_PV_KW), 1e-12)
    with pytest.raises(evopt.InputError, match="lower spread"):
        evopt.commuting_scenario(9)
