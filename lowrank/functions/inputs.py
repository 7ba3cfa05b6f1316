"""An input of a function: its law, and the map to the standard variable t in which its polynomials are written.

| input | t | polynomials |
|---|---|---|
| a range, or a uniform law | affine, in [−1, 1] | Legendre |
| a log-uniform law | affine in log x | Legendre |
| any other bounded law | affine, in [−1, 1] | its own |
| a normal law | affine | Hermite |
| any other unbounded law | Φ⁻¹(F(x)), which is standard normal | Hermite |

The last is the isoprobabilistic map. Polynomials in x would not do there: Student's law has too few moments to define
them, and those of the lognormal law are not dense (Ernst, Mugler, Starkloff and Ullmann, "On the convergence of
generalized polynomial chaos expansions", ESAIM: M2AN 46, 2012).
"""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from functools import cache, cached_property
from typing import Any, Protocol, TypeAlias

import numpy as np

from lowrank import checks
from lowrank.errors import InputError, InputTypeError
from lowrank.kernels import polynomials
from lowrank.kernels.polynomials import Recurrence

# A normal tail beyond this has a probability of 5e-198, and products of two such densities' roots still are floats.
_NORMAL_REACH = 30.0
# A law must give its quantiles this far out, to a probability of 3e-7 in each tail.
_MIN_REACH = 5.0
# Beyond this, at a probability of 1e-9, the error of an approximation can be 1e4 times its root mean square and more.
_TRUSTED_REACH = 6.0
# A panel is halved until its Gauss rule misses no more probability than this, a few rounding errors of the law's cdf.
_PANEL_TOLERANCE = 4e-15
# These end the halving at a singularity of the density, and for a cdf that is computed less accurately than that.
_MAX_HALVINGS = 44
_MAX_PANELS = 400


class FrozenLaw(Protocol):
    """A law of scipy.stats with its parameters, such as ``norm(0, 1)``."""

    dist: Any

    def ppf(self, q: Any) -> Any: ...


class RandomVariable(Protocol):
    """A law in the newer style of scipy.stats, such as ``Normal(mu=0, sigma=1)``."""

    def iccdf(self, p: Any, /) -> Any: ...


Given: TypeAlias = Sequence[float] | FrozenLaw | RandomVariable


class Input(ABC):
    """`given` is (low, high) or the frozen law, `support` the range of x, and `ends` the finite range of t in use."""

    ends = (-1.0, 1.0)

    # Whether polynomials in the standard variable are polynomials in the input.
    is_affine = True

    def __init__(self, given: Any, support: tuple[float, float]) -> None:
        self.given = given
        self.support = support

    def __reduce__(self) -> tuple:
        return as_input, (self.given,)

    @property
    def trusted_range(self) -> tuple[float, float]:
        """The support, without the far tails of an unbounded law."""
        return self.support

    def standard(self, x: np.ndarray) -> np.ndarray:
        """t(x)."""
        low, high = self.support
        return ((x - low) - (high - x)) / (high - low)

    def physical(self, t: np.ndarray) -> np.ndarray:
        """x(t), which is within the support in spite of rounding."""
        low, high = self.support
        return np.clip(low + (high - low) * ((t + 1) / 2), low, high)

    def slope(self, x: np.ndarray, t: np.ndarray) -> np.ndarray | float:
        """dt/dx."""
        low, high = self.support
        return 2 / (high - low)

    @abstractmethod
    def density(self, t: np.ndarray) -> np.ndarray:
        """The density of t."""

    @abstractmethod
    def probability(self, start: Any, stop: Any) -> Any:
        """That t lies between `start` and `stop`."""

    @abstractmethod
    def quantile(self, probability: np.ndarray) -> np.ndarray:
        """The value of t below which lies this share of the outcomes."""

    def recurrence(self, start: float, stop: float, size: int) -> Recurrence:
        """Of the law of t, given that it lies between `start` and `stop`."""
        nodes, weights = _composite_rule(self.density, self.probability, start, stop, size)
        return polynomials.lanczos(nodes, weights, size)


