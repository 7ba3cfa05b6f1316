"""The parts of rounding alone, and what rounding must not depend on."""

import math
from fractions import Fraction

import numpy as np
import pytest
from builders import entries, random_train
from hypothesis import example, given, settings
from hypothesis import strategies as st

import lowrank as lr
from lowrank.formats.train import rounding, sketching
from lowrank.formats.train.chains import Combination
from lowrank.internal import chain_of
from lowrank.kernels import compensated, ranges, triangular

seeds = st.integers(0, 2**32)
dtypes = st.sampled_from([float, complex])


@given(seeds, st.integers(1, 8), st.sampled_from([1e-3, 0.1, 0.5]))
def test_the_bonds_together_stay_within_the_budget(seed, bonds, rtol):
    rng = np.random.default_rng(seed)
    budget = rounding.Budget(bonds, rtol, 0.0, None)
    lost = []
    for _ in range(bonds):
        values = rng.uniform(0.5, 0.95) ** np.arange(300)
        values /= np.linalg.norm(values)
        exponent = int(rng.integers(-50, 50))
        lost.append(np.linalg.norm(values[budget.rank(np.ldexp(values, -exponent), exponent) :]))
    assert lost[0] <= rtol / math.sqrt(bonds)
    assert math.hypot(*lost) <= rtol


def test_a_bond_passes_on_what_it_does_not_use():
    budget = rounding.Budget(2, 0.1, 0.0, None)
    assert budget.rank(np.array([1.0]), 0) == 1
    assert budget.rank(np.array([1.0, 0.09]), 0) == 1


@pytest.mark.parametrize("rank", [0, 10, 28])
def test_the_range_finders_estimate_is_the_true_error_on_average(rank):
    rng = np.random.default_rng(0)
    matrix = np.diag(np.r_[np.full(rank, 100.0), np.ones(300 - rank)])
    ratios = []
    for _ in range(10):
        basis, values, _ = np.linalg.svd(matrix @ rng.standard_normal((300, 40)) / math.sqrt(40), full_matrices=False)
        true_error = np.linalg.norm(ranges.project_out(basis[:, :rank], matrix))
        ratios.append(sketching.range_errors(values, 40)[rank] / true_error)
    assert np.mean(ratios) == pytest.approx(1, abs=0.15)


@settings(max_examples=20)
@example(0, float, 1e-6, [126, 300, 300, 300])
@example(0, float, 1e-6, [-200, -300, -300, -300])
@given(seeds, dtypes, st.sampled_from([1e-6, 1e-2]), st.lists(st.integers(-300, 300), min_size=4, max_size=4))
@pytest.mark.parametrize("method", [rounding.round_chain, sketching.sketched_round])
def test_each_method_keeps_its_bound_in_any_units(method, seed, dtype, rtol, exponents):
    x = random_train(np.random.default_rng(seed), (6, 7, 7, 6), 10, dtype, decay=0.3)
    rescaled = lr.TensorTrain(core * 2.0**exponent for core, exponent in zip(x.cores, exponents))
    plain, other = (method(Combination([0.1] * 10, [chain_of(y)] * 10), rtol, 0.0, None) for y in (x, rescaled))
    assert np.linalg.norm(lr.TensorTrain(plain).to_dense() - x.to_dense()) <= rtol * lr.norm(x)
    assert lr.TensorTrain(other).ranks == lr.TensorTrain(plain).ranks


@given(seeds, dtypes, st.permutations(range(5)), st.sampled_from([1e-12, 0.05, 0.3]))
def test_permuting_axes_keeps_its_bound(seed, dtype, axes, rtol):
    x = random_train(np.random.default_rng(seed), (4, 5, 3, 5, 4), 8, dtype, decay=0.7)
    assert np.linalg.norm(x.transpose(axes, rtol).to_dense() - x.to_dense().transpose(axes)) <= rtol * lr.norm(x)


@given(seeds)
def test_a_compensated_product_has_twice_the_digits(seed):
    rng = np.random.default_rng(seed)
    a, b = entries(rng, (1, 20)), entries(rng, (20, 1))
    value, rest = compensated.product(a, b)
    exact = sum(Fraction(p) * Fraction(q) for p, q in zip(a.ravel(), b.ravel()))
    assert abs(Fraction(value.item()) + Fraction(rest.item()) - exact) < 1e-28


@pytest.mark.parametrize("condition", [1e2, 1e4, 1e6, 1e7, 1e9])
def test_a_quick_r_factor_keeps_six_digits_of_each_singular_value(condition):
    rng = np.random.default_rng(0)
    values = np.geomspace(1, 1 / condition, 40)
    left, right = (np.linalg.qr(entries(rng, shape))[0] for shape in ((900, 40), (40, 40)))
    r = triangular.quick_r_factor(left * values @ right)
    assert np.linalg.svd(r, compute_uv=False) == pytest.approx(values, rel=1e-6, abs=0)
