"""Random fields, and their truncated Karhunen–Loève expansions."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Literal, get_args

import numpy as np

import lowrank as lr
from discretization import validation
from discretization.random.analytic_kl import SeparableModes
from discretization.random.laws import Law, Uniform
from discretization.random.numerical_kl import NumericalModes
from discretization.space.space import Space

Covariance = Literal["separable-exponential", "exponential", "gaussian", "matern"]
_MOST_FOR_VARIANCE = 1024  # terms to try: Lanczos takes minutes for more


@dataclass(frozen=True, kw_only=True)
class RandomField:
    """mean + std·Σ √λᵢ φᵢ(x) ξᵢ, with the eigenpairs of a unit-variance covariance and independent standardised ξᵢ.

    With r the distance in units of `correlation_length` (one number, or one for each axis), `covariance` is
    "exponential", exp(−r); "gaussian", exp(−r²/2); "matern", of the given `smoothness`, which is the first at 1/2 and
    tends to the second; or "separable-exponential", exp(−Σ|rᵢ|), expanded in closed form on the mesh's bounding box.
    Give either `terms`, or the fraction `variance_kept`. Only the shape of `distribution` matters.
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
        for length in np.ravel(np.array(self.correlation_length, dtype=object)):
            validation.number(length, "correlation_length", above=0)
        if (self.terms is None) == (self.variance_kept is None):
            raise lr.InputError("a random field needs either terms or variance_kept, and not both")
        if self.terms is not None:
            validation.integer(self.terms, "terms", 0)
        elif not validation.number(self.variance_kept, "variance_kept", above=0) < 1:
            raise validation.BadValueError("variance_kept", f"is a fraction below 1, not {self.variance_kept}")
        if (self.smoothness is None) == (self.covariance == "matern"):
            raise validation.BadValueError("smoothness", "must be given for the matern covariance, and for no other")
        if self.smoothness is not None and validation.number(self.smoothness, "smoothness", above=0) > 30:
            raise lr.InputError("a smoothness above 30 is as good as the gaussian covariance: use that")
        if not isinstance(self.distribution, Law):
            raise lr.InputError(f"distribution must be a Uniform, Normal or Beta, not {self.distribution!r}")

    def kernel(self, offsets: np.ndarray) -> np.ndarray:
        """The covariance at offsets in units of the correlation length."""
        if self.covariance == "separable-exponential":
            return np.exp(-np.abs(offsets).sum(axis=0))
        distance = np.linalg.norm(offsets, axis=0)
        if self.smoothness is None:
            return np.exp(-distance if self.covariance == "exponential" else -(distance**2) / 2)
        from scipy.special import gamma, kv

        scaled = np.maximum(math.sqrt(2 * self.smoothness) * distance, 1e-8)
        values = 2 * (scaled / 2) ** self.smoothness * kv(self.smoothness, scaled) / gamma(self.smoothness)
        return np.where(distance > 0, values, 1.0)


class KarhunenLoeve:
    """`random_field` on a `space`: its `eigenvalues`, and the fraction `variance_kept` that they hold."""

    def __init__(self, random_field: RandomField, space: Space) -> None:
        self.field = random_field
        count = random_field.terms
        if count is not None:
            self._modes = self._leading(space, max(count, 1))
        trial, wanted = 16, random_field.variance_kept or 0.0
        while count is None:
            self._modes = self._leading(space, trial)
            kept = np.cumsum(self._modes.eigenvalues) / self._modes.measure
            if kept[-1] >= wanted:
                count = int(np.searchsorted(kept, wanted)) + 1
            elif trial >= _MOST_FOR_VARIANCE:
                raise lr.InputError(f"{trial} terms keep only {kept[-1]:.1%} of the variance: lower variance_kept")
            trial *= 2
        self.eigenvalues: np.ndarray = self._modes.eigenvalues[:count]
        self.variance_kept = float(self.eigenvalues.sum() / self._modes.measure)

    def _leading(self, space: Space, count: int) -> SeparableModes | NumericalModes:
        lengths = np.ravel(self.field.correlation_length).astype(float)
        if len(lengths) not in (1, space.dimension):
            raise lr.InputError(f"correlation_length needs 1 or {space.dimension} entries, not {len(lengths)}")
        lengths = np.broadcast_to(lengths, space.dimension)
        what = f"a field of {count:,} terms on {space.mesh.nelements:,} cells"
        lr.require_memory(count * space.size * (6 * space.local_size + 20), float, what, "keep fewer terms")
        if self.field.covariance == "separable-exponential":
            return SeparableModes(space.mesh.p.min(axis=1), space.mesh.p.max(axis=1), lengths, count)
        return NumericalModes(space, self.field.kernel, lengths, count)

    def eigenfunctions(self, points: np.ndarray) -> list[np.ndarray]:
        """Their values at points whose first axis holds the coordinates."""
        return self._modes.eigenfunctions(points, len(self.eigenvalues))
