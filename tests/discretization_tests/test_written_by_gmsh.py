"""Gmsh itself writes generated meshes with data in each of its modes, and judges the cells, measures and values."""

import signal

import numpy as np
import pytest

import discretization as d
from discretization.files.formats import read_contents
from discretization.files.node_order import in_order

pytestmark = [pytest.mark.slow, pytest.mark.filterwarnings("error::UserWarning")]
SLOPES = np.array([[1.0, 2, 3], [-2, 0.5, 1], [0.25, -1, 2]])
SHAPES = ["triangle", "quad", "tetra", "wedge", "hexahedron", "pyramid"]
ORDERS = {"linear": (1, 0), "serendipity": (2, 1), "quadratic": (2, 0)}
VERSIONS = (2.2, 4.1, 4.2)
MODES = [
    *({"MshFileVersion": v, "Binary": b, "SaveParametric": p} for v in VERSIONS for b in (0, 1) for p in (0, 1)),
    {"MshFileVersion": 4.0, "Binary": 0, "SaveParametric": 1},
    {"MshFileVersion": 4.1, "Binary": 1, "SaveAll": 1},
]


@pytest.fixture
def gmsh():
    try:
        import gmsh
    except (ImportError, OSError) as error:  # it loads libraries of the system
        pytest.skip(f"Gmsh cannot be imported: {error}")
    gmsh.initialize(readConfigFiles=False, interruptible=False)
    if hasattr(signal, "SIGPIPE"):  # Gmsh resets it, and a later test that kills a worker would then die with it
        signal.signal(signal.SIGPIPE, signal.SIG_IGN)
    gmsh.option.setNumber("General.Terminal", 0)
    gmsh.model.add("m")  # a field in MED finds its mesh only if the model is named as the file
    yield gmsh
    gmsh.finalize()


def generate(gmsh, shape, order, seed=0):
    """A sector of a ring, or of a pipe, in overlapping groups. Its tags are scattered. Returns its dimension."""
    rng = np.random.default_rng(seed)
    geo, mesh = gmsh.model.geo, gmsh.model.mesh
    line = geo.addLine(geo.addPoint(1, 0, 0), geo.addPoint(rng.uniform(1.4, 1.6), 0, 0))
    geo.mesh.setTransfiniteCurve(line, 3)
    is_square = shape in ("quad", "hexahedron", "pyramid")
    end, body, *_ = geo.revolve([(1, line)], 0, 0, 0, 0, 0, 1, rng.uniform(0.8, 1), [3], recombine=is_square)
    if shape not in ("triangle", "quad"):
        layers = {"numElements": [2], "recombine": True} if shape in ("wedge", "hexahedron") else {}
        end, body, *_ = geo.extrude([body], 0, 0, 0.5, **layers)
    geo.synchronize()
    dimension = body[0]
    gmsh.model.addPhysicalGroup(dimension, [body[1]], 7, "body")
    gmsh.model.addPhysicalGroup(dimension, [body[1]], 8, "again")
    gmsh.model.addPhysicalGroup(dimension - 1, [end[1]], 9, "end")
    gmsh.option.setNumber("Mesh.MeshSizeMax", 0.4)
    gmsh.option.setNumber("Mesh.SecondOrderIncomplete", ORDERS[order][1])
    mesh.generate(dimension)
    mesh.setOrder(ORDERS[order][0])
    for tags, renumber in [
        (mesh.getNodes()[0], mesh.renumberNodes),
        (np.concatenate(mesh.getElements()[1]), mesh.renumberElements),
    ]:
        renumber(tags, 1 + rng.choice(5 * len(tags), len(tags), replace=False))
    return dimension


def elements(gmsh, dimension, entities=(-1,)):
    """The tags of the elements, and their measures."""
    mesh = gmsh.model.mesh
    tags, measures = [], []
    for entity in entities:
        for kind, own, _ in zip(*mesh.getElements(dimension, entity)):
            places, weights = mesh.getIntegrationPoints(kind, "Gauss6")
            tags.append(own)
            measures.append(abs(np.reshape(mesh.getJacobians(kind, places, entity)[1], (len(own), -1))) @ weights)
    return np.concatenate(tags), np.concatenate(measures)


