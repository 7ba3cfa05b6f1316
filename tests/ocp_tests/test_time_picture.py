"""The picture of a solution in time."""

import numpy as np
import pytest
from in_time import KINDS, plate, solved

import ocp
from ocp.output.time_picture import figure_in_time

pytestmark = pytest.mark.filterwarnings("ignore:the steps leave")


@pytest.mark.slow
@pytest.mark.filterwarnings("error:.*layout")
@pytest.mark.parametrize("kind", KINDS)
def test_each_kind_of_solution_is_drawn(kind, tmp_path):
    ocp.write_picture(tmp_path / "x.png", solved(kind))
    assert (tmp_path / "x.png").read_bytes()[1:4] == b"PNG"


def test_the_panels_show_the_limit_and_the_schedules():
    solution = solved("limited")
    mean, std, below = figure_in_time(solution).subfigs
    assert (mean.get_suptitle(), std.get_suptitle()) == ("mean of the state", "standard deviation of the state")
    limited, _, schedules, _ = below.axes
    assert limited.get_legend_handles_labels()[1] == ["mean", "5–95 %", "CVaR at 0.8", "upper limit 0.3"]
    np.testing.assert_array_equal(schedules.lines[1].get_ydata(), solution.schedules["far"].values)


def test_snapshots_share_a_scale_and_catch_a_short_event():
    """y′ = 20 until t = 0.05, and −20 until 0.1, which leaves nothing to see at even times."""
    equation = ocp.Equation(source="20 * (t < 0.05) - 20 * (t > 0.05) * (t < 0.1)")
    changes = {"random": {}, "boundary": {"default": ocp.Neumann(0)}, "time": ocp.Time(end=1, steps=20)}
    state, _ = figure_in_time(ocp.solve(plate("forward", equation=equation, **changes))).subfigs
    assert [axes.get_title() for axes in state.axes] == ["t = 0.05", "t = 0.5", "t = 0.75", "t = 1"]
    for axes in state.axes:
        assert axes.collections[0].levels[[0, -1]] == pytest.approx([0, 1], abs=1e-3)


def insulated(**changes):
    stated = {"random": {}, "equation": ocp.Equation(), "boundary": {"default": ocp.Neumann(0)}, "outputs": {}}
    return plate("forward", **stated | {"time": ocp.Time(end=1, steps=20)} | changes)


def largest_shown(strip):
    return max(drawn.zmax for axes in strip.axes for drawn in axes.collections if hasattr(drawn, "zmax"))


@pytest.mark.slow
@pytest.mark.parametrize(
    ("target", "allowed"),
    [
        ("t > 0.3", "t > 0.3"),  # the peak is just after a jump
        ("1", "t < 0.05"),  # nothing follows the kick at the start
        ("3 + (t > 0.6)", "(t < 0.05) + (t > 0.6)"),  # a smaller pulse follows it
    ],
)
def test_a_short_push_of_the_control_is_shown(target, allowed):
    """y′ = u must lift y by at least 1 within about a step, so u reaches about 20."""
    objective = ocp.Objective(target=f"1.0 * ({target})", regularization=1e-4)
    control = ocp.Control(lower=0, upper=f"1000.0 * ({allowed})")
    _, strip, _ = figure_in_time(ocp.solve(insulated(objective=objective, control=control))).subfigs
    assert largest_shown(strip) > 5


def test_rounding_is_not_drawn_as_a_deviation_nor_a_direct_solve_as_a_history():
    """y = t, whatever the diffusivity."""
    equation = ocp.Equation(diffusion="exp(k)", source=1)
    state, below = figure_in_time(ocp.solve(insulated(random={"k": ocp.Uniform(1, 2)}, equation=equation))).subfigs
    assert state.get_suptitle() == "state"
    (history,) = below.axes
    assert "converged" in history.get_title() and not history.axison


def test_a_limit_with_two_sides_has_no_curve_that_the_output_never_takes():
    limits = {"y": ocp.Limit(lower=-1, upper=9, probability=0.9)}
    limited, *_ = figure_in_time(ocp.solve(plate("forward", limits=limits))).subfigs[-1].axes
    assert set(limited.get_legend_handles_labels()[1]) == {"mean", "5–95 %", "upper limit 9", "lower limit -1"}
