import bands
import gaps
import noisy_gaps
import numpy as np
import pytest
import scipy.sparse
import smooth_gaps
from builders import random_train, relative_error
from hypothesis import given, settings
from hypothesis import strategies as st

import lowrank as lr
from lowrank.solvers.alternating.sweep import sweep
from lowrank.solvers.fitting.als import StabilisedALS
from lowrank.solvers.fitting.environments import SampledAxis, SampledEnvironments
from lowrank.solvers.fitting.gauss_newton import gauss_newton_step
from lowrank.solvers.fitting.held_out import Samples, held_out_error, split
from lowrank.solvers.fitting.spread import looks_random
from lowrank.solvers.fitting.start import constant_start, spectral_start
from lowrank.solvers.fitting.tangent import TangentSpace
from lowrank.solvers.fitting.uncertainty import Posterior

SEEDS = st.integers(0, 10**6)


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


@pytest.mark.filterwarnings("ignore:no sample has")
@pytest.mark.parametrize(("axis", "spread"), [(0, 1.0), (1, 1e-2), (2, 1e-2), (1, 1e-6)])
def test_slices_without_samples_count_as_error(axis, spread):
    rng = np.random.default_rng(axis)
    factors = [rng.standard_normal(8), rng.standard_normal(8)]
    factors.insert(axis, 1 + spread * rng.standard_normal(40))
    table = np.einsum("i,j,k->ijk", *factors)
    is_unseen = np.indices(table.shape)[axis] % 4 == 0
    result = lr.fit(np.where(is_unseen, np.nan, table), rtol=1e-4, check=False)
    error = relative_error(result.x, table)
    assert result.converged == (error < 1e-4) == (spread < 1e-4)
    assert result.converged or (0.5 < result.residual / error < 2 and "every slice" in result.message)


@pytest.mark.filterwarnings("ignore:no sample has")
@pytest.mark.parametrize("unseen", [1, 4, 10, 15])
@pytest.mark.parametrize("trend", [lambda x: 1 + x, lambda x: np.exp(2 * x), lambda x: 1 / (2 - x)])
def test_slices_that_continue_a_trend_do_not_pass_a_tolerance_below_their_error(trend, unseen):
    x = np.linspace(0, 1, 20)
    table = np.outer(trend(x), np.exp(x))
    array = np.where(np.arange(20)[:, None] < 20 - unseen, table, np.nan)
    result = lr.fit(array, rtol=relative_error(lr.fit(array, rtol=1e-6, check=False).x, table), check=False)
    assert not result.converged and "every slice" in result.message


@pytest.mark.filterwarnings("ignore:no sample has")
def test_with_guessed_slices_a_looser_tolerance_is_never_harder():
    x = np.linspace(0, 1, 20)
    array = np.outer(1 + x, np.exp(x))
    array[3] = array[:, 5] = np.nan
    outcomes = [lr.fit(array, rtol=rtol, check=False).converged for rtol in np.linspace(0.2, 0.5, 13)]
    assert outcomes == sorted(outcomes) and outcomes[-1] and not outcomes[0]


@pytest.mark.filterwarnings("ignore:no sample has")
def test_one_slice_does_not_vouch_for_the_others():
    _, indices, values = drawn((8, 8), 1, 300)
    result = lr.fit(np.insert(indices, 1, 0, axis=1), values, (8, 2, 8), rtol=0.1, check=False)
    assert not result.converged


def test_data_without_structure_are_reported():
    rng = np.random.default_rng(0)
    with pytest.warns(UserWarning, match="predicts nothing"):
        lr.fit(rng.integers(0, 30, (300, 3)), rng.standard_normal(300), [30] * 3)


@pytest.mark.parametrize(("maxiter", "remedy"), [(None, "another seed"), (3, "raise maxiter")])
def test_a_fit_that_may_be_no_better_than_zero_is_reported(maxiter, remedy):
    rng = np.random.default_rng(1)
    array = np.einsum("ia,ja,ka->ijk", *rng.normal(size=(3, 12, 2)))
    with pytest.warns(UserWarning, match=f"predicts nothing.*{remedy}"):
        lr.fit(np.where(rng.random(array.shape) < 0.15, array, np.nan), maxiter=maxiter)


