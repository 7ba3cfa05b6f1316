import contextlib
import re

import numpy as np
import pytest
import scipy.stats
from builders import relative_error

import lowrank as lr
from lowrank.functions.basis import Basis
from lowrank.functions.inputs import as_input
from lowrank.functions.regression import jackknife
from lowrank.functions.regression.bayesian import prior_variances
from lowrank.functions.regression.chaos import Chaos, compressed
from lowrank.functions.regression.clusters import clusters
from lowrank.functions.regression.coverage import warn_if_dependent
from lowrank.functions.regression.estimate import Estimator, plainly_shown
from lowrank.functions.regression.laws import estimated_law
from lowrank.functions.regression.linearisation import linearised_train
from lowrank.functions.regression.models import bayesian_als
from lowrank.functions.regression.probes import Probes, drawn_probes
from lowrank.functions.regression.repeats import condensed
from lowrank.functions.regression.runs import Runs
from lowrank.functions.regression.solver import RegressionSolver
from lowrank.solvers.fitting.environments import BasisAxis


def uniform(count, dimension, seed=0):
    """Points to fit, and points to judge by."""
    return np.split(np.random.default_rng(seed).uniform(-1, 1, (count + 2000, dimension)), [count])


def error(g, function, points):
    return np.linalg.norm(g(points) - function(points)) / np.linalg.norm(function(points))


def smooth(x):
    return np.exp(x[:, 0]) * np.cos(x[:, 1]) * (2 + x[:, 2])


@pytest.fixture
def without_kriging(monkeypatch):
    monkeypatch.setattr(RegressionSolver, "_with_kriging", lambda self, best, *_: best)


def test_a_product_is_found_with_its_rank_and_its_degrees():
    points, others = uniform(400, 4)
    g = lr.regress(points, 1e-100 * smooth(points), [(-1, 1)] * 4).x
    assert np.abs(1e100 * g(others) - smooth(others)).max() < 1e-8
    assert g.rank == 1 and g.train.shape[0] > 9 and max(g.train.shape[2:]) <= 4


def test_noise_is_averaged_out_and_is_part_of_the_residual():
    points, others = uniform(1000, 3)
    values = smooth(points) + 0.2 * np.random.default_rng(1).standard_normal(1000)
    noise = 0.2 / np.sqrt(np.mean(values**2))
    steps = []
    result = lr.regress(points, values, [(-1, 1)] * 3, callback=steps.append)
    assert result.converged and result.estimated and len(steps) == result.iterations > 0
    assert error(result.x, smooth, others) < 0.2 * noise and 0.8 < result.residual / noise < 1.25
    with pytest.raises(lr.ConvergenceError, match="above their noise") as raised:
        lr.regress(points, values, [(-1, 1)] * 3, rtol=1.05 * result.residual)
    assert np.array_equal(raised.value.result.x(others), result.x(others))


def test_repeats_of_pure_noise_do_not_pass_for_a_prediction():
    points, _ = uniform(60, 3)
    values = np.random.default_rng(1).standard_normal(60)
    with pytest.warns(UserWarning, match="hardly better than the mean"):
        assert lr.regress(np.tile(points, (4, 1)), np.tile(values, 4), maxiter=4).residual > 0.7


def test_copies_of_exact_runs_change_nothing():
    points, others = uniform(40, 3)
    values = np.abs(points[:, 0] - points[:, 1])
    once = lr.regress(points, values, [(-1, 1)] * 3)
    rows = np.repeat(np.arange(40), 30)
    copied = lr.regress(points[rows], values[rows], [(-1, 1)] * 3)
    assert relative_error(copied.x(others), once.x(others)) < 1e-8 and copied.residual == pytest.approx(once.residual)


@pytest.mark.parametrize("scatter", [1e-5, 1e-3])
def test_repeats_that_hardly_differ_are_as_good_as_their_means(scatter):
    points, others = uniform(40, 3)
    rows = np.repeat(np.arange(40), 100)
    values = np.abs(points[rows, 0] - points[rows, 1]) + scatter * np.random.default_rng(1).standard_normal(4000)
    averaged = lr.regress(points, values.reshape(40, 100).mean(axis=1), [(-1, 1)] * 3)
    assert relative_error(lr.regress(points[rows], values, [(-1, 1)] * 3).x(others), averaged.x(others)) < 1e-2


def test_condensed_repeats_keep_their_means_and_account_for_their_scatter():
    rng = np.random.default_rng(0)
    labels = rng.permutation(np.repeat(np.arange(300), 40))
    # No polynomial fits these means. They are off by a third of the noise, so nine repeats are worth keeping.
    values = rng.standard_normal(300)[labels] + 3 * rng.standard_normal(len(labels))
    kept, removed = condensed(Runs([np.ones((len(labels), 1))], values, labels), [1])
    assert 7 <= len(kept.values) / 300 <= 11
    assert np.allclose(
        np.bincount(kept.labels, kept.values) / np.bincount(kept.labels), np.bincount(labels, values) / 40
    )
    assert kept.values.var() + removed**2 == pytest.approx(values.var(), rel=0.05) and removed > 0.5


