"""All matrices and loads of a random equation, from one pass over the geometry."""

from collections import defaultdict
from collections.abc import Mapping
from typing import Any

import numpy as np
import scipy.sparse as sp
from scipy.sparse.csgraph import connected_components

import lowrank as lr
from discretization.dg import forms
from discretization.dg.diffusivity import Diffusivity, is_tensor
from discretization.dg.facet_terms import DirichletPart, FluxPart, Side, stiffen
from discretization.dg.sources import PointLoad
from discretization.equation.inputs import Inputs
from discretization.equation.statement import Condition, Dirichlet, Equation, assign_facets
from discretization.random.indices import Index, Modes
from discretization.random.values import Expand, nonzero


class Assembler:
    """Holds the geometry and the coefficients' values, so that it can assemble any expansion or outcome of them."""

    def __init__(self, inputs: Inputs, equation: Equation, boundary: Mapping[Any, Condition]) -> None:
        self.space = space = inputs.space
        self.skeleton, scope = forms.Skeleton(space), inputs.at(space.cells.sites)
        tensor = space.dimension * is_tensor(scope, equation.diffusion)
        self.diffusivity = Diffusivity(scope, equation.diffusion, tensor)
        self.velocity = [scope.evaluate(each, "equation.velocity") for each in equation.components(space.dimension)]
        self.reaction = scope.evaluate(equation.reaction, "equation.reaction")
        self.source = scope.evaluate(equation.source, "equation.source")
        self.point_loads = [PointLoad(inputs, each) for each in equation.point_sources]
        sizes, interior = self.diffusivity.size, self.skeleton.interior
        # A constant gradient feels the mean over its cell; any other may hide where the diffusivity is least.
        constant = space.degree == 1 and space.mesh.affine
        in_cells = (sizes * space.cells.weights).sum(axis=1) / space.measures if constant else sizes.min(axis=1)
        self.sides = [Side(inputs, equation, side, tensor) for side in interior.sides] if interior else []
        if interior:
            stiffen(interior, self.sides, in_cells)
        self.parts: list[DirichletPart | FluxPart] = []
        for key, facets in assign_facets(space.mesh, boundary).items():
            condition, side = boundary[key], Side(inputs, equation, space.facets(facets), tensor)
            if isinstance(condition, Dirichlet):
                stiffen(form := forms.Facets([side.quadrature], self.skeleton.penalty(facets)), [side], in_cells)
                self.parts.append(DirichletPart(inputs, facets, side, form, condition.value, f"boundary.{key}"))
            else:
                self.parts.append(FluxPart(inputs, facets, side, condition, f"boundary.{key}"))
        self._require_anchors()

    def _require_anchors(self) -> None:
        mesh = self.space.mesh
        pairs = mesh.f2t[:, mesh.f2t[1] >= 0]
        links = sp.coo_array((np.ones(pairs.shape[1]), tuple(pairs)), (mesh.nelements,) * 2)
        count, pieces = connected_components(links, directed=False)
        anchored = np.concatenate([np.flatnonzero(self.reaction.filled_rows), *(each.anchored for each in self.parts)])
        if (free := ~np.isin(pieces, pieces[anchored])).any():
            where = f" in the separate piece of the mesh around {self.space.centres[:, free.argmax()]}" * (count > 1)
            raise lr.InputError(
                f"with only Neumann conditions and no reaction the solution is not unique{where}: "
                "add a Dirichlet or Robin boundary, or a reaction term"
            )

    def matrices(self, expand: Expand) -> dict[Index, sp.csr_array]:
        space, skeleton = self.space, self.skeleton
        a, c = nonzero(self.diffusivity.modes(expand)), nonzero(expand(self.reaction))
        b = [nonzero(expand(component)) for component in self.velocity]
        interior, outer = [side.faces(expand) for side in self.sides], [each.matrices(expand) for each in self.parts]
        indices = sorted(set[Index]([()]).union(a, c, *b, *interior, *outer))
        entries = len(indices) * space.size * space.local_size * (len(space.mesh.t2f) + 1)
        lr.require_memory(2 * entries, float, f"storing {len(indices):,} matrices", "use fewer terms or a coarser mesh")
        matrices = {}
        for index in indices:
            own = np.zeros((space.mesh.nelements, space.local_size, space.local_size))
            if index in a:
                own += forms.diffusion(space.cells, a[index])
            if any(index in component for component in b):
                own += forms.convection(space.cells, [component.get(index, 0.0) for component in b])
            if index in c:
                own += forms.mass(space.cells, c[index])
            for each, local in zip(self.parts, outer):
                if index in local:
                    skeleton.add_by_cell(own, each.side.quadrature.sites.cells, local[index])
            across = None
            if skeleton.interior and any(index in faces for faces in interior):
                across = skeleton.interior.matrices([faces[index] for faces in interior])
            matrices[index] = skeleton.matrix(own, across)
        return matrices

    def loads(self, expand: Expand) -> Modes:
        shape = self.space.mesh.nelements, self.space.local_size
        loads: Modes = defaultdict(lambda: np.zeros(shape))
        for index, values in expand(self.source).items():
            loads[index] += forms.moments(self.space.cells, values)
        for each in self.parts:
            for index, local in each.loads(expand).items():
                np.add.at(loads[index], each.side.quadrature.sites.cells, local)
        for point in self.point_loads:
            for index, load in point.loads(expand).items():
                loads[index] += load.reshape(shape)
        return {index: load.ravel() for index, load in loads.items()}
