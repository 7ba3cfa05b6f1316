"""`approximate` against closed forms, and against plain Monte Carlo on generated functions."""

from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
import surrogates
from scipy import stats

import lowrank as lr
from lowrank.functions.approximation.axis import Accuracy, Axis, Fibre
from lowrank.functions.approximation.estimator import searching_points
from lowrank.functions.approximation.fibres import Tolerance, resolve
from lowrank.functions.approximation.greedy_cross import GreedyCross, Interpolant
from lowrank.functions.approximation.pieces import Piece, Piecewise
from lowrank.functions.approximation.simulator import Simulator
from lowrank.functions.approximation.suspects import Boxes
from lowrank.functions.inputs import as_input, as_inputs

CUBE = [(0, 1)] * 4
POINTS = np.random.default_rng(0).random((4000, 4))


def smooth(x):
    return 1 / (1 + x @ np.arange(1, x.shape[1] + 1))


def true_error(g, f, points=POINTS):
    exact = f(points)
    scale = np.abs(exact).max(axis=0)
    return np.linalg.norm((g(points) - exact) / scale, axis=0) / np.linalg.norm(exact / scale, axis=0)


class Recorded:
    """Keeps the points that it is asked for, spoils its argument, and raises `error` beyond `limit` points."""

    def __init__(self, f, limit=np.inf, error=None):
        self.f, self.limit, self.error, self.points = f, limit, error, []

    def __call__(self, x):
        if len(self.points) > self.limit:
            raise self.error
        self.points += map(tuple, x)
        values = self.f(x)
        x[:] = np.nan
        return values


@pytest.mark.parametrize("rtol", [1e-2, 1e-8])
def test_ishigami_indices(rtol):
    def f(x):
        return np.sin(x[:, 0]) * (1 + 0.1 * x[:, 2] ** 4) + 7 * np.sin(x[:, 1]) ** 2

    parts = np.array([(1 + 0.1 * np.pi**4 / 5) ** 2 / 2, 49 / 8, 0.01 * np.pi**8 * 8 / 225])
    g = lr.approximate(f, [(-np.pi, np.pi)] * 3, rtol).x
    first, total = g.sobol()
    np.testing.assert_allclose(first, [*parts[:2] / parts.sum(), 0], atol=rtol)
    np.testing.assert_allclose(total, (parts + np.array([parts[2], 0, 0])) / parts.sum(), atol=rtol)
    assert g.mean() == pytest.approx(3.5, rel=rtol)


@pytest.mark.parametrize(("rtol", "box"), [(1e-2, (0, 1)), (1e-4, (0, 1)), (1e-4, (0, 1.3))])
def test_sobol_g_indices_wherever_the_kink_lies(rtol, box):
    a = np.array([0, 1, 4.5, 9, 99])
    result = lr.approximate(lambda x: ((np.abs(4 * x - 2) + a) / (1 + a)).prod(axis=1), [box] * 5, rtol)
    g = result.x
    reach = 4 * box[1] - 2
    mean = (4 + reach**2) / (2 * (2 + reach))
    shares = ((8 + reach**3) / (3 * (2 + reach)) - mean**2) / (mean + a) ** 2
    variance = (1 + shares).prod() - 1
    first, total = g.sobol()
    np.testing.assert_allclose(first, shares / variance, atol=rtol)
    np.testing.assert_allclose(total, shares / (1 + shares) * (1 + variance) / variance, atol=rtol)
    assert g.rank == 1
    # A kink at the middle is met by the first cut. One that takes a search calls for the large test.
    assert (result.test_points >= 1500) == (box[1] != 1)


