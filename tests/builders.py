"""Vectors, operators and problems that several test files use."""

import os
import subprocess
import sys
from pathlib import Path

import numpy as np
import scipy.sparse as sp

import lowrank as lr

ROOT = Path(__file__).parents[1]
FORMATS = ("matrix", "train")


def dense(x):
    return x if isinstance(x, np.ndarray) else x.to_dense()


def relative_error(x, expected):
    return np.linalg.norm(dense(x).ravel() - expected.ravel()) / np.linalg.norm(expected)


def entries(rng, shape, dtype=float):
    values = rng.standard_normal(shape)
    return (values + 1j * rng.standard_normal(shape) if np.dtype(dtype).kind == "c" else values).astype(dtype)


def random_train(rng, shape, rank, dtype=float, decay=1.0):
    ranks = [1, *[rank] * (len(shape) - 1), 1]
    cores = [entries(rng, size, dtype) / np.sqrt(size[1]) for size in zip(ranks, shape, ranks[1:])]
    return lr.TensorTrain([(core * decay ** np.arange(core.shape[2])).astype(dtype) for core in cores])


def random_vector(kind, rng, shape, rank, dtype=float, decay=1.0):
    if kind == "matrix":
        left = (entries(rng, (shape[0], rank), dtype) * decay ** np.arange(rank)).astype(dtype)
        return lr.LowRankMatrix(left, entries(rng, (shape[1], rank), dtype))
    return random_train(rng, shape, rank, dtype, decay) if kind == "train" else entries(rng, shape, dtype)


def ones(shape):
    return lr.TensorTrain([np.ones((1, n, 1)) for n in shape])


def laplacian(n, speed=0.0):
    """Finite differences on (0, 1), with upwind convection."""
    lean = speed / (n + 1)
    if n == 1:
        return sp.csr_array([[4 * (2 + lean)]])
    return sp.diags_array([-1 - lean, 2 + lean, -1.0], offsets=[-1, 0, 1], shape=(n, n), format="csr") * (n + 1) ** 2


def kronecker_sum(matrices):
    return lr.KroneckerOperator([[m if j == k else None for j in range(len(matrices))] for k, m in enumerate(matrices)])


def stiffness(coefficient):
    n = len(coefficient) - 1
    difference = sp.diags_array([1.0, -1.0], offsets=[0, -1], shape=(n + 1, n))
    return sp.csr_array(difference.T @ sp.diags_array(coefficient) @ difference * (n + 1) ** 2)


def stochastic_operator(n, columns, strength=0.3):
    """A positive definite operator shaped like a stochastic Galerkin system."""
    x = np.linspace(0, 1, n + 1)
    couplings = [sp.diags_array([0.5, 0.5], offsets=[-k, k], shape=(columns, columns)) for k in (1, 3)]
    perturbations = [stiffness(strength * np.sin(3 * x)), stiffness(strength * np.cos(7 * x))]
    return lr.KroneckerOperator([(laplacian(n), None), *zip(perturbations, couplings)])


def true_residual(A, x, b):
    return np.linalg.norm(A.to_sparse() @ dense(x).ravel() - dense(b).ravel()) / np.linalg.norm(dense(b))


def example(name, cells=6, **overrides):
    """A problem from examples/ on a coarse mesh, with no mesh error. A double underscore in a keyword is a dot."""
    import ocp

    settings = {key.replace("__", "."): value for key, value in overrides.items()}
    return ocp.load_problem(
        ROOT / "examples" / f"{name}.toml", {"mesh.cells": [cells, cells], "mesh.estimate": False} | settings
    )


def galerkin_system(problem):
    from ocp.models.galerkin.system import GalerkinSystem, stated_chaos
    from ocp.setting import Setting

    setting = Setting(problem)
    return GalerkinSystem(setting, stated_chaos(problem, setting.inputs))


def output_of(script, *arguments, **environment):
    """What a script prints in a process of its own."""
    command = [sys.executable, "-c", script, *map(str, arguments)]
    done = subprocess.run(command, capture_output=True, text=True, env=os.environ | environment)
    assert done.returncode == 0, done.stderr
    return done.stdout
