"""Kernels: how they are declared, when they are compiled, and how they run until then."""

from evopt.jit.declaring import index, inlined, kernel, lean_kernel, signed, zero
from evopt.jit.threads import LENGTHY, interruptibly, side_by_side
from evopt.jit.uncompiled import rehearse, uncompiled_for

__all__ = [
    "LENGTHY",
    "index",
    "inlined",
    "interruptibly",
    "kernel",
    "lean_kernel",
    "rehearse",
    "side_by_side",
    "signed",
    "uncompiled_for",
    "zero",
]
