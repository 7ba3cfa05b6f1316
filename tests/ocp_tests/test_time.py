"""Problems in time against closed forms. With insulated walls and even data, the state solves an ODE."""

import dataclasses
from pathlib import Path

import numpy as np
import pytest
import time_trains
import transients
from scipy.integrate import quad

import lowrank as lr
import ocp

pytestmark = pytest.mark.filterwarnings("ignore:the (mesh leaves|steps leave)")
EXAMPLES = Path(__file__).parents[2] / "examples"
SQUARE = [[0, 1], [0, 1]]


def lumped(time, **more):
    equation = {key: more.pop(key) for key in ("capacity", "reaction", "source") if key in more}
    more = {"outputs": {"y": ocp.Output(mean="all")}, "mesh_estimate": False} | more
    mesh = ocp.rectangle(SQUARE, [1, 1])
    return ocp.Problem(
        mesh=mesh, equation=ocp.Equation(**equation), boundary={"default": ocp.Neumann(0)}, time=time, **more
    )


def series(solution, figure="mean", name="y"):
    return np.array(solution.outputs[name][figure])


def test_the_scheme_has_order_three_with_coefficients_that_vary():
    """y = 2 + sin 3t."""
    equation = {
        "capacity": "1 + t",
        "reaction": "exp(t)",
        "source": "3 * (1 + t) * cos(3 * t) + exp(t) * (2 + sin(3 * t))",
    }
    errors = []
    for steps in (8, 16):
        solution = ocp.solve(lumped(ocp.Time(end=1, steps=steps, initial=2), **equation))
        error = series(solution) - 2 - np.sin(3 * solution.times)
        errors.append(np.sqrt(np.mean(error**2) / np.mean(series(solution) ** 2)))
        assert solution.time_error == pytest.approx(errors[-1], rel=0.3)
    assert errors[0] / errors[1] == pytest.approx(8, rel=0.1)


def test_one_long_step_damps_a_stiff_mode():
    solution = ocp.solve(lumped(ocp.Time(end=1, steps=1, initial=1), reaction=1e8))
    assert np.abs(series(solution)[1:]).max() < 1e-7


def test_steps_are_refined_where_an_error_that_grows_arises():
    solution = ocp.solve(lumped(ocp.Time(end=1, initial=1), reaction=-20, outputs={}))
    assert solution.mean_integral == pytest.approx(np.exp(20), rel=1.5e-3)
    assert len(solution.times) < 1000


def test_a_growth_that_a_long_step_damps_shows_in_the_error():
    assert ocp.solve(lumped(ocp.Time(end=1, steps=1, initial=1), reaction=-200)).time_error > 1


def test_a_mode_of_the_heat_equation_decays_at_its_rate_and_both_errors_are_estimated():
    problem = ocp.Problem(
        mesh=ocp.rectangle(SQUARE, [6, 6]),
        equation=ocp.Equation(diffusion=0.1, capacity=2),
        time=ocp.Time(end=1, rtol=1e-5, initial="sin(pi * x) * sin(pi * y)"),
    )
    solution = ocp.solve(problem)
    space, state = solution.space, solution.trajectories["state"]
    x, y = space.cells.sites.points
    errors = []
    for t, nodal in zip(state.times, state.mean):
        exact = np.exp(-(np.pi**2) * t / 10) * np.sin(np.pi * x) * np.sin(np.pi * y)
        at_points = (space.cells.values @ space.coefficients(nodal).reshape(len(x), -1, 1))[..., 0]
        errors.append([np.sum(space.cells.weights * each**2) for each in (at_points - exact, exact)])
    error, size = np.sqrt(np.trapezoid(errors, state.times, axis=0))
    assert solution.time_error <= 1e-5
    assert solution.mesh_error == pytest.approx(error / size, rel=0.2)
    assert (
        ocp.solve(
            dataclasses.replace(problem, mesh_rtol=1e-2, time=dataclasses.replace(problem.time, rtol=1e-3))
        ).mesh_error
        <= 1e-2
    )


def wall(cells, diffusion, **more):
    return ocp.Problem(
        mesh=ocp.rectangle([[0, 1], [0, 0.1]], [cells, 1]),
        equation=ocp.Equation(diffusion=diffusion, source="x < 0.25"),
        boundary={"right": ocp.Dirichlet(0), "default": ocp.Neumann(0)},
        time=ocp.Time(end=1, steps=10),
        outputs={"y": ocp.Output(mean="all")},
        **more,
    )


