"""Functions of each entry whose cores are known exactly: the real and imaginary parts, and integer powers."""

import math
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np

from lowrank.formats.train.chains import normalised, with_scale
from lowrank.formats.train.rounding import zero_cores
from lowrank.runtime.memory import require_memory

# One step of a symmetric power holds the last power, a selection from it, a product and the sum that it is added to.
_COPIES_IN_A_STEP = 4


def part(cores: Sequence[np.ndarray], imaginary: bool) -> list[np.ndarray]:
    """Real cores of the real or the imaginary part. Each bond carries both parts, so a complex train's ranks double."""
    dtype = cores[0].real.dtype
    if not np.iscomplexobj(cores[0]):
        return zero_cores(tuple(core.shape[1] for core in cores), dtype) if imaginary else list(cores)
    require_memory(4 * sum(core.size for core in cores), dtype, "a part of a complex train", "truncate it first")
    # The row (Re v, Im v) times such a core is (Re vG, Im vG).
    doubled = [np.block([[[core.real, core.imag]], [[-core.imag, core.real]]]) for core in cores]
    doubled[0] = doubled[0][:1]
    doubled[-1] = doubled[-1][:, :, 1:] if imaginary else doubled[-1][:, :, :1]
    return doubled


def power(cores: Sequence[np.ndarray], degree: int) -> list[np.ndarray]:
    """The cores of the entrywise power, for a `degree` of at least 1.

    A repeated Hadamard product has the rank r^degree, but its bond holds each monomial in the r states many times.
    Here it holds each once, so a slice of a core is the symmetric power of the train's slice.
    """
    dtype = cores[0].dtype
    ranks = [1, *(math.comb(core.shape[2] + degree - 1, degree) for core in cores)]
    sizes = [before * core.shape[1] * after for before, core, after in zip(ranks, cores, ranks[1:])]
    remedy = "truncate the train first, or round each product with multiply"
    require_memory(sum(sizes) + _COPIES_IN_A_STEP * max(sizes), dtype, "the exact power", remedy)

    cores, exponent = _equilibrated(cores)
    exponent *= degree
    powers = []
    for core in cores:
        is_scalar = core.shape[0] == core.shape[2] == 1
        raised, shift = _by_squaring(core, degree) if is_scalar else _symmetric_power(core, degree)
        powers.append(raised)
        exponent += shift
    limits = np.finfo(dtype)
    if exponent < len(cores) * (limits.minexp - limits.nmant):
        return zero_cores(tuple(core.shape[1] for core in cores), dtype)
    if exponent <= len(cores) * limits.maxexp:
        powers = with_scale(powers, exponent)
        if all(np.isfinite(core).all() for core in powers):
            return powers
    raise OverflowError(f"the power {degree} of this train is beyond the range of {dtype}: scale the train first")


def _equilibrated(cores: Sequence[np.ndarray]) -> tuple[list[np.ndarray], int]:
    """Cores in which each state of a bond has entries near 1, and the power of 2 to multiply the train by.

    A power would magnify any difference in scale between the states, until some of them underflow.
    """
    scaled_cores = []
    total_exponent = 0
    scales = np.ones(1, cores[0].real.dtype)
    for core in cores:
        weighted = scales[:, None, None] * core
        largest = np.abs(weighted).max(axis=(0, 1))
        scales = np.ldexp(np.ones_like(largest), np.frexp(largest)[1] - 1)
        scaled_cores.append(weighted / scales)
        scales, exponent = normalised(np.where(largest > 0, scales, 0))
        total_exponent += exponent
    scaled_cores[-1] *= scales
    return scaled_cores, total_exponent


def _by_squaring(core: np.ndarray, degree: int) -> tuple[np.ndarray, int]:
    """The power of each entry, with a power of 2 kept apart."""
    raised = np.ones_like(core)
    exponent = 0
    for bit in f"{degree:b}":
        square = raised * raised
        raised, shift = normalised(square * core if bit == "1" else square)
        exponent = 2 * exponent + shift
    return raised, exponent


class _Monomials(NamedTuple):
    """Those of one degree, in colexicographic order. Each is a `parent` of one degree less times its last variable."""

    parents: np.ndarray
    last_variables: np.ndarray
    products: np.ndarray  # at [p, a], the number of monomial p of one degree less times variable a


def _monomials(variables: int, degree: int) -> Iterator[_Monomials]:
    """For each degree from 1 to `degree`."""
    each = np.arange(variables)
    lower = _Monomials(np.zeros(1, int), np.zeros(1, int), np.zeros((1, variables), int))
    # How many monomials end in each variable. Their parents are the first so many of one degree less.
    counts = np.ones(variables, int)
    for _ in range(degree):
        starts = np.cumsum(counts) - counts
        last = lower.last_variables[:, None]
        appended = starts + np.arange(len(last))[:, None]
        inserted = starts[last] + lower.products[lower.parents]
        last_variables = np.repeat(each, counts)
        parents = np.arange(len(last_variables)) - starts[last_variables]
        lower = _Monomials(parents, last_variables, np.where(each >= last, appended, inserted))
        yield lower
        counts = np.cumsum(counts)


def _symmetric_power(core: np.ndarray, degree: int) -> tuple[np.ndarray, int]:
    """The core that maps the monomials of a row v to those of v @ core[:, i], with a power of 2 kept apart."""
    r, n, s = core.shape
    raised = np.ones((1, n, 1), core.dtype)
    exponent = 0
    for before, after in zip(_monomials(r, degree), _monomials(s, degree)):
        parents = raised[:, :, after.parents]
        raised = np.zeros((len(before.parents), n, len(after.parents)), core.dtype)
        for a in range(r):
            raised[before.products[:, a]] += parents * core[a][:, after.last_variables]
        raised, shift = normalised(raised)
        exponent += shift
    return raised, exponent
