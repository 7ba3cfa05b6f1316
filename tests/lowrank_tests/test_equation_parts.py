"""The parts that the methods for matrix equations share, each alone."""

from fractions import Fraction

import numpy as np
import pytest
import scipy.linalg
import scipy.sparse as sp
from builders import entries, laplacian, relative_error
from hypothesis import given
from hypothesis import strategies as st
from scipy.sparse.linalg import splu

import lowrank as lr
from lowrank.solvers.equations.adi.certificate import certify
from lowrank.solvers.equations.adi.recurrence import AdiIterate
from lowrank.solvers.equations.adi.shifts import ShiftSelector
from lowrank.solvers.equations.equation import Lyapunov, Riccati, Settings, Sylvester
from lowrank.solvers.equations.factors import compressed
from lowrank.solvers.equations.residual import IN_BALANCED_UNITS
from lowrank.solvers.equations.schur.extended import extended_residual_of_factor
from lowrank.solvers.equations.shifted import ShiftedSolver, UserFactorize
from lowrank.solvers.equations.stability import Mode, find_unstable_mode

SETTINGS = Settings(1e-8)
seeds, sizes, dtypes = st.integers(0, 2**32), st.integers(1, 40), st.sampled_from([float, complex])


def adjoint(matrix):
    return matrix.conj().T


def estimate(equation, factors):
    ours = equation.in_our_units(factors)
    return equation.estimator.residual(ours, equation.estimator.norms_for(ours)[0])


def dense_residual(pencil, Z):
    A, E, X = pencil.A.dense(), pencil.E.dense(), Z @ adjoint(Z)
    gain = E @ X @ pencil.G
    return A @ X @ adjoint(E) + E @ X @ adjoint(A) - gain @ adjoint(gain) + pencil.B @ adjoint(pencil.B)


@given(seeds, sizes, st.integers(0, 4), dtypes)
def test_the_estimator_gives_the_users_residual_for_any_factors(seed, n, rank, dtype):
    rng = np.random.default_rng(seed)
    A, E, B, C, Z, Y = (entries(rng, (n, columns), dtype) for columns in (n, n, 2, 2, rank, rank))
    A *= 10 ** rng.uniform(-1, 1, (n, 1))
    X, norm = Z @ adjoint(Z), np.linalg.norm

    residual = A @ X @ adjoint(E) + E @ X @ adjoint(A) + B @ adjoint(B)
    assert estimate(Lyapunov(A, B, E, SETTINGS), [Z]) == pytest.approx(norm(residual) / norm(B @ adjoint(B)))

    gain = adjoint(E) @ X @ B
    residual = adjoint(A) @ X @ E + adjoint(E) @ X @ A - gain @ adjoint(gain) + C @ adjoint(C)
    assert estimate(Riccati(A, B, C, E, SETTINGS), [Z]) == pytest.approx(norm(residual) / norm(C @ adjoint(C)))

    X = Z @ adjoint(Y)
    residual = A @ X + X @ E - B @ adjoint(C)
    equation = Sylvester(A, E, B, C, np.dtype(dtype), SETTINGS)
    assert estimate(equation, [Z, Y]) == pytest.approx(norm(residual) / norm(B @ adjoint(C)))


def test_the_estimator_leaves_the_users_units_only_where_rounding_swamps_them():
    A, B = np.array([[-1.0, -1], [1, 0]]), np.array([[1.0], [0]])
    Z = np.linalg.cholesky(scipy.linalg.solve_continuous_lyapunov(A, -B @ B.T))
    for unit, remarks in (10.0, [""]), (1e12, [IN_BALANCED_UNITS]):
        units = np.array([[1], [unit]])
        equation = Lyapunov(units * A / units.T, units * B, np.eye(2), SETTINGS)
        ours = equation.in_our_units([units * Z])
        norms = equation.estimator.norms_for(ours)
        assert [norm.remark for norm in norms] == remarks
        assert norms[0].is_rounding(equation.estimator.residual(ours, norms[0]))
        assert not norms[0].is_rounding(equation.estimator.residual([ours[0] * (1 + 1e-9)], norms[0]))


def test_the_estimator_predicts_what_truncation_does_to_the_residual():
    rng = np.random.default_rng(0)
    equation = Lyapunov(entries(rng, (30, 30), complex), np.ones((30, 1)), np.eye(30), SETTINGS)
    pencil, Z = equation.pencil, entries(rng, (30, 5), complex) * 0.1 ** np.arange(5)
    norm = equation.estimator.norms_for([Z])[0]
    weights = np.outer(*norm.weights * 2)
    changes = [dense_residual(pencil, Z) - dense_residual(pencil, Z[:, :k]) for k in range(6)]
    expected = [np.linalg.norm(weights * change) / norm.reference for change in changes]
    assert equation.estimator.truncation_changes([Z], [pencil.G], norm) == pytest.approx(expected, rel=1e-5)