class Range(Input):
    """A uniform input."""

    def density(self, t: np.ndarray) -> np.ndarray:
        return np.full_like(t, 0.5)

    def probability(self, start: Any, stop: Any) -> Any:
        return (stop - start) / 2

    def quantile(self, probability: np.ndarray) -> np.ndarray:
        return 2 * probability - 1

    def recurrence(self, start: float, stop: float, size: int) -> Recurrence:
        return polynomials.legendre(size).affine((start + stop) / 2, (stop - start) / math.sqrt(12))


class _LogRange(Range):
    """An input whose logarithm is uniform."""

    is_affine = False

    def standard(self, x: np.ndarray) -> np.ndarray:
        low, high = self.support
        return 2 * np.log(np.maximum(x / low, np.finfo(float).tiny)) / math.log(high / low) - 1

    def physical(self, t: np.ndarray) -> np.ndarray:
        low, high = self.support
        return np.clip(low * (high / low) ** ((t + 1) / 2), low, high)

    def slope(self, x: np.ndarray, t: np.ndarray) -> np.ndarray:
        low, high = self.support
        return 2 / (x * math.log(high / low))


class _Bounded(Input):
    """A law on a finite range."""

    def __init__(self, given: Any, support: tuple[float, float]) -> None:
        super().__init__(given, support)
        # The law is moved to [−1, 1] by its parameters. Mapping each t to x would lose the digits of a large shift.
        shapes = parameters_of(given)[:-2]
        low, high = given.dist.support(*shapes)
        self._law = given.dist(*shapes, loc=-(low + high) / (high - low), scale=2 / (high - low))

    def density(self, t: np.ndarray) -> np.ndarray:
        return np.nan_to_num(self._law.pdf(t), posinf=0.0)

    def probability(self, start: Any, stop: Any) -> Any:
        below = self._law.cdf(start)
        return np.where(below < 0.5, self._law.cdf(stop) - below, self._law.sf(start) - self._law.sf(stop))

    def quantile(self, probability: np.ndarray) -> np.ndarray:
        return self._law.ppf(probability)

    def recurrence(self, start: float, stop: float, size: int) -> Recurrence:
        if scipy_name(self.given) != "beta" or (start, stop) != self.ends:
            return super().recurrence(start, stop, size)
        p, q = parameters_of(self.given)[:2]
        mean, std = polynomials.beta_moments(p, q)
        return polynomials.jacobi(p, q, size).affine(2 * mean - 1, 2 * std)


class Gaussian(Input):
    """A normal input, and the base of those that are mapped to one."""

    ends = (-_NORMAL_REACH, _NORMAL_REACH)

    def __init__(self, given: Any, support: tuple[float, float]) -> None:
        super().__init__(given, support)
        self._loc, self._scale = parameters_of(given)[-2:]

    @property
    def trusted_range(self) -> tuple[float, float]:
        low, high = self.physical(np.clip(self.ends, -_TRUSTED_REACH, _TRUSTED_REACH)).tolist()
        return low, high

    def standard(self, x: np.ndarray) -> np.ndarray:
        return (x - self._loc) / self._scale

    def physical(self, t: np.ndarray) -> np.ndarray:
        return self._loc + self._scale * t

    def slope(self, x: np.ndarray, t: np.ndarray) -> np.ndarray | float:
        return 1 / self._scale

    def density(self, t: np.ndarray) -> np.ndarray:
        return np.exp(-(t**2) / 2) / math.sqrt(2 * math.pi)

    def probability(self, start: Any, stop: Any) -> Any:
        from scipy.special import ndtr

        return np.where(start < 0, ndtr(stop) - ndtr(start), ndtr(-start) - ndtr(-stop))

    def quantile(self, probability: np.ndarray) -> np.ndarray:
        from scipy.special import ndtri

        return np.clip(ndtri(probability), *self.ends)

    def recurrence(self, start: float, stop: float, size: int) -> Recurrence:
        if (start, stop) == self.ends:
            return polynomials.hermite(size)
        return super().recurrence(start, stop, size)


