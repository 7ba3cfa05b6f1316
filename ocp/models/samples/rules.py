"""The outcomes at which an equation is solved, in batches that any worker can work out for itself."""

import dataclasses
import math
from collections.abc import Sequence
from functools import lru_cache
from typing import NamedTuple

import numpy as np

from discretization import Inputs, Law, Normal, standardised

REPLICATES = 8  # enough for an error bar; more would shorten each sequence, and so lose Sobol's faster rate
_SEED = 1000  # other than those of `verify`, which has to be independent
_WIDENED = 12  # normal inputs, up to which their tails get more points; with more, the weights cost more than that
# Added to the variance of a normal number, and of a field's leading variable. It halves a lognormal field's error.
_WIDENING, _FIELD_WIDENING = 3.0, 0.8


class Batch(NamedTuple):
    xi: np.ndarray  # a column for each outcome
    weights: np.ndarray
    replicates: np.ndarray


@dataclasses.dataclass(frozen=True)
class Sobol:
    """Scrambled sequences, interleaved. Variable k takes coordinate `order`[k], and is widened by `widths`[k]."""

    laws: tuple[Law, ...]
    order: tuple[int, ...]
    widths: tuple[float, ...]
    batch_size: int
    count: int = dataclasses.field(compare=False)  # a longer rule keeps the batches of a shorter one

    @classmethod
    def of(cls, inputs: Inputs, batch_size: int, count: int) -> "Sobol":
        places = [position for own in inputs.variables.values() for position in range(len(own))]
        firsts = {own[0]: name in inputs.fields for name, own in inputs.variables.items() if own}
        normal = {k: is_field for k, is_field in firsts.items() if isinstance(inputs.laws[k], Normal)}
        widths = [1.0] * len(places)
        for k, is_field in normal.items() if len(normal) <= _WIDENED else ():
            widths[k] = math.sqrt(1 + (_FIELD_WIDENING if is_field else _WIDENING) / len(normal))
        order = np.argsort(np.argsort(places, kind="stable")).tolist()  # the first coordinates are the most even
        return cls(tuple(inputs.laws), tuple(order), tuple(widths), batch_size, max(count, batch_size))

    def batch(self, number: int) -> Batch:
        xi, weights = _sobol(self, self.count)
        own = slice(number * self.batch_size, (number + 1) * self.batch_size)
        return Batch(xi[:, own], weights[own], np.arange(self.batch_size) % REPLICATES)


@lru_cache(maxsize=2)
def _sobol(rule: Sobol, count: int) -> tuple[np.ndarray, np.ndarray]:
    from scipy.stats import qmc

    sequences = [qmc.Sobol(len(rule.laws), seed=_SEED + k).random(count // REPLICATES) for k in range(REPLICATES)]
    widths = np.array(rule.widths)
    xi = widths * standardised(rule.laws, np.stack(sequences, axis=1).reshape(count, -1)[:, rule.order])
    return np.ascontiguousarray(xi.T), np.exp(xi**2 @ (widths**-2 - 1) / 2) * widths.prod()


@dataclasses.dataclass(frozen=True)
class Gauss:
    """A tensor grid of these `sizes`, with the heaviest points first."""

    laws: tuple[Law, ...]
    sizes: tuple[int, ...]
    batch_size: int

    @property
    def count(self) -> int:
        return math.prod(self.sizes)

    def batch(self, number: int) -> Batch:
        xi, weights = _grid(self.laws, self.sizes)
        own = slice(number * self.batch_size, (number + 1) * self.batch_size)
        return Batch(xi[:, own], weights[own], np.zeros(len(weights[own]), int))


@lru_cache(maxsize=2)
def _grid(laws: Sequence[Law], sizes: tuple[int, ...]) -> tuple[np.ndarray, np.ndarray]:
    nodes, weights = [], np.ones(())
    for law, size in zip(laws, sizes):
        a, b = law.recurrence(size)
        nodes.append(np.linalg.eigvalsh(np.diag(a) + np.diag(b[:-1], -1)))
        weights = np.multiply.outer(weights, 1 / (law.polynomials(nodes[-1], size - 1) ** 2).sum(axis=1))
    order = np.argsort(-weights.ravel(), kind="stable")
    return np.reshape(np.meshgrid(*nodes, indexing="ij"), (len(laws), -1))[:, order], weights.ravel()[order]


Rule = Sobol | Gauss


def batch_count(rule: Rule) -> int:
    return math.ceil(rule.count / rule.batch_size)


def outcomes(rule: Rule, batches: Sequence[Batch] = ()) -> tuple[np.ndarray, np.ndarray]:
    """All of them as rows, with weights that sum to 1. The rule's `batches` may be at hand."""
    batches = batches or [rule.batch(number) for number in range(batch_count(rule))]
    weights = np.concatenate([each.weights for each in batches])
    return np.hstack([each.xi for each in batches]).T, weights / weights.sum()
