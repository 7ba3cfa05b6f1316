"""Response surfaces: all terms of a plane, a quadratic or a cubic in the inputs' own units, by least squares.

Classical designs are made for these, and have few runs to spare. A surface involves no search, so it needs no held-out
runs, and leaving out each point in turn tests it.
"""

import dataclasses
import functools
import math
from collections.abc import Iterator, Sequence

import numpy as np

from lowrank.formats.train.train import TensorTrain
from lowrank.functions.basis import Basis
from lowrank.functions.regression.chaos import Chaos, least_squares, ridged_gram, term_values, total_degree_terms
from lowrank.functions.regression.linearisation import Linearisation
from lowrank.functions.regression.models import ChaosModel
from lowrank.functions.regression.runs import Runs
from lowrank.internal import adopt_train

# The search serves the higher degrees, whose terms are too many to take them all.
_MAX_DEGREE = 3
# This is a quadratic in 30 inputs. The cost grows with the square of the terms.
_MAX_TERMS = 500
# With fewer points than this beyond the terms, a wrong surface may fit closely by chance.
_MIN_SPARE = 3
# The runs do not determine a combination of terms whose mean square on them is below this share of that under the law.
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
        terms, coefficients, _ = self.chaos
        derivatives = functools.partial(_design, self.powers, terms)
        return Linearisation(runs, runs.residuals(self.x), coefficients, np.zeros(len(terms)), derivatives)


def surfaces(powers: Sequence[np.ndarray], runs: Runs, max_rank: int | None) -> Iterator[Surface]:
    """Those that the runs determine, by rising degree."""
    for degree in range(1, _MAX_DEGREE + 1):
        if math.comb(len(powers) + degree, degree) > _MAX_TERMS:
            return
        terms = total_degree_terms([power.shape[1] for power in powers], degree)
        if len(terms) + _MIN_SPARE > runs.labels.max() + 1:
            return
        design = _design(powers, terms, runs.bases)
        gram = ridged_gram(design)
        if np.linalg.eigvalsh(gram)[0] < _MIN_SEEN * len(runs.values):
            return
        yield Surface(powers, _fitted(terms, design, gram, runs.values), max_rank)


def low_powers(basis: Basis) -> np.ndarray:
    """Orthonormal columns of coefficients, which span 1, x, x² and x³ in turn, as far as the `basis` holds them."""
    variable = basis.variable
    count = min(_MAX_DEGREE + 1, basis.size)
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