@pytest.mark.parametrize(
    "diffusion",
    ["where(x < 0.43, 0.01, 1)", "where(0.42 < x < 0.43, 1e-4, 1)", "where((0.3 < x < 0.32) * (t > 0.5), 1e-3, 1)"],
)
@pytest.mark.filterwarnings("ignore:the mesh misses a thin layer")
def test_a_jump_inside_a_cell_shows_in_the_mesh_error(diffusion):
    """The finer mesh has facets at the jumps."""
    exact = series(ocp.solve(wall(400, diffusion, mesh_estimate=False)))
    solution = ocp.solve(wall(8, diffusion))
    error = np.linalg.norm(series(solution) - exact) / np.linalg.norm(exact)
    assert solution.outputs["y"]["mesh_error"] == pytest.approx(error, rel=0.3)


@pytest.mark.parametrize(
    "control",
    [
        ocp.Control(lower=0, upper="x < 0.3"),
        ocp.Control(region="strip"),
        ocp.Control(boundary="patch"),
        ocp.Control(boundary="top", upper="x < 0.3"),
    ],
)
@pytest.mark.slow
def test_a_staircase_in_what_the_control_may_do_shows_in_the_mesh_error(control):
    problem = ocp.Problem(
        mesh=ocp.rectangle([[0, 1], [0, 0.125]], [8, 1]),
        regions={"strip": "0.3 < x < 0.45"} if control.region else {},
        boundaries={"patch": "(0.3 < x < 0.45) * (y < 1e-6)"} if control.boundary == "patch" else {},
        equation=ocp.Equation(diffusion=0.3),
        boundary={"default": ocp.Neumann(0)},
        time=ocp.Time(end=1, steps=4),
        objective=ocp.Objective(target=10, regularization=1),
        control=control,
        outputs={"y": ocp.Output(mean="all")},
    )
    aligned = dataclasses.replace(problem, mesh=ocp.rectangle([[0, 1], [0, 0.125]], [40, 2]), mesh_estimate=False)
    exact = series(ocp.solve(aligned))
    solution = ocp.solve(problem)
    error = np.linalg.norm(series(solution) - exact) / np.linalg.norm(exact)
    assert error / 2 < solution.outputs["y"]["mesh_error"] < 2 * error


@pytest.mark.slow
def test_a_layer_that_the_enriched_space_misses_is_warned_of_and_refined():
    diffusion = "where(0.42 < x < 0.4225, 1e-3, 1)"
    with pytest.warns(UserWarning, match="misses a thin layer"):
        ocp.solve(wall(4, diffusion))
    exact = series(ocp.solve(wall(400, diffusion, mesh_estimate=False)))
    refined = series(ocp.solve(wall(4, diffusion, mesh_rtol=0.05)))
    assert np.linalg.norm(refined - exact) < 0.1 * np.linalg.norm(exact)


@pytest.mark.parametrize(
    "source", ["t % 1 < 0.237", "heater", lambda t: np.vectorize(lambda s: float(s % 1 < 0.237))(t)]
)
def test_steps_end_at_switches(source):
    ends = np.add.outer(np.arange(5), [0, 0.237]).ravel()
    data = {"heater": ocp.Table(ends, np.tile([1, 0], 5), "previous")}
    solution = ocp.solve(lumped(ocp.Time(end=5, rtol=1e-4), reaction=1, source=source, data=data))
    assert np.abs(solution.times[::2, None] - ends).min(axis=0).max() < 1e-12
    exact = np.sum(np.exp(ends[1::2] - 5) - np.exp(ends[::2] - 5))
    assert solution.mean_integral == pytest.approx(exact, rel=2e-4)


@pytest.mark.parametrize(
    ("source", "total"), [("abs(t - 0.4) < 1e-6", 2e-6), ("exp(-((t - 0.4) / 0.002)^2)", 0.002 * np.pi**0.5)]
)
def test_a_short_pulse_is_found_or_else_shows_in_the_error(source, total):
    assert ocp.solve(lumped(ocp.Time(end=1), source=source)).mean_integral == pytest.approx(total, rel=2e-3)
    assert ocp.solve(lumped(ocp.Time(end=1, steps=4), source=source)).time_error > 0.5


