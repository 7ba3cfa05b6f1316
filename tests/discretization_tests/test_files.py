import itertools

import meshio
import netCDF4
import numpy as np
import pytest
import skfem
from scipy.spatial.transform import Rotation

import discretization as d

pytestmark = pytest.mark.filterwarnings("error::UserWarning")
CUBE = np.array([[0, 0, 0], [1, 0, 0], [1, 1, 0], [0, 1, 0], [0, 0, 1], [1, 0, 1], [1, 1, 1], [0, 1, 1]])
EDGES = {
    "quad": "01 12 23 30",
    "triangle": "01 12 20",
    "hexahedron": "01 12 23 30 45 56 67 74 04 15 26 37",
    "wedge": "01 12 20 34 45 53 03 14 25",
}
PIECES = {
    "quad": [[0, 1, 2, 3]],
    "triangle": [[0, 1, 2], [0, 2, 3]],
    "hexahedron": [range(8)],
    "wedge": [[0, 1, 2, 4, 5, 6], [0, 2, 3, 4, 6, 7]],
    "pyramid": [[0, 1, 2, 3, 6], [0, 4, 5, 1, 6], [0, 3, 7, 4, 6]],
}


def bricks(shapes, counts=(2, 2, 1), second_order=False, seed=0):
    """Unit bricks, each cut into the next of the `shapes`, with their nodes numbered at random."""
    blocks = []
    for origin, shape in zip(np.ndindex(counts), itertools.cycle(shapes)):
        corners = (CUBE + origin)[np.array(PIECES[shape])]
        middles = [corners[:, [int(a), int(b)]].mean(axis=1) for a, b in EDGES[shape].split()] if second_order else []
        nodes = np.concatenate([corners, *(each[:, None] for each in middles)], axis=1)
        blocks.append((shape + str(nodes.shape[1]) * second_order, nodes))
    points = np.unique(np.vstack([nodes.reshape(-1, 3) for _, nodes in blocks]), axis=0) * 1.0
    points = np.random.default_rng(seed).permutation(points)
    return points, [(kind, (nodes[:, :, None] == points).all(axis=3).argmax(axis=2)) for kind, nodes in blocks]


def read(path, points, cells, options=None, **more):
    meshio.write(path, meshio.Mesh(points, cells, **more))
    return d.read_mesh(path, **options or {})


def sizes(mesh):
    space = d.Space(mesh)
    regions = {name: space.measures[cells].sum() for name, cells in (mesh.subdomains or {}).items()}
    boundaries = {name: space.facets(facets).weights.sum() for name, facets in (mesh.boundaries or {}).items()}
    return space.measures.sum(), space.facets(mesh.boundary_facets()).weights.sum(), regions, boundaries


@pytest.mark.parametrize("seed", range(3))
@pytest.mark.parametrize("shapes", [["hexahedron"], ["wedge"], ["hexahedron", "wedge"], ["pyramid"]], ids="-".join)
def test_solids_are_cut_into_tetrahedra_that_fit(tmp_path, shapes, seed):
    points, cells = bricks(shapes, (1, 1, 1) if shapes == ["pyramid"] else (2, 2, 1), seed=seed)
    tags = [np.full(len(nodes), k) for k, (_, nodes) in enumerate(cells)]
    volume, area, regions, _ = sizes(read(tmp_path / "m.vtu", points, cells, cell_data={"zone": tags}))
    assert (volume, area) == pytest.approx((1, 6) if shapes == ["pyramid"] else (4, 16))
    assert list(regions.values()) == pytest.approx([1] * len(cells))


@pytest.mark.parametrize(
    "shapes", [["quad"], ["quad", "triangle"], ["hexahedron"], ["hexahedron", "wedge"]], ids="-".join
)
def test_serendipity_cells_keep_their_curves_and_their_data(tmp_path, shapes):
    import discretization.files.formats  # noqa: F401  (teaches meshio the wedge of 15 nodes)

    points, cells = bricks(shapes, second_order=True)
    height = points[:, 1].copy()
    points[:, 1] += 0.1 * points[:, 0] ** 2
    space = d.Space(read(tmp_path / "m.vtu", points, cells, point_data={"h": height}))
    x, y = space.cells.sites.points[:2]
    assert (space.cells.weights * y).sum() == pytest.approx(4 + 0.1 * 16 / 3)
    values = d.read_data(tmp_path / "m.vtu", "h").at(space, space.cells.sites)
    assert values == pytest.approx(y - 0.1 * x**2)


