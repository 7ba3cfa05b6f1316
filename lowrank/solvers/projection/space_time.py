"""Galerkin projection on three axes: space, time and parameters.

The iterate is a Tucker tensor with a basis in space, one in time, and a core that is full along the parameters. Each
iteration sketches the residual along the parameters, and marches those few slices with the mean operator. That gives
the error's size and the directions that both bases lack. Only this sketch takes work for every time step.

The Galerkin system in the two bases is solved by GMRES. Its preconditioner is the projected mean, in the Schur basis of
its time factor, as in the method of Bartels and Stewart.
"""

import dataclasses
import math
from collections import defaultdict
from typing import Any, NamedTuple

import numpy as np
import scipy.linalg
import scipy.sparse as sp

from lowrank import algebra
from lowrank.formats.train.train import TensorTrain
from lowrank.internal import adopt_train, terms_of
from lowrank.kernels import dense, ranges
from lowrank.operators.base import Function
from lowrank.operators.factor import Factor
from lowrank.operators.kronecker import KroneckerOperator
from lowrank.preconditioners.marching import (
    BlockSubstitution,
    Marching,
    is_space_time,
    marching,
    mean_terms,
    norm_from_slices,
    parameter_probes,
    slices_of,
    time_steps,
)
from lowrank.runtime.memory import expect_large_temporaries, require_memory
from lowrank.runtime.randomness import Measured, generator
from lowrank.solvers.alternating.splitting import gram_is_accurate, singular_factors
from lowrank.solvers.krylov.gmres import gmres
from lowrank.solvers.krylov.restarts import solve_restarted
from lowrank.solvers.monitor import Monitor, Trend
from lowrank.solvers.projection.enrichment import forcing_term
from lowrank.solvers.projection.images import add_images
from lowrank.solvers.result import Result
from lowrank.solvers.subspace import Basis, Projections
from lowrank.solvers.system import System

# An iteration usually gains a digit.
_DEFAULT_MAXITER = 100
# Stagnation is five iterations in a row that gain under a tenth.
_STAGNATION_ITERATIONS = 5
_STAGNATION_FACTOR = 0.9
# The operator may magnify what is neglected. So each such iteration cuts that by this factor, and so does one that
# should have reached rtol.
_TIGHTENING = 0.3
# A time basis that holds more of its axis is replaced by the identity, in which the mean is inverted exactly.
_FULL_SHARE = 0.5
# The time basis of a first guess may miss this share of the tolerance.
_SHARE_OF_START = 0.1
# Three errors, which add in squares, may each take this share of rtol: those of both bases and of the truncation.
_SHARE_OF_RTOL = 0.4
# Those are nearly orthogonal to the solution, and GMRES's is not, so it changes norms more. It gets this share of one.
_GMRES_SHARE = 0.05
# The mean usually leaves GMRES a few steps. Its basis may take so many bytes, but needs at least so many vectors.
_GMRES_MAXITER = 200
_GMRES_BYTES = 1.5e9
_MIN_RESTART = 5
# However loose the tolerance, GMRES must take a step, which brings the new directions in.
_MAX_GMRES_RTOL = 0.5
# Besides those: the iterate, the residual, a product and the preconditioner's two layouts.
_OTHER_CORES = 6


def suits_space_time(system: System) -> bool:
    operator = system.operator
    if not (isinstance(system.rhs, TensorTrain) and system.rhs.ndim == 3 and is_space_time(operator)):
        return False
    assert isinstance(operator, KroneckerOperator)
    return time_steps(mean_terms(operator)) is not None


def space_time_projection(system: System, x0: Any, monitor: Monitor) -> Result:
    """Solve a system that `suits_space_time`. Its preconditioner marches, or is None."""
    assert isinstance(system.operator, KroneckerOperator)
    if system.preconditioner is None:
        system = dataclasses.replace(system, preconditioner=marching(system.operator))
        monitor.preconditioner = "marching"
    expect_large_temporaries()
    return _Projection(system, x0, monitor).run()


class _Sketch(NamedTuple):
    """The relative `residual`, and the preconditioned one as `slices` over (time, space, probe), of the same norm."""

    residual: Measured
    slices: np.ndarray


