import re

import numpy as np
import pytest
import scipy.optimize
import scipy.stats
from builders import relative_error

import lowrank as lr
from lowrank.functions.basis import Basis
from lowrank.functions.inputs import as_input
from lowrank.functions.regression.chaos import Chaos, pruned, term_values
from lowrank.functions.regression.kriging import _MAX_RUNS, Posterior, kriging, kriging_sample
from lowrank.functions.regression.probes import Probes
from lowrank.functions.regression.runs import Runs
from lowrank.functions.regression.second_opinion import SecondOpinion, allowed_share

RATES = np.array([1.0, 1.7])


def tables(points, degree):
    return [Basis(as_input((-1, 1)), degree).values(column) for column in points.T]


def noisy_runs(count, degree):
    rng = np.random.default_rng(0)
    points = rng.uniform(-1, 1, (count, 2))
    values = np.exp(points[:, 0] * points[:, 1] + points[:, 0]) + 0.02 * rng.standard_normal(count)
    return Runs(tables(points, degree), values - values.mean(), np.arange(count))


def kernel(posterior, first, second):
    terms = posterior.chaos.terms
    return posterior._scale * (term_values(first, terms).T * np.exp(-terms @ RATES)) @ term_values(second, terms)


@pytest.mark.parametrize("degree", [3, 12])
def test_the_posterior_is_that_of_the_gaussian_process(degree):
    runs = noisy_runs(40, degree)
    posterior = Posterior(runs, RATES)
    others = tables(np.random.default_rng(1).uniform(-1, 1, (500, 2)), degree)
    inverse = np.linalg.inv(kernel(posterior, runs.bases, runs.bases) + posterior.chaos.noise**2 * np.eye(40))
    across = kernel(posterior, others, runs.bases)
    means, variances = posterior.moments(others, np.random.default_rng(2))
    assert means == pytest.approx(across @ inverse @ runs.values, abs=1e-9)
    exact = np.diag(kernel(posterior, others, others) - across @ inverse @ across.T)
    assert variances.mean() == pytest.approx(exact.mean(), rel=0.15)
    assert posterior.left_out() == pytest.approx(inverse @ runs.values / inverse.diagonal(), abs=1e-8)


def test_the_rates_and_the_noise_of_a_draw_from_the_prior_are_found():
    rng = np.random.default_rng(0)
    bases = tables(rng.uniform(-1, 1, (300, 2)), 15)
    terms = np.indices((16, 16)).reshape(2, -1).T
    values = (rng.standard_normal(256) * np.exp(-terms @ [1.0, 3.0] / 2)) @ term_values(bases, terms)
    posterior = kriging(Runs(bases, values + 1e-4 * rng.standard_normal(300), np.arange(300)))
    assert posterior.rates == pytest.approx([1.0, 3.0], rel=0.2)
    assert posterior.chaos.noise == pytest.approx(1e-4, rel=0.2)


@pytest.mark.parametrize("share", [1e-1, 1e-4, 1e-8])
def test_the_share_of_the_prior_in_some_residuals_is_bounded_whatever_their_trend(share):
    rng = np.random.default_rng(0)
    posterior = Posterior(noisy_runs(80, 12), RATES)
    root = posterior.prior_root()
    trend = np.linalg.qr(root[:, :5])[0]
    residuals = share * (root @ rng.standard_normal(80) + posterior.chaos.noise * rng.standard_normal(80))
    found, noise = allowed_share(posterior, residuals + trend.sum(axis=1), trend)
    assert share <= found < 2 * share
    assert 0.5 < noise / (share * posterior.chaos.noise) < 2


def test_residuals_without_freedom_rule_out_nothing():
    assert allowed_share(Posterior(noisy_runs(10, 3), RATES), np.zeros(10), np.eye(10))[0] == 1


def test_pruning_spends_its_tolerance_on_the_smallest_terms_and_keeps_the_constant():
    chaos = Chaos(np.arange(5)[:, None], np.array([0.0, 0.4, -2.0, -0.3, 0.45]), 0.0)
    assert pruned(chaos, 0.6).terms.ravel().tolist() == [0, 2, 4]


