"""The sum of many factors' images of combinations of one basis."""

import contextlib
from typing import Any

import numpy as np

from lowrank.kernels import dense
from lowrank.operators.factor import Factor
from lowrank.sparse import fused
from lowrank.sparse.accelerator import LoopsFailed

_LEAST_PRODUCT = 16  # columns: a narrower product takes as long as reading the basis
_IDLE = 4  # picking columns costs more than carrying so many idle ones for each


def add_images(terms: list[tuple[Factor, np.ndarray]], basis: np.ndarray, out: np.ndarray) -> None:
    """out += Σ factor @ basis @ small."""
    terms, done = [term for term in terms if term[1].any()], set()
    matrices = [f.matrix if _IDLE * small.any(axis=0).sum() > out.shape[1] else None for f, small in terms]
    with contextlib.suppress(LoopsFailed):
        for batch in fused.batches(matrices, ["csr", "csc"], basis, out) if out.shape[1] >= _LEAST_PRODUCT else ():
            fused.add_products([matrices[k] for k in batch], basis, [terms[k][1] for k in batch], out)
            done.update(batch)
    waiting: list[tuple[Factor, Any, np.ndarray]] = []
    for k, (factor, small) in enumerate(terms):
        if k not in done:
            used = small.any(axis=0) if matrices[k] is None else None
            waiting.append((factor, used, small if used is None else small[:, used]))
        if waiting and (k == len(terms) - 1 or sum(each.shape[1] for *_, each in waiting) >= _LEAST_PRODUCT):
            _add_together(waiting, basis, out)
            waiting = []


def _add_together(terms: list[tuple[Factor, Any, np.ndarray]], basis: np.ndarray, out: np.ndarray) -> None:
    whole, start = dense.matmul(basis, np.hstack([small for *_, small in terms])), 0
    for factor, used, small in terms:
        product = whole[:, start : (start := start + small.shape[1])]
        if used is None:
            factor.times(product, add_to=out)
        else:
            out[:, used] += factor.times(product)
