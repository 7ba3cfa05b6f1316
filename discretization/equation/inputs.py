"""The named inputs of a problem, and the evaluation of coefficients that are written in terms of them."""

import contextlib
import keyword
import re
import textwrap
from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass
from functools import partial, reduce
from typing import Any, TypeAlias, TypeVar

import numpy as np

import lowrank as lr
from discretization import validation
from discretization.equation.expressions import RESERVED, Expression
from discretization.equation.functions import called
from discretization.random.fields import KarhunenLoeve, RandomField
from discretization.random.laws import Law
from discretization.random.values import Deferred, RandomValues
from discretization.space.data import MeshData
from discretization.space.mesh import part
from discretization.space.space import Sites, Space


@dataclass(frozen=True)
class Component:
    """An entry of a vector or a tensor. A scalar stands for a multiple of the identity, and a vector for a diagonal."""

    whole: Any
    index: tuple[int, ...]


Formula: TypeAlias = float | str | Callable[..., Any] | np.ndarray | MeshData | Component
_T = TypeVar("_T")
ByPart: TypeAlias = Mapping[str | int, _T] | Mapping[str, _T] | Mapping[int, _T]  # a Mapping's key type is invariant
Coefficient: TypeAlias = Formula | ByPart[Formula]


def is_listed(value: Any, dimension: int) -> bool:
    """Whether it has its components written out. A longer array is data."""
    if isinstance(value, np.ndarray):
        return value.shape in ((dimension,), (dimension, dimension))
    return isinstance(value, list | tuple)


def components(coefficient: Any, index: tuple[int, ...]) -> Any:
    if isinstance(coefficient, Mapping):
        return {region: Component(formula, index) for region, formula in coefficient.items()}
    return Component(coefficient, index)


def _shown(name: str, coefficient: Any) -> str:
    whole = coefficient.whole if isinstance(coefficient, Component) else coefficient
    return f'{name} = "{textwrap.shorten(whole, 60, placeholder=" ...")}"' if isinstance(whole, str) else name


def _order(values: Any) -> int:
    return max(2, *map(np.ndim, values.arrays() if isinstance(values, RandomValues) else [values])) - 2


class Inputs:
    """Named `constants`, `data` and independent `random` inputs on a `space`.

    A coefficient is a number; an expression; a function whose parameters are named after the coordinates x, y, z
    and the inputs that it needs; data; or a mapping from regions, and "default", to those. Data are a `MeshData`, or an
    array with a row for each point or each cell of the mesh.
    """

    def __init__(
        self,
        space: Space,
        random: Mapping[str, Law | RandomField],
        constants: Mapping[str, float],
        data: Mapping[str, MeshData | np.ndarray] | None = None,
    ) -> None:
        self.space, self.data = space, dict[str, MeshData]()
        for name, values in (data or {}).items():
            if name in constants or name in random:
                raise lr.InputError(f"'{name}' names data, and also a constant or a random input")
            try:
                self.data[name] = values if isinstance(values, MeshData) else MeshData(space.mesh, values)
            except lr.InputError as error:
                raise lr.InputError(f"data.{name}: {error}") from None
        for name in [*constants, *random, *self.data]:
            if not str(name).isidentifier() or keyword.iskeyword(name) or name in RESERVED:
                raise lr.InputError(f"'{name}' cannot name a constant, data or a random input: choose another name")
            if name in constants and name in random:
                raise lr.InputError(f"'{name}' is both a constant and a random input")
        self.constants = {name: validation.number(value, f"constants.{name}") for name, value in constants.items()}
        self.fields: dict[str, KarhunenLoeve] = {}
        self.laws: list[Law] = []
        self.variables: dict[str, range] = {}
        for name, each in random.items():
            if isinstance(each, RandomField):
                self.fields[name] = KarhunenLoeve(each, space)
                laws = [each.distribution] * len(self.fields[name].eigenvalues)
            elif isinstance(each, Law):
                laws = [each]
            else:
                raise lr.InputError(
                    f"random input '{name}' must be a RandomField, Uniform, Normal or Beta, not {each!r}"
                )
            self.variables[name] = range(len(self.laws), len(self.laws) + len(laws))
            self.laws += laws

    def at(self, sites: Sites) -> "Scope":
        """The coordinates and inputs at `sites`, with which coefficients are evaluated there."""
        return Scope(self, sites)


