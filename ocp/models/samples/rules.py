"""Quadrature rules over the random inputs, in batches that any worker can compute for itself."""

import dataclasses
import math
from collections.abc import Sequence
from functools import lru_cache
from typing import NamedTuple

import numpy as np

from discretization import Inputs, Law, Normal, standardised
from lowrank.kernels.polynomials import Recurrence

# Independent scramblings: enough for an error bar. More would shorten each sequence, and so lose Sobol's faster rate.
REPLICATES = 8
# The scramblings differ from those of `verify`, which has to be independent.
_FIRST_SEED = 1000
# Importance sampling adds this much variance, shared among the normal inputs, so that their tails get more points. It
# halves the error for a lognormal field. Of a field, only the leading variable is widened, and by less.
_EXTRA_VARIANCE = 3.0
_EXTRA_FIELD_VARIANCE = 0.8
# With more normal inputs, the spread of the weights costs more than the tails gain.
_MAX_WIDENED = 12


class Batch(NamedTuple):
    """`xi` has a column of standardised variables for each outcome."""

    xi: np.ndarray
    weights: np.ndarray
    replicates: np.ndarray

    @property
    def weights_by_replicate(self) -> np.ndarray:
        """A row for each outcome, with its weight in the column of its replicate."""
        return (self.replicates[:, None] == np.arange(REPLICATES)) * self.weights[:, None]


@dataclasses.dataclass(frozen=True)
class Sobol:
    """Scrambled Sobol sequences, interleaved. Variable k takes coordinate `order`[k], and is widened by `widths`[k]."""

    laws: tuple[Law, ...]
    order: tuple[int, ...]
    widths: tuple[float, ...]
    batch_size: int
    count: int = dataclasses.field(compare=False)  # a longer rule keeps the batches of a shorter one

    @classmethod
    def of(cls, inputs: Inputs, batch_size: int, count: int) -> "Sobol":
        # The first coordinates are the most even, so they go to the leading variable of every input.
        positions = [position for variables in inputs.variables.values() for position in range(len(variables))]
        order = np.argsort(np.argsort(positions, kind="stable")).tolist()

        extra_variances = {
            variables[0]: _EXTRA_FIELD_VARIANCE if name in inputs.fields else _EXTRA_VARIANCE
            for name, variables in inputs.variables.items()
            if variables and isinstance(inputs.laws[variables[0]], Normal)
        }
        widths = [1.0] * len(positions)
        if len(extra_variances) <= _MAX_WIDENED:
            for variable, extra in extra_variances.items():
                widths[variable] = math.sqrt(1 + extra / len(extra_variances))
        return cls(tuple(inputs.laws), tuple(order), tuple(widths), batch_size, max(count, batch_size))

    def batch(self, number: int) -> Batch:
        xi, weights = _sobol_points(self, self.count)
        part = slice(number * self.batch_size, (number + 1) * self.batch_size)
        return Batch(xi[:, part], weights[part], np.arange(part.start, part.stop) % REPLICATES)


@lru_cache(maxsize=3)
def _sobol_points(rule: Sobol, count: int) -> tuple[np.ndarray, np.ndarray]:
    from scipy.stats import qmc  # its import is slow

    sequences = [qmc.Sobol(len(rule.laws), seed=_FIRST_SEED + k).random(count // REPLICATES) for k in range(REPLICATES)]
    uniform = np.stack(sequences, axis=1).reshape(count, -1)[:, rule.order]
    widths = np.array(rule.widths)
    xi = widths * standardised(rule.laws, uniform)
    likelihood_ratios = np.exp(xi**2 @ (widths**-2 - 1) / 2) * widths.prod()
    return np.ascontiguousarray(xi.T), likelihood_ratios


@dataclasses.dataclass(frozen=True)
class Gauss:
    """A tensor grid of Gauss rules of these `sizes`, with the heaviest points first."""

    laws: tuple[Law, ...]
    sizes: tuple[int, ...]
    batch_size: int

    @property
    def count(self) -> int:
        return math.prod(self.sizes)

    def batch(self, number: int) -> Batch:
        xi, weights = _gauss_points(self.laws, self.sizes)
        part = slice(number * self.batch_size, (number + 1) * self.batch_size)
        return Batch(xi[:, part], weights[part], np.zeros(len(weights[part]), int))


@lru_cache(maxsize=2)
def _gauss_points(laws: Sequence[Law], sizes: tuple[int, ...]) -> tuple[np.ndarray, np.ndarray]:
    """The product of Gauss rules, with the heaviest outcomes first."""
    nodes = []
    weights = np.ones(())
    for law, size in zip(laws, sizes):
        axis_nodes, axis_weights = Recurrence(*law.recurrence(size)).gauss_rule()
        nodes.append(axis_nodes)
        weights = np.multiply.outer(weights, axis_weights)
    order = np.argsort(-weights.ravel(), kind="stable")
    points = np.reshape(np.meshgrid(*nodes, indexing="ij"), (len(laws), weights.size))
    return points[:, order], weights.ravel()[order]


Rule = Sobol | Gauss


def batch_count(rule: Rule) -> int:
    return math.ceil(rule.count / rule.batch_size)


def outcomes(rule: Rule, batches: Sequence[Batch] = ()) -> tuple[np.ndarray, np.ndarray]:
    """All of them as rows, with weights that sum to 1. The rule's `batches` may be at hand."""
    batches = batches or [rule.batch(number) for number in range(batch_count(rule))]
    weights = np.concatenate([batch.weights for batch in batches])
    return np.hstack([batch.xi for batch in batches]).T, weights / weights.sum()
