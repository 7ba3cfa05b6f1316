import meshio
import numpy as np
import pytest
import skfem

import discretization as d
import lowrank as lr

SQUARE = d.rectangle([[0, 1], [0, 1]], [4, 4])


def solved(mesh, boundary, degree=1, data=None, **equation):
    space = d.Space(mesh, degree)
    matrix, load = d.Sampler(d.Inputs(space, {}, {}, data), d.Equation(**equation), boundary).system([])
    return space, lr.inverse(matrix) @ load


def error(space, coefficients, exact):
    return np.linalg.norm(coefficients - space.project(exact(*space.cells.sites.points)))


OTHERS = [skfem.MeshQuad().refined(3), skfem.MeshTri().refined(2), skfem.MeshTri2.init_circle(2).scaled([2, 2])]


@pytest.mark.parametrize("other", [SQUARE, *OTHERS], ids=["same", "quad", "triangle", "curved"])
def test_linear_data_are_exact_from_any_mesh(other):
    x, y = other.p
    data = {"k": d.MeshData(other, 1 + x + 2 * y), "wind": d.MeshData(other, np.c_[y, -x, x])}
    equation = {"diffusion": "k", "velocity": "2 * wind", "source": "2 * wind[0] - 1"}
    assert error(*solved(SQUARE, {"default": d.Dirichlet("x")}, data=data, **equation), lambda x, y: x) < 1e-12


@pytest.mark.parametrize("origin", [0, 5_412_000])
@pytest.mark.parametrize("kind", ["array", "named", "finer", "expression"])
def test_layers_in_series(kind, origin):
    mesh, fine = (d.rectangle([[origin, origin + 1], [0, 1]], [n, n]) for n in (4, 12))
    own, finer = (np.where(m.p[0, m.t].mean(axis=0) < origin + 0.5, 1, 1000) for m in (mesh, fine))
    k = {"array": own, "named": "k", "finer": d.MeshData(fine, finer), "expression": f"1 + 999 * (x > {origin}.5)"}[
        kind
    ]
    boundary = {"left": d.Dirichlet(0), "right": d.Neumann(1), "default": d.Neumann()}
    space, y = solved(mesh, boundary, data={"k": own}, diffusion=k)
    assert error(space, y, lambda x, y: np.interp(x - origin, [0, 0.5, 1], [0, 0.5, 0.5005])) < 1e-7


@pytest.mark.parametrize("degree", [1, 2])
def test_rough_data_within_the_cells_leave_the_form_definite(degree):
    fine = d.rectangle([[0, 1], [0, 1]], [23, 23])
    rough = d.MeshData(fine, np.exp(3 * np.random.default_rng(0).standard_normal(fine.nelements)))
    inputs = d.Inputs(d.Space(SQUARE, degree), {}, {})
    matrix = d.Sampler(inputs, d.Equation(diffusion=rough), {"default": d.Dirichlet()}).system([])[0]
    assert np.linalg.eigvalsh(matrix.toarray())[0] > 0


def test_data_need_cover_only_where_they_are_used(tmp_path):
    half, mesh = d.rectangle([[0, 0.5], [0, 1]], [3, 3]), d.with_regions(SQUARE, {"air": "x < 0.5"})
    arrays = {"point_data": {"U": np.ones((half.nvertices, 3)), "k": half.p[0]}, "cell_data": {"k": [np.ones(18)]}}
    meshio.write(
        tmp_path / "a.vtu", meshio.Mesh(np.pad(half.p.T, [(0, 0), (0, 1)]), [("triangle", half.t.T)], **arrays)
    )
    data, boundary = {"wind": d.read_data(tmp_path / "a.vtu", "U")}, {"default": d.Dirichlet("x")}
    equation = {"velocity": {"air": "wind", "default": [0, 0]}, "source": {"air": 1, "default": 0}}
    assert error(*solved(mesh, boundary, data=data, **equation), lambda x, y: x) < 1e-12
    for wrong, cause in [
        ({"velocity": "wind"}, "'wind' do not cover the point"),
        ({"source": "wind"}, r"as in wind\[0\]"),
        ({"source": "wind[2]"}, "no component"),
        ({"source": "x[0]"}, "no component"),
        ({"velocity": "x"}, "list of 2 components"),
        ({"source": np.ones(7)}, "each of 25 points, or for each of 32 cells"),
        ({"diffusion": [[1, 0.5], [0, 1]]}, "symmetric"),
        ({"source": np.ma.masked_less(np.arange(32), 1)}, "or are NaN there"),
        ({"diffusion": [1, 2, 3]}, "list of 2 components"),
    ]:
        with pytest.raises(ValueError, match=cause):
            solved(mesh, boundary, data=data, **wrong)
    with pytest.warns(UserWarning, match="on points and on cells"):
        assert d.read_data(tmp_path / "a.vtu", "k").on == "points"
    assert d.read_data(tmp_path / "a.vtu", "k", on="cells").values.tolist() == [1] * 18
    with pytest.raises(ValueError, match="did you mean 'U'"):
        d.read_data(tmp_path / "a.vtu", "u")


