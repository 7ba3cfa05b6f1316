"""The trajectories of a sampled solve in time are stored as trains, which must keep their statistics."""

import numpy as np
import pytest

import ocp
from ocp.transient import samples

pytestmark = pytest.mark.filterwarnings("ignore:the steps leave")

MESH = ocp.rectangle([[0, 1], [0, 1]], [2, 2])


def error(value, right):
    return np.linalg.norm(value - right) / np.linalg.norm(right)


def assert_statistics_are_kept(problem, monkeypatch):
    monkeypatch.setattr("ocp.accuracy.samples._BATCH_LIMITS", (16, 16))  # so that trains are joined
    solution = ocp.solve(problem)
    allowed = samples._TRUNCATION_SHARE * problem.chaos_rtol
    monkeypatch.setattr(samples, "_TRUNCATION_SHARE", 1e-10)
    whole = ocp.solve(problem)
    assert solution.method == "collocation"
    for name in {"state", "control"} & whole.trajectories.keys():
        kept, right = solution.trajectories[name], whole.trajectories[name]
        assert error(kept.std, right.std) < allowed and error(kept.mean, right.mean) < allowed
    # The state at the end is stored apart from the train, and is never truncated.
    assert error(whole.trajectories["state"].std[-1], whole.state.std) < 1e-8
    return solution


@pytest.mark.parametrize("std", [1, 2])
@pytest.mark.slow
def test_unlikely_outcomes_with_huge_states_do_not_set_the_truncation(std, monkeypatch):
    problem = ocp.Problem(
        mesh=MESH,
        random={"g": ocp.Normal(0, std), "h": ocp.Normal(0, std)},
        equation=ocp.Equation(diffusion="0.1 * exp(0.1 * g)", source="exp(g)*x + exp(h)*sin(6*y)*t + cos(g*t + 3*x)"),
        time=ocp.Time(end=1, steps=4),
        chaos_rtol=1e-2,
    )
    assert_statistics_are_kept(problem, monkeypatch)


@pytest.mark.slow
def test_a_stochastic_control_keeps_a_fluctuation_far_below_its_mean(monkeypatch):
    problem = ocp.Problem(
        mesh=MESH,
        random={"g": ocp.Uniform()},
        equation=ocp.Equation(diffusion=0.1, source="1e-3 * sin(2 * g + 5 * x * t)"),
        objective=ocp.Objective(target="1 + y * t", regularization=1e-2),
        control=ocp.Control(kind="stochastic"),
        time=ocp.Time(end=1, steps=3),
        chaos_rtol=1e-2,
    )
    solution = assert_statistics_are_kept(problem, monkeypatch)
    # The last node is the end of the run, where the optimal control is −adjoint/μ.
    assert error(solution.control.mean, -solution.adjoint.mean / 1e-2) < 1e-3


@pytest.mark.slow
def test_the_mean_of_a_random_target_is_over_all_outcomes(monkeypatch):
    monkeypatch.setattr("ocp.accuracy.samples._BATCH_LIMITS", (16, 16))
    problem = ocp.Problem(
        mesh=MESH,
        random={"g": ocp.Normal(), "h": ocp.Normal()},
        equation=ocp.Equation(source="sin(g)"),
        objective=ocp.Objective(target="g^2 * h^2", regularization=1),
        time=ocp.Time(end=1, steps=2),
        chaos_rtol=1e-2,
    )
    assert ocp.solve(problem).target.mean == pytest.approx(1, rel=1e-8)
