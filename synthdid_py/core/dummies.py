"""Sparse arrays of dummies, and the few operations that regressions need on them."""

from typing import Any

import numpy as np

from synthdid_py.arrays import Bools, Floats, Ints

Sparse = Any  # an array of scipy.sparse, which is imported only when it is needed


def by_group(values: Floats, group: Ints, n_groups: int, rows: Bools | None = None) -> Sparse:
    """Return a column for each group, with the `values` in its rows: (rows, groups).

    If only some `rows` have a group, then `values` and `group` hold those alone.
    """
    from scipy import sparse

    kind = np.int32 if max(len(group), n_groups) < 2**31 else np.int64  # products are much faster
    ends = np.arange(len(group) + 1, dtype=kind)
    if rows is not None:
        ends = np.pad(np.cumsum(rows, dtype=kind), (1, 0))
    return sparse.csr_array((values, group.astype(kind), ends), (len(ends) - 1, n_groups))


def weighted_transpose(columns: Sparse, weight: Floats) -> Sparse:
    """Return X'W, without its zeros."""
    transposed = columns.T.tocsr(copy=True)
    transposed.data *= weight[transposed.indices]
    transposed.eliminate_zeros()
    return transposed


def dense(array: Sparse | Floats) -> Floats:
    """Return any array as NumPy's."""
    return array if isinstance(array, np.ndarray) else array.toarray()
