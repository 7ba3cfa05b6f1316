"""The error of a train against the function, from fresh samples."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy.special import logsumexp

from lowrank.formats.train.drawing import choose, walk
from lowrank.formats.train.train import TensorTrain
from lowrank.kernels import dense
from lowrank.runtime.randomness import Measured, sampled_norm
from lowrank.solvers.cross.modes import Mode
from lowrank.solvers.cross.sampler import Sampler, all_indices, log_sizes, uniform_indices

_WORST_KEPT = 3  # each costs a column at every bond
_MOST_REVISITED = 60_000  # known entries of each kind; all of them would take longer than the sweeps
# Errors lie further out than the function does. So a draw strays about once, for two or three axes in a row, and there
# follows a low power of its law, under which even an entry at the floor has a thousandth of the highest one's chance.
_STRAYS, _STAYING, _FLATTER, _FLOOR = 1.0, 0.6, 0.15, 1e-20


class Verdict(NamedTuple):
    """`worst` are indices of large errors. `lost_mass` is a relative error in the sum that chance cannot explain."""

    error: Measured
    worst: np.ndarray
    lost_mass: float = 0.0


class Law(NamedTuple):
    """Draws in proportion to a train's entries or to their squares, but with heavier tails."""

    train: TensorTrain
    squared: bool

    def visit(self, indices: np.ndarray, rng: np.random.Generator | None) -> np.ndarray:
        """The logarithms of the chances of `indices`. With `rng`, those are drawn first, in place."""
        entering = min(_STRAYS / self.train.ndim, 0.3)
        logs, straying = np.zeros(len(indices)), np.full(len(indices), entering)

        def pick(axis: int, part: slice, weights: np.ndarray) -> np.ndarray:
            weights = np.abs(weights)
            weights = weights / np.maximum(weights.max(axis=1, keepdims=True), np.finfo(float).tiny) + _FLOOR
            flatter = np.exp(_FLATTER * np.log(weights, dtype=np.float32))
            flatter = flatter * (straying[part] / flatter.sum(axis=1))[:, None]
            chances = weights * ((1 - straying[part]) / weights.sum(axis=1))[:, None] + flatter
            if rng:
                indices[part, axis] = choose(chances, rng)
            taken = np.arange(len(chances)), indices[part, axis]
            logs[part] += np.log(chances[taken])
            straying[part] = entering + (_STAYING - entering) * flatter[taken] / chances[taken]
            return indices[part, axis]

        walk(self.train.cores, len(indices), self.squared, pick)
        return logs

    def draw(self, count: int, rng: np.random.Generator) -> np.ndarray:
        self.visit(indices := np.empty((count, self.train.ndim), np.int64), rng)
        return indices


def exact_error(x: TensorTrain, sampler: Sampler) -> Verdict:
    indices = all_indices(sampler.shape)
    errors = x.entries(indices) - (exact := sampler(indices))
    error = dense.frobenius(errors) / (dense.frobenius(exact) or 1.0)
    return Verdict(Measured(error), indices[np.argsort(-np.abs(errors))[:_WORST_KEPT]])


def sampled_error(
    x: TensorTrain, sampler: Sampler, count: int, laws: Sequence[Law], modes: Sequence[Mode], rng: np.random.Generator
) -> Verdict:
    """By importance sampling from a mixture, in equal parts, of the laws, the modes' models and the uniform law."""
    shape, each = sampler.shape, max(count // (len(laws) + bool(modes) + 1), 2)
    products = [[np.exp(power * fibre) for fibre in mode.fibres] for mode in modes for power in (1, 2)]
    products = [[fibre / fibre.sum() for fibre in fibres] for fibres in products]
    parts = [uniform_indices(shape, each, rng), *(law.draw(each, rng) for law in laws)]
    few = max(each // max(len(products), 1), 1)
    parts += [np.column_stack([rng.choice(len(p), few, p=p) for p in product]) for product in products]
    indices = np.vstack(parts)
    logs = [np.full(len(indices), -np.log(shape).sum()), *(law.visit(indices, None) for law in laws)]
    logs += [np.sum([log_sizes(p)[column] for p, column in zip(product, indices.T)], axis=0) for product in products]
    log_weights = -logsumexp(np.array(logs) + np.log([len(part) for part in parts])[:, None], axis=0)

    errors = x.entries(indices) - (exact := sampler(indices))
    squares = _shares(2 * log_sizes(errors) + log_weights, 2 * log_sizes(exact) + log_weights)
    worst, lost = np.argsort(-squares)[:_WORST_KEPT], 0.0
    if not all(law.squared for law in laws):
        masses = np.sign(errors.real) * _shares(log_sizes(errors) + log_weights, log_sizes(exact) + log_weights)
        lost = max(abs(masses.sum()) - 3 * dense.frobenius(masses), 0.0)  # three standard errors
        worst = np.union1d(worst, np.abs(masses).argmax())
    return Verdict(sampled_norm(squares), indices[worst], lost)


def _shares(logs: np.ndarray, of: np.ndarray) -> np.ndarray:
    """Of the sum of `of`, or of their own if that is zero. Both are logarithms."""
    total = next((logsumexp(each) for each in (of, logs) if each.max() > -np.inf), 0.0)
    return np.exp(np.minimum(logs - total, 100))


def with_known_entries(verdict: Verdict, x: TensorTrain, sampler: Sampler, first: int, rtol: float) -> Verdict:
    """Errors at entries that were evaluated anyway give a lower bound, which sees what samples seldom meet.

    The `first` entries are all looked at, as they hold the user's pivots, and so are the latest.
    """
    values, count = sampler.values, sampler.evaluations
    size = max(x.norm(), dense.frobenius(values)) or 1.0
    if dense.frobenius(values) < 1e-3 * rtol * size:  # too small a share to matter
        return verdict
    largest = np.argpartition(-np.abs(values), min(_MOST_REVISITED // 4, count - 1))[: _MOST_REVISITED // 4]
    places = np.union1d(
        np.r_[:first, max(count - 2 * first, 0) : count, : count : count // _MOST_REVISITED + 1], largest
    )
    indices = sampler.indices_of(places)
    errors = np.abs(x.entries(indices) - values[places])
    error, (sampled, bound) = dense.frobenius(errors) / size, verdict.error
    if error <= sampled or bound is None:
        return verdict
    worst = indices[np.argsort(-errors)[: 2 * _WORST_KEPT]]
    return Verdict(Measured(error, math.sqrt(error**2 + bound**2 - sampled**2)), worst, verdict.lost_mass)
