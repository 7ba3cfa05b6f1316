"""NumPy's narrow numbers mean what Python's do, extreme scales cancel, and wrong kinds of argument are named."""

import numpy as np
import pytest
from builders import random_train

import lowrank as lr


def ones(ndim, size=2):
    return lr.TensorTrain([np.ones((1, size, 1))] * ndim)


@pytest.mark.parametrize("bits", [np.int8(9), np.uint8(8), np.int32(31), np.int32(40), np.int64(63), np.int64(64)])
@pytest.mark.slow
def test_qtt_operators_take_numpy_bits(bits):
    x = ones(int(bits))
    assert lr.inner(x, lr.qtt.shift(bits) @ x) == pytest.approx(2 ** int(bits) - 1)
    assert lr.qtt.laplacian(bits, "neumann").ranks == lr.qtt.laplacian(int(bits), "neumann").ranks


@pytest.mark.parametrize("steps", [np.int8(-128), np.uint8(200), 255, 256, -300])
def test_a_shift_takes_numpy_steps(steps):
    assert np.array_equal(lr.qtt.shift(8, steps).to_dense(), np.eye(256, k=-int(steps)))


def test_a_narrow_rank_limit_does_not_wrap_around():
    x = random_train(np.random.default_rng(0), (10, 10, 10, 10), 90, float)
    narrow, wide = (lr.truncate(x + x, max_rank=limit) for limit in (np.int8(70), 70))
    assert all(map(np.array_equal, narrow.cores, wide.cores))


@pytest.mark.parametrize("kind", [lr.LowRankMatrix, lr.TensorTrain])
def test_a_single_precision_tolerance_serves_a_huge_norm(kind):
    x = kind.from_dense(1e60 * np.diag([1, 1e-2, 1e-4]), np.float32(1e-6))
    assert x.rank == 3
    assert lr.truncate(x, np.float32(1e-3)).rank == 2


def test_narrow_axes_and_counts_serve_a_long_train():
    x = ones(200)
    assert x.sum(axes=np.int8(-1)).ndim == 199
    assert np.isclose(lr.norm(x.orthogonalize(np.int8(-1)).cores[-1]), 2.0**100)
    assert x.sample(np.uint8(255), np.int8(1)).shape == (255, 200)
    A = lr.KroneckerOperator.from_terms(np.full(200, 2, np.int8), [(3, {np.int8(-1): np.eye(2)})])
    assert A.shape == (2**200, 2**200)


def test_indices_keep_their_values_in_any_integer_type():
    x = lr.TensorTrain([np.arange(300.0).reshape(1, -1, 1)])
    assert x.entries(np.array([[-1], [100]], np.int8)).tolist() == [299, 100]
    with pytest.raises(IndexError):
        x.entries(np.array([[2**64 - 1]], np.uint64))


def test_a_product_of_integer_arrays_does_not_wrap_around():
    x = np.array([100], np.int8)
    assert lr.multiply(x, x).tolist() == [10_000]


SCALES = [(np.float32, 1e20), (np.float32, 1e-25), (float, 1e170), (float, 1e-170), (float, 5e307)]


@pytest.mark.parametrize(("dtype", "scale"), SCALES)
@pytest.mark.parametrize("squared", [False, True])
@pytest.mark.parametrize("axis", [0, 1])
def test_samples_do_not_depend_on_the_scale(dtype, scale, squared, axis):
    cores = [np.array([1, 2, 3, 1], dtype).reshape(1, 4, 1)] * 2
    expected = lr.TensorTrain(cores).sample(100, squared=squared)
    cores[axis] = scale * cores[axis]
    assert np.array_equal(lr.TensorTrain(cores).sample(100, squared=squared), expected)


@pytest.mark.parametrize(("dtype", "scale"), SCALES[:-1])
def test_a_tiny_or_huge_train_can_be_normalised_and_then_multiplied(dtype, scale):
    core = np.array([3, 4], dtype).reshape(1, 2, 1)
    x = lr.TensorTrain([scale * core, core, core])
    unit = x / lr.norm(x)
    assert lr.inner(unit, unit) == pytest.approx(1, rel=1e-5)
    assert lr.multiply(unit, unit).sum() == pytest.approx(1, rel=1e-5)
    assert (unit * unit).sum() == pytest.approx(1, rel=1e-5)


@pytest.mark.parametrize(
    "call",
    [
        lambda: ones(2).inner(np.ones((2, 2))),
        lambda: ones(2).to_matrix().inner(ones(2)),
        lambda: lr.BlockVector([[1.0]]).inner(np.ones(1)),
        lambda: lr.TensorTrain.from_matrix(np.eye(2)),
        lambda: ones(2).to_matrix()[0, 0, 0],
        lambda: ones(2).to_matrix()[True],
    ],
)
def test_an_argument_of_the_wrong_kind_is_named(call):
    with pytest.raises(lr.InputTypeError):
        call()


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: lr.Sum.of([1], [ones(2), ones(2)]), "one weight for each"),
        (lambda: lr.Sum((1, 2), (ones(2),)), "one weight for each"),
        (lambda: lr.combine([], []), "at least one"),
        (lambda: ones(3).to_matrix(1.5), "split"),
        (lambda: ones(3).sum(weights=2.0), "weights must be a vector"),
        (lambda: lr.LowRankMatrix([[1, 2], [3]], [1]), "left is not a rectangular array"),
    ],
)
def test_a_wrong_value_is_named(call, message):
    with pytest.raises(lr.InputError, match=message):
        call()


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: lr.qtt.laplacian(2**40), "logarithm"),
        (lambda: lr.KroneckerOperator.from_terms([2, 2**40], [(1, {0: np.eye(2)})]), "longest axis"),
        (lambda: ones(3).sample(10**14), "draw fewer"),
    ],
)
def test_a_request_that_cannot_fit_is_refused_at_once(call, message):
    with pytest.raises(MemoryError, match=message):
        call()


def test_an_operator_without_a_shape_has_no_matrix():
    A = lr.BlockOperator([[lambda x: x]])
    for convert in (A.to_dense, A.to_sparse, A.to_linear_operator):
        with pytest.raises(lr.InputTypeError, match="no shape"):
            convert()


def test_a_block_that_writes_into_its_argument_changes_nothing_else():
    A = lr.BlockOperator([[lambda x: np.multiply(x, 2, out=x), None], [np.eye(3), np.eye(3)]])
    x = lr.solve(A, lr.BlockVector([[2, 4, 6], [1, 1, 1]]), "gmres").x
    assert np.allclose(x.to_dense(), [1, 2, 3, 0, -1, -2])


@pytest.mark.parametrize(
    "run",
    [
        lambda count: lr.approximate(
            lambda x: np.abs(x).sum(axis=1), [(-1, 1)] * 2, max_evaluations=count, check=False
        ),
        lambda count: lr.approximate(lambda x: x[:, 0], [(0, 1)], test_points=count),
        lambda count: lr.cross(lambda i: 1.0 + i.sum(axis=1), (3, 3), max_evaluations=count),
        lambda count: lr.solve(np.diag([1.0, 2.0, 3.0]), np.ones(3), maxiter=count),
        lambda count: lr.regress(np.arange(9), np.arange(9), maxiter=count),
    ],
)
def test_a_budget_may_be_a_whole_float(run):
    assert run(1e2).residual == run(np.float32(100)).residual == run(100).residual
    for count in (2.5, np.inf, np.nan, -1.0):
        with pytest.raises(lr.InputError, match="must be an integer"):
            run(count)
