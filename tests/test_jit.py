"""Kernels where their cache fails them, beside a user's own, and under Ctrl-C."""

import os
import subprocess
import sys

import numba
import pytest

import evopt
from evopt import jit
from tests import interrupts


def run(program, **environment):
    command = [sys.executable, "-c", program]
    return subprocess.run(command, capture_output=True, text=True, timeout=600, env=os.environ | environment)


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


def test_a_damaged_cache_is_rebuilt(tmp_path):
    program = "import evopt; print(evopt.water_fill(2, [0, 0]))"
    run(program, NUMBA_CACHE_DIR=str(tmp_path))
    for file in tmp_path.rglob("*.nbi"):  # the index of the kernel that is called, and data of those below it
        if "fill_alone" in file.name:
            file.write_bytes(b"")
    for file in tmp_path.rglob("*.nbc"):
        file.write_bytes(file.read_bytes()[:100])
    mended, later = (run(program, NUMBA_CACHE_DIR=str(tmp_path)) for _ in range(2))
    assert (mended.stdout, later.stdout, later.stderr) == ("[1. 1.]\n", "[1. 1.]\n", "")
    assert "a kept kernel is damaged" in mended.stderr


def test_a_user_can_compile_generated_code(monkeypatch):
    monkeypatch.setattr(jit._NOTICE, "text", "not yet shown")
    exec("def double(x): return 2 * x", names := {})
    assert numba.njit(names["double"])(3) == 6


def test_ctrl_c_at_any_moment_raises_keyboard_interrupt():
    done = run("from tests.interrupts import endings; print(dict(endings(500)))")
    assert (done.returncode, done.stdout) == (0, "{'KeyboardInterrupt': 500}\n"), done.stderr


@pytest.mark.filterwarnings("ignore::evopt.EvoptWarning")
def test_no_kernel_hands_python_a_named_tuple(monkeypatch):
    def plain(result):
        return not isinstance(result, tuple) or (type(result) is tuple and all(map(plain, result)))

    def checked(kernel, *arguments):
        assert plain(result := kernel.compiled(*arguments)), kernel.__name__
        return result

    monkeypatch.setattr(jit.Kernel, "__call__", checked)
    for call in interrupts.CALLS:
        call()
    with pytest.raises(evopt.InfeasibleError, match="limit"):
        evopt.solve_offline(interrupts.scenario(), terms=[evopt.SiteLimit(10)])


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
        evopt.sweep(evopt.commuting_scenario(), {"own": lambda scenario, **_: jit.Kernel(wrapped, wrapped)()}, jobs=1)
