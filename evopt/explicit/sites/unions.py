"""Disjoint sets. The root of a set is its lowest member."""

from evopt.arrays import Ints
from evopt.jit import index, lean_kernel


@lean_kernel
def root(parent: Ints, member: int) -> int:
    while parent[index(member)] != member:
        parent[index(member)] = parent[index(parent[index(member)])]
        member = parent[index(member)]
    return member


@lean_kernel
def join(parent: Ints, one: int, other: int) -> int:
    one, other = root(parent, one), root(parent, other)
    parent[max(one, other)] = min(one, other)
    return min(one, other)


@lean_kernel
def number_parts(parent: Ints, members: Ints, number: Ints) -> int:
    """Give each of the ascending `members` the `number` of its set, and return how many sets there are."""
    parts = 0
    for member in members:
        if parent[member] == member:
            number[member] = parts
            parts += 1
        else:
            number[member] = number[parent[member]]
    return parts
