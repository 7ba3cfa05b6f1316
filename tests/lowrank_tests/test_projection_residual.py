"""The residual estimator of the projection solver, alone, on iterates that no solver made."""

import numpy as np
import pytest
import scipy.sparse as sp
from builders import laplacian, random_vector, stochastic_operator

import lowrank as lr
from lowrank.solvers.projection.residual import ResidualEstimator
from lowrank.solvers.projection.support import Iterate, Support
from lowrank.solvers.system import System

ROWS = 30
both_norms = pytest.mark.parametrize("left", [False, True], ids=["plain", "preconditioned"])


def case(columns, left, nonzero_columns=None):
    """An estimator, an iterate and its true residual. Column 0 is a group of its own, with much of the residual."""
    rng = np.random.default_rng(0)
    is_first = np.arange(columns) == 0
    A = stochastic_operator(ROWS, columns) + lr.KroneckerOperator([(laplacian(ROWS), sp.diags_array(1.0 * is_first))])
    weights = np.where(is_first, 10.0, np.arange(columns) < (nonzero_columns or columns))[:, None]
    b, x = (random_vector("matrix", rng, (ROWS, columns), 4) for _ in range(2))
    b = lr.LowRankMatrix(b.left, weights * b.right)
    x = lr.LowRankMatrix(x.left / 1000, weights * x.right)
    P = lr.mean_based(A)
    residual = b.to_dense() - A @ x.to_dense()
    truth = lr.norm(P @ residual) / lr.norm(P @ b.to_dense()) if left else lr.norm(residual) / lr.norm(b)
    support = Support.starting_with([b, x], A)
    iterate = Iterate([lr.LowRankMatrix(x.left, x.right[support.active])], support)
    return ResidualEstimator(System(A, b, P, left), np.dtype(float)), iterate, truth


@both_norms
@pytest.mark.parametrize(("columns", "nonzero"), [(10, None), (300, None), (300, 5)])
def test_the_exact_residual_by_columns_by_factors_and_on_a_support(columns, nonzero, left):
    estimator, iterate, truth = case(columns, left, nonzero)
    assert estimator.measure(iterate) == (pytest.approx(truth, rel=1e-10), None)


@both_norms
def test_a_sketch_of_few_columns_is_exact(left):
    estimator, iterate, truth = case(20, left)
    assert estimator.sketch(iterate, 24).residual == (pytest.approx(truth, rel=1e-10), None)


@both_norms
def test_sketches_are_unbiased_and_their_bound_holds(left):
    estimator, iterate, truth = case(300, left)
    values, bounds = np.transpose([estimator.sketch(iterate, 24).residual for _ in range(100)])
    assert np.mean(values**2) == pytest.approx(truth**2, rel=0.05)
    assert (values < truth).any()
    assert np.count_nonzero(bounds < truth) <= 1
    assert bounds.max() < 2 * truth
