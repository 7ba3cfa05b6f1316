"""The primal–dual active set method, as Newton's method for u = project(−E[p]/μ).

Hintermüller, Ito and Kunisch, SIOPT 13 (2002). It ends in a few steps from a good start, but otherwise moves the edge
of the active set by about a cell at a time, or cycles. Continuation in μ usually finds a good start; where that fails
too, as when the control is almost bang-bang, interior-point steps do.
"""

import math
from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np

import lowrank as lr
from ocp.controls.bounds import Bounds
from ocp.controls.functions import ControlLaw
from ocp.optimiser.interior_point import InteriorPoint

_MOST_STEPS = 150  # room for every fallback, each of which takes a few dozen
_ROUGH_STEPS = 50  # interior-point steps that have not ended by then are led astray by the errors of the solves
_PATIENCE, _CONTRACTION = 3, 0.7  # Newton's method, once close, contracts far faster than this
# Dividing μ by 4 moves the edge of the active set by a few cells, and a rough set is enough to start the next level.
_CONTINUATION_FACTOR, _CONTINUATION_GAP = 4.0, 0.3
_EASY_DOMINANCE = 8  # up to this ratio of tracking to regularization, a cold start converges
_HANDOVERS = (1e-2, 1e-4, 1e-6, 1e-9, 1e-12)  # complementarities at which to try Newton's method again


class Outcome(NamedTuple):
    """`gap` is the relative distance between the control that was applied and the admissible one that it asks for."""

    control: np.ndarray
    active: np.ndarray
    gap: float
    steps: int


class _Stop(Exception):
    pass


def _gap(admissible: np.ndarray, applied: np.ndarray, wanted: np.ndarray) -> float:
    rounding = 1e-14 * lr.norm(wanted)  # all that is left where the control should be zero
    return max(lr.norm(admissible - applied) - rounding, 0.0) / (max(lr.norm(admissible), lr.norm(applied)) or 1.0)


def _typical(sizes: list[float]) -> float:
    """Of the controls so far. Some may have been zero, or rounding, which says nothing of the units."""
    return float(np.median([each for each in sizes if each >= 1e-12 * max(sizes)])) or 1.0


def find_control(
    solve: Callable[[ControlLaw], np.ndarray | None],
    bounds: Bounds,
    active: np.ndarray,
    tolerance: float,
    better_start: Callable[[], np.ndarray] | None = None,
    sharpen: Callable[[], None] | None = None,
) -> Outcome:
    """`solve` gives −E[p]/μ under a control law, or None to stop. The outcome belongs to its last answer.

    `sharpen` asks for finer solves: near a bang-bang control, the error of an ordinary one decides the active set.
    """
    last, sizes = Outcome(np.zeros(active.size), active, math.inf, 0), []

    def step(law: ControlLaw, counts: bool = True) -> np.ndarray:
        nonlocal last
        if (wanted := solve(law)) is None:
            raise _Stop
        control, active = bounds.project(wanted)
        gap = _gap(control, applied := law(wanted), wanted)
        # With a tiny μ and one bound, the control that is asked for overshoots by many orders.
        sizes.append(min(filter(None, (np.abs(bounds.values(each)).max() for each in (control, applied))), default=0.0))
        last = Outcome(control, active, gap, last.steps + counts)
        if gap <= tolerance or last.steps >= _MOST_STEPS:
            raise _Stop
        return wanted

    def from_inside(control: np.ndarray, size: float, most_steps: int) -> Iterator[tuple[np.ndarray, int]]:
        interior = InteriorPoint(bounds, control, size, step)
        for handover in _HANDOVERS:
            while interior.complementarity > handover:
                if last.steps >= most_steps:
                    return
                interior.advance(step)
            yield interior.active, _PATIENCE

    def starts() -> Iterator[tuple[np.ndarray, int]]:
        yield active, 1 if better_start else _PATIENCE
        if better_start:
            yield better_start(), 3 * _PATIENCE
        control, size = last.control, _typical(sizes)
        if sharpen:
            yield from from_inside(control, size, _ROUGH_STEPS)
            sharpen()
        yield from from_inside(control, size, _MOST_STEPS)

    try:
        for start, patience in starts():
            step(bounds.law(start))
            least = last.gap
            while patience:
                step(bounds.law(last.active))
                patience -= last.gap > _CONTRACTION * least
                least = min(least, last.gap)
    except _Stop:
        pass
    return last


def continuation(solve: Callable[[ControlLaw, float], np.ndarray], bounds: Bounds, regularization: float) -> np.ndarray:
    """An active set from a few steps at each of a falling sequence of μ, from where the regularization dominates."""
    unit = bounds.space.coefficients(bounds.controlled.ravel())
    with_unit, without = (solve(bounds.fixed_law(control), regularization) for control in (unit, 0 * unit))
    dominance = lr.norm((with_unit - without) * bounds.controlled.ravel()) / lr.norm(unit)
    active = bounds.free
    for level in range(int(math.log(max(dominance / _EASY_DOMINANCE, 1), _CONTINUATION_FACTOR)), 0, -1):
        for _ in range(_PATIENCE):
            law = bounds.law(active)
            wanted = solve(law, regularization * _CONTINUATION_FACTOR**level)
            control, active = bounds.project(wanted)
            if _gap(control, law(wanted), wanted) <= _CONTINUATION_GAP:
                break
    return active
