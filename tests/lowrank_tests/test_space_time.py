"""Marching, and projection on three axes, against sparse LU of the whole system."""

import numpy as np
import pytest
import scipy.sparse as sp

import lowrank as lr
from lowrank.preconditioners.marching import parameter_probes, slices_of
from lowrank.runtime.randomness import generator


def derivative(steps, scheme):
    if scheme == "euler":
        return steps * (np.eye(steps) - np.eye(steps, k=-1))
    if scheme == "bdf2":
        return steps * (1.5 * np.eye(steps) - 2 * np.eye(steps, k=-1) + 0.5 * np.eye(steps, k=-2))
    within = np.kron(np.eye(steps // 2), [[1.5, 0.5], [-4.5, 2.5]])
    return steps / 2 * (within + np.kron(np.eye(steps // 2, k=-1), [[0, -2], [0, 2]]))


def system(scheme="radau", varying=False, parameters=20, size=24, steps=24, seed=0, dtype=float):
    rng = np.random.default_rng(seed)
    difference = sp.eye_array(size + 1, size) - sp.eye_array(size + 1, size, k=-1)

    def stiffness(coefficient):
        return sp.csr_array(size * difference.T @ sp.diags_array(coefficient) @ difference).astype(dtype)

    x, t = np.linspace(0, 1, size + 1), np.linspace(0, 1, steps)
    wind = sp.csr_array(size * (sp.eye_array(size) - sp.eye_array(size, k=-1))) * (1j if dtype is complex else 1)
    in_time, same = sp.eye_array(steps), sp.eye_array(parameters)
    terms = [
        (sp.diags_array(1 + x[1:]), derivative(steps, scheme), same),
        (stiffness(np.ones(size + 1)), in_time, same),
        (0.3 * wind, sp.diags_array(1 + np.sin(6 * t)) if varying else in_time, same),
    ]
    for k in (1, 2):
        coupling = 0.5 * (sp.eye_array(parameters, k=k) + sp.eye_array(parameters, k=-k))
        terms.append((stiffness(0.4 / k * np.cos(3 * k * x)), in_time, coupling))
    cores = [rng.standard_normal((1, size, 2)), np.array([np.ones(steps), t > 0.4])[..., None], np.eye(1, parameters)]
    return lr.KroneckerOperator(terms), lr.TensorTrain([cores[0], cores[1], cores[2][..., None]])


def exact(A, b):
    return sp.linalg.spsolve(A.to_sparse().tocsc(), b.to_dense().ravel()).reshape(b.shape)


@pytest.mark.parametrize("scheme", ["euler", "bdf2", "radau"])
@pytest.mark.parametrize("varying", [False, True])
def test_marching_inverts_two_axes_and_their_transpose(scheme, varying):
    A, _ = system(scheme, varying, parameters=3, size=5, steps=6)
    A = lr.KroneckerOperator([term[:2] for term in A.terms[:3]])
    x = np.random.default_rng(1).standard_normal((5, 6))
    P = lr.marching(A)
    np.testing.assert_allclose(P @ (A @ x), x, atol=1e-11)
    np.testing.assert_allclose(P.T @ (A.T @ x), x, atol=1e-11)
    np.testing.assert_allclose(lr.marching(A.T) @ (A.T @ x), x, atol=1e-11)
    np.testing.assert_allclose((P @ lr.LowRankMatrix.from_dense(A @ x, 1e-14)).to_dense(), x, atol=1e-10)


def test_marching_takes_the_mean_over_the_parameters_of_a_train():
    A, b = system(parameters=4, size=6, steps=8)
    mean = lr.KroneckerOperator(A.terms[:3])
    np.testing.assert_allclose((lr.marching(A) @ b).to_dense(), exact(mean, b), atol=1e-12)


def test_equal_steps_share_one_factorisation():
    matrices = []
    P = lr.marching(
        system()[0], factorize=lambda matrix: matrices.append(matrix) or lr.BatchLU(matrix, matrix.data[:, None])
    )
    P.T @ np.ones((24, 24, 20))
    assert [matrix.shape for matrix in matrices] == [(48, 48)]


def test_marching_refuses_a_periodic_factor():
    periodic = np.eye(12) - np.roll(np.eye(12), 1, axis=0)
    with pytest.raises(lr.InputError, match="block triangular"):
        lr.marching(lr.KroneckerOperator([(np.eye(2), periodic), (np.ones((2, 2)), np.eye(12))]))


@pytest.mark.parametrize(
    "case",
    [{}, {"scheme": "bdf2", "varying": True}, {"scheme": "euler", "parameters": 5}, {"dtype": complex, "steps": 12}],
    ids=str,
)
@pytest.mark.parametrize("transposed", [False, True])
def test_projection_reaches_the_residual_that_it_reports(case, transposed):
    A, b = system(**case)
    A = A.T if transposed else A
    result = lr.solve(A, b, "projection", rtol=1e-6)
    assert (result.method, result.preconditioner) == ("projection", "marching")
    residual = lr.norm(b.to_dense() - A @ result.x.to_dense()) / lr.norm(b)
    assert residual <= 1e-6
    assert result.residual == pytest.approx(residual, rel=0.7 if result.estimated else 1e-4)


def test_the_preconditioned_residual_is_near_the_error_and_a_good_guess_needs_no_iteration():
    A, b = system(steps=64, size=12)
    options = {"preconditioner": lr.marching(A), "preconditioned_residual": True}
    result = lr.solve(A, b, rtol=1e-4, **options)
    right = exact(A, b)
    assert lr.norm(result.x.to_dense() - right) <= 2e-4 * lr.norm(right)
    assert lr.solve(A, b, rtol=1e-3, x0=result.x, **options).iterations == 0


def test_a_rank_limit_that_is_too_low_is_reported():
    result = lr.solve(*system(), "projection", rtol=1e-8, max_rank=3, check=False)
    assert (result.status, result.x.rank) == ("max_rank", 3)


def test_the_sketch_misses_no_difference_of_two_parameters():
    A, b = system("euler", parameters=64, size=3, steps=4)
    probes = parameter_probes(64, generator())
    first, second = np.triu_indices(64, 1)
    nearest = np.linalg.norm(probes[first] - probes[second], axis=1).argmin()
    difference = np.eye(64)[first[nearest]] - np.eye(64)[second[nearest]]
    b = lr.TensorTrain([*b.cores[:2], difference[None, :, None]])
    assert lr.norm(b - A @ lr.solve(A, b, "projection", rtol=1e-4).x) <= 1e-4 * lr.norm(b)


def test_auto_projects_only_if_it_is_given_marching():
    A, b = system("euler", parameters=3, size=5, steps=6)
    assert [lr.solve(A, b, preconditioner=P, rtol=1e-6).method for P in (None, lr.marching(A))] == [
        "amen",
        "projection",
    ]


def test_marching_preconditions_an_operator_that_is_periodic_in_time():
    A, b = system("euler", parameters=3, size=4, steps=12)
    periodic = lr.KroneckerOperator([*A.terms, (np.eye(4), -np.eye(12, k=11), np.eye(3))])
    assert lr.solve(periodic, b, preconditioner=lr.marching(A), rtol=1e-6).method == "gmres"


def test_projection_takes_a_complex_preconditioner_for_a_real_system():
    A, b = system("euler", parameters=3, size=5, steps=6)
    P = lr.marching(system("euler", parameters=3, size=5, steps=6, dtype=complex)[0])
    assert lr.norm(b - A @ lr.solve(A, b, "projection", P, rtol=1e-6).x) <= 1e-6 * lr.norm(b)


def test_projection_keeps_single_precision():
    A, b = system("euler", parameters=3, size=5, steps=6)
    A = lr.KroneckerOperator([tuple(factor.astype(np.float32) for factor in term) for term in A.terms])
    b = lr.TensorTrain([core.astype(np.float32) for core in b.cores])
    assert lr.solve(A, b, "projection", rtol=1e-3).x.dtype == np.float32


@pytest.mark.parametrize("dtype", [float, complex])
@pytest.mark.parametrize("profiles", [0, 2, 9])
def test_slices_are_exact_for_few_or_many_profiles_and_unbalanced_cores(profiles, dtype):
    rng = np.random.default_rng(0)
    phase = 1j if dtype is complex else 1
    scales = 10.0 ** np.linspace(-30, 30, 6)
    in_time = np.einsum("tp,pab->atb", rng.random((9, profiles)), rng.random((profiles, 6, 3)))
    second = (in_time + phase * in_time[::-1]) / scales[:, None, None]
    train = lr.TensorTrain([rng.random((1, 7, 6)) * scales, second, rng.random((3, 5, 1))])
    probes = rng.random((5, 4))
    expected = (train.to_dense() @ probes).transpose(1, 0, 2)
    assert np.allclose(slices_of(train, probes), expected, rtol=1e-12, atol=0)
