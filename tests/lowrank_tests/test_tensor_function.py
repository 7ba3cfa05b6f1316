"""TensorFunction and its bases, against quadrature, finite differences and dense coefficients."""

import copy
import itertools
import json
import pickle
from pathlib import Path

import numpy as np
import pytest
from scipy import integrate, stats

import lowrank as lr
from lowrank.functions.basis import Basis
from lowrank.functions.inputs import as_input, as_inputs

LAWS = {
    "uniform": stats.uniform(1e6, 3),
    "normal": stats.norm(10, 1e-3),
    "lognormal": stats.lognorm(1.0, scale=1e-20),
    "loguniform": stats.loguniform(1e-6, 1),
    "student": stats.t(3),
    "cauchy": stats.cauchy(),
    "gamma": stats.gamma(2, loc=5),
    "beta": stats.beta(0.7, 3, loc=-1, scale=4),
    "triangular": stats.triang(0.3),
    "truncated": stats.truncnorm(-1, 40),
}


@pytest.mark.parametrize("name", LAWS)
@pytest.mark.parametrize("shares", [(), (0.2, 0.7)])
def test_bases_are_orthonormal_under_the_law(name, shares):
    law = LAWS[name]
    variable = as_input(law)
    basis = Basis(variable, [3, 0, 2][: len(shares) + 1], variable.quantile(np.array(shares)))
    # Panels in the normal score, which reach far into the tails, and end at each break and at the triangle's peak.
    edges = np.sort([*np.linspace(-7.5, 7.5, 16), *stats.norm.ppf([*shares, 0.3])])
    nodes, weights = np.polynomial.legendre.leggauss(12)
    scores = (edges[:-1, None] + np.diff(edges)[:, None] * (nodes + 1) / 2).ravel()
    weights = (np.diff(edges)[:, None] * weights / 2).ravel() * stats.norm.pdf(scores)
    values = basis.values(law.ppf(stats.norm.cdf(scores)))
    assert (values[:, 0] == 1).all()
    np.testing.assert_allclose(values.T * weights @ values, np.eye(basis.size), atol=1e-7)


def random_function(outputs=(), dtype=float):
    inputs = as_inputs([(1, 3), stats.lognorm(0.5), stats.triang(0.3)])
    bases = [Basis(inputs[0], [2, 1], [0.25]), Basis(inputs[1], 1), Basis(inputs[2], 3)]
    rng = np.random.default_rng(0)
    dense = rng.normal(size=(5, 2, 4, *outputs))
    if dtype is complex:
        dense = dense + 1j * rng.normal(size=dense.shape)
    return lr.TensorFunction(lr.TensorTrain.from_dense(dense, rtol=0), bases), dense


POINTS = np.random.default_rng(1).uniform([1, 0.5, 0], [3, 2, 1], (20, 3))


@pytest.mark.parametrize(("outputs", "dtype"), [((), float), ((1,), float), ((2,), complex)])
def test_values_and_gradients(outputs, dtype):
    g, dense = random_function(outputs, dtype)
    tables = [basis.values(x) for basis, x in zip(g.bases, POINTS.T)]
    np.testing.assert_allclose(g(POINTS), np.einsum("mi,mj,mk,ijk...->m...", *tables, dense))
    differences = np.stack([(g(POINTS + step) - g(POINTS - step)) / 2e-6 for step in 1e-6 * np.eye(3)], axis=-1)
    np.testing.assert_allclose(g.gradient(POINTS), differences, atol=1e-6)
    assert np.shape(g(POINTS[0])) == outputs
    assert g.gradient(POINTS[0]).shape == (*outputs, 3)
    assert g(POINTS[:0]).shape == (0, *outputs)
    np.testing.assert_allclose(g(POINTS.reshape(4, 5, 3))[1], g(POINTS[5:10]))
    np.testing.assert_array_equal(pickle.loads(pickle.dumps(g))(POINTS), g(POINTS))


def test_moments_are_sums_of_squared_coefficients():
    g, dense = random_function((2,), complex)
    squares = np.abs(dense) ** 2
    variance = squares.sum(axis=(0, 1, 2)) - squares[0, 0, 0]
    np.testing.assert_allclose(g.mean(), dense[0, 0, 0])
    np.testing.assert_allclose(g.variance(), variance)
    first, total = g.sobol()
    for axis, output in itertools.product(range(3), range(2)):
        involved = np.moveaxis(squares[..., output], axis, 0)[1:] / variance[output]
        assert first[output, axis] == pytest.approx(involved[:, 0, 0].sum())
        assert total[output, axis] == pytest.approx(involved.sum())