class _Projection:
    """The core runs over (parameter, time basis, space basis)."""

    def __init__(self, system: System, x0: TensorTrain | None, monitor: Monitor) -> None:
        assert isinstance(system.operator, KroneckerOperator) and isinstance(system.preconditioner, Marching)
        self._system = system
        self._monitor = monitor
        self._marching = system.preconditioner
        self._terms = terms_of(system.operator)
        self._mean_terms = [(space, Factor(time)) for space, time in mean_terms(system.operator)]
        self._rng = generator()
        size, times, self._parameters = system.rhs.shape
        given = [system.operator, self._marching, system.rhs, *([] if x0 is None else [x0])]
        self._dtype = np.result_type(*(each.dtype for each in given))
        self._space = Basis(size, self._dtype)
        self._time = Basis(times, self._dtype)
        self._projections = Projections()
        self._x = system.zero()
        self._core = np.zeros((self._parameters, 0, 0), self._dtype)
        if x0 is not None and algebra.norm(x0) > 0:
            self._start_from(x0)

    def _start_from(self, x0: TensorTrain) -> None:
        # With the other two cores orthonormal, the middle one has the singular values of the time axis.
        first, second, third = x0.cores
        left, on_second = np.linalg.qr(first[0])
        weighted = np.tensordot(on_second, second, 1) @ np.linalg.qr(third[..., 0].T).R.T
        self._space.extend(left)
        self._extend_time(weighted.transpose(1, 0, 2), _SHARE_OF_START * self._monitor.rtol * algebra.norm(weighted))
        in_time = self._time.vectors
        self._x = adopt_train([first, in_time @ (dense.adjoint(in_time) @ second), third])
        self._core = self._projected(x0)

    def run(self) -> Result:
        monitor = self._monitor
        trend = Trend(_STAGNATION_ITERATIONS, _STAGNATION_FACTOR)
        previous = None
        has_aimed_at_rtol = False
        caution = 1.0
        while True:
            residual, slices = self._sketch()
            monitor.offer(self._x, *residual)
            if monitor.converged or monitor.exhausted(_DEFAULT_MAXITER):
                return monitor.result("maxiter")
            size = algebra.norm(slices)
            if not math.isfinite(residual.value + size):
                return monitor.result("divergence")
            if trend.stalled(residual.value):
                return monitor.result("max_rank" if self._x.rank == self._system.max_rank else "stagnation")
            rate = 1.0 if previous is None else residual.value / previous
            if previous is not None and (rate > _STAGNATION_FACTOR or has_aimed_at_rtol):
                caution *= _TIGHTENING
            previous = residual.value
            usual, sufficient = forcing_term(rate, math.inf, 0.0), _SHARE_OF_RTOL * monitor.rtol / residual.upper
            has_aimed_at_rtol = sufficient >= usual
            neglected = caution * max(usual, sufficient) * size
            try:
                self._enrich(slices, neglected)
                del slices
                self._solve_reduced(_GMRES_SHARE * neglected)
            except (np.linalg.LinAlgError, FloatingPointError) as error:
                return monitor.result("breakdown", str(error))
            self._truncate(neglected)
            monitor.iterations += 1

    def _sketch(self) -> _Sketch:
        probes = parameter_probes(self._parameters, self._rng)
        plain = self._residual_times(probes)
        slices = self._marching.on_slices(plain)
        residual = norm_from_slices(slices if self._system.left else plain, probes)
        return _Sketch(residual.over(self._system.rhs_size), slices)

    def _residual_times(self, probes: np.ndarray) -> np.ndarray:
        """(b − A x) Ω, over (time, space, probe)."""
        count = probes.shape[1]
        slices = slices_of(self._system.rhs, probes).astype(self._dtype, copy=False)
        if not self._core.size:
            return slices

        _, time_rank, space_rank = self._core.shape
        by_time_factor = defaultdict(list)
        for weight, (space, time, parameter) in self._terms:
            probed = dense.matmul(parameter.T.times(probes).T, self._core.reshape(self._parameters, -1))
            small = -weight * probed.reshape(count, time_rank, space_rank).transpose(2, 1, 0)
            by_time_factor[time.fingerprint].append((time, space, small.reshape(space_rank, -1)))
        for group in by_time_factor.values():
            images = np.zeros((slices.shape[1], time_rank * count), self._dtype)
            add_images([(space, small) for _, space, small in group], self._space.vectors, images)
            by_basis = images.reshape(-1, time_rank, count).transpose(1, 0, 2).reshape(time_rank, -1)
            slices += dense.matmul(group[0][0].times(self._time.vectors), by_basis).reshape(slices.shape)
        return slices

    def _enrich(self, slices: np.ndarray, neglected: float) -> None:
        old_time = self._time.vectors
        self._extend_time(slices, neglected)
        in_basis = self._time.coordinates(slices.reshape(len(slices), -1)).reshape(-1, *slices.shape[1:])
        self._space.extend(in_basis.transpose(1, 0, 2).reshape(slices.shape[1], -1), neglected)
        numbers = self._parameters * self._time.rank * self._space.rank
        what = f"a core of {self._space.rank} × {self._time.rank} × {self._parameters:,} numbers"
        require_memory((2 * _MIN_RESTART + _OTHER_CORES) * numbers, self._dtype, what, "raise rtol")
        core = self._time.coordinates(old_time) @ self._core
        self._core = np.pad(core, [(0, 0), (0, 0), (0, self._space.rank - core.shape[2])])

    def _extend_time(self, slices: np.ndarray, neglected: float) -> None:
        rows = slices.reshape(len(slices), -1)
        rank_before = self._time.rank
        self._time.extend(ranges.sampled_range(self._time.vectors, rows, neglected, self._rng))
        if self._time.rank > max(_FULL_SHARE * len(rows), rank_before):
            self._time = Basis.identity(len(rows), self._dtype)

    def _projected(self, train: TensorTrain) -> np.ndarray:
        first, second, third = train.cores
        middle = np.tensordot(self._space.coordinates(first[0]), dense.adjoint(self._time.vectors) @ second, 1)
        return np.tensordot(third[..., 0].T, middle.transpose(2, 1, 0), 1).astype(self._dtype, copy=False)

    def _solve_reduced(self, atol: float) -> None:
        if not self._core.size:
            return
        in_space = self._projections.of_all([term.factors[0] for term in self._terms], self._space, self._space)
        reduced = [
            (weight * space, None if time.is_identity else self._in_time(time), parameter)
            for (weight, (_, time, parameter)), space in zip(self._terms, in_space)
        ]
        inverse_mean = self._inverse_of_projected_mean()

        def apply(core: np.ndarray) -> np.ndarray:
            total = np.zeros_like(core)
            for space, time, parameter in reduced:
                rows, matrix = parameter.filled_rows or (slice(None), parameter.matrix)
                flat = core.reshape(len(core), -1)
                part = flat if parameter.is_identity else Factor(matrix).times(flat)
                part = dense.matmul(part.reshape(-1, len(space)), space.T).reshape(-1, *core.shape[1:])
                total[rows] += part if time is None else time @ part
            return total

        rhs = inverse_mean(self._projected(self._system.rhs) - apply(self._core))
        system = System(Function(lambda core: inverse_mean(apply(core))), rhs)
        if system.rhs_norm > 0:
            restart = max(_GMRES_BYTES // (2 * rhs.nbytes), _MIN_RESTART)
            monitor = Monitor(min(atol / system.rhs_norm, _MAX_GMRES_RTOL), _GMRES_MAXITER, None, quiet=True)
            correction = solve_restarted(gmres, system, None, monitor, restart).x
            self._core = self._core + correction.astype(self._dtype, copy=False)

    def _in_time(self, factor: Factor) -> np.ndarray:
        return self._projections.of(factor, self._time, self._time)

    def _inverse_of_projected_mean(self) -> Any:
        """Exact for two terms, or a full time axis. Otherwise it is a block Gauss–Seidel step in the Schur basis."""
        spaces = [self._projections.of(space, self._space, self._space) for space, _ in self._mean_terms]
        times = [self._in_time(time) for _, time in self._mean_terms]
        rotation = None
        if self._time.rank < len(self._time.vectors):
            couples = [time.diagonal is None for _, time in self._mean_terms]
            coupling = sum(abs(np.trace(space)) * time * used for space, time, used in zip(spaces, times, couples))
            triangle, rotation = scipy.linalg.schur(coupling)
            is_kept = np.triu(np.ones(triangle.shape, bool)) | (triangle != 0)
            times = [is_kept * (dense.adjoint(rotation) @ time @ rotation) for time in times]
            noise = len(rotation) * dense.epsilon(self._dtype)
            times = [np.where(np.abs(time) > noise * np.abs(time).max(), time, 0) for time in times]
        substitution = BlockSubstitution([(Factor(space), sp.csr_array(time)) for space, time in zip(spaces, times)])

        def solve(core: np.ndarray) -> np.ndarray:
            rotated = core if rotation is None else dense.adjoint(rotation) @ core
            solved = np.ascontiguousarray(substitution.solve(rotated.transpose(1, 2, 0)).transpose(2, 0, 1))
            return solved if rotation is None else rotation @ solved

        return solve

    def _truncate(self, error: float) -> None:
        """Make the iterate a train, so that the next residual is that of what the caller would get."""
        size = algebra.norm(self._core)
        if not 0 < size < math.inf:
            return
        # The TT-SVD, whose two errors add in squares. These loose tolerances allow Gram matrices, which are quicker.
        rtol = max(error / size, dense.epsilon(self._dtype)) / math.sqrt(2)
        parameters, time_rank, space_rank = shape = self._core.shape
        rest, in_space = _split(self._core.reshape(-1, space_rank) / size, rtol, self._system.max_rank)
        in_parameters, middle = _split(rest.reshape(parameters, -1), rtol, self._system.max_rank)
        in_parameters *= size
        rest = dense.matmul(in_parameters, middle).reshape(-1, len(in_space))
        self._core = dense.matmul(rest, in_space).reshape(shape)
        first = dense.matmul(self._space.vectors, in_space.T)
        second = self._time.vectors @ middle.reshape(len(middle), time_rank, -1).transpose(2, 1, 0)
        self._x = adopt_train([first[None], second, in_parameters.T[..., None].copy()])


def _split(matrix: np.ndarray, error: float, max_rank: int | None) -> tuple[np.ndarray, np.ndarray]:
    """Factors of a `matrix` whose norm is about 1. The right one has orthonormal rows."""
    left, values, right = singular_factors(matrix, gram_is_accurate(error, matrix.dtype))
    rank = max(ranges.rank_for(values, error, max_rank), 1)
    lengths = dense.column_norms(right[:rank].T)
    return left[:, :rank] * lengths, right[:rank] / lengths[:, None]
