"""AMEn's local solvers, each alone, and AMEn against a dense solve."""

import numpy as np
import pytest
import scipy.sparse as sp
from builders import dense, entries, kronecker_sum, laplacian, random_train, relative_error
from hypothesis import given, settings
from hypothesis import strategies as st

import lowrank as lr
from lowrank.internal import cores_of
from lowrank.operators.factor import Factor
from lowrank.solvers.alternating.amen import amen
from lowrank.solvers.alternating.combinations import CombinationSolver
from lowrank.solvers.alternating.diagonal_forms import approximate_form, exact_form
from lowrank.solvers.alternating.environments import Environments
from lowrank.solvers.alternating.local_gmres import gmres_cycle
from lowrank.solvers.alternating.local_preconditioner import LocalPreconditioner, LocalTerm, ModeCache
from lowrank.solvers.alternating.local_solve import LocalOptions, product
from lowrank.solvers.monitor import Monitor
from lowrank.solvers.system import System

seeds = st.integers(0, 2**32 - 1)
dtypes = st.sampled_from([float, complex])


@given(seeds, dtypes, st.booleans())
def test_a_gmres_cycle_stops_at_its_goal_and_reports_its_true_residual(seed, dtype, is_preconditioned):
    rng = np.random.default_rng(seed)
    A, b = 20 * np.eye(40) + entries(rng, (40, 40), dtype), entries(rng, 40, dtype)
    precondition = (lambda x: x / A.diagonal()) if is_preconditioned else None
    x, residual_norm = gmres_cycle(A.__matmul__, precondition, b, 1e-6, 40)
    assert residual_norm == pytest.approx(np.linalg.norm(b - A @ x), rel=1e-5)
    assert 1e-7 < residual_norm <= 1e-6


def test_a_hopeless_gmres_cycle_is_given_up():
    def shift(x):
        products.append(x)
        return np.roll(x, 1)

    products = []
    assert gmres_cycle(shift, None, np.eye(50)[0], 1e-3, 25, stop_if_slow=True).residual_norm == pytest.approx(1)
    assert len(products) == 3


def assert_diagonal(form, matrices):
    expected = [np.diag(diagonal) for diagonal in form.diagonals]
    assert np.allclose(form.left @ matrices @ form.right, expected, atol=1e-8 * np.abs(expected).max())


@given(seeds, dtypes)
def test_combinations_of_two_matrices_have_an_exact_diagonal_form(seed, dtype):
    rng = np.random.default_rng(seed)
    pencil = entries(rng, (2, 5, 5), dtype) + np.array([5 * np.eye(5), np.zeros((5, 5))])
    matrices = np.tensordot(entries(rng, (4, 2), dtype), pencil, 1)
    assert_diagonal(exact_form(matrices), matrices)
    assert exact_form(entries(rng, (3, 5, 5), dtype)) is None


@pytest.mark.parametrize("speed", [0, 20])
def test_the_approximate_form_follows_the_important_matrix(speed):
    matrices = np.array([np.eye(6), np.diag(np.arange(6.0)), laplacian(6, speed).toarray()])
    form = approximate_form(matrices, importance=np.array([1, 1e-12, 1]))
    assert_diagonal(form._replace(diagonals=form.diagonals[::2]), matrices[::2])


def test_many_shifts_share_a_few_factorisations():
    def factorize(matrix):
        factorised.append(matrix)
        return sp.linalg.splu(sp.csc_array(matrix))

    factorised, K, shifts = [], laplacian(50), np.geomspace(1, 1e4, 200)
    family = CombinationSolver([Factor(K), Factor(sp.eye_array(50, format="csr"))], [(0, 0)] * 2, 1, factorize)
    b = entries(np.random.default_rng(0), (50, 200))
    x = family.solver(np.column_stack([np.ones(200), shifts]))(b[None])[0]
    assert (np.linalg.norm(K @ x + shifts * x - b, axis=0) < 0.5 * np.linalg.norm(b, axis=0)).all()
    assert 2 <= len(factorised) <= 12


@pytest.mark.parametrize("middle", [laplacian(7), laplacian(7, 10), laplacian(7) + 30j * sp.eye_array(7)])
def test_the_local_preconditioner_inverts_a_laplace_like_operator(middle):
    rng = np.random.default_rng(0)
    A = kronecker_sum([laplacian(5, 3), middle, laplacian(6)])
    environments = Environments([cores_of(A)], [], [random_train(rng, A.row_shape, 3).cores], A.dtype)
    basis = np.linalg.qr(environments.unfolded(environments.active))[0]
    environments.advance(basis, None, lambda left, matrix, right: matrix)
    terms = [LocalTerm(0, 0, 1.0, environments.operator(0))]
    x = entries(rng, (1, 3, 7, 3), A.dtype)
    assert relative_error(LocalPreconditioner(terms, 1, ModeCache())(product(terms, x)), x) < 1e-10


@pytest.mark.parametrize(
    "options",
    [LocalOptions(), LocalOptions(0, 0, 0), LocalOptions(0, 0, 0, plain_steps=1)],
    ids=["direct", "plain", "preconditioned"],
)
@settings(max_examples=max(settings().max_examples // 5, 1))
@given(seeds, dtypes, st.integers(-60, 60), st.integers(-60, 60))
def test_amen_with_each_local_solver_in_any_units(options, seed, dtype, operator_exponent, rhs_exponent):
    rng = np.random.default_rng(seed)
    shape = rng.integers(2, 7, rng.integers(2, 5)).tolist()
    A = kronecker_sum([laplacian(n, rng.choice([0, 10])) for n in shape])
    A = 10.0**operator_exponent * (A + lr.KroneckerOperator([[np.diag(rng.uniform(0, 3, n)) for n in shape]]))
    b = 10.0**rhs_exponent * random_train(rng, shape, 2, dtype)
    result = amen(System(A, b), None, Monitor(1e-8, None, None), options=options)
    matrix = A.to_dense()
    assert result.converged
    assert relative_error(matrix @ dense(result.x).ravel(), dense(b)) <= 1e-8
    assert relative_error(result.x, np.linalg.solve(matrix, dense(b).ravel())) <= 1e-6