def test_bad_input_is_named():
    _, indices, values = drawn((5, 5), 1, 40)
    for arguments, said in [
        ((indices, values * np.nan, (5, 5)), "NaN"),
        ((indices, values[1:], (5, 5)), "one value for each"),
        ((indices, values, (5, 4)), "out of range"),
        ((indices - 1, values, (5, 5)), "out of range"),
        ((indices, values, (5, 5, 5)), r"shape \(m, 3\)"),
        ((indices[:3], values[:3], (5, 5)), "at least 8"),
        ((indices[:0], values[:0], (5, 5)), "at least 8"),
        ((indices, np.ma.masked_greater(values, np.median(values)), (5, 5)), "values has masked"),
        ((np.ma.masked_equal(indices, 2), values, (5, 5)), "indices has masked"),
    ]:
        with pytest.raises(lr.InputError, match=said):
            lr.fit(*arguments)


def test_the_cost_does_not_depend_on_index_values_without_samples():
    indices = np.random.default_rng(0).integers(0, 5, (300, 3))
    spread = indices * [1, 1, 1000]
    with pytest.warns(UserWarning, match="index 1, 2, 3, 4, 5 and 999,990 more on axis 2"):
        x = lr.fit(spread, indices.sum(axis=1), [5, 5, 10**6]).x
    assert x[1, 3, 4000] == pytest.approx(8) and x[1, 3, 77] == pytest.approx(6)


@pytest.mark.filterwarnings("ignore:no sample has")
@pytest.mark.parametrize("size", [1, 3])
def test_ranks_pass_an_axis_on_which_all_samples_agree(size):
    x, indices, values = drawn((8, 8, 8), 2, 600)
    fitted = lr.fit(np.insert(indices, 1, 0, axis=1), values, (8, size, 8, 8)).x
    assert relative_error(fitted[:, 0], x.to_dense()) < 1e-9


def test_limits_and_degenerate_data():
    _, indices, values = drawn((6, 6, 6), 2, 300)
    unswept = lr.fit(indices, values, (6, 6, 6), 1e-3, maxiter=0, check=False)
    assert unswept.status == "maxiter" and unswept.x.norm() == 0
    assert lr.fit(indices, 0 * values, (6, 6, 6)).x.norm() == 0
    assert lr.fit(indices, values.astype(np.float32), (6, 6, 6), 1e-3).x.dtype == np.float32
    column = np.column_stack([np.arange(20), np.zeros(20, int)])
    assert lr.fit(column, np.ones(20), (20, 1), 1e-3, check=False).x.shape == (20, 1)


@settings(max_examples=12)
@given(SEEDS, st.lists(st.integers(6, 9), min_size=3, max_size=4), st.sampled_from([float, complex]), st.booleans())
@pytest.mark.slow
def test_the_true_error_in_any_units_and_any_order_of_the_axes(seed, shape, dtype, has_trend):
    rng = np.random.default_rng(seed)
    array = random_train(rng, shape, 2, dtype).to_dense()
    if has_trend:
        array = array + 2 * array.std()
    array = array.transpose(rng.permutation(len(shape)))
    unit = rng.choice([1e-120, 1.0, -1e120])
    indices = rng.integers(0, array.shape, (1500, len(shape)))
    result = lr.fit(indices, unit * array[tuple(indices.T)], array.shape, 1e-6, seed=seed)
    # The held-out entries are few, and also chose the sweep.
    assert relative_error(result.x / unit, array) <= 2e-6


def test_data_without_a_trend_need_the_spectral_start():
    x, indices, _ = drawn((8,) * 5, 2, 2500)
    centred = lr.TensorTrain([core - core.mean(axis=1, keepdims=True) for core in x.cores])
    result = lr.fit(indices, centred.entries(indices), x.shape, 1e-3)
    assert min(step.residual for step in result.history[:6]) > 0.6
    assert (result.x - centred).norm() <= 2e-3 * centred.norm()


def axes_of(indices, shape):
    return [SampledAxis(column, size) for column, size in zip(indices.T, shape)]


@pytest.mark.parametrize(("shape", "dtype"), [((8,) * 4, float), ((8,) * 4, complex), ((700, 60), float)])
def test_the_spectral_start_is_near_the_tensor(shape, dtype):
    x, indices, values = drawn(shape, 2, 30_000, dtype)
    axes = axes_of(indices, shape)
    cores = spectral_start(axes, values, 2, np.random.default_rng(0))
    assert relative_error(SampledEnvironments(axes, cores, values.dtype).to_train(), x.to_dense()) < 0.5


