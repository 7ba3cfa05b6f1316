import pickle
from functools import partial

import numpy as np
import pytest
import scipy.sparse as sp
from scipy.sparse.linalg import splu

import lowrank as lr
from lowrank.sparse.accelerator import accelerator
from lowrank.sparse.multigrid import interface
from lowrank.sparse.multigrid.iteration import Iteration, TooSlow

RNG = np.random.default_rng(0)


def cube(n=16, wind=0.0):
    line = sp.diags_array([-1.0 - wind, 2.0 + wind, -1.0], offsets=[-1, 0, 1], shape=(n, n))
    return sp.csr_array(sp.kronsum(sp.kronsum(line, line), line))


def errors(x, matrix, b):
    right = splu(sp.csc_array(matrix, dtype=x.dtype), "MMD_AT_PLUS_A").solve(b)
    return np.linalg.norm(x - right, axis=0) / np.linalg.norm(right, axis=0)


@pytest.fixture
def patient(monkeypatch):
    """Matrices this small would be factorised."""
    monkeypatch.setattr(interface, "_steps_that_pay", lambda *_: 20.0)


@pytest.mark.parametrize("rtol", [1e-2, 1e-9])
@pytest.mark.parametrize(("wind", "unit"), [(0, 1.0), (3, 1e-60), (0.3, -1e45)])
def test_the_error_follows_rtol_in_any_units_and_order(wind, unit, rtol, patient):
    order = RNG.permutation(16**3)
    A = unit * cube(wind=wind)[order][:, order]
    solver, b = lr.Multigrid(A, rtol=rtol), RNG.random((16**3, 35)) * np.logspace(-50, 50, 35)
    assert errors(solver.solve(b), A, b).max() < 2 * rtol
    assert errors(solver.solve_block(b, transposed=True), A.T, b).max() < 2 * rtol
    assert not solver.is_direct


def test_coupled_fields_are_each_solved(patient):
    A, identity = cube(12, 0.5), sp.eye_array(12**3)
    coupled, b = sp.block_array([[A, 0.3 * identity], [-0.3 * identity, A.T]]), RNG.random(2 * 12**3)
    solver = lr.Multigrid(coupled, fields=2)
    assert errors(solver.solve(b), coupled, b) < 1e-9 and not solver.is_direct


def test_zero_complex_and_no_columns_and_pickling(patient):
    solver, b = pickle.loads(pickle.dumps(lr.Multigrid(A := cube(10)))), RNG.random((1000, 3)) * [1j, 1 + 1j, 0]
    assert errors(solver.solve(b)[:, :2], A, b[:, :2]).max() < 1e-9 and not solver.solve(b)[:, 2].any()
    assert solver.solve(b[:, :0]).shape == (1000, 0)


@pytest.mark.parametrize("shift", [-0.3, -1.3, -3.1, -5.9, 1j])
def test_indefinite_and_complex_matrices_get_the_right_answer(shift, patient):
    A, b = cube(12) + shift * sp.eye_array(12**3), RNG.random(12**3)
    assert errors(lr.Multigrid(A).solve(b), A, b) < 1e-9


def test_a_failure_after_the_trial_still_gives_the_answer(patient, monkeypatch):
    def stall(*_):
        raise TooSlow

    solver, b = lr.Multigrid(A := cube(10)), RNG.random(1000)
    monkeypatch.setattr(Iteration, "solve", stall)
    assert not solver.is_direct and errors(solver.solve(b), A, b) < 1e-12 and solver.is_direct


def test_without_numba_it_factorises(patient, monkeypatch):
    monkeypatch.setattr(accelerator, "run", lambda *_: False)
    solver, b = lr.Multigrid(A := cube(10)), RNG.random(1000)
    assert errors(solver.solve(b), A, b) < 1e-12 and solver.is_direct


def test_the_steps_do_not_grow_with_the_mesh(patient):
    coarse, fine = (lr.Multigrid(cube(n))._iterations[False].steps for n in (18, 45))
    assert fine <= 1.5 * coarse


def test_it_serves_as_factorize(patient):
    A, b = cube(10), RNG.random((1000, 3))
    assert errors(lr.inverse(A, factorize=partial(lr.Multigrid, rtol=1e-11)) @ b, A, b).max() < 1e-10


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ({"fields": 3}, "multiple"),
        ({"block_size": 0}, "block_size"),
        ({"rtol": 2}, "rtol"),
        ({"coarse": np.eye(3)}, "coarse"),
    ],
)
def test_bad_options_are_named(options, cause):
    with pytest.raises(lr.InputError, match=cause):
        lr.Multigrid(cube(4), **options)


def test_a_singular_matrix_is_refused(patient):
    with pytest.raises(lr.SingularError):
        lr.Multigrid(sp.block_diag([cube(8), sp.csr_array((1, 1))]))


def volumes(n, conductivity, walls):
    """Finite volumes with harmonic means. `walls` adds to the diagonal."""
    step, identity = sp.diags_array([-1.0, 1.0], offsets=[0, 1], shape=(n - 1, n)), sp.eye_array(n)
    axes = ([step if j == k else identity for j in range(3)] for k in range(3))
    gradient = sp.vstack([sp.kron(sp.kron(a, b), c) for a, b, c in axes])
    return sp.csr_array(
        gradient.T @ sp.diags_array(2 / (abs(gradient) @ (1 / conductivity))) @ gradient + sp.diags_array(walls)
    )


@pytest.mark.parametrize("rtol", [1e-2, 1e-4])
@pytest.mark.parametrize("kind", ["floating", "insulated", "penalty", "identity rows"])
def test_modes_that_a_residual_hides(kind, rtol, patient):
    n = 32 if kind == "insulated" else 24
    x = np.indices([n] * 3).reshape(3, -1) / (n - 1)
    outer, inner = (x % 1 == 0).any(axis=0), (abs(x - 0.4) < 0.15).all(axis=0)
    walls = {"insulated": np.full(n**3, 1e-10), "penalty": 1e30 * outer}.get(kind, 1.0 * outer)
    A = volumes(n, 1 + 1e9 * inner * (kind == "floating"), walls)
    if kind == "identity rows":
        A = sp.diags_array(1e4 * ~outer) @ A + sp.diags_array(1.0 * outer)
    solver, known = lr.Multigrid(A, rtol=rtol), 1 + np.sin(3 * x).prod(axis=0)
    assert np.linalg.norm(solver.solve(A @ known) - known) < 3 * rtol * np.linalg.norm(known)
    assert kind == "floating" or not solver.is_direct
