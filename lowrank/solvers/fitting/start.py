"""Starting cores for ALS, scaled as `SampledEnvironments` holds them.

The spectral start is for data without a trend. It follows the sequential second-order moment method of Cai, Li and Xia,
"Provable tensor-train format tensor completion by Riemannian optimization", JMLR 23 (2022). Two samples that agree on
all later axes lie in one column of an unfolding, so their products estimate its Gram matrix.
"""

import math
from collections.abc import Sequence

import numpy as np
import scipy.sparse as sp
from scipy.sparse.linalg import LinearOperator, eigsh

from lowrank.kernels import dense
from lowrank.solvers.fitting.environments import SampledAxis

# Up to this many rows, the dense eigenproblem of a Gram matrix takes a twentieth of a second.
_MAX_DENSE_ROWS = 600
# For larger ones, this tolerance is well below the error of the sampled Gram matrix itself.
_LANCZOS_TOLERANCE = 1e-2


def constant_start(axes: Sequence[SampledAxis]) -> list[np.ndarray]:
    return [np.full((1, axis.size, 1), 1 / math.sqrt(axis.size)) for axis in axes]


def spectral_start(
    axes: Sequence[SampledAxis], values: np.ndarray, rank: int, rng: np.random.Generator
) -> list[np.ndarray]:
    """Cores of which all but the last are orthonormal."""
    count = len(values)
    interface = np.ones((count, 1), values.dtype)
    cores = []
    for axis, column_labels in zip(axes[:-1], _column_labels(axes)):
        left_rank = interface.shape[1]
        # Each sample adds a sparse vector to one column of the unfolding, projected onto the cores so far.
        positions = np.arange(left_rank) * axis.size + axis.indices[:, None]
        entries = interface.conj() * values[:, None]
        row_starts = np.arange(count + 1) * left_rank
        samples = sp.csr_array((entries.ravel(), positions.ravel(), row_starts), (count, left_rank * axis.size))
        columns = sp.csr_array((np.ones(count), (column_labels, np.arange(count)))) @ samples
        cores.append(_leading_eigenvectors(columns, samples, rank, rng).reshape(left_rank, axis.size, -1))
        interface = axis.contract(interface, cores[-1] * math.sqrt(axis.size))
    last = axes[-1]
    return [*cores, last.contract_adjoint(interface, values[:, None]) * (math.sqrt(last.size) / count)]


def _column_labels(axes: Sequence[SampledAxis]) -> list[np.ndarray]:
    """For each bond, labels that are equal for the samples that agree on all axes after it."""
    labels = np.zeros(len(axes[0].indices), np.int64)
    by_bond = []
    for axis in reversed(axes[1:]):
        labels = np.unique(labels * axis.size + axis.indices, return_inverse=True)[1]
        by_bond.append(labels)
    return by_bond[::-1]


def _leading_eigenvectors(
    columns: sp.csr_array, samples: sp.csr_array, rank: int, rng: np.random.Generator
) -> np.ndarray:
    """Of the Gram matrix without each sample's product with itself, which would drown the few pairs."""
    size = samples.shape[1]
    self_products = samples.T @ samples.conj()
    if size <= max(_MAX_DENSE_ROWS, 2 * rank):
        vectors = np.linalg.eigh((columns.T @ columns.conj() - self_products).toarray())[1]
        return vectors[:, ::-1][:, :rank]

    def multiply(vector: np.ndarray) -> np.ndarray:
        return columns.T @ (columns.conj() @ vector) - self_products @ vector

    gram = LinearOperator((size, size), multiply, dtype=samples.dtype)
    first_vector = dense.gaussian(rng, (size,), samples.dtype)
    vectors = eigsh(gram, rank, which="LA", v0=first_vector, tol=_LANCZOS_TOLERANCE)[1]
    return np.linalg.qr(vectors)[0]
