"""However a file is damaged, it gives a sound result or a one-line InputError."""

import gzip
import io

import numpy as np
import pandas as pd
import pytest
from hypothesis import HealthCheck, given, settings
from hypothesis import strategies as st

from evopt.errors import InputError
from evopt.io.series.reader import load_series
from evopt.io.sessions import load_sessions

FRAME = pd.DataFrame(
    {
        "start": pd.date_range("2024-10-27", periods=5, freq="h"),
        "end": pd.date_range("2024-10-27 01:00", periods=5, freq="h"),
        "Energy (kWh)": [1.5, 2.25, 0, 8.755, 11],
    }
)
BOOK = io.BytesIO()
FRAME.to_excel(BOOK, index=False)
SAMPLES = [
    FRAME.to_csv(index=False).encode(),
    FRAME.to_csv(sep=";", decimal=",", date_format="%d/%m/%Y %I:%M %p").encode(),
    FRAME.to_csv(index=False, date_format="%a, %d %b %Y %H:%M +0100").encode(),
    FRAME.assign(timezone="Europe/Paris").to_json(orient="records", date_format="iso").encode(),
    FRAME.to_json(orient="split", date_format="iso").encode(),
    b"Roof, 4 kWp\ntime,P\n20240331:0010,0\n20240331:0110,5.5\n20240331:0210,900\n\nP: power (W)\n",
    b"Date;From;To;kWh;Max kW\n31.03.24;01:00;02:00;1;11\n31.03.24;02:00;03:00;;\n31.03.24;03:00;24:00;2;0\n",
    b"MTU (CET),kWh\n27.10.2024 02:00 - 27.10.2024 03:00,1\n27.10.2024 02:00 - 27.10.2024 03:00,2\n",
    b"start,end,kWh\n45400.25,45400.5,3\n45400.5,45400.75,4\n",
]
PACKED = [gzip.compress(SAMPLES[0], mtime=0), SAMPLES[0].decode().encode("utf-16"), BOOK.getvalue()]
DEBRIS = [
    *'\n\r\t,;"#-+:./ 09[]{}Z\x00é٣İ',
    "",
    "1970",
    "9999",
    "1e999",
    "null",
    "NaN",
    "+25:00",
    " - ",
    "\\ud800",
]
EDITS = st.lists(
    st.tuples(
        st.integers(0, 9999),
        st.sampled_from([0, 0, 1, 1, 4, 20, 9999]),
        st.sampled_from(DEBRIS).map(str.encode) | st.binary(max_size=3),
    ),
    min_size=1,
    max_size=4,
)


def check_sessions(path, tz):
    sessions, _ = load_sessions(path, tz=tz)
    assert sessions.index.is_unique
    assert (sessions["departure"] > sessions["arrival"]).all()
    assert np.isfinite(sessions["energy_kwh"]).all() and (sessions["energy_kwh"] >= 0).all()


def check_series(path, tz):
    series, report = load_series(path, tz=tz)
    assert series.index.is_monotonic_increasing and len(set(series.index[1:] - series.index[:-1])) <= 1
    assert series.notna().any() and not np.isinf(series).any()
    assert series.isna().any() == any("gaps" in warning for warning in report.warnings)


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("check", [check_sessions, check_series])
@settings(
    max_examples=150,
    derandomize=True,
    database=None,
    deadline=None,
    suppress_health_check=[HealthCheck.function_scoped_fixture],
)
@given(content=st.sampled_from(SAMPLES + PACKED), edits=EDITS, tz=st.sampled_from([None, "Europe/Paris"]))
def test_mangled_files(save, check, content, edits, tz):
    for place, removed, inserted in edits:
        start = place % (len(content) + 1)
        content = content[:start] + inserted + content[start + removed :]
    try:
        check(save(content), tz)
    except InputError as error:
        assert str(error).isprintable()
