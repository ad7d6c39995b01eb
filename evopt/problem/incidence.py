"""Sparse matrices over entries."""

import numpy as np
from scipy import sparse

from evopt.arrays import Ints


def summing(rows: Ints, count: int) -> sparse.csc_array:
    """The matrix that adds each entry to its row."""
    entries = len(rows)
    return sparse.csc_array((np.ones(entries), rows, np.arange(entries + 1)), shape=(count, entries))


def differences(session: Ints) -> sparse.csr_array:
    """Each entry less the one before it in the same session."""
    follows = np.flatnonzero(np.diff(session) == 0) + 1
    earlier = sparse.csr_array((np.ones(len(follows)), (follows, follows - 1)), shape=(len(session),) * 2)
    return sparse.csr_array(sparse.eye_array(len(session)) - earlier)