def test_each_point_is_asked_once_and_an_executor_changes_nothing():
    f = Recorded(smooth)
    steps = []
    result = lr.approximate(f, CUBE, 1e-5, callback=steps.append)
    assert len(set(f.points)) == len(f.points) == result.evaluations < 2500
    assert [step.iteration for step in steps] == list(range(1, result.iterations + 1))
    with ThreadPoolExecutor(2) as pool:
        shared = lr.approximate(Recorded(lambda x: np.cos(x[:, 0] + x[:, 1])), CUBE, executor=pool)
    alone = lr.approximate(lambda x: np.cos(x[:, 0] + x[:, 1]), CUBE)
    np.testing.assert_array_equal(shared.x(POINTS), alone.x(POINTS))
    assert alone.x.train.ranks == (1, 2, 1, 1, 1)
    assert alone.x.sobol()[1][2:].max() < 1e-20


def test_the_estimate_follows_an_error_that_lies_in_a_corner():
    results = [lr.approximate(smooth, CUBE, 1e-5, seed=seed) for seed in range(9)]
    points = np.random.default_rng(1).random((50_000, 4))
    errors = np.array([true_error(result.x, smooth, points) for result in results])
    assert errors.max() < 1e-5
    assert 1 / 1.5 < np.median(errors / [result.residual for result in results]) < 1.5


@pytest.mark.parametrize("known", [-0.7, 0.2, 0.9])
def test_the_known_value_of_a_first_fibre_is_its_last_node(known):
    root = Piece(as_input((-1, 1)), *as_input((-1, 1)).ends)
    f = Recorded(lambda x: np.exp(x[:, 0]))
    nothing = Piecewise([root], [np.zeros((1, 1))])
    tolerance = Tolerance(0.0, 1e-6, 2e-16)
    fibre = resolve(lambda x: f(x[:, None].copy()), root, nothing, np.array([known]), tolerance).residual
    assert len(set(f.points)) == len(fibre.blocks[0])
    x = np.linspace(-1, 1, 50)
    np.testing.assert_allclose(fibre(root.variable.standard(x))[:, 0], np.exp(x), atol=1e-6)


def test_outputs_of_any_size_are_each_accurate():
    def f(x):
        return np.column_stack([1e-200 * np.exp(1j * x.sum(axis=1)), 1e200 * np.exp(x[:, 0] * x[:, 3])])

    assert (true_error(lr.approximate(f, CUBE, 1e-6).x, f) < 1e-6).all()


@pytest.mark.parametrize(
    ("law", "unit"),
    [
        (stats.lognorm(1.0), 1),
        (stats.t(5), 1),
        (stats.gamma(2), 1),
        (stats.beta(0.5, 3), 1),
        (stats.triang(0.3), 1),
        (stats.loguniform(1e-4, 1), 1),
        (stats.norm(1e-30, 1e-32), 1e-30),
    ],
)
def test_moments_of_a_law(law, unit):
    g = lr.approximate(lambda x: x[:, 0] / unit + 2, [law], 1e-7).x
    assert g.mean() == pytest.approx(law.mean() / unit + 2, rel=1e-7)
    assert g.variance() == pytest.approx(law.var() / unit**2, rel=1e-5)


def test_a_shifted_range_loses_no_digits():
    g = lr.approximate(lambda x: np.exp(x[:, 0] - 1e9), [(1e9, 1e9 + 1)], 1e-11).x
    assert g.mean() == pytest.approx(np.e - 1, rel=1e-11)


@pytest.mark.slow
def test_heavy_tails_are_right_or_refused():
    g = lr.approximate(lambda x: np.arctan(x[:, 0]), [stats.cauchy()], 1e-5).x
    assert g.variance() == pytest.approx(np.pi**2 / 12, rel=2e-5)
    for law in (stats.cauchy(), stats.t(2)):
        with pytest.raises(lr.ConvergenceError, match="tails of input 1"):
            lr.approximate(lambda x: x.sum(axis=1), [(0, 1), law], 1e-3)


