"""Lognormal coefficients in few terms, by interpolation between some of their own values.

Over its mean, exp(g·ξ) is 1 + η(g), where g holds the slopes at a point of the mesh. The Hermite expansion of η has
thousands of terms. But the slopes of a field vary smoothly, so η(g) ≈ Σ φᵣ(g) η(gᵣ) for far fewer nodes gᵣ. The best
weights φᵣ in the mean square are those of kernel interpolation, with the kernel E[η(g) η(h)] = exp(g·h) − 1. Pivoted
Cholesky on that kernel chooses the nodes, and what it leaves of the diagonal is the squared error at each point.
"""

import math
from collections.abc import Sequence
from functools import partial
from typing import Any

import numpy as np
import scipy.sparse as sp
from scipy.linalg import solve_triangular
from scipy.sparse.linalg import LinearOperator

from discretization.random.indices import Index, Modes
from discretization.random.laws import Normal
from discretization.random.total_degree_chaos import TotalDegreeChaos
from discretization.random.values import Exponential, RandomValues

# The squared error is a difference of numbers near 1, so rounding hides an error below this.
_MIN_RTOL = 2e-7
# So few Hermite modes, as of two variables, take no time worth saving.
_MIN_MODES = 50
# A node's Galerkin matrix is full, and a Hermite mode's is sparse. So the nodes must be fewer by this factor.
_MIN_GAIN = 2
# A field that needs more nodes is too rough to gain from them.
_MAX_NODES = 600
# The points are visited so many at a time, to bound the memory.
_POINTS_PER_BLOCK = 2000
# Up to so many polynomials, one dense product is quicker than two sparse ones.
_MAX_DENSE_SIZE = 300


