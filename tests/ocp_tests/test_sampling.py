import dataclasses
import json
import math
import os
import signal
from concurrent.futures import ThreadPoolExecutor

import moments
import numpy as np
import pytest
from builders import example

import lowrank as lr
import ocp
from ocp.cli import main
from ocp.cli.workers import open_workers
from ocp.models.samples import control_variate, pool, rules

MESH = ocp.rectangle([[0, 1], [0, 1]], [3, 3])


def figures(solution):
    fluxes = [flux[key] for flux in solution.fluxes.values() for key in ("mean", "std")]
    return [solution.cost, solution.tracking, solution.total_variance, solution.control_norm_squared, *fluxes]


def lognormal_source(**keywords):
    """The state is exp(s) everywhere, with s of variance 0.15."""
    names = [f"v{k}" for k in range(6)]
    return ocp.Problem(
        mesh=moments.MESH,
        random={name: ocp.Normal(0, math.sqrt(0.15 * 2 ** (5 - k) / 63)) for k, name in enumerate(names)},
        equation=ocp.Equation(reaction=1, source=f"exp({' + '.join(names)})"),
        boundary={"default": ocp.Neumann()},
        chaos_rtol=1e-2,
        mesh_estimate=False,
        **keywords,
    )


@pytest.mark.slow
def test_a_control_variate_gives_the_variance_from_fewer_points(monkeypatch):
    solution = ocp.solve(lognormal_source())
    assert solution.total_variance == pytest.approx(math.exp(0.3) - math.exp(0.15), rel=1e-2)
    monkeypatch.setattr(control_variate, "MAX_OUTCOMES", 0)
    assert solution.summary()["samples"] < ocp.solve(lognormal_source()).summary()["samples"]


def test_a_variance_in_the_cost_gets_no_control_variate(monkeypatch):
    monkeypatch.delattr(control_variate, "corrections")
    control = ocp.Control(actuators={"heater": 1})
    objective = ocp.Objective(target=5, regularization=1, risk_aversion=1)
    solution = ocp.solve(lognormal_source(objective=objective, control=control))
    parts = solution.tracking + solution.total_variance + solution.control_norm_squared
    assert solution.cost == pytest.approx(parts / 2)


def test_a_control_variate_is_exact_for_a_polynomial_and_leaves_noise_alone():
    rule = rules.Sobol((ocp.Normal(),) * 4, (0, 1, 2, 3), (1.2, 1, 1, 1), 128, 128)
    xi, weights = rules.outcomes(rule)
    values = (1 + xi[:, 0]) ** 2 + xi[:, 1]
    assert weights @ values + control_variate.corrections(rule, values).sum() == pytest.approx(2)
    assert not control_variate.corrections(rule, np.random.default_rng(0).random(128)).any()


@pytest.mark.slow
def test_the_estimate_covers_the_true_error():
    verdicts = [moments.outcome(seed)[0] for seed in range(200, 230)]
    assert "wrong" not in verdicts and verdicts.count("low") <= 1 and verdicts.count("solved") >= 25


def plate(diffusion, control=None, target="1 + x", **more):
    return ocp.Problem(
        mesh=MESH,
        regions={"west": "x < 0.7"},
        random={"g": ocp.Normal(0, 0.3), "h": ocp.Uniform(1, 2)},
        equation=ocp.Equation(diffusion=diffusion, velocity=["h", 0], source="h"),
        boundary={"left": ocp.Dirichlet("g"), "top": ocp.Robin("h", 1), "default": ocp.Neumann()},
        objective=ocp.Objective(target=target, regularization=1e-3, risk_aversion=2),
        control=control or ocp.Control(),
        **more,
    )


