"""Operator cores of minimal rank, found by removing linear dependence in one sweep each way.

This is the delinearisation of Hubig, McCulloch and Schollwöck, "Generic construction of efficient matrix product
operators", Phys. Rev. B 95, 2017, with a pivoted QR factorisation to choose the columns.

An SVD would drop terms that are small in the Frobenius norm, where a projector on 50 axes is 10¹⁵ times smaller than
the identity and no less important. Choosing independent columns judges each term at its own scale, and keeps sparsity.
"""

from collections.abc import Hashable, Sequence
from functools import cache
from typing import Any, NamedTuple, TypeVar

import numpy as np

from lowrank.kernels import ranges
from lowrank.operators.cores import Core, SplitCore
from lowrank.operators.dependence import independent_factors
from lowrank.operators.factor import Factor

_Item = TypeVar("_Item", bound=Hashable)


class _Suffixes(NamedTuple):
    """The distinct endings of the terms, from one axis on. Each is a factor there, then a suffix of the next axis."""

    factors: tuple[Factor, ...]
    factor_numbers: np.ndarray
    next_suffixes: np.ndarray


def from_terms(terms: Sequence[Any], dtype: np.dtype) -> list[Core]:
    """The cores of a sum of Kronecker products.

    Terms that agree from some axis on share one state of the bond there. So a local Hamiltonian never has a core with
    a row for each of its terms.
    """
    axes, first_suffixes = _shared_suffixes(terms)
    basis_of = cache(independent_factors)  # most axes of a uniform chain have the same factors
    # The coefficient of each suffix, for each state of the bond before it.
    carried = np.zeros((1, len(axes[0].next_suffixes)), np.result_type(dtype, float))
    np.add.at(carried[0], first_suffixes, [term.weight for term in terms])
    bases = []
    coefficients = []
    for axis in axes:
        basis, mixing = basis_of(axis.factors)
        contributions = carried.T[:, :, None] * mixing.T[axis.factor_numbers][:, None, :]
        columns = np.zeros((axis.next_suffixes.max() + 1, len(carried), len(basis)), contributions.dtype)
        np.add.at(columns, axis.next_suffixes, contributions)
        chosen, carried = ranges.independent_columns(columns.reshape(len(columns), -1).T)
        bases.append(basis)
        coefficients.append(columns[chosen].transpose(1, 2, 0))
    return _without_dependent_rows(bases, coefficients, dtype)


def reduced(cores: Sequence[Core], dtype: np.dtype) -> list[Core]:
    """The same operator at minimal rank."""
    bases = []
    coefficients = []
    carried = np.ones((1, 1))
    for core in cores:
        basis, mixing = independent_factors(core.factors)
        in_basis = mixing @ np.tensordot(carried, core.coefficients, 1)
        chosen, carried = ranges.independent_columns(in_basis.reshape(-1, in_basis.shape[2]))
        bases.append(basis)
        coefficients.append(in_basis[:, :, chosen])
    return _without_dependent_rows(bases, coefficients, dtype)


def _numbered(items: Sequence[_Item]) -> tuple[list[_Item], list[int]]:
    """The distinct items in order of appearance, and the place of each item among those."""
    places = {item: place for place, item in enumerate(dict.fromkeys(items))}
    return list(places), [places[item] for item in items]


def _shared_suffixes(terms: Sequence[Any]) -> tuple[list[_Suffixes], list[int]]:
    """The suffixes at each axis, and for each term the number of its suffix at the first axis."""
    axes = []
    suffix_numbers = [0] * len(terms)
    first_equal: dict[Hashable, Factor] = {}
    for factors in reversed(list(zip(*(term.factors for term in terms)))):
        # There may be thousands of terms with a few factors between them, so each factor is looked at once.
        objects, object_numbers = _numbered(factors)
        distinct, numbers = _numbered([first_equal.setdefault(factor.fingerprint, factor) for factor in objects])
        factor_numbers = [numbers[k] for k in object_numbers]
        suffixes, suffix_numbers = _numbered(list(zip(factor_numbers, suffix_numbers)))
        axes.append(_Suffixes(tuple(distinct), *np.array(suffixes).T))
    return axes[::-1], suffix_numbers


def _without_dependent_rows(bases: list[list[Factor]], coefficients: list[np.ndarray], dtype: np.dtype) -> list[Core]:
    """The sweep from the right, for cores whose columns are already independent."""
    for k in reversed(range(1, len(coefficients))):
        chosen, mixing = ranges.independent_columns(coefficients[k].reshape(len(coefficients[k]), -1).T)
        coefficients[k] = coefficients[k][chosen]
        coefficients[k - 1] = coefficients[k - 1] @ mixing.T
    # The equal cores of a uniform chain become one object, so that they share their caches.
    first_equal: dict[tuple, Core] = {}
    cores = []
    for basis, array in zip(bases, coefficients):
        key = (*basis, array.shape, array.tobytes())
        cores.append(first_equal.setdefault(key, SplitCore(basis, array.astype(dtype))))
    return cores
