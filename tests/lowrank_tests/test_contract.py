"""The algebra's invariants, for every format, against dense NumPy."""

import pickle
from typing import NamedTuple

import numpy as np
import scipy.sparse as sp
from builders import dense, entries, random_vector
from hypothesis import given
from hypothesis import strategies as st
from pytest import mark
from scipy.sparse.linalg import aslinearoperator

import lowrank as lr

every_format = mark.parametrize("kind", ["array", "matrix", "train", "block of matrices", "block of trains"])
low_rank_formats = mark.parametrize("kind", ["matrix", "train"])


class Case(NamedTuple):
    seed: int
    shape: tuple
    rank: int
    dtype: type
    decay: float

    def space(self, kind):
        return Space(kind, self)


cases = st.builds(
    Case,
    st.integers(0, 2**32),
    st.lists(st.integers(1, 6), min_size=1, max_size=4).map(tuple),
    st.integers(0, 7),
    st.sampled_from([np.float64, np.float32, np.complex128, np.complex64]),
    st.sampled_from([1.0, 0.1]),
)
scalars = st.one_of(st.integers(-3, 3), st.sampled_from([0.5, -1e3, 1e-3, 1j, 2 - 1j]))


class Space:
    def __init__(self, kind, case):
        self.is_block, self.kind = kind.startswith("block"), kind.split()[-1].replace("ces", "x").rstrip("s")
        self.shape = (*case.shape, 3)[:2] if self.kind == "matrix" else case.shape
        self.case, self.rng = case, np.random.default_rng(case.seed)
        self.noise = 100 * np.finfo(case.dtype).eps

    def vector(self):
        case = self.case
        blocks = [random_vector(self.kind, self.rng, self.shape, case.rank, case.dtype, case.decay) for _ in range(2)]
        return lr.BlockVector(blocks) if self.is_block else blocks[0]

    def operator(self):
        def factor(n, style):
            matrix = entries(self.rng, (n, n), self.case.dtype)
            return [matrix, sp.csr_matrix(matrix), aslinearoperator(matrix), None][style]

        styles = [self.rng.integers(0, 3 + (term > 0), len(self.shape)) for term in range(3)]
        terms = [[factor(n, style) for n, style in zip(self.shape, row)] for row in styles]
        matrix = sum(kron([np.eye(n) if f is None else f @ np.eye(n) for f, n in zip(t, self.shape)]) for t in terms)
        operator = lr.KroneckerOperator(terms)
        operator = operator.to_tt() if self.rng.random() < 0.3 else operator
        if not self.is_block:
            return operator, matrix
        return lr.BlockOperator([[operator, None], [2 * operator, operator.T]]), np.block(
            [[matrix, 0 * matrix], [2 * matrix, matrix.T]]
        )


def kron(matrices):
    return matrices[0] if len(matrices) == 1 else np.kron(matrices[0], kron(matrices[1:]))


def gross(x):
    """The norm that x would have if nothing in it cancelled: the scale of its rounding errors."""
    if isinstance(x, lr.BlockVector):
        return sum(map(gross, x))
    if isinstance(x, lr.LowRankMatrix):
        return np.linalg.norm(abs(x.left) @ abs(x.right).T)
    return np.linalg.norm(dense(lr.TensorTrain(map(abs, x.cores))) if isinstance(x, lr.TensorTrain) else x)


def distance(x, expected):
    return np.linalg.norm(dense(x).ravel() - expected.ravel())


def wide(x):
    return dense(x).astype(complex)


@every_format
@given(cases, scalars, scalars)
def test_linearity(kind, case, a, b):
    space = case.space(kind)
    x, y = space.vector(), space.vector()
    expected, scale = a * wide(x) - b * wide(y), abs(a) * gross(x) + abs(b) * gross(y)
    assert distance(a * x - y * b, expected) <= space.noise * scale
    assert distance(lr.combine([a, -b], [x, y], rtol=0), expected) <= space.noise * scale


@every_format
@given(cases)
def test_entrywise_product(kind, case):
    space = case.space(kind)
    x, y = space.vector(), space.vector()
    for product in (x * y, lr.multiply(x, y, rtol=0)):
        assert distance(product, wide(x) * wide(y)) <= space.noise * gross(x) * gross(y)


