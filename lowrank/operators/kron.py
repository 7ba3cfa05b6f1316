"""The Kronecker product, which joins trains or operators end to end."""

import itertools
import math
from collections.abc import Sequence
from typing import overload

import numpy as np

from lowrank.errors import InputError, InputTypeError
from lowrank.formats.train.train import TensorTrain
from lowrank.operators.kronecker import KroneckerOperator, Term
from lowrank.operators.train import TTOperator
from lowrank.runtime.calls import within_a_call


@overload
def kron(*parts: TensorTrain) -> TensorTrain: ...
@overload
def kron(*parts: TTOperator) -> TTOperator: ...
@overload
def kron(*parts: KroneckerOperator | TTOperator) -> KroneckerOperator | TTOperator: ...
def kron(*parts: TensorTrain | KroneckerOperator | TTOperator) -> TensorTrain | KroneckerOperator | TTOperator:
    """The Kronecker (tensor) product of trains, or of operators.

    The result has the axes of the first part, then those of the second, and so on. It is exact, and
    ``kron(A, B) @ kron(x, y)`` equals ``kron(A @ x, B @ y)``.

    Parameters
    ----------
    *parts : TensorTrain, or KroneckerOperator or TTOperator
        At least one. Either all are trains, or all are operators.

    Returns
    -------
    TensorTrain, KroneckerOperator or TTOperator
        Kronecker operators give a ``KroneckerOperator`` if that has no more terms than they have together, as when all
        but one have a single term. Any other operators give a ``TTOperator``, with rank 1 between the parts. Sparse and
        matrix-free factors stay so.

    Raises
    ------
    InputError
        If there is no part.
    InputTypeError
        If trains and operators are mixed, or a part is neither.

    Examples
    --------
    The Laplacian on a grid of 1024 by 1024 points, in QTT format:

    >>> import lowrank as lr
    >>> D, I = lr.qtt.laplacian(10), lr.TTOperator.identity([2] * 10)
    >>> A = lr.kron(D, I) + lr.kron(I, D)
    >>> A.shape, max(A.ranks)
    ((1048576, 1048576), 4)
    """
    if not parts:
        raise InputError("kron needs at least one train or operator")
    trains = [part for part in parts if isinstance(part, TensorTrain)]
    if len(trains) == len(parts):
        return TensorTrain._adopt([core for train in trains for core in train.cores])
    operators = [part for part in parts if isinstance(part, KroneckerOperator | TTOperator)]
    if len(operators) < len(parts):
        names = " and ".join(dict.fromkeys(type(part).__name__ for part in parts))
        raise InputTypeError(
            f"kron joins either TensorTrains, or KroneckerOperators and TTOperators, not {names}: give each as an "
            "argument, an array as TensorTrain.from_dense(array), and a matrix as KroneckerOperator([[matrix]])"
        )
    with within_a_call():
        sums = [part for part in operators if isinstance(part, KroneckerOperator)]
        terms = _multiplied_out(sums) if len(sums) == len(operators) else None
        if terms is not None:
            return KroneckerOperator._adopt(terms)._sharing_factors_with(*sums)
        chains = [part.to_tt() if isinstance(part, KroneckerOperator) else part for part in operators]
        return TTOperator._adopt([core for chain in chains for core in chain._cores])._sharing_factors_with(*chains)


def _multiplied_out(sums: Sequence[KroneckerOperator]) -> list[Term] | None:
    """The terms of the product, or None if they outnumber those of `sums`, or a weight leaves the range of floats."""
    term_lists = [each._terms for each in sums]
    counts = [len(terms) for terms in term_lists]
    if math.prod(counts) > sum(counts):
        return None
    limits = np.finfo(np.result_type(*{each.dtype for each in sums}))
    products = []
    for choice in itertools.product(*term_lists):
        weight: complex = 1.0
        for term in choice:
            is_zero = weight == 0 or term.weight == 0
            weight *= term.weight
            if not is_zero and not float(limits.tiny) <= abs(weight) <= float(limits.max):
                return None
        products.append(Term(weight, tuple(factor for term in choice for factor in term.factors)))
    return products