@pytest.mark.parametrize("seed", range(12))
def test_fifty_exact_runs_resolve_a_wave(seed):
    points, others = uniform(50, 1, seed)
    assert error(lr.regress(points, np.sin(5 * points), [(-1, 1)]).x, lambda x: np.sin(5 * x), others) < 1e-4


@pytest.mark.parametrize(("levels", "dimension"), [(3, 3), (5, 2), (7, 2)])
def test_the_residual_of_a_factorial_design_covers_the_error_between_its_levels(levels, dimension):
    points = np.linspace(-1, 1, levels)[np.indices([levels] * dimension).reshape(dimension, -1).T]
    result = lr.regress(points, np.exp(points.sum(axis=1)), [(-1, 1)] * dimension, rtol=1e-10, check=False)
    truth = error(result.x, lambda x: np.exp(x.sum(axis=1)), uniform(0, dimension)[1])
    assert not result.converged and 1 / 4 < result.residual / truth < 4


def test_an_even_function_on_symmetric_levels_is_not_taken_for_a_polynomial():
    points = np.linspace(-1, 1, 10)
    assert lr.regress(points, 1 / (1 + 4 * points**2), [(-1, 1)]).residual > 1e-3


def test_a_factorial_design_with_levels_to_spare_is_exact():
    points = np.linspace(-1, 1, 5)[np.indices([5, 5]).reshape(2, -1).T]
    assert lr.regress(points, points[:, 0] ** 2 + points[:, 1], [(-1, 1)] * 2, rtol=1e-8).converged


@pytest.mark.filterwarnings("ignore:.*hardly better")
@pytest.mark.slow
def test_many_copies_of_one_point_do_not_hide_the_noise_of_the_others():
    points = np.vstack([np.repeat(uniform(100, 2)[0], 5, axis=0), np.zeros((5000, 2))])
    values = 3 + points.sum(axis=1) + np.append(0.3 * np.random.default_rng(1).standard_normal(500), np.zeros(5000))
    result = lr.regress(points, values, [(-1, 1)] * 2)
    assert result.residual == pytest.approx(0.3 / np.sqrt(np.mean(values**2)), rel=0.25)


@pytest.mark.parametrize(("dimension", "curvature"), [(2, 0), (3, 1)])
@pytest.mark.parametrize("seed", range(3))
def test_three_levels_determine_a_plane_in_two_inputs_and_a_quadratic_in_three(dimension, curvature, seed):
    def function(x):
        return 1 + x @ np.arange(1, dimension + 1) + curvature * (x[:, 0] * x[:, -1] + np.sum(x**2, axis=1))

    points = np.indices([3] * dimension).reshape(dimension, -1).T - 1.0
    g = lr.regress(points, function(points), [(-1, 1)] * dimension, seed=seed).x
    assert error(g, function, uniform(0, dimension)[1]) < 1e-12


@pytest.mark.parametrize("seed", range(3))
@pytest.mark.slow
def test_a_few_scattered_terms_are_fitted_nearly_as_well_as_if_they_were_known(seed):
    def terms(x):
        return np.column_stack([x[:, 0] ** 0, x[:, :4] * x[:, 4:], x[:, 1] * x[:, 2], x[:, 6] ** 2, x[:, 7]])

    points, others = uniform(150, 8, seed)
    values = terms(points).sum(axis=1) + 0.01 * np.random.default_rng(seed).standard_normal(150)
    result = lr.regress(points, values, [(-1, 1)] * 8)
    # Least squares for p known terms is off by σ √(p/m).
    miss = np.sqrt(np.mean((result.x(others) - terms(others).sum(axis=1)) ** 2))
    assert miss < 3 * 0.01 * np.sqrt(8 / 150)
    assert result.residual == pytest.approx(np.hypot(miss, 0.01) / np.sqrt(np.mean(values**2)), rel=0.3)
    assert lr.regress(points, values, [(-1, 1)] * 8, max_rank=2, maxiter=2).x.rank <= 2


@pytest.mark.parametrize("repeats", [1, 4])
def test_a_central_composite_design_gives_its_least_squares_quadratic(repeats):
    def terms(x):
        return np.column_stack([x[:, 0] ** 0, x, x**2, x * np.roll(x, 1, axis=1)])

    corners = np.indices((2, 2, 2)).reshape(3, -1).T * 1.2 - 0.6
    points = np.repeat(np.vstack([corners, np.eye(3), -np.eye(3), np.zeros((6, 3))]), repeats, axis=0)
    values = terms(points) @ np.arange(1, 11) + 0.05 * np.random.default_rng(0).standard_normal(len(points))
    coefficients = np.linalg.lstsq(terms(points), values)[0]
    g = lr.regress(points, values, [(-1, 1)] * 3).x
    assert error(g, lambda x: terms(x) @ coefficients, uniform(0, 3)[1]) < 0.01


