"""Reading numbers and smaller trains out of a train's cores."""

import operator
from collections.abc import Sequence
from functools import reduce
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from lowrank import checks
from lowrank.errors import InputError
from lowrank.formats.train.chains import Cores, normalised, scaled, with_scale
from lowrank.kernels.dense import adjoint, matmul

_GATHER_ENTRIES = 1 << 18  # 2 MB of gathered slices at a time, which stays in cache


def axis_number(axis: int, count: int) -> int:
    if not -count <= operator.index(axis) < count:
        raise InputError(f"axis {axis} does not exist in a train of {count} axes")
    return axis % count


def merged(cores: Sequence[np.ndarray]) -> np.ndarray:
    return reduce(lambda left, core: matmul(left.reshape(-1, len(core)), core.reshape(len(core), -1)), cores)


def inner(first: Cores, second: Cores) -> complex:
    gram, total = np.ones((1, 1), first.dtype), 0
    for k, core in enumerate(first.cores):
        images = second.left(k, gram).reshape(-1, second.ranks[k + 1])
        gram, exponent = normalised(matmul(adjoint(core.reshape(len(images), -1)), images))
        total += exponent
    return scaled(gram, total).item()


def _without_matrices(parts: Sequence[np.ndarray]) -> Any:
    """The cores among `parts`, with the matrices between them multiplied in. A number if there is no core."""
    cores: list[np.ndarray] = []
    pending, total = None, 0
    for part in parts:
        if pending is not None:
            part = matmul(pending, part.reshape(len(part), -1)).reshape(len(pending), *part.shape[1:])
        pending, exponent = normalised(part) if part.ndim == 2 else (None, 0)
        cores += [part] * (part.ndim == 3)
        total += exponent
    if not cores:
        return scaled(pending, total)[0, 0]
    if pending is not None:
        cores[-1] = cores[-1] @ pending
    return with_scale(cores, total)


def indexed(cores: Sequence[np.ndarray], index: Any) -> Any:
    checks.require_unmasked(index, "the index")
    parts = list(index) if isinstance(index, tuple) else [index]
    dots = next((k for k, part in enumerate(parts) if part is Ellipsis), len(parts))
    if (given := len(parts) - (dots < len(parts))) > len(cores):
        raise IndexError(f"{given} indices are too many for a train of {len(cores)} axes")
    parts[dots : dots + 1] = [slice(None)] * (len(cores) - given)
    if any(
        part is None or part is Ellipsis or isinstance(part, bool | np.bool_) or np.ndim(part) > 1 for part in parts
    ):
        raise IndexError("a train is indexed by integers, slices and 1-D arrays; use entries for a list of points")
    selected = [core[:, part] for core, part in zip(cores, parts)]
    if not all(part.size for part in selected):
        raise IndexError("the selection is empty, and a train needs at least one entry")
    return _without_matrices(selected)


def summed(cores: Sequence[np.ndarray], axes: Any, weights: Sequence[ArrayLike] | np.ndarray | None) -> Any:
    checks.require_unmasked(axes, "axes")
    chosen = [axis_number(axis, len(cores)) for axis in (range(len(cores)) if axes is None else np.ravel(axes))]
    if len(set(chosen)) < len(chosen):
        raise InputError(f"axes {axes} name an axis twice")
    vectors: Any = [np.ones(cores[axis].shape[1], cores[axis].dtype) for axis in chosen] if weights is None else weights
    if len(vectors) and np.ndim(vectors[0]) == 0:
        vectors = [vectors] * len(chosen)
    if len(vectors) != len(chosen):
        raise InputError(f"need a vector of weights for each of {len(chosen)} axes, got {len(vectors)}")
    parts = list(cores)
    for axis, vector in zip(chosen, vectors):
        vector = checks.as_array(vector, "weights", ndim=1)
        checks.require_same_shape(cores[axis].shape[1:2], vector.shape)
        parts[axis] = vector @ cores[axis]
    return _without_matrices(parts)


def entries(cores: Sequence[np.ndarray], indices: np.ndarray) -> np.ndarray:
    if indices.ndim != 2 or indices.shape[1] != len(cores) or indices.dtype.kind not in "iu":
        raise InputError(f"need integers of shape (m, {len(cores)}), got {indices.dtype} of shape {indices.shape}")
    rows = np.ones((len(indices), 1), cores[0].dtype)
    for axis, (core, column) in enumerate(zip(cores, indices.T.astype(np.intp))):
        (before, size, after), slices = core.shape, core.transpose(1, 0, 2)
        if len(column) and not -size <= column.min() <= column.max() < size:
            raise IndexError(
                f"indices on axis {axis} run from {column.min()} to {column.max()}, but its size is {size}"
            )
        column, following = column % size, np.empty((len(rows), after), core.dtype)
        if len(rows) * before * after > 4000 * size:  # enough work for one matrix product per slice
            order = np.argsort(column.astype(np.min_scalar_type(size)), kind="stable")
            for matrix, group in zip(slices, np.split(order, np.bincount(column, minlength=size).cumsum())):
                following[group] = matmul(rows[group], matrix)
        else:
            step = max(_GATHER_ENTRIES // (before * after), 1)
            for part in (slice(start, start + step) for start in range(0, len(rows), step)):
                following[part] = np.einsum("mr,mrs->ms", rows[part], slices[column[part]])
        rows = following
    return rows[:, 0]
