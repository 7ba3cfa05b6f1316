"""`solve` with each method forced in turn, on each format that it serves, against a dense solution."""

import functools

import numpy as np
import pytest
from builders import dense, entries, random_vector, relative_error
from hypothesis import given, settings
from hypothesis import strategies as st

import lowrank as lr

SERVED = {
    **dict.fromkeys(["auto", "cg", "minres", "gmres", "bicgstab"], ("array", "matrix", "train")),
    "amen": ("matrix", "train"),
    "projection": ("matrix",),
}
every_solver = pytest.mark.parametrize(
    ("method", "kind"), [(method, kind) for method, kinds in SERVED.items() for kind in kinds]
)
# There are eighteen solvers, so each gets an eighth of the profile's examples.
fewer_examples = settings(max_examples=settings().max_examples // 8)
tolerances = st.sampled_from([1e-3, 1e-6, 1e-10])


@st.composite
def systems(draw, method, kind):
    """The terms of a Kronecker operator that `method` can serve, and a right-hand side.

    The first term has singular values of at least 1, and the others have norms that add up to at most 0.8.
    """
    axes = 2 if kind == "matrix" else draw(st.integers(2, 3))
    shape = draw(st.tuples(*[st.integers(1, 9 if axes == 2 else 4)] * axes))
    dtype = draw(st.sampled_from([float, complex]))
    is_hermitian = method in ("cg", "minres") or draw(st.booleans())
    is_definite = method in ("cg", "bicgstab") or draw(st.booleans())
    rng = np.random.default_rng(draw(st.integers(0, 2**16)))

    def unit_factor(size):
        matrix = entries(rng, (size, size), dtype)
        if is_hermitian:
            matrix = matrix + matrix.conj().T
        return matrix / np.linalg.norm(matrix, 2)

    spectrum = np.geomspace(1, draw(st.sampled_from([1, 30])), shape[0])
    if not is_definite:
        spectrum[::2] *= -1
    terms = [[np.diag(spectrum), *map(np.eye, shape[1:])]]
    for _ in range(draw(st.integers(0, 2))):
        terms.append([0.4 * unit_factor(shape[0]), *map(unit_factor, shape[1:])])
    return terms, random_vector(kind, rng, shape, draw(st.integers(1, 3)), dtype)


def matrix_of(terms):
    return sum(functools.reduce(np.kron, factors) for factors in terms)


def assert_solves(x, terms, b, rtol):
    """The error of `x` is within what a residual of `rtol` allows."""
    matrix = matrix_of(terms)
    expected = np.linalg.solve(matrix, dense(b).ravel())
    assert relative_error(x, expected) <= (rtol + 1e-14) * np.linalg.cond(matrix)


def with_permuted_axes(x, order):
    values = dense(x).transpose(order)
    return values if isinstance(x, np.ndarray) else type(x).from_dense(values, rtol=0)


@every_solver
@fewer_examples
@given(data=st.data(), rtol=tolerances)
def test_the_true_error_and_the_reported_residual(method, kind, data, rtol):
    terms, b = data.draw(systems(method, kind))
    result = lr.solve(lr.KroneckerOperator(terms), b, method, rtol=rtol)
    assert type(result.x) is type(b)
    assert method in ("auto", result.method)
    assert_solves(result.x, terms, b, rtol)
    residual = relative_error(matrix_of(terms) @ dense(result.x).ravel(), dense(b))
    assert result.residual <= rtol
    assert result.residual == pytest.approx(residual, rel=1e-3, abs=1e-13)


@every_solver
@fewer_examples
@given(data=st.data(), operator_power=st.integers(-15, 15), rhs_power=st.integers(-60, 60))
def test_units_change_neither_the_answer_nor_the_work(method, kind, data, operator_power, rhs_power):
    terms, b = data.draw(systems(method, kind))
    A = lr.KroneckerOperator(terms)
    operator_unit = 4.0**operator_power  # powers of 4 and their roots add no rounding errors
    rhs_unit = 4.0**rhs_power
    plain = lr.solve(A, b, method, rtol=1e-6)
    scaled = lr.solve(operator_unit * A, rhs_unit * b, method, rtol=1e-6)
    assert_solves(operator_unit / rhs_unit * dense(scaled.x), terms, b, 1e-6)
    assert scaled.method == plain.method
    assert scaled.iterations == pytest.approx(plain.iterations, rel=0.25, abs=1)


@every_solver
@fewer_examples
@given(data=st.data())
def test_permuted_axes_give_the_permuted_answer(method, kind, data):
    terms, b = data.draw(systems(method, kind))
    order = np.roll(np.arange(len(b.shape)), 1)
    permuted = lr.KroneckerOperator([[factors[axis] for axis in order] for factors in terms])
    x = lr.solve(permuted, with_permuted_axes(b, order), method, rtol=1e-8).x
    assert_solves(dense(x).transpose(np.argsort(order)), terms, b, 1e-8)


@every_solver
@fewer_examples
@given(data=st.data(), maxiter=st.integers(0, 3), rtol=tolerances)
def test_a_solve_that_is_cut_short_reports_its_true_residual(method, kind, data, maxiter, rtol):
    terms, b = data.draw(systems(method, kind))
    x0 = random_vector(kind, np.random.default_rng(0), b.shape, 1)
    result = lr.solve(lr.KroneckerOperator(terms), b, method, rtol=rtol, x0=x0, maxiter=maxiter, check=False)
    residual = relative_error(matrix_of(terms) @ dense(result.x).ravel(), dense(b))
    assert result.residual == pytest.approx(residual, rel=1e-3, abs=1e-13)
    assert result.converged == (result.residual <= rtol)
