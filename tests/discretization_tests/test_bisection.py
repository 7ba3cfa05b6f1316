"""Local refinement: conformity, inherited names and shapes, nested spaces, and the quality of many generations."""

import itertools
import pickle
from dataclasses import replace

import numpy as np
import pytest
import skfem
from hypothesis import given, settings
from hypothesis import strategies as st
from skfem.generic_utils import OrientedBoundary

import discretization as d
import lowrank as lr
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


def shapes(mesh):
    """Each simplex's determinant over the power of its longest edge."""
    corners = mesh.p[:, mesh.t]
    lengths = [np.linalg.norm(a - b, axis=0) for a, b in itertools.combinations(corners.swapaxes(0, 1), 2)]
    return np.abs(np.linalg.det((corners[:, 1:] - corners[:, :1]).T)) / np.max(lengths, axis=0) ** mesh.dim()


def at_vertex(mesh, vertex):
    return (mesh.t == vertex).any(axis=0).astype(int)


def one_quad(corners, moves=None):
    """A quadrilateral with a named outline. It is curved if its nodes have `moves`."""
    mesh = skfem.MeshQuad1(np.array(corners, float).T, np.arange(4)[:, None])
    if moves is not None:
        mesh = skfem.MeshQuad2.from_mesh(mesh)
        mesh = replace(mesh, doflocs=mesh.p + moves)
    return with_parts(mesh, {"outer": mesh.boundary_facets()}, {})


def assert_refines(coarse, refinement):
    fine = refinement.mesh
    before = d.Space(coarse)
    after = d.Space(fine)
    assert np.allclose(np.bincount(refinement.parents, after.measures), before.measures, rtol=1e-11, atol=0)
    assert np.array_equal(fine.p[:, coarse.t], coarse.p[:, coarse.t])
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


@pytest.mark.parametrize("kind", KINDS)
def test_no_bisection_keeps_the_mesh(kind):
    mesh = grid(kind, np.random.default_rng(0))
    refinement = refine_locally(mesh, np.zeros(mesh.nelements, int))
    assert refinement.mesh is mesh
    space = d.Space(mesh, 2)
    assert np.allclose(prolongation(space, space, refinement).toarray(), np.eye(space.size))


@pytest.mark.parametrize("unused", [False, True])
@pytest.mark.parametrize("kind", ["quad", "quad9"])
def test_halving_agrees_with_uniform_refinement(kind, unused):
    mesh = grid(kind, np.random.default_rng(0), unused=unused)
    fine = refine_locally(mesh, at_vertex(mesh, 1), cut=False).mesh
    uniform = d.refine(mesh)
    assert np.array_equal(fine.t, uniform.t)
    assert np.allclose(d.Space(fine, 2).nodes, d.Space(uniform, 2).nodes, rtol=0, atol=1e-14)
    assert np.array_equal(fine.boundaries[7], uniform.boundaries[7])


@pytest.mark.parametrize("cut", [False, True])
@pytest.mark.parametrize("kind", KINDS)
def test_refined_meshes_are_stored_cell_for_cell(kind, cut, tmp_path):
    rng = np.random.default_rng(1)
    mesh = grid(kind, rng, unused=True)
    space = d.Space(refine_locally(mesh, marks(mesh, rng), cut=cut).mesh, 2)
    function = d.RandomFunction(space, d.TotalDegreeChaos([d.Normal()], 1), np.ones((space.size, 2)), {"a": range(1)})
    lr.save(tmp_path / "basis.npz", d.describe_basis(function))
    for copy in (d.restore_basis(lr.load(tmp_path / "basis.npz"))[0], pickle.loads(pickle.dumps(space))):
        assert np.array_equal(copy.nodes, space.nodes)
        for side in ("outer", "around"):
            assert np.array_equal(copy.mesh.boundaries[side], space.mesh.boundaries[side])
        assert np.array_equal(copy.indicator("some"), space.indicator("some"))
        again = [refine_locally(each.mesh, np.arange(each.mesh.nelements) < 3).mesh for each in (copy, space)]
        assert np.array_equal(*(each.p[:, each.t] for each in again))


@pytest.mark.parametrize("kind", KINDS)
def test_data_on_the_coarse_mesh_are_read_in_the_parents(kind):
    rng = np.random.default_rng(2)
    mesh = grid(kind, rng)
    refinement = refine_locally(mesh, marks(mesh, rng, 6))
    space = d.Space(refinement.mesh)
    parents = d.MeshData(mesh, np.arange(mesh.nelements), on="cells").at(space, space.node_sites)
    assert (parents == refinement.parents[:, None]).all()


@pytest.mark.parametrize("kind", KINDS)
def test_a_linear_solution_is_reproduced_on_a_refined_mesh(kind):
    rng = np.random.default_rng(3)
    mesh = grid(kind, rng, bend=0)
    space = d.Space(refine_locally(mesh, marks(mesh, rng, 4)).mesh)
    sampler = d.Sampler(d.Inputs(space, {}, {}), d.Equation(), {"outer": d.Dirichlet("1 + x - 2*y")})
    matrix, load = sampler.system(np.zeros(0))
    solution = lr.inverse(matrix) @ load
    assert np.allclose(space.nodal(solution), 1 + space.nodes[0] - 2 * space.nodes[1], rtol=0, atol=1e-7)