CONTROLS = {
    "free": {},
    "bounded": {"control": ocp.Control(region="west", lower=-1, upper=3), "target": "h * x"},
    "nodal": {"control": ocp.Control(upper=3, projection="nodal")},
    "wall": {"control": ocp.Control(boundary="bottom", upper=1)},
    "actuators": {"control": ocp.Control(actuators={"a": "x", "b": "1 - y"}, upper=0.5)},
    "stochastic": {"control": ocp.Control(kind="stochastic", region="west")},
    "stochastic wall": {"control": ocp.Control(kind="stochastic", boundary="bottom")},
    "steady": {"target": "uncontrolled-mean"},
}


@pytest.mark.parametrize("name", CONTROLS)
@pytest.mark.parametrize("budget", [2.4e9, 8e5])
@pytest.mark.slow
def test_collocation_agrees_with_a_rich_chaos(name, budget, monkeypatch):
    monkeypatch.setattr(pool, "_shard_budget", lambda *_: budget)
    monkeypatch.setattr("ocp.accuracy.samples.BATCH_NUMBERS", 800)
    right = ocp.solve(plate("exp(g)", chaos_degree=6, **CONTROLS[name]), method="full", rtol=1e-7)
    solution = ocp.solve(plate("2^(g / log(2))", chaos_rtol=1e-5, **CONTROLS[name]), rtol=1e-7)
    assert solution.method == "collocation" and solution.stochastic_error <= 1e-5
    assert figures(solution) == pytest.approx(figures(right), rel=5e-5, abs=1e-9)
    assert np.allclose(solution.adjoint.std, right.adjoint.std, atol=1e-3 * right.adjoint.std.max())
    assert np.allclose(solution.state.at({"g": 0.2}), right.state.at({"g": 0.2}), atol=1e-3)


@pytest.mark.slow
def test_sobol_points_give_statistics_and_survive_storage(tmp_path, monkeypatch):
    monkeypatch.setattr(pool, "_shard_budget", lambda *_: 2e6)
    right = ocp.solve(plate("exp(g)", chaos_degree=6), rtol=1e-7)
    problem = plate(lambda g: math.exp(g), chaos_rtol=2e-3)
    ocp.save_solution(tmp_path / "s.npz", solution := ocp.solve(problem))
    stored = ocp.load_solution(tmp_path / "s.npz")
    assert stored.summary() == solution.summary() and "Sobol" in solution.message and stored.summary()["samples"] >= 256
    assert figures(stored)[:4] == pytest.approx(figures(right)[:4], rel=4e-3)
    assert np.allclose(list(stored.state.sobol().values()), list(right.state.sobol().values()), atol=0.01)
    assert np.allclose(stored.state.at([1, -1]), right.state.at([1, -1]), atol=0.01)
    ours, theirs = (each.state.probe([[0.4, 0.6]]) for each in (stored, right))
    assert np.allclose(ours.quantiles, theirs.quantiles, atol=0.1 * theirs.std)
    check = ocp.verify(problem, stored, 128)
    assert abs(check.cost.sampled - stored.cost) < 2 * (check.cost.high - check.cost.sampled)
    ocp.write_picture(tmp_path / "s.png", stored)


def test_a_cooling_law_and_a_source_at_an_uncertain_place():
    random = {"h": ocp.Uniform(1, 3), "T": ocp.Normal(5, 1), "p": ocp.Uniform(0.2, 0.8)}
    equation = ocp.Equation(point_sources=[ocp.PointSource(["p", 0.4], 2)])
    boundary = {"left": ocp.Robin("h", "h * T"), "right": ocp.Dirichlet(0), "default": ocp.Neumann()}
    flux = ocp.solve(ocp.Problem(mesh=MESH, equation=equation, boundary=boundary, random=random)).fluxes["left"]
    # What leaves on the left is (2 (1 − p) − T)·h / (1 + h).
    first, second = 1 - math.log(2) / 2, 1 - math.log(2) + 1 / 8
    assert flux["mean"] == pytest.approx(-4 * first, rel=0.02)
    assert flux["std"] == pytest.approx(math.sqrt(17.12 * second - 16 * first**2), rel=0.02)