class Interpolation:
    """The `nodes` are rows of slopes, and `cholesky` is the lower factor of their kernel matrix.

    In its modes, η(gᵣ) is one more random variable, which is numbered after the true ones.
    """

    def __init__(self, nodes: np.ndarray, cholesky: np.ndarray, degree: int) -> None:
        self._nodes = nodes
        self._cholesky = cholesky
        self._degree = degree
        self._variable_count = nodes.shape[1]
        self._matrices: dict[TotalDegreeChaos, list[Any]] = {}

    @classmethod
    def of(cls, coefficients: Sequence[RandomValues], degree: int, rtol: float) -> "Interpolation | None":
        """For the expansions of these `coefficients` to an even `degree`. None if their Hermite modes serve better."""
        exponentials = [each for values in coefficients for each in values.exponentials]
        if not exponentials:
            return None
        mode_count = max(math.comb(len(each.slopes) + degree, degree) for each in exponentials)
        max_nodes = min(mode_count // _MIN_GAIN, _MAX_NODES)
        largest_std = math.sqrt(max(np.max(each.exponent_variance) for each in exponentials))
        rtol *= _least_eigenvalue(largest_std, degree // 2)
        if mode_count <= _MIN_MODES or not rtol >= _MIN_RTOL:
            return None
        variable_count = len(coefficients[0].laws)
        slopes = np.vstack([_slopes(each, variable_count) for each in exponentials])
        chosen = _pivoted_cholesky(slopes[slopes.any(axis=1)], degree, rtol, max_nodes)
        return cls(*chosen, degree) if chosen and len(chosen[0]) else None

    def modes(self, values: RandomValues) -> Modes:
        """In place of `values.modes`, for one of the coefficients that it was made for."""
        modes = values.modes(0)
        for exponential in values.exponentials:
            mean = exponential.modes(0)[()]
            kernel = _kernel(self._nodes @ _slopes(exponential, self._variable_count).T, self._degree)
            weights = solve_triangular(self._cholesky, kernel, lower=True, overwrite_b=True)
            weights = solve_triangular(self._cholesky, weights, lower=True, trans="T", overwrite_b=True)
            for variable, weight in enumerate(weights, self._variable_count):
                index = ((variable, 1),)
                modes[index] = modes.get(index, 0.0) + mean * weight.reshape(mean.shape)
        return modes

    def split(self, index: Index) -> tuple[Index, int | None]:
        """The polynomial in an `index` of its modes, and the number of the node whose η multiplies that, if any."""
        if index and index[-1][0] >= self._variable_count:
            return index[:-1], index[-1][0] - self._variable_count
        return index, None

    def multiplication(self, chaos: TotalDegreeChaos, node: int) -> Any:
        """The matrix of E[η ψⱼ ψₖ] for this `node`."""
        if chaos not in self._matrices:
            self._matrices[chaos] = _galerkin_matrices(chaos, self._nodes)
        return self._matrices[chaos][node]


def _slopes(exponential: Exponential, variable_count: int) -> np.ndarray:
    """A row for each point."""
    slopes = np.zeros((*np.shape(exponential.scale), variable_count))
    for variable, slope in exponential.slopes.items():
        slopes[..., variable] = slope
    return slopes.reshape(-1, variable_count)


def _kernel(products: np.ndarray, degree: int) -> np.ndarray:
    """E[η(g) η(h)] from the `products` g·h, if both are truncated after this `degree`: the series of exp(g·h) − 1."""
    total = products / degree
    for k in range(degree - 1, 0, -1):
        total += 1
        total *= products
        total /= k
    return total


def _least_eigenvalue(std: float, degree: int) -> float:
    """Of the Galerkin matrix of 1 + η for slopes of this length. An error of the matrix counts relative to it."""
    chaos = TotalDegreeChaos([Normal()], degree)
    (matrix,) = _galerkin_matrices(chaos, np.array([[std]]))
    return float(1 + np.linalg.eigvalsh(matrix @ np.eye(degree + 1))[0])


def _pivoted_cholesky(
    slopes: np.ndarray, degree: int, rtol: float, max_nodes: int
) -> tuple[np.ndarray, np.ndarray] | None:
    """Nodes among the `slopes` that leave each a relative error of at most `rtol`, and their Cholesky factor.

    A new node only lowers the error at the other points, so one pass over them suffices. None if too many are needed.
    """
    nodes = np.zeros((max_nodes, slopes.shape[1]))
    cholesky = np.zeros((max_nodes, max_nodes))
    count = 0
    # In random order, the first block spans the whole mesh and gives nearly all the nodes.
    shuffled = np.random.default_rng(0).permutation(slopes)
    for start in range(0, len(shuffled), _POINTS_PER_BLOCK):
        block = shuffled[start : start + _POINTS_PER_BLOCK]
        variances = _kernel(np.einsum("ij,ij->i", block, block), degree)
        rows = np.zeros((max_nodes, len(block)))
        if count:
            kernel = _kernel(nodes[:count] @ block.T, degree)
            rows[:count] = solve_triangular(cholesky[:count, :count], kernel, lower=True)
        remainders = variances - np.einsum("ij,ij->j", rows[:count], rows[:count])
        while (remainders > rtol**2 * variances).any():
            if count == max_nodes:
                return None
            pivot = np.argmax(np.where(remainders > rtol**2 * variances, remainders, 0))
            column = _kernel(block @ block[pivot], degree) - rows[:count, pivot] @ rows[:count]
            rows[count] = column / math.sqrt(remainders[pivot])
            nodes[count] = block[pivot]
            cholesky[count] = rows[:, pivot]
            remainders -= rows[count] ** 2
            count += 1
    return nodes[:count], cholesky[:count, :count]


def _galerkin_matrices(chaos: TotalDegreeChaos, nodes: np.ndarray) -> list[Any]:
    """E[η(g) ψⱼ ψₖ] for each of the `nodes`, exactly.

    Multiplying by a normal ξᵢ is Cᵢ + Cᵢᵀ, where Cᵢ raises the degree in it. With L = exp(Σ gᵢ Cᵢ), multiplying by
    1 + η(g) is L Lᵀ (normal ordering). Lᵀ only lowers degrees, so that holds within the chaos too. L is sparse, and its
    series ends at the degree of the chaos.
    """
    variables = np.flatnonzero(nodes.any(axis=0))
    parts = [sp.tril(chaos.multiplication(((variable, 1),))[0], -1, format="coo") for variable in variables.tolist()]
    rows = np.concatenate([part.row for part in parts])
    columns = np.concatenate([part.col for part in parts])
    values = np.concatenate([part.data for part in parts])
    variable_of_entry = np.repeat(variables, [part.nnz for part in parts])

    matrices: list[Any] = []
    for slopes in nodes:
        raising = sp.csr_array((values * slopes[variable_of_entry], (rows, columns)), chaos.shape * 2)
        lower = power = raising  # L − I, so that small slopes lose no digits
        for k in range(2, chaos.degree + 1):
            power = raising @ power / k
            lower = lower + power
        if chaos.shape[0] <= _MAX_DENSE_SIZE:
            matrices.append(_product(lower, lower.T, np.eye(chaos.shape[0])))
        else:
            product = partial(_product, lower, sp.csr_array(lower.T))
            matrices.append(LinearOperator(lower.shape, product, product, product, float, product))
    return matrices


def _product(lower: Any, upper: Any, x: np.ndarray) -> np.ndarray:
    """(L Lᵀ − I) x, given L − I and its transpose."""
    lowered = upper @ x
    return lowered + lower @ (x + lowered)
