"""Growing orthonormal bases, and the projections of matrices onto them."""

import contextlib
from collections import defaultdict
from collections.abc import Sequence

import numpy as np

from lowrank.kernels import dense, ranges
from lowrank.operators.factor import Factor
from lowrank.sparse import fused
from lowrank.sparse.accelerator import LoopsFailed


class Basis:
    def __init__(self, size: int, dtype: np.dtype) -> None:
        self._store = np.empty((size, 0), dtype, order="F")
        self.rank = 0

    @property
    def vectors(self) -> np.ndarray:
        return self._store[:, : self.rank]

    def extend(self, block: np.ndarray, error: float = 0.0, limit: int | None = None) -> int:
        """Add the leading new directions of `block`, down to `error`, and say how many there were."""
        if not block.size:
            return 0
        new = ranges.new_directions(self.vectors, block.astype(self._store.dtype, copy=False), error, limit)
        rank = self.rank + new.shape[1]
        if rank > self._store.shape[1]:  # columns that are never written take no memory
            store = np.empty((len(new), min(2 * rank + 32, len(new))), self._store.dtype, order="F")
            store[:, : self.rank] = self.vectors
            self._store = store
        self._store[:, self.rank : rank], self.rank = new, rank
        return new.shape[1]

    def coordinates(self, block: np.ndarray) -> np.ndarray:
        return dense.matmul(dense.adjoint(self.vectors), block)


class Projections:
    """Uᴴ A V for any number of matrices A and bases U, V. Only the rows and columns of new vectors are computed."""

    def __init__(self) -> None:
        self._known: dict[tuple[Factor, Basis, Basis], np.ndarray] = {}

    def of(self, factor: Factor, rows: Basis, columns: Basis) -> np.ndarray:
        return self.of_all([factor], rows, columns)[0]

    def of_all(self, factors: Sequence[Factor], rows: Basis, columns: Basis) -> list[np.ndarray]:
        shape = rows.rank, columns.rank
        stale: dict[tuple[int, ...], list[Factor]] = defaultdict(list)
        for factor in dict.fromkeys(factors):
            key, dtype = (factor, rows, columns), np.result_type(factor.dtype, columns.vectors)
            mirror = self._known.get((factor.T, columns, rows)) if dtype.kind != "c" else None
            if factor.is_identity and rows is columns:
                self._known[key] = np.eye(rows.rank, dtype=dtype)
            elif mirror is not None and mirror.T.shape == shape:
                self._known[key] = mirror.T
            elif (old := self._known.setdefault(key, np.empty((0, 0), dtype))).shape != shape:
                stale[old.shape if factor.is_explicit else (0, 0)].append(factor)
        for (height, width), group in stale.items():
            self._update(group, rows, columns, height, width)
        return [self._known[factor, rows, columns] for factor in factors]

    def _update(self, factors: list[Factor], rows: Basis, columns: Basis, height: int, width: int) -> None:
        sides = _coordinates_of_images(factors, columns.vectors[:, width:], rows.vectors)
        general = [f for f in factors if not (rows is columns and f.is_hermitian)] if width else []
        adjoints = [factor.T.conj() for factor in general]
        bottoms = dict(
            zip(general, _coordinates_of_images(adjoints, rows.vectors[:, height:], columns.vectors[:, :width]))
        )
        for factor, side in zip(factors, sides):
            old = self._known[factor, rows, columns][:height, :width]
            bottom = (
                dense.adjoint(bottoms.get(factor, side[:width]))
                if width
                else np.empty((rows.rank - height, 0), side.dtype)
            )
            self._known[factor, rows, columns] = np.hstack([np.vstack([old, bottom]), side])


def _coordinates_of_images(factors: list[Factor], block: np.ndarray, basis: np.ndarray) -> list[np.ndarray]:
    """basisᴴ·factor·block for each factor."""
    known: dict[int, np.ndarray] = {}
    with contextlib.suppress(LoopsFailed):
        for batch in fused.batches(matrices := [factor.matrix for factor in factors], ["csr"], block, basis):
            known |= zip(batch, fused.projections([matrices[k] for k in batch], basis, block))
    block = np.ascontiguousarray(block) if len(known) < len(factors) else block
    return [
        known[k] if k in known else dense.matmul(dense.adjoint(basis), f.times(block)) for k, f in enumerate(factors)
    ]
