"""The forms in which a coefficient may be given."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any, TypeAlias, TypeVar

import numpy as np

from discretization.space.data import MeshData


@dataclass(frozen=True)
class Component:
    """The entry at `index` of a `whole` vector or tensor.

    As a tensor, a scalar stands for a multiple of the identity, and a vector for a diagonal.
    """

    whole: Any
    index: tuple[int, ...]


Formula: TypeAlias = float | str | Callable[..., Any] | np.ndarray | MeshData | Component
_T = TypeVar("_T")
# Parts of a mesh have names or numbers. The key type of a Mapping is invariant, so each case is listed.
ByPart: TypeAlias = Mapping[str | int, _T] | Mapping[str, _T] | Mapping[int, _T]
#: A number, an expression, a function, data on a mesh, or a mapping from regions to those. See `Inputs`.
Coefficient: TypeAlias = Formula | ByPart[Formula]


def is_listed(value: Any, dimension: int) -> bool:
    """Whether it has its components written out. An array of another shape is data on the mesh."""
    if isinstance(value, np.ndarray):
        return value.shape in ((dimension,), (dimension, dimension))
    return isinstance(value, list | tuple)


def component(coefficient: Any, index: tuple[int, ...]) -> Any:
    """The scalar coefficient that is one entry of a vector or a tensor, which may be given by region."""
    if isinstance(coefficient, Mapping):
        return {region: Component(formula, index) for region, formula in coefficient.items()}
    return Component(coefficient, index)


def default_last(parts: Mapping[Any, Any]) -> list[Any]:
    """The keys, with "default" at the end, since it takes what the others leave."""
    return sorted(parts, key=lambda key: key == "default")
