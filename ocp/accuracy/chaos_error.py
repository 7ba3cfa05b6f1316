"""The error of a chaos, from the state equation's residual at a few outcomes.

Galerkin's error e is orthogonal to the chaos, so moments are wrong only to second order in it. For 1/(1 + ρξ) at degree
p, the variance is off by (2p + 3)·E[e²] and the mean by E[e²]/y. The estimate applies those factors to a sampled E[e²].
"""

import math
from collections.abc import Callable

import numpy as np
import scipy.sparse as sp

import lowrank as lr
from discretization import Ensemble, Normal, TotalDegreeChaos, polynomials, standardised
from ocp.accuracy.relative import Moments
from ocp.models.galerkin.factorizations import Factorizations
from ocp.models.galerkin.system import DiscreteProblem
from ocp.solution import Solution

_OUTCOMES, _MOST_OUTCOMES, _CHEAP = 24, 384, 30_000  # more are taken while they hold fewer numbers than this
_AT_ONCE, _LEAST_BATCH = 10_000_000, 8  # numbers in the states of one batch; narrower ones cost as much
_FACTORISED = 10_000  # unknowns, up to which an outcome's own LU costs less than iterating with the mean's
_STEPS, _ENOUGH = 10, 0.4  # of iteration, and the share of the residual at which the error's size is known
_SAFETY = 1.3  # the sampled mean of a heavy-tailed square is more often too low than too high
_WIDENINGS = (0, 2, 8)  # times the degree, added to the variance of normal inputs; a polynomial's square lives far out


def first_order_sizes(solution: Solution) -> np.ndarray:
    """The norm of each variable's linear term."""
    chaos = solution.state.chaos
    modes = chaos.modes(solution.x, indices := [((k, 1),) for k in range(len(chaos.laws))])
    return np.array([lr.norm(modes[index]) if index in modes else 0.0 for index in indices])


