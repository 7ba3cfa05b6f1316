"""Several sparse matrices on one tall block, a few rows at a time, so that their products never leave the cache.

One matrix at a time, the thin dense products would wait for memory.
"""

from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np
import scipy.sparse as sp

from lowrank.kernels import dense
from lowrank.sparse.accelerator import accelerator

_LARGE = 500_000  # numbers in a block: a smaller one stays in the cache anyway
_IN_CACHE, _LEAST_ROWS = 250_000, 128  # numbers in the products of some rows; fewer rows would not repay the calls
_LANES = 4  # a vector register


def batches(matrices: Sequence[Any], formats: Sequence[str], *blocks: np.ndarray) -> list[list[int]]:
    """The numbers of those matrices that gain from these functions, by format."""
    chosen = [k for k, matrix in enumerate(matrices) if _suits(matrix, *blocks)]
    return [own for kind in formats if len(own := [k for k in chosen if matrices[k].format == kind]) > 1]


def _suits(matrix: Any, *blocks: np.ndarray) -> bool:
    return (
        sp.issparse(matrix)
        and matrix.nnz > 2 * matrix.shape[0]
        and all(each.dtype == np.float64 for each in (matrix, *blocks))
        and min(block.size for block in blocks) >= _LARGE
        and accelerator.takes(matrix.nnz * blocks[0].shape[1])
    )


def _spans(matrices: Sequence[Any], width: int) -> Iterator[slice]:
    size, step = len(matrices[0].indptr) - 1, max(_IN_CACHE // (len(matrices) * width), _LEAST_ROWS)
    return (slice(start, min(start + step, size)) for start in range(0, size, step))


def _add(matrix: Any, span: slice, x: np.ndarray, out: np.ndarray, step: int) -> None:
    starts = matrix.indptr[span.start : span.stop + 1]
    accelerator.require(f"add_{matrix.format}_product", starts, matrix.indices, matrix.data, x, out, step)


def _padded(block: np.ndarray) -> np.ndarray:
    padded = np.zeros((len(block), block.shape[1] + -block.shape[1] % _LANES))
    for span in range(0, len(block), 1024):  # a transposition, which is quicker in pieces
        padded[span : span + 1024, : block.shape[1]] = block[span : span + 1024]
    return padded


def _images(matrices: Sequence[Any], block: np.ndarray) -> Iterator[tuple[slice, np.ndarray]]:
    """Some rows, and those of all products side by side. The matrices are CSR, and the `block` is padded."""
    for span in _spans(matrices, block.shape[1]):
        images = np.zeros(((span.stop - span.start) * len(matrices), block.shape[1]))
        for k, matrix in enumerate(matrices):
            _add(matrix, span, block, images[k:], len(matrices))
        yield span, images.reshape(span.stop - span.start, -1)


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
            _add(matrix, span, products[k:], out, len(matrices))


def projections(matrices: Sequence[Any], left: np.ndarray, right: np.ndarray) -> list[np.ndarray]:
    """left.T @ matrix @ right for each CSR matrix."""
    parts = _images(matrices, _padded(right))
    total = sum(dense.matmul(np.asfortranarray(left[span]).T, images) for span, images in parts)
    return [part[:, : right.shape[1]] for part in np.hsplit(np.asarray(total), len(matrices))]
