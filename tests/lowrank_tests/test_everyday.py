"""What people do with a train every day, against dense NumPy."""

import itertools

import numpy as np
import pytest
import scipy.sparse as sp
from builders import dense, entries, ones, random_train, random_vector, relative_error
from hypothesis import given
from hypothesis import strategies as st

import lowrank as lr

seeds, ranks, dtypes = st.integers(0, 2**32), st.integers(1, 5), st.sampled_from([float, complex])
shapes = st.lists(st.integers(1, 5), min_size=1, max_size=5).map(tuple)


@given(seeds, shapes, ranks, dtypes, st.integers(1, 60))
def test_operators_from_terms_and_their_expectations(seed, shape, rank, dtype, count):
    rng = np.random.default_rng(seed)
    x, terms = random_train(rng, shape, rank, dtype), []
    image = np.zeros(shape, complex)
    for _ in range(count):
        axes = rng.permutation(len(shape))[: rng.integers(0, 4)]
        terms.append((rng.normal(), {axis: entries(rng, (shape[axis],) * 2, dtype) for axis in axes}))
        part = terms[-1][0] * dense(x)
        for axis, matrix in terms[-1][1].items():
            part = np.moveaxis(np.tensordot(matrix, part, (1, axis)), 0, axis)
        image += part
    H, expected = lr.KroneckerOperator.from_terms(shape, terms), np.vdot(dense(x), image) / lr.norm(x) ** 2
    assert relative_error(H @ x, image) < 1e-11
    for operator, vector in ((H, 1e200 * x), (H.to_tt(), x), (H, dense(x)), (lambda v: H @ v, x)):
        assert lr.expectation(operator, vector) == pytest.approx(expected, rel=1e-9)


@pytest.mark.parametrize("terms", [[], [{0: np.eye(2)}], [(1, {2: np.eye(2)})], [(1, {1: np.eye(2)})], [(np.nan, {})]])
def test_bad_terms_are_refused(terms):
    with pytest.raises(lr.InputError):
        lr.KroneckerOperator.from_terms([2, 3], terms)


@given(seeds, st.integers(1, 5), ranks, dtypes, st.sampled_from([None, 0, 1, 2]), st.booleans())
def test_correlations(seed, sites, rank, dtype, within, is_same):
    rng = np.random.default_rng(seed)
    x, (A, B) = random_train(rng, [3] * sites, rank, dtype), entries(rng, (2, 3, 3), dtype)
    B, v = A if is_same else B, dense(x).ravel() / lr.norm(x)

    def on(matrix, i):
        return sp.kron(sp.kron(sp.eye_array(3**i), matrix), sp.eye_array(3 ** (sites - 1 - i)), "csr")

    expected = np.array([[np.vdot(v, on(A, i) @ (on(B, j) @ v)) for j in range(sites)] for i in range(sites)])
    expected[abs(np.subtract(*np.indices(expected.shape))) > (sites if within is None else within)] = np.nan
    assert np.allclose(lr.correlations(x, A, sp.csr_array(B), within=within), expected, equal_nan=True)
    assert np.allclose(lr.correlations(x, A), [np.vdot(v, on(A, i) @ v) for i in range(sites)])


def test_a_long_train_whose_norm_overflows():
    x = ones([10] * 700)
    assert lr.correlations(x, np.diag(np.arange(10)))[350] == pytest.approx(4.5)
    assert x.sample(40).mean() == pytest.approx(4.5, abs=0.1) and x.sample(40, squared=True).std() > 2.8


@given(seeds, shapes, ranks, dtypes, st.sampled_from([0, 0.2]))
def test_singular_values_transposes_and_diagonals(seed, shape, rank, dtype, rtol):
    rng = np.random.default_rng(seed)
    x, y, axes = random_train(rng, shape, rank, dtype), random_train(rng, shape, 2), rng.permutation(len(shape))
    assert len(x.singular_values()) == len(shape) - 1
    for split, values in enumerate(x.singular_values(), 1):
        expected = np.linalg.svd(dense(x).reshape(np.prod(shape[:split]), -1), compute_uv=False)
        assert np.allclose(values, expected[: len(values)]) and np.allclose(expected[len(values) :], 0)
    moved = x.transpose(axes, rtol)
    assert (
        moved.shape == tuple(shape[k] for k in axes) and relative_error(moved, dense(x).transpose(axes)) < rtol + 1e-12
    )
    D = lr.TTOperator.diagonal(x)
    assert D.ranks == x.ranks and relative_error(lr.truncate(D.H.apply(y), 0), dense(x).conj() * dense(y)) < 1e-12
    assert relative_error((D @ D + 2 * D) @ y, (dense(x) + 2) * dense(x) * dense(y)) < 1e-11


