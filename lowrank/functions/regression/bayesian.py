"""The local problem of a regression: Bayesian least squares for one core, under a prior that the data choose.

In the singular vectors of its two bonds, entry (a, j, b) of the core has a normal prior of variance αₐ βⱼ γ_b. The
factors maximise the evidence, by the fixed point of MacKay, "Bayesian interpolation", Neural Computation 4 (1992). That
is automatic relevance determination for each degree j and each direction of a bond: those that the samples do not
support get no variance, and drop out. An entry that stands far out from the noise keeps a variance of its own.

The bases and the interfaces are orthonormal, so the Gram matrix is near its diagonal. The evidence uses only that.
"""

import numpy as np

from lowrank.runtime.memory import require_memory
from lowrank.solvers.fitting.als import SampledALS
from lowrank.solvers.fitting.environments import BasisAxis

# Rounds of the fixed point. The sweeps repeat them, so it need not converge.
_EVIDENCE_ROUNDS = 4
# The fixed point multiplies, so it starts from variances that are at least this, in units of the noise's.
_MIN_FIRST_VARIANCE = 1e-3
# An entry keeps a variance of its own beyond three standard errors, which chance reaches 3 times in 1,000.
_OUTSTANDING_SQUARE = 9.0
# An entry with a smaller prior variance than this would be shrunk to under 3 % of its estimate, and is left at zero.
MIN_VARIANCE = 0.03
# A degree matters if its slice exceeds this many squared standard errors, as in Akaike's criterion.
_MIN_SLICE_SQUARE = 2.0
# A direction of a bond has some sixteen unknowns or more, so noise alone gives it a norm of this many standard errors.
_MIN_SINGULAR_VALUE = 4.0
# The Gram matrix of dependent columns stays definite with this share of the number of samples on its diagonal.
_RIDGE = 1e-14
# A polynomial can be small on the runs and huge where they are thin, as in the tails of a law. A ridge μ on its norm
# under the law bounds its part there by noise / 2√μ. It is set to make that a twentieth of the values' deviation.
_TAIL_SHARE = 0.05
# The ridge also shrinks what the runs do see, by μ. So it is capped, and spares the low degrees, which cannot hide.
_MAX_TAIL_RIDGE = 1e-3
_MIN_TAIL_DEGREE = 3
# A column counts as having at least this share of its expected squared norm. One that the samples hardly see would
# otherwise get a huge estimate.
_MIN_COLUMN_SHARE = 0.3
# The pairs of axes of a core over which the evidence of each factor of the prior is summed.
_OTHER_AXES = ((0, 1), (0, 2), (1, 2))


class BayesianALS(SampledALS[BasisAxis]):
    """`noise` is the deviation of all that the train cannot explain. It decides the degrees and the ranks.

    The last `anchor_count` samples are no runs, but stand for a penalty.
    """

    noise = 1.0
    anchor_count = 0

    @property
    def _run_count(self) -> int:
        return len(self._values) - self.anchor_count

    def set_noise(self, noise: float) -> None:
        """The standard error of an entry of the core is noise / √m."""
        self.noise = noise
        self.regularization = _MIN_SINGULAR_VALUE * noise / np.sqrt(self._run_count)

    def update(self, tolerance: float) -> None:
        environments = self.environments
        k = environments.position
        axis = environments.axes[k]
        residuals = self._values - environments.predictions()
        core = environments.active[0]
        axis.size = min(core.shape[1] + 1, axis.values.shape[1])
        core = np.pad(core, ((0, 0), (0, axis.size - core.shape[1]), (0, 0)))

        left_vectors = np.linalg.svd(core.reshape(len(core), -1))[0]
        right_vectors = np.linalg.svd(core.reshape(-1, core.shape[2]).T)[0]
        core = _rotated(core, left_vectors.T, right_vectors.T)
        left = environments.interfaces[k] @ left_vectors
        right = environments.interfaces[k + 1] @ right_vectors

        squared_axis = BasisAxis(axis.values[:, : axis.size] ** 2, axis.size)
        diagonal = np.maximum(squared_axis.contract_adjoint(left**2, right**2), _MIN_COLUMN_SHARE * self._run_count)
        estimates = core + axis.contract_adjoint(left, residuals[:, None] * right) / diagonal
        signal_to_noise = prior_variances(estimates**2 * diagonal / self.noise**2)
        core = self._posterior_mean(left, axis, right, signal_to_noise, diagonal)

        # One degree beyond the last that matters stays, so that an even or an odd function can grow by two.
        matters = np.sum(core**2, axis=(0, 2)) > _MIN_SLICE_SQUARE * self.noise**2 / self._run_count
        axis.size = min(int(np.flatnonzero(matters).max(initial=0)) + 2, axis.size)
        environments.active = _rotated(core[:, : axis.size], left_vectors, right_vectors)[None]

    def _posterior_mean(
        self, left: np.ndarray, axis: BasisAxis, right: np.ndarray, signal_to_noise: np.ndarray, diagonal: np.ndarray
    ) -> np.ndarray:
        """Only entries with some prior variance are unknowns. At high ranks they are few of all, which saves most."""
        is_unknown = signal_to_noise > MIN_VARIANCE
        rows, degrees, columns = np.nonzero(is_unknown)
        require_memory(2 * len(rows) * (axis.count + len(rows)), left.dtype, "a core's samples", "pass max_rank")
        design = np.ascontiguousarray(left.T)[rows]
        design *= axis.values.T[degrees]
        design *= np.ascontiguousarray(right.T)[columns]
        gram = design @ design.T
        ridges = penalties(degrees, self.noise, self._values[: self._run_count])
        precisions = diagonal[is_unknown] / signal_to_noise[is_unknown] + ridges * self._run_count
        # With many inputs a few runs may dominate a column, and its precision would be lost in rounding.
        gram += np.diag(np.maximum(precisions, _RIDGE * gram.diagonal()))
        core = np.zeros(is_unknown.shape)
        core[is_unknown] = np.linalg.solve(gram, design @ self._values)
        return core


def penalties(degrees: np.ndarray, noise: float, values: np.ndarray) -> np.ndarray:
    """The ridges of entries with these degrees, for each sample."""
    return _RIDGE + tail_ridge(noise, values) * (degrees >= _MIN_TAIL_DEGREE)


def tail_ridge(noise: float, values: np.ndarray) -> float:
    """The ridge μ that keeps a fit to these values harmless where it has no runs."""
    harmless = max(2 * _TAIL_SHARE * values.std(), noise)
    return min((noise / harmless) ** 2, _MAX_TAIL_RIDGE)


def prior_variances(squares: np.ndarray) -> np.ndarray:
    """For a core whose entries were measured with a noise variance of 1, and came out with these `squares`."""
    total = squares.sum() or 1.0
    variances = np.full_like(squares, total)
    for axes in _OTHER_AXES:
        variances *= squares.sum(axes, keepdims=True) / total
    variances += _MIN_FIRST_VARIANCE
    for axes in _OTHER_AXES * _EVIDENCE_ROUNDS:
        determined = variances / (variances + 1)
        explained = np.sum(determined * squares / (variances + 1), axes, keepdims=True)
        variances *= explained / np.maximum(determined.sum(axes, keepdims=True), np.finfo(float).tiny)
    return np.maximum(variances, squares - _OUTSTANDING_SQUARE)


def _rotated(core: np.ndarray, left: np.ndarray, right: np.ndarray) -> np.ndarray:
    return np.tensordot(left, core, 1) @ right.T
