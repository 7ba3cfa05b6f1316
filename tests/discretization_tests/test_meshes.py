import meshio
import numpy as np
import pytest
import skfem

import discretization as d
import lowrank as lr

OUTSIDE = {
    "skfem_annulus.msh": (0.735267, {"exter": 15, "inter": 7}),
    "skfem_cylinder_stokes.msh": (48.4505, {"left": 14, "bottom": 5, "right": 10, "top": 7, "ball": 11}),
    "skfem_quadratic_tri.msh": (0.785389, {}),
    "skfem_box.msh": (1, {"front": 104, "back": 104, "top": 104}),
    "skfem_mixedtriquad.msh": (0.386444, {"boundary": 22}),
    "nutils_mesh2d_p1_v2.msh": (2, {"neumann": 10, "dirichlet": 20, "extra": 10, "iface": 5}),
    "petsc_square_quad.msh": (0.1, {"bottom": 49, "rightside": 4, "top": 49, "leftside": 4}),
    "firedrake_stokes-control.msh": (280.866, {"1": 10, "2": 10, "3": 30, "4": 16, "5": 30}),
    "firedrake_rogue_point.msh": (0.25, {}),
    "ogs_example4postprocessing.vtu": (5.89731e7, {}),
    "ogs_square2d_random.vtu": (4096, {}),
    "petsc_cylinder.med": (1360, {"G_2D_1": 4, "G_2D_2": 16, "G_2D_4": 4, "G_2D_137": 32}),
    "petsc_sevenside.exo": (4.4, {"100": 4, "101": 4, "200": 1, "300": 2}),
    "petsc_hybrid_tetwedge.msh": (1.81242, {}),
}
SQUARE = np.array([[0, 0, 0], [1, 0, 0], [1, 1, 0], [0, 1, 0], [9, 9, 0.0]])


def linear_error(mesh, degree=1):
    space = d.Space(mesh, degree)
    equation = d.Equation(velocity=[1, 1, 0][: space.dimension], source=1)
    matrix, load = d.Sampler(d.Inputs(space, {}, {}), equation, {"default": d.Dirichlet("1 + 2*x - y")}).system([])
    exact = 1 + 2 * space.nodes[0] - space.nodes[1]
    return abs(space.nodal(lr.inverse(matrix) @ load) - exact).max() / abs(exact).max()


@pytest.mark.filterwarnings("ignore:.*a plane in 3-D")
@pytest.mark.parametrize("name", OUTSIDE)
def test_outside_meshes(outside_data, name):
    mesh, (measure, counts) = d.read_mesh(outside_data / "meshes" / name), OUTSIDE[name]
    assert d.Space(mesh).measures.sum() == pytest.approx(measure, rel=2e-6)
    assert {key: len(mesh.boundaries[key]) for key in counts} == counts
    assert linear_error(mesh, 2 if "quadratic" in name else 1) < 1e-12


def test_outside_facets_in_a_second_file(outside_data):
    folder = outside_data / "meshes" / "cashocs"
    mesh = d.read_mesh(folder / "mesh.xdmf", facets=folder / "mesh_boundaries.xdmf")
    assert (len(mesh.subdomains["1"]), len(mesh.boundaries["1"])) == (1340, 84)


def write(path, cells, points=SQUARE, tags=None, names=None):
    data = {"gmsh:physical": tags, "gmsh:geometrical": tags} if tags else {}
    meshio.write(path, meshio.Mesh(points, cells, cell_data=data, field_data=names), "gmsh22" if tags else None)
    return d.read_mesh(path)


def test_names_numbers_overlaps_and_unused_points(tmp_path):
    cells = [("line", [[0, 1], [0, 1], [1, 2], [0, 2]]), ("triangle", [[0, 1, 2], [0, 2, 3], [0, 1, 2]])]
    mesh = write(tmp_path / "m.msh", cells, tags=[[1, 2, 2, 3], [1, 1, 5]], names={"floor": [1, 1], "all": [1, 2]})
    assert (mesh.nvertices, mesh.nelements) == (4, 2)
    assert {key: len(facets) for key, facets in mesh.boundaries.items()} == {"floor": 1, "1": 1, "2": 2, "3": 1}
    assert {key: len(members) for key, members in mesh.subdomains.items()} == {"all": 2, "1": 2, "5": 1}
    inputs, zero = d.Inputs(d.Space(mesh), {}, {}), d.Dirichlet(0)
    for boundary, cause in [
        ({"flor": zero}, "did you mean 'floor'.*known: floor, 1, 2, 3"),
        ({"floor": zero, 2: d.Neumann(1), "default": zero}, "overlap"),
        ({3: zero, "default": zero}, "interior"),
        ({"floor": zero}, "3 boundary facets.*no condition"),
        ({"default": d.Neumann()}, "not unique"),
    ]:
        with pytest.raises(ValueError, match=cause):
            d.Sampler(inputs, d.Equation(), boundary)


