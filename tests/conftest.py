import os
from pathlib import Path

import pytest

# The tests run compiled kernels. test_uncompiled.py shows that they give the same before they are compiled.
os.environ["EVOPT_COMPILE"] = "1"


@pytest.fixture(scope="session")
def real_data():
    """The folder of publishers' files, which are not shipped with the project."""
    folder = os.environ.get("EVOPT_REAL_DATA")
    if not folder:
        pytest.skip("EVOPT_REAL_DATA is not set")
    return Path(folder)
