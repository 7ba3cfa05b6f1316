import numpy as np
import pytest
from builders import random_train

import lowrank as lr


def drawn(shape, rank, count, dtype=float, seed=0):
    rng = np.random.default_rng(seed)
    x, indices = random_train(rng, shape, rank, dtype), rng.integers(0, shape, (count, len(shape)))
    return x, indices, x.entries(indices)


@pytest.mark.parametrize(
    ("shape", "rank", "count", "dtype"),
    [((8,) * 5, 3, 4000, float), ((6, 9, 5, 7), 2, 900, complex), ((120, 90), 4, 4000, float)],
)
def test_exact_recovery(shape, rank, count, dtype):
    x, indices, values = drawn(shape, rank, count, dtype)
    result = lr.fit(indices, 1e-30 * values, shape)
    assert (1e30 * result.x - x).norm() <= 1e-9 * x.norm() and result.x.ranks == x.ranks


@pytest.mark.parametrize("seed", range(3))
def test_with_noise_and_repeats_the_estimate_is_honest(seed):
    x, indices, values = drawn((8,) * 4, 2, 1500, seed=seed)
    noise = 0.05 * values.std()
    indices = np.tile(indices, (2, 1))
    result = lr.fit(indices, np.tile(values + noise * np.random.default_rng(9).standard_normal(1500), 2), x.shape)
    miss = (result.x - x).norm() / 64
    assert miss < 0.6 * noise and 1 / 1.5 < result.residual / (np.hypot(miss, noise) / values.std()) < 1.5


def test_a_smooth_function_and_its_tolerance():
    indices, others = np.random.default_rng(0).integers(0, 10, (2, 3000, 5))
    values, exact = (1 / (30 + each.sum(axis=1)) for each in (indices, others))
    result = lr.fit(indices, values, [10] * 5, rtol=1e-4)
    assert np.linalg.norm(result.x.entries(others) - exact) <= 1e-4 * np.linalg.norm(exact)
    with pytest.raises(lr.ConvergenceError, match="max_rank"):
        lr.fit(indices, values, [10] * 5, rtol=1e-6, max_rank=2)


def test_an_index_value_without_samples_is_reported():
    _, indices, values = drawn((6, 6, 6), 1, 300)
    with pytest.warns(UserWarning, match="index 6, 7 on axis 1"):
        assert "axis 1" in lr.fit(indices, values, (6, 8, 6)).message


def test_data_without_structure_are_reported():
    rng = np.random.default_rng(0)
    with pytest.warns(UserWarning, match="predicts nothing"):
        lr.fit(rng.integers(0, 30, (300, 3)), rng.standard_normal(300), [30] * 3)


def test_bad_input_is_named():
    _, indices, values = drawn((5, 5), 1, 40)
    for arguments, said in [
        ((indices, values * np.nan, (5, 5)), "NaN"),
        ((indices, values[1:], (5, 5)), "one value for each"),
        ((indices, values, (5, 4)), "out of range"),
        ((indices - 1, values, (5, 5)), "out of range"),
        ((indices, values, (5, 5, 5)), r"shape \(m, 3\)"),
        ((indices[:3], values[:3], (5, 5)), "at least 8"),
    ]:
        with pytest.raises(lr.InputError, match=said):
            lr.fit(*arguments)
