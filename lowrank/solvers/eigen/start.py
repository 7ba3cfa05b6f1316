"""The first iterate of DMRG. Local updates alone would stay in the first local minimum that they find.

The start grows a block from one end, an axis at a time, and keeps its lowest states, as Wilson's numerical
renormalisation group does. A block alone has the wrong boundary. So it is diagonalised under several boundary
conditions and keeps the lowest states of them all, as in White and Noack, Phys. Rev. Lett. 68 (1992). Here a boundary
condition is a product state on the remaining axes.

For a classical chain this is dynamic programming, and exact. In general it keeps the symmetry sectors that compete,
where a sweep would have settled on one.
"""

import math
from collections.abc import Sequence

import numpy as np

from lowrank.expectations import expectation
from lowrank.formats.train.gaussian import random_train
from lowrank.formats.train.train import TensorTrain
from lowrank.internal import adopt_cores, adopt_train, cores_of
from lowrank.kernels import dense, ranges, triangular
from lowrank.operators.axes import AxisOperator
from lowrank.operators.cores import Core, half_product
from lowrank.runtime.memory import require_memory
from lowrank.runtime.randomness import generator
from lowrank.solvers.eigen.pencil import MAX_SHORT_AXIS

# Each vector needs a block state for each state of a binary next axis, and as many again for its fluctuations.
RANK_PER_VECTOR = 4
# The first sweeps cannot find a symmetry sector that the starting basis lacks.
_MIN_RANK = 8
# The weight of the first level that is not wanted. It only fills what rank is left.
_SPARE_LEVEL_WEIGHT = 0.1

# Half of the product states are basis states, which cover every setting of the next three binary axes. The other half
# are extreme eigenvectors of each axis's terms, or random.
_BOUNDARY_STATES = 16
# Eigenproblems of up to so many rows cost less than a sweep. A long axis is reduced to fit. A block that is larger
# gets fewer boundary states, but at least two of each kind.
_CHEAP_ROWS = 60
_MIN_BOUNDARY_STATES = 4

# A longer axis is too costly to diagonalise, and is reduced to random modes.
_MAX_DIAGONALISED_AXIS = 400
# Each higher mode of an axis counts this much less than the one before it.
_MODE_DECAY = 0.5

# With M, Newton's method finds a shift near the lowest value. One digit is enough, and takes a few steps.
_MAX_NEWTON_STEPS = 6
_SHIFT_RTOL = 0.1


def first_iterate(
    A: AxisOperator, M: AxisOperator | None, count: int, guesses: Sequence[TensorTrain], dtype: np.dtype
) -> list[Sequence[np.ndarray]]:
    """The cores of at least `count` trains, the `guesses` among them, in the form that `Environments` takes."""
    shape = A.row_shape
    rank = max(_MIN_RANK, RANK_PER_VECTOR * count)
    require_memory(
        count * _largest_core(shape, rank), dtype, "the block core that holds all the eigenvectors", "lower k"
    )
    rng = generator()
    operator = cores_of(A) if M is None else _shifted_cores(A, M, dtype, rng)
    states = lowest_block_states(operator, count, rank, dtype, rng)
    # The first axis and its neighbour's basis may have room for fewer states than are needed.
    fillers = [random_train(shape, 2, dtype, rng) for _ in range(count - len(states[0]))]
    return [*(train.cores for train in (*guesses, *fillers)), states]


def _largest_core(shape: Sequence[int], rank: int) -> int:
    """The number of its entries, in a train of this rank."""

    def ranks_from_end(sizes: Sequence[int]) -> list[int]:
        ranks = [1]
        for size in sizes[:-1]:
            ranks.append(min(rank, ranks[-1] * size))
        return ranks

    left_ranks = ranks_from_end(shape)
    right_ranks = ranks_from_end(shape[::-1])[::-1]
    return max(map(math.prod, zip(left_ranks, shape, right_ranks)))


def _shifted_cores(A: AxisOperator, M: AxisOperator, dtype: np.dtype, rng: np.random.Generator) -> Sequence[Core]:
    """A − σM for a σ near the lowest value. Its lowest vectors are the pencil's, where those of A may be its highest.

    Taking for σ the Rayleigh quotient of the lowest vector of A − σM is Newton's method for λ_min(A − σM) = 0.
    """
    A = adopt_cores(cores_of(A))
    M = adopt_cores(cores_of(M))
    x = random_train(A.row_shape, 1, dtype, rng)
    previous_shift = math.inf
    for _ in range(_MAX_NEWTON_STEPS):
        shift = expectation(A, x).real / (expectation(M, x).real or 1)
        cores = cores_of(A - shift * M)
        if previous_shift - shift < _SHIFT_RTOL * abs(shift):
            break
        previous_shift = shift
        x = adopt_train(lowest_block_states(cores, 1, _MIN_RANK, dtype, rng))
    return cores