@pytest.mark.filterwarnings("ignore:.*depend on each other")
@pytest.mark.parametrize("corners", [0, 1])
@pytest.mark.parametrize("seed", range(3))
def test_inputs_that_move_one_at_a_time_cannot_show_an_interaction(corners, seed):
    points = np.vstack([np.kron(np.eye(2), np.linspace(-1, 1, 12)[:, None]), np.ones((corners, 2))])
    values = 1 + points[:, 0] ** 2 + points[:, 1] + points[:, 0] * points[:, 1]
    with contextlib.nullcontext() if corners else pytest.warns(UserWarning, match="interaction of inputs 0 and 1"):
        result = lr.regress(points, values, [(-1, 1)] * 2, seed=seed)
    # No other run confirms what the corner shows.
    assert result.residual > 0.01 if corners else relative_error(result.x(points), values) < 1e-12


@pytest.mark.parametrize("parts", [3, 6])
def test_a_mixture_design_gives_its_quadratic_and_a_warning(parts):
    def function(x):
        return x @ np.arange(1, parts + 1) + 2 * x[:, 0] * x[:, 1]

    counts = np.indices([4] * parts).reshape(parts, -1).T
    points = counts[counts.sum(axis=1) == 3] / 3
    with pytest.warns(UserWarning, match="cannot tell the effect of input|depend on each other"):
        g = lr.regress(points, function(points), [(0, 1)] * parts).x
    assert error(g, function, np.random.default_rng(0).dirichlet(np.ones(parts), 100)) < 1e-12


@pytest.mark.filterwarnings("error")
def test_a_half_fraction_of_a_factorial_design_gives_the_indices_of_one_interaction():
    points = np.indices([2] * 4).reshape(4, -1).T * 2.0 - 1
    points = np.column_stack([points, points.prod(axis=1)])
    g = lr.regress(points, 5 + points @ np.arange(1, 6) + 3 * points[:, 0] * points[:, 1], [(-1, 1)] * 5).x
    assert g.sobol()[1] == pytest.approx(np.array([4, 7, 9, 16, 25]) / 58)


@pytest.mark.parametrize("count", [30, 120])
def test_short_normal_columns_are_not_taken_as_uniform(count):
    for seed in range(20):
        column = np.random.default_rng(seed).normal(5, 1, count)
        assert lr.regress(column, column).x.variance() < 1.8 * column.var()


def test_a_code_for_a_missing_value_is_named():
    points = np.random.default_rng(0).standard_normal(30)
    points[7] = -9999
    with pytest.raises(lr.InputError, match=r"-9999\.0 in row 7"):
        lr.regress(points, points, [scipy.stats.norm()])


@pytest.mark.slow
def test_far_more_inputs_than_runs_end_in_a_warning():
    points = np.random.default_rng(0).uniform(-1, 1, (30, 200))
    with pytest.warns(UserWarning, match="hardly better than the mean"):
        lr.regress(points, np.exp(2 * points.mean(axis=1)))


def test_equal_columns_that_dwarf_their_prior_share_their_effect():
    ones = np.ones((10, 1))
    runs = Runs([ones], ones[:, 0], np.arange(10))
    als = bayesian_als(lr.TensorTrain([np.ones((1, 1, 1))]), runs, 1e-3, None, np.random.default_rng(0))
    variances = np.ones((2, 1, 1))
    core = als._posterior_mean(np.full((10, 2), 1e12), BasisAxis(ones, 1), ones, variances, 10 * variances)
    assert 1e12 * core.sum() == pytest.approx(1) and (core > 0).all()


def test_an_odd_function_on_five_levels_is_not_taken_for_a_cubic():
    points = np.linspace(-1, 1, 5)[np.indices([5, 5]).reshape(2, -1).T]
    values = np.sin(2.5 * points[:, 0]) + points[:, 1]
    assert not lr.regress(points, values, [(-1, 1)] * 2, rtol=0.01, check=False).converged


def test_a_few_runs_in_a_sliver_of_a_range_are_named():
    points = np.linspace(0.5, 0.55, 10)
    with pytest.warns(UserWarning, match="leaves out 95%"):
        lr.regress(points, points, [(0, 1)])


def test_moments_that_rest_on_a_guessed_tail_are_named():
    points = scipy.stats.loguniform(0.01, 1).rvs((25, 3), random_state=6)
    with pytest.warns(UserWarning, match="guessed laws give a variance"):
        lr.regress(points, points.sum(axis=1) + 2 * points[:, 0] ** 2)


@pytest.mark.parametrize("offset", [1e7, 1e9])
@pytest.mark.parametrize("seed", range(3))
def test_a_column_with_a_large_offset_gets_a_law(offset, seed):
    column = np.random.default_rng(seed).exponential(size=200)
    assert lr.regress(offset + column, column).x.mean() == pytest.approx(column.mean(), rel=1e-4)


@pytest.mark.filterwarnings("ignore:.*leaves out")
def test_runs_in_a_box_that_no_probe_meets_get_an_estimate():
    points = 0.01 * uniform(30, 5)[0]
    assert lr.regress(points, points.sum(axis=1), [scipy.stats.norm()] * 5).residual < 1e-9


