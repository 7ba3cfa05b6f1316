"""Small regions where an interpolant is suspect, so that a test can visit them however improbable they are.

They are boxes whose coordinates are the cdfs of the inputs, in which the law is uniform. Nested cubes lie around the
worst known points. Nested slabs lie around the kinks and jumps that the fibres have found, which may be a little
elsewhere on other fibres. A faulty region of any size then fills a good part of some box.
"""

import math
from collections.abc import Sequence

import numpy as np

from lowrank.functions.approximation.greedy_cross import Interpolant
from lowrank.functions.inputs import Input

# The law itself visits larger regions, and smaller ones would add under 1e-6 or 1e-4 of their error to the norm.
_CUBE_PROBABILITIES = 10.0 ** -np.arange(2, 13)
_SLAB_PROBABILITIES = 10.0 ** -np.arange(1, 9)
# A test of a function with a kink has some 400 points from the law, which seldom visit a slab as thin as this.
_MAX_THIN_PROBABILITY = 2e-3
# More kinks than this would leave each slab too few points. Some are then chosen at random.
_MAX_KINKS = 4
# Errors in the tails are large and yet may weigh nothing. So one suspect is at least this far from each end.
_CENTRAL_MARGIN = 1e-3
# Draws stay this far from the ends of a range, where f may be singular.
_LEAST_TAIL = 1e-10


def _cdf(variables: Sequence[Input], t: np.ndarray) -> np.ndarray:
    return np.column_stack([variable.probability(variable.ends[0], column) for variable, column in zip(variables, t.T)])


class Boxes:
    """With a row of `widths` each, and as near to their `centres` as the unit cube allows."""

    def __init__(self, variables: Sequence[Input], centres: np.ndarray, widths: np.ndarray) -> None:
        self._variables = variables
        self._widths = widths
        self._starts = np.clip(centres - widths / 2, 0, 1 - widths)

    def draw(self, count: int, rng: np.random.Generator) -> np.ndarray:
        """Standard variables, each from the law within a random box."""
        boxes = rng.integers(len(self._starts), size=count)
        shares = self._starts[boxes] + self._widths[boxes] * rng.random((count, len(self._variables)))
        shares = np.clip(shares, _LEAST_TAIL, 1 - _LEAST_TAIL)
        return np.column_stack([variable.quantile(share) for variable, share in zip(self._variables, shares.T)])

    def density(self, t: np.ndarray) -> np.ndarray:
        """That of `draw`, over that of the law."""
        shares = _cdf(self._variables, t)
        is_inside = [
            ((start <= shares) & (shares <= start + width)).all(axis=1)
            for start, width in zip(self._starts, self._widths)
        ]
        return (1 / self._widths.prod(axis=1)) @ np.array(is_inside) / len(is_inside)


def _known_errors(
    variables: Sequence[Input], g: Interpolant, x: np.ndarray, values: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """The cdfs of the points `x`, and the relative error of the worst output at each."""
    t = np.column_stack([variable.standard(column) for variable, column in zip(variables, x.T)])
    return _cdf(variables, t), g.relative_errors(t, values).max(axis=1)


def faulty_slabs(
    variables: Sequence[Input], g: Interpolant, x: np.ndarray, values: np.ndarray, rtol: float
) -> list[Boxes]:
    """Thin slabs through the worst known points, for each input with a kink and each width at which they could matter.

    A tilted jump is fitted by stairs. Each step leaves a faulty wedge, with some point of a fibre on its edge.
    """
    kinked_axes = [axis for axis, factor in enumerate(g.factors) if factor.kinks]
    if not kinked_axes:
        return []
    shares, errors = _known_errors(variables, g, x, values)
    worst = shares[errors >= errors.max() / 2]
    slabs = []
    for axis in kinked_axes:
        for width in _SLAB_PROBABILITIES:
            if width <= _MAX_THIN_PROBABILITY and errors.max() * math.sqrt(width) > rtol:
                # Fibres crowd their points at a jump, so points that would share a slab count as one.
                centres = worst[np.unique(np.floor(worst[:, axis] / width), return_index=True)[1]]
                widths = np.where(np.arange(len(variables)) == axis, width, np.ones_like(centres))
                slabs.append(Boxes(variables, centres, widths))
    return slabs


def suspect_boxes(
    variables: Sequence[Input], g: Interpolant, x: np.ndarray, values: np.ndarray, rng: np.random.Generator
) -> Boxes:
    """f is known to have these `values` at the points `x`."""
    count = len(variables)
    shares, errors = _known_errors(variables, g, x, values)
    is_central = (np.minimum(shares, 1 - shares) > _CENTRAL_MARGIN).all(axis=1)
    boxes = [
        (shares[row], np.full(count, probability ** (1 / count)))
        for row in (errors.argmax(), (errors * is_central).argmax())
        for probability in _CUBE_PROBABILITIES
    ]
    kinks = [(axis, place) for axis, factor in enumerate(g.factors) for place in factor.kinks]
    for chosen in rng.permutation(len(kinks))[:_MAX_KINKS]:
        axis, place = kinks[chosen]
        centre = np.full(count, variables[axis].probability(variables[axis].ends[0], place))
        boxes += [(centre, np.where(np.arange(count) == axis, width, 1.0)) for width in _SLAB_PROBABILITIES]
    return Boxes(variables, *map(np.array, zip(*boxes)))