@pytest.mark.slow
def test_a_peak_that_plain_samples_miss_has_its_integral():
    g = lr.approximate(lambda x: np.exp(-(((x - 0.4) / 0.02) ** 2).sum(axis=1) / 2), [(0, 1)] * 6, 1e-6).x
    assert g.mean() == pytest.approx((0.02 * np.sqrt(2 * np.pi)) ** 6, rel=1e-4, abs=0)


def test_a_straight_fibre_joins_kinked_ones():
    """Its few nodes may all be taken, so its pivot must be sought elsewhere."""
    variable = as_input((0, 1))
    axis = Axis(Simulator(lambda x: np.abs(x[:, 0] - x[:, 1]), 10_000, None), 0, variable)
    for kink in (0.2, 0.5, 0.8, 2.0):
        assert axis.add(Fibre(np.array([0.3, kink]), 0, 1.0), Accuracy(1e-6, np.ones(1)))
    x = POINTS[:, 0]
    np.testing.assert_allclose(axis.values(x) @ (2 - axis.nodes), 2 - x, atol=1e-9)


@pytest.mark.parametrize("place", [0.013, 0.5, 0.731])
def test_a_jump_is_located_more_closely_than_any_test_could_see(place):
    g = lr.approximate(lambda x: x[:, 0] > place, [(0, 1)], 1e-4).x
    # The squared error is concentrated at the jump, so it is integrated on a grid that is graded towards it.
    offsets = np.geomspace(1e-14, 1, 4000)
    x = np.unique(np.clip(place + np.append(offsets, -offsets), 0, 1))
    assert np.trapezoid((g(x[:, None]) - (x > place)) ** 2, x) < 1e-4**2 * (1 - place)


def test_the_weights_of_test_points_are_unbiased():
    variables = as_inputs([(0, 1), stats.norm()])
    cross = GreedyCross(Simulator(lambda x: np.exp(x.sum(axis=1)), 1000, None), variables, None)
    cross.sweep(np.array([0.3, 0.3]), 0, 0.0, Accuracy(1e-3, np.ones(1)))
    points = searching_points(variables, cross.interpolant(), [], 4000, np.random.default_rng(0))
    assert (points.x[:, 1] > 3).mean() > 0.02
    np.testing.assert_allclose(points.weights @ points.x**2 / 4000, [1 / 3, 1], rtol=0.06)


@pytest.mark.slow
def test_a_jump_that_is_not_located_shows_in_the_estimate():
    def f(x):
        return x[:, 0] > 0.3

    assert lr.approximate(f, [(0, 1)], 1e-6, max_evaluations=280, check=False).residual > 1e-5
    with pytest.raises(lr.ConvergenceError, match="floating point cannot locate"):
        lr.approximate(f, [(0, 1)], 1e-10)


@pytest.mark.slow
def test_fifty_inputs():
    result = lr.approximate(lambda x: np.sin(x.sum(axis=1) / 5), [(0, 1)] * 50, 1e-6)
    assert result.x.mean() == pytest.approx(np.sin(5) * (np.sin(0.1) / 0.1) ** 50, rel=1e-6)
    assert result.x.rank == 2


def test_zero_and_constant_functions():
    with pytest.warns(UserWarning, match="f was zero at all"):
        assert lr.approximate(lambda x: 0 * x[:, 0], CUBE).x.variance() == 0
    g = lr.approximate(lambda x: np.tile([3, 0], (len(x), 1)), CUBE).x
    np.testing.assert_allclose(g.mean(), [3, 0])
    assert not np.any(g.sobol())


@pytest.mark.slow
@pytest.mark.parametrize("background", [0, 1])
def test_a_kink_in_a_corner_is_found(background):
    def f(x):
        return background * (1 + x[:, 0]) + np.maximum(x[:, 1] - x[:, 2] - 0.9, 0)

    result = lr.approximate(f, CUBE, 1e-5, check=False, max_evaluations=2500)
    assert result.status == "budget"


