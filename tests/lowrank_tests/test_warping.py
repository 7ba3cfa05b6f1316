import pickle

import numpy as np
import pytest
import scipy.stats
from builders import relative_error
from scipy.integrate import quad

import lowrank as lr
from lowrank.functions.basis import Basis
from lowrank.functions.inputs import as_input
from lowrank.functions.regression import solver
from lowrank.functions.regression.design import Design, Table
from lowrank.functions.regression.estimate import Fit
from lowrank.functions.regression.unwarping import Source, unwarped
from lowrank.functions.regression.warped import Warped

BOX = [(0, 1)] * 2


def points_of(count, seed=0):
    return np.random.default_rng(seed).random((count, 2))


def logarithm(x):
    return np.log(x[:, 0] + 0.01) * (1 + x[:, 1])


@pytest.mark.parametrize("singularity", [-1 - 1e-6, -1.03, 1.002, 11.0])
def test_warped_polynomials_are_orthonormal_under_the_plain_law(singularity):
    variable = Warped(as_input((-1, 1)), singularity)
    # The nodes are evenly spaced in the logarithm of the distance, up to the Gauss rule.
    nodes, weights = np.polynomial.legendre.leggauss(80)
    low, high = np.log(abs(singularity) - 1), np.log(abs(singularity) + 1)
    distances = np.exp(low + (high - low) * (nodes + 1) / 2)
    x = singularity - np.sign(singularity) * distances
    values = Basis(variable, 20).values(x)
    gram = values.T * (weights * distances * (high - low) / 4) @ values
    assert np.abs(gram - np.eye(21)).max() < 1e-7
    assert np.abs(variable.physical(variable.standard(x)) - x).max() < 1e-13


def test_unwarping_keeps_functions_of_different_warps_within_the_allowed_error():
    plain = as_input((2, 5))
    rng = np.random.default_rng(0)
    bases = [Basis(variable, 12) for variable in (Warped(plain, -1.0001), Warped(plain, 1.2), plain)]
    factors = [rng.standard_normal((size, 2)) for size in (9, 13, 4)]
    x = rng.uniform(2, 5, 20_000)
    sizes = []
    for allowed in (1e-4, 1e-11):
        common, matrices = unwarped(plain, [Source(basis, factor / allowed) for basis, factor in zip(bases, factors)])
        sizes.append(common.size)
        for basis, factor, matrix in zip(bases, factors, matrices):
            errors = common.values(x) @ matrix @ factor - basis.values(x)[:, : len(factor)] @ factor
            assert np.linalg.norm(errors) / np.sqrt(len(x)) < 3 * allowed
    assert sizes[0] < 0.7 * sizes[1]


@pytest.mark.parametrize("is_mirrored", [False, True])
def test_a_singularity_beside_either_end_costs_no_accuracy(is_mirrored, monkeypatch):
    def function(x):
        return logarithm(1 - x if is_mirrored else x)

    points, others = points_of(100), points_of(20_000, 1)
    result = lr.regress(points, function(points), BOX)
    error = relative_error(result.x(others), function(others))
    monkeypatch.setattr(solver, "_MAX_WARPS", 0)
    assert error < 1e-3 * relative_error(lr.regress(points, function(points), BOX).x(others), function(others))
    assert error < 3 * result.residual < 1e-4


def test_a_warped_fit_has_gradients_moments_and_indices_and_is_stored(tmp_path):
    points, others = points_of(100), points_of(100, 1)
    g = lr.regress(points, logarithm(points), BOX).x
    assert len(g.bases[0].breaks) > 1 and g.inputs == tuple(BOX)
    slopes = np.column_stack([(1 + others[:, 1]) / (others[:, 0] + 0.01), np.log(others[:, 0] + 0.01)])
    assert relative_error(g.gradient(others), slopes) < 1e-4
    mean, square = (quad(lambda x, power=power: np.log(x + 0.01) ** power, 0, 1)[0] for power in (1, 2))
    variance = square * 7 / 3 - (1.5 * mean) ** 2
    assert [g.mean(), g.variance()] == pytest.approx([1.5 * mean, variance], rel=1e-5)
    assert g.sobol()[0] == pytest.approx(np.array([2.25 * (square - mean**2), mean**2 / 12]) / variance, rel=1e-5)
    lr.save(tmp_path / "g.npz", g)
    for copy in (lr.load(tmp_path / "g.npz"), pickle.loads(pickle.dumps(g))):
        assert np.array_equal(copy(others), g(others))


