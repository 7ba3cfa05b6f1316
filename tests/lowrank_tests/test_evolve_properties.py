"""Each method of `evolve`, forced in turn, against a dense exponential."""

import numpy as np
import pytest
from builders import dense, entries, random_train, relative_error
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.linalg import expm

import lowrank as lr

METHODS = ["expm", "TEBD", "TDVP", "Krylov", "rational Krylov", "Runge-Kutta"]
UNITARY = ["TEBD", "TDVP"]
TIMES = np.array([0.0, 0.15, 0.5])

each_method = pytest.mark.parametrize("method", METHODS)
few = settings(max_examples=max(settings().max_examples // 10, 1))
seeds = st.integers(0, 2**32 - 1)
magnitudes = st.integers(-40, 40).map(lambda exponent: 10.0**exponent)


class Case:
    """A random problem that `method` can serve, in a random one of the formats that it takes."""

    def __init__(self, method, seed):
        rng = np.random.default_rng(seed)
        self.method = method
        self.form = rng.choice(
            {"TEBD": ["train"], "TDVP": ["train", "matrix"]}.get(method, ["train", "matrix", "array"])
        )
        axes = 2 if self.form == "matrix" else int(rng.integers(3, 5 if method in UNITARY else 4))
        self.shape = rng.integers(2, 4, axes).tolist()
        dtype = complex if method in UNITARY or rng.integers(2) else float
        supports = [[k] for k in range(axes)]
        if method != "expm":
            supports += [[k, k + 1] for k in range(axes - 1)]
        if method not in ("expm", "TEBD"):
            supports.append([0, axes - 1])
        self.terms = []
        for support in supports:
            factors = {k: entries(rng, (self.shape[k],) * 2, dtype) / 3 for k in support}
            if method in UNITARY:
                factors = {k: factor + factor.conj().T for k, factor in factors.items()}
            self.terms.append((-1j if method in UNITARY else 1.0, factors))
        self.x0 = random_train(rng, self.shape, 1, dtype)
        self.forcing = None
        if method not in ("expm", *UNITARY) and rng.integers(2):
            self.forcing = random_train(rng, self.shape, 1)

    def operator(self):
        return lr.KroneckerOperator.from_terms(self.shape, self.terms)

    def exact(self, t):
        A = self.operator().to_dense()
        load = np.zeros(len(A)) if self.forcing is None else dense(self.forcing).ravel()
        augmented = np.block([[A, load[:, None]], [np.zeros((1, len(A) + 1))]])
        return (expm(t * augmented) @ np.append(dense(self.x0), 1))[:-1].reshape(self.shape)

    def in_format(self, x):
        return x if x is None or self.form == "train" else x.to_matrix() if self.form == "matrix" else x.to_dense()

    def evolve(self, times, rtol):
        max_rank = None if self.form == "array" else 100  # keeps a small tensor in its format
        x0, forcing = self.in_format(self.x0), self.in_format(self.forcing)
        result = lr.evolve(self.operator(), x0, times, rtol, forcing, method=self.method, max_rank=max_rank)
        assert result.method == self.method
        assert type(result.x) is type(x0)
        return result


@each_method
@few
@given(seed=seeds, rtol=st.sampled_from([1e-2, 1e-4, 1e-6]))
def test_the_estimate_covers_the_true_error(method, seed, rtol):
    case = Case(method, seed)
    result = case.evolve(TIMES, rtol)
    for t, x, estimate in zip(TIMES, result.states, result.errors, strict=True):
        assert relative_error(x, case.exact(t)) <= min(2 * estimate + 1e-14, rtol)


@each_method
@few
@given(seed=seeds, second=magnitudes, unit=magnitudes)
def test_units_of_time_and_state_do_not_matter(method, seed, second, unit):
    case = Case(method, seed)
    exact = case.exact(TIMES[-1])
    case.terms = [(weight / second, factors) for weight, factors in case.terms]
    case.x0 = unit * case.x0
    case.forcing = None if case.forcing is None else (unit / second) * case.forcing
    assert relative_error(case.evolve(second * TIMES, 1e-3).x, unit * exact) <= 1e-3


@each_method
@few
@given(seed=seeds, shift=st.floats(-8, 8))
def test_a_shift_of_the_operator_scales_the_state(method, seed, shift):
    case = Case(method, seed)
    case.forcing = None
    exact = case.exact(0.5)
    shift *= 1j if method in UNITARY else 1
    case.terms.append((shift, {}))
    assert relative_error(case.evolve(0.5, 1e-3).x, np.exp(0.5 * shift) * exact) <= 1e-3


@each_method
@few
@given(seed=seeds, data=st.data())
def test_the_order_of_the_axes_does_not_matter(method, seed, data):
    case = Case(method, seed)
    exact = case.exact(0.5)
    axes = list(range(len(case.shape)))
    order = axes[::-1] if method == "TEBD" else data.draw(st.permutations(axes))  # gates need their neighbours

    def permuted(x):
        return None if x is None else lr.TensorTrain([x.cores[k] for k in order])

    case.terms = [(weight, {order.index(k): f for k, f in factors.items()}) for weight, factors in case.terms]
    case.shape = [case.shape[k] for k in order]
    case.x0, case.forcing = permuted(case.x0), permuted(case.forcing)
    assert relative_error(case.evolve(0.5, 1e-3).x, exact.transpose(order)) <= 1e-3
