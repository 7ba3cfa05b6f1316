"""Refusal of bad input, at once and with the cause.

A `require_` function only raises. An `as_` function also returns its argument in the form that we compute with.
"""

import inspect
import math
import numbers
from collections.abc import Sequence
from typing import Any

import numpy as np
from numpy.typing import DTypeLike

from lowrank.errors import InputError, InputTypeError

# Half the digits of float64: well above rounding error, and below the error of most models.
DEFAULT_RTOL = 1e-8
# A count of eight digits or more is easier to read with an exponent.
_MIN_SCIENTIFIC_COUNT = 10**7
# Budgets are often large and round, and so are written like 1e4. For any other count, a float suggests a mistake.
_BUDGETS = frozenset({"maxiter", "max_evaluations", "test_points"})
_LAPACK_DTYPES = frozenset(np.dtype(each) for each in (np.float32, np.float64, np.complex64, np.complex128))


def float_dtype(*dtypes: DTypeLike) -> np.dtype:
    """The LAPACK type that holds all of `dtypes`. Integers and booleans count as float64."""
    promoted = []
    for dtype in [np.dtype(each) for each in dtypes]:
        if dtype.kind not in "biufc":
            raise InputTypeError(f"expected numbers, got entries of type {dtype}")
        is_integral = dtype.kind in "biu"
        promoted.append(np.dtype(np.float64) if is_integral else dtype)
    common = np.result_type(np.float32, *promoted)
    if common.type in (np.longdouble, np.clongdouble):
        raise InputTypeError(f"{common} is not supported: convert to float64 or complex128")
    return common


def require_finite(values: np.ndarray, name: str) -> None:
    require_unmasked(values, name)
    if not np.isfinite(values).all():
        raise InputError(f"{name} contains NaN or infinity: remove or replace those entries")


def has_masked_entries(values: Any) -> bool:
    """Whether `values`, or anything in its nested lists and tuples, is a masked array that hides an entry."""
    if isinstance(values, np.ma.MaskedArray):
        return bool(np.count_nonzero(np.ma.getmask(values)))
    if not isinstance(values, list | tuple):
        return False
    # Looking at the types first spares a long list of numbers one call for each number.
    kinds = set(map(type, values))
    if not any(issubclass(kind, np.ma.MaskedArray | list | tuple) for kind in kinds):
        return False
    return any(map(has_masked_entries, values))


def require_unmasked(values: Any, name: str) -> None:
    """Call this before any conversion: `numpy.asarray` drops a mask, and exposes whatever lies under it."""
    if has_masked_entries(values):
        raise InputError(
            f"{name} has masked entries, which hold no data: leave them out, or give them values with .filled(value)"
        )


def unmasked(values: Any, name: str) -> np.ndarray:
    """`numpy.asarray(values)`, unless that would read through a mask. The entries may be of any type."""
    require_unmasked(values, name)
    try:
        return np.asarray(values)
    except ValueError as error:
        raise InputError(f"{name} is not a rectangular array: {error}") from error


def floating(array: np.ndarray, name: str) -> np.ndarray:
    """`array` in a LAPACK type and without a mask. Unlike `as_array` it reads no entry, so it suits inner loops."""
    if type(array) is not np.ndarray:
        require_unmasked(array, name)
    elif array.dtype in _LAPACK_DTYPES:
        return array
    return np.asarray(array, float_dtype(array.dtype))


def as_numbers(values: Any, name: str) -> np.ndarray:
    """`values` as an array of numbers without a mask. An array keeps its type, and its entries are not read."""
    is_sparse = hasattr(values, "toarray")
    array = unmasked(values.toarray() if is_sparse else values, name)
    if array.dtype.kind not in "biufc":
        raise InputTypeError(
            f"{name} must be an array of numbers, not {type(values).__name__} with dtype {array.dtype}"
        )
    return array


def as_array(values: Any, name: str, ndim: int | None = None) -> np.ndarray:
    """`values` as a finite floating-point array without a mask, which may share memory with the input."""
    array = as_numbers(values, name)
    if ndim is not None and array.ndim != ndim:
        raise InputError(f"{name} must have {ndim} dimensions, but has shape {array.shape}")
    array = array.astype(float_dtype(array.dtype), copy=False)
    require_finite(array, name)
    return array


def frozen(array: np.ndarray) -> np.ndarray:
    """A read-only view."""
    view = array.view()
    view.flags.writeable = False
    return view


def is_list(value: object) -> bool:
    """Whether it is a list, a tuple, a range or an array with an axis. A string is none."""
    return isinstance(value, list | tuple | range) or (isinstance(value, np.ndarray) and value.ndim > 0)


def is_scalar(value: Any) -> bool:
    return isinstance(value, numbers.Number | np.bool_) or (isinstance(value, np.ndarray) and value.ndim == 0)


