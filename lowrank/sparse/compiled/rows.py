"""One row or column of a sparse matrix times a block of columns, with a row of the block kept in vector registers.

numba's own loop loads and stores that row at every entry, which takes about three times as long.
"""

from collections.abc import Iterator
from typing import Any

from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic

_intrinsic: Any = intrinsic  # numba supplies the first argument, which a type checker cannot know
_COUNTS = 32, 16, 8, 4, 1  # columns at a time; 32 doubles fill half of AVX2's registers


class _Code:
    """Writes LLVM's instructions for a function whose arguments begin with a sparse line and a block."""

    def __init__(self, context: Any, builder: Any, signature: Any, arguments: Any) -> None:
        self._context, self.builder, self._kinds, self._arguments = context, builder, signature.args, arguments
        self._number = context.get_value_type(signature.args[1].dtype)

    def index(self, k: int) -> Any:
        return self._context.cast(self.builder, self._arguments[k], self._kinds[k], types.intp)

    def _array(self, k: int) -> Any:
        return self._context.make_array(self._kinds[k])(self._context, self.builder, self._arguments[k])

    def _place(self, k: int, *indices: Any) -> Any:
        return cgutils.get_item_pointer(self._context, self.builder, self._kinds[k], self._array(k), indices)

    def strips(self) -> Iterator[None]:
        """Loops over the block's columns, from the widest strips to single ones."""
        builder, start = self.builder, cgutils.intp_t(0)
        width = builder.extract_value(self._array(4).shape, 1)
        for count in _COUNTS:
            self.vector, end = ir.VectorType(self._number, count), builder.and_(width, cgutils.intp_t(-count))
            with cgutils.for_range_slice(builder, start, end, cgutils.intp_t(count)) as (self._start, _):
                yield
            start = end

    def entries(self) -> Iterator[tuple[Any, Any]]:
        builder = self.builder
        with cgutils.for_range_slice(builder, self.index(2), self.index(3), cgutils.intp_t(1)) as (entry, _):
            index = self._context.cast(builder, builder.load(self._place(0, entry)), self._kinds[0].dtype, types.intp)
            yield index, builder.load(self._place(1, entry))

    def _strip(self, k: int, row: Any) -> Any:
        return self.builder.bitcast(self._place(k, row, self._start), self.vector.as_pointer())

    def load(self, k: int, row: Any) -> Any:
        return self.builder.load(self._strip(k, row), align=4)

    def store(self, k: int, row: Any, value: Any) -> None:
        self.builder.store(value, self._strip(k, row), align=4)

    def plus_multiple(self, total: Any, scalar: Any, other: Any) -> Any:
        builder, everywhere = self.builder, ir.VectorType(cgutils.int32_t, self.vector.count)(None)
        single = builder.insert_element(self.vector(None), scalar, cgutils.int32_t(0))
        product = builder.fmul(builder.shuffle_vector(single, single, everywhere), other, flags=["contract"])
        return builder.fadd(total, product, flags=["contract"])


def _agree(values: Any, *blocks: Any) -> bool:
    return all(block.dtype == values.dtype and block.layout == "C" for block in blocks)


def _gather(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
    code = _Code(context, builder, signature, arguments)
    for _ in code.strips():
        total = cgutils.alloca_once_value(builder, code.vector(None))
        for row, value in code.entries():
            builder.store(code.plus_multiple(builder.load(total), value, code.load(4, row)), total)
        code.store(8, code.index(9), code.plus_multiple(code.load(6, code.index(7)), arguments[5], builder.load(total)))
    return context.get_dummy_value()


def _scatter(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
    code = _Code(context, builder, signature, arguments)
    for _ in code.strips():
        source = code.plus_multiple(code.vector(None), arguments[5], code.load(4, code.index(6)))
        for row, value in code.entries():
            code.store(7, row, code.plus_multiple(code.load(7, row), value, source))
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
