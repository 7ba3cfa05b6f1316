"""The ADI iteration: when it has converged, when it never will, and whether a feedback stabilises."""

import math
from collections.abc import Callable, Sequence
from typing import Literal

import numpy as np

from lowrank.kernels import dense
from lowrank.runtime.memory import require_memory
from lowrank.runtime.randomness import generator
from lowrank.solvers.equations import modes
from lowrank.solvers.equations.equation import Equation
from lowrank.solvers.equations.poles import OFF_THE_MIRROR, Model, Poles
from lowrank.solvers.equations.track import Track
from lowrank.solvers.equations.truncation import MARGIN, compressed
from lowrank.solvers.equations.units import row_squares
from lowrank.solvers.monitor import Monitor, Trend

Ending = Literal["converged", "maxiter", "stagnation", "divergence", "max_rank", "too slow", "unproven"]

_DEFAULT_MAXITER = 300
_ROUND = 8  # steps to an iteration
_STEPS_TO_A_MODEL = 3  # its predictions drift after that
_SURGE = 1e3  # growth that ends a round, so that its cause is looked for before rounding hides it
_OVERFLOWING = 1e60
_TRANSIENT = 1e4  # growth beyond which a Sylvester equation is taken to have an unstable side
_COMPRESS_FROM = 400  # columns; fewer cost less to keep than to compress twice
_MISSED = 1e-3  # about the chance that a random vector hides an unstable mode from the probe
_ON_THE_AXIS = 1e-9  # of the typical rate: a pole so near may wipe out a mode that only rounding has damped
_SEED, _SEED_STEPS = 1e-16, 12  # too small to show in the residual; each step multiplies it by 2 / OFF_THE_MIRROR


class _Rounds:
    """Steps on tracks that share their poles, and the signs that they are getting nowhere."""

    def __init__(self, tracks: Sequence[Track], poles: Poles) -> None:
        self.tracks, self._poles, self._steps = tracks, poles, 0
        self.weights = [np.ones(track.pencil.size) for track in tracks]
        self._trend, self._slow_rounds = Trend(patience=12, factor=0.99), 0
        self.first = self.size = self._size()
        self._models: list[Model] = []
        self.least_damped = complex(math.inf)

    def _size(self) -> float:
        sizes = [dense.frobenius(track.residual) for track in self.tracks]
        return math.sqrt(sizes[0]) * math.sqrt(sizes[-1])

    def models(self, improving: bool) -> list[Model]:
        pairs = zip(self.tracks, self.weights)
        return [Model(t.samples, w, t.mixed_residual, t.gain, improving and bool(t.gain.size)) for t, w in pairs]

    def step(self, pole: complex | None = None) -> None:
        first = self.tracks[0]
        columns = first.residual.shape[1] + (0 if first.is_probe else first.gain.shape[1])
        if pole is None:
            if self._steps < 2 * _STEPS_TO_A_MODEL or self._steps % _STEPS_TO_A_MODEL == 0:
                self._models = self.models(improving=not first.is_probe)
            pole, self._steps = self._poles.choose(self._models, columns), self._steps + 1
        for track, solver in zip(self.tracks, self._poles.solvers(pole, columns)):
            track.step(solver, pole)
        self.size, self.least_damped = self._size(), min(self.least_damped, pole, key=lambda each: each.real)

    def run(self, done: Callable[[], bool]) -> tuple[bool, Ending | None]:
        """One round. Tells whether to look for an unstable mode, and whether to give up."""
        before = self.size
        for _ in range(_ROUND):
            self.step()
            if not self.size < _OVERFLOWING:
                return False, "divergence"
            if self.size > _SURGE * before:
                return True, None
            if done():
                return False, None
        self._slow_rounds += (slow := self.size > 0.7 * before)
        stalled = self._trend.stalled(self.size)
        # Ever more seldom, as a search takes factorisations. One slow round is often a transient.
        due = slow and self._slow_rounds > 1 and self._slow_rounds.bit_count() == 1
        return due or stalled, "stagnation" if stalled else None

    def unstable_mode(self) -> modes.Mode | None:
        track = self.tracks[0]
        guesses = dict.fromkeys([self.models(improving=False)[0].suspect(), 0j])
        return modes.unstable_mode(track.pencil, track.gain, guesses, track.mixed_residual)