def as_scalar(value: Any) -> complex:
    """A finite Python number, so that float32 data stays float32 when multiplied by it."""
    number: complex
    if isinstance(value, float):  # the common case in inner loops, which includes NumPy's float64
        number = float(value)
    elif isinstance(value, complex):
        number = complex(value)
    else:
        require_unmasked(value, "a number in a sum or a product")
        number = complex(value) if np.iscomplexobj(value) else float(value)
    if not math.isfinite(abs(number)):
        raise InputError(f"a number in a sum or a product must be finite, not {number}")
    return number


def require_same_shape(first: tuple, second: tuple) -> None:
    if first != second:
        raise InputError(f"shapes {first} and {second} do not match")


def require_chain(shapes: Sequence[tuple[int, ...]]) -> None:
    """Refuse cores of these shapes unless they form a train."""
    if not shapes or shapes[0][0] != 1 or shapes[-1][-1] != 1:
        ends = f"; got shapes {shapes[0]} and {shapes[-1]}" if shapes else ""
        raise InputError(f"need at least one core, with rank 1 before the first and after the last{ends}")
    for k, shape in enumerate(shapes):
        if not all(shape[1:-1]):
            raise InputError(f"core {k} has shape {shape}, with an axis of size 0")
        if k > 0 and shapes[k - 1][-1] != shape[0]:
            raise InputError(f"the ranks of cores {k - 1} and {k} do not match: shapes {shapes[k - 1]} and {shape}")


def require_count(value: Any, name: str, least: int) -> None:
    if isinstance(value, bool) or not isinstance(value, numbers.Integral) or value < least:
        raise InputError(f"{name} must be an integer of at least {least}, not {value!r}")


def as_count(value: Any, name: str, least: int) -> int:
    """A Python integer. Arithmetic on a NumPy integer overflows, often without a warning."""
    if name in _BUDGETS and isinstance(value, float | np.floating) and float(value).is_integer():
        value = int(value)
    require_count(value, name, least)
    return int(value)


def require_shape(shape: Any) -> None:
    require_unmasked(shape, "shape")
    if np.ndim(shape) != 1 or not len(shape):
        raise InputError(f"shape needs a size for each of at least one axis, not {shape!r}")
    for size in shape:
        require_count(size, "each size in shape", 1)


def as_shape(shape: Any) -> tuple[int, ...]:
    """Positive Python integers, whose product cannot overflow."""
    require_shape(shape)
    return tuple(int(size) for size in shape)


def require_tolerance(value: Any, name: str) -> None:
    if not isinstance(value, numbers.Real) or not 0 <= float(value) < math.inf:
        raise InputError(f"{name} must be a finite number of at least 0, not {value!r}")


def require_tolerances(rtol: float, atol: float = 0.0, max_rank: int | None = None) -> None:
    require_tolerance(rtol, "rtol")
    require_tolerance(atol, "atol")
    if max_rank is not None:
        require_count(max_rank, "max_rank", 0)


def as_tolerances(rtol: float, atol: float = 0.0, max_rank: int | None = None) -> tuple[float, float, int | None]:
    """Python numbers. A float32 tolerance would turn its product with a float64 norm into a float32."""
    require_tolerances(rtol, atol, max_rank)
    return float(rtol), float(atol), None if max_rank is None else int(max_rank)


def require_instance(value: Any, kind: type, name: str) -> None:
    if not isinstance(value, kind):
        raise InputTypeError(f"{name} must be a {kind.__name__}, not {type(value).__name__}")


def scientific(count: int) -> str:
    """A count for people to read, even one beyond the range of a float."""
    if count < _MIN_SCIENTIFIC_COUNT:
        return f"{count:,}"
    exponent = math.floor(math.log10(count))
    return f"{count / 10**exponent:.1f}e{exponent}"


def takes_arguments(function: Any, count: int) -> bool:
    """False only if `function` certainly cannot be called with `count` positional arguments."""
    try:
        inspect.signature(function).bind(*range(count))
    except TypeError:
        return False
    except ValueError:  # a compiled function may have no signature
        pass
    return True


def as_indices(value: Any, shape: tuple[int, ...], name: str) -> np.ndarray:
    """Integers of shape (m, d) within `shape`."""
    array = np.atleast_2d(unmasked(value, name))
    if array.dtype.kind not in "iu" or array.shape[1:] != (len(shape),):
        raise InputError(
            f"{name} must be integers of shape (m, {len(shape)}), not {array.dtype} of shape {array.shape}"
        )
    is_outside = ((array >= shape) | (array < 0)).any(axis=1)
    if is_outside.any():
        first_outside = tuple(array[is_outside.argmax()].tolist())
        raise InputError(f"{name} has {first_outside}, out of range for the shape {shape}")
    return array.astype(np.int64)
