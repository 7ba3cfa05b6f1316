"""eigsh with a mass matrix: the levels that it finds, and the congruence that its sweeps work in."""

import numpy as np
import pencils
import pytest
import scipy.linalg
import scipy.sparse as sp
from builders import entries

import lowrank as lr
from lowrank.solvers.eigen.congruence import congruence_for
from lowrank.solvers.eigen.pencil import as_pencil


# A start from one estimate of the lowest value misses a level of 19 and 85, and one from the pencil alone of the rest.
@pytest.mark.parametrize("seed", [0, 19, 33, 72, 75, 85])
def test_no_level_of_deep_wells_is_missed(seed):
    verdict, description = pencils.outcome(seed)
    assert verdict == "solved", description


def test_a_level_that_needs_many_modes_of_the_last_axis():
    rng, x = np.random.default_rng(1138), np.linspace(-2, 2, 22)
    laplacian = (2 * np.eye(22) - np.eye(22, k=1) - np.eye(22, k=-1)) / (x[1] - x[0]) ** 2
    H = laplacian * 10 ** rng.uniform(-3, -2) + np.diag((x * x - 1) ** 2)
    M = lr.KroneckerOperator([[np.diag(10 ** rng.uniform(-0.7, 0.7, 22)) for _ in range(2)]])
    A = lr.KroneckerOperator([(H, None), (None, H), (rng.uniform(-0.5, 0.5) * np.diag(x), np.diag(x))])
    levels = scipy.linalg.eigvalsh(A.to_dense(), M.to_dense())[:3]
    assert lr.eigsh(A + 1000 * M, 3, rtol=1e-7, M=M).values - 1000 == pytest.approx(levels, abs=1e-4)


@pytest.mark.slow
def test_no_member_of_the_family_is_wrong():
    outcomes = [pencils.outcome(seed) for seed in range(100, 136)]
    assert not [description for verdict, description in outcomes if verdict == "wrong"]


def linear_elements(n):
    neighbours = sp.eye_array(n, k=1) + sp.eye_array(n, k=-1)
    return (2 * sp.eye_array(n) - neighbours) * (n + 1), (4 * sp.eye_array(n) + neighbours) / (6 * (n + 1))


def chain(stiffness, mass, position, axes):
    """A Laplacian with a coupling of neighbouring axes, and its mass matrix."""
    terms = [[stiffness if i == j else mass for i in range(axes)] for j in range(axes)]
    terms += [[position if i in (j, j + 1) else mass for i in range(axes)] for j in range(axes - 1)]
    return lr.KroneckerOperator(terms), lr.KroneckerOperator([[mass] * axes])


def test_the_scaling_of_the_basis_functions_does_not_matter():
    stiffness, mass = (matrix.toarray() for matrix in linear_elements(8))
    x = np.linspace(-4, 4, 8)
    matrices = stiffness, mass, (x[:, None] + x) / 2 * mass
    weights = 10 ** np.random.default_rng(0).uniform(-1, 1, 8)
    A, M = chain(*matrices, 20)
    scaled_A, scaled_M = chain(*(weights[:, None] * matrix * weights for matrix in matrices), 20)
    result = lr.eigsh(scaled_A, M=scaled_M, rtol=1e-5, maxiter=8)
    assert result.values == pytest.approx(lr.eigsh(A, M=M, rtol=1e-5).values, rel=1e-8)

    mass_image = scaled_M @ result.vectors[0]
    residual = (scaled_A @ result.vectors[0] - result.values[0] * mass_image).norm()
    assert result.residual == pytest.approx(residual / (result.values[0] * mass_image.norm()), rel=1e-3)


@pytest.mark.parametrize("terms", [1, 2])
def test_the_congruence_against_dense(terms):
    rng, shape = np.random.default_rng(terms), (3, 2, 4)
    roots = [[entries(rng, (n, n), complex) + 3 * np.eye(n) for n in shape] for _ in range(terms)]
    M = lr.KroneckerOperator([[root @ root.conj().T for root in term] for term in roots])
    half = lr.KroneckerOperator([[entries(rng, (n, n), complex) for n in shape]])
    root = lr.KroneckerOperator(roots[:1])
    A = root @ (half + half.H) @ root.H
    congruence = congruence_for(as_pencil(A, M))
    S = lr.KroneckerOperator([[factor.matrix for factor in congruence.forward]]).to_dense()
    inverse = lr.KroneckerOperator([[factor.matrix for factor in congruence.inverse]]).to_dense()
    assert np.allclose(S @ inverse, np.eye(24))
    assert np.allclose(congruence.pencil.A.to_dense(), S.conj().T @ A.to_dense() @ S)
    assert (congruence.pencil.M is None) == (terms == 1)
    assert np.allclose(np.eye(24) if terms == 1 else congruence.pencil.M.to_dense(), S.conj().T @ M.to_dense() @ S)


def test_light_sites_leave_the_pencil_as_it_is():
    stiffness = linear_elements(6)[0].toarray()
    A = lr.KroneckerOperator.from_terms([6] * 3, [(1, {axis: stiffness}) for axis in range(3)])
    M = lr.KroneckerOperator([[np.diag([1, 1, 1e-3, 1, 1, 1])] * 3])
    assert congruence_for(as_pencil(A, M)) is None
    lowest = 1 / scipy.linalg.eigvalsh(M.to_dense(), A.to_dense())[-1]
    assert lr.eigsh(A, M=M, rtol=1e-6).values[0] == pytest.approx(lowest, rel=1e-8)


def test_a_long_axis_stays_sparse():
    n = 1000
    stiffness, mass = linear_elements(n)
    A, M = lr.KroneckerOperator([[stiffness, mass], [mass, stiffness]]), lr.KroneckerOperator([[mass, mass]])
    assert all(sp.issparse(factor.matrix) for factor in congruence_for(as_pencil(A, M)).forward)
    cosine = np.cos(np.pi / (n + 1))
    assert lr.eigsh(A, M=M, rtol=1e-6).values[0] == pytest.approx(12 * (n + 1) ** 2 * (1 - cosine) / (2 + cosine))


def test_a_mass_that_underflows_is_named():
    with pytest.raises(lr.InputError, match="underflows"):
        lr.eigsh(lr.KroneckerOperator([[np.eye(2)] * 4]), M=lr.KroneckerOperator([[1e-90 * np.eye(2)] * 4]))