@pytest.mark.slow
def test_a_noisy_product_goes_to_the_train_and_not_to_a_chaos_that_fits_chance():
    def function(x):
        return np.exp(x @ np.linspace(0.3, 0.05, 8))

    # Chosen by the estimate alone, a chaos wins for seeds 8 and 11, with an error of 0.025.
    for seed in range(12):
        points, others = uniform(1000, 8, seed)
        values = function(points) + 0.1 * np.random.default_rng(seed).standard_normal(1000)
        assert error(lr.regress(points, values, [(-1, 1)] * 8).x, function, others) < 0.02


def test_a_variance_beyond_floating_point_is_infinite():
    points, _ = uniform(20, 1)
    assert lr.regress(points, 1e200 * points[:, 0]).x.variance() == np.inf


@pytest.mark.parametrize("law", [scipy.stats.lognorm(0.6), scipy.stats.expon(), scipy.stats.loguniform(1, 100)])
def test_a_quadratic_in_skewed_inputs_has_its_mean(law):
    points = law.rvs((60, 3), random_state=0)
    g = lr.regress(points, points[:, 0] * points[:, 1] + points[:, 2] ** 2, [law] * 3).x
    assert g.mean() == pytest.approx(law.mean() ** 2 + law.moment(2), rel=1e-4)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:.*hardly better", "ignore:the guessed laws")
def test_the_residual_covers_a_tail_that_is_thicker_than_the_guessed_law():
    def function(x):
        return np.sqrt(1 + x[:, 0] ** 2) * np.log(2 + x[:, 1] ** 2) + x[:, 2]

    ratios = []
    for seed in range(7):
        points, others = np.split(scipy.stats.gamma(2, loc=-1).rvs((20_200, 3), random_state=seed), [200])
        result = lr.regress(points, function(points))
        lows, highs = np.transpose([law.support() for law in result.x.inputs])
        ratios.append(
            error(result.x, function, others[((lows < others) & (others < highs)).all(axis=1)]) / result.residual
        )
    assert np.median(ratios) < 1.5 and max(ratios) < 5


def test_a_refit_lacks_a_point_even_if_they_are_few_and_repeated():
    labels = np.repeat(np.arange(15), 20)
    runs = Runs([Basis(as_input((0, 14)), 4).values(labels)], np.ones(300), labels)
    assert set(range(15)) - set(runs.inner().labels) in ({0}, {14})


@pytest.mark.parametrize(("dimension", "count"), [(1, 12), (2, 8), (4, 10), (6, 20), (30, 45)])
@pytest.mark.parametrize("seed", range(3))
def test_a_plane_is_found_from_a_few_runs(dimension, count, seed):
    points, others = uniform(count, dimension, seed)
    slopes = np.arange(1, dimension + 1)
    assert (
        error(lr.regress(points, 1 + points @ slopes, [(-1, 1)] * dimension).x, lambda x: 1 + x @ slopes, others) < 1e-8
    )


@pytest.mark.filterwarnings("ignore:.*hardly better")
@pytest.mark.parametrize("jitter", [1e-12, 1e-7, 1e-3])
def test_the_residual_of_nearly_equal_points_holds_between_them(jitter):
    def function(x):
        return 1 / (1 + 4 * x[:, 0] ** 2)

    figures = []
    for seed in range(5):
        points, others = uniform(12, 1, seed)
        points = np.vstack([points[2:], [[-1], [1]]])
        points = 0.99 * np.repeat(points, 8, axis=0) + jitter * np.random.default_rng(seed).standard_normal((96, 1))
        result = lr.regress(points, function(points), [(-1, 1)])
        truth = error(result.x, function, others)
        assert truth < float(re.search(r"at most (\S+)", result.message)[1])
        figures.append([truth / result.residual, result.residual])
    ratio, residual = np.median(figures, axis=0)
    assert ratio < 2 and residual < 0.2


@pytest.mark.parametrize("jitter", [0, 1e-9, 1e-3])
def test_the_settings_of_a_logged_factorial_design_are_its_nominal_ones(jitter):
    nominal = np.repeat(np.indices((3, 5)).reshape(2, -1).T, 4, axis=0)
    labels, levels = clusters(nominal + jitter * np.random.default_rng(0).standard_normal(nominal.shape))
    assert levels == [3, 5]
    assert labels.max() == 14 and not np.ptp(labels.reshape(15, 4), axis=1).any()


@pytest.mark.filterwarnings("ignore:.*leaves out")
def test_small_levels_of_a_logarithmic_input_are_no_cluster(monkeypatch):
    found = []
    monkeypatch.setattr(
        "lowrank.functions.regression.interface.clusters", lambda t: found.append(clusters(t)) or found[0]
    )
    points = np.array([[level, x] for level in (1e-7, 1e-6, 1.0) for x in np.linspace(0, 1, 12)])
    lr.regress(points, points.sum(axis=1), [scipy.stats.loguniform(1e-7, 1), (0, 1)], maxiter=0)
    assert found[0].levels == [3, 12]


@pytest.mark.parametrize("count", [2, 7])
def test_too_few_clusters_to_hold_out_are_named(count):
    points = np.repeat(uniform(count, 2)[0], 8, axis=0) + 1e-6 * uniform(8 * count, 2, seed=1)[0]
    with pytest.warns(UserWarning, match=f"only {count} tight clusters"):
        assert clusters(points).labels.max() == len(points) - 1


