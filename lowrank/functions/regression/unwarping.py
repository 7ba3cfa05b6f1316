"""Polynomials in a warped input, as piecewise polynomials in the plain one, graded towards the singularity.

A `TensorFunction` then needs no new kind of basis, and outputs with different warps can share one.
"""

import itertools
import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from lowrank.functions.basis import Basis
from lowrank.functions.inputs import Input
from lowrank.functions.regression.warped import Warped, in_variable
from lowrank.kernels import dense, polynomials

# A piece is at most this many times as far from the singularity at one end as at the other. The coefficients of a
# logarithm then fall threefold with each degree, and reach rounding errors within the spare ones.
_GRADING = 4.0
_SPARE_DEGREES = 30


class Source(NamedTuple):
    """Functions of one input. The columns of `factor` are their coefficients in `basis`, over the allowed error."""

    basis: Basis
    factor: np.ndarray


def unwarped(plain: Input, sources: Sequence[Source]) -> tuple[Basis, list[np.ndarray]]:
    """A basis in the `plain` input that holds all the `sources`, and for each a matrix that converts coefficients."""
    breaks = np.unique(np.concatenate([_graded_breaks(source.basis.variable) for source in sources]))
    pieces = [_on_piece(sources, start, stop) for start, stop in itertools.pairwise([-1.0, *breaks, 1.0])]
    basis = Basis(plain, [len(blocks[0]) - 1 for blocks in pieces], breaks.tolist())
    return basis, [basis.coefficients(blocks) for blocks in zip(*pieces)]


def _graded_breaks(variable: Input) -> np.ndarray:
    if not isinstance(variable, Warped):
        return np.zeros(0)
    # So many divisions make the last piece short enough to meet the grading too.
    count = math.ceil(math.log(2 / ((_GRADING - 1) * variable.gap), _GRADING))
    return math.copysign(1, variable.singularity) * (1 - 2 / _GRADING ** np.arange(1, count + 1))


def _on_piece(sources: Sequence[Source], start: float, stop: float) -> list[np.ndarray]:
    """For each source, the Legendre coefficients of its polynomials, up to the last degree that any source needs."""
    blocks = [_projected(source, start, stop) for source in sources]
    degree = 0
    for source, block in zip(sources, blocks):
        # A short piece counts as much as a long one, as runs may crowd into it.
        norms = dense.column_norms((block @ source.factor).T)
        degree = np.flatnonzero(norms > 1).max(initial=degree)
    return [np.pad(block, ((0, degree), (0, 0)))[: degree + 1] for block in blocks]


def _projected(source: Source, start: float, stop: float) -> np.ndarray:
    """By Gauss quadrature, with a column for each polynomial."""
    size = len(source.factor)
    # On a short piece, rounding would spoil their orthogonality. So the polynomials keep their own variable.
    legendre = polynomials.legendre(size + _SPARE_DEGREES)
    nodes, weights = legendre.gauss_rule()
    deviation = (stop - start) / math.sqrt(12)
    t = (start + stop) / 2 + deviation * nodes
    values = source.basis.standard_values(in_variable(source.basis.variable, t))
    return (legendre.values(nodes) * weights) @ values[:, :size]
