"""Each method of the matrix equations, forced in turn, and the arguments that steer them."""

import functools

import numpy as np
import pytest
import scipy.linalg
import scipy.sparse as sp
import scipy.sparse.linalg
from builders import entries, laplacian, relative_error
from hypothesis import given, settings
from hypothesis import strategies as st

import lowrank as lr
from lowrank.solvers.equations import plan
from lowrank.solvers.equations.equation import Lyapunov, Settings, Sylvester

CASES = [(kind, method) for kind in ("lyapunov", "stein", "riccati", "sylvester") for method in ("Schur", "ADI")]
CASES.append(("sylvester", "rational Krylov"))
ITERATIVE = [case for case in CASES if case[1] != "Schur"]
seeds, dtypes = st.integers(0, 2**32), st.sampled_from([float, complex])
# On both sides of the size up to which a solution is not truncated, and all where "auto" would take Schur.
sizes = st.one_of(st.integers(1, 12), st.integers(49, 60))
few = settings(max_examples=settings().max_examples // 8)


def stable(rng, n, dtype):
    matrix = entries(rng, (n, n), dtype) / np.sqrt(n)
    return matrix - (np.linalg.eigvals(matrix).real.max() + 0.5) * np.eye(n)


class Problem:
    """An equation of each `kind` for the matrices F, B and C, and for `other` on the right of a Sylvester equation."""

    def __init__(self, kind, seed, n, dtype):
        rng = np.random.default_rng(seed)
        self.kind, self.F, self.other = kind, stable(rng, n, dtype), stable(rng, n, float)
        self.B, self.C = entries(rng, (n, 2), dtype), entries(rng, (2, n), dtype)
        if kind == "stein":
            self.F *= 0.8 / np.abs(np.linalg.eigvals(self.F)).max()
        if kind == "riccati":
            self.F += 0.55 * np.eye(n)

    def dense_solution(self):
        F, B, C = self.F, self.B, self.C
        if self.kind == "lyapunov":
            return scipy.linalg.solve_continuous_lyapunov(F, -B @ B.conj().T)
        if self.kind == "stein":
            return scipy.linalg.solve_discrete_lyapunov(F, B @ B.conj().T)
        if self.kind == "riccati":
            return scipy.linalg.solve_continuous_are(F, B, C.conj().T @ C, np.eye(2))
        return scipy.linalg.solve_sylvester(F + 0j, self.other + 0j, B @ C)

    def solve(self, T=None, mass=None, shift=0.0, storage=np.asarray, **options):
        """X, found for the states T x and with the equations multiplied by `mass`, and transformed back."""
        identity = np.eye(len(self.F))
        T = identity if T is None else T
        inverse = np.linalg.inv(T)
        A, B, C = T @ self.F @ inverse, T @ self.B, self.C @ inverse
        if self.kind == "sylvester":
            rhs = lr.LowRankMatrix(B, self.C.T)
            result = lr.sylvester(storage(A + shift * identity), storage(self.other - shift * identity), rhs, **options)
            return result, inverse @ result.x.to_dense()
        E = None if mass is None else storage(mass)
        mass = identity if mass is None else mass
        if self.kind == "riccati":
            result = lr.riccati(storage(mass @ A), mass @ B, C, E, **options)
            factor = (mass @ T).conj().T @ result.factor
        else:
            result = lr.lyapunov(storage(mass @ A), mass @ B, E, discrete=self.kind == "stein", **options)
            factor = inverse @ result.factor
        return result, factor @ factor.conj().T


@pytest.mark.parametrize(("kind", "method"), CASES)
@few
@given(seed=seeds, n=sizes, dtype=dtypes, with_mass=st.booleans())
def test_each_method_agrees_with_a_dense_solver(kind, method, seed, n, dtype, with_mass):
    problem = Problem(kind, seed, n, dtype)
    mass = np.eye(n) + 0.2 * entries(np.random.default_rng(seed + 1), (n, n), dtype) / np.sqrt(n)
    result, X = problem.solve(mass=mass if with_mass else None, method=method, rtol=1e-10)
    assert result.method == method
    assert relative_error(X, problem.dense_solution()) < 1e-7


@pytest.mark.parametrize(("kind", "method"), CASES)
@few
@given(seed=seeds, n=sizes)
def test_units_and_the_order_of_the_states_do_not_matter(kind, method, seed, n):
    problem, rng = Problem(kind, seed, n, float), np.random.default_rng(seed + 1)
    T = np.diag(10 ** rng.uniform(-4, 4, n))[rng.permutation(n)]
    _, X = problem.solve(T, method=method)
    assert relative_error(X, problem.dense_solution()) < 1e-5


@pytest.mark.parametrize("method", ["auto", "Schur", "rational Krylov"])
@few
@given(seed=seeds, n=sizes, shift=st.sampled_from([-30, 3, 5j]))
def test_a_shift_moves_from_one_side_of_a_sylvester_equation_to_the_other(method, seed, n, shift):
    problem = Problem("sylvester", seed, n, float)
    assert relative_error(problem.solve(shift=shift, method=method)[1], problem.dense_solution()) < 1e-6


@pytest.mark.parametrize("method", ["Schur", "ADI"])
def test_a_faint_state_is_resolved(method):
    """The second input is too weak to show in the norm of the residual, and its states need shifts of their own."""
    rates, inputs = np.r_[1, np.logspace(-6, 0, 60)], scipy.linalg.block_diag(1, np.full((60, 1), 1e-12))
    Z = lr.lyapunov(sp.diags_array(-rates), inputs, method=method).factor
    assert (Z**2).sum(axis=1) == pytest.approx(inputs.sum(axis=1) ** 2 / (2 * rates), rel=1e-5, abs=0)


def test_adi_does_not_follow_a_field_that_decays_to_nothing():
    A = sp.diags_array([1.0, -5, 1], offsets=[-1, 0, 1], shape=(1000, 1000))
    assert lr.lyapunov(A, np.eye(1000, 1), method="ADI").iterations <= 4


def test_rational_krylov_outlasts_the_plateau_of_interleaved_spectra():
    rng = np.random.default_rng(0)
    A, B, C = rng.normal(size=(140, 140)), rng.normal(size=(130, 130)), np.ones((140, 130))
    result = lr.solve(lr.KroneckerOperator([(A, None), (None, B)]), lr.LowRankMatrix(np.ones(140), np.ones(130)))
    assert result.method == "rational Krylov"
    assert relative_error(result.x, scipy.linalg.solve_sylvester(A, B.T, C)) < 1e-6


def test_schur_resolves_a_weakly_coupled_subsystem():
    """The coupling runs both ways, so balancing cannot remove it. It takes a second pass, in the units of the first."""
    A, B = stable(np.random.default_rng(0), 60, float) - np.eye(60), np.repeat([1.0, 0], 30)
    units = np.repeat([1, 1e-14], 30)
    A[:30, 30:] *= 1e-28
    Z = lr.lyapunov(units[:, None] * A / units, B, method="Schur").factor / units[:, None]
    assert relative_error(Z @ Z.T, scipy.linalg.solve_continuous_lyapunov(A, -np.outer(B, B))) < 1e-6


@pytest.mark.parametrize("method", ["Schur", "ADI"])
def test_a_forced_method_has_no_fallback(method):
    result = lr.lyapunov(-laplacian(60), np.ones(60), rtol=1e-18, method=method, check=False)
    assert (result.method, result.status) == (method, "stagnation")
    assert "rounding error" in result.message
    assert all(step.estimated == (method == "ADI") for step in result.history[1:-1])


def test_a_method_that_cannot_serve_is_refused_with_those_that_can():
    A, b = laplacian(9), np.ones(9)
    with pytest.raises(lr.InputError, match=r"unknown method 'adi'.*Schur, ADI"):
        lr.lyapunov(-A, b, method="adi")
    with pytest.raises(lr.InputError, match=r"only Sylvester.*that can: Schur, ADI$"):
        lr.riccati(-A, b, b, method="rational Krylov")
    with pytest.raises(lr.InputError, match=r"one side of the imaginary axis.*that can: Schur, rational Krylov$"):
        lr.sylvester(A, -3 * A, np.outer(b, b), method="ADI")
    with pytest.raises(lr.InputError, match=r"do not fit in memory.*that can: ADI$"):
        lr.lyapunov(-sp.eye_array(200_000), np.ones(200_000), method="Schur")


@pytest.mark.parametrize(
    ("n", "columns", "factorize", "expected"),
    [
        (100, 1, None, ["Schur", "ADI"]),
        (1000, 1, None, ["ADI", "Schur"]),
        (1000, 200, None, ["Schur", "ADI"]),
        (20_000, 1, None, ["ADI"]),
        (100, 1, lr.Multigrid, ["ADI", "Schur"]),
    ],
)
def test_the_plan_of_a_lyapunov_equation(n, columns, factorize, expected):
    equation = Lyapunov(-laplacian(n), np.ones((n, columns)), sp.eye_array(n), Settings(1e-8, factorize=factorize))
    assert [attempt.method for attempt in plan.plan(equation, plan.lyapunov_methods(equation), "auto")] == expected


def test_the_plan_of_a_sylvester_equation_leaves_out_what_cannot_serve():
    A, b = laplacian(30), np.ones((30, 1))
    equation = Sylvester(A, -3 * A, b, b, np.dtype(float), Settings(1e-8))
    attempts = plan.plan(equation, plan.sylvester_methods(equation), "auto")
    assert [attempt.method for attempt in attempts] == ["Schur", "rational Krylov"]


def test_adi_takes_over_where_schur_meets_an_unstable_mode_that_is_not_excited():
    A, B = sp.block_diag([[[1.0]], -laplacian(60)]), np.r_[0, np.ones(60)]
    assert lr.lyapunov(A, B).method == "ADI"
    with pytest.raises(lr.ConvergenceError, match="B does not excite"):
        lr.lyapunov(A, B, method="Schur")


def superlu(matrix):
    return scipy.sparse.linalg.splu(matrix.tocsc())


def dense_lu(matrix):
    return functools.partial(scipy.linalg.lu_solve, scipy.linalg.lu_factor(matrix))


class BlockSolver:
    def __init__(self, matrix):
        self._factors = superlu(matrix)

    def solve_block(self, block, transposed):
        return self._factors.solve(block, "T" if transposed else "N")


@pytest.fixture
def without_our_lu(monkeypatch):
    monkeypatch.setattr("lowrank.sparse.lu.factorize", lambda *_, **__: pytest.fail("our own LU was used"))


@pytest.mark.parametrize(("kind", "method"), ITERATIVE)
@pytest.mark.parametrize(("storage", "factorize"), [(sp.csr_array, BlockSolver), (np.asarray, dense_lu)])
def test_factorize_does_every_shifted_solve(without_our_lu, kind, method, storage, factorize):
    problem, types = Problem(kind, 0, 55, float), set()
    if kind != "stein":
        # Oscillations call for complex shifts.
        rotation = np.kron(np.eye(28), [[0, 5], [-5, 0]])[:55, :55]
        problem.F, problem.other = (
            problem.F / 3 + rotation - np.eye(55) / 2,
            problem.other / 3 + rotation - np.eye(55) / 2,
        )

    def recorded(matrix):
        types.add(matrix.dtype.kind)
        return factorize(matrix)

    units = np.diag(np.logspace(-2, 2, 55))
    _, X = problem.solve(units, storage=storage, method=method, factorize=recorded)
    assert relative_error(X, problem.dense_solution()) < 1e-5
    assert types == {"f", "c"} or kind == "stein"


@pytest.mark.parametrize("method", ["ADI", "rational Krylov"])
def test_factorize_gets_the_shifted_matrix_in_the_given_units(method):
    units = sp.diags_array(np.logspace(-3, 3, 60))
    A, matrices = -units @ laplacian(60, 5) @ units.power(-1), []
    lr.sylvester(A, A.T, np.ones((60, 60)), method=method, factorize=lambda M: matrices.append(M) or superlu(M))
    assert matrices
    for matrix in matrices:
        shift = (matrix + A).toarray()
        assert np.count_nonzero(shift) == 60 and shift.diagonal() == pytest.approx(shift[0, 0], rel=1e-9)


@pytest.mark.parametrize("factorize", [superlu, BlockSolver])
@pytest.mark.parametrize("method", ["Schur", "ADI"])
@pytest.mark.filterwarnings("ignore:factorize has no effect")
def test_factorize_verifies_eigenvalues_with_its_transposes(without_our_lu, factorize, method):
    for modes, named in ([[1.0, 2], [-8, 1]], r"1[+-]4j"), ([[0.0, 1], [0, -1]], "0,"):
        with pytest.raises(lr.UnstableError, match=f"eigenvalue {named}"):
            lr.lyapunov(sp.block_diag([modes, -laplacian(20, 3)]), np.ones(22), method=method, factorize=factorize)


def test_multigrid_serves_as_factorize():
    A, B = -sp.kronsum(laplacian(12), laplacian(12)), np.ones(144)
    result = lr.lyapunov(A, B, factorize=lr.Multigrid)
    assert result.method == "ADI"
    assert relative_error(result.x, lr.lyapunov(A, B).x.to_dense()) < 1e-7


def test_a_solver_that_refuses_singular_matrices_still_names_an_unstable_eigenvalue():
    A = sp.eye_array(100) - sp.kronsum(laplacian(10), laplacian(10)) / 11**2
    with pytest.raises(lr.UnstableError, match=r"eigenvalue 0\.\d"):
        lr.lyapunov(A, np.ones(100), factorize=lr.Multigrid)


def test_forced_schur_says_that_it_does_not_solve_with_factorize():
    with pytest.warns(lr.IgnoredOptionWarning, match="factorize"):
        lr.lyapunov(-laplacian(9), np.ones(9), method="Schur", factorize=superlu)


def neumann(n):
    differences = sp.eye_array(n - 1, n) - sp.eye_array(n - 1, n, k=1)
    return differences.T @ differences


@pytest.mark.parametrize("method", ["Schur", "ADI", "rational Krylov"])
def test_one_side_of_a_sylvester_equation_may_be_singular(method):
    A, B, C = neumann(100), sp.kronsum(laplacian(10), laplacian(10)) / 11**2, np.outer(np.arange(100.0), np.ones(100))
    X = scipy.linalg.solve_sylvester(A.toarray(), B.toarray(), C)
    assert relative_error(lr.sylvester(A, B, C, method=method).x, X) < 1e-7


@pytest.mark.parametrize("options", [{"method": "Schur"}, {"method": "ADI"}, {"factorize": superlu}])
def test_a_singular_mass_without_a_zero_row_is_named(options):
    A, b = -sp.kronsum(laplacian(10), laplacian(10)) / 11**2, np.ones(100)
    with pytest.raises(lr.SingularError, match="E is singular"):
        lr.lyapunov(A, b, neumann(100), **options)
    with pytest.raises(lr.SingularError, match="E is singular"):
        lr.riccati(A, b, b, neumann(100), **options)


def test_an_inexact_factorize_is_not_called_converged():
    def inexact(matrix):
        return superlu(matrix + 1e-3 * sp.diags_array(matrix.diagonal()))

    with pytest.raises(lr.ConvergenceError, match="solves from factorize"):
        lr.lyapunov(-laplacian(60), np.ones(60), method="ADI", factorize=inexact)


def test_a_faulty_factorize_is_reported():
    def failing(matrix):
        raise RuntimeError("no licence")

    A, B = -laplacian(9), np.ones(9)
    with pytest.raises(RuntimeError, match="no licence"):
        lr.lyapunov(A, B, factorize=failing)
    with pytest.raises(lr.SingularError, match=r"^the solver from factorize returned NaN"):
        lr.lyapunov(A, B, factorize=lambda matrix: lambda b: np.nan * b)
    with pytest.raises(lr.InputTypeError, match="factorize must be a function"):
        lr.lyapunov(A, B, factorize="splu")


@pytest.mark.parametrize(("solver", "names"), [(lr.lyapunov, "ABE"), (lr.riccati, "ABCE"), (lr.sylvester, "ABC")])
def test_masked_entries_are_refused(solver, names):
    arguments = {name: -np.eye(3) if name == "A" else 2 * np.eye(3) for name in names}
    for name in names:
        masked = np.ma.array(arguments[name], mask=np.eye(3, k=1, dtype=bool))
        with pytest.raises(lr.InputError, match=f"{name} has masked entries"):
            solver(**{**arguments, name: masked})
    assert solver(**{name: np.ma.array(matrix) for name, matrix in arguments.items()}).converged