def test_each_output_has_its_own_warps_and_units():
    def outputs(x):
        return np.column_stack([1e-30 * logarithm(x), 1e30 * logarithm(1 - x), x[:, 0] ** 3, 0 * x[:, 0]])

    points, others = points_of(80), points_of(5000, 1)
    g = lr.regress(points, outputs(points), BOX).x
    errors = np.linalg.norm(g(others) - outputs(others), axis=0)
    assert (errors <= [1e-4, 1e-4, 1e-11, 0] * np.linalg.norm(outputs(others), axis=0)).all()


@pytest.mark.parametrize("law", [scipy.stats.loguniform(1e-3, 1), scipy.stats.uniform(1e6, 1)])
def test_the_standard_variable_is_warped(law):
    shares, others = points_of(100), points_of(5000, 1)
    points, other_points = (np.column_stack([law.ppf(each[:, 0]), each[:, 1]]) for each in (shares, others))
    g = lr.regress(points, logarithm(shares), [law, (0, 1)]).x
    assert relative_error(g(other_points), logarithm(others)) < 1e-4


@pytest.mark.parametrize(
    "function", [np.sqrt, np.log, lambda x: x * np.log(x), lambda x: (1 - x) ** 0.25, lambda x: np.log(x / (1 - x))]
)
@pytest.mark.parametrize(("seed", "count", "start"), [(0, 60, 0), (1, 60, 0), (2, 60, 0), (2, 24, 0.25)])
def test_a_singularity_at_the_very_end_does_not_pass_a_tolerance_below_its_error(function, seed, count, start):
    points = start + (1 - start) * points_of(count, seed)[:, 0]
    others = (np.arange(100_000) + 0.5) / 100_000
    g = lr.regress(points, function(points), [(0, 1)]).x
    error = np.sqrt(np.mean((g(others[:, None]) - function(others)) ** 2) / np.mean(function(points) ** 2))
    result = lr.regress(points, function(points), [(0, 1)], rtol=error, check=False)
    assert not result.converged and 1 / 4 < result.residual / error < 20


@pytest.mark.parametrize("seed", range(4))
def test_a_pole_is_found_although_the_first_fit_is_poor(seed):
    points, others = (1 + [9, 99] * points_of(count, seed) for count in (200, 20_000))
    g = lr.regress(points, points[:, 0] / points[:, 1], [(1, 10), (1, 100)]).x
    assert relative_error(g(others), others[:, 0] / others[:, 1]) < 0.005


@pytest.mark.filterwarnings("ignore:.*leaves out")
@pytest.mark.parametrize("seed", range(6))
def test_a_smooth_function_is_not_suspected_of_a_singularity_beyond_its_clumps_of_runs(seed, monkeypatch):
    rng = np.random.default_rng(seed)
    points = np.clip(np.repeat(rng.uniform(-0.95, 0.95, 14), 4) + 0.03 * rng.standard_normal(56), -1, 1)
    values = 1 / (1 + 3 * (points - 0.2) ** 2)
    residual = lr.regress(points, values, [(-1, 1)]).residual
    monkeypatch.setattr(Fit, "with_instability", lambda fit, _: fit)
    assert residual == lr.regress(points, values, [(-1, 1)]).residual


@pytest.mark.parametrize("seed", range(2))
def test_a_refit_that_diverges_on_a_noisy_grid_does_not_count(seed):
    points = np.stack(np.meshgrid(np.linspace(0, 1, 25), np.linspace(0, 1, 6)), axis=-1).reshape(-1, 2)
    values = np.exp(-60 * points[:, 0]) + points[:, 1] + 0.003 * np.random.default_rng(seed).standard_normal(150)
    assert lr.regress(points, values, BOX).residual < 0.1


