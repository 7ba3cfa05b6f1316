"""Sobol indices tell a variance from the noise of the solve."""

import pytest

import ocp
from lowrank.runtime.notices import collected

pytestmark = pytest.mark.filterwarnings("error")

# The diffusivity and the solver's settings that lead to each kind of chaos.
KINDS = {
    "full": ("k", {}),
    "factored": ("k", {"method": "projection"}),
    "train": ("k", {"method": "amen"}),
    "grid": ("k * k", {}),
    "Sobol points": ("abs(k)", {}),
}
each_kind = pytest.mark.parametrize("kind", KINDS)
NONE = {"k": (0, 0), "w": (0, 0)}


def solve(kind, level=1, cells=4, equation=None, rtol=1e-4, **keywords):
    diffusion, settings = KINDS[kind]
    problem = ocp.Problem(
        mesh=ocp.rectangle([[0, 1], [0, 1]], [cells, cells]),
        random={"k": ocp.Uniform(1, 2), "w": ocp.Uniform(1, 2)},
        equation=ocp.Equation(diffusion=diffusion, **(equation or {"velocity": ["w", 0]})),
        boundary={"default": ocp.Dirichlet(level)},
        mesh_estimate=False,
        **keywords,
    )
    return ocp.solve(problem, rtol=rtol, **settings)


@each_kind
def test_a_constant_has_none(kind):
    solution = solve(kind)
    assert solution.state.sobol() == solution.state.sobol([0.3, 0.6]) == NONE
    assert solution.stochastic_error < 1e-8


@each_kind
def test_a_target_that_is_met_leaves_none_in_the_control_and_the_adjoint(kind, tmp_path):
    objective = ocp.Objective(target=1, regularization=1e-3)
    ocp.save_solution(tmp_path / "it.npz", solve(kind, objective=objective, control=ocp.Control(kind="stochastic")))
    solution = ocp.load_solution(tmp_path / "it.npz")
    assert solution.state.sobol() == solution.control.sobol() == solution.adjoint.sobol() == NONE
    assert solution.stochastic_error < 1e-8


@each_kind
def test_a_point_of_antisymmetry_has_none(kind):
    state = solve(kind, level=0, equation={"source": "w * (x - 0.5)"}).state
    assert state.sobol([0.5, 0.5]) == NONE
    assert state.sobol([0.2, 0.5])["w"].total > 0.1


@each_kind
def test_a_small_variance_keeps_its_indices(kind):
    small = solve(kind, equation={"source": "1e-6 * w"}).state.sobol()
    large = solve(kind, level=0, equation={"source": "w"}).state.sobol()
    assert small["w"] == pytest.approx(large["w"], rel=1e-3)


def test_a_variance_within_the_error_of_the_solve_is_warned_of():
    state = solve("full", level=0, equation={"source": "w * (x - 0.5 + 1e-7)", "reaction": 30}, rtol=1e-2).state
    with pytest.warns(UserWarning, match="lower solver.rtol"):
        state.sobol([0.5, 0.5])
    with collected() as notices:
        state.sobol([0.5, 0.5])
    assert len(notices) == 1


def test_multigrid_leaves_none(monkeypatch):
    monkeypatch.setattr("ocp.models.galerkin.factorizations.MULTIGRID_FROM", 0)
    assert solve("full", cells=24).state.sobol() == NONE
