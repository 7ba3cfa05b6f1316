import pickle

import numpy as np
import pytest
import scipy.sparse as sp
from builders import laplacian, output_of
from hypothesis import given
from hypothesis import strategies as st

import lowrank as lr
from lowrank.sparse import lu
from lowrank.sparse.accelerator import accelerator


@pytest.mark.parametrize("compiled", [False, True])
@pytest.mark.parametrize("diagonal", [0, 9])
def test_a_given_order_of_elimination_leaves_the_answer(compiled, diagonal, monkeypatch):
    monkeypatch.setattr(type(accelerator), "takes", lambda *_: compiled)
    rng = np.random.default_rng(0)
    A = (rng.random((40, 40)) < 0.2) * rng.standard_normal((40, 40)) + diagonal * np.eye(40)
    factors, b = lu.factorize(sp.csr_array(A), order=rng.permutation(40)), rng.standard_normal((40, 20))
    assert A @ pickle.loads(pickle.dumps(factors)).solve(b) == pytest.approx(b)
    assert A.T @ factors.solve(b, transposed=True) == pytest.approx(b)


def test_an_order_that_is_used_again_gives_the_same_fill():
    A = sp.kronsum(laplacian(20), laplacian(20))
    first = lu.factorize(A)
    assert lu.factorize(A, order=first.order).entries == first.entries < lu.factorize(A, order=np.arange(400)).entries


@pytest.mark.parametrize("form", [sp.csr_array, np.array])
@pytest.mark.parametrize("share", [0.99, 1.01])
def test_definiteness_is_decided_at_the_least_eigenvalue(form, share):
    A = sp.csr_array(laplacian(30)).toarray()
    assert lu.is_positive_definite(form(A - share * np.linalg.eigvalsh(A)[0] * np.eye(30))) == (share < 1)


@pytest.mark.parametrize("compiled", [False, True])
@pytest.mark.parametrize(("count", "diagonal"), [(1, 5), (3, 5), (12, 5), (12, 1e-12)])
def test_a_batch_solves_each_matrix(compiled, count, diagonal, monkeypatch):
    monkeypatch.setattr(type(accelerator), "takes", lambda *_: compiled)
    rng, first = np.random.default_rng(0), None
    pattern = sp.csr_array((rng.random((30, 30)) < 0.1) + np.eye(30) + np.roll(np.eye(30), 1, 0))
    for _ in range(2):
        matrices = rng.uniform(0.5, 1, (count, 30, 30)) * (pattern.toarray() > 0) * (1 + (diagonal - 1) * np.eye(30))
        first, b = lr.BatchLU(pattern, matrices[:, *pattern.nonzero()].T, reuse=first), rng.random((30, max(count, 2)))
        assert np.allclose(matrices @ first.solve(b).T[..., None], b.T[..., None])
        assert np.allclose(first.solve(b, transposed=True).T[:, None] @ matrices, b.T[:, None])
    with pytest.raises(lr.SingularError):
        lr.BatchLU(pattern, np.zeros((pattern.nnz, count)))
    with pytest.raises(ValueError, match="a row for each"):
        lr.BatchLU(pattern, np.ones((3, count)))


@pytest.mark.parametrize(("spread", "is_halved"), [(1, True), (1e-6, False)])
def test_single_precision_only_where_it_is_within_the_tolerance(spread, is_halved, monkeypatch):
    monkeypatch.setattr(type(accelerator), "takes", lambda *_: True)
    A, scales = sp.csr_array(sp.kronsum(laplacian(8), laplacian(8))), 1 + spread * np.linspace(0, 1, 8)
    exact, rounded = (lr.BatchLU(A, np.outer(A.data, scales), rtol=rtol) for rtol in (0, 1e-4))
    b = np.random.default_rng(0).random((64, 8))
    assert (rounded.nbytes < exact.nbytes) == is_halved
    assert np.allclose(A @ rounded.solve(b) * scales, b, atol=1e-5) and np.allclose(
        A @ exact.solve(b) * scales, b, atol=1e-12
    )


@given(st.integers(0, 10**6), st.sampled_from(["rows", "columns", "stored zeros", "equal rows"]))
def test_a_singular_matrix_is_named_singular(seed, kind):
    rng = np.random.default_rng(seed)
    size = rng.integers(3, 60)
    A = (rng.random((size, size)) < rng.uniform(0.02, 0.5)) + np.eye(size)
    chosen = rng.permutation(size)[: rng.integers(2, size)]
    if kind == "stored zeros":
        A = sp.csr_array(A)
        A.data[np.isin(A.tocoo().row, chosen)] = 0
    elif kind == "equal rows":  # beside the identity, so that they cancel exactly
        A = np.eye(size)
        A[np.ix_(chosen, chosen)] = 1
    else:
        A[chosen] = 0
    with pytest.raises(lr.SingularError):
        lu.factorize(sp.csr_array(A.T if kind == "columns" else A))


@pytest.mark.parametrize(
    ("failure", "raised"),
    [
        (RuntimeError("failed to factorize matrix at line 110 in file dsnode_bmod.c"), lr.SingularError),
        (RuntimeError("SUPERLU_MALLOC fails for buf in intCalloc() at line 173 in file memory.c"), MemoryError),
        (MemoryError(), MemoryError),
    ],
)
def test_superlus_failures_are_told_apart(failure, raised, monkeypatch):
    def fail(*arguments, **options):
        raise failure

    monkeypatch.setattr(lu, "splu", fail)
    with pytest.raises(raised):
        lu.factorize(sp.eye_array(3))


SINGULAR_PATTERNS = """
import numpy as np, scipy.sparse as sp, lowrank as lr
rng = np.random.default_rng(0)
for _ in range(200):
    A = (rng.random((40, 40)) < rng.uniform(0.02, 0.5)) + np.eye(40)
    A[rng.permutation(40)[: rng.integers(1, 40)]] = 0
    try:
        lr.inverse(sp.csr_array(A))
    except lr.SingularError:
        print(end=".")
"""


def test_superlu_stays_inside_its_arrays_on_singular_patterns():
    """Otherwise the BLAS prints complaints, or the process crashes."""
    assert output_of(SINGULAR_PATTERNS) == "." * 200
