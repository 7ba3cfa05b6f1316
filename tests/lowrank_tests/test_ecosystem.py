import pickle
import subprocess
import sys

import numpy as np
import pytest
import scipy.sparse as sp
import scipy.sparse.linalg
from builders import entries, kronecker_sum, laplacian, ones, random_train, relative_error, stochastic_operator

import lowrank as lr

MATRIX = lr.LowRankMatrix(np.ones((4, 1)), np.ones((3, 1)))


def test_import_is_light():
    code = "import sys, lowrank; print({'numba', 'tensorly', 'skfem', 'matplotlib'} & set(sys.modules))"
    assert subprocess.run([sys.executable, "-c", code], capture_output=True, text=True).stdout == "set()\n"


def test_scipy_solves_with_our_operator_and_preconditioner():
    A, b = stochastic_operator(30, 8), np.ones(240)
    x, failed = scipy.sparse.linalg.cg(A.to_linear_operator(), b, rtol=1e-10, M=lr.mean_based(A), maxiter=30)
    assert not failed and np.allclose(A.to_sparse() @ x, b)


@pytest.mark.parametrize(
    "convert", [sp.coo_matrix, sp.lil_array, sp.dia_array, scipy.sparse.linalg.aslinearoperator, lambda m: m.toarray()]
)
def test_we_solve_with_scipy_matrices(convert):
    A = laplacian(20, 4)
    assert np.allclose(A @ lr.solve(convert(A), [1] * 20).x, 1)


@pytest.mark.parametrize("x", [MATRIX, ones([4, 3]), lr.BlockVector([MATRIX]), kronecker_sum([laplacian(3)] * 2)])
def test_numpy_scalars_on_the_left(x):
    for scalar in (np.float64(2), np.int8(2), np.complex64(2), np.array(2.0)):
        assert type(scalar * x) is type(x) and np.allclose((scalar * x).to_dense(), 2 * x.to_dense())


def test_results_and_used_operators_pickle():
    A = kronecker_sum([laplacian(5)] * 3)
    results = [lr.solve(A, ones([5] * 3)), lr.eigsh(A), lr.lyapunov(-laplacian(9), np.ones(9))]
    for result in [*results, lr.cross(lambda indices: indices.sum(axis=1), [3, 3])]:
        copy = pickle.loads(pickle.dumps(result))
        assert copy.history == result.history and np.array_equal(copy.x.to_dense(), result.x.to_dense())
    assert np.array_equal(pickle.loads(pickle.dumps(A)).to_dense(), A.to_dense())


def test_values_do_not_follow_their_inputs():
    factor = np.ones((3, 1))
    x, y = lr.LowRankMatrix(factor, factor), lr.TensorTrain([factor[None]])
    factor[:] = 2
    assert x[0, 0] == y[0] == 1
    with pytest.raises(ValueError, match="read-only"):
        x.left[0] = 3


@pytest.mark.parametrize("bad", [np.nan, np.inf])
def test_nan_and_infinity_are_refused_at_once(bad):
    square = np.array([[1, bad], [0, 1]])
    for make in (
        lambda: lr.LowRankMatrix(square, square),
        lambda: lr.TensorTrain.from_dense(square),
        lambda: lr.TTOperator([square[None, :, :, None]]),
        lambda: lr.KroneckerOperator([(sp.csr_array(square),)]),
        lambda: lr.solve(np.eye(2), square[0]),
        lambda: lr.solve(np.eye(2), np.ones(2), x0=square[0]),
        lambda: lr.lyapunov(-np.eye(2), square),
    ):
        with pytest.raises(ValueError, match="NaN or infinity"):
            make()


def test_mismatched_shapes_are_both_named():
    other, A = MATRIX.T, kronecker_sum([laplacian(3), laplacian(4)])
    for action in (
        lambda: MATRIX + other,
        lambda: MATRIX * other,
        lambda: lr.inner(ones([4, 3]), ones([3, 4])),
        lambda: A @ MATRIX,
        lambda: A + kronecker_sum([laplacian(4), laplacian(3)]),
        lambda: lr.solve(A, MATRIX),
        lambda: lr.solve(A, other, x0=MATRIX),
    ):
        with pytest.raises(ValueError, match=r"\(4, 3\).*\(3, 4\)|\(3, 4\).*\(4, 3\)"):
            action()


def test_what_cannot_fit_in_memory_is_refused_with_a_remedy():
    fat = random_train(np.random.default_rng(0), (2,) * 4, 1000)
    wide = lr.LowRankMatrix(np.ones((10, 500_000)), np.ones((10, 500_000)))
    tall = lr.LowRankMatrix(np.ones(10**6), np.ones(10**6))
    huge = kronecker_sum([laplacian(100)] * 9)
    for action in (ones([10] * 400).to_dense, tall.to_dense, lambda: fat * fat, lambda: wide * wide, huge.to_sparse):
        with pytest.raises(MemoryError, match=r"GB.*: \w+"):
            action()


@pytest.mark.parametrize(
    "keywords", [{"method": "sor"}, {"rtol": -1}, {"rtol": np.nan}, {"maxiter": 1.5}, {"max_rank": 0}]
)
def test_bad_keywords_are_named(keywords):
    with pytest.raises(ValueError, match=next(iter(keywords))):
        lr.solve(np.eye(2), np.ones(2), **keywords)


@pytest.mark.parametrize("distinct", [3, 60])
def test_a_sum_of_many_matrices(distinct):
    rng = np.random.default_rng(0)
    terms = [lr.LowRankMatrix(rng.standard_normal((900, 8)), rng.standard_normal((700, 8))) for _ in range(distinct)]
    terms, weights = terms * (60 // distinct), 0.6 ** np.arange(60)
    total, exact = lr.combine(weights, terms, rtol=1e-4), sum(w * x for w, x in zip(weights, terms))
    assert relative_error(total, exact.to_dense()) <= 1e-4 and total.rank <= lr.truncate(exact, 1e-4).rank + 1


@pytest.mark.parametrize("dtype", [float, complex])
@pytest.mark.parametrize("smallest", [1e-2, 1e-12, 1e-30])
@pytest.mark.slow
def test_tall_factors_are_truncated_at_the_exact_rank(smallest, dtype):
    rng, values = np.random.default_rng(0), np.geomspace(1, smallest, 60)
    u, v, mixing = (np.linalg.qr(entries(rng, (n, 60), dtype))[0] for n in (80_000, 100, 60))
    x = lr.LowRankMatrix(u * values @ mixing, v @ mixing.conj())
    cut = lr.truncate(x, 1e-10)
    assert cut.rank == np.count_nonzero(np.sqrt(np.cumsum(values[::-1] ** 2)) > 1e-10 * np.linalg.norm(values))
    assert relative_error(cut, x.to_dense()) <= 1e-10
