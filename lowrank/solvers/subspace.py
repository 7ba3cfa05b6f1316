"""Growing orthonormal bases, and the projections of matrices onto them."""

import numpy as np

from lowrank.kernels import dense
from lowrank.operators.factor import Factor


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
        new = dense.new_directions(self.vectors, block.astype(self._store.dtype, copy=False), error, limit)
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
        self._rows: dict[tuple[Basis, int, int], np.ndarray] = {}

    def of(self, factor: Factor, rows: Basis, columns: Basis) -> np.ndarray:
        shape, dtype = (rows.rank, columns.rank), np.result_type(factor.dtype, columns.vectors)
        if factor.is_identity and rows is columns:
            return np.eye(rows.rank, dtype=dtype)
        old = self._known.get((factor, rows, columns), np.empty((0, 0)))
        if old.shape == shape:
            return old
        mirror = self._known.get((factor.T, columns, rows)) if dtype.kind != "c" else None
        if mirror is not None and mirror.T.shape == shape:
            return mirror.T
        height, width = old.shape if factor.is_explicit else (0, 0)
        new = np.empty(shape, dtype)
        new[:height, :width] = old[:height, :width]
        new[:, width:] = rows.coordinates(factor.times(self._tail(columns, width)))
        if rows is columns and factor.is_hermitian:
            new[height:, :width] = dense.adjoint(new[:width, height:])
        elif width:
            images = factor.T.times(self._tail(rows, height).conj())
            new[height:, :width] = dense.matmul(images.T, columns.vectors[:, :width])
        self._known[factor, rows, columns] = new
        return new

    def _tail(self, basis: Basis, start: int) -> np.ndarray:
        """The vectors from `start` on, stored by rows as sparse products need them."""
        key = basis, start, basis.rank
        if key not in self._rows:
            self._rows = {other: tail for other, tail in self._rows.items() if other[0] is not basis}
            self._rows[key] = np.ascontiguousarray(basis.vectors[:, start:])
        return self._rows[key]