class Scope(Mapping[str, Any]):
    """The coordinates and inputs at some points. Each field is evaluated once, when it is first used.

    `fixed` gives numbers that stand in for random inputs.
    """

    def __init__(self, inputs: Inputs, sites: Sites, fixed: Mapping[str, Any] | None = None) -> None:
        self._inputs, self._sites = inputs, sites
        self._values: dict[str, Any] = dict(zip("xyz", sites.points)) | inputs.constants
        self._values |= dict.fromkeys([*inputs.variables, *inputs.data]) | dict(fixed or {})
        self._data: dict[int, np.ndarray] = {}

    def __iter__(self) -> Iterator[str]:
        return iter(self._values)

    def __len__(self) -> int:
        return len(self._values)

    def __getitem__(self, name: str) -> Any:
        if name in self._inputs.data:
            return self._interpolated(self._inputs.data[name])
        if self._values[name] is None:
            inputs, variables = self._inputs, self._inputs.variables[name]
            if expansion := inputs.fields.get(name):
                mean, scales = expansion.field.mean, expansion.field.std * np.sqrt(expansion.eigenvalues)
                slopes = [scale * values for scale, values in zip(scales, expansion.eigenfunctions(self._sites.points))]
            else:
                mean, *slopes = inputs.laws[variables[0]].moments
            self._values[name] = RandomValues(inputs.laws, mean, dict(zip(variables, slopes)))
        return self._values[name]

    def _interpolated(self, data: MeshData | np.ndarray) -> np.ndarray:
        if id(data) not in self._data:
            space = self._inputs.space
            on_mesh = data if isinstance(data, MeshData) else MeshData(space.mesh, data)
            self._data[id(data)] = on_mesh.at(space, self._sites)
        return self._data[id(data)]

    def _not_finite(self, values: RandomValues) -> lr.InputError:
        bad = reduce(np.logical_or, (~np.isfinite(array) for array in values.arrays()))
        names = {id(data): f"the data '{name}'" for name, data in self._inputs.data.items()}
        for key, data in self._data.items():
            if (gaps := bad & np.isnan(data).reshape(-1, *bad.shape).any(axis=0)).any():
                place = ", ".join(f"{x:.8g}" for x in self._sites.points[:, gaps][:, 0])
                return lr.InputError(
                    f"{names.get(key, 'its data')} do not cover the point ({place}), or are NaN there: check that "
                    "both meshes have the same units, or use the data only in the regions that they cover"
                )
        return lr.InputError("it is infinite or NaN somewhere on the mesh")

    def has_components(self, formula: Any) -> bool:
        """A faulty formula counts as a scalar, and is refused as one."""
        if is_listed(formula, self._inputs.space.dimension):
            return True
        if isinstance(formula, str) and all(data.values.ndim == 1 for data in self._inputs.data.values()):
            return False
        with contextlib.suppress(ValueError), np.errstate(all="ignore"):
            values = self._formula(formula)
            return isinstance(values, list | tuple) or _order(values) > 0
        return False

    def _whole(self, coefficient: Any) -> Any:
        return self._by_region(coefficient) if isinstance(coefficient, Mapping) else self._formula(coefficient)

    def _component(self, whole: Any, index: tuple[int, ...]) -> Any:
        dimension = self._inputs.space.dimension
        values = whole if (written := is_listed(whole, dimension)) else self._formula(whole)
        while index and (is_listed(values, dimension) if written else isinstance(values, list | tuple)):
            if len(values) != dimension:
                raise lr.InputError(f"it must be a list of {dimension} components, not of {len(values)}")
            row = values[index[0]]
            if len(index) == 2 and not is_listed(row, dimension) and index[0] != index[1]:
                return 0.0
            values, index = row, index[1:] if is_listed(row, dimension) else ()
        if not index:
            return self._whole(values) if written else values
        order = _order(values)
        if order > len(index) or (order, len(index)) == (0, 1):
            raise lr.InputError(f"it must be a list of {dimension} components, or data that have so many")
        if (order, len(index)) == (1, 2) and any(
            data.is_turned and (whole is data or re.search(rf"\b{name}\b", str(whole)))
            for name, data in [*self._inputs.data.items(), *[("", whole)] * isinstance(whole, MeshData)]
        ):
            raise lr.InputError("on an oblique plane three numbers are turned as a vector: store the tensor's 6 or 9")
        if order < len(index) and index[0] != index[1]:
            return 0.0

        def entry(array: Any) -> Any:
            if np.shape(array)[:-2] not in ((), (dimension,) * order):
                raise lr.InputError(f"its data must have {dimension} components, not {np.shape(array)[:-2]}")
            return array[index[:order]] if np.ndim(array) > 2 else array

        return values.map(entry, entry) if isinstance(values, RandomValues) else entry(values)

    def evaluate(self, coefficient: Coefficient, name: str) -> RandomValues:
        """Values of the shape of the sites. `name` is for error messages."""
        try:
            with np.errstate(all="ignore"):
                values = self._whole(coefficient)
            values = values if isinstance(values, RandomValues) else RandomValues(self._inputs.laws, values, {})
            if isinstance(values, Deferred):
                return values.finished(self._checked(values.offset).shape, _shown(name, coefficient))
            values = values.map(self._checked)
            if not all(np.isfinite(array).all() for array in values.arrays()):
                raise self._not_finite(values)
            if values.overflows:
                raise lr.InputError("its variance overflows somewhere on the mesh: the exponent varies too much")
        except ValueError as error:
            raise lr.InputError(f"{_shown(name, coefficient)}: {error}") from error.__cause__
        return values

    def deterministic(self, coefficient: Coefficient, name: str) -> np.ndarray:
        values = self.evaluate(coefficient, name)
        if values.is_random:
            raise lr.InputError(f"{name} cannot depend on random inputs")
        return values.offset

    def _checked(self, values: Any) -> np.ndarray:
        array, shape = np.asarray(values), self._sites.points.shape[1:]
        if array.dtype.kind not in "biuf" or array.shape not in ((), shape):
            raise lr.InputError(
                f"it must give one real number for each point, but gave {array.dtype} of shape {array.shape}"
                + ": name a component of the data, as in wind[0]" * (array.shape[-2:] == shape and array.ndim > 2)
            )
        return np.broadcast_to(array.astype(float, copy=False), shape)

    def _formula(self, formula: Any) -> Any:
        if isinstance(formula, str):
            return Expression(formula)(self)
        if isinstance(formula, Component):
            return self._component(formula.whole, formula.index)
        if isinstance(formula, MeshData) or (isinstance(formula, np.ndarray) and formula.ndim):
            return self._interpolated(formula)
        if not callable(formula):
            return validation.number(formula, "a value that is no expression")
        if isinstance(formula, np.ufunc):
            return formula(*self._sites.points[: formula.nin])
        return called(formula, self, self._sites.points.shape[1:])

    def _by_region(self, formulas: Mapping[Any, Formula]) -> Any:
        mesh = self._inputs.space.mesh
        owner = np.full(mesh.nelements, -1)
        keys = sorted(formulas, key=lambda key: key == "default")
        for index, key in enumerate(keys):
            cells = np.flatnonzero(owner < 0) if key == "default" else part(mesh.subdomains, key, "region")
            if (owner[cells] >= 0).any():
                raise lr.InputError(f"regions '{keys[owner[cells].max()]}' and '{key}' overlap")
            owner[cells] = index
        if (owner < 0).any():
            raise lr.InputError(f"{np.count_nonzero(owner < 0)} cells lie in none of its regions: add a default")
        total: Any = 0.0
        for index, key in enumerate(keys):
            values = self._formula(formulas[key])
            inside = np.broadcast_to((owner[self._sites.cells] == index)[:, None], self._sites.points.shape[1:])
            masked = partial(lambda inside, x: np.where(inside, x, 0.0), inside)
            is_expanded = isinstance(values, RandomValues) and not isinstance(values, Deferred)
            total = total + (values.map(masked, masked) if is_expanded else masked(values))
        return total
