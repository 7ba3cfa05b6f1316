"""The accuracy loop, the estimates of the algebraic error and the optimiser, each without a model of a PDE."""

import math

import numpy as np
import pytest
import scipy.optimize

import ocp
from ocp.accuracy.algebraic import Measurement, extrapolated_error, worst_case_error
from ocp.accuracy.loop import refine_until_accurate
from ocp.objective.cost import Quantities
from ocp.optimiser import active_set
from ocp.optimiser.newton import Newton
from ocp.setting import Setting

MU = 1e-3


def setting_of(**control):
    objective = ocp.Objective(target=1, regularization=MU, risk_aversion=3)
    mesh = ocp.rectangle([[0, 1]] * 2, [2, 2])
    return Setting(ocp.Problem(mesh=mesh, equation=ocp.Equation(), objective=objective, control=ocp.Control(**control)))


class Halving:
    def __init__(self, name, log, error, floor=0.0):
        self.name, self.log, self.error, self.floor, self.tolerance = name, log, error, floor, 1.0

    def estimate(self):
        return self.error

    def refine(self):
        if not self.error / 2 >= self.floor:
            return False
        self.error /= 2
        self.log.append(self.name)
        return True


def test_the_loop_refines_in_order_and_passes_over_what_cannot_be_refined():
    log = []
    sources = [Halving("a", log, 4), Halving("b", log, 8, floor=4), Halving("c", log, 2)]
    refine_until_accurate(lambda: log.append("solve") or True, sources)
    assert log == ["solve", "a", "solve", "a", "solve", "b", "solve", "c", "solve"]


def test_the_loop_ends_at_a_failed_solve():
    log, outcomes = [], iter([True, False])
    refine_until_accurate(lambda: next(outcomes), [Halving("a", log, 100)])
    assert log == ["a"]


def measurement(residual, error):
    return Measurement(residual, Quantities(np.ones(2), 2.0, 3.0, 5 * (1 + error), 7.0))


@pytest.mark.parametrize("gain", [2.5, 5, 10])
def test_an_error_that_is_proportional_to_the_residual_is_found(gain):
    solves = [measurement(1e-5, 1e-3), measurement(1e-5 / gain, 1e-3 / gain)]
    assert extrapolated_error(solves, MU) == pytest.approx(1e-3 / gain, rel=2e-3)


def test_proportionality_is_not_trusted_far_nor_taken_from_a_solve_that_stood_still():
    assert extrapolated_error([measurement(1e-2, 1e-3), measurement(1e-8, 0)], MU) == pytest.approx(1e-4, rel=2e-3)
    assert extrapolated_error([measurement(1e-5, 1e-3), measurement(9e-6, 1e-3)], MU) is None
    stalled = [measurement(1e-4, 1e-2), measurement(1e-5, 1e-3), measurement(1e-5, 1e-3)]
    assert extrapolated_error(stalled, MU) == pytest.approx(1e-3, rel=0.02)


@pytest.mark.parametrize("seed", range(10))
def test_the_worst_case_bounds_every_direction_and_is_reached(seed):
    rng, cost = np.random.default_rng(seed), setting_of().cost
    mean, fluctuation, control = rng.standard_normal((3, 24)) * 10 ** rng.uniform(-2, 1, (3, 1))

    def quantities(mean, fluctuation, control):
        variance = fluctuation @ fluctuation
        return cost.quantities(mean, [mean @ mean + variance], [variance], control @ control)

    def change(*steps):
        moved = quantities(*(x + 1e-7 * dx / np.linalg.norm(dx) for x, dx in zip((mean, fluctuation, control), steps)))
        return max(
            abs(getattr(moved, name) / getattr(exact, name) - 1) for name in ("variance", "control_norm_squared")
        )

    exact = quantities(mean, fluctuation, control)
    bound = worst_case_error(exact, cost, 1e-7, 1e-7, 0.0)
    assert change(*rng.standard_normal((3, 24))) < bound
    assert change(mean, fluctuation, control) == pytest.approx(bound, rel=0.01)
    assert worst_case_error(exact, cost, 1e-7, 1e-7, 0.5) == pytest.approx(3 * bound)
    assert worst_case_error(exact, cost, 1e-7, 1e-7, 1.0) == math.inf


class Quadratic:
    """½ uᵀ T u + gᵀ u + μ/2 ‖u‖² as a `Model`, which believes its Hessian to be `softness` times T."""

    max_newton_steps = 50

    def __init__(self, size, seed, softness=1.0, strength=1.0):
        rng = np.random.default_rng(seed)
        root = rng.standard_normal((size, size)) * np.logspace(0, -3, size)
        self.hessian, self.gradient = strength * root @ root.T, strength * root @ rng.standard_normal(size)
        self.believed, self.control, self.solves = softness * self.hessian, np.zeros(size), 0

    def solve_under(self, law, rtol=0.0):
        self.solves += 1
        slope = self.gradient + self.hessian @ self.control + self.believed @ (law.offset - self.control)
        return np.linalg.solve(MU * np.eye(len(slope)) + self.believed @ law.gain, -slope)

    solve_mean_under = solve_under

    def first_guess(self):
        return None

    def dense_expansion(self):
        identity = MU * np.eye(len(self.control))
        return self.believed + identity, self.gradient + (self.hessian + identity) @ self.control

    def step_length(self, control):
        return np.linalg.norm(control - self.control) / np.linalg.norm(control)

    def step_to(self, control):
        self.control = control

    def optimum(self, basis, lower, upper):
        root = np.linalg.cholesky(self.hessian + MU * np.eye(len(basis)))
        rhs = -np.linalg.solve(root, self.gradient)
        return basis @ scipy.optimize.lsq_linear(root.T @ basis, rhs, (lower, upper), "bvls", 1e-15, max_iter=9999).x


@pytest.mark.parametrize("softness", [1.0, 0.9])
@pytest.mark.parametrize("seed", range(3))
def test_newton_finds_the_bounded_minimum_of_any_model_even_with_a_rough_hessian(seed, softness):
    functions = setting_of(lower=-1, upper=2).controls
    actuators = setting_of(actuators={"a": 1, "b": "x", "c": "y"}, lower=-1, upper=2).controls
    for controls, basis in ((functions, functions.space.coefficients(np.eye(24))), (actuators, np.eye(3))):
        model = Quadratic(len(basis), seed, softness)
        newton = Newton(model, controls)
        assert newton.minimise(1e-9) and newton.step_length <= 1e-9
        assert model.control == pytest.approx(model.optimum(basis, -1, 2), abs=1e-7)


@pytest.mark.parametrize("seed", range(4))
def test_the_interior_point_method_rescues_an_active_set_that_cycles(seed):
    bounds, model = setting_of(lower=-1, upper=2).controls.bounds, Quadratic(24, seed, strength=1e4)
    outcome = active_set.minimise_within_bounds(model.solve_under, bounds, bounds.empty_active_set, 1e-7)
    assert model.solves > outcome.steps  # its predictors are not counted as steps
    assert outcome.control == pytest.approx(model.optimum(bounds.space.coefficients(np.eye(24)), -1, 2), abs=1e-5)
