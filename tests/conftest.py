import os
from pathlib import Path

import pytest


@pytest.fixture(scope="session")
def real_data():
    """The folder of publishers' files, which are not shipped with the project."""
    folder = os.environ.get("EVOPT_REAL_DATA")
    if not folder:
        pytest.skip("EVOPT_REAL_DATA is not set")
    return Path(folder)