def test_files_that_cannot_be_used_say_why(tmp_path, capsys):
    with pytest.raises(ValueError, match=r"surface in 3-D.*Physical Volume"):
        write(tmp_path / "bent.vtu", [("triangle", [[0, 1, 2], [0, 2, 3]])], np.eye(4, 3))
    with pytest.raises(ValueError, match=r"cells of type line.*Physical Surface"):
        write(tmp_path / "lines.vtu", [("line", [[0, 1]])])
    with pytest.raises(ValueError, match="flat or tangled"):
        d.Space(skfem.MeshQuad(SQUARE[:4, :2].T, np.array([[0, 1, 3, 2]]).T))
    with pytest.raises(ValueError, match="does not exist"):
        d.read_mesh(tmp_path / "missing.msh")
    (tmp_path / "junk.msh").write_text("junk")
    with pytest.raises(ValueError, match="cannot read"):
        d.read_mesh(tmp_path / "junk.msh")
    with pytest.raises(ValueError, match="not MeshHex1"):
        d.Space(skfem.MeshHex())
    assert capsys.readouterr().out == ""


def test_a_mixed_mesh_is_cut_into_triangles(tmp_path):
    points = np.array([[0, 0, 5], [1, 0, 5], [1, 1, 5], [0.6, 0.4, 5], [2, 0, 5]])  # the quadrilateral is not convex
    mesh = write(tmp_path / "mixed.vtu", [("quad", [[0, 1, 2, 3]]), ("triangle", [[1, 4, 2]])], points)
    assert mesh.nelements == 3 and d.Space(mesh).measures.sum() == pytest.approx(0.9)


@pytest.mark.parametrize("mesh", [skfem.MeshTri(), skfem.MeshQuad(), skfem.MeshTet()], ids=["tri", "quad", "tet"])
def test_refinement_keeps_named_parts(mesh):
    mesh = mesh.refined().with_boundaries({"left": lambda p: p[0] == 0}).with_subdomains({"half": lambda p: p[0] < 0.5})
    fine = d.refine(mesh, 1)
    assert np.array_equal(fine.boundaries["left"], fine.facets_satisfying(lambda p: p[0] == 0))
    coarse_measure, fine_measure = (d.Space(m).measures[m.subdomains["half"]].sum() for m in (mesh, fine))
    assert fine_measure == pytest.approx(coarse_measure) and linear_error(fine) < 1e-12


def test_refinement_keeps_curved_edges():
    disc = skfem.MeshTri2.init_circle(1)
    assert d.Space(d.refine(disc, 2)).measures.sum() == pytest.approx(d.Space(disc).measures.sum(), rel=1e-12)


@pytest.mark.parametrize("mesh", [skfem.MeshTri2.init_circle(1), skfem.MeshQuad().refined(), skfem.MeshTet()])
def test_evaluation_and_drawing_cells(mesh):
    space = d.Space(mesh, 3)
    points = np.vstack([np.random.default_rng(0).uniform(0, 0.6, (20, space.dimension)), np.zeros(space.dimension)])
    assert np.allclose(
        space.evaluation(points) @ space.coefficients(space.nodes[0] - space.nodes[1]), points[:, 0] - points[:, 1]
    )
    with pytest.raises(ValueError, match="outside the mesh"):
        space.evaluation([2.0] * space.dimension)
    corners = space.nodes.T[space.linear_cells()]
    volume = abs(np.linalg.det(corners[:, 1:] - corners[:, :1])).sum() / (2 if space.dimension == 2 else 6)
    assert volume == pytest.approx(space.measures.sum(), rel=0.02)