def lowest_block_states(
    operator: Sequence[Core], count: int, rank: int, dtype: np.dtype, rng: np.random.Generator
) -> list[np.ndarray]:
    """Cores of ranks up to `rank`. The first has a row for each of up to `count` orthonormal trains."""
    # The block grows from the last axis, so that the first sweep can start at the first.
    mirrored = [core.flipped for core in reversed(operator)]
    environment = np.ones((1, 1, 1), dtype)
    cores: list[np.ndarray] = []
    for core, boundaries in zip(mirrored, _boundary_environments(mirrored, dtype, rng)):
        block_rank = len(environment)
        size = core.shape[1]

        # The block's states times the modes of the new axis span the enlarged block.
        mode_count = max(_CHEAP_ROWS // block_rank, count + 1)
        modes = _axis_modes(core, environment, boundaries, mode_count, rng)
        enlarged = np.kron(np.eye(block_rank, dtype=dtype), modes)
        rows = enlarged.shape[1]
        half = half_product(environment, core, enlarged.reshape(block_rank, size, rows))
        enlarged_environment = dense.matmul(dense.adjoint(enlarged), half).reshape(rows, -1, rows)

        if len(cores) == len(mirrored) - 1:
            basis = np.linalg.eigh(enlarged_environment[:, 0])[1][:, :count]
        else:
            matrices = np.einsum("sbr,bm->msr", enlarged_environment, boundaries[:, : _boundary_count(rows)])
            basis = _common_lowest_states(matrices, count, rank)
        cores.append(dense.matmul(enlarged, basis).reshape(block_rank, size, -1))
        environment = np.tensordot(basis.conj(), enlarged_environment @ basis, (0, 0))
    return [core.T for core in reversed(cores)]


def _boundary_count(rows: int) -> int:
    """How many boundary states an eigenproblem of this size can afford. They come in pairs."""
    pairs = _BOUNDARY_STATES // 2 // math.ceil(rows / _CHEAP_ROWS)
    return max(2 * pairs, _MIN_BOUNDARY_STATES)


def _common_lowest_states(matrices: np.ndarray, count: int, rank: int) -> np.ndarray:
    """At most `rank` orthonormal columns that come nearest to holding the `count` lowest vectors of every matrix."""
    if matrices.shape[1] <= rank:
        return np.eye(matrices.shape[1], dtype=matrices.dtype)
    vectors = np.linalg.eigh(matrices)[1][:, :, : count + 1]
    vectors[:, :, count:] *= _SPARE_LEVEL_WEIGHT
    states, weights, _ = ranges.svd(np.hstack(list(vectors)))
    # The eigenvectors of close levels have only half the digits, so a direction with a smaller weight is noise.
    noise = math.sqrt(dense.epsilon(matrices.dtype))
    return states[:, : min(rank, ranges.rank_for(weights, noise))]


def _boundary_environments(operator: Sequence[Core], dtype: np.dtype, rng: np.random.Generator) -> list[np.ndarray]:
    """For each bond, the right environments of the product states: a row for each channel and a column for each state.

    The columns come in pairs that differ on the next axis, so that any first few pull the block in opposite directions.
    """
    half = _BOUNDARY_STATES // 2
    numbers = np.arange(half)
    environment = np.ones((1, _BOUNDARY_STATES), dtype)
    by_bond = [environment]
    # Basis state m takes the digits of m on successive axes. This is the place value of the next digit.
    place = 1
    for core in operator[:0:-1]:
        size = core.shape[1]
        if place * size > half:
            place = 1

        states = dense.gaussian(rng, (size, _BOUNDARY_STATES), dtype).astype(dtype)
        if dtype.kind == "c":
            states += 1j * dense.gaussian(rng, states.shape, dtype)
        if size <= MAX_SHORT_AXIS:
            # These serve a chain that is diagonal in another basis. On a grid, the random states stay.
            states[:, half:] = _extreme_states(core, environment[:, half::2], rng)
        digits = numbers // place % size
        states[:, :half] = np.arange(size)[:, None] == rng.permutation(size)[digits]
        states = states / dense.column_norms(states)

        images = core.flipped.times(environment[:, None, :] * states)
        environment = np.einsum("aim,im->am", images, states.conj())
        basis_pairs = np.argsort(numbers % place, kind="stable").reshape(-1, 2)
        other_pairs = half + numbers.reshape(-1, 2)
        by_bond.append(environment[:, np.hstack([basis_pairs, other_pairs]).ravel()])
        place *= size
    return by_bond[::-1]


def _extreme_states(core: Core, environments: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    """For each right environment, the lowest and the highest eigenvector of a random mixture of the axis's terms."""
    # With heavy-tailed weights, one term usually dominates.
    weights = rng.standard_cauchy((core.shape[0], environments.shape[1])).astype(environments.real.dtype)
    matrices = np.einsum("am,aijb,bm->mij", weights, core.to_dense(), environments)
    vectors = np.linalg.eigh(matrices + matrices.conj().swapaxes(1, 2))[1]
    return np.hstack(list(vectors[:, :, [0, -1]]))


def _axis_modes(
    core: Core, environment: np.ndarray, boundaries: np.ndarray, count: int, rng: np.random.Generator
) -> np.ndarray:
    """At most `count` columns that stand for an axis: its lowest states between block states and boundary states."""
    size = core.shape[1]
    dtype = environment.dtype
    if size <= count:
        return np.eye(size, dtype=dtype)
    if size > _MAX_DIAGONALISED_AXIS:
        columns = np.hstack([np.ones((size, 1), dtype), dense.gaussian(rng, (size, count - 1), dtype)])
        return triangular.qr(columns)[0]

    samples = _boundary_count(size)
    lefts = np.einsum("sas->as", environment)[:, rng.integers(len(environment), size=samples)]
    rights = boundaries[:, rng.permutation(_BOUNDARY_STATES)[:samples]]
    weights = np.einsum("am,atb,bm->mt", lefts, core.coefficients, rights)
    matrices = np.tensordot(weights, np.array([factor.dense() for factor in core.factors]), 1).astype(dtype)
    vectors = np.linalg.eigh(matrices)[1][:, :, :count]
    vectors = vectors * _MODE_DECAY ** np.arange(count, dtype=environment.real.dtype)
    return ranges.svd(np.hstack(list(vectors)))[0][:, :count]
