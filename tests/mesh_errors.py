"""Problems with known solutions, which judge `Solution.mesh_error`.

They are control problems with and without bounds, boundary layers, re-entrant corners, jumps in the diffusivity and
smooth forward problems, in turn. `closed_forms` has the equations, and `mesh_settings` the meshes and the inputs.
"""

import math
import time
import warnings
from functools import cached_property

import closed_forms
import numpy as np
from formulas import evaluate, names
from graded_quadrature import rule
from mesh_settings import Setting

import ocp

LEAST_SOLVED = 0.9
KINDS = [
    closed_forms.free_control,
    closed_forms.bounded_control,
    closed_forms.layer,
    closed_forms.corner,
    closed_forms.jump,
    closed_forms.smooth,
]


class Member:
    def __init__(self, kind, seed):
        self.setting = setting = Setting(np.random.default_rng(seed))
        self.exact = kind(setting)
        # Well below the least error that these meshes leave.
        rtol = (
            1e-4 / (10 if self.exact.is_smooth else 3) ** (setting.degree - 1) * (10 if setting.dimension == 3 else 1)
        )
        chaos = setting.chaos(rtol, self.exact.is_affine)
        self.problem = ocp.Problem(
            mesh=setting.mesh(),
            degree=setting.degree,
            random=setting.laws,
            solver=ocp.Solver(rtol=rtol / 10),
            **chaos,
            **self.exact.keywords,
        )
        self.description = ", ".join([str(setting), *(f"{key} {value:.2g}" for key, value in chaos.items())])

    @cached_property
    def _conditions(self):
        """Each Gauss node of the input in the shapes, its weight, and the factors' mean and covariance there."""
        factors, shapes = zip(*self.exact.state)
        outcomes = [({}, 1)]
        for name in self.setting.rules.keys() & set().union(*map(names, shapes)):
            outcomes = [({name: node}, weight) for node, weight in zip(*self.setting.rules[name]) if weight > 1e-14]
        conditions = []
        for given, weight in outcomes:
            means = [self.setting.expectation(factor, given) for factor in factors]
            centred = [factor - mean for factor, mean in zip(factors, means)]
            covariance = [[self.setting.expectation(a * b, given) for a in centred] for b in centred]
            conditions.append((given, weight, np.array(means), np.array(covariance)))
        return conditions

    def _shapes(self, points, given):
        values = dict(zip("xyz", points)) | given
        return np.stack([evaluate(shape, values) for _, shape in self.exact.state], axis=-1)

    def mean(self, points):
        return sum(weight * self._shapes(points, given) @ means for given, weight, means, _ in self._conditions)

    def _variance(self, points, mean):
        """By the law of total variance, which does not cancel where the variation is small."""
        variance = 0
        for given, weight, means, covariance in self._conditions:
            shapes = self._shapes(points, given)
            variance += weight * (np.sum(shapes @ covariance * shapes, axis=-1) + (shapes @ means - mean) ** 2)
        return variance

    @cached_property
    def right_values(self):
        """The cost, which is None for a forward problem, the L² norm of the mean, and the total variance."""
        exact, dimension = self.exact, self.setting.dimension
        has_features = bool(exact.features.planes or exact.features.bisections)
        counts = [12, 12] if dimension == 2 else [2, 2, 2] if has_features else [4, 4, 4]
        features = exact.features._replace(bisections=exact.features.bisections * 3 // 2)
        norm_squared = variance = misfit = 0
        for points, weights, _ in rule(self.setting.grid(counts), features, 8 if dimension == 2 else 7):
            values = dict(zip("xyz", points))
            mean = self.mean(points)
            observed = weights * evaluate(exact.observed, values)
            norm_squared += np.sum(weights * mean**2)
            variance += np.sum(observed * self._variance(points, mean))
            if exact.target is not None:
                misfit += np.sum(observed * (mean - evaluate(exact.target, values)) ** 2)
        cost = None
        if (objective := self.problem.objective) is not None:
            penalty = objective.regularization * exact.control_norm_squared
            cost = (misfit + (1 + objective.risk_aversion) * variance + penalty) / 2
        return cost, math.sqrt(norm_squared), variance

    def true_errors(self, solution):
        """The relative errors of the cost, of the mean in L² and of the total variance, on any mesh of the domain.

        That of the cost is 0 for a forward problem, and that of the variance is 0 without randomness.
        """
        space = solution.space
        nodal = solution.mean.reshape(-1, space.local_size)
        mapping = space.mesh.mapping()
        squared = 0
        for points, weights, cells in rule(space.mesh, self.exact.features, space.degree + 3):
            computed = np.einsum("cpk,ck->cp", space.reference.values(mapping.invF(points, tind=cells)), nodal[cells])
            squared += np.sum(weights * (computed - self.mean(points)) ** 2)
        cost, norm, variance = self.right_values
        return (
            0.0 if cost is None else float(abs(solution.cost / cost - 1)),
            math.sqrt(squared) / norm,
            float(abs(solution.total_variance / variance - 1)) if self.problem.random else 0.0,
        )


def member(seed):
    return Member(KINDS[seed % len(KINDS)], seed)


def verdict(ratio, has_warned):
    """For the ratio of the true error to its estimate."""
    if ratio > 10 and not has_warned:
        return "wrong"
    return "solved" if 0.1 <= ratio <= 3 else "high" if ratio < 0.1 else "low"


def outcome(seed):
    """The verdicts "low" and "high" say what the estimate is. One that is missing counts as 0."""
    case = member(seed)
    start = time.process_time()
    with warnings.catch_warnings(record=True, action="always") as caught:
        solution = ocp.solve(case.problem, check=False)
    seconds = time.process_time() - start
    if not solution.converged:
        return "unsolved", f"{solution.message}; {case.description}"
    errors = case.true_errors(solution)
    estimate = solution.mesh_error or 0
    ratio = max(errors) / estimate if estimate else math.inf
    line = "cost {:.1e}, mean {:.1e}, variance {:.1e}".format(*errors)
    line += f", estimate {estimate:.1e}, ratio {ratio:.2g}{', warned' * bool(caught)}, solved in {seconds:.1f} s"
    return verdict(ratio, bool(caught)), f"{line}; {case.description}"
