"""Plots show the schedule's own numbers, with units and users' text intact."""

import io

import numpy as np
import pandas as pd
import pytest
from matplotlib.figure import Figure

import evopt
from evopt import plots

LABELS = [r"$\broken{ or $", "_hidden"]


@pytest.fixture
def ax():
    return Figure().add_subplot()


@pytest.fixture(scope="module")
def live():
    start = pd.Timestamp("2025-06-02 08:00", tz="Europe/Paris")
    times = start + pd.to_timedelta([0, 2, 4], "h")
    table = pd.DataFrame({"arrival": times[:2], "departure": times[2], "energy_kwh": 4.0}, index=LABELS)
    return evopt.solve_online(evopt.Scenario(table, base_load=1, slot="1h"))


def test_load_stacks_to_the_total_on_the_local_clock(live, ax):
    assert plots.load(live, ax=ax) is ax
    ax.figure.savefig(io.BytesIO())
    np.testing.assert_allclose(ax.patches[-1].get_data().values, live.total_load)
    assert [text.get_text().strip() for text in ax.get_legend().get_texts()] == ["base load", *LABELS]
    assert ax.get_xticklabels()[0].get_text() == "08:00"
    assert "kW" in ax.get_ylabel()


@pytest.mark.parametrize("arguments", [{"by": "arrival"}, {"between": (0, 8)}])
def test_a_slip_is_named(live, ax, arguments):
    with pytest.raises(evopt.InputError, match=next(iter(arguments))):
        plots.load(live, ax=ax, **arguments)


def test_prices(live, ax):
    np.testing.assert_allclose(plots.prices(live, ax=ax).collections[0].get_offsets(), [[8, 4], [10, 8]])


def test_power(live, ax):
    image = plots.power(live, ax=ax).images[0].get_array()
    ax.figure.savefig(io.BytesIO())
    np.testing.assert_allclose(image.filled(-1), [[1, 1, 1, 1], [-1, -1, 2, 2]])


def test_daily(live, ax):
    assert plots.daily(live, ax=ax).lines[0].get_ydata().tolist() == [4]


def test_fairness(live, ax):
    assert [bar.get_height() for bar in plots.fairness(evopt.fairness(live), ax=ax).patches] == [4, 8, 6, 6]