class _Mapped(Gaussian):
    """An unbounded law, through the isoprobabilistic map. Each tail is computed from its own small probability."""

    is_affine = False

    @cached_property
    def ends(self) -> tuple[float, float]:  # type: ignore[override]
        return self._reach(-1.0), self._reach(1.0)

    def _reach(self, sign: float) -> float:
        """How far t can go on one side before the law's quantiles overflow, or lose their digits."""
        reach = 0.0
        for t in np.arange(1.0, _NORMAL_REACH + 1):
            with np.errstate(all="ignore"):
                x = self.physical(np.array([sign * t]))
                is_accurate = np.isfinite(x[0]) and abs(self._score(x)[0] - sign * t) < 1e-3
            # Next to a finite end, x may round to that end at any t. No harm comes of it.
            is_at_end = reach < _MIN_REACH and np.isclose(x[0], self.support[sign > 0], rtol=1e-9, atol=0.0)
            if not (is_accurate or (is_at_end and np.isfinite(x[0]))):
                break
            reach = float(t)
        return sign * reach

    def _score(self, x: np.ndarray) -> np.ndarray:
        from scipy.special import ndtri

        below = self.given.cdf(x)
        return np.where(below < 0.5, ndtri(below), -ndtri(self.given.sf(x)))

    def standard(self, x: np.ndarray) -> np.ndarray:
        t = np.clip(self._score(x), *self.ends)
        # A finite end has t = ±∞, where polynomials are far off. It has no probability, so a nearby point may stand in.
        low, high = self.support
        return np.where((x <= low) | (x >= high), np.clip(t, -_MIN_REACH, _MIN_REACH), t)

    def physical(self, t: np.ndarray) -> np.ndarray:
        from scipy.special import ndtr

        x = np.empty_like(t)
        is_low = t < 0
        x[is_low] = self.given.ppf(ndtr(t[is_low]))
        x[~is_low] = self.given.isf(ndtr(-t[~is_low]))
        return x

    def slope(self, x: np.ndarray, t: np.ndarray) -> np.ndarray:
        return self.given.pdf(x) / self.density(t)


@cache
def _unit_rule(size: int) -> tuple[np.ndarray, np.ndarray]:
    return polynomials.legendre(size).affine(0.5, 1 / math.sqrt(12)).gauss_rule()


def _composite_rule(
    density: Callable, probability: Callable, start: float, stop: float, size: int
) -> tuple[np.ndarray, np.ndarray]:
    """Gauss–Legendre panels for a density times polynomials up to degree 2·size, halved where it is not smooth."""
    unit_nodes, unit_weights = _unit_rule(size + 16)
    edges = np.linspace(start, stop, 17)
    starts, stops = edges[:-1], edges[1:]
    nodes = []
    weights = []
    for halvings in range(_MAX_HALVINGS + 1):
        widths = (stops - starts)[:, None]
        points = starts[:, None] + widths * unit_nodes
        masses = density(points) * widths * unit_weights
        exact = probability(starts, stops)
        is_rough = np.abs(masses.sum(axis=1) - exact) > _PANEL_TOLERANCE
        if halvings == _MAX_HALVINGS or is_rough.sum() > _MAX_PANELS:
            masses[is_rough] = exact[is_rough, None] * unit_weights
            is_rough[:] = False
        nodes.append(points[~is_rough].ravel())
        weights.append(masses[~is_rough].ravel())
        if not is_rough.any():
            break
        middles = (starts + stops)[is_rough] / 2
        starts = np.concatenate([starts[is_rough], middles])
        stops = np.concatenate([middles, stops[is_rough]])
    return np.concatenate(nodes), np.maximum(np.concatenate(weights), 0.0)


