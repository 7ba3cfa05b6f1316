import numpy as np
import pytest
import scipy.sparse as sp
from builders import entries, kronecker_sum, laplacian, ones, random_train, true_residual

import lowrank as lr


def residual(A, x, b):
    return lr.norm(A @ x - b) / lr.norm(b)


@pytest.mark.parametrize("matrix", [laplacian(9), laplacian(9, 30), laplacian(9, 3) + 20j * sp.eye_array(9)])
def test_amen_against_the_assembled_system(matrix):
    A, b = kronecker_sum([matrix] * 4), random_train(np.random.default_rng(0), (9,) * 4, 2)
    result = lr.solve(A, b)
    assert result.method == "amen" and result.residual == pytest.approx(
        true_residual(A, result.x, b), rel=1e-3, abs=1e-13
    )


def test_amen_with_variable_coefficients_and_dense_cores():
    x = np.linspace(0, 1, 10)
    A = kronecker_sum([laplacian(10)] * 4) + lr.KroneckerOperator([[np.diag(300 * x), *[np.diag(1 + x)] * 3]])
    b = ones([10] * 4)
    assert true_residual(A, lr.solve(lr.from_tensorly(lr.to_tensorly(A)), b).x, b) <= 1e-8


def test_amen_in_many_dimensions():
    A, b = kronecker_sum([laplacian(16)] * 60), ones([16] * 60)
    result = lr.solve(A, b)
    assert residual(A, result.x, b) <= 1e-8 and result.x.rank < 16


@pytest.mark.parametrize("place", [0, 1])
def test_amen_with_a_mode_of_100_000(place):
    matrices = [laplacian(6), laplacian(6)]
    matrices.insert(place, laplacian(100_000) / 1e5)
    A = kronecker_sum(matrices)
    b = ones(A.row_shape)
    assert residual(A, lr.solve(A, b, rtol=1e-6).x, b) <= 1e-6


def test_amen_with_blocks_of_unequal_scale():
    K, identity = kronecker_sum([laplacian(8, 4)] * 5), lr.KroneckerOperator([[sp.eye_array(8)] * 5])
    A = lr.BlockOperator([[identity, None, K.T], [None, 1e-4 * identity, -identity], [K, -identity, None]])
    b = lr.BlockVector([ones([8] * 5), 0 * ones([8] * 5), 0 * ones([8] * 5)])
    result = lr.solve(A, b, rtol=1e-7)
    assert result.method == "amen" and residual(A, result.x, b) <= 1e-7


def ising(sites):
    X, Z = np.array([[0, 1], [1, 0]]), np.diag([1, -1])
    bonds = [[X if j in (k, k + 1) else None for j in range(sites)] for k in range(sites - 1)]
    return -lr.KroneckerOperator(bonds) - kronecker_sum([Z] * sites)


def test_the_ising_chain_of_100_sites():
    assert lr.eigsh(ising(100), rtol=1e-6).values[0] == pytest.approx(1 - 1 / np.sin(np.pi / 402), rel=1e-9)


def random_hermitian(shape):
    rng = np.random.default_rng(0)
    A = lr.KroneckerOperator([[entries(rng, (n, n), complex) for n in shape] for _ in range(2)])
    return A + A.H


@pytest.mark.parametrize("k", [1, 4])
@pytest.mark.parametrize(
    "A",
    [ising(9), kronecker_sum([laplacian(7)] * 3), random_hermitian((5, 4, 6)), kronecker_sum([laplacian(300)])],
    ids=["ising", "degenerate", "complex", "one axis"],
)
def test_eigenpairs_against_dense(A, k):
    result, matrix = lr.eigsh(A, k), A.to_dense()
    vectors = np.column_stack([vector.to_dense().ravel() for vector in result.vectors])
    assert np.allclose(result.values, np.linalg.eigvalsh(matrix)[:k], rtol=1e-10)
    assert np.allclose(vectors.conj().T @ vectors, np.eye(k))
    worst = max(np.linalg.norm(matrix @ vectors - vectors * result.values, axis=0) / abs(result.values))
    assert result.residual == pytest.approx(worst, rel=1e-2, abs=1e-10)


def test_a_zero_eigenvalue():
    neumann = laplacian(8).toarray()
    neumann[0, 0] = neumann[-1, -1] = neumann[0, 0] / 2
    assert abs(lr.eigsh(kronecker_sum([neumann] * 4)).values[0]) < 1e-9


def test_eigsh_failures():
    with pytest.raises(ValueError, match="Hermitian"):
        lr.eigsh(kronecker_sum([laplacian(5, 3)] * 3))
    with pytest.raises(ValueError, match="fewer than 9"):
        lr.eigsh(ising(3), k=9)
    capped = lr.eigsh(ising(12), max_rank=3, check=False)
    assert capped.status == "max_rank" and capped.vectors[0].rank <= 3
    with pytest.raises(lr.ConvergenceError):
        lr.eigsh(ising(12), maxiter=1)


def test_a_guess_that_is_a_higher_eigenvector_is_left():
    A, highest = kronecker_sum([laplacian(6)] * 3), np.linalg.eigh(laplacian(6).toarray())[1][:, -1]
    result = lr.eigsh(A, x0=lr.TensorTrain([highest[None, :, None]] * 3))
    assert result.values[0] == pytest.approx(np.linalg.eigvalsh(A.to_dense())[0])
