"""Random operators of every kind and storage, each with a dense matrix that is computed without them."""

from functools import reduce
from typing import NamedTuple

import numpy as np
import scipy.sparse as sp
from builders import entries, random_train
from hypothesis import strategies as st

import lowrank as lr

DTYPES = [np.float64, np.float32, np.complex128, np.complex64]
KINDS = ["kronecker", "converted", "dense cores", "nested lists", "diagonal"]


class Known(NamedTuple):
    operator: lr.Operator
    matrix: np.ndarray
    noise: float  # a bound on the rounding error of its entries, in the Frobenius norm


class Case(NamedTuple):
    seed: int
    sizes: list  # the numbers of rows and columns on each axis
    kind: str
    dtype: type
    rank: int

    def square(self):
        return self._replace(sizes=[(rows, rows) for rows, _ in self.sizes])

    def build(self):
        rng = np.random.default_rng(self.seed)
        if self.kind == "diagonal" and all(rows == columns for rows, columns in self.sizes):
            x = random_train(rng, [rows for rows, _ in self.sizes], self.rank, self.dtype, 0.1)
            gross = lr.TensorTrain(map(abs, x.cores)).to_dense()
            return self._known(lr.TTOperator.diagonal(x), np.diag(x.to_dense().ravel()), gross)
        if self.kind in ("kronecker", "converted"):
            terms = [[self._matrix(rng, size, 0.3**t) for size in self.sizes] for t in range(self.rank)]
            products = [reduce(np.kron, [matrix.astype(complex) for matrix in term]) for term in terms]
            operator = lr.KroneckerOperator([[_stored(rng, matrix) for matrix in term] for term in terms])
            operator = operator.to_tt() if self.kind == "converted" else operator
            return self._known(operator, sum(products), sum(map(abs, products)))
        ranks = [1, *[self.rank] * (len(self.sizes) - 1), 1]
        grids = [
            [[self._matrix(rng, size, 0.1**b) for b in range(after)] for _ in range(before)]
            for before, size, after in zip(ranks, self.sizes, ranks[1:])
        ]
        arrays = [np.array(grid).transpose(0, 2, 3, 1) for grid in grids]
        lists = [[[_stored(rng, matrix) for matrix in row] for row in grid] for grid in grids]
        operator = lr.TTOperator(lists if self.kind == "nested lists" else arrays)
        return self._known(operator, _assembled(arrays), _assembled(map(abs, arrays)))

    def _matrix(self, rng, size, scale):
        if rng.random() < 0.2:
            return np.eye(*size, dtype=self.dtype)
        return (scale * entries(rng, size, self.dtype) * (rng.random(size) < 0.8)).astype(self.dtype)

    def _known(self, operator, matrix, gross):
        return Known(operator, matrix.astype(complex), 100 * float(np.finfo(self.dtype).eps * np.linalg.norm(gross)))


def _stored(rng, matrix):
    return [np.array, sp.csr_array, sp.csc_matrix, sp.coo_array][rng.integers(4)](matrix)


def _assembled(cores):
    partials = [np.ones((1, 1), complex)]
    for core in cores:
        partials = [sum(map(np.kron, partials, core[..., b])) for b in range(core.shape[3])]
    return partials[0]


cases = st.builds(
    Case,
    st.integers(0, 2**32),
    st.lists(st.tuples(st.integers(1, 3), st.integers(1, 3)), min_size=1, max_size=3),
    st.sampled_from(KINDS),
    st.sampled_from(DTYPES),
    st.integers(1, 3),
)