@pytest.mark.parametrize(("regularization", "low", "high"), [(1e-1, 0, 0.3), (1e-3, 0.95, 1.05)])
def test_als_damps_only_the_directions_below_its_regularisation(regularization, low, high):
    rng = np.random.default_rng(0)
    wave = np.sqrt(2) * np.cos(2 * np.pi * np.arange(20) / 20)
    matrix = 1 + 1e-2 * np.outer(wave, wave)
    indices = rng.integers(0, 20, (1000, 2))
    axes = axes_of(indices, matrix.shape)
    environments = SampledEnvironments(axes, constant_start(axes), matrix.dtype)
    als = StabilisedALS(environments, matrix[tuple(indices.T)], [None], rng)
    als.regularization = regularization
    for _ in range(15):
        sweep(als, 0.0, update_first=True)
    singular_values = np.linalg.svd(environments.to_train().to_dense(), compute_uv=False) / 20
    assert low <= singular_values[1] / 1e-2 < high


@given(SEEDS)
def test_held_out_samples_are_new_and_leave_every_index_value_fitted(seed):
    rng = np.random.default_rng(seed)
    indices = np.tile(rng.integers(0, (150, 5, 5), (300, 3)), (2, 1))
    fitted, held_out = split(Samples(indices, np.arange(600)), rng)
    assert sorted([*fitted.values, *held_out.values]) == list(range(600)) and 40 <= len(held_out.values) <= 120
    assert np.array_equal(indices[held_out.values], held_out.indices)
    assert not set(map(tuple, fitted.indices)) & set(map(tuple, held_out.indices))
    assert set(fitted.indices[:, 0]) == set(indices[:, 0])


def test_the_held_out_error_is_the_true_one():
    exact, indices, values = drawn((12,) * 4, 5, 3000)
    x = exact + 0.01 * random_train(np.random.default_rng(1), exact.shape, 5)
    error = held_out_error(x, Samples(indices, values))
    true_error = (x - exact).norm() / 144
    assert error.value == pytest.approx(true_error, rel=0.1) and true_error < error.upper < 1.3 * true_error


def test_a_fit_stops_only_when_the_bound_meets_rtol():
    x, indices, values = drawn((8,) * 4, 2, 800)
    for rtol in (1e-2, 3e-3, 1e-3, 3e-4):
        assert lr.fit(indices, values, x.shape, rtol).residual < 0.9 * rtol


def test_the_error_includes_the_rounding_to_single_precision():
    indices = np.random.default_rng(0).integers(0, 6, (1500, 4))
    values = (1 + indices.sum(axis=1)).astype(np.float32)
    result = lr.fit(indices, values, [6] * 4, rtol=1e-10, check=False)
    error = np.linalg.norm(result.x.entries(indices) - values) / np.linalg.norm(values)
    assert not result.converged and error / 4 < result.residual < 1e-6


def test_an_array_with_a_mask_or_with_nans_is_taken_directly():
    x, _, _ = drawn((9, 8, 7), 2, 0)
    array = x.to_dense()
    is_missing = np.random.default_rng(1).random(array.shape) < 0.3
    masked = np.ma.array(np.where(is_missing, np.inf, array), mask=is_missing)
    for given_array in (masked, np.where(is_missing, np.nan, array)[:, None]):
        result = lr.fit(given_array, rtol=1e-6)
        assert result.x.shape == given_array.shape
        assert np.allclose(result.x.to_dense().reshape(array.shape), array, atol=1e-4 * array.std())
    with pytest.raises(lr.InputError, match="infinite"):
        lr.fit(masked.data)
    with pytest.raises(lr.InputError, match="at least 8"):
        lr.fit(array * np.nan)
    with pytest.raises(TypeError, match="no sparse array"):
        lr.fit(scipy.sparse.csr_array(np.eye(20)))
    with pytest.raises(TypeError, match="indices, values and shape"):
        lr.fit(np.argwhere(is_missing), array[is_missing])