def test_the_mean_is_the_integral():
    basis = Basis(as_input(stats.triang(0.3)), [2, 3], [0.5])
    g = lr.TensorFunction(lr.TensorTrain([np.arange(1.0, 8).reshape(1, 7, 1)]), [basis])
    integral = integrate.quad(lambda x: g([x]) * min(x / 0.15, (1 - x) / 0.35), 0, 1, points=[0.3, 0.75])[0]
    assert g.mean() == pytest.approx(integral)


def test_a_large_mean_cancels_nothing_and_a_constant_has_no_indices():
    bases = [Basis(as_input((0, 1)), 1)] * 2
    g = lr.TensorFunction(lr.TensorTrain.from_dense([[1e10, 1], [2, 0]], rtol=0), bases)
    assert g.variance() == pytest.approx(5, rel=1e-5)
    constant = lr.TensorFunction(lr.TensorTrain.from_dense([[3, 1e-16], [0, 0]], rtol=0), bases)
    assert not np.any(constant.sobol())


def test_bad_points():
    g, _ = random_function()
    with pytest.warns(UserWarning, match=r"1 of the points .* input 0 is 3.5, not in \[1.0, 3.0\]"):
        g([[2, 1, 0.5], [3.5, 1, 0.5]])
    g([np.nextafter(3, 4), 1, 0.5])
    for points, message in [([np.nan, 1, 0.5], "NaN"), (POINTS.T, r"shape \(m, 3\)"), (POINTS + 0j, "real")]:
        with pytest.raises(lr.InputError, match=message):
            g.gradient(points)


@pytest.mark.parametrize(
    ("inputs", "message"),
    [
        ([(1, 1)], "input 0 needs finite ends"),
        ([(0, 1), (0, np.inf)], "input 1 needs finite ends"),
        ([(0, 1, 2)], "two real numbers"),
        ((0, 1), "a list with"),
        ([], "empty"),
        ([stats.norm], "frozen"),
        ([stats.poisson(3)], "poisson, is a discrete law"),
        ([stats.norm(0, -1)], "invalid parameters"),
        ([stats.norm([0, 1])], "arrays as parameters"),
        ([stats.Normal], "frozen"),
        ([stats.Normal(sigma=-1.0)], "invalid parameters"),
        ([stats.Normal(mu=[0, 1])], "arrays as parameters"),
    ],
)
def test_bad_inputs(inputs, message):
    with pytest.raises((lr.InputError, lr.InputTypeError), match=message):
        as_inputs(inputs)


@pytest.mark.skipif(not hasattr(stats, "Binomial"), reason="this SciPy has no discrete random variables")
def test_a_discrete_random_variable_is_refused():
    with pytest.raises(lr.InputError, match="input 0 is a discrete law"):
        as_inputs([stats.Binomial(n=3, p=0.5)])


def made(family, **shapes):
    return stats.make_distribution(family)(**shapes)


@pytest.mark.parametrize(
    ("variable", "law"),
    [
        (lambda: stats.Normal(), stats.norm()),
        (lambda: 3 * stats.Normal(mu=1, sigma=2) - 1, stats.norm(2, 6)),
        (lambda: stats.Uniform(a=1, b=4), stats.uniform(1, 3)),
        (lambda: made(stats.loguniform, a=1, b=9), stats.loguniform(1, 9)),
        (lambda: 2 * made(stats.beta, b=5, a=2) + 1, stats.beta(2, 5, 1, 2)),
        (lambda: made(stats.gamma, a=3), stats.gamma(3)),
    ],
)
def test_a_random_variable_serves_as_its_frozen_law(variable, law, tmp_path):
    x = law.ppf([0.01, 0.4, 0.9])
    g = lr.TensorFunction(lr.TensorTrain([np.ones((1, 4, 1))]), [Basis(as_input(variable()), 3)])
    lr.save(tmp_path / "g", g)
    for restored in (g, lr.load(tmp_path / "g"), pickle.loads(pickle.dumps(g))):
        assert restored(x) == pytest.approx(Basis(as_input(law), 3).values(x).sum(axis=1), rel=1e-12)