@pytest.mark.parametrize("kind", ["triangle", "quad", "tetra"])
def test_the_sides_of_a_slit_stay_apart(kind):
    dimension = 3 if kind == "tetra" else 2
    mesh = STRAIGHT[kind].init_tensor(*[np.linspace(-1, 1, 5)] * dimension)
    on_slit = (mesh.p[1] == 0) & (mesh.p[0] > 0)
    is_above = mesh.p[1, mesh.t].mean(axis=0) > 0
    mesh = type(mesh)(np.hstack([mesh.p, mesh.p]), mesh.t + mesh.p.shape[1] * (on_slit[mesh.t] & is_above))
    fine = refine_locally(mesh, 3 * is_above).mesh
    outline = d.Space(fine).facets(fine.boundary_facets()).weights.sum()
    assert outline == pytest.approx(8 + 2 if dimension == 2 else 24 + 4)


@pytest.mark.parametrize("curved", [False, True])
@pytest.mark.parametrize("start", range(4))
@pytest.mark.parametrize("notch", [0.3, 0.45, 0.5])
def test_a_quadrilateral_that_is_not_convex_is_cut_inside(notch, start, curved):
    corners = np.roll([[0, 0], [1, 0], [notch, notch], [0, 1]], start, axis=0)
    fine = refine_locally(one_quad(corners, 0 if curved else None), np.array([1])).mesh
    assert np.allclose(d.Space(fine).measures, [notch / 2] * 2)


def test_a_curved_quadrilateral_without_a_sound_diagonal_is_halved_first():
    # The sides meet at 180°, so either diagonal leaves two triangles with a flat corner.
    square = [[-1, -1], [1, -1], [1, 1], [-1, 1]]
    nodes = one_quad(square, 0).p
    mesh = one_quad(square, nodes * (np.abs(nodes).sum(axis=0) == 1) / 2)
    refinement = refine_locally(mesh, np.array([4]))
    assert refinement.mesh.nelements >= 16
    # Each side adds a parabolic segment.
    assert d.Space(refinement.mesh).measures.sum() == pytest.approx(4 + 4 * 2 / 3)
    assert refine_locally(mesh, np.array([1])).mesh.nelements == 8


def test_a_tangled_quadrilateral_is_refused():
    with pytest.raises(lr.InputError, match="tangled"):
        refine_locally(one_quad([[0, 0], [1, 0], [0, 1], [1, 1]]), np.array([1]))


@pytest.mark.parametrize(("scale", "offset"), [(1e-9, 0), (np.pi * 1e7, 0), (0.3, 1e5)])
@pytest.mark.parametrize("kind", ["triangle", "quad", "quad9", "tetra"])
def test_units_and_offsets_break_no_ties(kind, scale, offset):
    mesh = grid(kind, np.random.default_rng(0), jitter=0, bend=0)
    # Sheared like this, the triangles in the xy-plane have two or three longest edges.
    points = mesh.p.copy()
    points[:2] = [[1, -0.5], [0, 0.75**0.5]] @ points[:2] if not kind.startswith("quad") else points[:2]
    meshes = [replace(mesh, doflocs=points), replace(mesh, doflocs=scale * points + offset)]
    for _ in range(12):
        meshes = [refine_locally(each, at_vertex(each, 5)).mesh for each in meshes]
        assert np.array_equal(meshes[0].t, meshes[1].t)


@pytest.mark.parametrize("jitter", [0, 0.15])
@pytest.mark.parametrize("kind", ["triangle", "tetra"])
def test_many_generations_at_a_vertex_keep_their_shapes_and_stay_local(kind, jitter):
    mesh = with_parts(grid(kind, np.random.default_rng(4), jitter=jitter), {}, {})
    vertex = np.linalg.norm(mesh.p - 0.5, axis=0).argmin()
    worst = [shapes(mesh).min()]
    counts = [mesh.nelements]
    marked = 0
    for _ in range(48):
        marked += at_vertex(mesh, vertex).sum()
        mesh = refine_locally(mesh, at_vertex(mesh, vertex)).mesh
        worst.append(shapes(mesh).min())
        counts.append(mesh.nelements)
    assert min(worst) > worst[0] / 3
    assert min(worst[24:]) > 0.99 * min(worst[:24])
    assert counts[-1] - counts[0] < 3 * marked


@pytest.mark.parametrize("count", [45, 10**6])
@pytest.mark.parametrize("kind", ["triangle", "quad", "tetra10"])
def test_a_request_that_cannot_fit_is_refused(kind, count):
    mesh = grid(kind, np.random.default_rng(0))
    with pytest.raises(MemoryError, match="cells"):
        refine_locally(mesh, count * at_vertex(mesh, 0))


def test_cells_as_small_as_rounding_are_refused():
    mesh = d.rectangle([[1e6, 1e6 + 1e-5], [0, 1e-5]], [1, 1])
    with pytest.raises(lr.InputError, match="too small"):
        for _ in range(40):
            mesh = refine_locally(mesh, at_vertex(mesh, 0)).mesh
    assert np.allclose(shapes(mesh), 0.5, rtol=0.01)


@pytest.mark.parametrize("bisections", [[1], [1, -1], [1.5, 0], [[1, 1]], 1])
def test_bad_counts_are_refused(bisections):
    with pytest.raises(lr.InputError, match="bisections must"):
        refine_locally(d.rectangle([[0, 1], [0, 1]], [1, 1]), np.array(bisections))


def test_a_stored_facet_beyond_the_vertices_is_refused():
    space = d.Space(d.rectangle([[0, 1], [0, 1]], [1, 1]))
    function = d.RandomFunction(space, d.TotalDegreeChaos([d.Normal()], 1), np.ones((space.size, 2)), {"a": range(1)})
    with pytest.raises(lr.InputError, match="vertices"):
        d.restore_basis(d.describe_basis(function) | {"boundaries": {"left": np.array([[0], [4]])}})