@pytest.mark.parametrize("budget", [1, 5, 30, 300])
def test_a_budget_is_kept_and_the_estimate_is_honest(budget):
    f = Recorded(smooth)
    result = lr.approximate(f, CUBE, 1e-10, check=False, max_evaluations=budget)
    assert result.status == "budget"
    assert len(f.points) == result.evaluations <= budget
    assert true_error(result.x, smooth) < min(3 * result.residual, 1e-2 if budget > 100 else 2)


@pytest.mark.parametrize("error", [KeyboardInterrupt, OSError])
def test_an_interruption_carries_the_best_so_far(error):
    with pytest.raises(error) as caught:
        lr.approximate(Recorded(smooth, 600, error), CUBE)
    result = caught.value.result
    assert result.status == "interrupted"
    assert result.residual / 5 < true_error(result.x, smooth) < min(3 * result.residual, 1e-3)


@pytest.mark.slow
def test_limits_end_a_run_by_name():
    result = lr.approximate(smooth, CUBE, check=False, max_rank=2)
    assert (result.status, result.x.rank) == ("max_rank", 2)
    assert lr.approximate(smooth, CUBE, maxiter=1, check=False).status == "maxiter"
    exact = lr.approximate(lambda x: np.sin(x.sum(axis=1)), CUBE, 0, check=False)
    assert (exact.status, exact.residual < 1e-13, exact.evaluations < 5000) == ("stagnation", True, True)


@pytest.mark.slow
def test_noise_ends_a_run_at_its_level():
    rng = np.random.default_rng(0)
    result = lr.approximate(lambda x: np.exp(x.mean(axis=1)) + 1e-5 * rng.normal(size=len(x)), CUBE, check=False)
    assert "noise of about" in result.message
    assert result.residual < 1e-4
    assert result.evaluations < 5000


@pytest.mark.parametrize(
    ("f", "message"),
    [
        (lambda x: np.where(x[:, 0] > 0.5, np.nan, 1), r"NaN or infinity at the point \(0\.[5-9]"),
        (lambda x: x[0], r"must give shape \(10,\)"),
        (lambda x: x[:, : 1 + (len(x) == 10)], "at first, and now"),
    ],
)
def test_bad_values(f, message):
    with pytest.raises(lr.InputError, match=message):
        lr.approximate(f, CUBE)


@pytest.mark.parametrize("seed", [3, *(pytest.param(seed, marks=pytest.mark.slow) for seed in (4, 5, 6, 7, 8))])
def test_generated_functions(seed):
    verdict, line = surrogates.outcome(seed, 20_000)
    assert verdict == "solved", line


@pytest.mark.parametrize(("count", "side"), [(2, 0.0045), (3, 0.04)])
@pytest.mark.slow
def test_a_faulty_corner_that_the_law_never_reaches_counts_by_its_size(count, side):
    def clipped(x):
        return np.maximum(x.sum(axis=1), side)

    result = lr.approximate(clipped, [(0, 1)] * count, 1e-7, check=False, max_evaluations=4000, seed=1)
    corner = side * np.random.default_rng(0).random((20_000, count))
    error = np.sqrt(np.mean((result.x(corner) - clipped(corner)) ** 2) * side**count) / result.x.train.norm()
    assert error < 5 * result.residual


def test_boxes_around_suspects_keep_the_weights_unbiased():
    variables = as_inputs([(0, 1), stats.norm()])
    g = Interpolant(
        [Piecewise([Piece(each, *each.ends)], [np.ones((1, 1))]) for each in variables],
        [np.ones((1, 1, 1))] * 2,
        np.ones((1, 1)),
    )
    boxes = Boxes(variables, np.array([0.0, 0.5]), np.outer(np.geomspace(0.1, 1e-6, 11), [1, 1]))
    points = searching_points(variables, g, [], 10_000, np.random.default_rng(0), boxes)
    is_inside = (points.x[:, 0] < 1e-4) & (np.abs(stats.norm.cdf(points.x[:, 1]) - 0.5) < 1e-4)
    assert points.weights.mean() == pytest.approx(1, rel=0.05)
    assert np.mean(points.weights * is_inside) == pytest.approx(2e-8, rel=0.3)


