"""Each part of cross on its own, against dense arrays."""

import numpy as np
import pytest
from builders import entries, random_train
from hypothesis import given
from hypothesis import strategies as st

import lowrank as lr
from lowrank.solvers.cross.black_box import BlackBox, BudgetSpent, all_indices
from lowrank.solvers.cross.estimator import ErrorEstimator, sampled_error
from lowrank.solvers.cross.guide import Guide, is_concentrated
from lowrank.solvers.cross.modes import ModeSearch
from lowrank.solvers.cross.noise import noise_level
from lowrank.solvers.cross.proposals import Product, TemperedTrain, Uniform
from lowrank.solvers.cross.schedule import RankSchedule
from lowrank.solvers.cross.tt_cross import Enrichment, TTCross, maxvol

SEEDS = st.integers(0, 10**6)


def boxed(train):
    return BlackBox(train.entries, train.shape, 10**7)


def bump(centre, width, size=21):
    return lr.TensorTrain([np.exp(-(((np.arange(size) - c) / width) ** 2))[None, :, None] for c in centre])


def spike(index, size):
    return lr.TensorTrain([np.eye(size)[k][None, :, None] for k in index])


def no_indices(shape):
    return np.zeros((0, len(shape)), np.int64)


def test_the_black_box_caches_and_keeps_its_budget():
    f = BlackBox(lambda i: i @ [10, 1], (9, 9), 3)
    assert f(np.array([[1, 2], [3, 4], [1, 2]])).tolist() == [12, 34, 12]
    with pytest.raises(BudgetSpent):
        f(np.array([[5, 5], [6, 6]]))
    assert f(np.array([[3, 4], [5, 5]])).tolist() == [34, 55]
    assert np.array_equal(f.indices_of(np.arange(3)) @ [10, 1], f.values)


@given(SEEDS, st.integers(1, 12), st.sampled_from([float, complex]))
def test_maxvol_finds_a_dominant_submatrix(seed, rank, dtype):
    matrix = entries(np.random.default_rng(seed), (200, rank), dtype)
    assert np.abs(matrix @ np.linalg.inv(matrix[maxvol(matrix)])).max() <= 1.05


@pytest.mark.parametrize("dtype", [float, complex])
def test_one_sweep_recovers_a_train_from_few_entries(dtype):
    rng = np.random.default_rng(0)
    exact = random_train(rng, (7, 9, 8, 6, 9, 7), 5, dtype)
    f = boxed(exact)
    x = TTCross(f, rng).sweep(None, Enrichment(Uniform(f.shape), no_indices(f.shape)), 1e-12, 20)
    assert x.ranks == exact.ranks and (x - exact).norm() < 1e-11 * exact.norm()
    assert f.evaluations < 2 * sum(core.size for core in exact.cores)


@pytest.mark.parametrize("concentrated", [False, True])
def test_the_threshold_of_a_sweep_applies_to_the_true_singular_values(concentrated):
    rng = np.random.default_rng(0)
    left, right = (np.linalg.qr(rng.standard_normal((300, 30)))[0] for _ in range(2))
    exact = lr.TensorTrain([(left * 0.5 ** np.arange(30))[None], right.T[:, :, None]])
    proposal = TemperedTrain(exact) if concentrated else Uniform(exact.shape)
    enrichment = Enrichment(proposal, no_indices(exact.shape), concentrated)
    rank = TTCross(boxed(exact), rng).sweep(exact, enrichment, 0.5**11.5, 40).rank
    assert abs(rank - 12) <= 1


def test_the_superblock_reaches_the_tails_of_a_chain():
    grid = np.linspace(-6, 6, 24)
    step = np.exp(-((grid - 0.6 * grid[:, None]) ** 2))[:, :, None]
    exact = lr.TensorTrain([np.diag(np.exp(-(grid**2)))[None], *[step * np.eye(24)] * 8, step])
    guess = lr.truncate(exact, 1e-2)

    def error(concentrated):
        enrichment = Enrichment(TemperedTrain(guess), no_indices(exact.shape), concentrated)
        x = TTCross(boxed(exact), np.random.default_rng(0)).sweep(guess, enrichment, 1e-10, 24)
        return (x - exact).norm() / exact.norm()

    assert error(True) < 1e-5 and error(False) > 1e-3