@pytest.mark.filterwarnings("ignore:the fits that were found")
@pytest.mark.parametrize("seed", [1, pytest.param(9, marks=pytest.mark.slow), pytest.param(22, marks=pytest.mark.slow)])
def test_gaps_that_low_rank_determines_are_filled(seed):
    x, array, seen, noise, _ = gaps.member(seed)
    assert gaps.amplification(x, seen) < 30
    assert (lr.fit(np.ma.array(array, mask=~seen)).x - x).norm() <= (1e-6 + 10 * noise) * x.norm()


def islands():
    """Two blocks that share no row and no column. Each core alone is determined, but their relative scale is not."""
    x, _, _ = drawn((12, 14), 1, 0)
    return x, np.equal.outer(np.arange(12) % 2, np.arange(14) % 2)


def test_directions_that_fit_noise_do_not_hide_a_rank_that_the_samples_cannot_see():
    # The last two axes hold a matrix of rank 4, of which rank 3 matches all 30 known entries.
    x, array, seen, *_ = gaps.member(74093)
    with pytest.warns(UserWarning, match="do not determine"):
        result = lr.fit(np.where(seen, array, np.nan))
    assert relative_error(result.x, x.to_dense()) < 3 * result.residual


def test_gaps_that_nothing_determines_are_reported():
    x, seen = islands()
    array = np.where(seen, x.to_dense(), np.nan)
    with pytest.warns(UserWarning, match="do not determine"):
        assert lr.fit(array, maxiter=60).residual > 1e-2
    with pytest.raises(lr.ConvergenceError, match="do not determine"):
        lr.fit(array, rtol=1e-3, maxiter=60)


@pytest.mark.parametrize("dtype", [float, complex])
def test_the_posterior_deviation_is_that_of_least_squares(dtype):
    x, indices, _ = drawn((9, 8, 7), 2, 3000, dtype)
    x = x / (x.norm() / np.sqrt(9 * 8 * 7))
    dimension = 9 * 2 + 8 * 4 + 7 * 2 - 2 * 4
    deviation = Posterior(x, axes_of(indices, x.shape), 1e-5).deviation(0.0, np.random.default_rng(0))
    assert deviation == pytest.approx(1e-5 * np.sqrt(dimension / 3000), rel=0.3)


@pytest.mark.parametrize("shape", [(10, 12, 9, 11), (400, 300)])
def test_a_pattern_in_sparse_samples_is_noticed(shape):
    rng = np.random.default_rng(0)
    indices = rng.integers(0, shape, (5000, len(shape)))
    assert looks_random(indices, shape, rng)
    assert not looks_random(indices[indices[:, 0] % 2 == indices[:, -1] % 2], shape, rng)


@pytest.mark.slow
def test_random_samples_of_a_smooth_function_are_not_taken_for_gaps():
    indices = np.random.default_rng(0).integers(0, 12, (3000, 3))
    assert lr.fit(indices, 1 / (0.5 + indices.sum(axis=1) / 11), [12] * 3, rtol=1e-6).residual < 1e-6


def test_a_loose_rtol_also_holds_in_the_gap_of_a_smooth_table():
    i, j, k = np.indices((12,) * 3)
    table = np.exp(-((i - j) ** 2 + (j - k) ** 2) / 40)
    result = lr.fit(np.where((i < 4) & (j < 4) & (k < 4), np.nan, table), rtol=1e-2)
    assert np.linalg.norm(result.x.to_dense() - table) < 1e-2 * np.linalg.norm(table)


@pytest.mark.parametrize("share", [1.0, 0.7])
def test_a_box_that_is_small_along_every_axis_is_noticed(share):
    rng = np.random.default_rng(0)
    seen = rng.random((7, 8, 6, 7)) < share
    assert looks_random(np.argwhere(seen), seen.shape, rng)
    seen[:2, -2:, 2:4, :2] = False
    assert not looks_random(np.argwhere(seen), seen.shape, rng)


def members(smooth, noisy):
    return [(smooth_gaps, seed) for seed in smooth] + [(noisy_gaps, seed) for seed in noisy]


@pytest.mark.slow
@pytest.mark.parametrize(
    ("family", "seed"), members([1, 5, 15, 27, 81, 120, 285, 5112, 41048], [17, 47, 52, 71, 80, 86, 145])
)
def test_a_peak_in_a_gap_does_not_pass_above_rtol(family, seed):
    result, excess = family.solved(seed)
    assert excess <= 1 or not result.converged


