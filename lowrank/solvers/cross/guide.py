"""Whether a function is concentrated, and the train that then tells the sweeps where it is large."""

import numpy as np

from lowrank import algebra
from lowrank.formats.train.reshaping import orthogonalised
from lowrank.formats.train.train import TensorTrain
from lowrank.internal import adopt_train
from lowrank.kernels import dense
from lowrank.solvers.cross.black_box import BlackBox, distinct_rows
from lowrank.solvers.cross.modes import Mode, ModeSearch, peaks_of

# Uniform samples serve while their effective sample size for the norm is at least this share of their number,
_MIN_EFFECTIVE_SHARE = 0.05
# and while no known entry is this many times their root mean square: a few thousand samples would miss such a peak.
_MAX_PEAK_RATIO = 100
# A mode is ignored below this share of rtol. It is small because a model is narrower than a mode with correlations.
_NEGLIGIBLE_SHARE = 1e-4
# An entry that is off by this share of itself lies in a mode that the train lacks.
_GROSS_ERROR = 0.3
# At most this many modes join the guide before one sweep. The train often turns out to hold the others anyway.
_MAX_NEW_MODES = 24
# Models are rough, so a guide that has nothing else is truncated to this relative error.
_MODEL_RTOL = 0.01
# A guide that holds an interpolant is truncated to this share of rtol, so that the last sweep's ranks survive.
_INTERPOLANT_RTOL_SHARE = 0.1


def is_concentrated(uniform_values: np.ndarray, known_values: np.ndarray) -> bool:
    """Whether uniform samples fail to represent the function. They also fail if it has been zero everywhere."""
    peak = float(np.abs(known_values).max())
    if peak == 0:
        return True
    squares = (np.abs(uniform_values).astype(float) / peak) ** 2
    if _MAX_PEAK_RATIO**2 * squares.mean() < 1:
        return True
    return bool(squares.mean() ** 2 < _MIN_EFFECTIVE_SHARE * (squares**2).mean())


class Guide:
    """Adds to an approximation the models of the `modes` that it lacks.

    `added_peaks` has the peaks of all modes that it ever added. A low mode survives only if each sweep requires them.
    """

    def __init__(self, f: BlackBox, search: ModeSearch, rtol: float) -> None:
        self._f = f
        self._search = search
        self._rtol = rtol
        self.added_peaks = np.zeros((0, len(f.shape)), np.int64)
        self.modes: list[Mode] = []

    def completed(self, x: TensorTrain | None, worst: np.ndarray) -> TensorTrain | None:
        """`x` itself if it lacks no mode. Gross errors among its `worst` entries may lead to new modes."""
        self._search.ascend(worst[self._is_missed(x, worst) & (self._f(worst) != 0)])
        self.modes = self._search.significant_modes(_NEGLIGIBLE_SHARE * self._rtol)
        peaks = peaks_of(self.modes, len(self._f.shape))
        lacking = np.flatnonzero(self._is_missed(x, peaks))[:_MAX_NEW_MODES]
        if not len(lacking):
            return x
        self.added_peaks = distinct_rows(np.vstack([self.added_peaks, peaks[lacking]]))
        # Every part has norm 1: the guide says where to look, and a low mode needs its pivots as much as a high one.
        parts = [_unit_train([fibre[None, :, None] for fibre in self.modes[k].fibres()]) for k in lacking]
        if x is None:
            return algebra.combine([1.0] * len(parts), parts, _MODEL_RTOL)
        parts.append(_unit_train(list(x.cores)))
        return algebra.combine([1.0] * len(parts), parts, _INTERPOLANT_RTOL_SHARE * self._rtol)

    def _is_missed(self, x: TensorTrain | None, indices: np.ndarray) -> np.ndarray:
        values = self._f(indices)
        errors = values if x is None else values - x.entries(indices)
        return np.abs(errors) > _GROSS_ERROR * np.abs(values)


def _unit_train(cores: list[np.ndarray]) -> TensorTrain:
    (first, *others), _ = orthogonalised(cores, 0)
    return adopt_train([first / (dense.frobenius(first) or 1), *others])