def _outcomes(solution: Solution) -> tuple[np.ndarray, np.ndarray]:
    """A Latin hypercube, in a mixture of widths, with the weights that undo the widening."""
    laws, rng = solution.state.chaos.laws, np.random.default_rng(0)
    each = int(np.clip(_CHEAP // solution.space.size, _OUTCOMES, _MOST_OUTCOMES)) // len(_WIDENINGS)
    energies = first_order_sizes(solution) ** 2
    shares = 0.9 * energies / (energies.sum() or 1) + (0.1 if energies.any() else 1) / len(laws)
    is_normal = np.array([isinstance(law, Normal) for law in laws])
    widths = np.sqrt(1 + np.outer(_WIDENINGS, shares * is_normal) * (solution.state.chaos.degree + 1))
    strata = (
        rng.permuted(np.tile(np.arange(each), (len(widths), len(laws), 1)), axis=2) + rng.random((len(widths), 1, each))
    ) / each
    xi = np.vstack([standardised(laws, part.T) * width for part, width in zip(strata, widths)])
    logarithms = (xi[:, None] ** 2 * (1 - widths**-2.0) / 2 - np.log(widths)).sum(axis=2)
    return xi, 1 / np.exp(np.minimum(logarithms, 600)).sum(axis=1) / each


class _Residuals:
    def __init__(self, discrete: DiscreteProblem, factorizations: Factorizations) -> None:
        self._discrete, self._factorizations, galerkin = discrete, factorizations, discrete.galerkin
        self._ensemble: Ensemble | None = None
        self._last: lr.BatchLU | None = None
        if not galerkin.is_affine:
            self._ensemble = Ensemble(discrete.inputs, discrete.problem.equation, discrete.problem.boundary, warn=False)

    def errors(self, xi: np.ndarray, states: np.ndarray, controls: np.ndarray) -> np.ndarray:
        galerkin, laws = self._discrete.galerkin, self._discrete.inputs.laws
        if self._ensemble is None:
            loads = np.column_stack(list(galerkin.loads.values())) @ polynomials(laws, list(galerkin.loads), xi)
            weights = polynomials(laws, list(galerkin.matrices), xi)
            terms = [(matrix, sp.diags_array(own)) for matrix, own in zip(galerkin.matrices.values(), weights)]
            operator = lr.KroneckerOperator(terms)
            return self._iterated(
                operator.__matmul__, loads + controls - operator @ states + galerkin.excess_dissipation(xi.T, states)
            )
        systems, pattern = self._ensemble.systems(xi.T), self._ensemble.pattern
        if len(states) <= _FACTORISED or systems.values.shape[1] == 1:
            self._last = lr.BatchLU(pattern, systems.values, reuse=self._last)
            return self._last.solve(systems.loads + controls) - states
        matrices = [
            sp.csr_array((own, pattern.indices, pattern.indptr)) for own in np.ascontiguousarray(systems.values.T)
        ]

        def times(block: np.ndarray) -> np.ndarray:
            return np.column_stack([matrix @ column for matrix, column in zip(matrices, block.T)])

        return self._iterated(times, systems.loads + controls - times(states))

    def _iterated(self, times: Callable[[np.ndarray], np.ndarray], residuals: np.ndarray) -> np.ndarray:
        """Minimal residual steps on each column, after the inverse of the mean matrix."""
        mean = lr.KroneckerOperator([(self._discrete.galerkin.matrices[()], sp.eye_array(residuals.shape[1]))])
        inverse = self._factorizations.mean_based(mean, keep=False)
        rest = inverse @ residuals
        errors, goal = np.zeros(rest.shape), _ENOUGH * lr.norm(rest)
        for _ in range(_STEPS if len(self._discrete.galerkin.matrices) > 1 else 0):
            images = inverse @ times(rest)
            lengths = np.einsum("ij,ij->j", images, rest) / np.maximum(np.einsum("ij,ij->j", images, images), 1e-300)
            errors, rest = errors + lengths * rest, rest - lengths * images
            if lr.norm(rest) <= goal:
                break
        return errors + rest


def _amplification(discrete: DiscreteProblem) -> float:
    chaos = discrete.chaos
    if len(discrete.galerkin.matrices) == 1:  # a projection: the variance lacks just E[e²]
        return 1.0
    if isinstance(chaos, TotalDegreeChaos) and len(set(chaos.weights)) > 1:
        return 2 * chaos.indices.degrees.sum(axis=1).mean() + 3
    return 2 * chaos.degree + 3 if discrete.galerkin.is_affine else 2.0 ** (chaos.degree + 1) + 1  # as for exp(−ρξ)


def galerkin_error(discrete: DiscreteProblem, solution: Solution, factorizations: Factorizations) -> float:
    chaos, objective, observed = discrete.chaos, discrete.problem.objective, discrete.observed
    if not chaos.laws:
        return 0.0
    (xi, weights), residuals, mean = _outcomes(solution), _Residuals(discrete, factorizations), chaos.mean(solution.x)
    squares, changes, shift = [], [], np.zeros(len(mean))
    for own in np.array_split(
        np.arange(len(xi)), min(math.ceil(len(xi) * len(mean) / _AT_ONCE), len(xi) // _LEAST_BATCH)
    ):
        states, controls = chaos.evaluate(solution.x, xi[own]), np.zeros((1, 1))
        if solution.control is not None:
            is_random = discrete.problem.control.kind == "stochastic"
            values = solution.control.coefficients
            controls = discrete.controls.load @ (
                chaos.evaluate(values, xi[own]) if is_random else chaos.mean(values)[:, None]
            )
        try:
            errors = residuals.errors(xi[own], states, controls)
        except lr.SingularError:  # the mean matrix alone, or an outcome: such moments are not finite
            return math.inf
        squares.append([observed @ errors**2, (errors**2).sum(axis=0)])
        changes.append(2 * observed @ (errors * (states - mean[:, None])))
        shift += errors @ weights[own]
    inside, everywhere = _SAFETY * np.hstack(squares) @ weights
    variance, size, factor = solution.total_variance, lr.norm(mean), _amplification(discrete)
    of_variance = min(factor * inside, 2 * math.sqrt(variance * inside) + inside)
    of_mean = min(everywhere / (math.sqrt(size**2 + variance) or 1), math.sqrt(everywhere)) * (factor > 1)
    if not discrete.galerkin.is_upwind:  # the chord is an error of the model, which shows to first order
        of_variance, of_mean = of_variance + abs(np.hstack(changes) @ weights), of_mean + lr.norm(shift)
    of_cost = 0.0
    if objective and solution.tracking is not None:
        miss = math.sqrt(max(solution.tracking - variance, 0))
        of_cost = (1 + objective.risk_aversion) * of_variance / 2 + miss * of_mean * math.sqrt(
            inside / (everywhere or 1)
        )
    return Moments(of_cost, of_mean, of_variance).largest_share_of(Moments(solution.cost or 0.0, size, variance))