@pytest.mark.parametrize("reaction", ["k", "abs(k)"])
@pytest.mark.slow
def test_a_random_rate_and_start_by_trains_and_by_samples(reaction):
    random = {"k": ocp.Uniform(1, 3), "y0": ocp.Normal(2, 0.5)}
    time = ocp.Time(end=1, steps=16, initial="y0")
    solution = ocp.solve(lumped(time, reaction=reaction, random=random, chaos_rtol=3e-3))
    assert solution.method == ("projection" if reaction == "k" else "collocation")
    assert isinstance(solution.x, lr.TensorTrain)
    t = np.maximum(solution.times, 1e-9)
    first, second = ((np.exp(-p * t) - np.exp(-3 * p * t)) / (2 * p * t) for p in (1, 2))
    std = np.sqrt(4.25 * second - 4 * first**2)
    np.testing.assert_allclose(series(solution), 2 * first, atol=3e-3 * 2)
    np.testing.assert_allclose(series(solution, "std"), std, atol=3e-3 * 2)
    np.testing.assert_allclose(solution.trajectories["state"].std[:, 0], std, atol=3e-3 * 2)
    assert solution.total_variance == pytest.approx(np.trapezoid(std**2, t), rel=6e-3)


@pytest.mark.slow
def test_one_row_of_a_long_table_breaks_a_limit():
    hours = np.arange(8761.0)
    weather = 20 + np.sin(hours / 500) - 40 * (hours == 5003)
    data, limits = {"w": ocp.Table(hours, weather)}, {"y": ocp.Limit(lower=15)}
    solution = ocp.solve(
        lumped(ocp.Time(end=8760, initial=20), reaction=1, source="w", data=data, limits=limits), check=False
    )
    # The response to a hat of height 1 peaks at 1 − log(2 − 1/e).
    least = 20 + np.sin(5003 / 500) - 40 * (1 - np.log(2 - np.exp(-1)))
    assert solution.status == "infeasible"
    assert solution.limits["y"]["value"] == pytest.approx(least, abs=0.05)


def test_an_input_that_nothing_uses_leaves_no_stochastic_error():
    problem = ocp.Problem(
        mesh=ocp.rectangle(SQUARE, [2, 2]),
        equation=ocp.Equation(source="sin(9 * t * x)"),
        random={"a": ocp.Uniform()},
        time=ocp.Time(end=1, steps=16),
    )
    assert ocp.solve(problem).stochastic_error < 1e-6


def steady_problem(**more):
    return ocp.Problem(
        mesh=ocp.rectangle(SQUARE, [3, 3]),
        random={"k": ocp.Uniform(0.7, 1.3), "f": ocp.Normal(1, 0.2)},
        equation=ocp.Equation(diffusion=more.pop("diffusion", "k"), velocity=[1, 0.5], source="f * x"),
        boundary={"left": ocp.Dirichlet(1), "top": ocp.Robin(2, "f"), "default": ocp.Neumann(0)},
        outputs={"out": ocp.Output(flux="top"), "peak": ocp.Output(max="right"), "probe": ocp.Output(at=[0.4, 0.6])},
        mesh_estimate=False,
        **more,
    )


@pytest.mark.parametrize("diffusion", ["k", "k^2"])
@pytest.mark.parametrize(
    "time", [ocp.Time(end=100, steps=6), ocp.Time(end=0.1, steps=2, initial="steady")], ids=["long", "from"]
)
@pytest.mark.slow
def test_constant_data_tend_to_the_steady_answer_and_stay_there(diffusion, time):
    problem = steady_problem(diffusion=diffusion, chaos_rtol=1e-3, chaos_degree=4)
    if diffusion == "k":
        problem = dataclasses.replace(problem, chaos_rtol=None)
    steady, timed = ocp.solve(problem), ocp.solve(dataclasses.replace(problem, time=time))
    np.testing.assert_allclose(timed.mean, steady.mean, atol=2e-4)
    np.testing.assert_allclose(timed.state.std, steady.state.std, atol=2e-4)
    for name, flux in steady.fluxes.items():
        assert {key: timed.fluxes[name][key] for key in flux} == pytest.approx(flux, abs=3e-4)
    for name, output in steady.outputs.items():
        at_end = [series(timed, figure, name)[-1] for figure in ("mean", "std")]
        assert at_end == pytest.approx([output["mean"], output["std"]], abs=3e-4)
        assert timed.outputs[name]["quantiles"]["0.95"][-1] == pytest.approx(output["quantiles"]["0.95"], abs=1e-3)


CONTROLS = {"field": ocp.Control(), "actuator": ocp.Control(actuators={"a": 1}), "own": ocp.Control(kind="stochastic")}


