"""Runs one library on every case, and prints its figures as JSON.

A solver whose tolerance is not on the true error is tried at falling tolerances, and timed at the first that meets it.
"""

import contextlib
import io
import json
import sys

import numpy as np
import train_cases as cases
from common import best_time
from train_cases import RTOL

TOLERANCES = [RTOL, RTOL / 10, RTOL / 100, RTOL / 1000]


class Lowrank:
    def __init__(self):
        import lowrank

        self.lr, self.train, self.inner = lowrank, lowrank.TensorTrain, lowrank.inner

    def cores(self, x):
        return x.cores

    def round(self, x):
        return self.lr.truncate(x, RTOL)

    def solve(self, operator, rhs, tolerance):
        return self.lr.solve(self.lr.TTOperator(operator), self.train(rhs), rtol=tolerance).x

    def cross(self, f, tolerance):
        return self.lr.cross(f, cases.CROSS_SHAPE, tolerance).x


class Torch:
    def __init__(self):
        import torch

        torch.set_default_dtype(torch.float64)
        torch.manual_seed(0)
        self.torch = torch

    def tensors(self, cores):
        return [self.torch.tensor(np.ascontiguousarray(core)) for core in cores]

    def cores(self, x):
        return [core.numpy() for core in x.cores]


class TorchTT(Torch):
    def __init__(self):
        super().__init__()
        import torchtt

        self.tt, self.inner = torchtt, torchtt.dot

    def train(self, cores):
        return self.tt.TT(self.tensors(cores))

    def round(self, x):
        return x.round(RTOL)

    def solve(self, operator, rhs, tolerance, preconditioner=None):
        return self.tt.solvers.amen_solve(
            self.train(operator), self.train(rhs), eps=tolerance, preconditioner=preconditioner
        )

    def solve_preconditioned(self, operator, rhs, tolerance):
        return self.solve(operator, rhs, tolerance, "c")

    def cross(self, f, tolerance):
        return self.tt.interpolate.dmrg_cross(
            lambda i: self.torch.tensor(f(i.numpy())), cases.CROSS_SHAPE, eps=tolerance
        )


class Tntorch(Torch):
    def __init__(self):
        super().__init__()
        import tntorch

        self.tn, self.inner = tntorch, tntorch.dot

    def train(self, cores):
        return self.tn.Tensor(self.tensors(cores))

    def round(self, x):
        return self.tn.round_tt(x, eps=RTOL)

    def cross(self, f, tolerance):
        domain = [self.torch.arange(n, dtype=self.torch.float64) for n in cases.CROSS_SHAPE]
        return self.tn.cross(
            lambda i: self.torch.tensor(f(i.numpy().astype(int))),
            domain,
            function_arg="matrix",
            eps=tolerance,
            verbose=False,
        )


class Teneva:
    train = cores = list

    def __init__(self):
        import teneva

        self.teneva, self.inner = teneva, None  # its inner product would take 381 GB at these ranks

    def round(self, x):
        return self.teneva.truncate(x, RTOL)

    def round_by_svd(self, x):
        return self.teneva.truncate(x, RTOL, is_eigh=False)

    def cross(self, f, tolerance):
        return self.teneva.cross(f, self.teneva.rand(cases.CROSS_SHAPE, 2, seed=0), e=tolerance, nswp=20, cache={})


def variants(library, name):
    return [getattr(library, method) for method in dir(library) if method.startswith(name)]


def until_accurate(library, run, error_of):
    for tolerance in TOLERANCES:
        seconds, x = best_time(lambda tolerance=tolerance: run(tolerance), budget=4)
        cores = library.cores(x)
        if (error := error_of(cores)) <= RTOL:
            break
    return {"seconds": seconds, "error": error, "rank": max(len(core) for core in cores)}


def figures(library):
    for case, make in cases.TO_ROUND.items():
        exact = make()
        x = library.train(exact)
        for method in variants(library, "round"):
            seconds, rounded = best_time(lambda method=method, x=x: method(x), budget=4)
            cores = library.cores(rounded)
            yield (
                case,
                {"seconds": seconds, "error": cases.relative_distance(cores, exact), "rank": max(map(len, cores))},
            )
        if library.inner is None:
            continue
        seconds, square = best_time(lambda x=x: library.inner(x, x), repeats=7, budget=2)
        yield (
            case.replace("round", "inner of"),
            {"seconds": seconds, "error": abs(float(square) / cases.norm(exact) ** 2 - 1)},
        )
    for case, speed in cases.SPEEDS.items():
        for method in variants(library, "solve"):
            yield (
                case,
                until_accurate(
                    library,
                    lambda tolerance, method=method, speed=speed: method(
                        cases.operator_cores(speed), cases.ones(), tolerance
                    ),
                    lambda cores, speed=speed: cases.residual(cores, speed),
                ),
            )
    counts = []

    def counted(indices):
        counts[-1] += len(indices)
        return cases.reciprocal(indices)

    def cross(tolerance):
        counts.append(0)
        return library.cross(counted, tolerance)

    yield "cross", until_accurate(library, cross, cases.sampled_error) | {"evaluations": counts[-1]}


if __name__ == "__main__":
    with contextlib.redirect_stdout(io.StringIO()):
        rows = list(
            figures({"lowrank": Lowrank, "torchTT": TorchTT, "tntorch": Tntorch, "teneva": Teneva}[sys.argv[1]]())
        )
    print(json.dumps(rows))