@pytest.mark.slow
@pytest.mark.parametrize(
    "variable",
    [
        lambda: stats.truncate(stats.Normal(mu=5, sigma=1), 4, 7),
        lambda: stats.exp(stats.Normal(mu=0, sigma=0.3)),
        lambda: -made(stats.gamma, a=3),
        lambda: stats.Mixture([stats.Normal(), stats.Normal(mu=2, sigma=1)], weights=[0.3, 0.7]),
    ],
)
def test_a_transformed_random_variable_has_its_moments(variable, tmp_path):
    variable = variable()
    g = lr.approximate(lambda x: x[:, 0], [variable], 1e-5).x
    assert [g.mean(), g.variance()] == pytest.approx([variable.mean(), variable.variance()], rel=1e-4)
    with pytest.raises(lr.InputTypeError, match=r"law (?!TransformedLaw).*use pickle"):
        lr.save(tmp_path / "g", g)


@pytest.mark.skipif(not hasattr(stats, "Normal"), reason="needs SciPy's random variables")
@pytest.mark.parametrize(
    "variable",
    [
        lambda: -stats.Normal(mu=1, sigma=2),
        lambda: stats.truncate(stats.Normal(mu=1, sigma=2), -1, 2),
        lambda: stats.Mixture([stats.Normal(mu=-1, sigma=1), stats.Normal(mu=2, sigma=1)]),
    ],
)
def test_copies_keep_the_parameters_within_a_random_variable(variable):
    g = lr.TensorFunction(lr.TensorTrain([np.ones((1, 3, 1))]), [Basis(as_input(variable()), 2)])
    points = np.linspace(-0.5, 1.5, 5)
    for restored in (pickle.loads(pickle.dumps(g)), copy.deepcopy(g)):
        np.testing.assert_array_equal(restored(points), g(points))


@pytest.mark.skipif(not hasattr(stats, "Normal"), reason="needs SciPy's random variables")
def test_a_random_variable_that_cannot_be_pickled_is_named():
    variable = -stats.Normal()
    variable.note = lambda: None
    law = as_input(variable).given
    with pytest.raises(pickle.PicklingError, match=r"Normal.*as a frozen law"):
        pickle.dumps(law)
    assert copy.deepcopy(law).cdf(1.0) == law.cdf(1.0)


def stored_header(path):
    with np.load(path) as archive:
        return json.loads(archive["header"].tobytes())


def test_only_a_file_with_a_function_has_version_2(tmp_path):
    g, _ = random_function((2,), complex)
    lr.save(tmp_path / "function", {"g": g})
    lr.save(tmp_path / "train", g.train)
    assert [stored_header(tmp_path / name)["version"] for name in ("function", "train")] == [2, 1]
    loaded = lr.load(tmp_path / "function")["g"]
    np.testing.assert_array_equal(loaded(POINTS), g(POINTS))
    assert loaded.inputs[0] == (1, 3)
    assert loaded.inputs[1].std() == g.inputs[1].std()


def test_a_file_holds_only_scipys_own_laws(tmp_path):
    histogram = stats.rv_histogram(([1, 3], [0, 1, 2]), name="uniform")()
    g = lr.TensorFunction(lr.TensorTrain([np.ones((1, 2, 1))]), [Basis(as_input(histogram), 1)])
    assert g([histogram.mean()]) == pytest.approx(1)
    with pytest.raises(lr.InputTypeError, match=r"rv_histogram.*use pickle"):
        lr.save(tmp_path / "g", g)
    law = {"type": "law", "name": "describe", "parameters": [1.0]}
    header = json.dumps({"format": "lowrank", "version": 2, "content": law})
    np.savez(tmp_path / "g.npz", header=np.frombuffer(header.encode(), np.uint8))
    with pytest.raises(lr.FileFormatError, match="no continuous law 'describe'"):
        lr.load(tmp_path / "g.npz")


def test_a_file_of_version_2_opens():
    """It holds a function with pieces and three kinds of law, some points, and its values there. Never change it."""
    g, points, values = lr.load(Path(__file__).parents[1] / "data" / "version2.npz")
    np.testing.assert_allclose(g(points), values, rtol=1e-10)


def test_a_function_of_one_input_takes_plain_values():
    g = lr.approximate(lambda points: points[:, 0] ** 2, [(0, 2)]).x
    np.testing.assert_allclose(g([0.5, 1.5]), [0.25, 2.25])
    np.testing.assert_allclose([g(1.5), g([1.5]), *g([[1.5]])], 2.25)