@pytest.mark.filterwarnings("error")
def test_scattered_points_and_grids_are_no_clusters():
    rng = np.random.default_rng(0)
    tables = [rng.lognormal(0, spread, (count, width)) for spread in (1, 3) for count in (30, 3000) for width in (1, 3)]
    tables += [10 ** rng.uniform(0, 6, (count, 1)) for count in (20, 50, 500) for _ in range(5)]
    tables += [np.indices(shape).reshape(len(shape), -1).T for shape in [(2,) * 9, (3, 5, 40), (300,)]]
    tables += [np.column_stack([rng.integers(0, 10, 2000), rng.random(2000)])]
    for table in tables:
        assert sorted(clusters(table).labels) == list(range(len(table)))


def test_equal_repeats_count_if_others_differ():
    points = np.repeat(np.linspace(0, 1, 40), 10)
    with pytest.warns(UserWarning, match="hardly better"):
        g = lr.regress(points, np.arange(400) % 10 == 0, [(0, 1)]).x
    assert g.mean() == pytest.approx(0.1, abs=0.02)


def test_repeats_do_not_narrow_the_bound_of_the_test(monkeypatch, without_kriging):
    # With the other parts and fits silenced, the bound is that of the test runs, at 3 points.
    monkeypatch.setattr("lowrank.functions.regression.solver._may_beat", lambda *_: False)
    monkeypatch.setattr("lowrank.functions.regression.estimate.jackknife", lambda *_: (0.0, 0.0, np.ones(2)))
    monkeypatch.setattr(Estimator, "instability", lambda *_: 0.0)
    points = np.repeat(np.linspace(-1, 1, 12), 50)
    values = 10 + points + np.resize([1e-8, -1e-8], 600)
    bounds = []
    for spoilt in np.repeat(np.eye(12), 50, axis=1):
        result = lr.regress(points, values + 0.1 * spoilt, [(-1, 1)], maxiter=1)
        if result.history[-1].residual < 1e-6:
            bounds.append(float(re.search(r"at most (\S+)", result.message)[1]))
    # One of three squares is not zero, so the standard error equals their mean, and four are added.
    assert bounds == pytest.approx([0.01 * np.sqrt(5 / 3)] * 3, rel=0.05)


def test_a_coupling_of_distant_inputs_without_any_trend_is_found():
    points, others = uniform(300, 9)
    g = lr.regress(points, points[:, [0, 4, 8]].prod(axis=1), [(-1, 1)] * 9).x
    assert error(g, lambda x: x[:, [0, 4, 8]].prod(axis=1), others) < 1e-9


@pytest.mark.slow
def test_a_mostly_additive_function_of_twenty_inputs():
    def function(x):
        return np.sin(np.linspace(0.5, 3, 20) * x + np.arange(20)).sum(axis=1) + x[:, 0] * x[:, 15] + x[:, 3] * x[:, 9]

    points, others = uniform(2000, 20)
    result = lr.regress(points, function(points), [(-1, 1)] * 20, maxiter=10)
    assert error(result.x, function, others) < min(1e-4, 2 * result.residual)


def test_given_laws_decide_the_moments():
    laws = [scipy.stats.norm(1, 2), scipy.stats.beta(2, 5)]
    points = np.column_stack([law.rvs(200, random_state=seed) for seed, law in enumerate(laws)])
    g = lr.regress(points, points[:, 0] ** 2 * points[:, 1], laws).x
    assert g.mean() == pytest.approx(5 * 2 / 7)


def test_without_inputs_the_laws_follow_the_columns():
    rng = np.random.default_rng(0)
    columns = [rng.normal(5, 2, 1100), np.full(1100, 7.0), rng.integers(0, 2, 1100), rng.uniform(0, 6, 1100)]
    points, others = np.split(np.column_stack(columns), [1000])
    weights = np.array([1.0, 1.0, 4.0, 1.0])
    g = lr.regress(points, points @ weights).x
    assert relative_error(g(others), others @ weights) < 1e-8
    assert g.sobol()[0] == pytest.approx(np.array([4, 0, 4, 3]) / 11, abs=0.03)
    low, high = estimated_law(points[:, 3])
    assert low == 0 and 6 < high < 6.2 and -1.2 < estimated_law(points[:, 3] - 1)[0] < -1
    with pytest.warns(UserWarning, match="input 1"):
        g([5, 7.1, 0, 3])


def test_times_beyond_a_short_range_do_not_pass_for_rounding():
    shares = np.linspace(0, 1, 30)
    with pytest.raises(lr.InputError, match="outside its range"):
        lr.regress(1.7e9 + 3700 * shares, shares, [(1.7e9, 1.7e9 + 3600)])


def test_a_negative_skewed_column_is_pointed_out():
    column = np.random.default_rng(1).lognormal(0, 1, 100)
    with pytest.warns(UserWarning, match="input 0 is negative and skewed: negate it, and it gets a lognorm law"):
        lr.regress(-column, column)


