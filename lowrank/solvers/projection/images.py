"""The sum Σ Aₜ V Sₜ, for many factors Aₜ, one tall basis V and small matrices Sₜ. Most of a sketch's time goes here."""

import contextlib
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from lowrank.kernels import dense
from lowrank.operators.factor import Factor
from lowrank.sparse import fused
from lowrank.sparse.accelerator import LoopsFailed

# A product with the basis that has fewer columns takes as long as reading the basis, so narrow ones are joined.
_MIN_PRODUCT_COLUMNS = 16
# With more than this share of nonzero columns in Sₜ, picking them out costs more than multiplying by the zeros.
_MAX_PICKED_SHARE = 0.25


class _Term(NamedTuple):
    factor: Factor
    small: np.ndarray
    columns: np.ndarray | None  # a mask of the columns that `small` stands for, or None if it has them all


def add_images(terms: Sequence[tuple[Factor, np.ndarray]], basis: np.ndarray, out: np.ndarray) -> None:
    """out += Σ factor @ basis @ small."""
    nonzero = [_without_zero_columns(factor, small) for factor, small in terms if small.any()]
    done = _add_fused(nonzero, basis, out) if out.shape[1] >= _MIN_PRODUCT_COLUMNS else set()
    batch: list[_Term] = []
    for k, term in enumerate(nonzero):
        if k not in done:
            batch.append(term)
        if sum(member.small.shape[1] for member in batch) >= _MIN_PRODUCT_COLUMNS:
            _add_batch(batch, basis, out)
            batch = []
    if batch:
        _add_batch(batch, basis, out)


def _without_zero_columns(factor: Factor, small: np.ndarray) -> _Term:
    is_nonzero = np.asarray(small.any(axis=0))
    if np.count_nonzero(is_nonzero) > _MAX_PICKED_SHARE * small.shape[1]:
        return _Term(factor, small, None)
    return _Term(factor, small[:, is_nonzero], is_nonzero)


def _add_fused(terms: Sequence[_Term], basis: np.ndarray, out: np.ndarray) -> set[int]:
    """Add the terms that gain from the compiled loops, and return their numbers."""
    matrices = [term.factor.matrix if term.columns is None else None for term in terms]
    done: set[int] = set()
    with contextlib.suppress(LoopsFailed):
        for batch in fused.batches(matrices, ["csr", "csc"], basis, out):
            fused.add_products([matrices[k] for k in batch], basis, [terms[k].small for k in batch], out)
            done.update(batch)
    return done


def _add_batch(terms: Sequence[_Term], basis: np.ndarray, out: np.ndarray) -> None:
    """Add terms that share one product with the basis."""
    products = dense.matmul(basis, np.hstack([term.small for term in terms]))
    start = 0
    for factor, small, columns in terms:
        product = products[:, start : start + small.shape[1]]
        start += small.shape[1]
        if columns is None:
            factor.times(product, add_to=out)
        else:
            out[:, columns] += factor.times(product)
