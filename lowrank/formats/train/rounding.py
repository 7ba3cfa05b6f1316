"""Deterministic rounding of a chain: the TT-SVD of Oseledets, SISC 33 (2011), from R factors alone.

A sweep from the right finds, for each bond, a small matrix with the same Gram matrix as all that lies to its right.
A sweep from the left then needs the SVD of one core times that matrix. No orthogonalised copy of the input is formed.
"""

import math
from typing import NamedTuple

import numpy as np

from lowrank.formats.train.chains import Chain, normalised, scaled, with_scale
from lowrank.kernels import dense, ranges, triangular


class Scaled(NamedTuple):
    """matrix·2^exponent."""

    matrix: np.ndarray
    exponent: int


class Budget:
    """Shares a squared error among the bonds, passing on what one leaves unused. Units are fixed by the first."""

    def __init__(self, bonds: int, rtol: float, atol: float, max_rank: int | None) -> None:
        self._bonds, self._rtol, self._atol, self._max_rank = bonds, rtol, atol, max_rank
        self._left: float | None = None
        self._exponent = 0

    def rank(self, values: np.ndarray, exponent: int, noise: float = 0.0) -> int:
        """How many of the singular values `values`·2^exponent to keep."""
        tails = ranges.tail_norms(values)
        if self._left is None:
            self._left, self._exponent = max(self._rtol * tails[0], float(scaled(self._atol, -exponent))), exponent
            if self._left >= tails[0]:
                return 0
        allowed = float(scaled(self._left / math.sqrt(self._bonds), self._exponent - exponent))
        rank = int(np.count_nonzero(tails > max(allowed, noise)))
        rank = rank if self._max_rank is None else min(rank, self._max_rank)
        if allowed:
            self._left *= math.sqrt(max(1 - min(tails[rank] / allowed, 1e9) ** 2 / self._bonds, 0))
        self._bonds -= 1
        return rank


def zero_cores(shape: tuple[int, ...], dtype: np.dtype) -> list[np.ndarray]:
    return [np.zeros((1, n, 1), dtype) for n in shape]


def right_factors(chain: Chain, first: int = 1, fast: bool = True) -> dict[int, Scaled]:
    """For each bond from `first` on, W such that the part of the chain to its right is W times orthonormal rows."""
    factors = {len(chain.shape): Scaled(np.ones((1, 1), chain.dtype), 0)}
    for k in reversed(range(first, len(chain.shape))):
        rows = chain.right(k, factors[k + 1].matrix).reshape(chain.ranks[k], -1)
        if rows.shape[1] > len(rows):
            rows = (triangular.quick_r_factor if fast else triangular.r_factor)(rows.T).T
        matrix, exponent = normalised(rows)
        factors[k] = Scaled(matrix, factors[k + 1].exponent + exponent)
    return factors


def norm(chain: Chain) -> float:
    matrix, exponent = right_factors(chain, 0, fast=False)[0]
    return float(scaled(dense.frobenius(matrix), exponent))


def rounding_noise(unfolding: np.ndarray, right: np.ndarray, cores: int) -> float:
    """The size of the rounding error in unfolding @ right, which cancellation can make large beside the product."""
    # Its order of magnitude is enough. An odd stride meets every index of a binary axis.
    sample = unfolding if len(unfolding) < 4096 else unfolding[:: len(unfolding) // 1024 | 1]
    sizes = dense.column_norms(sample) * dense.column_norms(right.T)
    return (1 + math.sqrt(cores)) * dense.epsilon(unfolding.dtype) * dense.frobenius(sizes)


def round_chain(
    chain: Chain, rtol: float, atol: float, max_rank: int | None, right_orthogonal: bool = False
) -> list[np.ndarray]:
    count = len(chain.shape)
    if max_rank == 0:
        return zero_cores(chain.shape, chain.dtype)
    rights = {} if right_orthogonal else right_factors(chain)
    budget, carried, exponent = Budget(count - 1, rtol, atol, max_rank), np.ones((1, 1), chain.dtype), 0
    cores = []
    for k in range(count - 1):
        unfolding = chain.left(k, carried).reshape(-1, chain.ranks[k + 1])
        right, right_exponent = rights.pop(k + 1, (None, 0))
        singular = ranges.LeftSingular(unfolding, right)
        noise = 4 * dense.epsilon(chain.dtype) * singular.values[0]
        if right is not None:
            noise = max(noise, rounding_noise(unfolding, right, count))
        if not (rank := budget.rank(singular.values, exponent + right_exponent, noise)):
            return zero_cores(chain.shape, chain.dtype)
        basis, coordinates = singular.split(rank)
        cores.append(basis.reshape(-1, chain.shape[k], rank))
        carried, shift = normalised(coordinates)
        exponent += shift
    return with_scale([*cores, chain.left(count - 1, carried)], exponent)
