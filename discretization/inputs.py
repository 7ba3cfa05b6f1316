"""The named inputs of a problem, and the evaluation of coefficients that are written in terms of them."""

import inspect
import keyword
import textwrap
from collections.abc import Callable, Iterator, Mapping
from functools import partial
from typing import Any, TypeAlias, TypeVar

import numpy as np

import lowrank as lr
from discretization import validation
from discretization.expressions import RESERVED, Expression, resolve
from discretization.random.fields import KarhunenLoeve, RandomField
from discretization.random.laws import Law
from discretization.random.values import RandomValues
from discretization.space.mesh import part
from discretization.space.space import Sites, Space

Formula: TypeAlias = float | str | Callable[..., Any]
_T = TypeVar("_T")
ByPart: TypeAlias = Mapping[str | int, _T] | Mapping[str, _T] | Mapping[int, _T]  # a Mapping's key type is invariant
Coefficient: TypeAlias = Formula | ByPart[Formula]


class Inputs:
    """Named `constants` and independent `random` inputs on a `space`.

    A coefficient is a number; an expression; a function whose parameters are named after the coordinates x, y, z
    and the inputs that it needs; or a mapping from regions, and "default", to those.
    """

    def __init__(self, space: Space, random: Mapping[str, Law | RandomField], constants: Mapping[str, float]) -> None:
        self.space = space
        for name in [*constants, *random]:
            if not str(name).isidentifier() or keyword.iskeyword(name) or name in RESERVED:
                raise lr.InputError(f"'{name}' cannot name a constant or a random input: choose another name")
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
    """The coordinates and inputs at some points. Each field is evaluated once, when it is first used."""

    def __init__(self, inputs: Inputs, sites: Sites) -> None:
        self._inputs, self._sites = inputs, sites
        self._values: dict[str, Any] = (
            dict(zip("xyz", sites.points)) | inputs.constants | dict.fromkeys(inputs.variables)
        )

    def __iter__(self) -> Iterator[str]:
        return iter(self._values)

    def __len__(self) -> int:
        return len(self._values)

    def __getitem__(self, name: str) -> Any:
        if self._values[name] is None:
            inputs, variables = self._inputs, self._inputs.variables[name]
            if expansion := inputs.fields.get(name):
                mean, scales = expansion.field.mean, expansion.field.std * np.sqrt(expansion.eigenvalues)
                slopes = [scale * values for scale, values in zip(scales, expansion.eigenfunctions(self._sites.points))]
            else:
                mean, *slopes = inputs.laws[variables[0]].moments
            self._values[name] = RandomValues(inputs.laws, mean, dict(zip(variables, slopes)))
        return self._values[name]

    def evaluate(self, coefficient: Coefficient, name: str) -> RandomValues:
        """Values of the shape of the sites. `name` is for error messages."""
        try:
            with np.errstate(all="ignore"):
                values = (
                    self._by_region(coefficient) if isinstance(coefficient, Mapping) else self._formula(coefficient)
                )
            values = values if isinstance(values, RandomValues) else RandomValues(self._inputs.laws, values, {})
            values = values.map(self._checked)
            if not all(np.isfinite(array).all() for array in values.arrays()):
                raise lr.InputError("it is infinite or NaN somewhere on the mesh")
            if values.overflows:
                raise lr.InputError("its variance overflows somewhere on the mesh: the exponent varies too much")
        except ValueError as error:
            shown = (
                f' = "{textwrap.shorten(coefficient, 60, placeholder=" ...")}"' if isinstance(coefficient, str) else ""
            )
            raise lr.InputError(f"{name}{shown}: {error}") from error.__cause__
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
            )
        return np.broadcast_to(array.astype(float, copy=False), shape)

    def _formula(self, formula: Any) -> Any:
        if isinstance(formula, str):
            return Expression(formula)(self)
        if not callable(formula):
            return validation.number(formula, "a value that is no expression")
        if isinstance(formula, np.ufunc):
            return formula(*self._sites.points[: formula.nin])
        parameters = inspect.signature(getattr(formula, "pyfunc", formula)).parameters.values()
        named = [p for p in parameters if p.kind not in (p.VAR_POSITIONAL, p.VAR_KEYWORD) and p.default is p.empty]
        values = {p.name: self[resolve(p.name, list(self), "parameter")] for p in named}
        try:
            return formula(
                *(values[p.name] for p in named if p.kind is not p.KEYWORD_ONLY),
                **{p.name: values[p.name] for p in named if p.kind is p.KEYWORD_ONLY},
            )
        except TypeError as error:
            raise lr.InputError(
                f"the function receives whole arrays, so use NumPy or np.vectorize ({error})"
            ) from error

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
        total = 0.0
        for index, key in enumerate(keys):
            values = self._formula(formulas[key])
            inside = np.broadcast_to((owner[self._sites.cells] == index)[:, None], self._sites.points.shape[1:])
            masked = partial(lambda inside, x: np.where(inside, x, 0.0), inside)
            total = total + (values.map(masked, masked) if isinstance(values, RandomValues) else masked(values))
        return total