def parameters_of(law: Any) -> list[Any]:
    """The shapes, loc and scale of a frozen law, however they were passed."""
    names = [*(law.dist.shapes or "").replace(",", " ").split(), "loc", "scale"]
    values = {"loc": 0.0, "scale": 1.0} | dict(zip(names, law.args)) | law.kwds
    return [values[name] for name in names]


def scipy_name(law: Any) -> str | None:
    """The name of a frozen law in scipy.stats, or None for a law of the user's own."""
    import scipy.stats

    name = law.dist.name
    return name if type(getattr(scipy.stats, name, None)) is type(law.dist) else None


def scipy_law(name: str, parameters: Sequence[float]) -> Any:
    """The inverse of `scipy_name` and `parameters_of`. It calls nothing but a law, whatever the name."""
    import scipy.stats

    family = getattr(scipy.stats, name, None)
    if not isinstance(family, scipy.stats.rv_continuous):
        raise InputError(f"this version of scipy.stats has no continuous law {name!r}")
    return family(*parameters)


def as_input(given: Any, name: str = "an input") -> Input:
    if isinstance(given, Input):
        return given
    if hasattr(given, "dist") and hasattr(given, "ppf"):
        return _as_law(given, name)
    if hasattr(given, "iccdf") and not isinstance(given, type):
        from lowrank.functions.random_variables import frozen_law

        return _as_law(frozen_law(given, name), name)
    if not isinstance(given, list | tuple | np.ndarray):
        raise InputTypeError(
            f"{name} must be (low, high) or a frozen scipy.stats law such as norm(0, 1), not {type(given).__name__}"
        )
    ends = checks.as_numbers(given, name)
    if ends.shape != (2,) or ends.dtype.kind == "c":
        raise InputError(f"{name} must be two real numbers (low, high), not {given!r}")
    low, high = ends.astype(float).tolist()
    if not 0 < high - low < math.inf:
        raise InputError(f"{name} needs finite ends with low < high, not {(low, high)}")
    return Range((low, high), (low, high))


def _as_law(law: Any, name: str) -> Input:
    label = f"{name}, {law.dist.name},"
    if not hasattr(law.dist, "pdf"):
        raise InputError(f"{label} is a discrete law: make each of its values an output of f, or use cross on a grid")
    if any(np.ndim(value) for value in parameters_of(law)):
        raise InputError(f"{label} has arrays as parameters: give one law for each input")
    with np.errstate(invalid="ignore"):
        low, high = map(float, law.support())
        # A bounded law may crowd at one end so much that its quartiles round to the same number.
        is_valid = low < high and (math.isfinite(high - low) or law.ppf(0.25) < law.ppf(0.75))
    if not is_valid:
        raise InputError(f"{label} has invalid parameters, or no width: {parameters_of(law)}")
    kind = scipy_name(law)
    if kind == "uniform":
        return Range(law, (low, high))
    if kind in ("loguniform", "reciprocal") and parameters_of(law)[-2] == 0:
        return _LogRange(law, (low, high))
    if math.isfinite(high - low):
        return _Bounded(law, (low, high))
    if kind == "norm":
        return Gaussian(law, (low, high))
    mapped = _Mapped(law, (low, high))
    if min(map(abs, mapped.ends)) < _MIN_REACH:
        raise InputError(f"{label} does not give accurate quantiles in its tails: truncate it to a finite range")
    return mapped


def as_inputs(inputs: Any) -> tuple[Input, ...]:
    """Check a user's list of inputs."""
    is_sequence = isinstance(inputs, list | tuple) or (isinstance(inputs, np.ndarray) and inputs.ndim > 0)
    if not is_sequence or (len(inputs) and all(map(checks.is_scalar, inputs))):
        raise InputTypeError("inputs must be a list with (low, high) or a frozen scipy.stats law for each input")
    if not len(inputs):
        raise InputError("inputs is empty: a function needs at least one input")
    return tuple(as_input(given, f"input {k}") for k, given in enumerate(inputs))
