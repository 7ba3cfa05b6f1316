"""Operator cores of minimal rank, found by removing linear dependence.

An SVD would drop terms that are small in the Frobenius norm, where a projector on 50 axes is 10¹⁵ times smaller than
the identity and no less important. Choosing independent columns judges each term at its own scale, and keeps sparsity.
"""

from collections.abc import Hashable, Sequence
from functools import cache
from typing import Any

import numpy as np

from lowrank.kernels import ranges
from lowrank.operators.cores import Core, SplitCore
from lowrank.operators.dependence import independent_factors
from lowrank.operators.factor import Factor


def _backward_pass(factors: list[list[Factor]], arrays: list[np.ndarray], dtype: np.dtype) -> list[Core]:
    for k in reversed(range(1, len(arrays))):
        chosen, mixing = ranges.independent_columns(arrays[k].reshape(len(arrays[k]), -1).T)
        arrays[k], arrays[k - 1] = arrays[k][chosen], arrays[k - 1] @ mixing.T
    known: dict[tuple, Core] = {}  # the equal cores of a uniform chain share what they find out about themselves
    return [
        known.setdefault((*own, array.shape, array.tobytes()), SplitCore(own, array.astype(dtype)))
        for own, array in zip(factors, arrays)
    ]


def from_terms(terms: Sequence[Any], dtype: np.dtype) -> list[Core]:
    """The cores of a sum of Kronecker products."""
    # Terms that agree from some axis on share a tail there. tails[k] lists (factor on axis k, tail on axis k + 1).
    tails: list[list[tuple[int, int]]] = []
    bases: list[tuple[list[Factor], np.ndarray]] = []
    own_tail, basis_of = [0] * len(terms), cache(independent_factors)
    first: dict[Hashable, Factor] = {}
    for factors in reversed(list(zip(*(term.factors for term in terms)))):
        equal = {factor: first.setdefault(factor.fingerprint, factor) for factor in dict.fromkeys(factors)}
        number = {factor: k for k, factor in enumerate(dict.fromkeys(equal.values()))}
        same = {factor: number[equal[factor]] for factor in equal}
        pairs = list(zip(map(same.__getitem__, factors), own_tail))
        places = {pair: k for k, pair in enumerate(dict.fromkeys(pairs))}
        own_tail = [places[pair] for pair in pairs]
        tails.insert(0, list(places))
        bases.insert(0, basis_of(tuple(number)))
    carried, arrays = np.zeros((1, len(tails[0])), np.result_type(dtype, float)), []
    np.add.at(carried[0], own_tail, [term.weight for term in terms])
    for axis, (_, mixing) in enumerate(bases):
        factor, following = np.array(tails[axis]).T
        columns = np.zeros((following.max() + 1, len(carried), len(mixing)), np.result_type(carried, mixing))
        np.add.at(columns, following, carried.T[:, :, None] * mixing.T[factor][:, None, :])
        chosen, carried = ranges.independent_columns(columns.reshape(len(columns), -1).T)
        arrays.append(columns[chosen].transpose(1, 2, 0))
    return _backward_pass([factors for factors, _ in bases], arrays, dtype)


def reduced(cores: Sequence[Core], dtype: np.dtype) -> list[Core]:
    """The same operator at minimal rank."""
    factors, arrays, carried = [], [], np.ones((1, 1))
    for core in cores:
        own, mixing = independent_factors(core.factors)
        array = mixing @ np.tensordot(carried, core.coefficients, 1)
        chosen, carried = ranges.independent_columns(array.reshape(-1, array.shape[2]))
        factors.append(own)
        arrays.append(array[:, :, chosen])
    return _backward_pass(factors, arrays, dtype)