def test_a_short_chaos_is_warned_of_and_an_unreached_tolerance_fails(tmp_path, capsys):
    text = """mesh = { rectangle = [[0, 1], [0, 1]], cells = [1, 1] }
random.g = { distribution = "normal", std = 1.5 }
random.k = { covariance = "separable-exponential", std = 0, correlation_length = 1, terms = 0 }
chaos.degree = 3
equation = { diffusion = "exp(g)", source = 1 }
boundary.default.dirichlet = 0
"""
    (path := tmp_path / "p.toml").write_text(text)

    def run(*settings):
        status, printed = (
            main(["solve", str(path), "--json", *(f"--set={each}" for each in settings)]),
            capsys.readouterr(),
        )
        return status, json.loads(printed.out), printed.err

    status, short, said = run()
    assert (
        status == 0
        and short["stochastic_error"] > 0.5
        and "set chaos.rtol" in said
        and short["variance_kept"] == {"k": 0}
    )
    status, enough, said = run("chaos.rtol=1e-4")
    assert status == 0 and not said
    assert enough["variance"] == pytest.approx(short["variance"] / 0.14, rel=0.05)
    status, missed, said = run("chaos.rtol=1e-9", "equation.source=abs(g)")
    assert status == 1 and not missed["converged"] and "chaos.rtol" in said


@pytest.mark.parametrize("wind", ["exp(g)", "g"])
@pytest.mark.slow
def test_upwinding_is_right_or_its_error_shows(wind, recwarn):
    equation = ocp.Equation(diffusion=1e-4, velocity=[wind, 0], reaction=1, source=1)
    boundary = {"left": ocp.Dirichlet(), "right": ocp.Dirichlet(), "default": ocp.Neumann()}
    mesh = ocp.rectangle([[0, 1], [0, 0.25]], [8, 1])
    problem = ocp.Problem(mesh=mesh, equation=equation, boundary=boundary, random={"g": ocp.Normal(0, 0.5)})
    solution, right = ocp.solve(problem), ocp.solve(dataclasses.replace(problem, chaos_rtol=1e-3))
    error = abs(solution.total_variance / right.total_variance - 1)
    assert error <= 2 * solution.stochastic_error and (error < 0.02 or wind == "g")
    assert any("wind changes" in str(each.message) for each in recwarn) == (wind == "g")


@pytest.mark.slow
def test_polynomials_go_only_where_they_matter():
    settings = {"random__eta__terms": 12, "objective__risk_aversion": 1}
    nearly_linear = ocp.solve(example("random_convection", chaos__rtol=1e-3, **settings))
    assert nearly_linear.state.chaos.degree == 1
    right = ocp.solve(example("random_diffusion", 4, random__eta__std=0.15, chaos__degree=4, **settings))
    solution = ocp.solve(example("random_diffusion", 4, random__eta__std=0.15, chaos__rtol=1e-3, **settings))
    assert figures(solution)[:3] == pytest.approx(figures(right)[:3], rel=1e-3) and solution.x.shape[1] < 300


@pytest.mark.slow
def test_a_chaos_that_cannot_be_stored_gives_way_to_a_tolerance():
    field = ocp.RandomField(
        covariance="separable-exponential", std=0.2, correlation_length=1, terms=200, distribution=ocp.Normal()
    )
    problem = ocp.Problem(mesh=MESH, equation=ocp.Equation(diffusion="exp(k)", source=1), random={"k": field})
    assert ocp.solve(problem).stochastic_error <= 1e-2
    with pytest.warns(lr.IgnoredOptionWarning, match="too large"):
        ocp.solve(dataclasses.replace(problem, chaos_degree=2))


@pytest.mark.slow
def test_verify_says_when_it_cannot_tell():
    problem = plate("exp(4 * g)", chaos_rtol=0.05)
    assert not ocp.verify(problem, ocp.solve(problem), 16).summary()["conclusive"]
    assert ocp.verify(plate(1), ocp.solve(plate(1)), 256).is_conclusive


