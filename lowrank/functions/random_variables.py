"""SciPy's random variables, such as ``Normal()`` or those of ``make_distribution``, as frozen laws.

One that is a law of scipy.stats under another name becomes that law. So it gets the same polynomials, and can be saved.
This module imports scipy.stats, which is slow, so it is itself imported only when needed.
"""

import pickle
from collections.abc import Callable
from typing import Any

import numpy as np
from scipy import stats

from lowrank.errors import InputError


class TransformedLaw(stats.rv_continuous):
    """Any continuous random variable, behind the interface of a family without shapes."""

    def __init__(self, variable: Any, **options: Any) -> None:
        self._variable = variable
        super().__init__(**options)

    @property
    def formula(self) -> str:
        """What a message calls it, as users never see this class."""
        return self.name

    def __reduce__(self) -> tuple:
        # Later protocols call a class's __new__ without arguments, which turns any Normal into the standard one.
        try:
            return _unpickled, (pickle.dumps(self._variable, protocol=1),)
        except (pickle.PicklingError, AttributeError) as error:
            raise pickle.PicklingError(
                f"SciPy cannot pickle the law {self.name}: give that input as a frozen law, such as lognorm(1)"
            ) from error

    def __deepcopy__(self, memo: dict) -> "TransformedLaw":
        """It never changes, and a copy should not need a pickle."""
        return self

    def _updated_ctor_param(self) -> dict[str, Any]:
        """Freezing builds the family anew from these arguments."""
        return super()._updated_ctor_param() | {"variable": self._variable}

    def _pdf(self, x: np.ndarray) -> np.ndarray:
        return self._variable.pdf(x)

    def _cdf(self, x: np.ndarray) -> np.ndarray:
        return _tail(self._variable.cdf, self._variable.ccdf, x)

    def _sf(self, x: np.ndarray) -> np.ndarray:
        return _tail(self._variable.ccdf, self._variable.cdf, x)

    def _ppf(self, q: np.ndarray) -> np.ndarray:
        return self._variable.icdf(q)

    def _isf(self, q: np.ndarray) -> np.ndarray:
        return self._variable.iccdf(q)


def _family(variable: Any) -> TransformedLaw:
    low, high = variable.support()
    return TransformedLaw(variable, a=float(low), b=float(high), name=" ".join(str(variable).split()))


def _unpickled(data: bytes) -> TransformedLaw:
    return _family(pickle.loads(data))


def _tail(probability: Callable, complement: Callable, x: np.ndarray) -> np.ndarray:
    """SciPy's quadrature gives NaN between neighbouring floats, so next to an end the other tail must serve."""
    result = np.array(probability(x))
    has_failed = np.isnan(result)
    if has_failed.any():
        result[has_failed] = np.maximum(1 - complement(x[has_failed]), 0.0)
    return result


def frozen_law(variable: Any, name: str) -> Any:
    """The frozen law with the same distribution."""
    low, high = variable.support()
    if np.ndim(low):
        raise InputError(f"{name} has arrays as parameters: give one law for each input")
    if not low < high:
        raise InputError(f"{name} has invalid parameters, or no width")
    # SciPy does not export its base classes.
    if any(base.__name__ == "DiscreteDistribution" for base in type(variable).__mro__):
        raise InputError(f"{name} is a discrete law: make each of its values an output of f, or use cross on a grid")
    named = _named(variable)
    if named is None:
        return _family(variable)()
    family, parameters = named
    return family(*map(float, parameters))


def _named(variable: Any) -> tuple[stats.rv_continuous, list[float]] | None:
    """The family, and its shapes, loc and scale. If SciPy's private attributes change, this only finds fewer."""
    if isinstance(variable, stats.Normal):
        return stats.norm, [variable.mu, variable.sigma]
    if isinstance(variable, stats.Uniform):
        return stats.uniform, [variable.a, variable.b - variable.a]
    if isinstance(variable, getattr(stats, "Logistic", ())):
        return stats.logistic, [0.0, 1.0]
    if type(variable).__name__ == "ShiftedScaledDistribution":
        inner = _named(getattr(variable, "_dist", None))
        if inner is None or variable.scale < 0:
            return None
        family, (*shapes, loc, scale) = inner
        return family, [*shapes, variable.loc + variable.scale * loc, variable.scale * scale]
    # make_distribution borrows the density as a bound method of the family.
    family = getattr(getattr(variable, "_pdf_formula", None), "__self__", None)
    if not isinstance(family, stats.rv_continuous):
        return None
    names = (family.shapes or "").replace(",", " ").split()
    return family, [*(getattr(variable, shape) for shape in names), 0.0, 1.0]
