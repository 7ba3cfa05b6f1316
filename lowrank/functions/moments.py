"""The variance and the Sobol indices of a train of coefficients in orthonormal bases that begin with the constant.

By Parseval's identity each is the squared norm of a set of coefficients. Those norms are taken by QR, and none is
subtracted from another, so a large mean cancels nothing. Sudret, "Global sensitivity analysis using polynomial chaos
expansions", Reliability Engineering & System Safety 93 (2008).
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from lowrank.kernels import dense
from lowrank.kernels.triangular import r_factor


class Deviations(NamedTuple):
    """Standard deviations: of the function, of each main effect, and of all the terms that involve each input."""

    whole: float
    first: np.ndarray
    total: np.ndarray


def _environments(cores: Sequence[np.ndarray]) -> tuple[list[np.ndarray], list[np.ndarray]]:
    """Before each core: the mean of the left interface, and a triangular factor of its Gram matrix."""
    means = [np.ones((1, 1))]
    factors: list[np.ndarray] = [np.ones((1, 1))]
    for core in cores[:-1]:
        means.append(means[-1] @ core[:, 0])
        factors.append(r_factor(np.tensordot(factors[-1], core, 1).reshape(-1, core.shape[2])))
    return means, factors


def deviations(cores: Sequence[np.ndarray]) -> Deviations:
    left_means, left_factors = _environments(cores)
    right_means, right_factors = _environments([core.T for core in reversed(cores)])

    def norms(lefts: list[np.ndarray], rights: list[np.ndarray]) -> np.ndarray:
        parts = [np.tensordot(left, core[:, 1:], 1) @ right.T for left, core, right in zip(lefts, cores, rights[::-1])]
        return np.array([dense.frobenius(part) if part.size else 0.0 for part in parts])

    # Each term of the variance has a first input that it involves.
    by_first_input = norms(left_means, right_factors)
    return Deviations(
        dense.frobenius(by_first_input), norms(left_means, right_means), norms(left_factors, right_factors)
    )
