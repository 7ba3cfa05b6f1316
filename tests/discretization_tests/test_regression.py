import numpy as np
import pytest

import discretization as d
from discretization.random.regression import least_squares, sparse_fit


def test_the_leave_one_out_error_equals_that_of_separate_fits():
    rng = np.random.default_rng(0)
    design, data = rng.standard_normal((12, 4)), rng.standard_normal((12, 2))
    expected = 0
    for k in range(12):
        coefficients = np.linalg.lstsq(np.delete(design, k, 0), np.delete(data, k, 0))[0]
        expected += ((data[k] - design[k] @ coefficients) ** 2).sum()
    assert least_squares(design, data)[2] == pytest.approx(expected)


def test_a_sparse_polynomial_is_found_among_many_variables():
    laws = [d.Uniform(), d.Normal(), d.Beta(2, 3)] * 4
    exact = {(): 1.0, ((7, 2),): 2.0, ((1, 1), (9, 1)): -1.0, ((1, 1), (4, 1), (9, 1)): 0.5}
    xi = d.TotalDegreeChaos(laws, 0).sample(300)
    values = np.array([list(exact.values())]) @ d.polynomials(laws, list(exact), xi)
    indices, to_coefficients = sparse_fit(laws, xi, np.full(300, 1 / 300), values)
    assert exact.keys() <= set(indices)
    assert np.allclose((values @ to_coefficients)[0], [exact.get(index, 0) for index in indices])