@pytest.mark.parametrize("kind", CONTROLS)
def test_the_regulator_of_an_integrator(kind):
    """y′ = u, with y(0) = y₀. The Riccati equation gives the cost √μ·tanh(T/√μ)·y₀²/2."""
    objective = ocp.Objective(target=0, regularization=0.04)
    random = {"y0": ocp.Uniform(0, 2)}
    time = ocp.Time(end=1, rtol=1e-4, initial="y0")
    solution = ocp.solve(lumped(time, objective=objective, control=CONTROLS[kind], random=random))
    gain = 0.2 * np.tanh(5)
    exact = gain * (1 + 1 / 3) / 2 if kind == "own" else (gain + 1 / 3) / 2
    assert solution.cost == pytest.approx(exact, rel=2e-4)
    control = solution.trajectories["control"]
    np.testing.assert_allclose(control.mean[:, 0], -5 * np.sinh(5 * (1 - control.times)) / np.cosh(5), atol=0.05)


@pytest.mark.parametrize("actuators", [None, {"a": 1}])
def test_a_final_term_and_a_bound_that_varies(actuators):
    """The control would be even, and so it is min(c, t), where μ c = weight·(1 − y(1))."""
    objective = ocp.Objective(regularization=1, final=ocp.Final(target=1, weight=0.8))
    solution = ocp.solve(
        lumped(ocp.Time(end=1, steps=16), objective=objective, control=ocp.Control(upper="t", actuators=actuators))
    )
    control = solution.trajectories["control"]
    is_node = np.arange(len(control.times)) % 3 > 0
    np.testing.assert_allclose(control.mean[is_node, 0], np.minimum(control.times[is_node], 0.5), atol=1e-5)
    assert solution.cost == pytest.approx(0.4 * (5 / 8) ** 2 + (1 / 24 + 1 / 8) / 2, rel=1e-6)


@pytest.mark.parametrize("output", [ocp.Output(at=[0.3, 0.4]), ocp.Output(mean="all")], ids=["sensor", "mean"])
def test_readings_over_time_give_the_schedule_of_their_source(output):
    objective = ocp.Objective(regularization=1e-9, outputs={"y": "1 - cos(t)"})
    problem = lumped(
        ocp.Time(end=2, steps=16), objective=objective, control=CONTROLS["actuator"], outputs={"y": output}
    )
    solution = ocp.solve(problem)
    np.testing.assert_allclose(solution.actuators["a"], np.sin(solution.times), atol=4e-3)


@pytest.mark.parametrize("actuators", [{"a": 1}, None])
@pytest.mark.parametrize(("limit", "source"), [({}, 1.0), ({"probability": 0.9}, 0.6), ({"cvar": 0.8}, 0.6)], ids=str)
def test_a_limit_holds_at_every_time(actuators, limit, source):
    """y′ = u + f − 2·(t < 1/2) from 1/10 must stay above 0. The least effort cancels the loss evenly until then."""
    problem = lumped(
        ocp.Time(end=1, steps=4, initial=0.1),
        source="f - 2 * (t < 0.5)",
        random={"f": ocp.Uniform(0.5, 1.5)},
        objective=ocp.Objective(regularization=1),
        control=ocp.Control(actuators=actuators),
        limits={"y": ocp.Limit(lower=0, **limit)},
    )
    solution = ocp.solve(problem)
    rate = 2 - source - 0.2
    assert solution.cost == pytest.approx(rate**2 / 4, rel=2e-3)
    report = solution.limits["y"]
    assert report["met"] and report["time"] == 0.5 and min(report["values"][1:]) >= -report["tolerance"]
    assert report["multiplier"] == pytest.approx(rate, rel=1e-2)


def test_a_bound_that_rises_is_met_as_it_does_so():
    """y′ = u must reach 1 by t = 0.3, which the rate 1/0.3 does at least cost."""
    limits = {"y": ocp.Limit(lower="where(t > 0.3, 1, -1)")}
    objective = ocp.Objective(regularization=1)
    solution = ocp.solve(lumped(ocp.Time(end=1), objective=objective, control=CONTROLS["actuator"], limits=limits))
    assert solution.cost == pytest.approx(1 / 0.6, rel=1e-4)
    assert solution.limits["y"]["bounds"]["lower"][1] == -1


