"""NumPy asks Linux for huge pages and Numba does not, so a large network would spend a sixth of its time on faults."""

import sys
from typing import Any

from numba import config, types

from evopt.jit import inlined, lean_kernel, signed

_PAGE, _MADV_HUGEPAGE = 2**21, 14
_CAN_ASK = sys.platform == "linux" and not config.DISABLE_JIT  # type: ignore[attr-defined]
_madvise: Any = types.ExternalFunction("madvise", types.intc(types.intp, types.intp, types.intc))


@lean_kernel
def _ask(address: int, size: int) -> None:
    if _CAN_ASK:
        skipped = -address % _PAGE
        if size >= 2 * _PAGE:
            _madvise(address + skipped, size - skipped, _MADV_HUGEPAGE)


@inlined
def huge(array: Any) -> Any:
    """The same array, which must not have been written to yet."""
    _ask(signed(array.ctypes.data), array.nbytes)
    return array
