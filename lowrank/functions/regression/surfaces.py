"""Response surfaces: all terms of a plane, a quadratic or a cubic in the inputs' own units, by least squares.

Classical designs are made for these, and have few runs to spare. A surface involves no search, so it needs no held-out
runs, and leaving out each point in turn tests it.

Where the standard variable is not affine in the input, a series in its polynomials stands for each power.
"""

import dataclasses
import functools
import math
from collections.abc import Iterator, Sequence

import numpy as np

from lowrank.formats.train.train import TensorTrain
from lowrank.functions.basis import Basis
from lowrank.functions.regression.chaos import Chaos, least_squares, ridged_gram, term_values, total_degree_terms
from lowrank.functions.regression.linearisation import Linearisation, linear_model
from lowrank.functions.regression.models import ChaosModel
from lowrank.functions.regression.runs import Runs
from lowrank.internal import adopt_train

# The search serves the higher degrees, whose terms are too many to take them all.
_MAX_DEGREE = 3
# The Gram matrix takes runs × terms² operations. These take a fraction of a second, and allow 500 terms at 10,000 runs.
_MAX_OPERATIONS = 2.5e9
# With fewer points than this beyond the terms, a wrong surface may fit closely by chance.
_MIN_SPARE = 3
# Confounding and inputs of few levels remove terms, but seldom all but one in this many.
_MAX_EXCESS = 4
# A term is confounded with the earlier ones if the runs see less than this share of its mean square beyond them.
_MIN_SEEN = 1e-8


@dataclasses.dataclass(frozen=True)
class Surface:
    """Column k of each of the `powers` has the coefficients of that input's polynomial of degree k in its own units."""

    powers: Sequence[np.ndarray]
    chaos: Chaos
    max_rank: int | None

    @functools.cached_property
    def x(self) -> TensorTrain:
        cores = ChaosModel(self.chaos, self.max_rank).x.cores
        return adopt_train([power[:, : core.shape[1]] @ core for power, core in zip(self.powers, cores)])

    def refitted(self, runs: Runs, sweeps: int) -> "Surface":
        design = _design(self.powers, self.chaos.terms, runs.bases)
        chaos = _fitted(self.chaos.terms, design, ridged_gram(design), runs.values)
        return dataclasses.replace(self, chaos=chaos)

    def linearised(self, runs: Runs) -> Linearisation:
        terms = functools.partial(_design, self.powers, self.chaos.terms)
        return linear_model(self.x, self.chaos.coefficients, terms, runs)


def surfaces(powers: Sequence[np.ndarray], runs: Runs, max_rank: int | None) -> Iterator[Surface]:
    """By rising degree, from the mean on, for as long as the points outnumber the terms that they can tell apart."""
    point_count = runs.labels.max() + 1
    for degree in range(_MAX_DEGREE + 1):
        count = math.comb(len(powers) + degree, degree)
        if len(runs.values) * count**2 > _MAX_OPERATIONS or count > _MAX_EXCESS * point_count:
            return
        terms = total_degree_terms([power.shape[1] for power in powers], degree)
        terms = terms[np.argsort(terms.sum(axis=1), kind="stable")]
        design = _design(powers, terms, runs.bases)
        gram = ridged_gram(design)
        # A pivot of Cholesky's factorisation is the norm of a term beyond those before it.
        is_kept = np.linalg.cholesky(gram).diagonal() ** 2 > _MIN_SEEN * np.maximum(gram.diagonal(), len(runs.values))
        if np.count_nonzero(is_kept) + _MIN_SPARE > point_count:
            return
        chaos = _fitted(terms[is_kept], design[is_kept], gram[np.ix_(is_kept, is_kept)], runs.values)
        yield Surface(powers, chaos, max_rank)


def low_powers(basis: Basis, levels: int) -> np.ndarray:
    """Orthonormal columns of coefficients, which span 1, x, x² and x³ in turn, as far as so many `levels` tell."""
    variable = basis.variable
    count = min(_MAX_DEGREE + 1, levels)
    if variable.is_affine:
        return np.eye(count)
    nodes, weights = variable.recurrence(*variable.ends, basis.size).gauss_rule()
    x = variable.physical(nodes)
    x -= weights @ x
    monomials = np.vander(x / np.abs(x).max(), count, increasing=True)
    q = np.linalg.qr(basis.standard_values(nodes).T @ (weights[:, None] * monomials))[0]
    # A term takes the polynomials of degree 0 as 1.
    q[:, 0] = np.eye(basis.size)[0]
    return q


def _design(powers: Sequence[np.ndarray], terms: np.ndarray, bases: Sequence[np.ndarray]) -> np.ndarray:
    return term_values([basis[:, : len(power)] @ power for basis, power in zip(bases, powers)], terms)


def _fitted(terms: np.ndarray, design: np.ndarray, gram: np.ndarray, values: np.ndarray) -> Chaos:
    coefficients, residuals = least_squares(design, np.linalg.inv(gram), values)
    return Chaos(terms, coefficients, float(residuals.std()))
