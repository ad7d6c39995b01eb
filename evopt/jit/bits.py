"""Sets of small numbers as the bits of one integer. Each function is one instruction when compiled."""

from llvmlite import ir
from numba import types
from numba.extending import lower_builtin, type_callable

_NOT_EMPTY = ir.IntType(1)(1)


def lowest_bit(bits: int) -> int:
    """The least member of a set that is not empty."""
    return int(bits & -bits).bit_length() - 1


def count_bits(bits: int) -> int:
    return int(bits).bit_count()


for _function in (lowest_bit, count_bits):
    type_callable(_function)(lambda _: lambda bits: types.int64)
lower_builtin(lowest_bit, types.int64)(lambda context, builder, signature, given: builder.cttz(*given, _NOT_EMPTY))
lower_builtin(count_bits, types.int64)(lambda context, builder, signature, given: builder.ctpop(*given))
