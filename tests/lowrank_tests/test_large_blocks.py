"""Paths that only large matrices take, here forced on small ones."""

import numpy as np
import pytest
import scipy.sparse as sp
from builders import laplacian

import lowrank as lr
from lowrank.kernels import dense
from lowrank.sparse import fused

RNG = np.random.default_rng(0)


def cube(n):
    return sp.csc_array(sp.kronsum(sp.kronsum(laplacian(n), laplacian(n)), laplacian(n)))


@pytest.mark.parametrize("form", ["csr", "csc"])
@pytest.mark.parametrize("width", [1, 7, 16, 37])
def test_sweeps_give_the_plain_products(form, width, monkeypatch):
    monkeypatch.setattr(fused, "_CACHED_ENTRIES", 1)
    matrices = [sp.random_array((300, 300), density=0.03, format=form, random_state=RNG) for _ in range(3)]
    tall, smalls, first = RNG.random((300, width)), RNG.random((3, width, 21)), RNG.random((300, 21))
    fused.add_products(matrices, tall, smalls, out := first.copy())
    assert np.allclose(out, first + sum(A @ tall @ small for A, small in zip(matrices, smalls)))
    if form == "csr":
        assert np.allclose(fused.projections(matrices, first, tall), [first.T @ A @ tall for A in matrices])


def test_projection_by_sweeps_solves_the_system(monkeypatch, compiled_loops):
    monkeypatch.setattr(fused, "_MIN_BLOCK_ENTRIES", 1)
    A = sp.csr_array(cube(6))
    mixes = [np.eye(40), *(0.02 * RNG.standard_normal((2, 40, 40)))]
    operator = lr.KroneckerOperator(
        [[A * RNG.uniform(0.9, 1, A.shape).mean(0) if k else A, mix] for k, mix in enumerate(mixes)]
    )
    b = lr.LowRankMatrix(RNG.random((216, 2)), RNG.random((40, 2)))
    x = lr.solve(operator, b, "projection", lr.mean_based(operator), rtol=1e-8).x
    assert np.allclose(operator @ x.to_dense(), b.to_dense(), atol=1e-6) and "add_csr_product" in compiled_loops


class ByBlocks:
    def __init__(self, matrix):
        self.matrix = matrix.toarray()

    def solve_block(self, block, transposed):
        return np.linalg.solve(self.matrix.T if transposed else self.matrix, block)


def test_a_users_block_solver_gets_all_columns():
    A, b = sp.csr_array(RNG.random((9, 9)) + 9 * np.eye(9)), RNG.random((9, 4)) + 1j
    inverse = lr.inverse(A, factorize=ByBlocks)
    assert np.allclose(A @ (inverse @ b), b) and np.allclose(A.T @ (inverse.T @ b), b)


@pytest.mark.parametrize("unit", [1, 1j])
@pytest.mark.parametrize("form", [np.tril, np.array])
def test_a_triangular_product_is_the_plain_one(form, unit, monkeypatch):
    monkeypatch.setattr(dense, "_MIN_TRIANGULAR_WORK", 1)
    a, b = RNG.random((50, 7)), unit * form(RNG.random((7, 7)))
    assert np.allclose(dense.times_maybe_lower(a, b), a @ b)
