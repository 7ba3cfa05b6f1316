import pickle

import numpy as np
import pytest
import scipy.sparse as sp
from builders import ROOT, example, kronecker_sum, laplacian, ones

import lowrank as lr
import ocp

KINDS = [
    (lambda: lr.solve(np.eye(2), np.ones(3)), lr.InputError, ValueError),
    (lambda: lr.inner(ones([2, 2]), np.ones((2, 2))), lr.InputTypeError, TypeError),
    (lambda: lr.load(ROOT / "LICENSE"), lr.FileFormatError, ValueError),
    (lambda: lr.inverse(np.ones((3, 3))), lr.SingularError, np.linalg.LinAlgError),
    (lambda: lr.inverse(sp.csr_array(np.ones((3, 3)))), lr.SingularError, np.linalg.LinAlgError),
    (lambda: lr.lyapunov(laplacian(5), np.ones(5)), lr.UnstableError, np.linalg.LinAlgError),
    (lambda: ocp.Solver(rtol=2), lr.InputError, ValueError),
]


@pytest.mark.parametrize(("call", "kind", "built_in"), KINDS)
def test_an_error_has_its_class_and_crosses_to_another_process(call, kind, built_in):
    with pytest.raises(kind) as caught:
        call()
    copy = pickle.loads(pickle.dumps(caught.value))
    assert isinstance(copy, built_in) and (type(copy), str(copy)) == (caught.type, str(caught.value))


ARRAY, OPERATOR = np.ones((5, 5)), kronecker_sum([laplacian(5)] * 2)
WITHOUT_EFFECT = [
    ("max_rank", lambda: lr.solve(OPERATOR, ARRAY, max_rank=1)),
    ("max_rank", lambda: lr.solve(lr.BlockOperator([[OPERATOR]]), lr.BlockVector([ARRAY]), max_rank=1)),
    ("max_rank", lambda: lr.truncate(ARRAY, max_rank=1)),
    ("max_rank", lambda: lr.multiply(ARRAY, ARRAY, max_rank=1)),
    ("restart", lambda: lr.solve(OPERATOR, ones([5, 5]), restart=4)),
    ("preconditioner", lambda: lr.solve(OPERATOR, ones([5, 5]), "amen", OPERATOR, x0=ones([5, 5]))),
    ("max_rank", lambda: ocp.solve(example("random_convection", 2), method="full", max_rank=1)),
    ("projection", lambda: ocp.solve(example("random_convection", 2, control__projection="nodal"))),
    ("start", lambda: ocp.solve(example("random_convection", 2), start=ocp.solve(example("random_convection", 3)))),
]


@pytest.mark.parametrize(("option", "call"), WITHOUT_EFFECT)
def test_an_option_without_effect_is_warned_of_once_at_the_callers_line(option, call):
    with pytest.warns(lr.IgnoredOptionWarning, match=f"{option} has no effect") as caught:
        call()
    assert [each.filename for each in caught if each.category is lr.IgnoredOptionWarning] == [__file__]


def test_a_rank_limit_serves_the_blocks_that_have_a_rank():
    assert lr.truncate(lr.BlockVector([ARRAY, lr.LowRankMatrix(np.eye(5), np.eye(5))]), max_rank=2).rank == 2