def test_each_output_is_accurate_in_its_own_units():
    points, others = uniform(100, 2)

    def function(x):
        return np.column_stack([1e30 * x[:, 0] * x[:, 1], 1e-30 * x[:, 1] ** 3, 0 * x[:, 0], 5 + 0 * x[:, 0]])

    g = lr.regress(points, function(points), [(-1, 1)] * 2).x
    assert np.all(np.abs(g(others) - function(others)) <= 1e-8 * np.abs(function(others)).max(axis=0))
    assert lr.regress(points, points[:, :1]).x(points).shape == (100, 1)


def test_few_runs_of_one_input_from_a_table():
    class Column:
        def __array__(self, dtype=None, copy=None):
            return np.arange(16)

    g = lr.regress(Column(), [3 * x + 1 for x in range(16)]).x
    assert g([7.5]) == pytest.approx(23.5)


@pytest.mark.filterwarnings("ignore:the guessed laws")
def test_limits_are_kept_and_named():
    points, _ = uniform(200, 3)
    values = np.sin(points.sum(axis=1))
    capped = lr.regress(points, values, rtol=1e-3, max_rank=1, check=False)
    assert capped.status == "max_rank" and capped.x.rank == 1
    short = lr.regress(points, values, rtol=1e-12, maxiter=1, check=False)
    assert short.status == "maxiter" and short.iterations == 1


def test_bad_input_is_named():
    points, _ = uniform(20, 2)
    values = points[:, 0]
    for arguments, said in [
        ((points, np.where(np.arange(20) == 3, np.nan, values)), "values is NaN.*row 3"),
        ((points, values[1:]), "each of 20 points"),
        ((points[:, :, None], values), "a row for each run"),
        ((points, 1j * values), "must be real"),
        ((points, np.ma.masked_less(values, 0)), "masked"),
        ((points[:7], values[:7]), "at least 8"),
        ((points, values, [(-1, 1)]), "2 columns"),
        ((points, values, [(-1, 1), (0, 1)]), "input 1 .* outside"),
    ]:
        with pytest.raises(lr.InputError, match=said):
            lr.regress(*arguments)
    with pytest.warns(UserWarning, match="input 1 is 0.0 in all runs"):
        lr.regress(np.column_stack([values, np.zeros(20)]), values, [(-1, 1)] * 2)


def test_the_prior_keeps_the_signal_and_drops_the_noise():
    truth = np.zeros((5, 6, 5))
    truth[:2, :3, :2] = 30
    truth[4, 5, 4] = 8
    measured = truth + np.random.default_rng(0).standard_normal(truth.shape)
    variances = prior_variances(measured**2)
    shrunk = measured * variances / (variances + 1)
    assert np.linalg.norm(shrunk - truth) < 0.5 * np.linalg.norm(measured - truth) and shrunk[4, 5, 4] > 6


def test_a_sparse_chaos_becomes_the_train_of_its_coefficients():
    rng = np.random.default_rng(0)
    array = rng.standard_normal((3, 4, 2, 3)) * (rng.random((3, 4, 2, 3)) < 0.4)
    cores = compressed(Chaos(np.argwhere(array), array[array != 0], 0.0), 1e-12, 99)
    assert np.allclose(lr.TensorTrain(cores).to_dense(), array)


def test_the_bound_comes_from_runs_that_took_no_part(monkeypatch, without_kriging):
    monkeypatch.setattr("lowrank.functions.regression.solver._may_beat", lambda *_: False)
    points, _ = uniform(12, 1)
    values = 10 + points[:, 0]
    # A spoilt run that is held out for the test changes no step of the search, and the bound shows it in full.
    clean = lr.regress(points, values, [(-1, 1)], maxiter=1)
    bounds = []
    for spoilt in np.eye(12):
        result = lr.regress(points, values + 0.1 * spoilt, [(-1, 1)], maxiter=1)
        if result.history[-1].residual < 1e-9:
            bounds.append(float(re.search(r"at most (\S+)", result.message)[1]))
    # One of three squares is not zero, so the standard error equals their mean, and four are added.
    assert clean.residual < 1e-9 and bounds == pytest.approx([0.01 * np.sqrt(5 / 3)] * 3, rel=0.05)


def test_the_jackknife_is_part_of_the_residual(monkeypatch, without_kriging):
    monkeypatch.setattr("lowrank.functions.regression.estimate.jackknife", lambda *_: (0.0, 0.01, np.ones(2)))
    points, _ = uniform(50, 2)
    result = lr.regress(points, points[:, 0], rtol=0.015, check=False)
    assert result.residual == pytest.approx(0.01) and not result.converged


def test_the_instability_is_part_of_the_residual(monkeypatch, without_kriging):
    monkeypatch.setattr(Estimator, "instability", lambda *_: 0.01)
    points, _ = uniform(50, 2)
    result = lr.regress(points, points[:, 0], rtol=0.015, check=False)
    assert result.residual == pytest.approx(0.01) and not result.converged