@pytest.mark.parametrize(("family", "seed"), members([4, 9, 24, 34], [36, 66, 102, 144, 161, 164]))
def test_data_converge_where_the_gap_follows_the_samples(family, seed):
    result, excess = family.solved(seed)
    assert result.converged and excess <= 1


@pytest.mark.slow
@pytest.mark.parametrize(("noise", "rtol"), [(0.0, 1e-6), (1e-3, 3e-3)])
def test_low_rank_data_with_a_missing_block_meet_rtol(noise, rtol):
    x, _, _ = drawn((14, 12, 13), 2, 0)
    exact = x.to_dense()
    array = exact + noise * exact.std() * np.random.default_rng(1).standard_normal(x.shape)
    array[:6, :5] = np.nan
    assert relative_error(lr.fit(array, rtol=rtol).x, exact) <= rtol


@pytest.mark.parametrize("noise", [0.0, 1e-4, 1e-3])
def test_noise_does_not_turn_a_refusal_into_a_claim(noise):
    i, j = np.indices((40, 40))
    table = np.exp(-((i - j) ** 2) / 100)
    array = table + noise * table.std() * np.random.default_rng(1).standard_normal(table.shape)
    array[25:, 25:] = np.nan
    with pytest.raises(lr.ConvergenceError, match="do not determine"):
        lr.fit(array, rtol=1e-2)


@pytest.mark.slow
@pytest.mark.parametrize("seed", [85, 30008])
def test_without_rtol_the_residual_of_smooth_data_covers_their_gaps_within_a_factor_of_ten(seed):
    table, seen, *_ = smooth_gaps.member(seed)
    with pytest.warns(UserWarning, match="in the gaps"):
        result = lr.fit(np.where(seen, table, np.nan))
    assert 0.1 < relative_error(result.x, table) / result.residual < 1


@pytest.mark.parametrize("seed", [78073, 78129])
def test_a_needless_rank_does_not_keep_the_samples_of_a_thin_row(seed):
    x, array, seen, *_ = gaps.member(seed)
    result = lr.fit(np.where(seen, array, np.nan), rtol=1e-10)
    assert result.x.ranks == x.ranks
    assert relative_error(result.x, array) <= 1e-10


@pytest.mark.parametrize(("noise", "max_rank"), [(0.0, 2), (0.003, None)])
@pytest.mark.parametrize("seed", range(3))
def test_a_band_that_looks_nearly_separable_does_not_pass(noise, max_rank, seed):
    x, y = np.indices((30, 30)) / 29
    array = np.sqrt(0.1 + x**2 + y**2) + noise * np.random.default_rng(seed).standard_normal(x.shape)
    array[abs(x - y) > 0.2] = np.nan
    assert not lr.fit(array, rtol=0.025, max_rank=max_rank, check=False, seed=seed).converged


def test_a_limit_on_the_rank_is_not_vouched_for_if_maxiter_ends_its_check():
    table = np.outer(np.arange(1.0, 21), np.arange(1.0, 21))
    array = table * (1 + 1e-3 * np.random.default_rng(0).standard_normal(table.shape))
    array[12:, 12:] = np.nan
    whole = lr.fit(array, rtol=0.05, max_rank=1)
    assert lr.fit(array, rtol=0.05, max_rank=1, maxiter=whole.iterations - 3, check=False).status == "maxiter"
    with pytest.warns(UserWarning, match="raise maxiter"):
        lr.fit(array, max_rank=1, maxiter=whole.iterations - 3)


def test_without_rtol_the_residual_covers_a_missing_diagonal():
    i, j = np.indices((40, 40))
    table = np.exp(-((i - j) ** 2) / 100)
    with pytest.warns(UserWarning, match="do not determine"):
        result = lr.fit(np.where(abs(i - j) < 4, np.nan, table))
    assert relative_error(result.x, table) <= result.residual


