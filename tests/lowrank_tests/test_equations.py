import numpy as np
import pytest
import scipy.io
import scipy.linalg
import scipy.signal
import scipy.sparse as sp
import state_spaces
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


@pytest.mark.parametrize("seed", range(25))
def test_generated_systems_in_random_units(seed):
    verdict, line = state_spaces.outcome(seed, largest=120)
    assert verdict == "solved", line


@pytest.mark.parametrize("order", [2, 4, 10])
@pytest.mark.parametrize("cutoff", [1e-4, 1e3, 1e6])
def test_the_h2_norm_of_a_butterworth_filter(order, cutoff):
    companion = scipy.linalg.companion(scipy.signal.butter(order, cutoff, analog=True)[1])
    output = cutoff**order * lr.lyapunov(companion, np.eye(order)[0]).factor[-1]
    assert output @ output == pytest.approx(cutoff / (2 * order * np.sin(np.pi / (2 * order))), rel=1e-8)


def test_a_small_filter_beside_a_large_mesh_is_balanced():
    cutoff = 1e-4
    companion = scipy.linalg.companion(scipy.signal.butter(8, cutoff, analog=True)[1])
    A, B = sp.block_diag([companion, -1e-8 * laplacian(5000)]), np.r_[np.eye(8)[0], np.ones(5000)]
    output = cutoff**8 * lr.lyapunov(A, B, method="ADI").factor[7]
    assert output @ output == pytest.approx(cutoff / (16 * np.sin(np.pi / 16)), rel=1e-6)


@given(seeds, sizes, dtypes)
def test_stein_agrees_with_scipy(seed, n, dtype):
    rng = np.random.default_rng(seed)
    A, B = entries(rng, (n, n), dtype), entries(rng, (n, 2), dtype)
    A *= 0.95 / np.abs(np.linalg.eigvals(A)).max()
    expected = scipy.linalg.solve_discrete_lyapunov(A, B @ B.conj().T)
    assert relative_error(lr.lyapunov(A, B, discrete=True, rtol=1e-11).x, expected) < 1e-8


@pytest.mark.parametrize("n", [5, 3000])
@pytest.mark.parametrize("value", [1.2, 1, -1, -1.5])
def test_an_eigenvalue_outside_the_unit_circle_is_named(n, value):
    with pytest.raises(lr.UnstableError, match=f"eigenvalue {value}, .* unit circle"):
        lr.lyapunov(sp.diags_array(np.r_[value, np.linspace(-0.9, 0.9, n)]), np.ones(n + 1), discrete=True)


@pytest.mark.parametrize("name", ["beam", "CDplayer", "heat-cont", "heat-disc", "iss", "rail_1357"])
def test_hankel_singular_values(outside_data, name):
    model, discrete = scipy.io.loadmat(outside_data / "matrices" / f"{name}.mat"), name == "heat-disc"
    A, B, C, E = *(model[key] for key in "ABC"), model.get("E", sp.eye_array(model["A"].shape[0]))
    P, Q = (lr.lyapunov(*each, discrete=discrete).factor for each in ((A, B, E), (A.T, C.T, E.T)))
    right = model.get("hsv", np.array([0.25448126963])).ravel()[:10]
    assert scipy.linalg.svdvals(Q.T @ (E @ P))[: len(right)] == pytest.approx(right, abs=1e-6 * right[0])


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


@pytest.mark.parametrize(
    ("design", "dual"),
    [(("ellip", 6, 1, 60, [0.2, 0.3], "band"), True), (("butter", 8, 0.1), False), (("cheby1", 4, 1, 0.03), False)],
)
def test_digital_filters_have_the_energy_of_their_impulse_response(design, dual):
    b, a = getattr(scipy.signal, design[0])(*design[1:])
    A, B, C, _ = scipy.signal.tf2ss(b, a)
    A, B, C = (A.T, C.T, B.T) if dual else (A, B, C)
    energy = np.sum(scipy.signal.lfilter(b, a, np.eye(1, 20_000)[0])[1:] ** 2)
    assert np.sum((C @ lr.lyapunov(A, B, discrete=True).factor) ** 2) == pytest.approx(energy, rel=1e-7)


def test_the_error_of_x_that_stands_in_for_the_residual_is_true():
    """The square of a second difference has exact entries and known eigenvectors."""
    n = 100
    second = sp.diags_array([-1.0, 2, -1], offsets=[-1, 0, 1], shape=(n, n))
    angles = np.pi * np.arange(1, n + 1) / (n + 1)
    vectors, rates = np.sqrt(2 / (n + 1)) * np.sin(np.outer(np.arange(1, n + 1), angles)), 16 * np.sin(angles / 2) ** 4
    modes = vectors * vectors.sum(axis=0)
    X = modes @ (1 / np.add.outer(rates, rates)) @ modes.T
    result = lr.lyapunov(-second @ second, np.ones(n), rtol=1e-12)
    assert "error of X itself" in result.message
    error = np.abs((result.x.to_dense() - X) / np.sqrt(np.outer(X.diagonal(), X.diagonal()))).max()
    assert result.residual == pytest.approx(error, abs=5e-14)
