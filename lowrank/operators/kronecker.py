"""Sums of Kronecker products."""

import itertools
import math
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property, reduce
from typing import Any, NamedTuple, Self

import numpy as np
import scipy.sparse as sp

from lowrank import checks
from lowrank.algebra import Sum
from lowrank.errors import InputError
from lowrank.formats.matrix import LowRankMatrix
from lowrank.formats.train.contractions import axis_number
from lowrank.formats.train.train import abridged
from lowrank.kernels import dense
from lowrank.operators import minimal
from lowrank.operators.axes import AxisOperator
from lowrank.operators.base import Operator
from lowrank.operators.cores import Core
from lowrank.operators.factor import Factor
from lowrank.operators.kinds import MatrixLike
from lowrank.operators.train import TTOperator
from lowrank.runtime.memory import require_memory
from lowrank.sparse import spmm


class Term(NamedTuple):
    weight: complex
    factors: tuple[Factor, ...]


@dataclass
class _Parts:
    """Replaced all at once, so that no thread sees the terms of one state with the cores of another."""

    terms: tuple[Term, ...]
    factors: tuple[Factor, ...]
    dtype: np.dtype

    @cached_property
    def cores(self) -> tuple[Core, ...]:
        return tuple(minimal.from_terms(self.terms, self.dtype))


