"""What lies under a mask is no data, and is never read."""

import numpy as np
import pytest

import discretization as d
import lowrank as lr

MESH = d.with_regions(d.rectangle([[0, 1], [0, 1]], [2, 3]), {"west": "x < 0.5"})
SPACE = d.Space(MESH)
INPUTS = d.Inputs(SPACE, {"a": d.Uniform(1, 2), "b": d.Normal()}, {})
POSED = INPUTS, d.Equation(diffusion="a"), {"default": d.Dirichlet()}
CHAOS = d.TotalDegreeChaos(INPUTS.laws, 1)
FUNCTION = d.RandomFunction(SPACE, CHAOS, np.ones((SPACE.size, 3)), INPUTS.variables)


def halves(shape, is_masked):
    mask = np.zeros(shape, bool)
    mask.flat[0] = is_masked
    return np.ma.array(np.full(shape, 0.5), mask=mask)


CALLS = {
    "evaluation": (SPACE.evaluation, (1, 2)),
    "nodal": (SPACE.nodal, SPACE.size),
    "coefficients": (SPACE.coefficients, SPACE.size),
    "project": (SPACE.project, SPACE.cells.weights.shape),
    "at": (FUNCTION.at, 2),
    "at by name": (lambda values: FUNCTION.at({"b": values}), 1),
    "probe of a list": (lambda values: FUNCTION.probe([values], samples=2), 2),
    "function": (lambda values: d.RandomFunction(SPACE, CHAOS, values, {}), (SPACE.size, 3)),
    "vector": (lambda values: CHAOS.vector({(): values}), 4),
    "sampler": (d.Sampler(*POSED).system, 2),
    "ensemble": (d.Ensemble(*POSED).systems, (2, 3)),
    "standardised": (lambda values: d.standardised(INPUTS.laws, values), (3, 2)),
    "polynomials": (lambda values: d.polynomials(INPUTS.laws, [((0, 1),)], values), (3, 2)),
    "samples": (lambda values: d.SampledChaos(INPUTS.laws, np.eye(2), values), 2),
    "lengths": (lambda values: d.RandomField(covariance="gaussian", std=1, correlation_length=values, terms=1), 2),
    "extent": (lambda values: d.rectangle(values + np.array([0, 1]), [1, 1]), (2, 2)),
}


@pytest.mark.parametrize("name", CALLS)
def test_an_array_is_refused_only_if_it_has_masked_entries(name):
    call, shape = CALLS[name]
    call(halves(shape, False))
    with pytest.raises(lr.InputError, match="masked"):
        call(halves(shape, True))


def only_in_the_west(x):
    return np.ma.masked_where(x > 0.5, np.full(x.shape, 7.0))


@pytest.mark.parametrize(
    "coefficient",
    [
        only_in_the_west,
        lambda x, a: (0 * a + 1) * only_in_the_west(x),
        lambda x, a: only_in_the_west(x) if a > 0 else x,
        d.MeshData(MESH, only_in_the_west(SPACE.centres[0]), on="cells"),
        d.MeshData(MESH, list(only_in_the_west(SPACE.centres[0])), on="cells"),
    ],
)
def test_a_coefficient_may_be_masked_only_where_it_is_not_used(coefficient):
    scope = INPUTS.at(SPACE.cells.sites)
    assert np.all(scope.evaluate({"west": coefficient, "default": 7}, "source").at(np.zeros(2)) == 7)
    with pytest.raises(lr.InputError, match=r"source.*NaN"):
        scope.evaluate(coefficient, "source").at(np.zeros(2))