def test_a_guessed_range_keeps_the_singularity_clear_of_new_runs():
    points = 0.2 + points_of(100)
    # The runs suggest a singularity that the guessed range would only just exclude.
    low = lr.regress(points, points[:, 1]).x.inputs[0][0]
    margin = points[:, 0].min() - low
    values = np.log(points[:, 0] - low + 1e-3 * margin) + points[:, 1]
    g = lr.regress(points, values).x
    assert len(g.bases[0].breaks) and g.bases[0].breaks[0] + 1 > margin / np.ptp(points[:, 0])
    with pytest.warns(UserWarning, match="outside"):
        assert values.min() - 2 * np.ptp(values) < g([low - margin / 2, 0.7]) < values.min()


def test_a_grid_with_runs_at_the_ends_is_warped_within_max_rank():
    points = np.stack(np.meshgrid(np.linspace(0, 1, 30), np.linspace(0, 1, 4)), axis=-1).reshape(-1, 2)
    others = points_of(5000)
    # Single precision puts the last runs just beyond the range.
    g = lr.regress((0.1 * points).astype(np.float32), logarithm(points), [(0, 0.1)] * 2, max_rank=1).x
    assert g.rank == 1 and len(g.bases[0].breaks) and relative_error(g(0.1 * others), logarithm(others)) < 1e-4


@pytest.mark.parametrize("gap", [1e-4, 1e-12])
def test_the_result_fits_runs_that_crowd_beside_the_singularity(gap):
    points = points_of(120)[:, 0] ** 6
    values = np.log(points + gap)
    result = lr.regress(points, values, [(0, 1)])
    assert relative_error(result.x(points[:, None]), values) < max(result.residual, 1e-12)


@pytest.mark.parametrize(("gap", "is_tail"), [(0.002, True), (0.1, False)])
def test_a_refit_leaves_out_a_warped_end_only_if_it_has_few_runs(gap, is_tail):
    points = np.random.default_rng(0).uniform(-1, 1, (1000, 4))
    plain = as_input((-1, 1))
    table = Table(range(4), points.T, np.arange(1000), [1000] * 4, is_guessed=False)
    design = Design(table, [Warped(plain, -1 - gap), plain, plain, plain], np.random.default_rng(0))
    kept = design.inner(design.runs(points[:, 0])).values
    assert len(kept) == 951 and (kept.min() > -0.98) == is_tail


def test_a_warp_does_not_hide_the_error_between_three_levels():
    levels = np.linspace(0, 1, 3)
    points = np.stack(np.meshgrid(levels, levels, levels), axis=-1).reshape(-1, 3)
    others = np.random.default_rng(0).random((5000, 3))
    result = lr.regress(points, np.exp(2 * points).sum(axis=1), [(0, 1)] * 3)
    assert not any(len(basis.breaks) for basis in result.x.bases)
    assert relative_error(result.x(others), np.exp(2 * others).sum(axis=1)) < 3 * result.residual


@pytest.mark.parametrize(("levels", "is_warped"), [(12, False), (20, True)])
def test_an_input_of_few_levels_is_not_warped(levels, is_warped):
    points = np.linspace(0, 1, levels)
    assert bool(len(lr.regress(points, np.log(points + 0.03), [(0, 1)]).x.bases[0].breaks)) == is_warped


def test_maxiter_bounds_the_sweeps_of_all_warps_together():
    points = points_of(100)
    maxiter = lr.regress(points, logarithm(points), BOX).iterations - 2
    result = lr.regress(points, logarithm(points), BOX, maxiter=maxiter)
    assert result.iterations == maxiter and len(result.x.bases[0].breaks) and "raise maxiter" in result.message


@pytest.mark.parametrize("sign", [1, -1])
def test_a_guessed_range_stops_at_zero_and_is_blamed_for_a_pole_there(sign):
    points = sign * (1 + 99 * points_of(100, 0))
    with pytest.warns(UserWarning, match="give inputs"):
        result = lr.regress(points, points[:, 1] / points[:, 0])
    assert min(map(abs, result.x.inputs[0])) == 0
