"""Sparse matrices over entries."""

import numpy as np
from scipy import sparse

from evopt.arrays import Bools, Ints


def summing(rows: Ints, count: int, chosen: Bools | None = None) -> sparse.csc_array:
    """The matrix that adds each entry, or each `chosen` one, to its row."""
    pointer = np.arange(len(rows) + 1) if chosen is None else np.append(0, np.cumsum(chosen))
    return sparse.csc_array(
        (np.ones(pointer[-1]), rows if chosen is None else rows[chosen], pointer), shape=(count, len(rows))
    )


def differences(session: Ints) -> sparse.csr_array:
    """Each entry less the one before it in the same session."""
    follows = np.flatnonzero(np.diff(session) == 0) + 1
    earlier = sparse.csr_array((np.ones(len(follows)), (follows, follows - 1)), shape=(len(session),) * 2)
    return sparse.csr_array(sparse.eye_array(len(session)) - earlier)