def bound_of(result):
    return float(re.search(r"at most (\S+)", result.message)[1])


def bump(points):
    return 1 / (1 + 3 * np.mean((points - 0.2) ** 2, axis=1))


@pytest.mark.filterwarnings("ignore:.*leaves out")
@pytest.mark.parametrize(("dimension", "clumps", "noise"), [(1, 14, 0.0), (1, 14, 1e-4), (2, 20, 1e-4)])
def test_the_bound_holds_between_wide_clumps_of_runs(dimension, clumps, noise):
    ratios = []
    for seed in range(6):
        rng = np.random.default_rng(seed)
        points = np.repeat(rng.uniform(-0.95, 0.95, (clumps, dimension)), 4, axis=0)
        points = np.clip(points + 0.03 * rng.standard_normal(points.shape), -1, 1)
        result = lr.regress(points, bump(points) + noise * rng.standard_normal(len(points)), [(-1, 1)] * dimension)
        others = rng.uniform(-1, 1, (2000, dimension))
        ratios.append(relative_error(result.x(others), bump(others)) / bound_of(result))
    assert max(ratios) < 1


def test_the_slopes_and_curvatures_within_a_few_tight_clusters_are_used():
    rng = np.random.default_rng(0)
    points = np.repeat(np.linspace(-0.99, 0.99, 10), 30) + 1e-3 * rng.standard_normal(300)
    others = rng.uniform(-1, 1, 1000)
    result = lr.regress(points, np.sin(12 * points), [(-1, 1)])
    assert relative_error(result.x(others), np.sin(12 * others)) < result.residual < 1e-5


def test_the_error_of_a_limited_rank_is_part_of_the_estimate():
    points, others = np.split(np.random.default_rng(0).uniform(-1, 1, (2080, 2)), [80])
    runs = Runs(tables(points, 20), bump(points), np.arange(80))
    probes = Probes(tables(others, 20), np.full(2000, 1 / 2000))
    fit = SecondOpinion(kriging(runs), runs, probes, np.random.default_rng(0)).own_fit(runs, max_rank=1)
    assert fit.x.rank == 1
    assert fit.error.value == pytest.approx(
        Runs(probes.bases, bump(others), np.arange(2000)).error(fit.x).value, rel=0.2
    )


@pytest.mark.parametrize("seed", [3, 6])
@pytest.mark.parametrize("may_warp", [True, False])
def test_the_bound_holds_beside_a_singularity(seed, may_warp, monkeypatch):
    if not may_warp:
        monkeypatch.setattr("lowrank.functions.regression.warping._MIN_LEVELS", np.inf)
    points = np.random.RandomState(seed).uniform(-1, 1, 100)
    others = np.linspace(-1, 1, 20_001)
    result = lr.regress(points, np.sqrt(points + 1.01), [(-1, 1)])
    assert relative_error(result.x(others), np.sqrt(others + 1.01)) < bound_of(result)


@pytest.mark.parametrize("noise", [0.0, 0.01])
def test_runs_on_the_edge_of_a_square_do_not_vouch_for_its_inside(noise):
    grid = np.indices((15, 15)).reshape(2, -1).T / 14
    is_edge = np.isin(grid, (0, 1)).any(axis=1)
    exact = 2 + np.sin(grid @ [6, 3])
    values = exact[is_edge] + noise * np.random.default_rng(0).standard_normal(56)
    result = lr.regress(grid[is_edge], values, [(0, 1)] * 2, rtol=0.1, check=False)
    assert not result.converged and relative_error(result.x(grid), exact) < bound_of(result)


@pytest.mark.filterwarnings("ignore:.*hardly better")
@pytest.mark.parametrize("seed", range(4))
def test_noisy_runs_do_not_vouch_for_a_wide_hole(seed):
    rng = np.random.default_rng(seed)
    points = rng.choice([-1, 1], (80, 1)) * rng.uniform(0.5, 1, (80, 1))
    others = np.linspace(-1, 1, 1000)[:, None]
    result = lr.regress(points, bump(points) + 1e-3 * rng.standard_normal(80), [(-1, 1)])
    assert relative_error(result.x(others), bump(others)) < bound_of(result)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:.*far in a tail")
