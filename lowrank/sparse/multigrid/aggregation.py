"""Smoothed aggregation: Vaněk, Mandel and Brezina, Computing 56 (1996)."""

import numpy as np
import scipy.sparse as sp

from lowrank.sparse.accelerator import accelerator

# A link is strong above this share of the geometric mean of its two diagonal entries. That is about half of the share
# of each link in a 27-point stencil, so all of those count.
_STRENGTH_THRESHOLD = 0.02
# The paper's damping of the Jacobi step, over the spectral radius.
_DAMPING = 4 / 3
# With less coarsening, the two visits of a W-cycle would cost more than the level above.
_MIN_COARSENING = 2


def prolongation(matrix: sp.csr_array) -> sp.csr_array | None:
    """For the symmetric part of `matrix`. Its columns add up to about one. None if too few links are strong."""
    size = matrix.shape[0]
    symmetric = sp.csr_array(matrix + matrix.T)
    symmetric.sort_indices()
    rows = np.repeat(np.arange(size, dtype=np.int32), np.diff(symmetric.indptr))
    columns = symmetric.indices
    roots = np.sqrt(np.abs(symmetric.diagonal()))
    is_link = rows != columns
    is_strong = is_link & (np.abs(symmetric.data) >= _STRENGTH_THRESHOLD * (roots[rows] * roots[columns]))

    strong_starts = np.append(0, np.cumsum(np.bincount(rows[is_strong], minlength=size)))
    labels = np.empty(size, np.int64)
    accelerator.require("aggregate", strong_starts, columns[is_strong].astype(np.int64), labels)
    count = int(labels.max()) + 1
    if count == 0 or _MIN_COARSENING * count > size:
        return None
    nodes = np.flatnonzero(labels >= 0)
    tentative = sp.csr_array((np.ones(len(nodes)), (nodes, labels[nodes])), (size, count))

    # Smoothing along weak links would widen the stencil of each coarser level, so they move to the diagonal. A link
    # that is large in its own row stays: it ties a node to a Dirichlet boundary, or to a far better conductor.
    is_lumped = ~is_strong & (np.abs(symmetric.data) < _STRENGTH_THRESHOLD * roots[rows] ** 2)
    filtered = sp.csr_array((symmetric.data, (rows, np.where(is_lumped, rows, columns))), symmetric.shape)
    # With absolute row sums in place of the diagonal, the spectral radius is at most 1, and need not be estimated.
    row_sums = np.copysign(abs(filtered).sum(axis=1), symmetric.diagonal())
    weights = np.divide(_DAMPING, row_sums, out=np.zeros(size), where=row_sums != 0)
    return sp.csr_array(tentative - sp.diags_array(weights) @ (filtered @ tentative))
