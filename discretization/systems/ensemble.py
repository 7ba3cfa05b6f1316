"""An equation at many outcomes at once.

Every local matrix is linear in a coefficient's values at its quadrature points. Those maps are tabulated once, so
a batch takes a few matrix products. Arrays have the outcomes on their last axis, of size 1 if nothing varies.
"""

import math
from collections.abc import Callable, Iterator
from functools import cached_property, partial
from typing import NamedTuple

import numpy as np
import scipy.sparse as sp

from discretization.dg import forms
from discretization.dg.assembly import Assembler
from discretization.dg.diffusivity import Diffusivity
from discretization.dg.facet_terms import DirichletPart, FluxPart, Side
from discretization.dg.fluxes import outer_boundaries
from discretization.dg.sources import warn_of_narrow_loads
from discretization.equation.inputs import Inputs
from discretization.equation.statement import Boundary, Equation
from discretization.random.values import RandomValues
from discretization.space.mesh import membership

_LARGEST_TABLE = 2e7  # numbers; a larger map is applied to one outcome at a time


class _Term:
    """A linear `form` of a coefficient, or of the product of two."""

    def __init__(self, form: Callable[[np.ndarray], np.ndarray], *factors: RandomValues) -> None:
        self._form, self.factors = form, factors
        self.is_random = any(each.is_random for each in factors)
        self.is_zero = any(not each.is_random and not each.offset.any() for each in factors)

    @cached_property
    def _table(self) -> np.ndarray | None:
        units = np.eye((shape := self.factors[0].offset.shape)[1])
        if self._form(np.zeros(shape)).size * len(units) > _LARGEST_TABLE:
            return None
        return np.stack([self._form(np.broadcast_to(unit, shape)).reshape(shape[0], -1) for unit in units], axis=-1)

    def __call__(self, values: Callable[[RandomValues], np.ndarray]) -> np.ndarray:
        own = math.prod(map(values, self.factors[1:]), start=values(self.factors[0]))
        if self.is_random and self._table is not None:
            return self._table @ own
        return np.stack([self._form(own[..., k]).reshape(len(own), -1) for k in range(own.shape[-1])], axis=-1)


class _Sum:
    """Of `terms` with the same rows. Each of their entries is added at its one of `places`, among `size`."""

    def __init__(self, terms: list[_Term], places: np.ndarray, size: int) -> None:
        self.terms, self._shape = [each for each in terms if not each.is_zero], (len(places), places[0].size, 1)
        self.scatter = sp.csc_array(
            (np.ones(places.size), places.ravel(), np.arange(places.size + 1)), (size, places.size)
        )
        fixed = (each(lambda values: values.offset[..., None]) for each in self.terms if not each.is_random)
        self._fixed = sum(fixed, np.zeros(self._shape))

    def local(self, values: Callable[[RandomValues], np.ndarray]) -> np.ndarray:
        parts = [each(values) for each in self.terms if each.is_random]
        for part in [*parts[1:], self._fixed] if parts else ():
            parts[0] += part
        return parts[0] if parts else self._fixed

    def total(self, local: np.ndarray) -> np.ndarray:
        return self.scatter @ local.reshape(-1, local.shape[-1])


def _directions(diffusivity: Diffusivity, dimension: int) -> Iterator[tuple[Callable, RandomValues]]:
    """Each entry, and the map from its values to a diffusivity that has no other."""
    for index, entry in diffusivity.entries.items():
        unit = np.outer(*np.eye(dimension)[list(index)]) if index else None
        yield partial(lambda unit, a: a if unit is None else a[..., None, None] * unit, unit), entry


def _faces(side: Side, dimension: int) -> Iterator[tuple[Callable[[np.ndarray], forms.Face], RandomValues]]:
    diffusivity, outward = side.coefficients
    for tensor, entry in _directions(diffusivity, dimension):
        yield partial(lambda tensor, a: forms.Face(tensor(a), None), tensor), entry
    yield (lambda speed: forms.Face(None, speed)), np.maximum(-outward, 0.0)  # type: ignore[misc]


class Systems(NamedTuple):
    """`values` has the entries of the ensemble's pattern. The flux is `flux_rows`, by facet, less `flux_offsets`."""

    values: np.ndarray
    loads: np.ndarray
    flux_rows: list[np.ndarray]
    flux_offsets: np.ndarray
    is_negative: np.ndarray