def test_the_residual_covers_the_tails_of_normal_inputs():
    def function(x):
        return np.sqrt(1 + x[:, 0] ** 2) * np.log(2 + x[:, 1] ** 2) + x[:, 2]

    nodes, weights = np.polynomial.hermite_e.hermegauss(45)
    grid = nodes[np.indices((45, 45, 45)).reshape(3, -1).T]
    weights = np.einsum("i,j,k->ijk", *[weights / weights.sum()] * 3).ravel()
    is_reached = np.abs(grid).max(axis=1) < 8
    grid, weights = grid[is_reached], weights[is_reached]
    ratios = []
    for seed in range(9):
        points = np.random.default_rng(seed).standard_normal((150, 3))
        result = lr.regress(points, function(points), [scipy.stats.norm()] * 3)
        squares = weights @ (result.x(grid) - function(grid)) ** 2 / np.mean(function(points) ** 2)
        ratios.append(np.sqrt(squares) / result.residual)
    assert 0.5 < np.median(ratios) < 2 and max(ratios) < 4


@pytest.mark.filterwarnings("ignore:.*(leaves out|cannot tell)")
@pytest.mark.parametrize("seed", [0, 6, 9, 11])
def test_the_trace_of_an_optimiser_does_not_vouch_for_the_box(seed):
    def function(x):
        return np.exp(0.6 * x[0] + 0.3 * x[1]) / (1 + 0.5 * x[2]) + 0.3 * x[0] * x[2]

    def cost(x):
        trace.append(x.copy())
        return np.sum((x - 0.6) ** 2) + 0.1 * function(x)

    trace = []
    scipy.optimize.minimize(cost, np.random.default_rng(seed).random(3), method="L-BFGS-B", bounds=[(0, 1)] * 3)
    with pytest.warns(UserWarning, match="tight clusters"):
        result = lr.regress(trace, function(np.transpose(trace)), [(0, 1)] * 3, rtol=0.01, check=False)
    assert not result.converged


@pytest.mark.filterwarnings("ignore:.*(tight clusters|hardly better)")
def test_three_points_and_their_finite_differences_vouch_for_nothing():
    points = np.add.outer([-1, 0.1, 0.999], 1e-8 * np.arange(4)).ravel()
    assert not lr.regress(points, np.sin(6 * points), [(-1, 1)], rtol=0.3, check=False).converged


def test_copies_in_single_precision_are_no_evidence_against_noise():
    rng = np.random.default_rng(1)
    table = rng.uniform(-1, 1, (40, 3))
    table[:, 2] = bump(table[:, :2]) + 0.05 * rng.standard_normal(40)
    table = np.vstack([table, table[:10].astype(np.float32)])
    posterior = kriging(kriging_sample(Runs(tables(table[:, :2], 20), table[:, 2], np.arange(50))))
    assert posterior.chaos.noise == pytest.approx(0.05, rel=0.5)


def test_the_slopes_at_four_levels_leave_no_error_between_them():
    rng = np.random.default_rng(0)
    points = np.repeat(np.indices((4, 4)).reshape(2, -1).T * 0.6 - 0.9, 8, axis=0) + 0.01 * rng.normal(size=(128, 2))
    others = rng.uniform(-1, 1, (2000, 2))
    result = lr.regress(points, np.exp(points.mean(axis=1)), [(-1, 1)] * 2)
    assert relative_error(result.x(others), np.exp(others.mean(axis=1))) < result.residual < 1e-6


def test_a_long_table_whose_thinned_runs_are_all_equal_gets_no_kriging():
    # The run with the last label is the first to go.
    labels = np.arange(2 * _MAX_RUNS)
    points = np.random.default_rng(0).uniform(-1, 1, (len(labels), 1))
    assert kriging_sample(Runs(tables(points, 3), 1.0 * (labels == labels[-1]), labels)) is None
