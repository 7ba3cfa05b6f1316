"""Paths that only large matrices take, here forced on small ones."""

import signal
import subprocess
import sys
import time
from pathlib import Path

import numpy as np
import pytest
import scipy.sparse as sp
from builders import laplacian

import lowrank as lr
from lowrank.kernels import dense
from lowrank.runtime import memory
from lowrank.sparse import fused, lu
from lowrank.sparse.ordering import Graph

RNG = np.random.default_rng(0)


def cube(n):
    return sp.csc_array(sp.kronsum(sp.kronsum(laplacian(n), laplacian(n)), laplacian(n)))


def test_dissection_beats_minimum_degree_and_its_count_is_right():
    A, b = cube(22), RNG.random((22**3, 2))
    factors = lu.factorize(A)
    assert A @ factors.solve(b) == pytest.approx(b)
    assert Graph(A).entries == pytest.approx(factors.entries, rel=0.1)
    assert factors.entries < 0.9 * lu._by_diagonal(A).nnz


def test_factors_that_cannot_fit_are_refused_before_the_work(monkeypatch):
    lr.inverse(np.eye(2))
    monkeypatch.setattr(memory, "_limits", lambda: [(1e8, "this machine has")])
    monkeypatch.setattr(lu, "splu", None)
    with pytest.raises(MemoryError, match=r"sparse LU of a matrix with 42,875 unknowns needs 0\.\d+ GB"):
        lr.inverse(cube(35))


@pytest.mark.parametrize("form", ["csr", "csc"])
@pytest.mark.parametrize("width", [1, 7, 16, 37])
def test_sweeps_give_the_plain_products(form, width, monkeypatch):
    monkeypatch.setattr(fused, "_IN_CACHE", 1)
    matrices = [sp.random_array((300, 300), density=0.03, format=form, random_state=RNG) for _ in range(3)]
    tall, smalls, first = RNG.random((300, width)), RNG.random((3, width, 21)), RNG.random((300, 21))
    fused.add_products(matrices, tall, smalls, out := first.copy())
    assert np.allclose(out, first + sum(A @ tall @ small for A, small in zip(matrices, smalls)))
    if form == "csr":
        assert np.allclose(fused.projections(matrices, first, tall), [first.T @ A @ tall for A in matrices])


def test_projection_by_sweeps_solves_the_system(monkeypatch, compiled_loops):
    monkeypatch.setattr(fused, "_LARGE", 1)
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
    monkeypatch.setattr(dense, "_TRIANGULAR_FROM", 1)
    a, b = RNG.random((50, 7)), unit * form(RNG.random((7, 7)))
    assert np.allclose(dense.times_maybe_lower(a, b), a @ b)


@pytest.mark.skipif(sys.platform != "linux", reason="it reads /proc")
def test_a_process_that_is_told_to_end_while_metis_runs_ends():
    script = """
import scipy.sparse as sp
from lowrank.sparse.ordering import Graph
line = sp.diags([1.0, 1.0], [-1, 1], (50, 50))
Graph(sp.csr_array(sp.kronsum(sp.kronsum(line, line), line))).elimination_order()
"""

    def catches_it():
        mask = Path(f"/proc/{process.pid}/status").read_text().partition("SigCgt:")[2].split()[0]
        return int(mask, 16) >> (signal.SIGTERM - 1) & 1

    with subprocess.Popen([sys.executable, "-c", script]) as process:
        while process.poll() is None and not catches_it():
            time.sleep(0.01)
        process.terminate()
    assert process.returncode == -signal.SIGTERM
