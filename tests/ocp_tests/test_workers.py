"""Workers end with their parent, and a killed one costs a line."""

import os
import signal
import subprocess
import sys
import time
from concurrent.futures import ProcessPoolExecutor, ThreadPoolExecutor
from multiprocessing import get_context
from types import SimpleNamespace

import psutil
import pytest
from builders import ROOT

import lowrank as lr
import ocp
from ocp.cli import main
from ocp.cli.workers import LocalWorkers

PATH = ROOT / "examples" / "random_convection.toml"


@pytest.mark.parametrize("number", [signal.SIGINT, signal.SIGKILL])
@pytest.mark.slow
def test_busy_workers_end_with_their_parent(number):
    command = [
        sys.executable,
        "-m",
        "ocp",
        "verify",
        PATH,
        "--set",
        "mesh.cells=[4,4]",
        "mesh.estimate=false",
        "--samples",
        "2000000",
        "--jobs",
        "2",
    ]

    def hear_ctrl_c():
        signal.signal(signal.SIGINT, signal.SIG_DFL)

    with psutil.Popen(
        command, stderr=subprocess.PIPE, text=True, start_new_session=True, preexec_fn=hear_ctrl_c
    ) as parent:
        try:
            while len(workers := [each for each in parent.children() if each.cpu_times().user > 1.5]) < 2:
                assert parent.poll() is None
                time.sleep(0.1)
            (os.killpg if number == signal.SIGINT else os.kill)(parent.pid, number)
            said = parent.communicate(timeout=30)[1]  # the workers hold this pipe open as long as they live
        except BaseException:
            os.killpg(parent.pid, signal.SIGKILL)
            raise
    assert len(workers) == 2 and (number == signal.SIGKILL or (parent.returncode, said) == (130, "interrupted\n"))


class Deadly(LocalWorkers):
    """Its workers die on the first case once, and on the second always."""

    def __init__(self, mark):
        super().__init__(1)
        self.mark = mark

    def submit(self, function, *arguments):
        dies = arguments[1].constants["nu"] == 2
        first = f"import os\nif {dies} or not os.path.exists(mark): os.makedirs(mark, exist_ok=True); os._exit(1)"
        names = {"first": first, "mark": self.mark, "function": function, "arguments": arguments}
        return super().submit(eval, "exec(first) or function(*arguments)", names)


@pytest.mark.slow
def test_a_killed_worker_is_retried_and_then_reported(tmp_path, capsys):
    with Deadly(str(tmp_path / "died")) as executor:
        rows = ocp.sweep(PATH, {"constants.nu": [1, 2, 3]}, {"mesh.cells": [2, 2]}, executor=executor)
    assert [row["status"] for row in rows] == ["converged", "error", "converged"] and "killed" in rows[1]["message"]
    assert capsys.readouterr().err == "warning: a worker was killed, and its task starts again\n" * 2


def test_a_scheduler_without_workers_is_named(capsys, monkeypatch):
    from distributed import LocalCluster

    monkeypatch.setattr(ocp, "sweep", lambda *_, **__: [])
    with LocalCluster(
        n_workers=0, host="127.0.0.1", dashboard_address=None, processes=False, protocol="tcp://"
    ) as cluster:
        main(["sweep", str(PATH), "--vary", "constants.nu=1", "--scheduler", cluster.scheduler_address])
    assert "waiting for workers" in capsys.readouterr().err


WARNED_OF = """
mesh = { rectangle = [[0, 1], [0, 1]], cells = [2, 2] }
random.g = { distribution = "uniform" }
equation = { diffusion = "1 + 1.01 * g", source = 1 }
boundary.default.dirichlet = 0
"""


@pytest.mark.slow
def test_the_warnings_of_workers_are_shown_as_those_of_a_serial_sweep(tmp_path):
    (tmp_path / "problem.toml").write_text(WARNED_OF)
    command = [sys.executable, "-m", "ocp", "sweep", tmp_path / "problem.toml", "--vary", "equation.source=1,2"]
    serial, spread = (
        subprocess.run([*command, *flags], capture_output=True, text=True).stderr for flags in ([], ["--jobs", "2"])
    )
    assert "warning: the diffusivity is negative" in serial and "warning: the mesh leaves" in serial
    assert spread == serial


def sampled(source=1):
    return ocp.Problem(
        mesh=ocp.rectangle([[0, 1], [0, 1]], [2, 2]),
        random={"g": ocp.Uniform()},
        equation=ocp.Equation(diffusion="2 + sin(g)", source=source),
    )


def test_what_is_no_executor_is_refused():
    client = SimpleNamespace(submit=None, get_executor=None)
    with ThreadPoolExecutor(1) as executor:
        for workers in (2, executor, client, [client]):
            with pytest.raises(lr.InputError, match="workers must be a list"):
                ocp.solve(sampled(), workers=workers)
    for executor in (2, client):
        with pytest.raises(lr.InputTypeError, match="executor must be"):
            ocp.sweep(PATH, {"constants.nu": [1]}, executor=executor)


@pytest.mark.slow
def test_a_function_that_cannot_be_sent_to_a_process_is_named():
    with ProcessPoolExecutor(1, get_context("spawn")) as executor, pytest.raises(lr.InputError, match=r"sent.*lambda"):
        ocp.solve(sampled(lambda x: x), workers=[executor])
