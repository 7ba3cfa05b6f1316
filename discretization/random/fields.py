"""Random fields, and their truncated Karhunen–Loève expansions."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Literal, get_args

import numpy as np

import lowrank as lr
from discretization import validation
from discretization.arrays import unmasked
from discretization.random.analytic_kl import SeparableModes
from discretization.random.laws import Law, Uniform
from discretization.random.numerical_kl import NumericalModes
from discretization.space.space import Space

Covariance = Literal["separable-exponential", "exponential", "gaussian", "matern"]

# The search for a share of the variance starts with so many terms, and doubles them. Fewer would save no time.
_FIRST_TERMS_TRIED = 16
# It ends here, because Lanczos' method takes minutes for more.
_MAX_TERMS_TRIED = 1024
# Beyond it the Matérn covariance is within about 1 % of the Gaussian, and its Bessel function soon overflows.
_MAX_SMOOTHNESS = 30
# The Bessel function has a pole at 0, and is finite from here on for any smoothness up to that.
_MIN_BESSEL_ARGUMENT = 1e-8


@dataclass(frozen=True, kw_only=True)
class RandomField:
    """A stationary random field, to be represented by its Karhunen–Loève expansion.

    It is mean + std·Σ √λᵢ φᵢ(x) ξᵢ, with the eigenpairs (λᵢ, φᵢ) of a covariance of unit variance, and independent
    standardised variables ξᵢ.

    Parameters
    ----------
    covariance : {"separable-exponential", "exponential", "gaussian", "matern"}
        With the offset r in units of the correlation length, these are exp(−‖r‖₁), exp(−‖r‖), exp(−‖r‖²/2) and
        Matérn's family. The first is expanded in closed form on the bounding box of the mesh, the others numerically.
    std : float
        The standard deviation before truncation.
    correlation_length : float or sequence of float
        One length, or one for each axis.
    mean : float, optional
        The mean.
    terms : int, optional
        The number of terms. Give either this or ``variance_kept``.
    variance_kept : float, optional
        The fraction of the variance, below 1, that the fewest possible terms must keep.
    smoothness : float, optional
        For the Matérn covariance only. It is the exponential one at 1/2, and tends to the Gaussian one.
    distribution : Law, optional
        The law of the ξᵢ, of which only the shape matters. The default is uniform; `Normal` gives a Gaussian field.

    Raises
    ------
    lowrank.InputError
        If a parameter is out of range, or does not go with the others.

    See Also
    --------
    KarhunenLoeve : The expansion on a mesh.

    Examples
    --------
    >>> import numpy as np
    >>> from discretization import RandomField
    >>> field = RandomField(covariance="matern", smoothness=0.5, std=0.3, correlation_length=2, terms=10)
    >>> field.kernel(np.array([[0.0, 0.6], [0.0, 0.8]])).round(4)
    array([1.    , 0.3679])
    """

    covariance: Covariance
    std: float
    correlation_length: float | Sequence[float]
    mean: float = 0.0
    terms: int | None = None
    variance_kept: float | None = None
    smoothness: float | None = None
    distribution: Law = field(default_factory=Uniform)

    def __post_init__(self) -> None:
        name = self.covariance.replace("é", "e") if isinstance(self.covariance, str) else self.covariance
        object.__setattr__(self, "covariance", validation.choice(name, "covariance", get_args(Covariance)))
        validation.number(self.mean, "mean")
        validation.number(self.std, "std", least=0)
        for length in unmasked(self.correlation_length, "correlation_length", object).ravel():
            validation.number(length, "correlation_length", above=0)
        if (self.terms is None) == (self.variance_kept is None):
            raise lr.InputError("a random field needs either terms or variance_kept, and not both")
        if self.terms is not None:
            validation.integer(self.terms, "terms", 0)
        elif validation.number(self.variance_kept, "variance_kept", above=0) >= 1:
            raise validation.BadValueError("variance_kept", f"is a fraction below 1, not {self.variance_kept}")
        if (self.smoothness is not None) != (self.covariance == "matern"):
            raise validation.BadValueError("smoothness", "must be given for the matern covariance, and for no other")
        if self.smoothness is not None and validation.number(self.smoothness, "smoothness", above=0) > _MAX_SMOOTHNESS:
            raise lr.InputError(f"a smoothness above {_MAX_SMOOTHNESS} is as good as the gaussian covariance: use that")
        if not isinstance(self.distribution, Law):
            raise lr.InputError(f"distribution must be a Uniform, Normal or Beta, not {self.distribution!r}")

    def kernel(self, offsets: np.ndarray) -> np.ndarray:
        """The correlation at ``offsets`` in units of the correlation length, with the coordinates on the first axis."""
        offsets = unmasked(offsets, "offsets")
        if self.covariance == "separable-exponential":
            return np.exp(-np.abs(offsets).sum(axis=0))
        distance = np.linalg.norm(offsets, axis=0)
        if self.smoothness is not None:
            return _matern(distance, self.smoothness)
        if self.covariance == "exponential":
            return np.exp(-distance)
        return np.exp(-(distance**2) / 2)


def _matern(distance: np.ndarray, nu: float) -> np.ndarray:
    from scipy.special import gamma, kv

    r = np.maximum(math.sqrt(2 * nu) * distance, _MIN_BESSEL_ARGUMENT)
    return np.where(distance > 0, 2 * (r / 2) ** nu * kv(nu, r) / gamma(nu), 1.0)


class KarhunenLoeve:
    """The truncated Karhunen–Loève expansion of a random field on a mesh.

    Parameters
    ----------
    random_field : RandomField
        The field.
    space : Space
        The space whose mesh is the domain, and whose quadrature discretises the covariance operator.

    Attributes
    ----------
    field : RandomField
        The field.
    eigenvalues : ndarray
        Those of the covariance of unit variance, in descending order. There is one for each term.
    variance_kept : float
        The fraction of the variance that these terms hold.

    Raises
    ------
    lowrank.InputError
        If the mesh cannot resolve the terms or the correlation length, or 1024 terms keep too little of the variance.

    Notes
    -----
    The separable exponential covariance has eigenpairs in closed form. For the others, Nyström's method gives a
    matrix, whose products are convolutions by FFT and whose eigenpairs come from Lanczos' method.

    References
    ----------
    Ghanem and Spanos, Stochastic Finite Elements: A Spectral Approach, Springer (1991).

    Examples
    --------
    >>> from discretization import KarhunenLoeve, RandomField, Space, rectangle
    >>> field = RandomField(covariance="separable-exponential", std=1, correlation_length=1, variance_kept=0.7)
    >>> expansion = KarhunenLoeve(field, Space(rectangle([[0, 1], [0, 1]], [4, 4])))
    >>> expansion.eigenvalues.round(3), round(expansion.variance_kept, 2)
    (array([0.546, 0.102, 0.102]), 0.75)
    """

    def __init__(self, random_field: RandomField, space: Space) -> None:
        self.field = random_field
        if random_field.variance_kept is None:
            count = random_field.terms or 0
            self._modes = self._leading_modes(space, max(count, 1))
        else:
            self._modes, count = self._modes_that_keep(space, random_field.variance_kept)
        self.eigenvalues: np.ndarray = self._modes.eigenvalues[:count]
        # All eigenvalues sum to the measure of the domain, by Mercer's theorem.
        self.variance_kept = float(self.eigenvalues.sum() / self._modes.measure)

    def _modes_that_keep(self, space: Space, fraction: float) -> tuple[SeparableModes | NumericalModes, int]:
        """Enough modes for this `fraction` of the variance, and how many of them it takes."""
        count = _FIRST_TERMS_TRIED
        while True:
            modes = self._leading_modes(space, count)
            kept = np.cumsum(modes.eigenvalues) / modes.measure
            if kept[-1] >= fraction:
                return modes, int(np.searchsorted(kept, fraction)) + 1
            if count >= _MAX_TERMS_TRIED:
                raise lr.InputError(f"{count} terms keep only {kept[-1]:.1%} of the variance: lower variance_kept")
            count *= 2

    def _leading_modes(self, space: Space, count: int) -> SeparableModes | NumericalModes:
        lengths = np.ravel(self.field.correlation_length).astype(float)
        if len(lengths) not in (1, space.dimension):
            raise lr.InputError(f"correlation_length needs 1 or {space.dimension} entries, not {len(lengths)}")
        lengths = np.broadcast_to(lengths, space.dimension)
        # Each term becomes a matrix of about six blocks to a cell, and some twenty point values for each unknown.
        numbers_per_term = space.size * (6 * space.local_size + 20)
        what = f"a field of {count:,} terms on {space.mesh.nelements:,} cells"
        lr.require_memory(count * numbers_per_term, float, what, "keep fewer terms")
        if self.field.covariance == "separable-exponential":
            return SeparableModes(space.mesh.p.min(axis=1), space.mesh.p.max(axis=1), lengths, count)
        return NumericalModes(space, self.field.kernel, lengths, count)

    def eigenfunctions(self, points: np.ndarray) -> list[np.ndarray]:
        """The values of each eigenfunction, of norm 1 in L², at ``points`` whose first axis holds the coordinates."""
        return self._modes.eigenfunctions(unmasked(points, "points"), len(self.eigenvalues))
