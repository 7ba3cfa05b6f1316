import pickle

import numpy as np
import pytest
import scipy.sparse as sp
from builders import ROOT, laplacian, ones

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
