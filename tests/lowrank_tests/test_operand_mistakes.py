"""Operands that are nearly right work, or get a message that says what to write."""

import operator

import numpy as np
import pytest
import scipy.sparse as sp

import lowrank as lr

P = lr.KroneckerOperator([[np.diag([1.0, 2.0]), np.diag([1.0, 2.0, 3.0])]])


@pytest.mark.parametrize("combine", [operator.add, operator.sub])
@pytest.mark.parametrize("operands", [(P, np.eye(6)), (np.eye(6), P), (P.to_tt(), sp.eye_array(6))])
def test_the_sum_with_an_array_names_the_identity_operator(combine, operands):
    with pytest.raises(lr.InputTypeError, match=r"TTOperator\.identity"):
        combine(*operands)


def test_a_mass_of_another_shape_is_named():
    with pytest.raises(lr.InputError, match=r"A acts on shape \(2, 3\), but M acts on shape \(5,\)$"):
        lr.eigsh(P, M=np.eye(5))
    with pytest.raises(lr.InputError, match=r"from_dense\(M, \(2, 3\)\)"):
        lr.eigsh(P, M=np.eye(6))


def test_from_dense_speaks_of_column_shape_only_where_it_matters():
    with pytest.raises(lr.InputError, match=r"an operator on shape \(2, 2\) has \(4, 4\)$"):
        lr.TTOperator.from_dense(np.eye(6), [2, 2])
    with pytest.raises(lr.InputError, match="needs a column_shape"):
        lr.TTOperator.from_dense(np.ones((4, 6)), [2, 2])


def test_a_whole_exponent_may_be_a_float():
    x = lr.TensorTrain.from_dense(np.arange(6.0).reshape(2, 3))
    assert np.allclose((x**2.0).to_dense(), x.to_dense() ** 2)
    for exponent in (2.5, -2.0, np.inf, np.nan):
        with pytest.raises(lr.InputError, match="entrywise"):
            x**exponent


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("scale", [1e200, 1e-200])
@pytest.mark.parametrize("is_dependent", [False, True])
def test_factors_whose_ratio_overflows(scale, is_dependent):
    a, b = np.random.default_rng(0).normal(size=(2, 3, 3))
    c = a if is_dependent else b
    A = lr.KroneckerOperator([(a * scale, b / scale), (c / scale, a * scale)])
    assert np.allclose(A.to_tt().to_dense(), np.kron(a, b) + np.kron(c, a))