@pytest.mark.parametrize(("n", "extra_digits"), [(6, 10), (50, 4)])
def test_the_extended_residual_has_digits_beyond_double_precision(n, extra_digits):
    rng = np.random.default_rng(0)
    A, E, B = -np.eye(n) + rng.normal(size=(n, n)) / n, np.eye(n) + np.eye(n, k=1) / 3, rng.normal(size=(n, 2))
    equation = Riccati(A, B, np.eye(n), E, SETTINGS)
    pencil, Z = equation.pencil, equation.in_our_units([lr.riccati(A, B, np.eye(n), E, rtol=1e-13).factor])[0]
    A, E = pencil.A.dense(), pencil.E.dense()

    # The first column of the residual, in rational arithmetic.
    A, E, B, G, z = (np.vectorize(Fraction)(matrix) for matrix in (A, E, pencil.B, pencil.G, Z))
    gain = E @ (z @ (z.T @ G))
    exact = A @ (z @ (z.T @ E[0])) + E @ (z @ (z.T @ A[0])) - gain @ gain[0] + B @ B[0]
    error, plain_error = (
        np.abs(residual[:, 0] - exact.astype(float)).max()
        for residual in (extended_residual_of_factor(pencil, Z), dense_residual(pencil, Z))
    )
    assert error < 10.0**-extra_digits * plain_error


@pytest.mark.parametrize("dtype", [float, complex])
def test_the_radi_recurrence_carries_the_true_residual(dtype):
    rng = np.random.default_rng(0)
    A, E, B, C = (entries(rng, (12, columns), dtype) for columns in (12, 12, 2, 3))
    pencil = Riccati(A - 5 * np.eye(12), B, C, np.eye(12) + E / 9, SETTINGS).pencil
    iterate = AdiIterate(pencil)
    for shift in 1 + 0j, 0.5 + 2j, 3 + 0j:
        iterate.step(pencil.shifted.at(shift))
        Z, W = iterate.factor(), iterate.residual
        assert Z.dtype == dtype
        assert relative_error(W @ adjoint(W), dense_residual(pencil, Z)) < 1e-10


@pytest.mark.parametrize("storage", [np.asarray, sp.csr_array])
@pytest.mark.parametrize("by_user", [False, True])
def test_shifted_solves_with_an_update_and_their_adjoints(storage, by_user):
    rng = np.random.default_rng(0)
    A, E, left, right, block = (rng.normal(size=(20, columns)) for columns in (20, 20, 2, 2, 3))
    factorize = UserFactorize(lambda M: splu(sp.csc_array(M)), *rng.uniform(1, 9, (2, 20))) if by_user else None
    factorization = ShiftedSolver(storage(A), storage(E), factorize).at(1 + 2j)
    for update in left, left, 2 * left:
        matrix = A - (1 + 2j) * E - update @ right.T
        assert relative_error(matrix @ factorization.solve_updated(block, update, right), block) < 1e-10
        solved = factorization.solve_updated_adjoint(block, update, right)
        assert relative_error(adjoint(matrix) @ solved, block) < 1e-10


def test_the_cache_drops_the_least_recently_used_shift():
    solver = ShiftedSolver(-laplacian(9), sp.eye_array(9))
    first = solver.at(0j)
    for shift in range(1, 20):
        solver.at(complex(shift))
        assert solver.at(0j) is first
    assert solver.cached_shifts == [15, 16, 17, 18, 19, 0]


def test_a_shift_at_an_eigenvalue_gives_its_eigenvector():
    solved = ShiftedSolver(np.diag([1.0, 2, 3]), np.eye(3)).at(2 + 0j).solve(np.ones((3, 1)))
    assert np.abs(solved[:, 0]) / np.abs(solved).max() == pytest.approx([0, 1, 0], abs=1e-12)


def test_the_pseudospectrum_of_a_stable_matrix_is_no_evidence():
    A = -np.eye(30) + 10 * np.eye(30, k=1)
    pencil = Lyapunov(A, np.ones((30, 1)), np.eye(30), SETTINGS).pencil
    assert find_unstable_mode(pencil, pencil.G, [0j, 1 + 1j]) is None


@pytest.mark.parametrize("feedback", [0.0, 2.0, 4.0])
def test_the_certificate_finds_a_mode_that_the_feedback_leaves_unstable(feedback):
    A, first = sp.block_diag([[[3.0]], -laplacian(40, 3)]).tocsr(), np.eye(41, 1)
    equation = Riccati(A, first, np.ones((41, 1)), sp.eye_array(41), SETTINGS)
    pencil = equation.pencil
    gain = first * feedback / equation.rate * pencil.E.dense()[0, 0] / pencil.G[0, 0]
    verdict = certify(pencil, gain, ShiftSelector([pencil]), max_cycles=20)
    if feedback > 3:
        assert verdict == "stable"
    else:
        assert isinstance(verdict, Mode) and verdict.value * equation.rate == pytest.approx(3 - feedback)


def test_a_factor_never_keeps_more_columns_than_rows():
    rng = np.random.default_rng(0)
    units = np.logspace(-8, 8, 20)[:, None]
    factor = rng.normal(size=(20, 20)) * np.logspace(0, -12, 20) @ rng.normal(size=(20, 300))
    Z = compressed([units * factor])[0] / units
    assert Z.shape[1] <= 20 and relative_error(Z @ Z.T, factor @ factor.T) < 1e-13
