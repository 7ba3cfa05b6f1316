"""numba is a gain in speed, never a condition for an answer."""

import pytest
from builders import output_of

PRODUCT_AND_SOLVE = """
import sys, numpy as np, scipy.sparse as sp, lowrank as lr
from lowrank.sparse.accelerator import accelerator
accelerator.takes(1e12)
{sabotage}
K = sp.diags_array([-1.0, 4.0, -1.0], offsets=[-1, 0, 1], shape=(400, 400))
x = np.random.default_rng(0).random((400, 64))
A = lr.KroneckerOperator([(K, sp.eye_array(64))])
assert np.allclose(A @ x, K @ x)
print(accelerator.takes(1e6))
if not accelerator.takes(1e6):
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
def test_scipy_takes_over(sabotage, environment, tmp_path):
    assert (
        output_of(PRODUCT_AND_SOLVE.format(sabotage=sabotage), NUMBA_CACHE_DIR=str(tmp_path), **environment)
        == "False\n"
    )


def test_a_damaged_cache_is_survived(tmp_path):
    script = PRODUCT_AND_SOLVE.format(sabotage="")
    assert output_of(script, NUMBA_CACHE_DIR=str(tmp_path)) == "True\n"
    for index in tmp_path.rglob("*.nbi"):
        index.write_bytes(index.read_bytes()[:20])
    assert output_of(script, NUMBA_CACHE_DIR=str(tmp_path)) == "False\n"


SAME_AFTER_OTHER_WORK = """
import numpy as np, scipy.sparse as sp, lowrank as lr
from lowrank.sparse.accelerator import accelerator
accelerator.takes(1e12)
ran, run = [], accelerator.run
accelerator.run = lambda name, *arguments: ran.append(name) or run(name, *arguments)
P = lr.inverse(lr.KroneckerOperator([(sp.random(200, 200, 0.1, random_state=0) + 9 * sp.eye(200), np.eye(1))]))
for _ in range(30):
    for rank in (10, 20):
        ran.append(rank)
        P @ lr.LowRankMatrix(np.ones((200, rank)), np.ones((1, rank)))
print(ran == [10, 20, "solve_triangle", "solve_triangle"] * 30)
"""


def test_once_numba_is_loaded_the_kernel_depends_on_the_call_alone():
    assert output_of(SAME_AFTER_OTHER_WORK) == "True\n"