@pytest.mark.parametrize("where", ["processes", "dask"])
@pytest.mark.slow
def test_a_worker_that_is_killed_in_the_middle_leaves_the_serial_answer(where, request):
    scheduler = None
    if where == "dask":
        distributed = pytest.importorskip("distributed")
        cluster = distributed.LocalCluster(n_workers=2, threads_per_worker=1, host="127.0.0.1", dashboard_address=None)
        request.addfinalizer(cluster.close)
        scheduler = cluster.scheduler_address
    # At so fine a tolerance every process keeps its factors in double precision, so only rounding differs.
    problem = plate("1 + abs(g)", ocp.Control(upper=3), chaos_rtol=3e-3, solver=ocp.Solver(rtol=1e-8))
    serial = ocp.solve(problem)
    with open_workers(2, scheduler) as workers:
        victim = workers[1].submit(os.getpid).result()
        solution = ocp.solve(
            problem, workers=workers, callback=lambda step: step.iteration == 2 and os.kill(victim, signal.SIGKILL)
        )
        assert workers[1].submit(os.getpid).result() != victim
    assert serial.iterations > 2 and serial.x.shape[1] > 1024 - 1
    assert figures(solution) == pytest.approx(figures(serial), rel=1e-9) and np.allclose(solution.x, serial.x)


def test_a_stochastic_control_can_track_the_uncontrolled_mean():
    keywords = {"control": ocp.Control(kind="stochastic"), "target": "uncontrolled-mean"}
    right = ocp.solve(plate("exp(g)", chaos_degree=6, **keywords), method="full", rtol=1e-7)
    solution = ocp.solve(plate("2^(g / log(2))", chaos_rtol=1e-5, **keywords), rtol=1e-7)
    assert figures(solution) == pytest.approx(figures(right), rel=5e-5, abs=1e-9)


@pytest.mark.parametrize("control", [ocp.Control(), ocp.Control(actuators={"a": 1, "b": "x - 0.5"})])
def test_a_sampled_control_that_should_be_zero_converges(control):
    problem = ocp.Problem(
        mesh=MESH,
        random={"k": ocp.Uniform(1, 2)},
        equation=ocp.Equation(source="1 / k"),
        objective=ocp.Objective(target="uncontrolled-mean", regularization=1e-3),
        control=control,
    )
    solution = ocp.solve(problem)
    assert solution.method == "collocation" and solution.control_norm_squared < 1e-10 and solution.iterations < 12


@pytest.mark.parametrize("diffusion", ["k", "1 / k"])
def test_a_variance_that_overflows_is_refused(diffusion):
    equation = ocp.Equation(diffusion=diffusion, source=1e170)
    with pytest.raises(lr.InputError, match="overflows"):
        ocp.solve(ocp.Problem(mesh=MESH, random={"k": ocp.Uniform(1, 2)}, equation=equation))


def test_lack_of_memory_in_a_richer_chaos_leaves_the_solution_before(monkeypatch):
    solve = lr.solve

    def only_at_degree_one(operator, rhs, *arguments, **options):
        if rhs[0].shape[1] > 3:
            raise MemoryError
        return solve(operator, rhs, *arguments, **options)

    monkeypatch.setattr(lr, "solve", only_at_degree_one)
    solution = ocp.solve(plate("h", chaos_rtol=1e-6, mesh_estimate=False), method="full", check=False)
    assert solution.status == "budget" and solution.state.chaos.degree == 1


def test_a_worker_that_was_shut_down_does_not_hide_an_interrupt():
    def interrupt(step):
        worker.shutdown()
        raise KeyboardInterrupt

    with ThreadPoolExecutor(1) as worker, pytest.raises(KeyboardInterrupt):
        ocp.solve(plate("1 / h"), workers=[worker], callback=interrupt)
