"""Manufactured solutions."""

import numpy as np
import pytest
import skfem

import discretization as d
import lowrank as lr

NO_OUTCOME = np.zeros(0)
EXACT = "sin(x + 2*y + {z})"
SLOPE = "cos(x + 2*y + {z})"
DIFFUSION = "(1 + x)"


def mesh_of(kind, cells):
    grid = np.linspace(0, 1, cells + 1)
    mesh = {"triangle": skfem.MeshTri, "quad": skfem.MeshQuad, "tetra": skfem.MeshTet}[kind]
    mesh = mesh.init_tensor(*[grid] * (3 if kind == "tetra" else 2))
    mesh = mesh.morphed(lambda p: p[0] + 0.2 * p[0] * (1 - p[0]) * p[1])  # quadrilaterals are then not affine
    return mesh.with_boundaries({"right": lambda p: np.isclose(p[0], 1), "top": lambda p: np.isclose(p[1], 1)})


def errors(mesh, degree, condition):
    space = d.Space(mesh, degree)
    u, slope = (text.format(z="z" if space.dimension == 3 else 0) for text in (EXACT, SLOPE))
    source = f"{DIFFUSION} * {3 + space.dimension} * {u} - {slope} + (y + 2 * 1) * {slope} + 3 * {u}"
    equation = d.Equation(diffusion=DIFFUSION, velocity=["y", 1, 0][: space.dimension], reaction=3, source=source)
    boundary = {"default": d.Dirichlet(u)}
    for side, flux in {"right": f"{DIFFUSION} * {slope}", "top": f"{DIFFUSION} * 2 * {slope}"}.items():
        if condition != "dirichlet":
            boundary[side] = d.Neumann(flux) if condition == "neumann" else d.Robin("2 + y", f"{flux} + (2 + y) * {u}")
    inputs = d.Inputs(space, {}, {})
    matrix, load = d.Sampler(inputs, equation, boundary).system(NO_OUTCOME)
    local = (lr.inverse(matrix) @ load).reshape(mesh.nelements, -1)
    cells, scope = space.cells, inputs.at(space.cells.sites)
    value_error = np.einsum("cqi,ci->cq", cells.values, local) - scope.deterministic(u, "u")
    gradient = scope.deterministic(slope, "slope")[..., None] * [1, 2, 1][: space.dimension]
    gradient_error = np.einsum("cqdi,ci->cqd", cells.gradients, local) - gradient
    inner = np.flatnonzero(mesh.f2t[1] >= 0)
    first, second = (space.facets(inner, side) for side in (0, 1))
    jumps = np.subtract(*(np.einsum("fqi,fi->fq", side.values, local[side.sites.cells]) for side in (first, second)))
    penalised = (first.weights * jumps**2).sum() * mesh.nelements ** (1 / space.dimension)
    return np.sqrt(
        [(cells.weights * value_error**2).sum(), (cells.weights[..., None] * gradient_error**2).sum() + penalised]
    )


@pytest.mark.parametrize("condition", ["dirichlet", "neumann", "robin"])
@pytest.mark.parametrize("degree", [1, 2, 3])
@pytest.mark.parametrize("kind", ["triangle", "quad", "tetra"])
def test_orders_in_l2_and_in_energy(kind, degree, condition):
    coarse, fine = (8, 16) if kind != "tetra" else {1: (6, 8), 2: (3, 4), 3: (2, 3)}[degree]
    ratios = errors(mesh_of(kind, coarse), degree, condition) / errors(mesh_of(kind, fine), degree, condition)
    assert np.log(ratios) / np.log(fine / coarse) == pytest.approx([degree + 1, degree], abs=0.25)


def test_upwinding_keeps_a_convection_dominated_solution_bounded():
    space = d.Space(d.rectangle([[0, 1], [0, 1]], [16, 16]))
    equation = d.Equation(diffusion=1e-8, velocity=[1, 0], source=1)
    matrix, load = d.Sampler(d.Inputs(space, {}, {}), equation, {"default": d.Dirichlet(0)}).system(NO_OUTCOME)
    assert np.allclose(space.nodal(lr.inverse(matrix) @ load), space.nodes[0], atol=1e-3)


