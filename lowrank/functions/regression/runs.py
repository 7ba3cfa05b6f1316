"""The runs of a regression, as the values of each input's polynomials and of one output."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from lowrank.formats.train.train import TensorTrain
from lowrank.functions.regression.probes import Probes
from lowrank.runtime.randomness import Measured
from lowrank.solvers.fitting.environments import BasisAxis
from lowrank.solvers.fitting.held_out import sampled_error

# The inner runs lack this share of the points, and at least one.
# With fewer, the next outermost would stand in for them.
_OUTER_SHARE = 0.05


class Runs(NamedTuple):
    """`bases` has the values of each input's polynomials, with a row for each of the `values`.

    `labels` number the distinct points, or their tight clusters, in a random order. Anchors come last, and have
    negative labels.
    """

    bases: Sequence[np.ndarray]
    values: np.ndarray
    labels: np.ndarray

    @property
    def run_count(self) -> int:
        """Without the anchors."""
        return int(np.count_nonzero(self.labels >= 0))

    def subset(self, is_kept: np.ndarray) -> "Runs":
        bases = [np.asfortranarray(basis[is_kept]) for basis in self.bases]
        return Runs(bases, self.values[is_kept], self.labels[is_kept])

    def capped(self, sizes: int | Sequence[int]) -> "Runs":
        """With at most so many polynomials of each input."""
        limits = np.broadcast_to(sizes, len(self.bases))
        return self._replace(bases=[basis[:, :limit] for basis, limit in zip(self.bases, limits)])

    def places(self) -> np.ndarray:
        """For each run, the number of earlier ones with its label."""
        order = np.argsort(self.labels, kind="stable")
        ordered = self.labels[order]
        places = np.empty_like(order)
        places[order] = np.arange(len(order)) - ordered.searchsorted(ordered)
        return places

    def residuals(self, x: TensorTrain) -> np.ndarray:
        return self.values - predictions(x, self.bases)

    def point_errors(self, x: TensorTrain) -> np.ndarray:
        """The root mean square residual at each distinct point. Unlike those of repeats, these are independent."""
        _, groups, repeats = np.unique(self.labels, return_inverse=True, return_counts=True)
        return np.sqrt(np.bincount(groups, self.residuals(x) ** 2) / repeats)

    def error(self, x: TensorTrain) -> Measured:
        return sampled_error(self.point_errors(x))

    def inner(self) -> "Runs":
        """Without those of the greatest leverage for an additive quadratic.

        The rarer level of an input with only two is no tail, and a refit without all of it could not know its effect.
        So just its outermost point is left out, which shows whether the others determine that effect.
        """
        terms = [basis[:, : 3 if basis.shape[1] > 2 else 1] for basis in self.bases]
        leverages = np.sum(np.hstack(terms) ** 2, axis=1)
        is_outermost = np.zeros(len(leverages), bool)
        for sizes in (np.abs(basis[:, 1]) for basis in self.bases if basis.shape[1] == 2):
            rare = np.flatnonzero(sizes == sizes.max())
            is_outermost |= self.labels == self.labels[rare[leverages[rare].argmax()]]
        leverages[is_outermost] += leverages.max()
        labels, firsts = np.unique(self.labels, return_index=True)
        count = max(int(_OUTER_SHARE * (len(labels) - 1)), 1)
        return self.subset(~np.isin(self.labels, labels[np.argsort(leverages[firsts])[-count:]]))

    def anchored(self, anchors: Probes, ridge: float) -> "Runs":
        """With further rows, which put this `ridge` on the distance from the runs' linear trend at the `anchors`."""
        trend = _linear_terms(anchors.bases) @ np.linalg.lstsq(_linear_terms(self.bases), self.values, rcond=None)[0]
        roots = np.sqrt(ridge * self.run_count * anchors.weights)
        # The function is linear in each input's polynomials, so those of the first can carry the weights.
        tables = [roots[:, None] * anchors.bases[0], *anchors.bases[1:]]
        bases = [np.vstack([basis, table[:, : basis.shape[1]]]) for basis, table in zip(self.bases, tables)]
        return Runs(bases, np.append(self.values, roots * trend), np.append(self.labels, -1 - np.arange(len(roots))))


def _linear_terms(bases: Sequence[np.ndarray]) -> np.ndarray:
    return np.hstack([bases[0][:, :1], *(basis[:, 1:2] for basis in bases)])


def predictions(x: TensorTrain, bases: Sequence[np.ndarray]) -> np.ndarray:
    rows = np.ones((len(bases[0]), 1))
    for basis, core in zip(bases, x.cores):
        rows = BasisAxis(basis, core.shape[1]).contract(rows, core)
    return rows[:, 0]
