"""Kernels where no cache can be written, and under Ctrl-C."""

import subprocess
import sys

import pytest

import evopt
from evopt.jit import interruptibly


def run(program):
    return subprocess.run([sys.executable, "-c", program], capture_output=True, text=True, timeout=200)


def test_kernels_compile_uncached_where_no_folder_is_writable():
    done = run("""
from numba.core import caching
def refuse(self): raise PermissionError
caching._CacheLocator.ensure_cache_path = refuse
import evopt
print(evopt.water_fill(2, [0, 0]))
""")
    assert done.stdout == "[1. 1.]\n"
    assert "no folder to keep them in is writable" in done.stderr


def test_ctrl_c_does_not_wait_for_a_kernel():
    done = run("""
import os, signal, threading, numpy as np, evopt
from evopt.online import solve
evopt.solve_online(evopt.commuting_scenario())
kernel, finished = solve.run_plain, []
def watched(*arguments):
    threading.Timer(0.05, os.kill, (os.getpid(), signal.SIGINT)).start()
    finished.append(kernel(*arguments))
solve.run_plain = watched
arrival = np.random.default_rng(0).uniform(0, 1000, 20_000)
try:
    evopt.solve_online(evopt.Scenario.from_arrays(arrival, arrival + 400, 20, np.zeros(1400), max_kw=1))
except KeyboardInterrupt:
    print("interrupted", len(finished))
""")
    assert done.stdout == "interrupted 0\n"


def test_ctrl_c_that_numba_wraps_is_unwrapped_and_ends_a_sweep():
    def wrapped():
        raise SystemError("returned a result with an exception set") from KeyboardInterrupt()

    with pytest.raises(KeyboardInterrupt):
        evopt.sweep(evopt.commuting_scenario(), {"own": lambda scenario, **_: interruptibly(wrapped)}, jobs=1)
