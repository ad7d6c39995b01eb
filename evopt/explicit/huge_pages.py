"""NumPy asks Linux for huge pages and Numba does not, so a large network would spend a sixth of its time on faults."""

import sys
from typing import Any

from numba import types
from numba.extending import overload

from evopt.jit import inlined, signed

_PAGE, _MADV_HUGEPAGE = 2**21, 14
_madvise: Any = types.ExternalFunction("madvise", types.intc(types.intp, types.intp, types.intc))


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
    """The same array, which must not have been written to yet."""
    _ask(signed(array.ctypes.data), array.nbytes)
    return array
