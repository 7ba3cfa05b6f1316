"""numba is a gain in speed, never a condition for an answer."""

import numpy as np
import pytest
import scipy.sparse as sp
from builders import output_of
from hypothesis import given
from hypothesis import strategies as st

from lowrank.sparse import spmm
from lowrank.sparse.accelerator import Accelerator

PRODUCT_AND_SOLVE = """
import sys, numpy as np, scipy.sparse as sp, lowrank as lr
from lowrank.sparse.accelerator import accelerator
accelerator.has_paid_off(1e12)
{sabotage}
K = sp.diags_array([-1.0, 4.0, -1.0], offsets=[-1, 0, 1], shape=(400, 400))
x = np.random.default_rng(0).random((400, 64))
A = lr.KroneckerOperator([(K, sp.eye_array(64))])
assert np.allclose(A @ x, K @ x)
print(not accelerator.has_failed)
if accelerator.has_failed:
    assert np.allclose(lr.inverse(A) @ (K @ x), x)
"""


@pytest.mark.parametrize(
    ("sabotage", "environment"),
    [
        ("sys.modules['numba'] = None", {}),
        ("", {"NUMBA_DISABLE_JIT": "1"}),
        ("import resource; resource.setrlimit(resource.RLIMIT_FSIZE, (50, 50))", {}),
    ],
    ids=["no numba", "switched off", "full disk"],
)
@pytest.mark.slow
def test_scipy_takes_over(sabotage, environment, tmp_path):
    assert (
        output_of(PRODUCT_AND_SOLVE.format(sabotage=sabotage), NUMBA_CACHE_DIR=str(tmp_path), **environment)
        == "False\n"
    )


@pytest.mark.parametrize(("allowed", "is_used"), [(2e8, False), (4e8, True)])
@pytest.mark.parametrize("rule", [Accelerator.is_large, Accelerator.has_paid_off])
def test_numba_is_loaded_only_if_it_leaves_room(rule, allowed, is_used, monkeypatch):
    monkeypatch.setattr("lowrank.sparse.accelerator.allowed_bytes", lambda: allowed)
    assert rule(Accelerator(), 1e12) == is_used


@pytest.mark.slow
def test_a_damaged_cache_is_survived(tmp_path):
    script = PRODUCT_AND_SOLVE.format(sabotage="")
    assert output_of(script, NUMBA_CACHE_DIR=str(tmp_path)) == "True\n"
    for index in tmp_path.rglob("*.nbi"):
        index.write_bytes(index.read_bytes()[:20])
    assert output_of(script, NUMBA_CACHE_DIR=str(tmp_path)) == "False\n"


SAME_AFTER_OTHER_WORK = """
import sys, numpy as np, scipy.sparse as sp, lowrank as lr
from lowrank.sparse.accelerator import accelerator
rng = np.random.default_rng(0)
line = sp.diags_array([-1.0, 2.0, -1.0], offsets=[-1, 0, 1], shape=(20, 20))
K = sp.csr_array(sp.kronsum(line, line))
values, b = K.data[:, None] * rng.uniform(0.99, 1, (K.nnz, 40)), rng.random((400, 40))
G = sp.random_array((40, 40), density=0.1, random_state=rng)
A = lr.KroneckerOperator([(K, sp.eye_array(40)), (0.1 * K.T, G + G.T)])
P = lr.mean_based(A)

def small():
    x = lr.solve(A, lr.LowRankMatrix(b[:, :2], b[:40, :2]), "projection", P).x
    return lr.BatchLU(K, values[:, :8]).solve(b[:, :8]).tobytes(), (P @ b).tobytes(), x.to_dense().tobytes()

first = small()
print("numba" in sys.modules)
large = {lr.BatchLU(K, values).solve(b).tobytes() for _ in range(20)}
print("numba" in sys.modules, len(large), small() == first)
"""


@pytest.mark.slow
def test_equal_calls_give_equal_bits_and_small_ones_load_no_numba():
    assert output_of(SAME_AFTER_OTHER_WORK) == "False\nTrue 1 True\n"


@pytest.mark.skipif(spmm._scipy_fuses_multiply_adds(), reason="here the size of a product alone chooses its path")
@given(st.integers(0, 10**6), st.sampled_from(["csr", "csc"]), st.integers(30, 70), st.sampled_from("CF"))
def test_compiled_products_have_scipys_bits_and_layout(seed, form, width, order):
    rng = np.random.default_rng(seed)
    A = sp.random_array((70, 60), density=0.2, format=form, random_state=rng)
    block = np.asarray(rng.standard_normal((60, width)), order=order)
    start = rng.standard_normal((70, width))

    def results(compiled):
        with pytest.MonkeyPatch.context() as patch:
            patch.setattr(Accelerator, "has_paid_off", lambda *_: compiled)
            arrays = [spmm.product(A, block), spmm.product(A, block, start.copy())]
            arrays.append(spmm.times_transposed(block.T, A.tocsr()))
        return [(array.tobytes(), array.strides) for array in arrays]

    assert results(compiled=True) == results(compiled=False)


def test_where_scipy_rounds_otherwise_earlier_work_does_not_count(monkeypatch):
    monkeypatch.setattr(spmm, "accelerator", Accelerator())
    monkeypatch.setattr(spmm, "_scipy_fuses_multiply_adds", lambda: True)
    assert not any(spmm._uses_loop(1e7) for _ in range(1000))
    assert spmm._uses_loop(1e9)