def test_a_jump_in_the_diffusivity_is_resolved_exactly():
    mesh = d.with_regions(d.rectangle([[0, 1], [0, 1]], [4, 3]), {"wall": "x < 0.5"})
    space = d.Space(mesh)
    boundary = {"left": d.Dirichlet(0), "right": d.Dirichlet(1), "default": d.Neumann()}
    for diffusion in ({"wall": 1, "default": 9}, "where(x < 0.5, 1, 9)", lambda x: np.where(x < 0.5, 1, 9)):
        matrix, load = d.Sampler(d.Inputs(space, {}, {}), d.Equation(diffusion=diffusion), boundary).system(NO_OUTCOME)
        assert np.allclose(space.nodal(lr.inverse(matrix) @ load), np.interp(space.nodes[0], [0, 0.5, 1], [0, 0.9, 1]))


def test_the_matrix_equals_that_of_scikit_fem_forms_with_penalties_6_and_12():
    from skfem.helpers import dot, grad, jump

    mesh, element = d.rectangle([[-1, 1], [-1, 1]], [3, 3]), skfem.ElementDG(skfem.ElementTriP1())

    @skfem.BilinearForm
    def interior(u, v, w):
        ju, jv = jump(w, u, v)
        return 6 / w.h * ju * jv - dot(grad(u), w.n) / 2 * jv - dot(grad(v), w.n) / 2 * ju

    @skfem.BilinearForm
    def boundary(u, v, w):
        return 12 / w.h * u * v - dot(grad(u), w.n) * v - dot(grad(v), w.n) * u

    sides = [skfem.InteriorFacetBasis(mesh, element, side=side) for side in (0, 1)]
    expected = skfem.asm(skfem.BilinearForm(lambda u, v, w: dot(grad(u), grad(v))), skfem.Basis(mesh, element))
    expected += skfem.asm(interior, sides, sides) + skfem.asm(boundary, skfem.FacetBasis(mesh, element))
    space = d.Space(mesh)
    matrix, _ = d.Sampler(d.Inputs(space, {}, {}), d.Equation(), {"default": d.Dirichlet()}).system(NO_OUTCOME)
    change = space.coefficients(np.eye(space.size))
    assert np.allclose(change.T @ matrix @ change, expected.toarray())


@pytest.mark.parametrize("degree", [1, 3])
@pytest.mark.parametrize("kind", [skfem.MeshTri, skfem.MeshQuad])
def test_the_penalty_keeps_stretched_cells_coercive(kind, degree):
    space = d.Space(kind.init_tensor(np.array([0, 1e-3, 1e-2, 1]), np.array([0, 0.5, 0.5001, 1])), degree)
    matrix, _ = d.Sampler(d.Inputs(space, {}, {}), d.Equation(), {"default": d.Dirichlet()}).system(NO_OUTCOME)
    assert np.linalg.eigvalsh(matrix.toarray())[0] > 15


def test_a_jump_along_mesh_planes_is_read_on_each_cell_s_own_side():
    """The lowest rule on tetrahedra has points on their edges."""
    space = d.Space(d.box([[0, 1]] * 3, [4, 2, 2]))
    walls = {"left": d.Dirichlet(0), "right": d.Dirichlet(0.5005), "default": d.Neumann(0)}
    equation = d.Equation(diffusion="where(x < 0.5, 1, 1000)")
    matrix, load = d.Sampler(d.Inputs(space, {}, {}), equation, walls).system(np.zeros(0))
    x = space.nodes[0]
    solved = space.nodal(np.linalg.solve(matrix.toarray(), load))
    np.testing.assert_allclose(solved, np.minimum(x, 0.5 + (x - 0.5) / 1000), atol=1e-9)