@every_format
@given(cases)
def test_inner_product_and_norm(kind, case):
    space = case.space(kind)
    x, y = space.vector(), space.vector()
    assert abs(lr.trprod(x, y) - np.vdot(wide(x), wide(y))) <= space.noise * gross(x) * gross(y)
    assert abs(lr.norm(x) - np.linalg.norm(wide(x))) <= space.noise * gross(x)


@every_format
@given(cases)
def test_norm_is_accurate_under_cancellation(kind, case):
    space = case.space(kind)
    x, y, small = space.vector(), space.vector(), 100 * space.noise
    expected = small * np.linalg.norm(wide(y))
    assert abs(lr.norm((x + small * y) - x) - expected) <= space.noise * (gross(x) + small * gross(y))


@every_format
@given(cases)
def test_operator_products_and_the_adjoint_identity(kind, case):
    space = case.space(kind)
    (A, a), (B, b), x, y = space.operator(), space.operator(), space.vector(), space.vector()
    size, flat = np.linalg.norm(a) + np.linalg.norm(b) + 1, wide(x).ravel()
    tolerance = space.noise * size * gross(x)
    assert distance(A @ x, a @ flat) <= tolerance
    assert distance(lr.truncate(A.apply(x), rtol=0), a @ flat) <= tolerance
    assert distance(A.T @ x, a.T @ flat) <= tolerance
    assert distance((A - 2j * B) @ x, (a - 2j * b) @ flat) <= tolerance
    assert distance((A @ B) @ x, a @ b @ flat) <= tolerance * size
    assert np.linalg.norm(A.to_dense() - a) <= space.noise * size
    assert abs(lr.inner(y, A @ x) - lr.inner(A.H @ y, x)) <= tolerance * gross(y)


@every_format
@given(cases, st.sampled_from([0, 1e-6, 1e-3, 0.1, 0.5, 2]), st.sampled_from([0, 1e-4, 0.3]))
def test_truncation_keeps_its_bound(kind, case, rtol, atol):
    space = case.space(kind)
    x = space.vector() + 1e-2 * space.vector()
    allowed = max(atol, rtol * np.linalg.norm(wide(x)))
    cut = lr.truncate(x, rtol, atol)
    assert distance(cut, wide(x)) <= allowed + space.noise * gross(x)
    assert cut.dtype == case.dtype


def needed_rank(array, split, error):
    values = np.linalg.svd(array.reshape(np.prod(array.shape[:split]), -1), compute_uv=False)
    return np.count_nonzero(np.sqrt(np.cumsum(values[::-1] ** 2)) > error)


@low_rank_formats
@given(cases, st.sampled_from([1e-9, 1e-3, 0.2]))
def test_truncation_reaches_the_minimal_rank(kind, case, rtol):
    space = case._replace(dtype=np.result_type(case.dtype, float).type).space(kind)
    x = space.vector()
    array, bonds = dense(x), len(space.shape) - 1
    for cut in (lr.truncate(x + x + x, rtol), type(x).from_dense(array, rtol)):
        ranks = [cut.rank] if kind == "matrix" else cut.ranks[1:-1]
        for split, rank in enumerate(ranks, 1):
            error = rtol * np.linalg.norm(array)
            least, most = (
                needed_rank(array, split, 1.001 * error),
                needed_rank(array, split, 0.999 * error / bonds**0.5),
            )
            assert least <= rank <= max(most, kind == "train")


@low_rank_formats
@given(cases, st.integers(1, 4))
def test_max_rank_binds(kind, case, max_rank):
    assert lr.truncate(case.space(kind).vector(), 0, max_rank=max_rank).rank <= max_rank


@every_format
@given(cases)
def test_inputs_are_unchanged_and_values_pickle(kind, case):
    space = case.space(kind)
    x, y, (A, _) = space.vector(), space.vector(), space.operator()
    before = dense(x).copy(), dense(y).copy()
    _ = x + y, x * y, -x, lr.inner(x, y), lr.norm(x), lr.truncate(x, 0.1), lr.combine([2, 3], [x, y]), A @ x
    assert np.array_equal(dense(x), before[0]) and np.array_equal(dense(y), before[1])
    assert np.array_equal(dense(pickle.loads(pickle.dumps(x))), before[0])