def test_the_flux_through_a_controlled_wall_is_right_from_the_start():
    """y = t + x²/2 needs u = t + 1/2 at x = 1, where 1 flows in."""
    problem = ocp.Problem(
        mesh=ocp.rectangle(SQUARE, [1, 1]),
        degree=2,
        equation=ocp.Equation(),
        boundary={"right": ocp.Dirichlet(0), "default": ocp.Neumann(0)},
        outputs={"y": ocp.Output(flux="right")},
        time=ocp.Time(end=1, steps=2, initial="x^2 / 2"),
        objective=ocp.Objective(target="t + x^2 / 2", regularization=1e-12),
        control=ocp.Control(boundary="right", actuators={"wall": 1}),
    )
    np.testing.assert_allclose(series(ocp.solve(problem)), -1, atol=1e-6)


def test_a_start_beyond_a_limit_is_named():
    design = {"objective": ocp.Objective(regularization=1), "control": CONTROLS["actuator"]}
    with pytest.warns(UserWarning, match="'y' starts at 0, beyond its limit"):
        ocp.solve(lumped(ocp.Time(end=1, steps=2), limits={"y": ocp.Limit(lower=1)}, **design))


def test_a_deadline_is_kept_and_a_window_between_the_nodes_shows_in_the_error():
    design = {"objective": ocp.Objective(regularization=1), "control": CONTROLS["actuator"]}
    deadline = lumped(ocp.Time(end=4), limits={"y": ocp.Limit(lower="t >= 4")}, **design)
    assert ocp.solve(deadline).cost == pytest.approx(1 / 8, rel=1e-4)
    window = lumped(ocp.Time(end=4, steps=1), limits={"y": ocp.Limit(lower="2 < t < 3")}, **design)
    assert ocp.solve(window).time_error == 1


def test_a_limit_that_no_schedule_meets_is_infeasible():
    control = ocp.Control(actuators={"a": 1}, upper=0.5)
    problem = lumped(
        ocp.Time(end=1, steps=4),
        source=-1,
        objective=ocp.Objective(regularization=1),
        control=control,
        limits={"y": ocp.Limit(lower=-0.3)},
    )
    solution = ocp.solve(problem, check=False)
    assert solution.status == "infeasible"
    assert (solution.limits["y"]["time"], solution.limits["y"]["value"]) == pytest.approx((1, -0.5))


def test_the_cvar_of_a_misfit_over_time():
    """y = (f + u)·t misses 0 by (f + u)²/6. For f uniform on [0, 1] and a high price, the worst half is f > 1/2."""
    objective = ocp.Objective(target=0, regularization=1e6, cvar=0.5)
    problem = lumped(
        ocp.Time(end=1, steps=2),
        source="f",
        random={"f": ocp.Uniform(0, 1)},
        objective=objective,
        control=CONTROLS["actuator"],
    )
    assert ocp.solve(problem).cost == pytest.approx(2 * quad(lambda f: f**2 / 6, 0.5, 1)[0], rel=1e-3)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"constants": {"t": 1}}, "'t' names the time"),
        ({"data": {"w": ocp.Table([0, 0.5], [1, 2])}}, "does not cover 0 to 1"),
        ({"capacity": "t - 0.5", "source": 1}, "capacity must not be negative"),
        ({"capacity": "t < 0.5", "source": 1}, "capacity is zero at t = 0.5.*not unique"),
        ({"source": "sqrt(t - 0.5)"}, "at some times"),
        ({"time": ocp.Time(end=1, initial="steady")}, "steady.* has no meaning"),
        ({"outputs": {"y": ocp.Output(at=["t", 0.5])}}, "cannot depend on t"),
        ({"solver": ocp.Solver(method="direct")}, "remove solver.method"),
        ({"time": None, "data": {"w": ocp.Table([0], [1])}}, "only in time"),
    ],
)
def test_bad_input_is_named(change, message):
    with pytest.raises(lr.InputError, match=message):
        ocp.solve(lumped(**{"time": ocp.Time(end=1)} | change))


def test_a_request_that_cannot_fit_is_refused_before_the_work():
    with pytest.raises(MemoryError, match="10,000,000,000 time steps"):
        ocp.solve(lumped(ocp.Time(end=1, steps=10**10)))


def test_without_time_a_constant_may_be_called_t():
    assert ocp.solve(lumped(None, reaction=1, source="t", constants={"t": 3})).mean_integral == pytest.approx(3)