def test_the_residual_is_never_below_the_misfit_at_the_runs(monkeypatch):
    monkeypatch.setattr("lowrank.functions.regression.estimate.jackknife", lambda *_: (0.0, 0.0, np.zeros(2)))
    monkeypatch.setattr(Estimator, "instability", lambda *_: 0.0)
    points, _ = uniform(50, 2)
    values = 3 + points[:, 0] + 0.1 * np.random.default_rng(0).standard_normal(50)
    result = lr.regress(points, values, [(-1, 1)] * 2)
    assert result.residual >= 0.999 * relative_error(result.x(points), values) > 0.02


def test_test_runs_count_unless_one_alone_is_large():
    assert plainly_shown(np.resize([2.0, -2.0], 50)) == pytest.approx(2)
    assert plainly_shown(np.eye(50)[0]) < 1e-7


@pytest.mark.parametrize(("repeats", "jitter"), [(1, 0), (3, 0), (np.arange(40) % 12 + 1, 0.2)])
def test_the_jackknife_equals_refits_without_each_point(repeats, jitter, monkeypatch):
    # Two axes at full rank make the train linear in its coefficients. So little noise leaves the prior no say.
    monkeypatch.setattr(jackknife, "_DRAWS", 20_000)
    monkeypatch.setattr(jackknife, "_BLOCK", 32)
    rng = np.random.default_rng(0)
    basis = Basis(as_input((-1, 1)), 2)
    labels = np.repeat(np.arange(40), repeats)
    columns = (1 - jitter) * rng.uniform(-1, 1, (2, 40))[:, labels] + jitter * rng.uniform(-1, 1, (2, len(labels)))
    tables = [basis.values(column) for column in columns]
    design = np.einsum("mi,mj->mij", *tables).reshape(-1, 9)
    values = design @ rng.standard_normal(9) + 1e-4 * rng.standard_normal(len(labels))
    whole, *refits = (np.linalg.lstsq(design[labels != k], values[labels != k])[0] for k in range(-1, 40))
    nodes, weights = np.polynomial.legendre.leggauss(3)
    grid = [basis.values(each.ravel()) for each in np.meshgrid(nodes, nodes)]
    probes = Probes(grid, np.outer(weights, weights).ravel() / 4)
    # The train is a little off the minimum, as the sweeps leave it.
    offset = 5e-5 * rng.standard_normal(9)
    x = lr.TensorTrain.from_dense((whole + offset).reshape(3, 3))
    misfit, deviation, left_out = jackknife.jackknife(
        linearised_train(x, 1e-6, Runs(tables, values, labels)), probes, rng
    )
    squares = np.bincount(labels, (values - design @ whole) ** 2) / np.bincount(labels)
    assert misfit == pytest.approx(np.sqrt(squares.mean()), rel=1e-3)
    misses = [np.sqrt(np.mean((values - design @ refit)[labels == k] ** 2)) for k, refit in enumerate(refits)]
    np.testing.assert_allclose(left_out, misses, rtol=1e-2)
    assert deviation**2 - offset @ offset == pytest.approx(np.sum((refits - whole) ** 2), rel=0.04)


def test_thin_tails_do_not_spoil_the_variance():
    points = np.random.default_rng(0).standard_normal((500, 2))
    g = lr.regress(points, points[:, 0] * np.tanh(points[:, 1]), [scipy.stats.norm()] * 2).x
    assert g.variance() == pytest.approx(scipy.stats.norm.expect(lambda x: np.tanh(x) ** 2), rel=0.05)


@pytest.mark.parametrize(
    "law",
    [
        scipy.stats.loguniform(1, 1e4),
        scipy.stats.lognorm(1.5),
        scipy.stats.gamma(1),
        scipy.stats.beta(2, 6),
        scipy.stats.norm(5),
    ],
)
def test_the_law_of_a_column_is_recognised(law):
    estimate = estimated_law(law.rvs(2000, random_state=0))
    assert estimate.dist.name == law.dist.name and estimate.median() == pytest.approx(law.median(), rel=0.15)


@pytest.mark.parametrize("ones", [15, 100, 250, 480])
def test_a_column_of_two_levels_keeps_their_shares(ones):
    points = np.column_stack([np.linspace(0, 1, 500), np.random.default_rng(0).permutation(500) < ones])
    result = lr.regress(points, points[:, 1])
    assert result.x.mean() == pytest.approx(ones / 500, rel=1e-6) and result.residual < 1e-6
    assert result.x.variance() == pytest.approx(points[:, 1].var(), rel=0.1)


