"""What the LLVM in lowrank/sparse/compiled/rows.py gains over a plain numba loop, and over SciPy."""

from functools import partial

import numba
import numpy as np
import scipy.sparse as sp
from common import best_time, print_table

from lowrank.sparse.compiled import add_csr_product


@numba.njit(fastmath={"contract"}, _nrt=False)
def plain_loop(starts, columns, values, x, out, step):
    for row in range(len(starts) - 1):
        for entry in range(starts[row], starts[row + 1]):
            column = columns[entry]
            value = values[entry]
            for k in range(x.shape[1]):
                out[step * row, k] += value * x[column, k]


def main():
    line = sp.diags_array([1.0, 1.0, 1.0], offsets=[-1, 0, 1], shape=(20, 20))
    stencil = sp.csr_array(sp.kron(sp.kron(line, line), line))
    stencil.eliminate_zeros()
    # Unsigned indices spare the plain loop its checks for negative ones.
    pattern = [each.astype(np.uint32) for each in (stencil.indptr, stencil.indices)]
    rows = []
    for dtype in (np.float64, np.float32):
        matrix = stencil.astype(dtype)
        for width in (8, 32, 128):
            x = np.random.default_rng(0).random((matrix.shape[0], width), dtype)
            arguments = (*pattern, matrix.data, x, np.zeros_like(x), 1)
            calls = [partial(add_csr_product, *arguments), partial(plain_loop, *arguments), partial(matrix.dot, x)]
            ours, plain, scipys = (best_time(call, repeats=20)[0] for call in calls)
            rows.append([dtype.__name__, width, 1000 * ours, plain / ours, scipys / ours])
    print_table("A 27-point stencil on 20³ points", ["type", "columns", "ms", "plain numba", "SciPy"], rows)


if __name__ == "__main__":
    main()