@pytest.mark.parametrize("seed", [pytest.param(k, marks=[] if k in (2, 5) else pytest.mark.slow) for k in range(12)])
def test_a_generated_problem_agrees_with_its_dense_form(seed):
    verdict, line = transients.outcome(seed)
    assert verdict == "solved", line


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(4))
def test_truncated_trains_keep_the_tolerance(seed):
    verdict, line = time_trains.outcome(seed)
    assert verdict == "solved", line


@pytest.mark.slow
def test_many_steps_start_from_fewer_and_agree_with_samples():
    control = {"objective": ocp.Objective(target="sin(5 * t)", regularization=1e-2), "random": {"k": ocp.Uniform(1, 3)}}
    by_trains, by_samples = (
        ocp.solve(lumped(ocp.Time(end=1, steps=192), reaction=k, chaos_rtol=1e-4, outputs={}, **control))
        for k in ("k", "k + 1e-7 * k^2")
    )
    assert (by_trains.method, by_samples.method) == ("projection", "collocation")
    assert by_trains.cost == pytest.approx(by_samples.cost, rel=1e-4)
    assert by_trains.total_variance == pytest.approx(by_samples.total_variance, rel=1e-4)


@pytest.mark.slow
def test_the_circling_target_meets_its_reference():
    solution = ocp.solve(ocp.load_problem(EXAMPLES / "circling_target.toml"))
    figures = solution.cost, solution.tracking, solution.total_variance, solution.control_norm_squared
    assert figures == pytest.approx([2.0862e-3, 1.8009e-3, 6.481e-4, 1.7233], rel=5e-3)


def test_the_steps_and_the_mesh_each_give_their_own_reason_for_a_miss(monkeypatch):
    monkeypatch.setattr("ocp.transient.solve._MAX_REFINEMENTS", 1)
    problem = ocp.Problem(
        mesh=ocp.rectangle([[0, 1], [0, 1]], [2, 2]),
        equation=ocp.Equation(source=1),
        time=ocp.Time(end=1, rtol=1e-9),
        mesh_rtol=1e-6,
    )
    of_steps, of_mesh = ocp.solve(problem, check=False).message.split(". Also, ")
    assert of_steps.endswith(" steps; raise time.rtol") and of_mesh.endswith(" cells; raise mesh.rtol")


@pytest.mark.parametrize("std", [0.3, 0.01])
@pytest.mark.parametrize("control", [ocp.Control(), ocp.Control(boundary="left")])
@pytest.mark.filterwarnings("ignore:the (steps|mesh) leave")
@pytest.mark.slow
def test_the_errors_of_a_cost_whose_target_is_the_uncontrolled_mean(control, std):
    def solved(cells, steps):
        problem = ocp.Problem(
            mesh=ocp.rectangle([[0, 1], [0, 1]], [cells, cells]),
            random={"g": ocp.Normal(0, std)},
            equation=ocp.Equation(diffusion="0.3 * exp(g)", source="1 + sin(5 * t)"),
            time=ocp.Time(end=1, steps=steps),
            objective=ocp.Objective(target="uncontrolled-mean", regularization=1e-2),
            control=control,
        )
        return ocp.solve(problem)

    coarse = solved(4, 3)
    for estimate, finer in [(coarse.time_error, solved(4, 12)), (coarse.mesh_error, solved(12, 3))]:
        error = abs(coarse.cost / finer.cost - 1)
        assert error / 2 < estimate < 3 * error


@pytest.mark.parametrize("spread", [0.003, 0.03, 0.3])
@pytest.mark.parametrize("time", [ocp.Time(end=1, steps=4), ocp.Time(end=1)])
@pytest.mark.filterwarnings("ignore:the steps leave")
@pytest.mark.slow
def test_trains_that_were_solved_for_an_uncontrolled_mean_give_the_variance(time, spread):
    def solved(diffusion):
        problem = ocp.Problem(
            mesh=ocp.rectangle([[0, 1], [0, 1]], [3, 3]),
            random={"g": ocp.Uniform(-spread, spread)},
            equation=ocp.Equation(diffusion=diffusion, source="1 + sin(5 * t)"),
            time=time,
            objective=ocp.Objective(target="uncontrolled-mean", regularization=1e-2),
            mesh_estimate=False,
        )
        return ocp.solve(problem)

    by_trains, by_samples = solved("1 + g"), solved("exp(log(1 + g))")
    assert (by_trains.method, by_samples.method) == ("projection", "collocation")
    assert by_trains.cost == pytest.approx(by_samples.cost, rel=3e-3)
    assert by_trains.total_variance == pytest.approx(by_samples.total_variance, rel=3e-3)
