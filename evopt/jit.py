"""How kernels are compiled: cached on disk, and releasing the GIL."""

import re
import sys
import zlib
from collections.abc import Callable
from functools import cache
from pathlib import Path
from typing import Any, TypeVar, cast

import numpy as np
from numba import njit
from numba.core import event

Function = TypeVar("Function", bound=Callable[..., Any])

# Unsigned indices spare the check for negative ones, which would stop loops from vectorising.
index = np.uint64
signed = cast(Callable[[Any], int], np.int64)

_IMPORT = re.compile(rb"^from (evopt\.(?:explicit|online)[\w.]*) import", re.MULTILINE)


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
    options = {"cache": True, "nogil": True, "error_model": "numpy", "no_cfunc_wrapper": True}
    return cast(Function, njit(**options, fastmath=fastmath, _nrt=allocates)(function))  # type: ignore[call-overload]


def kernel(function: Function) -> Function:
    return _compiled(function, fastmath=False, allocates=True)


def lean_kernel(function: Function) -> Function:
    """For hot code that allocates nothing, and so can skip reference counting."""
    return _compiled(function, fastmath=False, allocates=False)


def vector_kernel(function: Function) -> Function:
    """A lean kernel whose sums and extrema may be reordered into SIMD lanes. Infinities stay exact."""
    return _compiled(function, fastmath={"reassoc", "nnan", "nsz"}, allocates=False)


@lean_kernel
def zero() -> int:
    """0 as a plain integer. Passing the literal would make Numba compile the callee a second time."""
    return np.int64(0)  # type: ignore[return-value]


class _Notice(event.Listener):
    """Explains the pause of a first run. Kernels loaded from the cache raise no compile event."""

    given = False

    def on_start(self, event: Any) -> None:
        if not self.given:
            self.given = True
            print("evopt: compiling kernels on first use; each is kept for later runs", file=sys.stderr)

    def on_end(self, event: Any) -> None:
        pass


_NOTICE = _Notice()


def announcing_compilation(function: Function) -> Function:
    """The kernel itself once it is loaded, and until then a wrapper that says so if it has to compile."""
    if getattr(function, "overloads", True):
        return function

    def first_call(*arguments: Any) -> Any:
        with event.install_listener("numba:compile", _NOTICE):
            return function(*arguments)

    return cast(Function, first_call)
