"""A function of continuous inputs in the functional tensor-train format."""

from collections.abc import Callable, Iterable
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from lowrank import checks
from lowrank.errors import InputError
from lowrank.formats.train.train import TensorTrain
from lowrank.functions import moments
from lowrank.functions.basis import Basis
from lowrank.functions.inputs import Given
from lowrank.kernels import dense
from lowrank.runtime.notices import warn
from lowrank.runtime.threads import one_thread

# Points are taken in blocks whose largest temporary has about this many entries, so that it stays in the cache.
_BLOCK_ENTRIES = 2**18
# Rounding may put a point this many epsilons outside its range, or give a constant this relative deviation.
_ROUNDING_EPSILONS = 64


class TensorFunction:
    """A function of d independent inputs, as a tensor train of coefficients in orthonormal polynomials.

    `approximate` and `regress` make one. It is immutable, and `save` and pickle can store it.

    Parameters
    ----------
    train : TensorTrain
        The coefficients, with an axis for each input. A further last axis runs over several outputs.
    bases : sequence
        The basis of each input, as in the ``bases`` of another function.

    Raises
    ------
    InputError
        If the shape of the train does not match the bases.

    References
    ----------
    D. Bigoni, A. P. Engsig-Karup and Y. M. Marzouk, "Spectral tensor-train decomposition", SIAM J. Sci. Comput. 38
    (2016).

    Examples
    --------
    >>> import lowrank as lr
    >>> g = lr.approximate(lambda x: x[:, 0] * x[:, 1], [(0, 2), (0, 6)]).x
    >>> g([[1, 2], [2, 3]]).round(6), g.gradient([1, 2]).round(6)
    (array([2., 6.]), array([2., 1.]))
    >>> round(float(g.mean()), 6), round(float(g.variance()), 6)
    (3.0, 7.0)
    """

    def __init__(self, train: TensorTrain, bases: Iterable[Basis]) -> None:
        checks.require_instance(train, TensorTrain, "train")
        self._train = train
        self._bases = tuple(bases)
        for basis in self._bases:
            checks.require_instance(basis, Basis, "each of bases")
        sizes = tuple(basis.size for basis in self._bases)
        if not sizes or sizes not in (train.shape, train.shape[:-1]):
            raise InputError(f"a train of shape {train.shape} does not match bases of sizes {sizes}")
        self._output_shape = train.shape[len(sizes) :]
        self._cores = train.cores[: len(sizes)]
        # A column for each output.
        self._outputs = train.cores[-1][:, :, 0] if self._output_shape else np.ones((1, 1))
        self._low, self._high = np.array([basis.variable.trusted_range for basis in self._bases]).T

    def __reduce__(self) -> tuple:
        return TensorFunction, (self._train, self._bases)

    @property
    def train(self) -> TensorTrain:
        """The coefficients. Index 0 of each input's axis belongs to the constant 1."""
        return self._train

    @property
    def bases(self) -> tuple[Basis, ...]:
        """For each input its ``degrees``, one for each piece, and ``values(x)``, the basis functions at ``x``."""
        return self._bases

    @property
    def inputs(self) -> tuple[Given, ...]:
        """For each input ``(low, high)`` or its law, as a frozen one of ``scipy.stats``."""
        return tuple(basis.variable.given for basis in self._bases)

    @property
    def rank(self) -> int:
        """The largest rank of the train."""
        return self._train.rank

    def __call__(self, points: ArrayLike) -> np.ndarray:
        """Evaluate the function.

        Parameters
        ----------
        points : array_like, shape (m, d) or (d,)
            A point in each row, or one point. Further leading axes are kept. With one input, its plain values do too.

        Returns
        -------
        ndarray or number
            Of shape (m,), or (m, k) for k outputs. One point gives a number, or shape (k,).

        Raises
        ------
        InputError
            If the points have the wrong shape, or are not real and finite.

        Warns
        -----
        UserWarning
            If a point is outside the range of an input, or in a tail with a probability below 1e-9. Its value is
            extrapolated, and may be far off.
        """
        return self._in_blocks(self._values, points, ())

    def gradient(self, points: ArrayLike) -> np.ndarray:
        """The derivatives by each input. They are exact for this function, and less accurate than its values for f.

        Parameters
        ----------
        points : array_like, shape (m, d) or (d,)
            As for a call.

        Returns
        -------
        ndarray
            Of shape (m, d), or (m, k, d) for k outputs. For one point the first axis is left out.
        """
        return self._in_blocks(self._gradients, points, (len(self._bases),))

    def mean(self) -> np.ndarray | np.inexact:
        """The expectation under the laws of the inputs: a number, or one for each output."""
        row = np.ones(1)
        for core in self._cores:
            row = row @ core[:, 0]
        return self._per_output(row @ self._outputs)

    def variance(self) -> np.ndarray | np.floating:
        """The expectation of the squared modulus of the deviation from the mean: a number, or one for each output."""
        return self._per_output([each.whole * each.whole for each in self._deviations()])

    def sobol(self) -> tuple[np.ndarray, np.ndarray]:
        """The Sobol indices, computed from the coefficients without sampling.

        Returns
        -------
        first : ndarray
            The share of the variance that each input causes alone. Of shape (d,), or (k, d) for k outputs.
        total : ndarray
            The share that involves each input, alone or with others.

        Notes
        -----
        If the function is constant up to rounding errors, all its indices are 0.
        """
        first = np.zeros((self._outputs.shape[1], len(self._bases)))
        total = np.zeros_like(first)
        noise = _ROUNDING_EPSILONS * dense.epsilon(self._train.dtype) * np.abs(np.atleast_1d(self.mean()))
        for output, each in enumerate(self._deviations()):
            if each.whole > noise[output]:
                first[output] = (each.first / each.whole) ** 2
                total[output] = (each.total / each.whole) ** 2
        return self._per_output(np.minimum(first, 1)), self._per_output(np.minimum(total, 1))

    def _deviations(self) -> list[moments.Deviations]:
        *others, last = self._cores
        with one_thread():
            return [moments.deviations([*others, last @ column[:, None]]) for column in self._outputs.T]

    def _per_output(self, rows: Any) -> Any:
        return np.asarray(rows) if self._output_shape else rows[0]

    def _as_points(self, points: ArrayLike) -> np.ndarray:
        array = checks.as_array(points, "points")
        count = len(self._bases)
        if array.dtype.kind == "c":
            raise InputError("points must be real")
        if count == 1 and array.shape[-1:] != (1,):  # plain values of the one input
            array = array[..., None]
        if array.shape[-1:] != (count,):
            raise InputError(f"points must have shape (m, {count}), or ({count},) for one, not {array.shape}")
        is_outside = (array < self._low) | (array > self._high)
        if is_outside.any():
            distances = np.maximum(self._low - array, array - self._high)
            ends = np.abs([self._low, self._high]).max(axis=0)
            is_outside = distances > _ROUNDING_EPSILONS * dense.epsilon(array.dtype) * ends
        if is_outside.any():
            axis = np.argwhere(is_outside)[0, -1]
            warn(
                f"{is_outside.any(axis=-1).sum()} of the points are outside the inputs' range or far in a tail, "
                "where the function is extrapolated: "
                f"input {axis} is {array[is_outside][0]}, not in [{self._low[axis]}, {self._high[axis]}]"
            )
        return array.astype(float, copy=False)

    def _in_blocks(self, compute: Callable[[np.ndarray], np.ndarray], points: ArrayLike, tail: tuple[int, ...]) -> Any:
        array = self._as_points(points)
        rows = array.reshape(-1, len(self._bases))
        result = np.empty((len(rows), self._outputs.shape[1], *tail), np.result_type(self._train.dtype, float))
        width = max(max(size, left * right) for left, size, right in (core.shape for core in self._cores))
        step = max(_BLOCK_ENTRIES // width, 256)
        for start in range(0, len(rows), step):
            result[start : start + step] = compute(np.ascontiguousarray(rows[start : start + step].T))
        return result.reshape(array.shape[:-1] + self._output_shape + tail)[()]

    def _values(self, columns: np.ndarray) -> np.ndarray:
        left = np.ones((1, columns.shape[1]))
        for core, basis, x in zip(self._cores, self._bases, columns):
            left = advance(left, core, basis.values(x).T)
        return left.T @ self._outputs

    def _gradients(self, columns: np.ndarray) -> np.ndarray:
        """Reverse mode: one sweep to the right, and one back for each output."""
        count = columns.shape[1]
        tables = [basis.values(x).T for basis, x in zip(self._bases, columns)]
        left = np.ones((1, count))
        slopes = []
        for core, basis, x, table in zip(self._cores, self._bases, columns, tables):
            slopes.append(advance(left, core, basis.derivatives(x).T))
            left = advance(left, core, table)
        gradients = np.empty((self._outputs.shape[1], *columns.shape), np.result_type(left, self._outputs))
        for gradient, column in zip(gradients, self._outputs.T):
            right = np.repeat(column[:, None], count, axis=1)
            for axis in reversed(range(len(columns))):
                gradient[axis] = np.einsum("bm,bm->m", slopes[axis], right)
                right = advance(right, self._cores[axis].T, tables[axis])
        return gradients.transpose(2, 0, 1)

    def __repr__(self) -> str:
        outputs = f", outputs={self._output_shape[0]}" if self._output_shape else ""
        sizes = self._train.shape[: len(self._bases)]
        return f"TensorFunction(inputs={len(sizes)}{outputs}, sizes={sizes}, rank={self.rank})"


def advance(left: np.ndarray, core: np.ndarray, table: np.ndarray) -> np.ndarray:
    """Σ left[a, m]·core[a, i, b]·table[i, m]. The matrix product takes the longer of the two sums."""
    rank, size, next_rank = core.shape
    if table.shape[1] == 1:
        return (table[:, 0] @ core).T @ left
    if size >= rank:
        matrices = core.transpose(0, 2, 1).reshape(-1, size) @ table
        return np.einsum("am,abm->bm", left, matrices.reshape(rank, next_rank, -1))
    fibres = core.reshape(rank, -1).T @ left
    return np.einsum("im,ibm->bm", table, fibres.reshape(size, next_rank, -1))
