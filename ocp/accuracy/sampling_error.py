"""The error of a sample average: by the jackknife for Sobol points, and from the decay of the interpolating
polynomial for a Gauss grid.
"""

import math

import numpy as np

import lowrank as lr
from discretization import polynomials
from ocp.accuracy.relative import Errors
from ocp.models.samples.average import SampleAverage
from ocp.models.samples.rules import REPLICATES, Gauss, batch_count, outcomes
from ocp.models.samples.shard import Shard
from ocp.objective.cost import Quantities

# With 7 degrees of freedom, the true error is below so many standard errors 5 times in 6, and below twice that 98 times
# in 100.
_STANDARD_ERRORS = 1.6
# If the error falls only as 1/m, half as many points again remove a third of it, and leave twice the change.
_ERROR_PER_CHANGE = 2
# If the last two degrees have more than this share of the energy of the two before, the function is not analytic.
_SLOW_DECAY = 0.25
# An axis without a tail still gets this share of the weight of the worst one, as a peak may lie between its points.
_MIN_SHARE = 1e-3


def jackknife_error(model: SampleAverage) -> float:
    """From leaving out each of the independent scramblings in turn."""
    parts = [model.quantities(without_replicate=k) for k in range(REPLICATES)]

    def error(values: list) -> float:
        return _STANDARD_ERRORS * math.sqrt((REPLICATES - 1) * np.var(values, axis=0).sum())

    errors = Errors(
        cost=error([part.cost for part in parts]),
        mean=error([part.mean for part in parts]),
        variance=error([part.variance for part in parts]),
    )
    return errors.relative_to(model.quantities())


def grid_errors(model: SampleAverage, coarser_rule: Gauss, coarser: Quantities) -> np.ndarray:
    """One for each axis of the model's grid.

    The last coefficients can miss a peak between the points. So the change from the `coarser` grid counts too, shared
    among the axes that were refined.
    """
    rule, quantities = model.rule, model.quantities()
    assert isinstance(rule, Gauss)
    tails = quantities.variance * _tail_shares(model, rule)
    errors = np.array([Errors(0.0, 0.0, tail).relative_to(quantities) for tail in tails])
    change = Errors(
        cost=_ERROR_PER_CHANGE * abs(quantities.cost - coarser.cost),
        mean=_ERROR_PER_CHANGE * lr.norm(quantities.mean - coarser.mean),
        variance=_ERROR_PER_CHANGE * abs(quantities.variance - coarser.variance),
    ).relative_to(quantities)
    shares = errors + (_MIN_SHARE * errors.max() or 1.0)
    shares[np.equal(rule.sizes, coarser_rule.sizes)] = 0
    return np.maximum(errors, change * shares / shares.sum())


def _tail_shares(model: SampleAverage, rule: Gauss) -> np.ndarray:
    """The share of the variance that each axis misses.

    A rule of m points misses about 2m + 1 times the energy of degree m, or its root if that decays slowly. The last two
    degrees stand for it, since one of them vanishes for an even or an odd function.
    """
    xi, weights = outcomes(rule)
    degrees = np.array(list(np.ndindex(*rule.sizes)))
    indices = [tuple((axis, degree) for axis, degree in enumerate(row) if degree) for row in degrees.tolist()]
    sketches = np.hstack(model.pool.by_batch(Shard.sketches, rule, batch_count(rule), model.iterate))
    sketches -= (sketches @ weights)[:, None]
    energies = ((polynomials(rule.laws, indices, xi) @ (sketches * weights).T) ** 2).sum(axis=1)
    energies /= energies.sum() or 1

    shares = []
    for on_axis, size in zip(degrees.T, rule.sizes):
        last = energies[on_axis >= size - 2].sum()
        before = energies[(on_axis >= size - 4) & (on_axis < size - 2)].sum()
        share = (2 * size + 1) * last
        if last > _SLOW_DECAY * before:
            share = max(share, math.sqrt(last))
        shares.append(share)
    return np.array(shares)
