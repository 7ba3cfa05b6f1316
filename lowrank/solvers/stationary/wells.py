"""Where else a chain may come to rest: the fixed points of the mean field.

The mean field has no fluctuations to carry it over a barrier. So each well of a metastable chain, and each closed class
of a reducible one, tends to have a fixed point of its own.
"""

from collections.abc import Iterator, Sequence

import numpy as np

from lowrank.operators.train import TTOperator
from lowrank.solvers.stationary.mean_field import mean_field

# Two products lie in one well if on each axis they differ by less than this in total variation.
_SAME_WELL = 0.25
# A front that still creeps by more than this in a sweep would pass for another well.
_SETTLED = 1e-3
# A well draws back a product that is moved by this share of the way to another.
_PUSH = 0.2
# Each other well costs a solve.
_MAX_OTHERS = 3


def other_wells(A: TTOperator, weights: Sequence[np.ndarray], own: Sequence[np.ndarray]) -> list[list[np.ndarray]]:
    """The marginals of the fixed points, without the one that the marginals `own` lead to."""
    wells: list[list[np.ndarray]] = []

    def is_known(marginals: Sequence[np.ndarray]) -> bool:
        return any(_distance(weights, marginals, well) < _SAME_WELL for well in wells)

    for start in (own, *_corners(weights)):
        marginals = mean_field(A, weights, start, _SETTLED, is_known)
        if not wells or not (is_known(marginals) or _is_artefact(A, weights, marginals, wells[0])):
            wells.append(marginals)
        if len(wells) > _MAX_OTHERS:
            break
    return wells[1:]


def _is_artefact(
    A: TTOperator, weights: Sequence[np.ndarray], point: Sequence[np.ndarray], other: Sequence[np.ndarray]
) -> bool:
    """Whether a fixed point of a Lindbladian fails to attract.

    Coherent hopping acts through correlations, so the mean field leaves any populations as they are. In a Markov chain
    such a neutral point is frozen indeed.
    """
    if all(w.all() for w in weights):
        return False
    pushed = [a + _PUSH * (b - a) for a, b in zip(point, other)]
    return _distance(weights, mean_field(A, weights, pushed), point) > _distance(weights, pushed, point) / 2


def _corners(weights: Sequence[np.ndarray]) -> Iterator[list[np.ndarray]]:
    """States with each axis empty or full. Two axes differ in a bit, and so take all four combinations."""
    ends = [np.flatnonzero(w)[[0, -1]] for w in weights]
    for bit in range((len(weights) - 1).bit_length(), -1, -1):
        for flip in (0, 1):
            states = [end[(k >> bit & 1) ^ flip] for k, end in enumerate(ends)]
            yield [np.eye(1, len(w), state, w.dtype)[0] / w[state].conj() for w, state in zip(weights, states)]


def _distance(weights: Sequence[np.ndarray], first: Sequence[np.ndarray], second: Sequence[np.ndarray]) -> float:
    return max(np.abs(w * (a - b)).sum() / 2 for w, a, b in zip(weights, first, second))
