"""Local refinement: conformity, inherited names and shapes, nested spaces, and the quality of many generations."""

from dataclasses import replace

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from skfem.generic_utils import OrientedBoundary

import discretization as d
from discretization.adaptivity.bisection import refine_locally
from discretization.adaptivity.refinement import prolongation
from discretization.space.locating import shape_functions
from discretization.space.mesh import CURVED, STRAIGHT, cell_type, with_parts

KINDS = [*STRAIGHT, *CURVED]


def grid(kind, rng, *, jitter=0.15, bend=0.04, unused=False):
    """A distorted mesh of the unit square or cube with cells of both orientations, and named parts of every sort."""
    straight = STRAIGHT[kind.rstrip("0123456789")]
    count = 2 if kind.startswith("tetra") else 3
    mesh = straight.init_tensor(*[np.linspace(0, 1, count + 1)] * (3 if kind.startswith("tetra") else 2))
    points = mesh.p + jitter / count * rng.uniform(-1, 1, mesh.p.shape)
    cells = np.where(rng.random(mesh.nelements) < 0.5, mesh.t, np.roll(mesh.t[::-1], 2, axis=0))
    if unused:
        points = np.pad(points, [(0, 0), (1, 1)], constant_values=7.0)
        cells = cells + 1
    mesh = straight(points, cells, sort_t=False)
    if kind in CURVED:
        mesh = CURVED[kind].from_mesh(mesh)
        mesh = replace(mesh, doflocs=mesh.p + bend * np.sin(3 * np.roll(mesh.p, 1, axis=0)))
    some = np.flatnonzero(rng.random(mesh.nelements) < 0.5)
    boundaries = {
        "outer": mesh.boundary_facets(),
        7: np.flatnonzero(rng.random(mesh.facets.shape[1]) < 0.3),
        "empty": np.array([]),
        "around": mesh.facets_around(some),
    }
    return with_parts(mesh, boundaries, {"some": some, 3: np.array([0]), "empty": np.array([])})


def marks(mesh, rng, most=3):
    bisections = rng.integers(0, most + 1, mesh.nelements) * (rng.random(mesh.nelements) < 0.2)
    bisections[rng.integers(mesh.nelements)] = most
    return bisections


def moments(space, facets, sides=0):
    """For each facet, the integrals of n and of x·n. They are polynomial, so quadrature is exact on curved cells."""
    result = np.zeros((len(facets), space.dimension + 1))
    for side in np.unique(sides) if len(facets) else []:
        chosen = np.broadcast_to(sides == side, len(facets))
        rule = space.facets(np.asarray(facets)[chosen], side)
        result[chosen, 1:] = np.einsum("fq,fqd->fd", rule.weights, rule.normals)
        result[chosen, 0] = np.einsum("fq,fqd,dfq->f", rule.weights, rule.normals, rule.sites.points)
    return result


def assert_refines(coarse, refinement):
    fine = refinement.mesh
    before = d.Space(coarse)
    after = d.Space(fine)
    assert np.allclose(np.bincount(refinement.parents, after.measures), before.measures, rtol=1e-11, atol=0)
    assert np.allclose(fine.p[:, np.unique(coarse.t)], coarse.p[:, np.unique(coarse.t)], rtol=0, atol=0)
    weights, _ = shape_functions(coarse, refinement.corners)
    mapped = np.einsum("dkc,kvc->dvc", coarse.p[:, coarse.dofs.element_dofs[:, refinement.parents]], weights)
    assert np.allclose(mapped, fine.p[:, fine.t], rtol=0, atol=1e-12)

    assert list(fine.subdomains) == list(coarse.subdomains)
    for name, cells in coarse.subdomains.items():
        assert np.array_equal(fine.subdomains[name], np.flatnonzero(np.isin(refinement.parents, cells)))
    assert list(fine.boundaries) == list(coarse.boundaries)
    # A hanging vertex would leave facets with one cell inside the domain.
    assert np.array_equal(fine.boundaries["outer"], fine.boundary_facets())
    assert len(fine.boundaries["empty"]) == 0
    for name in ("outer", 7):
        pairs = [(before, coarse.boundaries[name]), (after, fine.boundaries[name])]
        sizes = [space.facets(facets).weights.sum() for space, facets in pairs if len(facets)]
        # The measure of a curved facet is not polynomial.
        assert np.allclose(sizes, sizes[:1], rtol=1e-5 if cell_type(coarse) in CURVED else 1e-12)
    around = fine.boundaries["around"]
    expected = fine.facets_around(fine.subdomains["some"])
    assert isinstance(around, OrientedBoundary)
    assert sorted(zip(around, around.ori)) == sorted(zip(expected, expected.ori))
    outer = [moments(space, space.mesh.boundaries["outer"]).sum(axis=0) for space in (before, after)]
    assert np.allclose(*outer, rtol=0, atol=1e-12)


@pytest.mark.parametrize("kind", KINDS)
@settings(max_examples=8, derandomize=True, deadline=None)
@given(seed=st.integers(0, 2**32), most=st.integers(1, 5), cut=st.booleans(), unused=st.booleans())
def test_refinements_conform_and_inherit_shape_and_names(kind, seed, most, cut, unused):
    rng = np.random.default_rng(seed)
    mesh = grid(kind, rng, unused=unused)
    bisections = marks(mesh, rng, most)
    refinement = refine_locally(mesh, bisections, cut=cut)
    assert_refines(mesh, refinement)
    if kind.startswith("quad"):
        counts = np.bincount(refinement.parents)
        assert (counts >= 2 ** np.maximum(bisections, 1)).all() if cut else (counts == 4).all()
    else:
        shares = np.abs(np.linalg.det((refinement.corners[:, 1:] - refinement.corners[:, :1]).T))
        assert (shares <= (1 + 1e-12) / 2 ** bisections[refinement.parents]).all()


@pytest.mark.parametrize("degree", [1, 2, 3])
@pytest.mark.parametrize("kind", KINDS)
def test_prolongation_is_exact_over_two_steps(kind, degree):
    rng = np.random.default_rng(degree)
    mesh = grid(kind, rng)
    first = refine_locally(mesh, marks(mesh, rng, 2), cut=False)
    refinement = first.then(refine_locally(first.mesh, marks(first.mesh, rng, 1), cut=False))
    coarse = d.Space(mesh, degree)
    x = rng.standard_normal(coarse.size)
    for fine_degree in {degree, 3}:
        fine = d.Space(refinement.mesh, fine_degree)
        matrix = prolongation(coarse, fine, refinement)
        points = fine.mapped(np.array([[0.1], [0.2], [0.3]])[: fine.dimension])[0].points[..., 0].T
        assert np.allclose(fine.evaluation(points) @ (matrix @ x), coarse.evaluation(points) @ x, rtol=0, atol=1e-8)
        # On curved tetrahedra, the rule that defines the basis is not exact for the mass matrix.
        error = np.abs(matrix.T @ matrix - np.eye(coarse.size)).max()
        assert error < (0.05 if kind == "tetra10" else 1e-10)