def test_the_result_says_what_its_test_could_have_missed():
    def f(x):
        return np.exp(x.sum(axis=1))

    few = lr.approximate(f, [(0, 1)] * 2, 1e-3)
    many = lr.approximate(f, [(0, 1)] * 2, 1e-3, test_points=1000)
    assert 3 / few.test_points < few.missed_share < 0.3 and 3e-3 < many.missed_share < 0.012
    assert f"probability {few.missed_share:.2g} (95 % confidence)" in few.message
    assert lr.approximate(f, [(0, 1)] * 2, maxiter=0, check=False).missed_share == 1


@pytest.mark.slow
def test_a_jump_that_is_slightly_tilted_is_not_taken_for_one_along_an_axis():
    def f(x):
        return 3 + x[:, 0] + 0.1 * (x[:, 1] > 0.5 + 0.0002 * x[:, 2])

    result = lr.approximate(f, [(0, 1)] * 3, 1e-5, check=False, max_evaluations=5000)
    slab = POINTS[:, :3] * [1, 0.0002, 1] + [0, 0.5, 0]
    error = np.sqrt(0.0002 * np.mean((result.x(slab) - f(slab)) ** 2)) / result.x.train.norm()
    assert not result.converged and error < 3 * result.residual


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(4))
def test_stairs_along_a_tilted_jump_do_not_pass_however_often_they_are_tested(seed):
    def f(x):
        return 3 + x[:, 0] + 0.1 * (x[:, 1] > 0.5 + 0.0002 * x[:, 2])

    result = lr.approximate(f, [(0, 1)] * 3, 1e-5, check=False, max_evaluations=12_000, seed=seed)
    assert result.status == "budget"


def test_a_light_tail_with_few_quantiles_is_no_divergence():
    assert lr.approximate(lambda x: 1 + x[:, 0], [stats.halfnorm()]).x.mean() == pytest.approx(1 + np.sqrt(2 / np.pi))
    short = lr.approximate(lambda x: 1 + x[:, 0], [stats.rice(1)], 1e-10, check=False)
    assert short.status == "stagnation" and "quantiles" in short.message and 1e-10 < short.residual < 1e-5
    assert lr.approximate(lambda x: x[:, 0], [stats.cauchy()], 1e-3, check=False).residual == np.inf


def test_a_point_far_in_a_tail_gets_a_warning():
    g = lr.approximate(lambda x: 1 + x[:, 0], [stats.expon()]).x
    with pytest.warns(UserWarning, match="far in a tail"):
        assert g([0.0]) == pytest.approx(1, rel=1e-4)


def test_a_loose_tolerance_and_a_large_test_get_true_messages():
    assert lr.approximate(smooth, CUBE, 2.0).converged
    short = lr.approximate(smooth, CUBE, 1e-2, check=False, test_points=3000, max_evaluations=2000)
    assert "confirm the error at 3,000 points" in short.message


@pytest.mark.parametrize("factor", [0.4, -1.5, 1.2j])
def test_a_fibre_that_is_an_affine_image_of_its_prediction_needs_only_the_first_nodes(factor):
    root = Piece(as_input((-1, 1)), -1.0, 1.0)
    prediction = Piecewise([root], [root.interpolate(np.exp(2 * root.x[:24, None]))])
    asked = set()

    def fibre(x):
        asked.update(x.tolist())
        return factor * np.exp(2 * x) + 5

    resolved = resolve(fibre, root, prediction, np.array([0.3]), Tolerance(1e-10, 0.0, 1e-16))
    x = np.linspace(-1, 1, 50)
    assert resolved.residual(x)[:, 0] == pytest.approx((factor - 1) * np.exp(2 * x) + 5, abs=1e-10)
    assert len(asked) == 4