def test_a_required_index_keeps_a_mode_far_below_the_threshold():
    high = bump([4] * 6, 1.0)
    exact = high + 1e-9 * bump([16] * 6, 1.0)
    enrichment = Enrichment(TemperedTrain(high), np.array([[16] * 6]), is_concentrated=True)
    guess = high + bump([16] * 6, 1.0)
    x = TTCross(boxed(exact), np.random.default_rng(0)).sweep(guess, enrichment, 1e-4, 10)
    assert x[(16,) * 6] == pytest.approx(1e-9, rel=1e-4)


@pytest.mark.parametrize("kind", ["uniform", "product", "squares", "entries"])
def test_a_proposal_draws_with_the_probabilities_that_it_states(kind):
    rng = np.random.default_rng(0)
    shape = (3, 4, 2, 3)
    train = lr.TensorTrain([core**4 for core in random_train(rng, shape, 2).cores])
    proposal = {
        "uniform": Uniform(shape),
        "product": Product([rng.random(size) for size in shape]),
        "squares": TemperedTrain(train),
        "entries": TemperedTrain(train, squared=False),
    }[kind]
    probabilities = np.exp(proposal.log_conditionals(all_indices(shape)).sum(axis=1))
    draws = proposal.draw(20_000, rng)
    counts = np.bincount(np.ravel_multi_index(draws.indices.T, shape), minlength=72)
    assert probabilities.sum() == pytest.approx(1, rel=1e-6)
    assert np.all(np.abs(counts - 20_000 * probabilities) < 5 * np.sqrt(20_000 * probabilities + 1))
    assert np.allclose(draws.log_conditionals, proposal.log_conditionals(draws.indices))


@given(SEEDS, st.sampled_from([1e-150, 1.0, 1e150]))
def test_the_uniform_estimate_is_the_true_error(seed, unit):
    rng = np.random.default_rng(seed)
    exact = unit * (random_train(rng, (12,) * 4, 6) + 0.1)
    x = exact + 1e-3 * unit * random_train(rng, exact.shape, 6)
    estimate = ErrorEstimator(boxed(exact), 2000, 1e-8, rng).uniform(x)
    error = (x - exact).norm() / exact.norm()
    assert estimate.error == pytest.approx(error, rel=0.25)
    assert max(0.95 * error, 1.02 * estimate.error) < estimate.bound < 1.5 * error


def test_importance_sampling_measures_an_error_that_uniform_samples_miss():
    exact = bump([10] * 15, 1.5)
    x = bump([10.01] * 15, 1.5)
    mixture = [(Uniform(x.shape), 1500), (TemperedTrain(x), 500), (TemperedTrain(x, squared=False), 1000)]
    estimate = sampled_error(x, boxed(exact), mixture, np.random.default_rng(0), with_sum=True)
    assert estimate.error == pytest.approx((x - exact).norm() / exact.norm(), rel=0.15)
    assert estimate.sum_error == 0


def test_proposals_with_unequal_shares_of_the_samples_give_no_bias():
    first = bump([4] * 10, 1.5)
    second = bump([16] * 10, 1.5)
    mixture = [(TemperedTrain(first), 300), (TemperedTrain(second), 2700)]
    x = 1.01 * first + second
    estimate = sampled_error(x, boxed(first + second), mixture, np.random.default_rng(0), with_sum=False)
    assert estimate.error == pytest.approx(0.01 / np.sqrt(2), rel=0.1)


def test_a_missing_low_mode_shows_in_the_sum():
    x = bump([4] * 20, 0.7)
    low = bump([13] * 20, 3.0)
    exact = x + low * (x.sum() / low.sum())
    mixture = [(TemperedTrain(x), 1000), (Product([core.ravel() for core in low.cores]), 1000)]
    estimate = sampled_error(x, boxed(exact), mixture, np.random.default_rng(0), with_sum=True)
    assert estimate.error < 1e-4 and 0.35 < estimate.sum_error < 0.55


def test_an_error_at_a_known_entry_counts_though_no_sample_meets_it():
    place = [1, 8, 3, 0, 9, 2, 5, 7]
    x = lr.TensorTrain([np.ones((1, 10, 1))] * 8)
    f = boxed(x + 100 * spike(place, 10))
    f(np.array([place]))
    estimate = ErrorEstimator(f, 500, 1e-8, np.random.default_rng(0)).uniform(x)
    assert estimate.error == pytest.approx(0.01) and estimate.worst[0].tolist() == place


