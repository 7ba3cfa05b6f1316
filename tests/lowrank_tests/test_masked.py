"""A masked entry is no datum. Every way into the library must refuse it, and accept a mask that hides nothing."""

import numpy as np
import pytest
import tensorly
from builders import dense, ones
from scipy.sparse.linalg import LinearOperator

import lowrank as lr
from lowrank import checks

ROW = np.ma.array([1, 0, 1], mask=[False, True, False])


@pytest.mark.parametrize("values", [ROW, [ROW, ROW], ([[1, 1, 1], ROW],), [1, np.ma.masked, 1], np.ma.masked])
def test_the_shared_checks_find_a_mask_at_any_depth(values):
    with pytest.raises(lr.InputError, match=r"data has masked entries.*filled"):
        checks.as_array(values, "data")
    with pytest.raises(lr.InputError, match="data has masked entries"):
        checks.as_indices(values, (2, 2, 2), "data")


@pytest.mark.parametrize("mask", [np.ma.nomask, False])
def test_a_mask_that_hides_nothing_is_dropped(mask):
    array = checks.as_array(np.ma.array([1.0, 2.0], mask=mask), "data")
    assert type(array) is np.ndarray
    assert array.tolist() == [1.0, 2.0]


def hiding_one(values):
    """The entry under the mask is a valid one, so that only the mask can be the reason for a refusal."""
    array = np.ma.array(values, mask=False, copy=True)
    array.mask.flat[-1] = True
    return array


def hiding_nothing(values):
    return np.ma.array(values, mask=False, copy=True)


M = np.array([[4.0, 1, 0], [1, 3, 1], [0, 1, 5]])
V = np.array([1.0, 2, 3])
X = lr.LowRankMatrix(M, M)
T = lr.TensorTrain.from_matrix(X)
A = lr.KroneckerOperator([(M, None), (None, M)])


class Doubling(lr.Operator):
    shape, dtype = (3, 3), np.dtype(float)

    def apply(self, x):
        return 2 * np.asarray(x)


def saved(x):
    lr.save("saved.npz", x)
    return lr.load("saved.npz")


# Each call sends one array through m.
ALGEBRA = {
    "LowRankMatrix, left": lambda m: lr.LowRankMatrix(m(M), M),
    "LowRankMatrix, right": lambda m: lr.LowRankMatrix(M, [V, m(V)]),
    "LowRankMatrix.from_dense": lambda m: lr.LowRankMatrix.from_dense(m(M)),
    "matrix @ array": lambda m: X @ m(M),
    "array @ matrix": lambda m: m(M) @ X,
    "TensorTrain": lambda m: lr.TensorTrain([M[None], m(M[:, :, None])]),
    "TensorTrain.from_dense": lambda m: lr.TensorTrain.from_dense(m(M)),
    "index": lambda m: T[:, m([0, 2])],
    "entries": lambda m: T.entries(m([[0, 2]])),
    "entries, in a list": lambda m: T.entries([m([0, 2])]),
    "sum, one vector of weights": lambda m: T.sum(weights=m(V)),
    "sum, weights": lambda m: T.sum(weights=[V, m(V)]),
    "sum, axes": lambda m: T.sum(m([1])),
    "transpose": lambda m: T.transpose(m([1, 0])),
    "reshape": lambda m: T.reshape(m([9, 1])),
    "BlockVector": lambda m: lr.BlockVector([X, m(V)]),
    "vector + number": lambda m: T + m(2.0),
    "number - vector": lambda m: m(2.0) - X,
    "vector * number": lambda m: X * m(2.0),
    "vector / number": lambda m: T / m(2.0),
    "norm": lambda m: lr.norm(m(M)),
    "norm of a Sum": lambda m: lr.norm(lr.Sum((1, 1), (M, m(M)))),
    "inner, x": lambda m: lr.inner(m(M), M),
    "inner, y": lambda m: lr.inner(M, m(M)),
    "combine, vectors": lambda m: lr.combine([1, 2], [M, m(M)]),
    "combine, weights": lambda m: lr.combine(m([1, 2]), [T, T]),
    "truncate": lambda m: lr.truncate(m(M)),
    "multiply": lambda m: lr.multiply(M, m(M)),
    "KroneckerOperator": lambda m: lr.KroneckerOperator([(M, m(M))]),
    "from_terms, factor": lambda m: lr.KroneckerOperator.from_terms([3, 3], [(1, {1: m(M)})]),
    "from_terms, weight": lambda m: lr.KroneckerOperator.from_terms([3, 3], [(m(2.0), {1: M})]),
    "from_terms, shape": lambda m: lr.KroneckerOperator.from_terms(m([3, 3]), [(1, {1: M})]),
    "TTOperator, dense core": lambda m: lr.TTOperator([m(M[None, :, :, None])]),
    "TTOperator, core of objects": lambda m: lr.TTOperator([m(M[None, :, :, None].astype(object))]),
    "TTOperator, nested list": lambda m: lr.TTOperator([[[m(M)]]]),
    "BlockOperator": lambda m: lr.BlockOperator([[M, m(M)]]),
    "operator * number": lambda m: A * m(2.0),
    "KroneckerOperator @": lambda m: A @ m(M),
    "KroneckerOperator.apply": lambda m: A.apply(m(M)),
    "TTOperator @": lambda m: A.to_tt() @ m(M),
    "BlockOperator.apply": lambda m: lr.truncate(lr.BlockOperator([[Doubling()]]).apply(m(V))),
    "a user's operator @": lambda m: Doubling() @ m(V),
    "matvec": lambda m: A.matvec(m(M)),
    "rmatvec": lambda m: A.rmatvec(m(M)),
    "to_linear_operator": lambda m: A.to_linear_operator().matvec(m(M.ravel())),
    "a function's result": lambda m: lr.BlockOperator([[lambda x: m(x)]]) @ lr.BlockVector([V]),
    "a LinearOperator's result": lambda m: (
        lr.KroneckerOperator([[LinearOperator((3, 3), m, matmat=m, dtype=float)]]) @ V
    ),
    "save": lambda m: saved({"data": [m(M)]})["data"][0],
    "from_tensorly, TT": lambda m: lr.from_tensorly(tensorly.tt_tensor.TTTensor([M[None], m(M[:, :, None])])),
    "from_tensorly, CP": lambda m: lr.from_tensorly(tensorly.cp_tensor.CPTensor((m(V), [M, M]))),
    "from_tensorly, Tucker": lambda m: lr.from_tensorly(tensorly.tucker_tensor.TuckerTensor((m(M), [M, M]))),
}
CALLS = ALGEBRA


def as_numbers(answer):
    return answer.to_dense() if hasattr(answer, "to_dense") else answer


@pytest.mark.parametrize("call", CALLS.values(), ids=CALLS)
def test_every_way_in(call, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    with pytest.raises(lr.InputError, match="has masked entries"):
        call(hiding_one)
    answer = as_numbers(call(hiding_nothing))
    assert not isinstance(answer, np.ma.MaskedArray)
    np.testing.assert_allclose(answer, as_numbers(call(np.array)), atol=1e-12)


def test_an_entry_that_is_masked_later_in_a_shared_factor():
    factor = hiding_nothing(M)
    operator = lr.KroneckerOperator([(factor, M)])
    assert np.allclose(dense(operator @ ones([3, 3])), M @ np.ones((3, 3)) @ M.T)
    factor[0, 0] = np.ma.masked
    with pytest.raises(lr.InputError, match="factor 0 of term 0 has masked entries"):
        operator @ ones([3, 3])
