"""Fewer fresh pages of memory, since a large problem would spend a sixth of its time on their faults."""

import sys
from functools import cache
from typing import Any

import numpy as np
from numba import types
from numba.extending import overload

from evopt.jit import inlined, signed

_PAGE, _MADV_HUGEPAGE = 2**21, 14
_madvise: Any = types.ExternalFunction("madvise", types.intc(types.intp, types.intp, types.intc))
_LARGEST_REUSED = 31 * 2**20  # bytes: glibc learns nothing from a block of over 32 MiB


@cache
def keep_freed_pages() -> None:
    """glibc keeps free memory up to twice the largest block that it has seen freed. So we show it one, unwritten."""
    np.empty(_LARGEST_REUSED, np.uint8)


def _ask(address: int, size: int) -> None:
    """Uncompiled, or on another system, it does nothing."""


@overload(_ask)
def _ask_when_compiled(address, size):  # type: ignore[no-untyped-def]
    def ask(address, size):  # type: ignore[no-untyped-def]
        skipped = -address % _PAGE
        if size >= 2 * _PAGE:
            _madvise(address + skipped, size - skipped, _MADV_HUGEPAGE)

    return ask if sys.platform == "linux" else lambda address, size: None


@inlined
def huge(array: Any) -> Any:
    """The same array, still unwritten, on huge pages. NumPy asks Linux for those, and Numba does not."""
    _ask(signed(array.ctypes.data), array.nbytes)
    return array