@pytest.mark.parametrize("degree", [1, 2])
def test_a_tensor_converges_at_the_full_rate(degree):
    tensor = [["2 + x", 0.7], [0.7, 0.5]]
    source = "(2.5 + x + 2.8 + 1.5) * sin(x + 2*y) - cos(x + 2*y)"
    flux = d.Neumann("(2 + x + 1.4) * cos(x + 2*y)")
    boundary, errors = {"right": flux, "default": d.Dirichlet("sin(x + 2*y)")}, []
    for n in (6, 12):
        found = solved(d.rectangle([[0, 1], [0, 1]], [n, n]), boundary, degree, diffusion=tensor, source=source)
        errors.append(error(*found, lambda x, y: np.sin(x + 2 * y)))
    assert np.log2(errors[0] / errors[1]) > degree + 0.8


def test_every_way_to_give_a_tensor_in_three_dimensions():
    mesh, tensor = d.box([[0, 1], [0, 2], [0, 1]], [2, 1, 1]), np.array([[3, 1, 0.5], [1, 2, 0.2], [0.5, 0.2, 1]])
    data = {"K": np.tile([3, 2, 1, 1, 0.2, 0.5], (mesh.nelements, 1)), "k": np.tile([3, 2, 1], (mesh.nvertices, 1))}
    data["K"] = d.MeshData(mesh, data["K"], on="cells")
    data["k"] = d.MeshData(mesh, data["k"], on="points")
    boundary = {"top": d.Neumann("0.5 * y + 0.2 * x + 2 * z"), "default": d.Dirichlet("x * y + z^2")}
    for diffusion in (tensor, tensor.tolist(), "K", {"default": "1 * K"}, lambda K: K):
        assert (
            error(*solved(mesh, boundary, 2, data, diffusion=diffusion, source=-4), lambda x, y, z: x * y + z**2)
            < 1e-11
        )
    for diffusion in ([3, 2, 1], "k"):
        found = solved(mesh, {"default": d.Dirichlet("x^2 + y^2")}, 2, data, diffusion=diffusion, source=-10)
        assert error(*found, lambda x, y, z: x**2 + y**2) < 1e-11


def test_a_tensor_that_is_not_definite_is_named():
    inputs, boundary = d.Inputs(d.Space(SQUARE), {"g": d.Uniform()}, {}), {"default": d.Dirichlet()}
    with pytest.raises(ValueError, match="must not be negative"):
        d.StochasticGalerkin(inputs, d.Equation(diffusion=[[1, 2], [2, 1]]), boundary)
    with pytest.warns(d.NegativeDiffusivityWarning):
        d.StochasticGalerkin(inputs, d.Equation(diffusion=[[1, "1.2 * g"], ["1.2 * g", 1]]), boundary)


@pytest.mark.parametrize("at", [[0.5, 0.5], [0.37, 0.52]])
def test_a_point_source_converges_to_the_logarithm(at):
    boundary, errors = {"default": d.Dirichlet(f"-3 * log(hypot(x - {at[0]}, y - {at[1]})) / (2 * pi)")}, []
    for n in (8, 32):
        space, y = solved(d.rectangle([[0, 1], [0, 1]], [n, n]), boundary, point_sources=[d.PointSource(at, 3)])
        errors.append(error(space, y, lambda x, y: -3 * np.log(np.hypot(x - at[0], y - at[1])) / (2 * np.pi)))
    assert errors[1] < errors[0] / 3 and errors[1] < 0.01 * np.linalg.norm(y)


@pytest.mark.parametrize("width", [0.2, 0.05, 0.01, 0.003, 1e-5])
@pytest.mark.parametrize("seed", range(3))
def test_a_source_is_right_or_warned_of(width, seed, recwarn):
    a, b = np.random.default_rng(seed).uniform(0.45, 0.55, 2)
    inputs = d.Inputs(d.Space(d.rectangle([[0, 1], [0, 1]], [12, 12])), {"g": d.Normal()}, {})
    equation = d.Equation(source=f"g * exp(-((x - {a})^2 + (y - {b})^2) / {width}^2) / (pi * {width}^2)")
    load = d.StochasticGalerkin(inputs, equation, {"default": d.Dirichlet()}).loads[(0, 1),]
    miss = abs(inputs.space.coefficients(np.ones(inputs.space.size)) @ load - 1)
    assert miss > 0.04 if recwarn else miss < 0.06


def test_a_piece_of_the_mesh_that_nothing_holds_is_named():
    two = skfem.MeshTri() + skfem.MeshTri().translated([2, 0])
    mesh = d.with_boundaries(two, {"end": "x < 1e-9"})
    with pytest.raises(ValueError, match=r"separate piece of the mesh around \[2"):
        solved(mesh, {"end": d.Dirichlet(), "default": d.Neumann()})
    with pytest.raises(ValueError, match=r"holds no facet.*x from 0 to 3"):
        d.with_boundaries(two, {"end": "x < 0"})


def test_a_narrow_flux_is_warned_of():
    boundary = {"top": d.Neumann("abs(x - 0.41) < 0.02"), "default": d.Dirichlet()}
    with pytest.warns(UserWarning, match=r"boundary.top.*nearer to 0.04"):
        d.StochasticGalerkin(d.Inputs(d.Space(SQUARE), {}, {}), d.Equation(), boundary)
