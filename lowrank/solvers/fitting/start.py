"""A start for data without a trend, from second moments: after Cai, Li and Xia, JMLR 23 (2022).

Two samples that agree on all later axes lie in one column of an unfolding. Their products estimate its Gram matrix.
"""

import math
from collections.abc import Sequence

import numpy as np
import scipy.sparse as sp
from scipy.sparse.linalg import LinearOperator, eigsh

from lowrank.kernels import dense
from lowrank.solvers.fitting.environments import Axis

_DENSE_UP_TO = 600  # rows of a Gram matrix, whose full eigenproblem then takes a twentieth of a second


def spectral(axes: Sequence[Axis], targets: np.ndarray, rank: int, rng: np.random.Generator) -> list[np.ndarray]:
    """Cores of which all but the last are orthonormal. `targets` are those of the fitted samples."""
    count, labels = len(targets), [np.zeros(len(targets), np.int64)]
    for axis in axes[:0:-1]:
        labels.append(np.unique(labels[-1] * axis.size + axis.column[:count], return_inverse=True)[1])
    rows, cores = np.ones((count, 1), targets.dtype), []
    for axis, label in zip(axes[:-1], labels[:0:-1]):
        width = rows.shape[1]
        places = np.arange(width) * axis.size + axis.column[:count, None]
        entries = (rows.conj() * targets[:, None]).ravel(), places.ravel(), np.arange(count + 1) * width
        samples = sp.csr_array(entries, (count, width * axis.size))
        columns = sp.csr_array((np.ones(count), (label, np.arange(count)))) @ samples
        cores.append(_leading(columns, samples, rank, rng).reshape(width, axis.size, -1))
        rows = axis.through(rows, cores[-1] * math.sqrt(axis.size))
    return [*cores, axes[-1].gathered(rows, targets[:, None]) * (math.sqrt(axes[-1].size) / count)]


def _leading(columns: sp.csr_array, samples: sp.csr_array, rank: int, rng: np.random.Generator) -> np.ndarray:
    """A sample's product with itself is left out, as it would drown the few pairs."""
    size, own = samples.shape[1], samples.T @ samples.conj()
    if size <= max(_DENSE_UP_TO, 2 * rank):
        return np.linalg.eigh((columns.T @ columns.conj() - own).toarray())[1][:, : -rank - 1 : -1]
    gram = LinearOperator((size, size), lambda v: columns.T @ (columns.conj() @ v) - own @ v, dtype=own.dtype)
    return np.linalg.qr(eigsh(gram, rank, which="LA", v0=dense.gaussian(rng, (size,), own.dtype), tol=1e-2)[1])[0]