class KroneckerOperator(AxisOperator):
    """A sum of `terms`, each a Kronecker product in which factor k acts on axis k.

    `KroneckerOperator([(A, B), (C, D)])` maps X to A X Bᵀ + C X Dᵀ, and equals kron(A, B) + kron(C, D) on
    `X.ravel()`. A factor is an array, a sparse matrix, a LinearOperator, or None for the identity. Factors are shared
    with the caller, not copied, and each call sees them as they then are.
    """

    def __init__(self, terms: Iterable[Sequence[MatrixLike | Factor | None]]) -> None:
        given = list(terms)
        if not given or not all(isinstance(term, tuple | list) and term for term in given):
            raise InputError("expected a list of terms, each a tuple with one factor per axis, as in [(A, B), (C, D)]")
        if len(counts := {len(term) for term in given}) > 1:
            raise InputError(f"every term needs the same number of factors, got {sorted(counts)}")
        known = Factor.shared(
            (f"factor {axis} of term {index}", matrix)
            for index, term in enumerate(given)
            for axis, matrix in enumerate(term)
        )
        axes = [[known.get(id(matrix)) for matrix in matrices] for matrices in zip(*given)]
        dtype = np.result_type(np.float32, *{factor.dtype for factor in known.values()})
        filled = [_with_identities(factors, axis, dtype) for axis, factors in enumerate(axes)]
        self._set_terms(Term(1.0, factors) for factors in zip(*filled))

    @classmethod
    def from_terms(cls, shape: Sequence[int], terms: Iterable[tuple[complex, Mapping[int, MatrixLike]]]) -> Self:
        """The operator on tensors of this `shape` that is the sum of `terms`, each (weight, {axis: matrix, ...}).

        A term is the identity on the axes that it does not name.
        """
        checks.require_shape(shape)
        given = list(terms)
        if not given or not all(
            isinstance(t, tuple | list) and len(t) == 2 and isinstance(t[1], Mapping) for t in given
        ):
            raise InputError("expected a list of terms, each a pair such as (0.5, {0: A, 3: B})")
        named = ((f"factor {axis} of term {k}", m) for k, (_, term) in enumerate(given) for axis, m in term.items())
        known = Factor.shared(named)
        dtype = np.result_type(np.float32, *{factor.dtype for factor in known.values()} or {np.dtype(float)})
        identities, made = [Factor.identity(n, dtype) for n in shape], []
        for index, (weight, term) in enumerate(given):
            factors = list(identities)
            for axis, matrix in ((axis_number(axis, len(shape)), m) for axis, m in term.items() if m is not None):
                if factors[axis] is not identities[axis]:
                    raise InputError(f"term {index} names axis {axis} twice")
                factors[axis] = known[id(matrix)]
                if factors[axis].shape != identities[axis].shape:
                    raise InputError(
                        f"term {index} has shape {factors[axis].shape} on axis {axis}, of size {shape[axis]}"
                    )
            made.append(Term(checks.as_scalar(weight), tuple(factors)))
        return cls._adopt(made)

    def _set_terms(self, terms: Iterable[Term]) -> None:
        given = tuple(terms)
        self._set_shapes(*zip(*(factor.shape for factor in given[0].factors)))
        factors = tuple(dict.fromkeys(factor for term in given for factor in term.factors))
        self.dtype = np.result_type(*{factor.dtype for factor in factors}, *(term.weight for term in given))
        self._parts = _Parts(given, factors, self.dtype)

    def _factors(self) -> Iterable[Factor]:
        return self._parts.factors

    def _follow_changes(self) -> None:
        self._set_terms(Term(weight, tuple(f.current() for f in factors)) for weight, factors in self._parts.terms)

    @property
    def _terms(self) -> tuple[Term, ...]:
        self._look()
        return self._parts.terms

    @property
    def _cores(self) -> tuple[Core, ...]:
        self._look()
        return self._parts.cores

    @classmethod
    def _adopt(cls, terms: Iterable[Term]) -> Self:
        operator = cls.__new__(cls)
        operator._set_terms(terms)
        return operator

    @property
    def terms(self) -> list[tuple[MatrixLike, ...]]:
        """The factors of each term, with any scalar multiplied into the first. They are read-only."""
        return [
            (first.exposed() if weight == 1 else weight * first.matrix, *(factor.exposed() for factor in rest))
            for weight, (first, *rest) in self._terms
        ]

    def to_tt(self) -> TTOperator:
        """The same operator as a TTOperator of minimal ranks. Sparse factors stay sparse."""
        return TTOperator._adopt(self._cores)._made_of(self, by_entries=True)

    def _apply(self, x: Any) -> Any:
        if isinstance(x, np.ndarray):
            return self._times_array(x)
        if not isinstance(x, LowRankMatrix):
            return self._times_train(x)
        self._require_accepts(x.shape)
        terms = self._terms
        what = f"the exact product, of rank {len(terms) * x.rank:,},"
        entries = sum(self.row_shape) * len(terms) * x.rank
        require_memory(entries, x.dtype, what, "truncate the operand, or solve by projection")
        products = (LowRankMatrix._adopt(a.times(x.left), b.times(x.right)) for _, (a, b) in terms)
        return Sum(tuple(term.weight for term in terms), tuple(products))

    def _times_tensor(self, x: np.ndarray) -> np.ndarray:
        out = np.zeros(self.row_shape, np.result_type(self.dtype, x))
        self._add_product(x, out)
        return out

    def _add_product(self, x: np.ndarray, out: np.ndarray) -> None:
        """Add the product to the C-ordered `out`, touching only the filled rows of a nearly empty factor."""
        for weight, (first, *rest) in self._terms:
            if len(rest) == 1 and first.filled_rows:
                rows, filled = first.filled_rows
                out[rows] += rest[0].along(spmm.product(weight * filled, x), 1)
            elif len(rest) == 1 and rest[0].filled_rows:
                columns, filled = rest[0].filled_rows
                spmm.add_to_columns(out, columns, first.times(spmm.times_transposed(x, weight * filled)))
            else:
                product = x
                for axis, factor in enumerate(rest, 1):
                    product = factor.along(product, axis)
                if first.is_identity or weight != 1:
                    dense.add_scaled(out, weight, first.along(product, 0))
                elif out.size and product.size:
                    first.times(product.reshape(len(product), -1), add_to=out.reshape(len(out), -1))

    @property
    def T(self) -> Self:
        return self._adopt(Term(weight, tuple(f.T for f in factors)) for weight, factors in self._parts.terms)._made_of(
            self
        )

    def conj(self) -> Self:
        return self._adopt(
            Term(w.conjugate(), tuple(f.conj() for f in factors)) for w, factors in self._parts.terms
        )._made_of(self)

    def _plus(self, other: Operator) -> Operator:
        if not isinstance(other, KroneckerOperator):
            return self.to_tt() + other if isinstance(other, TTOperator) else super()._plus(other)
        self._require_same_axes(other)
        return self._adopt(self._parts.terms + other._parts.terms)._made_of(self, other)

    def _scaled(self, weight: complex) -> Self:
        return self._adopt(Term(weight * term.weight, term.factors) for term in self._parts.terms)._made_of(self)

    def _after(self, other: Operator) -> Operator:
        if not isinstance(other, KroneckerOperator):
            return self.to_tt() @ other if isinstance(other, TTOperator) else super()._after(other)
        self._require_accepts(other.row_shape)
        return self._adopt(
            Term(a.weight * b.weight, tuple(f.after(g) for f, g in zip(a.factors, b.factors)))
            for a, b in itertools.product(self._terms, other._terms)
        )._made_of(self, other, by_entries=True)

    def to_sparse(self) -> sp.csr_array:
        terms = [(weight, [sp.coo_array(f.explicit()) for f in factors]) for weight, factors in self._terms]
        entries = self.shape[0] + sum(math.prod(part.nnz for part in parts) for _, parts in terms)
        require_memory(3 * entries, self.dtype, "the assembled matrix", "apply the operator instead")
        return sp.csr_array(
            sum(weight * reduce(lambda a, b: sp.kron(a, b, "csr"), parts).astype(self.dtype) for weight, parts in terms)
        )

    def __repr__(self) -> str:
        shapes = f"{abridged(self.column_shape)} -> {abridged(self.row_shape)}"
        return f"KroneckerOperator({shapes}, terms={len(self._parts.terms)}, dtype={self.dtype})"


def _with_identities(factors: list[Factor | None], axis: int, dtype: np.dtype) -> list[Factor]:
    shapes = sorted({factor.shape for factor in factors if factor is not None})
    if not shapes:
        raise InputError(f"axis {axis} has only None, so its size is unknown: give scipy.sparse.eye_array(n) once")
    if len(shapes) > 1:
        raise InputError(f"the factors of axis {axis} differ in shape: {shapes[0]} and {shapes[1]}")
    rows, columns = shapes[0]
    if None in factors and rows != columns:
        raise InputError(f"axis {axis} has factors of shape {shapes[0]}, so None cannot stand for an identity there")
    identity = Factor.identity(rows if None in factors else 0, dtype)
    return [factor or identity for factor in factors]