def is_version_5(gmsh):
    return int(gmsh.__version__.split(".")[0]) >= 5


def write(gmsh, path, options):
    for name, value in ({"SaveParametric": 0, "SaveAll": 0} | options).items():
        gmsh.option.setNumber(f"Mesh.{name}", value)
    gmsh.write(str(path))


def check_mesh(gmsh, path, dimension, names=("body", "again", "end")):
    """Pieces of second order differ from a cell with more nodes by its terms of third degree."""
    space = d.Space(d.read_mesh(path))
    measures = elements(gmsh, dimension)[1]
    kinds = gmsh.model.mesh.getElementTypes(dimension)
    if len(kinds) == 1 and kinds[0] in (2, 3, 4, 9, 10, 11, 16):
        assert np.sort(space.measures) == pytest.approx(np.sort(measures), rel=1e-5)
    assert space.measures.sum() == pytest.approx(measures.sum(), rel=1e-4)
    for name in names[:-1]:
        assert len(space.mesh.subdomains[name]) == space.mesh.nelements
    end = elements(gmsh, dimension - 1, gmsh.model.getEntitiesForPhysicalGroup(dimension - 1, 9))[1].sum()
    assert space.facets(space.mesh.boundaries[names[-1]]).weights.sum() == pytest.approx(end, rel=1e-4)


def add_views(gmsh, dimension, factors=(0, 1)):
    """A linear field on the nodes with a step for each factor, and each cell's tag on two cells in three."""
    nodes, points, _ = gmsh.model.mesh.getNodes()
    cells = elements(gmsh, dimension)[0]
    views = gmsh.view.add("u"), gmsh.view.add("k")
    model = gmsh.model.getCurrent()
    for step, factor in enumerate(factors):
        values = factor * np.reshape(points, (-1, 3)) @ SLOPES
        gmsh.view.addHomogeneousModelData(views[0], step, model, "NodeData", nodes, values.ravel(), step, 3)
    some = cells[np.arange(len(cells)) % 3 > 0]
    gmsh.view.addHomogeneousModelData(views[1], 0, model, "ElementData", some, some.astype(float), 0, 1)
    return views, some


def check_views(gmsh, path, dimension, some):
    field = d.read_data(path, "u")
    assert field.values == pytest.approx(field.mesh.p.T @ SLOPES[:dimension, :dimension], abs=1e-12)
    tagged = d.read_data(path, "k")
    assert set(tagged.values[~np.isnan(tagged.values)]) == set(some)
    pieces = d.Space(tagged.mesh).measures
    for tag, measure in zip(*elements(gmsh, dimension)):
        assert pieces[tagged.values == tag].sum() == pytest.approx(measure * (tag in some), rel=1e-2)


@pytest.mark.parametrize("order", ORDERS)
@pytest.mark.parametrize("shape", SHAPES)
def test_each_kind_of_cell_in_each_format(gmsh, tmp_path, shape, order):
    dimension = generate(gmsh, shape, order, SHAPES.index(shape))
    # Gmsh has no MED or Abaqus type for these pyramids.
    for ending in ["msh"] if shape == "pyramid" else ["msh", "med", "inp"]:
        write(gmsh, tmp_path / f"m.{ending}", {})
        check_mesh(gmsh, tmp_path / f"m.{ending}", dimension)


@pytest.mark.parametrize("shape", ["wedge", "hexahedron"])
def test_the_order_of_nodes_in_each_format(gmsh, tmp_path, shape):
    """Cutting repairs an order that is plainly wrong, so the measures alone would not show one."""
    generate(gmsh, shape, "quadratic")
    # Gmsh writes such a wedge as a C3D6, in its own order.
    for ending in ("msh", "med") if shape == "wedge" else ("msh", "med", "inp"):
        write(gmsh, tmp_path / f"m.{ending}", {})
        contents = read_contents(tmp_path / f"m.{ending}")
        (block,) = contents.cells
        assert block.nodes.shape[1] > 14 and np.array_equal(in_order(block, contents.points).nodes, block.nodes)


