"""Several sparse matrices on one tall block, a few rows at a time, so that their products never leave the cache.

One matrix at a time, the thin dense products would wait for memory. These functions need numba, and raise
`LoopsFailed` without it, before they change an argument.
"""

from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np
import scipy.sparse as sp

from lowrank.kernels import dense
from lowrank.sparse.accelerator import LANES, accelerator

# A block with fewer entries stays in the cache anyway.
_MIN_BLOCK_ENTRIES = 500_000
# The products of one span of rows have so many entries: 2 MB, which a core's cache holds.
_CACHED_ENTRIES = 250_000
# A shorter span would not repay its calls.
_MIN_SPAN_ROWS = 128
# With so few entries in a row, a matrix is nearly diagonal, and its product costs no more than a copy.
_NEARLY_DIAGONAL = 2
# A transposed copy is quicker in pieces of so many rows, which stay in the cache.
_COPIED_ROWS = 1024


def batches(matrices: Sequence[Any], formats: Sequence[str], *blocks: np.ndarray) -> list[list[int]]:
    """For each format, the positions of those matrices that gain from being applied together."""
    chosen = [k for k, matrix in enumerate(matrices) if _gains(matrix, *blocks)]
    by_format = [[k for k in chosen if matrices[k].format == kind] for kind in formats]
    work_per_entry = blocks[0].shape[1]
    return [
        batch
        for batch in by_format
        if len(batch) > 1 and accelerator.is_large(work_per_entry * sum(matrices[k].nnz for k in batch))
    ]


def _gains(matrix: Any, *blocks: np.ndarray) -> bool:
    return (
        sp.issparse(matrix)
        and matrix.nnz > _NEARLY_DIAGONAL * matrix.shape[0]
        and all(each.dtype == np.float64 for each in (matrix, *blocks))
        and min(block.size for block in blocks) >= _MIN_BLOCK_ENTRIES
    )


def _spans(matrices: Sequence[Any], width: int) -> Iterator[slice]:
    size = len(matrices[0].indptr) - 1
    step = max(_CACHED_ENTRIES // (len(matrices) * width), _MIN_SPAN_ROWS)
    return (slice(start, min(start + step, size)) for start in range(0, size, step))


def _add_product(matrix: Any, span: slice, x: np.ndarray, out: np.ndarray, step: int) -> None:
    starts = matrix.indptr[span.start : span.stop + 1]
    accelerator.require(f"add_{matrix.format}_product", starts, matrix.indices, matrix.data, x, out, step)


def _padded(block: np.ndarray) -> np.ndarray:
    """A C-ordered copy, with zero columns that fill the last register."""
    width = block.shape[1]
    padded = np.zeros((len(block), width + -width % LANES))
    for start in range(0, len(block), _COPIED_ROWS):
        padded[start : start + _COPIED_ROWS, :width] = block[start : start + _COPIED_ROWS]
    return padded


def _images(matrices: Sequence[Any], block: np.ndarray) -> Iterator[tuple[slice, np.ndarray]]:
    """Each span of rows, with those rows of all products side by side. The matrices are CSR, and `block` is padded."""
    for span in _spans(matrices, block.shape[1]):
        rows = span.stop - span.start
        images = np.zeros((rows * len(matrices), block.shape[1]))
        for k, matrix in enumerate(matrices):
            _add_product(matrix, span, block, images[k:], len(matrices))
        yield span, images.reshape(rows, -1)


def add_products(matrices: Sequence[Any], tall: np.ndarray, smalls: Sequence[np.ndarray], out: np.ndarray) -> None:
    """out += Σ matrices[t] @ tall @ smalls[t], for matrices of one format."""
    if matrices[0].format == "csr":
        stacked = np.vstack([_padded(small.T).T for small in smalls])
        for span, images in _images(matrices, _padded(tall)):
            out[span] += dense.matmul(images, stacked)
        return
    stacked = np.hstack(smalls)
    for span in _spans(matrices, out.shape[1]):
        products = dense.matmul(np.asfortranarray(tall[span]), stacked).reshape(-1, out.shape[1])
        for k, matrix in enumerate(matrices):
            _add_product(matrix, span, products[k:], out, len(matrices))


def projections(matrices: Sequence[Any], left: np.ndarray, right: np.ndarray) -> list[np.ndarray]:
    """left.T @ matrix @ right for each CSR matrix."""
    parts = _images(matrices, _padded(right))
    total = sum(dense.matmul(np.asfortranarray(left[span]).T, images) for span, images in parts)
    return [part[:, : right.shape[1]] for part in np.hsplit(np.asarray(total), len(matrices))]
