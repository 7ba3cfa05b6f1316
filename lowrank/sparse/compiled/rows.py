"""One row or column of a sparse matrix times a block of columns, with a row of the block kept in vector registers.

numba's own loop loads and stores that row at every entry, which takes about three times as long:
benchmarks/sparse_products.py compares them. No multiply-add is fused, so that a product has SciPy's bits.
"""

from collections.abc import Iterator
from typing import Any

from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic

_intrinsic: Any = intrinsic  # numba supplies the first argument, which a type checker cannot know
# Columns at a time. 32 doubles fill half of AVX2's registers.
_STRIP_WIDTHS = 32, 16, 8, 4, 1
# The positions of the arguments that both intrinsics have.
_INDICES, _VALUES, _FIRST, _LAST, _X, _SIGN = range(6)


class _Code:
    """Writes LLVM's instructions for a function whose arguments begin with a sparse line and a block."""

    def __init__(self, context: Any, builder: Any, signature: Any, arguments: Any) -> None:
        self._context = context
        self.builder = builder
        self._kinds = signature.args
        self._arguments = arguments
        self._number = context.get_value_type(signature.args[_VALUES].dtype)

    def index(self, k: int) -> Any:
        return self._context.cast(self.builder, self._arguments[k], self._kinds[k], types.intp)

    def _array(self, k: int) -> Any:
        return self._context.make_array(self._kinds[k])(self._context, self.builder, self._arguments[k])

    def _place(self, k: int, *indices: Any) -> Any:
        return cgutils.get_item_pointer(self._context, self.builder, self._kinds[k], self._array(k), indices)

    def strips(self) -> Iterator[None]:
        """Loops over the block's columns, from the widest strips to single ones."""
        builder = self.builder
        start = cgutils.intp_t(0)
        width = builder.extract_value(self._array(_X).shape, 1)
        for count in _STRIP_WIDTHS:
            self.vector = ir.VectorType(self._number, count)
            end = builder.and_(width, cgutils.intp_t(-count))  # rounded down to a multiple of count
            with cgutils.for_range_slice(builder, start, end, cgutils.intp_t(count)) as (self._start, _):
                yield
            start = end

    def entries(self) -> Iterator[tuple[Any, Any]]:
        builder = self.builder
        with cgutils.for_range_slice(builder, self.index(_FIRST), self.index(_LAST), cgutils.intp_t(1)) as (entry, _):
            stored = builder.load(self._place(_INDICES, entry))
            index = self._context.cast(builder, stored, self._kinds[_INDICES].dtype, types.intp)
            yield index, builder.load(self._place(_VALUES, entry))

    def _strip(self, k: int, row: Any) -> Any:
        return self.builder.bitcast(self._place(k, row, self._start), self.vector.as_pointer())

    def load(self, k: int, row: Any) -> Any:
        return self.builder.load(self._strip(k, row), align=4)

    def store(self, k: int, row: Any, value: Any) -> None:
        self.builder.store(value, self._strip(k, row), align=4)

    def plus_multiple(self, total: Any, scalar: Any, other: Any) -> Any:
        """total + scalar·other."""
        builder = self.builder
        everywhere = ir.VectorType(cgutils.int32_t, self.vector.count)(None)
        single = builder.insert_element(self.vector(None), scalar, cgutils.int32_t(0))
        product = builder.fmul(builder.shuffle_vector(single, single, everywhere), other)
        return builder.fadd(total, product)


def _agree(values: Any, *blocks: Any) -> bool:
    return all(block.dtype == values.dtype and block.layout == "C" for block in blocks)


def _gather(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
    code = _Code(context, builder, signature, arguments)
    base, source, out, target = range(_SIGN + 1, len(arguments))
    for _ in code.strips():
        total = cgutils.alloca_once_value(builder, code.vector(None))
        for row, value in code.entries():
            builder.store(code.plus_multiple(builder.load(total), value, code.load(_X, row)), total)
        result = code.plus_multiple(code.load(base, code.index(source)), arguments[_SIGN], builder.load(total))
        code.store(out, code.index(target), result)
    return context.get_dummy_value()


def _scatter(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
    code = _Code(context, builder, signature, arguments)
    source, out = range(_SIGN + 1, len(arguments))
    for _ in code.strips():
        strip = code.plus_multiple(code.vector(None), arguments[_SIGN], code.load(_X, code.index(source)))
        for row, value in code.entries():
            code.store(out, row, code.plus_multiple(code.load(out, row), value, strip))
    return context.get_dummy_value()


@_intrinsic
def add_row(context, columns, values, first, last, x, sign, base, source, out, target):  # type: ignore[no-untyped-def]
    """out[target] = base[source] + sign·Σ values[k]·x[columns[k]], for k from `first` to before `last`."""
    signature = types.void(columns, values, first, last, x, values.dtype, base, source, out, target)
    return (signature, _gather) if _agree(values, x, base, out) else None


@_intrinsic
def spread_row(context, rows, values, first, last, x, sign, source, out):  # type: ignore[no-untyped-def]
    """out[rows[k]] += sign·values[k]·x[source], for the same k."""
    signature = types.void(rows, values, first, last, x, values.dtype, source, out)
    return (signature, _scatter) if _agree(values, x, out) else None