@pytest.mark.parametrize("fields", [0, 1, 2], ids=["free", "small", "large"])
@pytest.mark.parametrize(
    ("shape", "order"),
    [("triangle", "quadratic"), ("tetra", "quadratic"), ("wedge", "linear"), ("hexahedron", "serendipity")],
)
def test_nastran(gmsh, tmp_path, shape, order, fields):
    dimension = generate(gmsh, shape, order)
    write(gmsh, tmp_path / "m.bdf", {"BdfFieldFormat": fields})
    measures = d.Space(d.read_mesh(tmp_path / "m.bdf")).measures
    assert measures.sum() == pytest.approx(elements(gmsh, dimension)[1].sum(), rel=1e-4)


@pytest.mark.parametrize("mode", MODES, ids=str)
@pytest.mark.parametrize(("shape", "order"), [("triangle", "quadratic"), ("hexahedron", "linear"), ("tetra", "linear")])
def test_each_mode_with_data(gmsh, tmp_path, shape, order, mode):
    if mode["MshFileVersion"] == 4.2 and not is_version_5(gmsh):
        pytest.skip("format 4.2 needs Gmsh 5")
    dimension = generate(gmsh, shape, order)
    views, some = add_views(gmsh, dimension)
    path = tmp_path / "m.msh"
    write(gmsh, path, mode)
    check_mesh(gmsh, path, dimension, ("body", "again", "7", "end"))
    if mode["MshFileVersion"] == 2.2 and is_version_5(gmsh):
        pytest.skip("Gmsh 5 refuses to write these views in format 2.2")
    gmsh.option.setNumber("PostProcessing.Binary", mode["Binary"])
    for view in views:
        gmsh.view.write(view, str(path), append=view != views[0])
        gmsh.option.setNumber("PostProcessing.SaveMesh", 0)
    check_views(gmsh, path, dimension, some)


@pytest.mark.parametrize("binary", [0, 1])
def test_partitions(gmsh, tmp_path, binary):
    dimension = generate(gmsh, "tetra", "linear")
    volume = elements(gmsh, dimension)[1].sum()
    gmsh.option.setNumber("Mesh.PartitionCreateGhostCells", 1)
    gmsh.model.mesh.partition(3)
    versions = VERSIONS if is_version_5(gmsh) else VERSIONS[:2]
    for version in versions:
        write(gmsh, tmp_path / "m.msh", {"MshFileVersion": version, "Binary": binary})
        space = d.Space(d.read_mesh(tmp_path / "m.msh"))
        assert space.measures[space.mesh.subdomains["body"]].sum() == pytest.approx(volume)
    for version in versions[1:]:
        write(gmsh, tmp_path / "m.msh", {"MshFileVersion": version, "PartitionSplitMeshFiles": 1})
        with pytest.raises(ValueError, match=r"lacks the partitions \[2, 3\]"):
            d.read_mesh(tmp_path / "m_1.msh")


def test_fields_in_med(gmsh, tmp_path):
    dimension = generate(gmsh, "triangle", "linear")
    write(gmsh, tmp_path / "m.med", {})
    gmsh.view.write(add_views(gmsh, dimension, [1])[0][0], str(tmp_path / "m.med"), append=True)
    field = d.read_data(tmp_path / "m.med", "u")
    assert field.values == pytest.approx(field.mesh.p.T @ SLOPES[:2, :2], abs=1e-12)


def test_what_is_not_read_is_named(gmsh, tmp_path):
    dimension = generate(gmsh, "triangle", "linear")
    cells = elements(gmsh, dimension)[0]
    view = gmsh.view.add("jumps")
    gmsh.view.addHomogeneousModelData(
        view, 0, gmsh.model.getCurrent(), "ElementNodeData", cells, np.ones(3 * len(cells))
    )
    gmsh.view.write(view, str(tmp_path / "m.msh"))
    with pytest.raises(ValueError, match=r"'jumps'.*ElementNodeData"):
        d.read_data(tmp_path / "m.msh", "jumps")
    for version, words in [(1, "version 1"), (3, "format 3"), (4.1, "triangle with 10 nodes")]:
        gmsh.model.mesh.setOrder(3 if version > 4 else 1)
        write(gmsh, tmp_path / "m.msh", {"MshFileVersion": version})
        with pytest.raises(ValueError, match=words):
            d.read_mesh(tmp_path / "m.msh")
