"""How kernels are compiled: cached on disk, releasing the GIL, and open to Ctrl-C."""

import re
import sys
import threading
import zlib
from collections.abc import Callable
from concurrent.futures import Future, wait
from functools import cache
from pathlib import Path
from typing import Any, TypeVar, cast

import numpy as np
from numba import njit
from numba.core import event

Function = TypeVar("Function", bound=Callable[..., Any])
Result = TypeVar("Result")

LENGTHY = 100_000  # entries, from which one kernel may take a good part of a second

# Unsigned indices spare the check for negative ones, which would stop loops from vectorising.
index = np.uint64
signed = cast(Callable[[Any], int], np.int64)

_IMPORT = re.compile(rb"^from (evopt\.(?:explicit|online)[\w.]*) import", re.MULTILINE)


class _Notice(event.Listener):
    """Explains the pause of a first run. Kernels loaded from the cache raise no compile event."""

    text = "evopt: compiling kernels on first use; each is kept for later runs"

    def on_start(self, event: Any) -> None:
        if self.text and event.data["dispatcher"].py_func.__module__.startswith("evopt."):
            print(self.text, file=sys.stderr)
            self.text = ""

    def on_end(self, event: Any) -> None:
        pass


_NOTICE = _Notice()
event.register("numba:compile", _NOTICE)


@cache
def _revision(module: str) -> int:
    """A checksum of a module, of this one, and of those whose kernels it may call."""
    source = Path(sys.modules[module].__file__ or "").read_bytes()
    others = [name.decode() for name in _IMPORT.findall(source)] + [__name__] * (module != __name__)
    return zlib.crc32(source + repr([_revision(other) for other in others]).encode())


def _compiled(function: Function, fastmath: set[str] | bool, allocates: bool) -> Function:
    # Numba names a cache after the function and checks only that function's file, so a kernel would go on
    # running old code from the other files that it calls into.
    function.__qualname__ += f"_{_revision(function.__module__):08x}"
    options: dict[str, Any] = {
        "nogil": True,
        "error_model": "numpy",
        "no_cfunc_wrapper": True,
        "fastmath": fastmath,
        "_nrt": allocates,
    }
    try:
        return cast(Function, njit(cache=True, **options)(function))
    except RuntimeError:  # Numba found no folder to write in
        _NOTICE.text = (
            _NOTICE.text
            and "evopt: compiling kernels, and no folder to keep them in is writable; set NUMBA_CACHE_DIR to one"
        )
        return cast(Function, njit(**options)(function))


def kernel(function: Function) -> Function:
    return _compiled(function, fastmath=False, allocates=True)


def lean_kernel(function: Function) -> Function:
    """For hot code that allocates nothing, and so can skip reference counting."""
    return _compiled(function, fastmath=False, allocates=False)


def vector_kernel(function: Function) -> Function:
    """A lean kernel whose sums and extrema may be reordered into SIMD lanes. Infinities stay exact."""
    return _compiled(function, fastmath={"reassoc", "nnan", "nsz"}, allocates=False)


def inlined(function: Function) -> Function:
    """Part of the one kernel that calls it. Numba compiles a kernel again within each kernel above it."""
    return cast(Function, njit(inline="always")(function))


@lean_kernel
def zero() -> int:
    """0 as a plain integer. Passing the literal would make Numba compile the callee a second time."""
    return np.int64(0)  # type: ignore[return-value]


def interruptibly(function: Callable[..., Result], *arguments: Any, lengthy: bool = False) -> Result:
    """Call something that runs kernels, so that Ctrl-C raises `KeyboardInterrupt` soon.

    Kernels never look at signals. So a `lengthy` one runs on another thread, which is left to finish unheard.
    """
    if lengthy and threading.current_thread() is threading.main_thread():
        future: Future[Result] = Future()
        threading.Thread(target=_fulfil, args=(future, function, arguments), daemon=True).start()
        while not wait([future], timeout=0.2).done:
            pass
        return future.result()
    try:
        return function(*arguments)
    except SystemError as error:
        # A signal that arrives during a kernel fires while Numba builds its result, and gets wrapped.
        cause: BaseException | None = error
        while isinstance(cause, SystemError):
            cause = cause.__cause__ or cause.__context__
        raise (cause if isinstance(cause, KeyboardInterrupt) else error) from None


def _fulfil(future: "Future[Result]", function: Callable[..., Result], arguments: tuple[Any, ...]) -> None:
    try:
        future.set_result(function(*arguments))
    except BaseException as error:
        future.set_exception(error)
