"""Chains with several wells or closed classes, alone and among further axes, against the GTH algorithm."""

import numpy as np
import pytest
from generators import X, event, gibbs_walk, hidden_charge
from scipy.sparse.linalg import aslinearoperator
from wells import MANY, decay, double_well, embedded, error, outcome, toggle, up

import lowrank as lr


def epidemic(n, rate):
    return [n, n], event(rate, {0: decay(n), 1: up(n) * np.arange(n)}) + event(1, {1: decay(n)})


def predation(n, rate):
    growth = up(n) * np.arange(n)
    return [n, n], event(1, {0: growth}) + event(rate, {0: decay(n), 1: growth}) + event(1, {1: decay(n)})


@pytest.mark.parametrize(
    ("chain", "before", "after", "rtol"),
    [
        (toggle(22, 12), 0, 0, 1e-2),
        (toggle(32, 20), 0, 0, 1e-3),
        (double_well(16, 4, 0.3), 0, 0, 1e-3),
        pytest.param(toggle(22, 14), 4, MANY - 4, 1e-2, marks=pytest.mark.slow),
        pytest.param(toggle(32, 20), 0, MANY, 1e-3, marks=pytest.mark.slow),
        (double_well(10, 4, 0.3), MANY, 0, 1e-2),
    ],
)
@pytest.mark.slow
def test_each_well_gets_its_share(chain, before, after, rtol):
    result = lr.stationary(embedded(chain, before, after), rtol=rtol)
    assert error(result, chain, before, after) < 2 * rtol


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(8))
def test_generated_wells(seed):
    verdict, line = outcome(seed)
    assert verdict == "solved", line


@pytest.mark.slow
def test_sweeps_that_change_wells_are_checked_from_the_first():
    """With this leak at the edge, the first solve starts in one well and ends in the other."""
    chain = toggle(56, 20)
    A = embedded(chain, 0, 6)
    leak = lr.KroneckerOperator.from_terms(A.row_shape, [(1, {0: np.diag(np.eye(56)[-1])})])
    result = lr.stationary(A - leak, rtol=1e-3, check=False)
    assert not result.converged or error(result, chain, 0, 6) < 2e-3


@pytest.mark.slow
def test_interior_wells_that_the_mean_field_does_not_tell_apart():
    """A matrix-free factor rules out the LU."""
    rng = np.random.default_rng(5)
    s = np.linspace(-1, 1, 20)
    potential = rng.uniform(2, 5) * np.cos(np.pi * rng.uniform(2.5, 4) * s + rng.uniform(0, 6)) + rng.uniform(-1, 1) * s
    shape, terms, law = gibbs_walk(potential, rng.uniform(15, 30))
    rate, moves = terms.pop()
    terms.append((rate, {k: aslinearoperator(move) for k, move in moves.items()}))
    result = lr.stationary(lr.KroneckerOperator.from_terms(shape, terms), rtol=1e-3)
    assert np.abs(result.x.to_dense() - law).sum() < 2e-3


@pytest.mark.parametrize(("axes", "rate", "escape"), [(6, 0.02, 1e-10), (8, 0.05, 1e-10), (12, 0.3, 1e-7)])
def test_a_rare_state_that_is_a_trap_gets_its_mass(axes, rate, escape):
    """Independent spins, which hardly leave the state with all of them up. The mean field does not notice that."""
    raise_, is_up = up(2), np.diag([0.0, 1])
    terms = []
    for k in range(axes):
        terms += event(rate, {k: raise_}) + event(1, {k: raise_.T})
        terms += event(escape - 1, dict.fromkeys(range(axes), is_up) | {k: raise_.T})
    law = rate ** np.indices([2] * axes).sum(axis=0)
    law[(1,) * axes] /= escape
    result = lr.stationary(lr.KroneckerOperator.from_terms([2] * axes, terms), rtol=1e-2)
    assert np.abs(result.x.to_dense() - law / law.sum()).sum() < 2e-2


def test_a_count_with_uneven_weights_is_reported():
    with pytest.raises(lr.SingularError, match="not unique"):
        lr.stationary(hidden_charge(np.random.default_rng(0).integers(1, 5, 11), 5))


def test_a_parity_that_is_seldom_broken_sets_the_gap():
    """The even axes flip in pairs, and the odd ones alone. The parity of the former decays at twice the slow rate."""
    terms = [term for k in range(0, 14, 2) for term in event(1, {k: X, k + 2: X})] + event(1e-5, {0: X})
    terms += [term for k in range(1, 16, 2) for term in event(1, {k: X})]
    assert lr.stationary(lr.KroneckerOperator.from_terms([2] * 16, terms), rtol=1e-4).gap == pytest.approx(2e-5, 0.01)


def test_a_tolerance_beyond_the_gap_is_put_down_to_metastability():
    with pytest.raises(lr.ConvergenceError, match="metastable"):
        lr.stationary(embedded(double_well(12, 8, 0.3), 0, 0), rtol=1e-11)


@pytest.mark.parametrize("chain", [epidemic(8, 0.3), epidemic(20, 1), predation(10, 0.2)])
@pytest.mark.parametrize(("before", "after"), [(0, 0), (3, MANY - 3)])
def test_several_absorbing_states_are_reported(chain, before, after):
    with pytest.raises(lr.SingularError, match="not unique, or a process is too slow"):
        lr.stationary(embedded(chain, before, after))
