import numpy as np
import pytest
import scipy.io
import scipy.linalg
import scipy.sparse as sp
from builders import entries, laplacian, relative_error
from hypothesis import given
from hypothesis import strategies as st

import lowrank as lr

seeds, sizes, dtypes = st.integers(0, 2**32), st.integers(1, 90), st.sampled_from([float, complex])


def stable(rng, n, dtype):
    matrix = entries(rng, (n, n), dtype) / np.sqrt(n)
    return matrix - (np.linalg.eigvals(matrix).real.max() + 0.3) * np.eye(n)


@given(seeds, sizes, st.integers(1, 3), dtypes, dtypes, st.booleans())
def test_lyapunov_agrees_with_scipy(seed, n, columns, dtype, rhs_dtype, with_mass):
    rng = np.random.default_rng(seed)
    A, B = stable(rng, n, dtype), entries(rng, (n, columns), rhs_dtype)
    E = np.eye(n) + 0.2 * entries(rng, (n, n), dtype) / np.sqrt(n) if with_mass else np.eye(n)
    expected = scipy.linalg.solve_continuous_lyapunov(A.astype(complex), -B @ B.conj().T)
    result = lr.lyapunov(sp.csr_array(E @ A), E @ B, E if with_mass else None, rtol=1e-11)
    assert relative_error(result.x, expected) < 1e-8
    assert relative_error(result.factor @ result.factor.conj().T, expected) < 1e-8
    assert result.x.dtype == np.result_type(dtype, rhs_dtype)


@given(seeds, sizes, sizes, st.integers(1, 3), dtypes, dtypes)
def test_sylvester_agrees_with_scipy(seed, m, n, rank, dtype, rhs_dtype):
    rng = np.random.default_rng(seed)
    A, B = stable(rng, m, dtype), stable(rng, n, float)
    C = lr.LowRankMatrix(entries(rng, (m, rank), rhs_dtype), entries(rng, (n, rank), rhs_dtype))
    expected = scipy.linalg.solve_sylvester(A.astype(complex), B.astype(complex), C.to_dense())
    assert relative_error(lr.sylvester(A, sp.csc_matrix(B), C, rtol=1e-11).x, expected) < 1e-8


def test_interleaved_spectra_are_no_error():
    rng = np.random.default_rng(0)
    A, B, C = rng.standard_normal((70, 70)), rng.standard_normal((60, 60)), np.ones((70, 60))
    assert relative_error(lr.sylvester(A, B, C).x, scipy.linalg.solve_sylvester(A, B, C)) < 1e-6


@pytest.mark.parametrize("speed", [0, 100])
def test_a_large_lyapunov_equation(speed):
    A = -sp.kronsum(laplacian(60, speed), laplacian(60, speed / 3))
    B = np.random.default_rng(0).random((3600, 2))
    result = lr.lyapunov(A, B)
    Z = result.factor
    residual = lr.LowRankMatrix(np.hstack([A @ Z, Z, B]), np.hstack([Z, A @ Z, B]))
    assert result.residual == pytest.approx(lr.norm(residual) / np.linalg.norm(B.T @ B), rel=1e-3)
    assert Z.shape[1] < 70


@pytest.mark.parametrize("name", ["heat-cont", "CDplayer"])
def test_hankel_singular_values(outside_data, name):
    model = scipy.io.loadmat(outside_data / "matrices" / f"{name}.mat")
    reachable, observable = lr.lyapunov(model["A"], model["B"]), lr.lyapunov(model["A"].T, model["C"].T)
    values = scipy.linalg.svdvals(observable.factor.T @ reachable.factor)
    assert values[:3] == pytest.approx(model["hsv"].ravel()[:3], rel=1e-6)


@pytest.mark.parametrize("n", [5, 400])
@pytest.mark.parametrize("speed", [0, 10])
def test_an_unstable_matrix_is_named(n, speed):
    for A in (laplacian(n, speed), 60 * sp.eye_array(n) - laplacian(n, speed), sp.diags_array(-np.arange(n) * 1.0)):
        with pytest.raises(np.linalg.LinAlgError, match="not stable"):
            lr.lyapunov(A, np.arange(1, n + 1))


@pytest.mark.parametrize("n", [5, 200])
def test_a_singular_equation_is_named(n):
    with pytest.raises(np.linalg.LinAlgError, match="singular"):
        lr.sylvester(laplacian(n), -laplacian(n), lr.LowRankMatrix(np.ones(n), np.ones(n)))


@pytest.mark.parametrize("n", [5, 200])
def test_a_singular_mass_matrix_is_named(n):
    with pytest.raises(np.linalg.LinAlgError, match="singular"):
        lr.lyapunov(-laplacian(n), np.ones(n), sp.diags_array(np.arange(n) * 1.0))


def test_limits_zero_data_and_shapes():
    A, B = -laplacian(500), np.ones(500)
    assert lr.lyapunov(A, 0 * B).factor.shape == (500, 0)
    assert lr.lyapunov(A, B, maxiter=2, check=False).status == "maxiter"
    assert lr.lyapunov(A, B, max_rank=3, check=False).status == "max_rank"
    assert lr.lyapunov(A, B, rtol=1e-17, check=False).status == "stagnation"
    with pytest.raises(ValueError, match=r"\(500, 500\).*\(1, 500\)"):
        lr.lyapunov(A, B[None])
