"""Exponential steps in a Krylov space of A or, if it is stiff, of (I − γA)⁻¹.

One space serves every time that it can reach. Later vectors carry less of the answer, and are rounded more coarsely:
van den Eshof and Hochbruck, SISC 27 (2006).
"""

import math
from typing import Any

import numpy as np
import scipy.linalg

from lowrank import algebra
from lowrank.algebra import Sum
from lowrank.solvers.evolution.forcing import Polynomial
from lowrank.solvers.evolution.resolvent import Resolvent
from lowrank.solvers.evolution.stepper import FROM_ZERO, Problem, Stepper

_VECTORS = 20, 36  # with a rank and without: orthogonalising and rounding cost their square
_POLES = 16  # in the span that a space is built for: near the best for six to ten digits, and the solves stay easy
_SHARE = 0.25  # of a step's error, each for the vectors' errors, the forcing and the final rounding
_COARSEST = 1e-3  # a coarser vector could push a Ritz value across zero, and so make it unstable
_MOST_DECAY = 1e-4  # in one space: errors are made relative to its first vector
_SHORTER = 0.8  # the steps of the search for how far a space reaches


class _Space:
    """Z V = V H for vectors that have a part in the state's format and the powers of time. `errors` are Z's."""

    def __init__(self, x: Any, forcing: Polynomial, response: float, pole: float | None) -> None:
        self.forcing, self._pole, size = forcing, pole, algebra.norm(x)
        self.unit = max(size, response)  # of the powers, so that neither part drowns the other
        powers = self.unit * forcing.start
        self.scale = math.hypot(size, np.linalg.norm(powers))
        self.vectors, self.powers = [algebra.combine([1 / self.scale], [x], 0.0)], powers[None] / self.scale
        self._known: dict[tuple[float, int], tuple[np.ndarray, float, float]] = {}
        self._hessenberg, self.errors = np.zeros((1, 0)), list[float]()

    def forced(self, x: Any, powers: np.ndarray) -> Sum:
        return Sum.of([1.0, 1.0], [x, self.forcing(powers / self.unit)])

    def append(self, image: Any, powers: np.ndarray, rtol: float, error: float, max_rank: int | None) -> None:
        size, column = math.hypot(algebra.norm(image), np.linalg.norm(powers)), np.zeros(len(self.vectors))
        for _ in range(1 if algebra.rank_of(image) else 2):
            overlaps = np.array([algebra.inner(v, image) for v in self.vectors]) + self.powers.conj() @ powers
            image = algebra.combine([1.0, *(-overlaps).tolist()], [image, *self.vectors], 0.0, rtol * size, max_rank)
            powers, column = powers - overlaps @ self.powers, column + overlaps
        length = math.hypot(algebra.norm(image), np.linalg.norm(powers))
        self._hessenberg = np.column_stack([np.pad(self._hessenberg, ((0, 1), (0, 0))), np.append(column, length)])
        self.vectors.append(algebra.combine([1 / (length or 1)], [image], 0.0))
        self.powers = np.vstack([self.powers, powers / (length or 1)])
        self.errors.append(error * size)
        self.is_closed = length <= 4 * np.finfo(algebra.precision_of(image)).eps * size

    def _flow(self, span: float, count: int) -> np.ndarray:
        H, flow = self._hessenberg[:count, :count], np.zeros(len(self.errors), self._hessenberg.dtype)
        try:
            flow[:count] = scipy.linalg.expm(
                span * ((np.eye(count) - np.linalg.inv(H)) / self._pole if self._pole else H)
            )[:, 0]
        except np.linalg.LinAlgError:
            flow[:] = np.nan
        return flow

    def at(self, span: float) -> tuple[np.ndarray, float, float]:
        """The state's coefficients, and its relative errors from the space's size and from the vectors' own."""
        if (key := (span, len(self.errors))) not in self._known:
            with np.errstate(all="ignore"):
                self._known[key] = self._evaluated(*key)
        return self._known[key]

    def _evaluated(self, span: float, count: int) -> tuple[np.ndarray, float, float]:
        weights, rate = self._flow(span, count), span / (self._pole or 1)
        whole = float(np.linalg.norm(weights))
        size = (
            math.sqrt(max(whole**2 - np.linalg.norm(weights @ self.powers[:count]) ** 2, (1e-7 * whole) ** 2))
            if whole < 1e99
            else 0
        )
        error = rate * abs(self._hessenberg[-1, -1]) * max(whole, 1)
        if count > 2 and not self.is_closed:
            changes = [np.linalg.norm(weights - self._flow(span, count - k)) / k**2 for k in (1, 2)]
            error = min(error, float(np.max(changes)))
        if not (_MOST_DECAY < whole < 1 / _MOST_DECAY**2 and math.isfinite(error)):
            return weights, math.inf, math.inf
        return weights, error / size, _SHARE * rate * float(np.linalg.norm(weights * self.errors)) / size


