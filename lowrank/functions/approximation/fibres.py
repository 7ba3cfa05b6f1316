"""Adaptive piecewise interpolation of one fibre: f as a function of one input, with the others fixed.

A piece gets one node after another while its surpluses fall geometrically, and is halved when they do not. So a smooth
fibre is one polynomial, and the pieces are graded towards a kink or a singularity.
"""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from lowrank.functions.approximation.pieces import Piece, Piecewise
from lowrank.kernels import dense

# The middle and both ends.
_FIRST_NODES = 3
# A greater multiple of the prediction would amplify its errors, which do not show at the nodes that it was made from.
_MAX_MULTIPLE = 2.0
# The nodes that a piece gets before its rate is judged. The whole range gets more, as most fibres are smooth.
_PATIENCE = 8
_ROOT_PATIENCE = 13
# A piece is halved unless four more nodes divide its surpluses by this. Beside a kink they fall by 4 at most.
_MIN_GAIN = 8
# A piece may have this share of the tolerance however short it is. A singularity needs only a few dozen pieces.
_MIN_SHARE = 0.25
# Surpluses below this many epsilons of the values are rounding errors.
_ROUNDING_EPSILONS = 4
# Kinks keep a few pieces open at a time, and noise all of them. With this many it is measured.
_OPEN_PIECES_OF_NOISE = 16
# With this many the fibre is left as it is. The test of the whole function then shows what that costs.
_MAX_OPEN_PIECES = 512
# A test cannot be relied on to visit a piece with less probability than this.
_MIN_VISIBLE_PROBABILITY = 1e-3
# Across a jump the surpluses do not fall, and the error is a few times the last of them.
_JUMP_MARGIN = 3
# Noise is measured at so many points this far apart, too close for differences of a smooth function to show.
_NOISE_POINTS = 24
_NOISE_SPACING = 1e-4


class Resolved(NamedTuple):
    """A fibre minus its prediction. `noise` is the standard deviation of f's noise if some was met, and else 0.

    `hidden_error` is the L² error within pieces that are too short for a test at random points to see, as at a jump.
    """

    residual: Piecewise
    norm: float
    noise: float
    hidden_error: float
    # The nodes of the residual's pieces, and its modulus there times their weights.
    x: np.ndarray
    scores: np.ndarray


class Tolerance(NamedTuple):
    """For the L² error of a fibre: the sum of an `absolute` one, and of one `relative` to its norm."""

    absolute: float
    relative: float
    epsilon: float


def resolve(
    fibre: Callable[[np.ndarray], np.ndarray],
    root: Piece,
    prediction: Piecewise,
    known: np.ndarray,
    tolerance: Tolerance,
) -> Resolved:
    """Interpolate `fibre`, a function of x. Its values at the `known` x cost nothing, and serve as tests or as a node.

    On each piece, either the fibre or its difference from a multiple of the `prediction` is interpolated, whichever
    converges first. The difference is smaller, but has the kinks of all the fibres that made the prediction.
    """
    multiple = _matching_multiple(fibre, root, prediction)

    def both(t: np.ndarray, values: np.ndarray) -> np.ndarray:
        return np.column_stack([values, values - multiple * prediction(t)[:, 0]])

    known_t = root.variable.standard(known)
    at_known = fibre(known)
    open_pieces = {root: np.zeros((0, 2))}
    closed: dict[Piece, tuple[np.ndarray, int]] = {}
    norms: dict[Piece, float] = {}
    noise: float | None = None
    while open_pieces:
        wanted = {piece: slice(len(data), max(len(data) + 1, _FIRST_NODES)) for piece, data in open_pieces.items()}
        t = np.concatenate([piece.t[nodes] for piece, nodes in wanted.items()])
        values = both(t, fibre(np.concatenate([piece.x[nodes] for piece, nodes in wanted.items()])))
        parts = np.split(values, np.cumsum([len(piece.t[nodes]) for piece, nodes in wanted.items()]))
        current = {piece: np.vstack([data, part]) for (piece, data), part in zip(open_pieces.items(), parts)}
        norms = {piece: norms[piece] for piece in closed}
        norms |= {piece: _norm(piece, data[:, 0]) for piece, data in current.items()}
        norm = math.hypot(*norms.values())
        if noise is None and len(current) >= _OPEN_PIECES_OF_NOISE:
            noise = _noise(fibre, max(current, key=norms.__getitem__))

        open_pieces = {}
        for piece, data in current.items():
            surpluses = piece.surpluses(data)
            errors = _extrapolated(surpluses)
            allowed = (tolerance.absolute + tolerance.relative * norm) * max(piece.root_probability, _MIN_SHARE)
            floor = _ROUNDING_EPSILONS * (tolerance.epsilon * norms[piece] + (noise or 0.0) * piece.root_probability)
            allowed = max(allowed, floor)
            if errors.min() <= allowed:
                errors = np.maximum(errors, _misfit(piece, data, known_t, both(known_t, at_known)))
            best = int(errors.argmin())
            is_full = len(data) == piece.capacity
            if errors[best] <= allowed or len(current) > _MAX_OPEN_PIECES:
                closed[piece] = data, best
            elif piece is root and (finished := _finished_by_known(root, data, known_t, at_known, allowed)) is not None:
                closed[piece] = finished, 0
            elif not is_full and not _is_slow(surpluses, _ROOT_PATIENCE if piece is root else _PATIENCE):
                open_pieces[piece] = data
            elif piece.halves:
                open_pieces |= dict.fromkeys(piece.halves, data[:0])
                # On one side of a kink the prediction itself is often exact, and no other multiple is.
                # Only the root has used the old multiple, and its data are dropped here.
                multiple = 1.0
            else:
                closed[piece] = data, best
    return _assembled(closed, prediction, multiple, noise or 0.0)


