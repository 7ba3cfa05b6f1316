"""The methods that each equation has, and the order in which "auto" tries them."""

import math
from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import scipy.sparse as sp

from lowrank.errors import IgnoredOptionWarning
from lowrank.runtime.memory import fits_in_memory
from lowrank.runtime.notices import warn
from lowrank.solvers.equations.adi import solvers as adi
from lowrank.solvers.equations.answer import Outcome
from lowrank.solvers.equations.constants import COMPLEX_COST
from lowrank.solvers.equations.equation import Equation, Lyapunov, Riccati, Sylvester
from lowrank.solvers.equations.krylov import solvers as krylov
from lowrank.solvers.equations.schur import solvers as schur
from lowrank.solvers.methods import require_suitable_method
from lowrank.solvers.monitor import Monitor
from lowrank.solvers.result import MethodName

# All times here are rough seconds on the scale of `Factorization.cost`. Only their ratios matter.
# Schur's time for n³: of a Hermitian pencil, and of a general one.
_HERMITIAN_SECONDS = 0.7e-9
_GENERAL_SECONDS = 2e-9
# Schur holds so many n × n arrays at once for a linear equation, and twice as many for a Hamiltonian.
_SCHUR_ARRAYS = 16
# Below this, a trial of ADI would take a good part of Schur's time. A trial costs more if its factorisations are dense.
_QUICK_SCHUR = 0.05
_QUICK_SCHUR_IF_DENSE = 0.25
# Beyond this, a user would rather hear that the iteration failed.
_SLOWEST_SCHUR = 600.0
# With more columns in the constant term than this share of the states, the solution has nearly full rank.
_WIDE = 0.1
# Where Schur has failed, ADI gets at least this long: some thousand steps on a small system.
_LEAST_ADI_BUDGET = 1.0

# It takes the monitor. That of ADI also takes a budget.
Solver = Callable[..., Outcome]


class Attempt(NamedTuple):
    method: MethodName
    run: Callable[[Monitor], Outcome]


class Methods(NamedTuple):
    """The solvers of one equation. A method that cannot serve it has the reason in place of a solver."""

    schur: Solver | str
    adi: Solver | str
    krylov: Solver | str
    schur_seconds: float


_SYLVESTER_ONLY = "it solves only Sylvester equations"
_NO_MEMORY = "its dense matrices do not fit in memory"


def lyapunov_methods(equation: Lyapunov) -> Methods:
    return Methods(
        schur=partial(schur.solve_lyapunov, equation) if _fits(equation, _SCHUR_ARRAYS) else _NO_MEMORY,
        adi=partial(adi.solve_lyapunov, equation),
        krylov=_SYLVESTER_ONLY,
        schur_seconds=_bartels_stewart_seconds(equation),
    )


def riccati_methods(equation: Riccati) -> Methods:
    # The Schur forms of the Hamiltonian, of the closed loop for Newton's step, and of the final closed loop.
    size = equation.pencil.size
    cubes = (2 * size) ** 3 + 2 * size**3
    return Methods(
        schur=partial(schur.solve_riccati, equation) if _fits(equation, 2 * _SCHUR_ARRAYS) else _NO_MEMORY,
        adi=partial(adi.solve_riccati, equation),
        krylov=_SYLVESTER_ONLY,
        schur_seconds=_GENERAL_SECONDS * cubes * _arithmetic_cost(equation),
    )


def sylvester_methods(equation: Sylvester) -> Methods:
    both_sides = "it needs the spectra of A and B on one side of the imaginary axis"
    return Methods(
        schur=partial(schur.solve_sylvester, equation) if _fits(equation, _SCHUR_ARRAYS) else _NO_MEMORY,
        adi=both_sides if equation.has_spectra_on_both_sides else partial(adi.solve_sylvester, equation),
        krylov=partial(krylov.solve_sylvester, equation),
        schur_seconds=_bartels_stewart_seconds(equation),
    )


def plan(equation: Equation, methods: Methods, method: str) -> list[Attempt]:
    """What to try, in order. Each method comes at most once, and runs only if those before it fall short."""
    solvers: dict[MethodName, Solver | str] = {
        "Schur": methods.schur,
        "ADI": methods.adi,
        "rational Krylov": methods.krylov,
    }
    require_suitable_method(method, {name: each if isinstance(each, str) else None for name, each in solvers.items()})

    if method == "Schur" and equation.factorize is not None:
        warn("factorize has no effect on Schur's solve, only on checks of eigenvalues", IgnoredOptionWarning)

    order: list[MethodName]
    adi_budget = math.inf
    if method != "auto":
        order = [name for name in solvers if name == method]
    elif methods.schur == _NO_MEMORY or methods.schur_seconds > _SLOWEST_SCHUR:
        order = ["ADI", "rational Krylov"]
    elif equation.factorize is not None:
        # The user has brought a solver for the iterations.
        order = ["ADI", "rational Krylov", "Schur"]
    elif _is_quick(equation, methods.schur_seconds) or _is_wide(equation):
        order = ["Schur", "ADI", "rational Krylov"]
        adi_budget = max(methods.schur_seconds, _LEAST_ADI_BUDGET)
    else:
        order = ["ADI", "Schur", "rational Krylov"]
        adi_budget = methods.schur_seconds

    attempts = []
    for name in order:
        solver = solvers[name]
        if not isinstance(solver, str):
            attempts.append(Attempt(name, partial(solver, budget=adi_budget) if name == "ADI" else solver))
    return attempts


def _is_quick(equation: Equation, schur_seconds: float) -> bool:
    is_sparse = any(sp.issparse(pencil.A.matrix) for pencil in equation.pencils)
    return schur_seconds < (_QUICK_SCHUR if is_sparse else _QUICK_SCHUR_IF_DENSE)


def _is_wide(equation: Equation) -> bool:
    return equation.pencils[0].B.shape[1] > _WIDE * max(pencil.size for pencil in equation.pencils)


def _fits(equation: Equation, arrays: int) -> bool:
    return fits_in_memory(arrays * sum(pencil.size**2 for pencil in equation.pencils), equation.pencils[0].dtype)


def _arithmetic_cost(equation: Equation) -> float:
    return 1 if equation.pencils[0].is_real else COMPLEX_COST


def _bartels_stewart_seconds(equation: Equation) -> float:
    each = [(_HERMITIAN_SECONDS if p.is_hermitian else _GENERAL_SECONDS) * p.size**3 for p in equation.pencils]
    return sum(each) * _arithmetic_cost(equation)
