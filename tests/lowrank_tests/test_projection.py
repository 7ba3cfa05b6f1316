import numpy as np
import pytest
import scipy.sparse as sp
from builders import kronecker_sum, laplacian, random_vector, stiffness, stochastic_operator, true_residual
from scipy.sparse.linalg import aslinearoperator

import lowrank as lr


def first_column(n, columns):
    return lr.LowRankMatrix(np.ones(n), np.eye(columns, 1))


@pytest.mark.parametrize("columns", [1, 20, 600])
def test_auto_projects_a_stochastic_system(columns):
    A = stochastic_operator(200, columns) if columns > 3 else lr.KroneckerOperator([(laplacian(200), np.eye(1))])
    b = first_column(200, columns)
    result = lr.solve(A, b)
    assert (result.method, result.preconditioner) == ("projection", "mean_based")
    assert result.residual == pytest.approx(true_residual(A, result.x, b), rel=1e-3, abs=1e-11)
    assert result.x.rank <= 36


def test_columns_that_do_not_matter_stay_zero():
    result = lr.solve(stochastic_operator(100, 5000, 0.1), first_column(100, 5000), rtol=1e-6)
    assert 0 < np.count_nonzero(result.x.right.any(axis=1)) < 100


def test_a_sketched_residual_is_flagged_and_close(monkeypatch):
    monkeypatch.setattr("lowrank.solvers.projection.residual.ResidualEstimator.exact", lambda *_: None)
    A, b = stochastic_operator(150, 300), random_vector("matrix", np.random.default_rng(0), (150, 300), 1)
    result = lr.solve(A, b, rtol=1e-5)
    truth = true_residual(A, result.x, b)
    assert result.estimated and truth <= 1e-5 and result.residual == pytest.approx(truth, rel=0.3)


@pytest.mark.parametrize("coupled_columns", [1, 40])
def test_an_optimality_system(coupled_columns):
    A, identity = stochastic_operator(80, 40), sp.eye_array(80)
    control = lr.KroneckerOperator([(identity, sp.diags_array(1.0 * (np.arange(40) < coupled_columns)))])
    observation = lr.KroneckerOperator([(identity, sp.eye_array(40))])
    system = lr.BlockOperator([[A, 100 * control], [-100 * observation, A.T]])
    b = lr.BlockVector([0 * first_column(80, 40), first_column(80, 40)])
    assert true_residual(system, lr.solve(system, b, "projection").x, b) <= 1e-8


def risk_averse_system(weight, aversion):
    """Coupled both ways in the first column alone, so that each block starts with a basis of its own."""
    A, first, f = stochastic_operator(120, 20), np.arange(20) == 0, first_column(120, 20)
    control = lr.KroneckerOperator([(sp.diags_array(1.0 * (np.arange(120) < 60)), sp.diags_array(1.0 * first))])
    observation = lr.KroneckerOperator([(sp.eye_array(120), sp.diags_array(1.0 + aversion * ~first))])
    return lr.BlockOperator([[A, weight * control], [-weight * observation, A.T]]), lr.BlockVector([0 * f, f])


@pytest.mark.parametrize("rtol", [3e-6, 1e-6, 3e-7])
@pytest.mark.parametrize("aversion", [30, 100, 300])
def test_a_gap_in_the_singular_values_does_not_spoil_a_converged_iterate(aversion, rtol):
    system, b = risk_averse_system(100, aversion)
    assert true_residual(system, lr.solve(system, b, "projection", rtol=rtol).x, b) <= rtol


def test_matrix_free_dense_and_complex_factors():
    (K0, _), (K1, G1), (K2, G2) = stochastic_operator(50, 12).terms
    A = lr.KroneckerOperator([(K0, None), (aslinearoperator(K1), G1.toarray()), (1j * K2, aslinearoperator(G2))])
    b = first_column(50, 12)
    assert true_residual(A, lr.solve(A, b, "projection").x, b) <= 1e-8


def test_a_preconditioner_of_another_kind():
    A, b = stochastic_operator(80, 200), first_column(80, 200)
    P = lr.inverse(lr.KroneckerOperator([(laplacian(80), sp.eye_array(200))]))
    assert true_residual(A, lr.solve(A, b, "projection", P).x, b) <= 1e-8


def test_a_warm_start_saves_iterations():
    A, b = stochastic_operator(200, 60), first_column(200, 60)
    assert lr.solve(A, b, x0=lr.solve(A, b, rtol=1e-6).x).iterations < lr.solve(A, b).iterations / 2


def test_auto_follows_the_structure():
    rng, x = np.random.default_rng(0), np.linspace(0, 1, 91)
    b = random_vector("matrix", rng, (90, 90), 1)
    sylvester = kronecker_sum([laplacian(90), laplacian(90, 5)])
    mass = sp.diags_array([1.0, 4.0, 1.0], offsets=[-1, 0, 1], shape=(90, 90)) / 6
    with_masses = lr.KroneckerOperator([(laplacian(90), mass), (mass, laplacian(90)), (mass, mass)])
    general = sylvester + lr.KroneckerOperator(
        [(stiffness(x), sp.diags_array(x[1:])), (sp.diags_array(x[1:]), stiffness(x))]
    )
    collocation = lr.KroneckerOperator([(laplacian(90), None), (stiffness(x), sp.diags_array(np.linspace(0, 9, 90)))])
    expected = {"rational Krylov": [sylvester, with_masses], "amen": [general], "projection": [collocation]}
    for method, operators in expected.items():
        for A in operators:
            result = lr.solve(A, b)
            assert result.method == method and true_residual(A, result.x, b) <= 1e-8
    assert lr.solve(sylvester, b.to_dense()).preconditioner == "laplace_inverse"
    assert true_residual(sylvester, lr.solve(sylvester, b, "projection").x, b) <= 1e-8


def test_auto_goes_on_after_a_breakdown():
    neumann = laplacian(8).toarray()
    neumann[0, 0] = neumann[-1, -1] = neumann[0, 0] / 2
    A = kronecker_sum([neumann, neumann])
    b = A @ random_vector("matrix", np.random.default_rng(0), (8, 8), 1)
    assert true_residual(A, lr.solve(A, b).x, b) <= 1e-8


def test_a_saddle_point_system_with_blocks_of_unequal_size():
    A = stochastic_operator(30, 12) / 1000
    B = lr.KroneckerOperator([(sp.eye_array(9, 30) + sp.eye_array(9, 30, k=11), sp.eye_array(12))])
    system, b = lr.BlockOperator([[A, B.T], [B, None]]), lr.BlockVector([first_column(30, 12), first_column(9, 12)])
    assert true_residual(system, lr.solve(system, b).x, b) <= 1e-8


def test_a_rank_limit_that_does_not_bind_changes_nothing():
    A, b = stochastic_operator(200, 60), first_column(200, 60)
    options = {"preconditioner": lr.mean_based(A), "preconditioned_residual": True, "rtol": 1e-6}
    free = lr.solve(A, b, **options)
    limited = lr.solve(A, b, max_rank=free.x.rank + 5, **options)
    assert (limited.iterations, limited.residual, limited.x.rank) == (free.iterations, free.residual, free.x.rank)
    too_low = lr.solve(A, b, max_rank=free.x.rank - 4, check=False, **options)
    assert too_low.status == "max_rank" and too_low.x.rank == free.x.rank - 4