def test_a_refit_lacks_one_run_of_a_rare_level():
    columns = [np.linspace(-1, 1, 200), np.where(np.arange(200) // 4 == 30, 1.0, -1.0)]
    bases = [Basis(as_input((-1, 1)), 4), Basis(as_input(estimated_law(columns[1])), 1)]
    runs = Runs([basis.values(column) for basis, column in zip(bases, columns)], columns[1], np.arange(200))
    assert np.count_nonzero(runs.inner().values == 1) == 3


@pytest.mark.filterwarnings("ignore:.*hardly better")
def test_an_input_that_hardly_ever_changes_is_named():
    points = np.column_stack([np.linspace(0, 1, 200), np.arange(200) % 70 == 9])
    with pytest.warns(UserWarning, match="input 1 is 0.0 at all points but 3"):
        lr.regress(points, points.sum(axis=1), maxiter=1)


@pytest.mark.filterwarnings("error")
def test_ties_at_the_ends_of_a_column_do_not_decide_its_law():
    law = scipy.stats.loguniform(1, 20)
    for levels in range(30, 40):
        assert estimated_law(np.repeat(law.ppf(np.linspace(0, 1, levels)), 8)).dist.name == "loguniform"


def rational(x):
    return 1 / (1 + 0.1 * (x**2).sum(axis=1))


@pytest.mark.parametrize("correlation", [0.0, 0.8])
@pytest.mark.parametrize("inputs", [None, [scipy.stats.norm()] * 3])
@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:the guessed laws")
def test_the_residual_covers_the_tails_of_normal_columns(correlation, inputs):
    covariance = correlation + (1 - correlation) * np.eye(3)
    points, others = np.split(np.random.default_rng(0).multivariate_normal(np.zeros(3), covariance, 20_400), [400])
    with pytest.warns(UserWarning, match="depend on each other") if correlation else contextlib.nullcontext():
        result = lr.regress(points, rational(points), inputs)
    assert error(result.x, rational, others) < min(4 * result.residual, 0.2)


def test_runs_that_cover_part_of_a_range_do_not_vouch_for_the_rest():
    points, _ = uniform(300, 2)
    with pytest.warns(UserWarning, match="input 1 .* leaves out 5[01]% of its probability"):
        lr.regress(points, points.sum(axis=1), [(-1, 1), (-1, 3)])


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:the columns of points depend", "ignore:.* far in a tail")
@pytest.mark.parametrize("seed", range(3))
def test_a_fit_is_tame_in_the_joint_tails_of_correlated_columns(seed):
    root = np.linalg.cholesky(0.9 + 0.1 * np.eye(3))
    points = np.random.default_rng(seed).standard_normal((600, 3)) @ root.T
    result = lr.regress(points, rational(points), [scipy.stats.norm()] * 3)
    # Random points would miss the tails that hold the error. This Gauss rule reaches 11 standard deviations.
    nodes, weights = np.polynomial.hermite_e.hermegauss(40)
    grid = np.stack(np.meshgrid(nodes, nodes, nodes), axis=-1).reshape(-1, 3) @ root.T
    weights = np.einsum("i,j,k->ijk", weights, weights, weights).ravel()
    truth = np.sqrt(weights @ (result.x(grid) - rational(grid)) ** 2 / (weights @ rational(grid) ** 2))
    assert truth < min(3 * result.residual, 0.05)


@pytest.mark.parametrize(
    "dependent",
    [lambda x, y: x + 0.3 * y, lambda x, y: x**2 + 0.05 * y, lambda x, y: -x, lambda x, y: (1 + x) * (1 + y)],
)
@pytest.mark.slow
def test_columns_that_leave_out_much_of_the_product_law_are_named(dependent):
    points, _ = uniform(1000, 4)
    points[:, 0] = 1
    points[:, 3] = dependent(points[:, 1], points[:, 3])
    with pytest.warns(UserWarning, match="most of all inputs 1 and 3.*Sobol indices"):
        lr.regress(points, points[:, 2], maxiter=1)


def test_shares_that_add_up_to_one_are_dependent():
    rng = np.random.default_rng(0)
    with pytest.warns(UserWarning, match="depend on each other"):
        warn_if_dependent(range(5), rng.dirichlet([5] * 5, 1000).T, rng)


@pytest.mark.filterwarnings("error")
def test_independent_columns_and_grids_bring_no_warning():
    rng = np.random.default_rng(0)
    tables = [rng.lognormal(size=shape) for shape in [(1, 8), (30, 20), (20, 100), (2, 3000)]]
    tables += [np.indices(shape).reshape(len(shape), -1) for shape in [(2,) * 9, (3, 5, 40)]]
    for columns in tables:
        assert warn_if_dependent(range(len(columns)), columns, rng) is None


def test_probes_of_bounded_inputs_are_stored_once():
    rng = np.random.default_rng(0)
    whole, within, _ = drawn_probes([Basis(as_input((0, 1)), 3)] * 2, rng.random((2, 50)), rng)
    assert all(map(np.shares_memory, whole.bases, within.bases))


def test_probes_follow_the_laws_and_the_correlation_of_the_columns():
    rng = np.random.default_rng(0)
    columns = rng.multivariate_normal([0, 0], [[1, 0.6], [0.6, 1]], 5000).T
    whole, within, anchors = drawn_probes([Basis(as_input(scipy.stats.norm()), 20)] * 2, columns, rng)
    first, second = (basis[:, 1] for basis in whole.bases)
    assert [whole.weights @ first**2, whole.weights @ (first * second)] == pytest.approx([1, 0.6], abs=0.05)
    # The square of this polynomial has much of its mass beyond six standard deviations.
    assert whole.weights @ whole.bases[0][:, 20] ** 2 == pytest.approx(1, rel=0.2)
    assert within.bases[0][:, 1].max() == pytest.approx(columns[0].max(), abs=0.05)
    assert anchors.weights.sum() == pytest.approx(1 / 5000, rel=0.3)
