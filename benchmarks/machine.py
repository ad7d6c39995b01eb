"""The machine, the versions, and what starting up costs."""

import json
import os
import platform
import re
import subprocess
import sys
import tempfile
import time
from importlib import metadata
from pathlib import Path
from typing import Any

_PACKAGES = ("evopt-charging", "numpy", "scipy", "numba", "cvxpy", "osqp", "clarabel", "piqp", "highspy", "ortools")

_SMALL_SCRIPT = """
import json, sys, time
start = time.perf_counter()
import evopt
imported = time.perf_counter()
scenario = evopt.Scenario.from_arrays([0, 0.5], [2, 3], [1, 2], [0, 0, 0], max_kw=3)
evopt.solve_offline(scenario).prices, evopt.solve_online(scenario).prices
evopt.solve_offline(scenario, terms=[evopt.SiteLimit(2)]).prices
heavy = [name for name in ("cvxpy", "matplotlib") if name in sys.modules]
print(json.dumps({"import_s": imported - start, "solve_s": time.perf_counter() - imported, "heavy": heavy}))
"""


def describe(*, compile_anew: bool) -> dict[str, Any]:
    info = Path("/proc/cpuinfo")
    model = re.search(r"model name\s*: (.*)", info.read_text()) if info.exists() else None
    installed = {package.name: package.version for package in metadata.distributions()}
    _small_script({})
    cached = _small_script({})
    facts = {
        "cpu": model[1] if model else platform.processor(),
        "cores": os.cpu_count(),
        "python": platform.python_version(),
        "versions": {name: installed[name] for name in _PACKAGES if name in installed},
        "import_s": cached["import_s"],
        "load_kernels_s": cached["solve_s"],
        "heavy_imports": cached["heavy"],
    }
    if compile_anew:
        with tempfile.TemporaryDirectory() as empty:
            fresh = {"NUMBA_CACHE_DIR": empty, "EVOPT_COMPILE": ""}
            first = _small_script(fresh)
            facts["first_script_s"] = first["import_s"] + first["solve_s"]
            started, demo = time.perf_counter(), [sys.executable, "-m", "evopt", "demo"]
            subprocess.run(demo, env=os.environ | fresh, capture_output=True, check=True)
            facts["first_demo_s"] = time.perf_counter() - started
    return facts


def _small_script(environment: dict[str, str]) -> Any:
    command = [sys.executable, "-c", _SMALL_SCRIPT]
    return json.loads(subprocess.run(command, env=os.environ | environment, capture_output=True, check=True).stdout)
