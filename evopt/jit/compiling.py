"""Compiling kernels, on several cores at once, and keeping them on disk."""

import gc
import os
import pickle
import re
import subprocess
import sys
import threading
import zlib
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress
from contextvars import ContextVar
from functools import cache
from importlib import import_module
from pathlib import Path
from types import FunctionType
from typing import Any, NamedTuple

from numba import config, njit
from numba.core.compiler import Compiler

from evopt.jit.threads import cores

DAMAGED = (EOFError, pickle.UnpicklingError)  # what loading a kept kernel then raises

_IMPORT = re.compile(rb"^from (evopt\.[\w.]+) import", re.MULTILINE)
_HAS_KERNELS = re.compile(rb"^@\w*(?:kernel|inlined)$|^from numba.extending ", re.MULTILINE)
_WORTH_A_PROCESS = 3_000  # bytes of bytecode, which take about as long to compile as a process takes to start

_DISPATCHERS: list[Any] = []
_ALLOWED = ContextVar("compiling is allowed", default=False)


class Job(NamedTuple):
    """A kernel, and the types of its arguments."""

    module: str
    name: str
    signature: tuple[Any, ...]

    @property
    def kernel(self) -> Any:
        return getattr(import_module(self.module), self.name)


class NotCompiled(Exception):
    """A kernel that Python called is neither loaded nor on disk."""

    def __init__(self, signature: tuple[Any, ...]) -> None:
        self.signature = signature


class _OnRequest(Compiler):
    """Numba starts its compiler only after it has looked on disk, so this is where we learn that it found nothing."""

    def __init__(self, typing: Any, target: Any, library: Any, signature: Any, *others: Any) -> None:
        if not _ALLOWED.get():
            raise NotCompiled(tuple(signature))
        super().__init__(typing, target, library, signature, *others)  # type: ignore[no-untyped-call]


def dispatcher(function: Any, allocates: bool, *, from_python: bool) -> Any:
    """Numba's compiled form of a function."""
    # Numba names a cache after the function and checks only that function's file, so a kernel would go on
    # running old code from the other files that it calls into.
    named = FunctionType(function.__code__, function.__globals__)
    named.__qualname__ = f"{function.__name__}{'' if from_python else '_inner'}_{_revision(function.__module__):08x}"
    options: dict[str, Any] = {"nogil": True, "error_model": "numpy", "no_cfunc_wrapper": True, "_nrt": allocates}
    options |= {"pipeline_class": _OnRequest} if from_python else {"no_cpython_wrapper": True}
    try:
        _DISPATCHERS.append(compiled := njit(cache=True, **options)(named))
    except RuntimeError:  # Numba found no folder to write in
        compiled = njit(**options)(named)
    return compiled


@cache
def _revision(module: str) -> int:
    """A checksum of a module, of this one, and of those whose kernels it may call."""
    imported = [name.decode() for name in _IMPORT.findall(_source(module))]
    others = [_revision(name) for name in imported if _HAS_KERNELS.search(_source(name))]
    return zlib.crc32(_source(module) + _source(__name__) + repr(others).encode())


@cache
def _source(module: str) -> bytes:
    return Path(sys.modules[module].__file__ or "").read_bytes().replace(b"\r", b"")


def discard_cache() -> None:
    """All that was looked at, since the damaged file may be that of any kernel below the one that was called."""
    print("evopt: a kept kernel is damaged, so it is compiled again", file=sys.stderr)
    for folder in {compiled.stats.cache_path for compiled in _DISPATCHERS}:
        for file in Path(folder).glob("*.nb[ic]"):
            file.unlink(missing_ok=True)


def compile_now(jobs: list[Job]) -> None:
    """Compile the jobs. Numba uses one core, so other processes take a share, and leave their kernels on disk."""
    kept = jobs[0].kernel.compiled.stats.cache_path is not None
    _announce(kept)
    own, *others = _shares(jobs, cores() if kept else 1)
    with ExitStack() as stack:
        helpers = [stack.enter_context(_helper(share)) for share in others]
        _compile(own)
        for helper in filter(None, helpers):
            helper.wait()
    _compile(jobs)  # this loads what the helpers made, and makes up for any that failed


@cache
def _announce(kept: bool) -> None:
    why = " on first use; each is kept for later runs"
    why = why if kept else ", and no folder to keep them in is writable; set NUMBA_CACHE_DIR to one"
    print(f"evopt: compiling kernels{why}", file=sys.stderr)


def _compile(jobs: list[Job]) -> None:
    allowed, collecting = _ALLOWED.set(True), gc.isenabled()
    try:
        for job in jobs:
            gc.disable()  # looking for garbage among Numba's millions of objects takes a tenth of its time
            try:
                job.kernel.compiled.compile(job.signature)
            except DAMAGED:
                discard_cache()
                job.kernel.compiled.compile(job.signature)
    finally:
        _ALLOWED.reset(allowed)
        if collecting:
            gc.enable()


def _shares(jobs: list[Job], most: int) -> list[list[Job]]:
    """Lists of about equal work. Kernels that call the same others tend to fall in one list."""
    large = sum(_work([job]) > _WORTH_A_PROCESS for job in jobs)
    shares: list[list[Job]] = [[] for _ in range(max(min(most, large), 1))]
    for job in sorted(jobs, key=lambda job: -_work([job])):
        min(shares, key=lambda share: _work([*share, job])).append(job)
    return shares


def _work(jobs: list[Job]) -> int:
    """The bytes of bytecode in these kernels and in all below them."""
    found, waiting = set[Any](), [job.kernel.py_func for job in jobs]
    while waiting:
        found.add(function := waiting.pop())
        callees = (getattr(function.__globals__.get(name), "py_func", function) for name in function.__code__.co_names)
        waiting += [callee for callee in callees if callee not in found]
    return sum(len(function.__code__.co_code) for function in found)


@contextmanager
def _helper(jobs: list[Job]) -> Iterator["subprocess.Popen[bytes] | None"]:
    """A process that compiles the jobs, or None if none can be started. It ends with the block."""
    command = [sys.executable, "-P", "-c", f"from {__name__} import serve; serve()"]
    folder = config.CACHE_DIR  # type: ignore[attr-defined]
    paths = {"PYTHONPATH": os.pathsep.join(map(os.path.abspath, sys.path)), "NUMBA_CACHE_DIR": folder}
    process = None
    if sys.executable and not hasattr(sys, "frozen"):  # a frozen program would start itself again
        with suppress(OSError):
            silent: dict[str, Any] = {"stdout": subprocess.DEVNULL, "stderr": subprocess.DEVNULL}
            process = subprocess.Popen(command, bufsize=0, stdin=subprocess.PIPE, env=os.environ | paths, **silent)
            assert process.stdin is not None
            process.stdin.write(pickle.dumps(jobs))
    if process is None:
        yield None
        return
    with process:
        try:
            yield process
        finally:
            process.kill()


def serve() -> None:
    """The work of a helper. Its input closes if its parent dies, and then it stops too."""

    def watch() -> None:
        os.read(0, 1)
        os._exit(1)

    jobs = pickle.load(sys.stdin.buffer)
    threading.Thread(target=watch, daemon=True).start()
    _compile(jobs)
    os._exit(0)