def test_the_error_of_a_truncation_counts_though_no_sample_meets_it():
    x = bump([4] * 10, 1.0)
    exact = x + 1e-3 * spike([17] * 10, 21)
    estimator = ErrorEstimator(boxed(exact), 500, 1e-8, np.random.default_rng(0))
    estimate = estimator.concentrated(x, exact, exact + 1e-6 * x, [], with_sum=False)
    assert estimate.error == pytest.approx(1e-3 / exact.norm(), rel=1e-3)


def test_a_sweep_that_changed_much_is_trusted_only_if_it_is_exact():
    exact = bump([10] * 5, 2.0)
    estimator = ErrorEstimator(boxed(exact), 500, 1e-6, np.random.default_rng(0))
    close = (1 + 1e-9) * exact
    assert estimator.concentrated(close, close, None, [], with_sum=False).bound > 1e-3
    assert estimator.concentrated(close, close, exact, [], with_sum=False).bound < 1e-8
    assert estimator.concentrated(exact, exact, None, [], with_sum=False).bound < 1e-13


@pytest.mark.parametrize("level", [0, 1e-9, 1e-4])
def test_the_noise_level_is_measured(level):
    rng = np.random.default_rng(0)
    f = BlackBox(lambda i: (1 + level * rng.standard_normal(len(i))) / (5 + i.sum(axis=1)), (16,) * 8, 10**7)
    assert noise_level(f, Uniform(f.shape), rng) == pytest.approx(level, rel=0.15, abs=1e-14)


def test_a_kink_is_not_noise():
    weights = np.sqrt(np.arange(1, 9))
    f = BlackBox(lambda i: np.abs((i - 7.5) @ weights), (16,) * 8, 10**7)
    assert noise_level(f, Uniform(f.shape), np.random.default_rng(0)) == 0


def searched(exact, rng):
    f = boxed(exact)
    search = ModeSearch(f, rng)
    search.run(no_indices(f.shape), Uniform(f.shape).draw(500, rng).indices)
    return f, search


@pytest.mark.parametrize("seed", range(4))
def test_the_search_finds_every_mode_of_a_mixture(seed):
    rng = np.random.default_rng(seed)
    centres = rng.integers(2, 19, (4, 12))
    heights = [1, -1e-2, 1e-4, 1e-6]
    _, search = searched(sum(height * bump(centre, 1.5) for height, centre in zip(heights, centres)), rng)
    modes = search.significant_modes(1e-7)
    assert [mode.peak.tolist() for mode in modes] == centres.tolist()
    assert [np.exp(mode.log_height) for mode in modes] == pytest.approx(np.abs(heights))
    assert len(search.significant_modes(1e-3)) == 2


def test_the_guide_adds_only_the_modes_that_a_train_lacks():
    first = bump([4] * 8, 1.5)
    exact = first + 1e-3 * bump([16] * 8, 1.5)
    f, search = searched(exact, np.random.default_rng(0))
    guide = Guide(f, search, 1e-6)
    assert guide.completed(exact, no_indices(f.shape)) is exact
    completed = guide.completed(first, no_indices(f.shape))
    assert completed[(16,) * 8] == pytest.approx(completed[(4,) * 8]) and guide.added_peaks.tolist() == [[16] * 8]


def test_what_counts_as_concentrated():
    values = np.random.default_rng(0).standard_normal(1000)
    assert not is_concentrated(values, values)
    assert is_concentrated(values**9, values**9)
    assert is_concentrated(values, np.append(values, 1e3))
    assert is_concentrated(0 * values, 0 * values)


def test_the_schedule_waits_while_the_ranks_can_grow():
    schedule = RankSchedule(BlackBox(np.sum, (4,) * 10, 10**7), 1e-8, None)
    ranks = [0]
    failure = None
    while failure is None:
        ranks.append(schedule.plan(ranks[-1])[1])
        failure = schedule.observe(1.0, ranks[-1], ranks[-1])
    assert failure == "budget" and ranks[:4] == [0, 16, 48, 112] and 40 * ranks[-1] ** 2 > 0.7e7