class Krylov(Stepper):
    """`rate` is about ‖A‖."""

    def __init__(self, problem: Problem, tolerance: float, rate: float, is_stiff: bool) -> None:
        super().__init__(problem, tolerance)
        self._rate, self._is_stiff, self._span = rate, is_stiff, 0.0
        self._space: _Space | None = None
        self._resolvent: Resolvent | None = None
        self._most, self._work_rank = _VECTORS[not algebra.rank_of(self.x)], problem.max_rank and 3 * problem.max_rank

    def attempt(self, t: float) -> None:
        if self._space is None and not self._begin(t):
            return
        assert self._space
        wanted = min(t - self._start, self._span)
        while not (reaches := self._reaches(wanted)) and self._can_grow:
            self._grow(wanted)
        span, least = wanted, max(self.t - self._start, 0.01 * wanted)
        while not reaches and (span := span * _SHORTER) > least:
            reaches = self._reaches(span)
        if reaches:
            self._move(span, t)
        if not reaches or span < wanted or span == self._span:
            covered = self.t - self._start
            self._space, self._span = None, covered * (3 if span == self._span else 1.3) or self._span / 8

    def _begin(self, t: float) -> bool:
        """Start a space at the present state, for a span in which the forcing is a polynomial."""
        problem, size = self.problem, algebra.norm(self.x)
        first = min(5 * (t - self.t), problem.end / 8 if callable(problem.forcing) else math.inf)
        self.require_progress(span := self._span or first)
        self._span = span = min(span if self._is_stiff else min(span, self._most / self._rate), problem.end - self.t)
        forcing = Polynomial(problem.forcing, self.t, span)
        self._forcing_error = (
            forcing.error / max(forcing.size, max(size, self._least(t)) / span) if forcing.error else 0.0
        )
        if self._forcing_error > _SHARE * self.allowed(span):
            self._span = span / 2
            return False
        if not (size > np.finfo(float).tiny / self.epsilon or forcing.size):
            self.t, self._span = min(self.t + span, t), 2 * span
            return False
        pole, response = None, forcing.size * span / (1 + self._rate * span)
        if self._is_stiff:
            pole = 2.0 ** round(math.log2(span / _POLES))  # so that a factorisation serves again
            if not self._resolvent or self._resolvent.pole != pole:
                self._resolvent = Resolvent(problem.A, pole, self.x, self._work_rank)
            response = forcing.size and pole * algebra.norm(self._resolvent(algebra.evaluate(forcing.largest), 0.1)[0])
        self._space, self._start, self._before = _Space(self.x, forcing, response, pole), self.t, self.error
        self.steps += 1
        return True

    def _least(self, t: float) -> float:
        """A state that starts from zero is judged beside what it will be, since its first values are all error."""
        if algebra.norm(self.problem.x0):
            return 0.0
        return FROM_ZERO * Polynomial(self.problem.forcing, 0.0, t).size * min(t, 1 / self._rate)

    @property
    def _can_grow(self) -> bool:
        assert self._space
        return not self._space.errors or (
            len(self._space.errors) < self._most + len(self._space.forcing.start) and not self._space.is_closed
        )

    def _reaches(self, span: float) -> bool:
        assert self._space
        return bool(self._space.errors) and self._space.at(span)[1] <= _SHARE * self.allowed(span)

    def _grow(self, wanted: float) -> None:
        space, pole = self._space, self._resolvent and self._resolvent.pole
        assert space
        weight = min(max(space.at(span)[1] for span in (wanted, self._span)), 1.0) if space.errors else 1.0
        growth = self._span / pole if pole else max(self._span * self._rate, 1)
        rtol = min(self.allowed(self._span) / (growth * max(weight, 1e-12)), _COARSEST)
        rtol, vector, powers = max(rtol, 4 * self.epsilon), space.vectors[-1], space.powers[-1]
        if self._resolvent and pole:
            powers = np.linalg.solve(np.eye(len(powers)) - pole * space.forcing.matrix, powers)
            rhs = algebra.truncate(space.forced(vector, pole * powers), rtol) if len(powers) else vector
            image, error = self._resolvent(rhs, rtol)
        else:
            image = algebra.truncate(space.forced(self.problem.A.apply(vector), powers), rtol, max_rank=self._work_rank)
            powers, error = space.forcing.matrix @ powers, 0.0
        space.append(image, powers, rtol, max(error, rtol if algebra.rank_of(image) else 0.0), self._work_rank)

    def _move(self, span: float, t: float) -> None:
        assert self._space
        weights, error, inexact = self._space.at(span)
        total = Sum.of((self._space.scale * weights).tolist(), self._space.vectors)
        self.x, rounding = self.rounded(total, _SHARE * self.allowed(span))
        self.error = self._before + error + inexact + rounding + self._forcing_error
        self.t = t if span == t - self._start or t - self._start - span < 4e-16 * t else self._start + span
