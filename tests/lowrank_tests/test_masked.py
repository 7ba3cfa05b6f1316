"""A masked entry is no datum. Every way into the library must refuse it, and accept a mask that hides nothing."""

import numpy as np
import pytest

import lowrank as lr
from lowrank import checks

ROW = np.ma.array([1, 0, 1], mask=[False, True, False])


@pytest.mark.parametrize("values", [ROW, [ROW, ROW], ([[1, 1, 1], ROW],), [1, np.ma.masked, 1], np.ma.masked])
def test_the_shared_checks_find_a_mask_at_any_depth(values):
    with pytest.raises(lr.InputError, match=r"data has masked entries.*filled"):
        checks.as_array(values, "data")
    with pytest.raises(lr.InputError, match="data has masked entries"):
        checks.as_indices(values, (2, 2, 2), "data")


@pytest.mark.parametrize("mask", [np.ma.nomask, False])
def test_a_mask_that_hides_nothing_is_dropped(mask):
    array = checks.as_array(np.ma.array([1.0, 2.0], mask=mask), "data")
    assert type(array) is np.ndarray
    assert array.tolist() == [1.0, 2.0]