def _matching_multiple(fibre: Callable[[np.ndarray], np.ndarray], root: Piece, prediction: Piecewise) -> complex:
    """The multiple of the prediction that varies most like the fibre over the first nodes, by least squares.

    Where f is a·g(x) + b, with a and b from the other inputs, the difference is then constant and needs no more nodes.
    """
    first = slice(_FIRST_NODES)
    values = np.column_stack([fibre(root.x[first]), prediction(root.t[first])])
    own, predicted = root.interpolate(values)[1:].T
    size = dense.frobenius(predicted)
    if not dense.frobenius(own) < _MAX_MULTIPLE * size:
        return 1.0
    return np.vdot(predicted / size, own / size)


def _hidden_error(closed: dict[Piece, tuple[np.ndarray, int]]) -> float:
    short = [piece for piece in closed if piece.root_probability**2 < _MIN_VISIBLE_PROBABILITY]
    errors = [_extrapolated(piece.surpluses(closed[piece][0]))[closed[piece][1]] for piece in short]
    return _JUMP_MARGIN * math.hypot(*errors)


def _norm(piece: Piece, values: np.ndarray) -> float:
    return piece.root_probability * dense.frobenius(piece.interpolate(values))


def _extrapolated(surpluses: np.ndarray) -> np.ndarray:
    """The last surplus. It may be small by chance or by symmetry, so it is at least what the trend before it gives."""
    if len(surpluses) < _FIRST_NODES:
        return surpluses[-1]
    earlier = np.maximum(surpluses[-4:-1].max(axis=0), np.finfo(float).tiny)
    rate = (surpluses[-2] / earlier) ** (1 / len(surpluses[-4:-2]))
    return np.maximum(surpluses[-1], rate * surpluses[-2])


def _is_slow(surpluses: np.ndarray, patience: int) -> bool:
    if len(surpluses) < patience:
        return False
    return bool((_MIN_GAIN * surpluses[-3:].max(axis=0) >= surpluses[-7:-4].max(axis=0)).all())


def _misfit(piece: Piece, data: np.ndarray, t: np.ndarray, values: np.ndarray) -> np.ndarray:
    """The least norm of a polynomial of the next degree that would mend the interpolant at any one of the points."""
    is_inside = (piece.start <= t) & (t < piece.stop)
    if not is_inside.any():
        return np.zeros(2)
    polynomials = piece.polynomials(t[is_inside], len(data) + 1)
    errors = np.abs(polynomials[:, : len(data)] @ piece.interpolate(data) - values[is_inside])
    return piece.root_probability * (errors / np.linalg.norm(polynomials, axis=1, keepdims=True)).max(axis=0)


def _finished_by_known(
    piece: Piece, data: np.ndarray, t: np.ndarray, values: np.ndarray, allowed: float
) -> np.ndarray | None:
    """The `data` with a row for the next node that costs nothing, or None if its surplus is too large.

    The first fibre of an axis has one known value. A polynomial through it has one more degree, and gives that row.
    """
    if len(t) > 1 or len(data) == piece.capacity:
        return None
    count = len(data) + 1
    cardinal = piece.polynomials(t, count)[0] @ piece.interpolate(np.eye(count))
    if not cardinal[-1]:
        return None
    extended = np.vstack([data, (values - cardinal[:-1] @ data) / cardinal[-1]])
    return extended if _extrapolated(piece.surpluses(extended))[0] <= allowed else None


def _noise(fibre: Callable[[np.ndarray], np.ndarray], piece: Piece) -> float:
    """From a table of differences. Moré and Wild, "Estimating computational noise", SIAM J. Sci. Comput. 33 (2011)."""
    spacing = min(_NOISE_SPACING, (piece.stop - piece.t[0]) / _NOISE_POINTS)
    values = fibre(piece.variable.physical(piece.t[0] + spacing * np.arange(_NOISE_POINTS)))
    # The median passes over a kink. For a normal variable the median of the modulus is 0.67 standard deviations.
    levels = [np.median(np.abs(np.diff(values, k))) / math.sqrt(math.comb(2 * k, k)) for k in (2, 4, 8)]
    return float(min(levels)) / 0.67


def _assembled(
    closed: dict[Piece, tuple[np.ndarray, int]], prediction: Piecewise, multiple: complex, noise: float
) -> Resolved:
    pieces = sorted(closed, key=lambda piece: piece.start)
    own = Piecewise(pieces, [piece.interpolate(closed[piece][0][:, closed[piece][1], None]) for piece in pieces])
    joint = own.beside(prediction)
    places = own.locate(np.array([piece.start for piece in joint.pieces]))
    is_difference = [closed[pieces[place]][1] for place in places]
    blocks = [block[:, :1] + (flag * multiple - 1) * block[:, 1:] for block, flag in zip(joint.blocks, is_difference)]
    residual = Piecewise(joint.pieces, blocks)
    # The fibre's own nodes would not do here. A linear one has so few that the prediction may be exact at them all.
    x = []
    scores = []
    for piece, block in zip(joint.pieces, blocks):
        t = piece.t[: len(block)]
        x.append(piece.x[: len(block)])
        scores.append(np.abs(piece.polynomials(t, len(block)) @ block[:, 0]) * piece.weights(t))
    norm = dense.frobenius(residual.stacked())
    return Resolved(residual, norm, noise, _hidden_error(closed), np.concatenate(x), np.concatenate(scores))