@pytest.mark.parametrize("seed", range(4))
def test_a_plane_in_any_orientation(tmp_path, seed):
    points, cells = bricks(["quad", "triangle"])
    turned = Rotation.random(random_state=seed).apply(points)
    with pytest.warns(UserWarning, match="a plane in 3-D"):
        mesh = read(tmp_path / "m.vtu", turned + 1e5, cells, point_data={"r": turned, "z": turned[:, 2]})
    assert sizes(mesh)[:2] == pytest.approx((4, 8))
    radius, height = (d.read_data(tmp_path / "m.vtu", name).values for name in "rz")
    assert np.ptp(mesh.p.T - radius, axis=0) == pytest.approx([0, 0], abs=1e-9)
    assert np.corrcoef(height, mesh.p[1])[0, 1] == pytest.approx(1)


@pytest.mark.parametrize("shape", ["quad", "triangle", "hexahedron"])
@pytest.mark.parametrize("second_order", [False, True])
def test_parts_that_only_touch_are_named_or_merged(tmp_path, shape, second_order):
    points, cells = bricks([shape], (1, 2, 1), second_order)
    both = cells + [(kind, nodes + len(points)) for kind, nodes in cells]
    beside, path = np.vstack([points, points + np.array([1 + 1e-7, 0, 0])]), tmp_path / "m.vtu"
    with pytest.warns(UserWarning, match="slit.*mesh.merge"):
        apart = sizes(read(path, beside, both))[1]
    assert sizes(d.read_mesh(path, merge=True))[1] == pytest.approx(apart - 4)
    with pytest.warns(UserWarning, match="hanging nodes"):
        read(path, np.vstack([points, points * [1, 0.5, 1] + [1, 0, 0]]), both)
    with pytest.raises(ValueError, match="hanging nodes"):
        d.read_mesh(path, merge=True)
    read(path, np.vstack([points, points + np.array([1.01, 0, 0])]), both)


def test_folded_cells_missing_nodes_and_rounded_coordinates(tmp_path):
    points, cells = bricks(["triangle"], (6, 6, 1))
    with pytest.raises(ValueError, match="overlap"):
        read(tmp_path / "m.vtu", points + (points == [3, 3, 0]).all(axis=1)[:, None] * [1.5, 0.2, 0], cells)
    for wrong in (-1, len(points)):
        with pytest.raises(ValueError, match="nodes that are not among"):
            read(tmp_path / "m.vtu", points, [("triangle", [[0, 1, wrong]])])
    site = 5 * points + [512_000, 5_412_000, 0]
    read(tmp_path / "m.vtu", site, cells)
    site[:, :2] += np.random.default_rng(0).uniform(-1, 1, (len(site), 2))
    read(tmp_path / "m.vtu", site, cells)
    for rounded in (site.astype(np.float32), site.round()):
        with pytest.warns(UserWarning, match="rounded to steps"):
            read(tmp_path / "m.vtu", rounded, cells)
    meshio.write(tmp_path / "m.mesh", meshio.Mesh(site, [("triangle", np.vstack([nodes for _, nodes in cells]))]))
    (tmp_path / "m.mesh").write_text((tmp_path / "m.mesh").read_text().replace("Formatted 2", "Formatted 1"))
    assert pytest.approx(site[:, :2], rel=1e-14) == d.read_mesh(tmp_path / "m.mesh").p.T


FORMATS = {"a.msh": "ansys", "g.msh": "gmsh22", "h.msh": "gmsh", "p.ply": "ply", "v.vtk": "vtk", "u.vtu": "vtu"}