@pytest.mark.parametrize(("size", "rank", "width"), [(40, 3, 10), (100, 1, 15), (100, 2, 15), (70, 2, 14)])
@pytest.mark.parametrize("dtype", [float, complex])
def test_a_matrix_of_low_rank_is_recovered_from_a_band(size, rank, width, dtype):
    matrix = random_train(np.random.default_rng(0), (size, size), rank, dtype).to_dense()
    i, j = np.indices(matrix.shape)
    result = lr.fit(np.where(abs(i - j) > width, np.nan, matrix), rtol=1e-10)
    assert relative_error(result.x, matrix) <= 1e-10


@pytest.mark.parametrize("seed", range(1, 9))
def test_narrow_bands_are_completed(seed):
    verdict, line = bands.outcome(seed)
    assert verdict == "solved", line


@pytest.mark.parametrize("dtype", [float, complex])
@pytest.mark.parametrize("max_dense", [0, 1000])
def test_gauss_newton_converges_in_a_few_steps_with_either_preconditioner(dtype, max_dense, monkeypatch):
    monkeypatch.setattr("lowrank.solvers.fitting.tangent._MAX_DENSE_UNKNOWNS", max_dense)
    x, indices, _ = drawn((9, 8, 7, 6), 2, 1500, dtype)
    x = x / (x.norm() / np.sqrt(9 * 8 * 7 * 6))
    offset = random_train(np.random.default_rng(5), x.shape, 1, dtype)
    fitted = lr.truncate(x + 0.05 * x.norm() / offset.norm() * offset, 0.0, max_rank=2)
    for _ in range(5):
        fitted = gauss_newton_step(fitted, axes_of(indices, x.shape), (x - fitted).entries(indices), 1e-12)
    assert fitted.ranks == x.ranks and relative_error(fitted, x.to_dense()) < 1e-12


@pytest.mark.parametrize("dtype", [float, complex])
def test_the_whole_normal_matrix_solves_a_tangent_problem_at_once(dtype):
    x, indices, values = drawn((6, 5, 7), 2, 2000, dtype)
    space = TangentSpace(x / values.std(), axes_of(indices, x.shape), 1e-2, floor=1e-2)
    assert len(list(space.least_squares(space.white(np.random.default_rng(0), (2000,))))) == 2


def test_the_first_sweeps_claim_nothing_of_a_gap():
    x, _, _ = drawn((60, 50), 4, 0)
    array = x.to_dense()
    array[30:, 25:] = np.nan
    assert lr.fit(array, rtol=0.5, maxiter=1, check=False).residual == 1
    assert relative_error(lr.fit(array, rtol=0.05).x, x.to_dense()) <= 0.05


@pytest.mark.parametrize("seed", range(3))
def test_a_thin_row_among_sparse_samples_is_not_vouched_for(seed):
    x, indices, _ = drawn((200, 200), 2, 3600, seed=seed)
    indices = np.vstack([indices[indices[:, 0] > 0], [0, 5]])
    result = lr.fit(indices, x.entries(indices), x.shape, 1e-6, maxiter=60, check=False)
    assert not result.converged and result.residual > 1e-3


@pytest.mark.parametrize("seed", range(3))
def test_a_feature_that_only_the_fitted_samples_hold_counts(seed):
    array = np.ones((40, 40))
    array[3, 4] = 10
    result = lr.fit(array, rtol=0.15, max_rank=1, seed=seed, check=False)
    assert not result.converged and result.residual == pytest.approx(relative_error(result.x, array), rel=0.1)


@pytest.mark.parametrize("growth", [0.1, 0.15, 0.25])
def test_a_gap_that_holds_most_of_the_norm_gets_the_lowest_rank(growth):
    i, j = np.indices((30, 30))
    table = np.exp(growth * (i + j))
    x = lr.fit(np.where((i >= 15) & (j >= 15), np.nan, table), rtol=1e-6).x
    assert x.rank == 1 and relative_error(x, table) <= 1e-6


