"""A train's real and imaginary parts, means and powers."""

import math

import numpy as np
import pytest
from builders import ones, random_train
from hypothesis import given
from hypothesis import strategies as st
from operator_cases import DTYPES

import lowrank as lr

trains = st.builds(
    random_train,
    st.integers(0, 2**32).map(np.random.default_rng),
    st.lists(st.integers(1, 4), min_size=1, max_size=4),
    st.integers(1, 4),
    st.sampled_from(DTYPES),
    st.sampled_from([1.0, 0.1]),
)


def noise(x, degree=1):
    gross = lr.TensorTrain(map(abs, x.cores)).to_dense().astype(float).max()
    return 100 * np.finfo(x.dtype).eps * gross**degree


@given(trains)
def test_the_parts_are_real_trains(x):
    for part, expected in [(x.real, x.to_dense().real), (x.imag, x.to_dense().imag)]:
        assert part.dtype == expected.dtype
        assert abs(part.to_dense() - expected).max() <= noise(x)
        assert part.rank <= x.rank * (2 if x.dtype.kind == "c" else 1)


@given(trains, st.integers(0, 5))
def test_a_power_is_exact_at_the_rank_of_the_monomials(x, degree):
    power = x**degree
    assert abs(power.to_dense() - x.to_dense().astype(complex) ** degree).max() <= noise(x, degree)
    assert power.dtype == x.dtype
    assert power.ranks == tuple(math.comb(rank + degree - 1, degree) for rank in x.ranks)


def test_a_power_is_not_spoilt_by_the_scales_of_cores_and_states():
    t = np.linspace(0.1, 0.5, 5)
    x = lr.TensorTrain([np.stack([1e100 * t, 1e-50 * t**0], 1)[None], np.stack([1e-100 * t**0, 1e50 * t])[..., None]])
    assert (x**60).to_dense() == pytest.approx((t[:, None] + t) ** 60, rel=1e-12, abs=0)
    signs = lr.TensorTrain([np.array([4, -4]).reshape(1, 2, 1), np.full((1, 1, 1), 0.25)])
    assert (signs ** (10**30 + 1)).to_dense().ravel().tolist() == [1, -1]
    assert lr.norm((signs / 2) ** 10**30) == 0
    assert lr.norm((0 * x) ** 3) == 0


@given(trains, st.data())
def test_the_mean_is_that_of_the_array(x, data):
    axes = data.draw(st.lists(st.integers(0, x.ndim - 1), unique=True, min_size=1))
    mean = x.mean(axes)
    assert mean.dtype == x.dtype
    mean = mean if len(axes) == x.ndim else mean.to_dense()
    assert abs(mean - x.to_dense().mean(tuple(axes))).max() <= noise(x)
    weights = np.arange(x.shape[0]) + 1
    weighted = np.average(x.to_dense(), 0, weights).mean()
    assert abs(x.mean(None, [weights, *map(np.ones, x.shape[1:])]) - weighted) <= noise(x)


def test_the_mean_of_a_long_train_does_not_overflow():
    assert (3 * ones([10] * 1000)).mean() == pytest.approx(3)


@pytest.mark.parametrize(
    ("call", "error", "cause"),
    [
        (lambda x: x**-1, lr.InputError, "entrywise"),
        (lambda x: x**0.5, lr.InputError, "integer"),
        (lambda x: x**x, TypeError, "unsupported"),
        (lambda x: x**40, MemoryError, "multiply"),
        (lambda x: (2 * ones([2])) ** 2000, OverflowError, "beyond the range"),
        (lambda x: x.mean(0, [1, -1]), lr.InputError, "add up to zero"),
    ],
)
def test_bad_input_is_refused_with_its_cause(call, error, cause):
    with pytest.raises(error, match=cause):
        call(random_train(np.random.default_rng(0), [2] * 3, 10))


def test_a_mean_takes_huge_weights_and_refuses_those_that_cancel_to_rounding():
    x = lr.TensorTrain.from_dense([1.0, 2.0, 6.0])
    assert x.mean(weights=[[1e308] * 3]) == pytest.approx(3)
    with pytest.raises(lr.InputError, match="add up to zero"):
        x.mean(weights=[[0.1, 0.2, -0.3]])