class Ensemble:
    """An `equation` and its `boundary` conditions at batches of outcomes of the `inputs`, with the true upwind side.

    All matrices share the `pattern`. `is_smooth` says that the random inputs meet only arithmetic, exp, sin and cos.
    `boundaries` are the names of the rows of `fluxes`. With `warn`, a load that the mesh does not resolve is a warning.
    """

    def __init__(self, inputs: Inputs, equation: Equation, boundary: Boundary, *, warn: bool = True) -> None:
        self._assembler = assembler = Assembler(inputs, equation, boundary)
        space, named = inputs.space, outer_boundaries(inputs.space.mesh)
        self._unknowns = unknowns = np.arange(space.size).reshape(-1, space.local_size)
        self._one = space.coefficients(np.ones(space.size))[unknowns]
        self.boundaries = list(named)
        self._groups = [
            membership(list(named.values()), space.mesh.nfacets)[:, part.facets] for part in assembler.parts
        ]
        rows = [unknowns[part.side.quadrature.sites.cells] for part in assembler.parts] + [unknowns]
        terms = [*map(self._on_the_boundary, assembler.parts), self._in_cells()]
        if assembler.sides:
            rows.append(np.hstack([unknowns[side.quadrature.sites.cells] for side in assembler.sides]))
            terms.append((self._between_cells(), []))
        keys = [own[:, :, None] * space.size + own[:, None, :] for own in rows]
        entries = np.unique(np.concatenate([each.ravel() for each in keys]))
        starts = np.searchsorted(entries, np.arange(space.size + 1) * space.size)
        self.pattern = sp.csr_array((np.ones(len(entries)), entries % space.size, starts), (space.size,) * 2)
        self._matrices = [_Sum(t[0], np.searchsorted(entries, k), len(entries)) for t, k in zip(terms, keys)]
        self._loads = [_Sum(t[1], own, space.size) for t, own in zip(terms, rows) if own.shape[1] == space.local_size]
        self._carried = [
            _Term(partial(forms.moments, p.side.quadrature), p.side.coefficients[1]) for p in assembler.parts
        ]
        given = [*assembler.diffusivity.entries.values(), *assembler.velocity, assembler.reaction, assembler.source]
        given += [part.value for part in assembler.parts] + [point.strength for point in assembler.point_loads]
        given += [part.coefficient for part in assembler.parts if isinstance(part, FluxPart)]
        self.is_smooth = all(each.is_smooth for each in given) and not any(each.moves for each in assembler.point_loads)
        if warn:
            warn_of_narrow_loads(inputs, equation, boundary)

    def _in_cells(self) -> tuple[list[_Term], list[_Term]]:
        assembler, (cells, dimension) = self._assembler, (self._assembler.space.cells, self._assembler.space.dimension)
        terms = [_Term(partial(forms.mass, cells), assembler.reaction)]
        for tensor, entry in _directions(assembler.diffusivity, dimension):
            terms.append(_Term(partial(lambda tensor, a: forms.diffusion(cells, tensor(a)), tensor), entry))
        for axis, component in enumerate(assembler.velocity):
            terms.append(_Term(partial(lambda axis, b: forms.convection(cells, [*[0.0] * axis, b]), axis), component))
        return terms, [_Term(partial(forms.moments, cells), assembler.source)]

    def _between_cells(self) -> list[_Term]:
        def form(position: int, face: Callable, values: np.ndarray) -> np.ndarray:
            assert self._assembler.skeleton.interior
            return self._assembler.skeleton.interior.matrices(
                [face(values), forms.Face(None, None)][:: 1 - 2 * position]
            )

        sides, dimension = enumerate(self._assembler.sides), self._assembler.space.dimension
        return [_Term(partial(form, k, face), values) for k, side in sides for face, values in _faces(side, dimension)]

    def _on_the_boundary(self, part: DirichletPart | FluxPart) -> tuple[list[_Term], list[_Term]]:
        if isinstance(part, FluxPart):
            mass, moments = (partial(form, part.side.quadrature) for form in (forms.mass, forms.moments))
            return [_Term(mass, part.coefficient)], [_Term(moments, part.value)]
        faces, form = list(_faces(part.side, self._assembler.space.dimension)), part.form
        return (
            [_Term(partial(lambda face, a: form.matrices([face(a)]), face), values) for face, values in faces],
            [
                _Term(partial(lambda face, a: form.load(face(a), np.ones(1)), face), values, part.value)
                for face, values in faces
            ],
        )

    def systems(self, xi: np.ndarray) -> Systems:
        """At the columns of standardised variables `xi`."""
        known: dict[int, np.ndarray] = {}

        def values(each: RandomValues) -> np.ndarray:
            if id(each) not in known:
                known[id(each)] = each.at(xi)
            return known[id(each)]

        matrices, loads = ([each.local(values) for each in sums] for sums in (self._matrices, self._loads))
        totals = sorted(map(_Sum.total, self._matrices, matrices), key=lambda total: -total.shape[1])
        for total in totals[1:]:
            totals[0] += total
        load = sum([*map(_Sum.total, self._loads, loads), *(each.at(xi) for each in self._assembler.point_loads)])
        rows, offsets = [], np.zeros((len(self.boundaries), 1))
        for part, groups, carried, matrix, own in zip(
            self._assembler.parts, self._groups, self._carried, matrices, loads
        ):
            one = self._one[part.side.quadrature.sites.cells]
            tested = np.einsum("fi,fijs->fjs", one, matrix.reshape(*one.shape, one.shape[1], -1))
            rows.append(tested + carried(values))
            offsets = offsets + groups @ np.einsum("fi,fis->fs", one, own)
        diagonal = [
            values(entry) for index, entry in self._assembler.diffusivity.entries.items() if len(set(index)) < 2
        ]
        is_negative = sum(each.min(axis=(0, 1)) < 0 for each in diagonal) > np.zeros(xi.shape[1])
        return Systems(
            totals[0], np.broadcast_to(load, (self.pattern.shape[0], xi.shape[1])), rows, offsets, is_negative
        )

    def fluxes(self, systems: Systems, states: np.ndarray) -> np.ndarray:
        """What leaves through each boundary, for the `states` of these `systems`."""
        total = -systems.flux_offsets
        for part, groups, rows in zip(self._assembler.parts, self._groups, systems.flux_rows):
            total = total + groups @ (rows * states[self._unknowns[part.side.quadrature.sites.cells]]).sum(axis=1)
        return total
