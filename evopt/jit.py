"""How kernels are compiled: cached on disk, releasing the GIL, and open to Ctrl-C."""

import pickle
import re
import sys
import threading
import zlib
from collections.abc import Callable
from concurrent.futures import Future, wait
from functools import cache, update_wrapper
from pathlib import Path
from typing import Any, TypeVar, cast

import numpy as np
from numba import njit
from numba.core import event
from numba.extending import typeof_impl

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
        # The event is raised for a user's functions too, and generated ones have no module.
        if self.text and str(event.data["dispatcher"].py_func.__module__).startswith("evopt."):
            print(self.text, file=sys.stderr)
            self.text = ""

    def on_end(self, event: Any) -> None:
        pass


_NOTICE = _Notice()
event.register("numba:compile", _NOTICE)


class Kernel:
    """A compiled function as Python calls it. Other kernels call `compiled` directly.

    It must not return a named tuple to Python: Numba crashes if a signal arrives while it builds one.
    """

    def __init__(self, function: Callable[..., Any], compiled: Any) -> None:
        update_wrapper(self, function)
        self.compiled = compiled
        _KERNELS.append(self)

    def __call__(self, *arguments: Any) -> Any:
        try:
            try:
                return self.compiled(*arguments)
            except (EOFError, pickle.UnpicklingError):
                _discard_cache()
                return self.compiled(*arguments)
        except SystemError as error:
            # A signal's handler runs while Numba builds the result, and what it raises gets wrapped.
            cause: BaseException = error
            while isinstance(cause, SystemError) and cause.__cause__ is not None:
                cause = cause.__cause__
            raise cause from None


_KERNELS: list[Kernel] = []
typeof_impl.register(Kernel, lambda kernel, context: typeof_impl(kernel.compiled, context))


def _discard_cache() -> None:
    """All of it, since the damaged file may be that of any kernel below the one that was called."""
    print("evopt: a kept kernel is damaged, so they are compiled again", file=sys.stderr)
    for compiled in (each.compiled for each in _KERNELS):
        if compiled.stats.cache_path is not None:
            for file in Path(compiled.stats.cache_path).glob(f"*.{compiled.__qualname__}-*.nb[ic]"):
                file.unlink(missing_ok=True)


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
        compiled = njit(cache=True, **options)(function)
    except RuntimeError:  # Numba found no folder to write in
        _NOTICE.text = (
            _NOTICE.text
            and "evopt: compiling kernels, and no folder to keep them in is writable; set NUMBA_CACHE_DIR to one"
        )
        compiled = njit(**options)(function)
    return cast(Function, Kernel(function, compiled))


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


def interruptibly(function: Callable[..., Result], *arguments: Any, lengthy: bool) -> Result:
    """Kernels never look at signals, so a `lengthy` one runs on a thread that Ctrl-C leaves to finish unheard."""
    if not lengthy or threading.current_thread() is not threading.main_thread():
        return function(*arguments)
    future: Future[Result] = Future()
    threading.Thread(target=_fulfil, args=(future, function, arguments), daemon=True).start()
    while not wait([future], timeout=0.2).done:
        pass
    return future.result()


def _fulfil(future: "Future[Result]", function: Callable[..., Result], arguments: tuple[Any, ...]) -> None:
    try:
        future.set_result(function(*arguments))
    except BaseException as error:
        future.set_exception(error)
