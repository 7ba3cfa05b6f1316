"""What the files of a release hold. Run on that release, it writes them: stored.py FOLDER."""

import json
import pickle
import shutil
import sys
import tomllib
from importlib import resources
from pathlib import Path

import numpy as np
import scipy.sparse as sp
import skfem

import lowrank as lr
import ocp

METHODS = ("full", "projection", "amen")
PROTOCOLS = (2, 4, 5)
GRID = {"objective.risk_aversion": [0, 2], "constants.nu": [1, 0.5]}
ON_FILE = """
mesh.file = "square.vtu"
constants.nu = 1
random.a = { distribution = "beta", alpha = 2, beta = 3, low = 1, high = 2 }
random.g = { distribution = "normal", std = 0.2 }
equation = { diffusion = "nu * exp(g)", velocity = ["a", 0], source = 1 }
boundary = { left = { neumann = 1 }, default = { dirichlet = "x" } }
objective = { target = "x * y", regularization = 1e-3 }
control.upper = 2
chaos.degree = 2
solver.rtol = 1e-7
"""

# What version 2 of the solution format added, as overrides of that problem.
VARIANTS = {
    "boundary": {"control.boundary": "left"},
    "actuators": {"control.actuators": {"west": "1 - x", "east": "x * y"}},
    "collocation": {"equation.source": "abs(g)", "chaos.rtol": 1e-2},
}


def vectors():
    numbers = np.arange(1, 13).reshape(4, 3)
    matrix = lr.LowRankMatrix(numbers.astype(np.float32), np.tri(3, dtype=np.float32))
    train = lr.TensorTrain([1j * numbers.reshape(1, 4, 3), numbers.reshape(3, 4, 1)])
    return {"matrix": matrix, "train": train, "blocks": lr.BlockVector([matrix, train, numbers])}


def operators():
    band, full = sp.diags_array([1.0, 2.0], offsets=[0, 1], shape=(3, 3)), np.arange(4).reshape(2, 2)
    kronecker = 2j * lr.KroneckerOperator([(band, None), (sp.csc_array(band.T), full)])
    return {
        "kronecker": kronecker,
        "split cores": kronecker.to_tt(),
        "dense cores": lr.TTOperator([np.arange(12).reshape(1, 2, 3, 2), np.arange(12).reshape(2, 3, 2, 1)]),
        "block operator": lr.BlockOperator([[kronecker, None], [np.eye(6), kronecker.T]]),
    }


PLAIN = {"none": None, "numbers": [1, 2.5, 3j, True], "text": "ν"}


def solution_figures(solution):
    functions = {name: getattr(solution, name) for name in ("state", "control", "adjoint", "target")}
    return {name: function.at([0.3, -0.7]).tolist() for name, function in functions.items()} | {
        "summary": solution.summary(),
        "history": [list(step) for step in solution.history],
    }


def problem_figures(path):
    """A problem file's answer on a coarse mesh."""
    cells = tomllib.loads(path.read_text(encoding="utf-8"))["mesh"].get("cells")
    coarse = {"mesh.cells": [4] * len(cells)} if cells else {}
    if path.stem == "lognormal_field":
        coarse["chaos.rtol"] = 0.1
    summary = ocp.solve(ocp.load_problem(path, coarse), rtol=1e-8).summary()
    return {key: summary[key] for key in ("mean_integral", "variance", "cost", "polynomials") if key in summary}


def write(folder):
    lr.save(folder / "save.npz", {"vectors": vectors(), "operators": operators(), "plain": PLAIN})
    for protocol in PROTOCOLS:
        (folder / f"vectors-{protocol}.pickle").write_bytes(pickle.dumps(vectors(), protocol))
    skfem.MeshTri().refined().with_defaults().save(folder / "square.vtu")
    (folder / "on_file.toml").write_text(ON_FILE.lstrip())
    (folder / "template.toml").write_bytes(next(resources.files("ocp").rglob("template.toml")).read_bytes())
    for example in (Path(__file__).parents[2] / "examples").glob("*.toml"):
        shutil.copy(example, folder)
    figures = {path.name: problem_figures(path) for path in sorted(folder.glob("*.toml"))}
    for method in METHODS:
        solution = ocp.solve(ocp.load_problem(folder / "on_file.toml"), method=method)
        ocp.save_solution(folder / f"solution-{method}.npz", solution)
        figures[method] = solution_figures(solution)
    for name, overrides in VARIANTS.items():
        solution = ocp.solve(ocp.load_problem(folder / "on_file.toml", overrides))
        ocp.save_solution(folder / f"solution-{name}.npz", solution)
        figures[name] = solution_figures(solution)
    figures["sweep"] = ocp.sweep(folder / "on_file.toml", GRID, out=folder / "sweep")
    (folder / "figures.json").write_text(json.dumps(figures) + "\n")


if __name__ == "__main__":
    write(Path(sys.argv[1]))