@pytest.mark.parametrize("name", [*FORMATS, "m.mesh", "k.mdpa", "t.dat", "o.off", "i.inp", "n.vol", "b.bdf", "e.avs"])
def test_a_file_that_is_cut_short_never_passes_for_a_smaller_mesh(tmp_path, name):
    square, path = d.rectangle([[0, 1], [0, 1]], [3, 3]), tmp_path / name
    mesh = meshio.Mesh(np.pad(square.p.T, [(0, 0), (0, 1)]), [("triangle", square.t.T)])
    mesh.write(path, FORMATS.get(name), **({"binary": False} if name in FORMATS else {}))
    whole = path.read_bytes()
    assert d.read_mesh(path).nelements == 18
    for length in [*range(0, len(whole), len(whole) // 40), len(whole) - 9]:
        path.write_bytes(whole[:length])
        try:
            assert sizes(d.read_mesh(path))[:2] == pytest.approx((1, 4))
        except (ValueError, UserWarning) as error:
            assert name in str(error)


ABAQUS = """*Part, name=Plate
*Node
 10, 0, 0
 20, 2, 0
 40, 0, 1
 30, 2, 1
*Element, type=DC2D3
 7, 10, 20, 30
*Include, input=more.inp
*Nset, nset=Hot
 10, 40
*End Part
*Assembly, name=Assembly
*Instance, name=A, part=plate
*End Instance
*Instance, name=B, part=Plate
 4, 0, 0
 4, 0, 0, 4, 0, 1, 90
*End Instance
*Elset, elset=_lid, internal, instance=B, generate
 9, 9, 1
*Surface, type=ELEMENT, name=lid
 _lid, S2
*Elset, elset=pair
 A.7, B.copper
*End Assembly
"""


def test_an_abaqus_assembly(tmp_path):
    (tmp_path / "m.inp").write_text(ABAQUS)
    (tmp_path / "more.inp").write_text("** half\n*ELEMENT, TYPE=DC2D3,\n ELSET=copper\n9, 10,\n30, 40\n")
    mesh = d.read_mesh(tmp_path / "m.inp")
    _, _, regions, boundaries = sizes(mesh)
    assert regions == pytest.approx(
        {"copper": 2, "A.copper": 1, "B.copper": 1, "A": 2, "B": 2, "pair": 2, "A.pair": 1, "B.pair": 1}
    )
    assert boundaries == pytest.approx({"Hot": 2, "A.Hot": 1, "B.Hot": 1, "lid": 2})
    assert mesh.p[0, mesh.facets[:, mesh.boundaries["lid"]]] == pytest.approx(3)


GMSH = """$MeshFormat
4.1 0 8
$EndMeshFormat
$PhysicalNames
2
1 5 "skin"
2 5 "skin"
$EndPhysicalNames
$Entities
0 2 1 0
1 0 0 0 1 0 0 2 5 6 0
2 1 0 0 1 1 0 0 0
1 0 0 0 1 1 0 1 5 0
$EndEntities
PARTITIONS$Nodes
1 4 1 4
2 1 0 4
1 2 3 4
0 0 0 1 0 0 1 1 0 0 1 0
$EndNodes
$Elements
3 4 1 4
1 1 1 1
1 1 2
1 2 1 1
2 2 3
2 1 2 2
3 1 2 3
4 1 3 4
$EndElements
"""
PARTITIONS = """$PartitionedEntities
COUNT 0
0 2 1 0
1 1 1 1 1 0 0 0 1 0 0 2 5 6 0
2 2 1 1 1 1 0 0 1 1 0 1 5 0
1 2 1 1 1 0 0 0 1 1 0 1 5 0
$EndPartitionedEntities
"""


@pytest.mark.parametrize("partitions", ["", PARTITIONS.replace("COUNT", "1")], ids=["whole", "partitioned"])
def test_gmsh_entities_with_no_group_or_several(tmp_path, partitions):
    (path := tmp_path / "m.msh").write_text(GMSH.replace("PARTITIONS", partitions))
    assert sizes(d.read_mesh(path))[2:] == (
        pytest.approx({"skin": 1, "5": 1}),
        pytest.approx({"skin": 1, "5": 1, "6": 1}),
    )
    path.write_text(GMSH.replace("PARTITIONS", PARTITIONS.replace("COUNT", "2")))
    with pytest.raises(ValueError, match="lacks the partitions"):
        d.read_mesh(path)
    path.write_text(
        GMSH.replace("PARTITIONS", "").replace("0 2 1 0", "0 2 2 0").replace("$EndEnt", "8 0 0 0 1 1 0 0 0\n$EndEnt")
    )
    with pytest.warns(UserWarning, match=r"Surface \[8\].*Physical Surface"):
        d.read_mesh(path)


def test_names_in_su2_med_nastran_and_exodus(tmp_path):
    (tmp_path / "m.su2").write_text(
        "NDIME= 2 % a square\nNELEM= 1\n9 0 1 2 3\nNPOIN= 4\n0 0\n2 0\n2 1\n0 1\nNMARK= 2\n"
        "MARKER_TAG= floor\nMARKER_ELEMS= 1\n3 0 1\nMARKER_TAG= 1\nMARKER_ELEMS= 1\n3 1 2\n"
    )
    assert sizes(d.read_mesh(tmp_path / "m.su2"))[3] == pytest.approx({"floor": 2, "1": 1})
    grid = "".join(f"GRID,{k + 1},,{x}.,{y}.,0.\n" for k, (x, y, _) in enumerate(CUBE[:4]))
    (tmp_path / "m.bdf").write_text(grid + "CQUAD4,1,20,1,2,3,4,45.,0.\nENDDATA\n")
    assert sizes(d.read_mesh(tmp_path / "m.bdf"))[2] == pytest.approx({"20": 1})
    box = meshio.Mesh(
        CUBE * [1.0, 2, 3], [("hexahedron", [range(8)]), ("quad", [range(4)])], cell_data={"cell_tags": [[-1], [-2]]}
    )
    box.cell_tags = {-1: ["steel"], -2: ["floor", "cold"]}
    box.write(tmp_path / "m.med")
    assert sizes(d.read_mesh(tmp_path / "m.med"))[3] == pytest.approx({"-2": 2, "floor": 2, "cold": 2})
    meshio.write(tmp_path / "m.exo", meshio.Mesh(box.points, box.cells[:1], point_sets={"floor": np.arange(4)}))
    with netCDF4.Dataset(tmp_path / "m.exo", "a") as file:
        file.createDimension("one", 1)
        for name, value in {"ss_prop1": 30, "elem_ss1": 1, "side_ss1": 2}.items():
            file.createVariable(name, "i4", "one")[:] = value
    assert sizes(d.read_mesh(tmp_path / "m.exo"))[3] == pytest.approx({"floor": 2, "0": 2, "30": 6})


def test_xdmf_grids_and_a_second_file_of_facets(tmp_path):
    def item(values, kind="Int"):
        shape, text = " ".join(map(str, np.shape(values))), " ".join(map(str, np.ravel(values)))
        return f'<DataItem Dimensions="{shape}" NumberType="{kind}" Format="XML">{text}</DataItem>'

    def grid(name, kind, cells, geometry, tags):
        array = f'<Attribute Name="{name}" Center="Cell">{item(tags)}</Attribute>' * bool(tags)
        return f'<Grid Name="{name}">{geometry}<Topology TopologyType="{kind}">{item(cells)}</Topology>{array}</Grid>'

    own = f'<Geometry GeometryType="XY">{item(CUBE[:4, :2], "Float")}</Geometry>'
    borrowed = """<include xpointer="xpointer(/Xdmf/Domain/Grid/Geometry)"/>"""
    grids = [
        grid("mesh", "triangle", [[0, 1, 2], [0, 2, 3]], own, []),
        grid("cells", "Triangle", [[0, 2, 3]], borrowed, [[4]]),
        grid("facets", "PolyLine", [[0, 1], [1, 2]], borrowed, [[8], [8]]),
    ]
    (path := tmp_path / "m.xdmf").write_text(f'<Xdmf Version="3.0"><Domain>{"".join(grids)}</Domain></Xdmf>')
    meshio.write(tmp_path / "f.vtu", meshio.Mesh(CUBE[[3, 0]] * 1.0, [("line", [[0, 1]])], cell_data={"f": [[9]]}))
    mesh = d.read_mesh(path, facets=tmp_path / "f.vtu")
    assert sizes(mesh) == (
        pytest.approx(1),
        pytest.approx(4),
        pytest.approx({"4": 0.5}),
        pytest.approx({"8": 2, "9": 1}),
    )
    meshio.write(tmp_path / "f.vtu", meshio.Mesh(CUBE[[3, 0]] * 2.0, [("line", [[0, 1]])], cell_data={"f": [[9]]}))
    with pytest.raises(ValueError, match="another mesh"):
        d.read_mesh(path, facets=tmp_path / "f.vtu")


def test_hexahedra_that_scikit_fem_saved(tmp_path):
    skfem.MeshHex().refined().with_boundaries({"end": lambda p: p[0] == 1}).save(tmp_path / "m.vtu")
    mesh = d.read_mesh(tmp_path / "m.vtu")
    assert (
        sizes(mesh)[3] == pytest.approx({"end": 1}) and (mesh.p[0, mesh.facets[:, mesh.boundaries["end"]]] == 1).all()
    )


def test_arrays_keep_their_meaning(tmp_path):
    view = '$ElementData\n1\n"k"\n0\n3\n0\n1\n2\n3 7\n4 8\n$EndElementData\n'
    (tmp_path / "m.msh").write_text(GMSH.replace("PARTITIONS", "") + view)
    assert d.read_data(tmp_path / "m.msh", "k").values.tolist() == [7, 8]
    meshio.write(
        tmp_path / "m.xdmf", meshio.Mesh(CUBE * 1.0, [("tetra", [[0, 1, 3, 4]])], cell_data={"K": [[np.arange(6.0)]]})
    )
    assert d.read_data(tmp_path / "m.xdmf", "K").values.tolist() == [[[0, 1, 2], [1, 3, 4], [2, 4, 5]]]
    oblique = meshio.Mesh(CUBE * 1.0, [("triangle", [[0, 2, 6]])], cell_data={"k": [[[3.0, 3, 2]]]})
    oblique.write(tmp_path / "m.vtu")
    data = d.read_data(tmp_path / "m.vtu", "k")
    with pytest.raises(ValueError, match="oblique"):
        d.Sampler(
            d.Inputs(d.Space(data.mesh), {}, {}, {"k": data}), d.Equation(diffusion="k"), {"default": d.Dirichlet()}
        )
