"""Arrays that a user gives."""

from typing import Any

import numpy as np

import lowrank as lr


def has_masked_entries(values: Any) -> bool:
    """Whether `values`, or anything in its nested lists, is a masked array that hides an entry."""
    if isinstance(values, list | tuple):
        return any(has_masked_entries(each) for each in values if isinstance(each, np.ndarray | list | tuple))
    return isinstance(values, np.ma.MaskedArray) and bool(np.ma.is_masked(values))


def unmasked(values: Any, name: str, dtype: Any = None) -> np.ndarray:
    """`numpy.asarray(values, dtype)`, unless that would expose what lies under a mask."""
    if has_masked_entries(values):
        raise lr.InputError(
            f"{name} has masked entries, which hold no data: leave them out, or give them values with .filled(value)"
        )
    return np.asarray(values, dtype)


def masked_as_nan(values: Any) -> Any:
    """`values` with NaN for masked entries, for data that may have gaps where they are not used."""
    if isinstance(values, np.ma.MaskedArray):
        if values.dtype.kind not in "biuf" or not has_masked_entries(values):
            return values.data
        return np.ma.filled(values.astype(float), np.nan)
    if isinstance(values, list | tuple) and has_masked_entries(values):
        return [masked_as_nan(each) for each in values]
    return values
