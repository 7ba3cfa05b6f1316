"""What steers the sweeps on a concentrated function: the last train, and models of the modes that it lacks."""

import numpy as np

from lowrank import algebra
from lowrank.formats.train.reshaping import orthogonalised
from lowrank.formats.train.train import TensorTrain
from lowrank.internal import adopt_train
from lowrank.kernels import dense
from lowrank.solvers.cross.modes import Survey
from lowrank.solvers.cross.sampler import Sampler

_AT_ONCE = 24  # modes taken in before one sweep; the train often turns out to hold the others anyway
_NEGLIGIBLE = 1e-4  # of rtol: a model is narrower than a mode with correlations, so its share is judged generously
_MISSED = 0.3  # an entry that is off by this share of itself lies in a mode that the train lacks


class Guide:
    """`anchors` are the summits whose columns every sweep keeps."""

    def __init__(self, sampler: Sampler, survey: Survey, rtol: float) -> None:
        self._sampler, self._survey, self._rtol = sampler, survey, rtol
        self.anchors = np.zeros((0, len(sampler.shape)), np.int64)
        self.modes = survey.modes(_NEGLIGIBLE * rtol)

    def _missed(self, x: TensorTrain | None, indices: np.ndarray) -> np.ndarray:
        values = self._sampler(indices)
        return np.abs(values - (x.entries(indices) if x else 0)) > _MISSED * np.abs(values)

    def completed(self, x: TensorTrain | None, worst: np.ndarray) -> TensorTrain | None:
        """`x` itself, or with the modes that it lacks, each at its own scale. Gross errors may lead to new ones."""
        if x and len(worst):
            self._survey.climb(worst[self._missed(x, worst) & (self._sampler(worst) != 0)])
            self.modes = self._survey.modes(_NEGLIGIBLE * self._rtol)
        summits = np.array([mode.summit for mode in self.modes], np.int64).reshape(-1, self.anchors.shape[1])
        lacking = np.flatnonzero(self._missed(x, summits))[:_AT_ONCE]
        if not len(lacking):
            return x
        self.anchors = np.array(list(dict.fromkeys(map(tuple, [*self.anchors, *summits[lacking]]))), np.int64)
        parts = [[np.exp(fibre)[None, :, None] for fibre in self.modes[k].fibres] for k in lacking]
        units = [orthogonalised(cores, 0)[0] for cores in [*parts, *([x.cores] if x else [])]]
        trains = [adopt_train([cores[0] / (dense.frobenius(cores[0]) or 1), *cores[1:]]) for cores in units]
        return algebra.combine([1.0] * len(trains), trains, 0.1 * self._rtol if x else 0.01)
