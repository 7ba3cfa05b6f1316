import itertools
import math

import numpy as np
import pytest
import scipy.stats
import skfem

import discretization as d
from discretization.dg.upwind import inflow
from discretization.random.numerical_kl import NumericalModes
from discretization.random.values import RandomValues

LAWS = [
    (d.Uniform(2, 5), scipy.stats.uniform(2, 3)),
    (d.Normal(10, 0.1), scipy.stats.norm(10, 0.1)),
    (d.Beta(2, 5, -1, 3), scipy.stats.beta(2, 5, -1, 4)),
    (d.Beta(0.5, 0.5), scipy.stats.beta(0.5, 0.5)),
    (d.Beta(1, 1), scipy.stats.beta(1, 1)),
]


def gauss_rule(law, size):
    """From SciPy's classical rules, so independent of our recurrences."""
    if isinstance(law, d.Normal):
        points, weights = scipy.special.roots_hermitenorm(size)
    else:
        points, weights = scipy.special.roots_jacobi(size, getattr(law, "beta", 1) - 1, getattr(law, "alpha", 1) - 1)
    weights = weights / weights.sum()
    points = points - weights @ points
    return points / math.sqrt(weights @ points**2), weights


@pytest.mark.parametrize(("law", "reference"), LAWS)
def test_laws_have_orthonormal_polynomials_and_the_right_quantiles(law, reference):
    points, weights = gauss_rule(law, 12)
    values, (mean, std), levels = law.polynomials(points, 8), law.moments, np.array([0.1, 0.6])
    assert np.allclose(values.T * weights @ values, np.eye(9))
    assert np.allclose(mean + std * law.quantile(levels), reference.ppf(levels))


@pytest.mark.parametrize("weights", [None, [1, 2.5, 1.5]])
@pytest.mark.parametrize("index", [(), ((0, 1),), ((2, 1),), ((1, 2),), ((0, 1), (2, 3))])
def test_chaos_matrices_equal_quadrature(index, weights):
    laws = [law for law, _ in LAWS[:3]]
    chaos, rules = d.TotalDegreeChaos(laws, 4, weights), [gauss_rule(law, 7) for law in laws]
    points = np.array(list(itertools.product(*(rule[0] for rule in rules))))
    measure = np.prod(list(itertools.product(*(rule[1] for rule in rules))), axis=1)
    for variable, power in index:
        measure = measure * laws[variable].polynomials(points[:, variable], power)[:, -1]
    values = chaos.evaluate(np.eye(chaos.shape[0]), points)
    assert np.allclose(chaos.multiplication(index)[0].toarray(), values * measure @ values.T)
    allowed = sum(np.dot(weights or [1] * 3, alpha) <= 4 for alpha in itertools.product(range(5), repeat=3))
    assert chaos.shape == (allowed,)


def test_chaos_matrices_of_many_variables_are_nearly_empty():
    chaos = d.TotalDegreeChaos([d.Uniform()] * 100, 3)
    entries = sum(chaos.multiplication(((variable, 1),))[0].nnz for variable in range(100))
    assert chaos.shape == (176_851,) and entries == 2 * 100 * math.comb(102, 2)


def expansion(extent, cells=4, **keywords):
    field = d.RandomField(**{"covariance": "separable-exponential", "std": 1, "correlation_length": 1} | keywords)
    space = d.Space(d.rectangle(extent, [cells, cells]))
    return d.KarhunenLoeve(field, space), space


def test_analytic_eigenpairs():
    kl, space = expansion([[-1, 1], [-1, 1]], 16, terms=6)
    assert kl.eigenvalues == pytest.approx([1.3209145, 0.4493128, 0.4493128, 0.1804983, 0.1804983, 0.1528351], abs=1e-7)
    modes = np.array([space.project(values) for values in kl.eigenfunctions(space.cells.sites.points)])
    assert np.allclose(modes @ modes.T, np.eye(6), atol=1e-3)
    on_x_axis = kl.eigenfunctions(np.array([[0.5], [0.0]]))
    assert on_x_axis[1] == 0 and on_x_axis[2] != 0  # of a tie, the mode that is first in x comes first


def test_variance_kept_chooses_the_fewest_terms():
    kl, _ = expansion([[-1, 1], [-1, 1]], variance_kept=0.7)
    assert len(kl.eigenvalues) == 7 and kl.variance_kept == pytest.approx(0.71, abs=0.01)


def test_numerical_eigenvalues_converge_to_the_analytic_ones():
    errors = []
    for cells in (8, 32, 96):
        kl, space = expansion([[0, 1], [0, 1]], cells, terms=8)
        errors.append(abs(NumericalModes(space, kl.field.kernel, np.ones(2), 8).eigenvalues / kl.eigenvalues - 1).max())
    assert errors[0] > 3 * errors[1] > 6 * errors[2] and errors[2] < 1e-3


@pytest.mark.parametrize(
    ("keywords", "covariance", "tolerance"),
    [
        ({"covariance": "gaussian"}, lambda r: np.exp(-(r**2) / 2), 1e-3),
        ({"covariance": "matern", "smoothness": 1.5}, lambda r: (1 + 3**0.5 * r) * np.exp(-(3**0.5) * r), 2e-3),
        ({"covariance": "exponential"}, lambda r: np.exp(-r), 2e-2),
    ],
)
def test_numerical_expansions_reproduce_their_covariance(keywords, covariance, tolerance):
    kl, _ = expansion([[0, 1], [0, 2]], 12, terms=50, correlation_length=[0.8, 1.6], **keywords)
    values = np.array(kl.eigenfunctions(np.array([[0.2, 0.7], [0.5, 1.3]])))
    assert kl.eigenvalues @ values.prod(axis=1) == pytest.approx(covariance(math.hypot(0.5 / 0.8, 0.5)), abs=tolerance)


def test_inflow_dissipates_at_least_as_much_as_true_upwinding():
    mean = np.linspace(-3, 3, 61)
    modes = inflow(speed := RandomValues([d.Uniform()], mean, {0: np.ones(61)}), speed.modes(1))[0]
    for xi in np.linspace(-(3**0.5), 3**0.5, 9):
        excess = modes[()] + xi * modes[((0, 1),)] - np.maximum(-(mean + xi), 0)
        assert excess.min() > -1e-14 and np.allclose(excess[abs(mean) > 1.8], 0)


def test_a_numerical_expansion_on_tetrahedra():
    space = d.Space(skfem.MeshTet().refined(2))
    field = d.RandomField(covariance="separable-exponential", std=1, correlation_length=1, terms=4)
    numerical = NumericalModes(space, field.kernel, np.ones(3), 4)
    assert numerical.eigenvalues == pytest.approx(d.KarhunenLoeve(field, space).eigenvalues, rel=0.02)
