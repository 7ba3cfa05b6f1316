"""Kronecker products, the identity, and operators to and from trains and dense matrices."""

import numpy as np
import pytest
import scipy.sparse as sp
from builders import entries, laplacian, ones, random_train
from hypothesis import given
from hypothesis import strategies as st
from operator_cases import cases
from scipy.sparse.linalg import aslinearoperator

import lowrank as lr


@given(cases, cases)
def test_kron_of_operators_is_that_of_their_matrices(first, second):
    A, a, noise_a = first.build()
    B, b, noise_b = second._replace(sizes=second.sizes[:2]).build()
    product = lr.kron(A, B)
    noise = noise_a * np.linalg.norm(b) + noise_b * np.linalg.norm(a)
    assert np.linalg.norm(product.to_dense() - np.kron(a, b)) <= noise
    assert product.row_shape == A.row_shape + B.row_shape
    assert product.dtype == np.result_type(A.dtype, B.dtype)

    rng = np.random.default_rng(first.seed)
    x, y = random_train(rng, A.column_shape, 2), random_train(rng, B.column_shape, 2, complex)
    joined = np.kron(x.to_dense().ravel(), y.to_dense().ravel())
    image = (product @ lr.kron(x, y)).to_dense().ravel()
    assert np.linalg.norm(image - np.kron(a, b) @ joined) <= 10 * noise * np.linalg.norm(joined)


def test_kron_stays_kronecker_unless_the_terms_multiply():
    D = laplacian(3)
    one, two = lr.KroneckerOperator([[D]]), lr.KroneckerOperator([(D, None), (None, D)])
    assert len(lr.kron(one, two + two, 0 * one).terms) == 4
    assert lr.kron(*[two] * 40).ranks == (1, 2) * 40 + (1,)


def test_kron_keeps_weights_whose_product_is_out_of_range():
    one = lr.KroneckerOperator([[np.ones((1, 1))]])
    product = lr.kron(1e-200 * one, 1e-200 * one, 1e200 * one, 1e200 * one)
    assert lr.norm(product.to_train()) == pytest.approx(1)


def test_kron_shares_factors_as_its_parts_do():
    D = np.eye(2)
    A = lr.KroneckerOperator([(D, aslinearoperator(np.eye(3)))])
    following, derived = lr.kron(A, A), lr.kron(A, lr.TTOperator.identity([2]))
    D *= 2
    assert np.array_equal(following.to_dense(), 4 * np.eye(36))
    with pytest.raises(lr.InputError, match="changed in place"):
        derived.to_dense()


@given(cases)
def test_the_train_holds_each_factor_row_by_row(case):
    A, a, noise = case.build()
    x = A.to_train()
    rows, columns = np.indices(a.shape).reshape(2, -1)
    row_indices = np.transpose(np.unravel_index(rows, A.row_shape))
    column_indices = np.transpose(np.unravel_index(columns, A.column_shape))
    assert np.linalg.norm(x.entries(row_indices * A.column_shape + column_indices) - a.ravel()) <= noise
    back = lr.TTOperator.from_train(x, A.row_shape)
    assert (back.column_shape, back.ranks, back.dtype) == (A.column_shape, x.ranks, A.dtype)
    assert np.linalg.norm(back.to_dense() - a) <= noise


@given(cases, st.sampled_from([1e-10, 1e-2, 0.3]))
def test_from_dense_keeps_its_bound_and_finds_the_ranks(case, rtol):
    A, a, _ = case._replace(dtype=complex).build()
    B = lr.TTOperator.from_dense(a, A.row_shape, rtol, column_shape=A.column_shape)
    assert np.linalg.norm(B.to_dense() - a) <= rtol * np.linalg.norm(a)
    assert max(B.ranks) <= case.rank


def test_from_dense_takes_a_sparse_matrix_and_copies_a_dense_one():
    assert lr.TTOperator.from_dense(laplacian(32), [2] * 5).ranks == (1, 3, 3, 3, 3, 1)
    matrix = entries(np.random.default_rng(0), (3, 3))
    A, before = lr.TTOperator.from_dense(matrix, [3]), matrix.copy()
    matrix[:] = 0
    assert np.array_equal(A.to_dense(), before)


def test_the_identity_is_sparse_and_has_the_precision_asked_for():
    assert np.array_equal((0.1 * lr.TTOperator.identity([2, 3])).to_dense(), 0.1 * np.eye(6))
    assert lr.TTOperator.identity([2], np.complex64).dtype == np.complex64
    assert lr.TTOperator.identity([10**5] * 2).cores[1][0][0].nnz == 10**5


FREE = lr.KroneckerOperator([(np.eye(2), aslinearoperator(np.eye(2)))])


@pytest.mark.parametrize(
    ("call", "error", "cause"),
    [
        (lr.kron, lr.InputError, "at least one"),
        (lambda: lr.kron(ones([2]), FREE), lr.InputTypeError, "not TensorTrain and KroneckerOperator"),
        (lambda: lr.kron(FREE, np.eye(2)), lr.InputTypeError, "ndarray"),
        (FREE.to_train, lr.InputTypeError, "axis 1 is matrix-free"),
        (lambda: lr.TTOperator.identity([10**6]).to_train(), MemoryError, "keep it as an operator"),
        (lambda: lr.TTOperator.identity([2, 0]), lr.InputError, "each size"),
        (lambda: lr.TTOperator.identity([10**14]), MemoryError, "longest axis"),
        (lambda: lr.TTOperator.from_train(ones([4, 6]), [2, 4]), lr.InputError, "divisor"),
        (lambda: lr.TTOperator.from_train(ones([4, 6]), [2]), lr.InputError, "divisor"),
        (lambda: lr.TTOperator.from_train(np.ones(4), [2]), lr.InputTypeError, "TensorTrain"),
        (lambda: lr.TTOperator.from_dense(np.ones((4, 6)), [2, 2]), lr.InputError, "column_shape"),
        (lambda: lr.TTOperator.from_dense(np.ones((4, 6)), [2, 2], column_shape=[6]), lr.InputError, "equally many"),
        (lambda: lr.TTOperator.from_dense([[np.nan]], [1]), lr.InputError, "NaN"),
        (lambda: lr.TTOperator.from_dense(sp.eye_array(10**6), [1000, 1000]), MemoryError, "dense copy"),
    ],
)
def test_bad_input_is_refused_with_its_cause(call, error, cause):
    with pytest.raises(error, match=cause):
        call()