@pytest.mark.parametrize("seed", range(5))
def test_gaps_that_turn_on_their_way_are_not_taken_for_settled(seed):
    times, colours = np.meshgrid(np.linspace(0, 1, 30), np.linspace(0, 1, 50), indexing="ij")
    peaks = [(0.5, 0.2), (2, 0.5), (6, 0.75)]
    table = sum(np.exp(-rate * times) / (1 + ((colours - centre) / 0.06) ** 2) for rate, centre in peaks)
    array = table + 0.01 * np.sqrt(np.mean(table**2)) * np.random.default_rng(5).standard_normal(table.shape)
    result = lr.fit(np.where((times > 0.6) & (colours > 0.6), np.nan, array), rtol=0.03, seed=seed, check=False)
    assert relative_error(result.x, table) <= (0.03 if result.converged else result.residual)


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(4))
def test_a_coarse_fit_does_not_overrule_the_doubts_of_a_close_one(seed):
    sums = np.add.outer(np.linspace(0, 1, 30), np.linspace(0, 1, 30))
    with pytest.raises(lr.ConvergenceError, match="do not determine"):
        lr.fit(np.where(sums < 1.15, np.sqrt(0.02 + (sums - 1.2) ** 2), np.nan), rtol=0.1, seed=seed)


@pytest.mark.parametrize("seed", range(4))
def test_a_row_with_fewer_samples_than_the_rank_does_not_pass_a_loose_rtol(seed):
    matrix = drawn((40, 40), 3, 0, seed=seed)[0].to_dense()
    seen = np.random.default_rng(seed).random(matrix.shape) < 0.6
    seen[0] = np.arange(40) < 2
    result = lr.fit(np.where(seen, matrix, np.nan), rtol=0.05, check=False)
    assert relative_error(result.x, matrix) <= 0.05 or not result.converged


@pytest.mark.parametrize("size", [6, 8])
def test_an_exact_fit_proves_nothing_if_any_data_would_have_one(size):
    x, y, z = np.meshgrid(*(np.linspace(0, 1, count) for count in (size, size, 20)), indexing="ij")
    table = np.exp(z) / (1 + x + y)
    # The known rows are as many as the rank that fits them.
    result = lr.fit(np.where((x > 0.5) & (y > 0.5), np.nan, table), rtol=1e-8, check=False)
    assert not result.converged and result.residual > relative_error(result.x, table) > 1e-8


@pytest.mark.parametrize("max_rank", [1, 2])
def test_a_limit_on_the_rank_does_not_hide_the_error_in_a_gap(max_rank):
    x, y = np.meshgrid(np.linspace(0, 1, 30), np.linspace(0, 1, 30))
    with pytest.raises(lr.ConvergenceError, match="do not determine"):
        lr.fit(np.where(abs(x - y) > 0.2, np.nan, np.exp(-2 * (x - y) ** 2)), rtol=0.05, max_rank=max_rank)


@pytest.mark.filterwarnings("ignore:the fits that were found")
@pytest.mark.parametrize("maxiter", range(1, 9))
def test_a_search_for_gaps_that_maxiter_cuts_short_loses_no_fit(maxiter):
    table = smooth_gaps.member(29)[0]
    rng = np.random.default_rng(29)
    share = rng.choice([0.7, 0.4, 0.2])
    result = lr.fit(np.where(rng.random(table.shape) < share, table, np.nan), maxiter=maxiter)
    assert relative_error(result.x, table) < 0.9


def test_zeros_with_a_gap_are_exact():
    array = np.zeros((20, 20))
    array[10:, 10:] = np.nan
    assert lr.fit(array, rtol=1e-10).residual == 0


def test_few_random_samples_in_each_row_are_no_pattern():
    rng = np.random.default_rng(0)
    assert all(looks_random(rng.integers(0, 1000, (count, 2)), (1000, 1000), rng) for count in (3000, 10_000, 20_000))


def test_a_stall_is_not_blamed_on_the_data():
    indices = np.random.default_rng(0).integers(0, 10, (600, 3))
    with pytest.raises(lr.ConvergenceError, match="the sweeps stalled"):
        lr.fit(indices, 1 + 0.01 * np.random.default_rng(1).standard_normal(600), [10] * 3, rtol=1e-4)


def test_a_slice_with_one_sample_is_solvable_at_any_regularisation():
    rng = np.random.default_rng(0)
    indices = np.column_stack([np.arange(200), rng.permutation(200)])
    values = rng.standard_normal(200)
    cores = random_train(rng, (200, 200), 2, float).cores
    environments = SampledEnvironments(axes_of(indices, (200, 200)), cores, values.dtype)
    als = StabilisedALS(environments, values, [None] * (environments.count - 1), rng)
    als.regularization = 1e-14
    als.update(0.0)
    assert np.allclose(environments.predictions(), values)
