"""What a type checker makes of a user's script."""

import re

import pytest
from builders import ROOT

SCRIPT = """
import numpy as np
import scipy.sparse as sp
from typing import assert_type
import lowrank as lr
import discretization as dz
import ocp

D = sp.eye_array(3)
A = lr.KroneckerOperator([(D, None), (None, np.eye(3))])
train, matrix = lr.TensorTrain([np.ones((1, 3, 1))] * 2), lr.LowRankMatrix([1, 2, 3], np.ones(3))
array: np.ndarray = np.ones((3, 3))
blocks = lr.BlockVector([train, train])

assert_type(lr.solve(A, train).x, lr.TensorTrain)
assert_type(lr.solve(A, matrix, "cg", lr.mean_based(A), x0=matrix, callback=lr.ProgressBar()).x, lr.LowRankMatrix)
assert_type(lr.solve(lambda x: x, array, callback=print).x, np.ndarray)
assert_type(lr.solve(np.eye(2), [1, 2]).x, np.ndarray)
assert_type(lr.solve(A, A.apply(train)).x, lr.TensorTrain)
assert_type(lr.solve(lr.BlockOperator([[A, None], [None, A]]), blocks).x[0], lr.TensorTrain)
assert_type(lr.truncate(train), lr.TensorTrain)
assert_type(lr.kron(lr.truncate(A), A.to_tt()), lr.TTOperator)
assert_type(lr.kron(train.real, A.to_train() ** 2).mean(0), lr.TensorTrain)
assert_type(lr.truncate(A.apply(matrix)), lr.LowRankMatrix)
assert_type(lr.combine([1, 2], [train, train]), lr.TensorTrain)
assert_type(lr.multiply(matrix, matrix), lr.LowRankMatrix)
assert_type(A @ train, lr.TensorTrain)
assert_type(lr.inverse(A) @ array, np.ndarray)
assert_type((2 * A - A.H @ A / 2).to_tt().T, lr.TTOperator)
assert_type(A + lr.inverse(A), lr.Operator)
assert_type((2 * train - train * train)[:, 0], lr.TensorTrain)
assert_type(matrix[0], np.ndarray)
assert_type(float(train.sum()), float)
assert_type(lr.cross(lambda i: i[:, 0], [3, 3]).x, lr.TensorTrain)
assert_type(lr.eigsh(A).vectors[0], lr.TensorTrain)
assert_type(lr.evolve(A, train, [1.0, 2.0], callback=lambda step: step.t).states[0], lr.TensorTrain)
assert_type(lr.stationary(A).x, lr.TensorTrain)
assert_type(lr.fit([[0, 0]], [1.0], [2, 2]).x, lr.TensorTrain)
assert_type(lr.lyapunov(D, array).x, lr.LowRankMatrix)
assert_type(lr.sylvester(D, D, matrix).x, lr.LowRankMatrix)
assert_type(ocp.solve(ocp.load_problem("p.toml"), method="full").state.mean, np.ndarray)
lr.BlockVector([train, array, [1, 2]])
positive = float(lr.inner(train, train)) > 0 and train.inner(train) > 0 and lr.expectation(A, train).imag == 0
walls, rocks = {"left": dz.Dirichlet(1.0)}, {1: 2.0, 2: 3.0}
ocp.Problem(mesh=ocp.load_problem("p.toml").mesh, equation=dz.Equation(diffusion=rocks), boundary=walls)


class Doubling(lr.Operator):
    def apply(self, x: lr.TensorTrain) -> lr.TensorTrain:
        return 2 * x


lr.solve(A, train, method="gmress")  # wrong
lr.solve(A, train).x.rnaks  # wrong
lr.solve(A, train).status == "convergd"  # wrong
lr.solve(A, train).method == "amem"  # wrong
lr.solve(A, "b")  # wrong
lr.inner_solve(A, maxitr=3)  # wrong
ocp.Solver(method="fast")  # wrong
ocp.solve(ocp.load_problem("p.toml"), rtoll=1e-3)  # wrong
"""


@pytest.mark.slow
def test_mypy_infers_the_formats_and_rejects_just_the_mistakes(tmp_path, monkeypatch):
    api = pytest.importorskip("mypy.api")
    (path := tmp_path / "script.py").write_text(SCRIPT)
    monkeypatch.chdir(ROOT)
    report = api.run([str(path), "--strict-equality"])[0]
    wrong = {number for number, line in enumerate(SCRIPT.splitlines(), 1) if line.endswith("# wrong")}
    assert {int(number) for number in re.findall(r":(\d+): error", report)} == wrong, report