@pytest.mark.parametrize("kind", ["matrix", "train"])
def test_adding_a_constant(kind):
    x = random_vector(kind, np.random.default_rng(0), (4, 5), 2, np.float32)
    for got, expected in ((x + 1, dense(x) + 1), (1j - x, 1j - dense(x)), (np.float64(2) + x - 3, dense(x) - 1)):
        assert relative_error(got, expected) < 1e-6
    assert (x + 1).dtype == np.float32 and sum([x]).rank == 2
    assert relative_error(1 - lr.BlockVector([x, np.ones(2)]), np.append(1 - dense(x), [0, 0])) < 1e-6


@pytest.mark.parametrize("shape", [(7,), (3, 1, 4), (6,) * 8, (2,) * 20])
@pytest.mark.parametrize("kind", ["signed", "positive", "shifted", "peaks"])
def test_the_greatest_and_least_entry(shape, kind, monkeypatch):
    for seed in range(3):
        rng = np.random.default_rng(seed)
        x = random_train(rng, shape, 4)
        peaks = (lr.TensorTrain(rng.random((1, n, 1)) ** 4 for n in shape) for _ in range(3))
        x = {"signed": x, "positive": lr.TensorTrain(map(abs, x.cores)), "shifted": x - 50, "peaks": sum(peaks)}[kind]
        array = dense(x)
        for exact_up_to in (2**21, 0):
            monkeypatch.setattr("lowrank.formats.train.extremes._EXACT_UP_TO", exact_up_to)
            found = array[x.argmin()], array[x.argmax()]
            assert found == pytest.approx((array.min(), array.max()), rel=0, abs=1e-9 * np.ptp(array))


@pytest.mark.parametrize("squared", [False, True])
def test_samples_follow_the_entries(squared):
    x = random_train(np.random.default_rng(0), (3, 4, 2), 3, complex)
    x = x if squared else lr.TensorTrain(map(abs, x.cores)).orthogonalize(1)
    weights, counts = abs(dense(x)) ** (1 + squared), np.zeros(x.shape)
    np.add.at(counts, tuple(x.sample(50_000, squared=squared).T), 1)
    expected = 50_000 * weights / weights.sum()
    assert ((counts - expected) ** 2 / expected).sum() < 55  # χ² with 23 degrees of freedom, at 2e-4
    assert not np.array_equal(x.sample(9, 1, squared=squared), x.sample(9, 2, squared=squared))


@pytest.mark.parametrize(
    "x", [0 * ones([3, 3]), -ones([3, 3]), 1j * ones([3]), lr.TensorTrain.from_dense([[3, -1], [1, 1]])]
)
def test_what_is_no_distribution_is_refused(x):
    with pytest.raises(lr.InputError):
        x.sample(100)


@pytest.mark.parametrize("bits", [1, 2, 5])
def test_qtt_shifts_and_laplacians(bits):
    n = 2**bits
    for steps, periodic in itertools.product([0, 1, -1, 3, -11, n, 70], [False, True]):
        expected = np.roll(np.eye(n), steps, 0) if periodic else np.eye(n, k=-steps)
        assert np.array_equal(lr.qtt.shift(bits, steps, periodic=periodic).to_dense(), expected)
    differences = {"dirichlet": np.diff(np.eye(n + 2)[:, 1:-1], axis=0), "neumann": np.diff(np.eye(n), axis=0)}
    for boundary, D in (differences | {"periodic": np.eye(n) - np.roll(np.eye(n), 1, 0)}).items():
        assert np.allclose(lr.qtt.laplacian(bits, boundary).to_dense(), D.T @ D, atol=1e-14)
    assert max(lr.qtt.laplacian(40).ranks) == 3


@given(seeds, st.integers(1, 11), dtypes, st.booleans())
def test_the_qtt_fourier_transform(seed, bits, dtype, inverse):
    x = random_train(np.random.default_rng(seed), [2] * bits, 3, dtype)
    expected = (np.fft.ifft if inverse else np.fft.fft)(dense(x).ravel())
    assert relative_error(lr.qtt.fourier(x, 1e-12, inverse=inverse), expected) < 2e-12


def test_a_wave_on_forty_bits_has_one_frequency():
    wave = lr.TensorTrain(
        [np.exp(2j * np.pi * (12345 * 0.5**k % 1) * np.arange(2))[None, :, None] for k in range(1, 41)]
    )
    spectrum = lr.qtt.fourier(wave)
    assert spectrum.rank == 1 and spectrum[tuple(map(int, f"{12345:040b}"))] == pytest.approx(2**40, rel=1e-10)