class Adi:
    """`alternative` is the cost of another method, to which this one yields if it would take longer."""

    def __init__(self, equation: Equation, monitor: Monitor, max_rank: int | None, alternative: float) -> None:
        self._equation, self._monitor, self._max_rank, self._alternative = equation, monitor, max_rank, alternative
        self._tracks = [Track(pencil, pencil.B) for pencil in equation.pencils]
        self._poles = Poles(equation.pencils)
        self._rounds, self._compress_at = _Rounds(self._tracks, self._poles), _COMPRESS_FROM
        self._refresh()

    def factors(self) -> list[np.ndarray]:
        for track in self._tracks:
            track.blocks = [np.hstack(track.blocks)]
        return [track.blocks[0] for track in self._tracks]

    def _refresh(self) -> None:
        """Take the units from the solution so far."""
        units = [track.units() for track in self._tracks]
        self._measures = self._equation.measures(units, [track.gain for track in self._tracks])
        self._terms = [track.terms(each) for track, each in zip(self._tracks, units)]
        # The size of a small state is not known at first, so the poles come to heed it only as the large ones settle.
        blur = min(self._rounds.size / self._rounds.first, 1.0) ** 4 if self._rounds.first else 1.0
        self._rounds.weights = [1 / np.sqrt(terms / terms.max() + blur) for terms in self._terms]

    def row_error(self) -> float:
        worst = [math.sqrt((row_squares(t.residual) / terms).max()) for t, terms in zip(self._tracks, self._terms)]
        return worst[0] * worst[-1]

    def _residuals(self) -> list[float]:
        return [measure.of_product([track.residual for track in self._tracks]) for measure in self._measures]

    def _excess(self) -> float:
        """The factor by which the residual has yet to fall."""
        return max(r / self._equation.goal(m) for r, m in zip(self._residuals(), self._measures)) / MARGIN

    def _is_done(self) -> bool:
        return self._excess() <= 1 and self.row_error() <= MARGIN * self._equation.row_rtol

    def _is_too_slow(self) -> bool:
        """By the pace so far, once a fifth of the other method's cost has shown what that is."""
        spent = self._poles.spent / self._alternative
        if spent < 0.2:
            return False
        gained = 2 * math.log(self._rounds.first / self._rounds.size) if self._rounds.size * self._rounds.first else 0
        return spent > 2 or spent * math.log(max(self._excess(), 1)) > gained

    def run(self) -> Ending:
        ending = self._converge()
        while ending == "converged" and self._equation.is_riccati and not self._equation.pencils[0].is_dissipative:
            found = self._probe()
            if not isinstance(found, modes.Mode):
                return found
            self._mirror(found)
            ending = "maxiter" if self._monitor.exhausted(_DEFAULT_MAXITER) else self._converge()
            self._monitor.iterations += 1
        return ending

    def _converge(self) -> Ending:
        monitor, rounds, limit = self._monitor, self._rounds, math.inf
        while not self._is_done():
            if monitor.exhausted(_DEFAULT_MAXITER):
                return "maxiter"
            suspicious, ending = rounds.run(lambda: self._is_done() or self._is_too_slow())
            if ending == "divergence" or (self._equation.is_sylvester and rounds.size > _TRANSIENT * rounds.first):
                return "divergence"
            self._refresh()
            rank = self._limit_columns()
            monitor.iterations += 1
            monitor.record(self._residuals()[0], rank, estimated=True)
            if suspicious and not self._is_too_slow():
                self.diagnose()
            if self._excess() <= 1:  # only small states are left, which get a few times the effort of the rest
                limit = min(limit, 4 * monitor.iterations + 10)
            if self._is_done() or monitor.iterations >= limit:
                break
            if ending or self._is_too_slow():
                return ending or "too slow"
            if self._max_rank is not None and self._compress_at > max(_COMPRESS_FROM, 8 * self._max_rank):
                return "max_rank"
        return "converged"

    def _limit_columns(self) -> int:
        rank = sum(block.shape[1] for block in self._tracks[0].blocks)
        if rank >= self._compress_at:
            rows, remedy = sum(t.pencil.size for t in self._tracks), "raise rtol, or give max_rank"
            require_memory(5 * rank * rows, self._tracks[0].pencil.dtype, f"a solution of rank {rank}", remedy)
            for track, factor in zip(self._tracks, compressed(self.factors())):
                track.blocks, rank = [factor], factor.shape[1]
            self._compress_at = max(2 * rank, _COMPRESS_FROM)
        return rank

    def diagnose(self) -> None:
        """Raise if an unstable mode is what holds the iteration up."""
        if self._equation.is_sylvester or self._equation.pencils[0].is_dissipative:
            return
        if mode := self._rounds.unstable_mode():
            if not self._equation.is_riccati:
                raise modes.not_stable(self._equation, mode)
            modes.require_controllable(self._equation, mode)

    def _probe(self) -> modes.Mode | Ending:
        """ADI cannot shrink an unstable mode. So if it wipes out a random vector, the closed loop is stable."""
        pencil, gain = self._tracks[0].pencil, self._tracks[0].gain
        noise = generator().standard_normal((pencil.size, 1)).astype(pencil.dtype)
        rounds, budget = _Rounds([Track(pencil, noise, gain)], self._poles), 4 * self._poles.spent
        for count in range(_DEFAULT_MAXITER):
            suspicious, ending = rounds.run(lambda: rounds.size < _MISSED)
            passed, mode = rounds.size < _MISSED, None
            last = passed or ending or (count > 20 and self._poles.spent > budget)
            if passed and rounds.least_damped.real < _ON_THE_AXIS * (1 + abs(rounds.least_damped)):
                mode = modes.unstable_mode(pencil, gain, [1j * rounds.least_damped.imag])
            elif (suspicious or last) and not passed and ending != "divergence":
                mode = rounds.unstable_mode()
            if mode:
                modes.require_controllable(self._equation, mode)
                if modes.is_marginal(pencil, gain, mode):
                    if modes.is_excited(pencil, mode):
                        return "unproven"
                    raise modes.unobserved(self._equation, mode)
                return mode
            if last:
                break
        return "converged" if passed else "unproven" if rounds.size < rounds.first else "divergence"

    def _mirror(self, mode: modes.Mode) -> None:
        """Plant a trace of a mode that the outputs do not see, and let it grow until the feedback answers it."""
        track, pole = self._tracks[0], mode.value + OFF_THE_MIRROR * mode.value.real
        trace = track.pencil.E.times(mode.right)[:, 0]
        if track.pencil.dtype.kind != "c":
            trace, pole = trace.real + trace.imag, pole if abs(pole.imag) > 1e-6 * pole.real else complex(pole.real)
        track.residual = track.residual.copy()
        track.residual[:, 0] += _SEED * trace
        for _ in range(_SEED_STEPS):
            self._rounds.step(pole)
        self._rounds = _Rounds(self._tracks, self._poles)
        self._refresh()
