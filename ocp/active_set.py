"""The primal–dual active set method, as Newton's method for u = project(−E[p]/μ).

Hintermüller, Ito and Kunisch, SIOPT 13 (2002). It can cycle, so steps are damped by a line search on the dual
objective once they stop making progress: Hinze and Vierling, Optim. Methods Softw. 27 (2012).
"""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

import lowrank as lr
from ocp.bounds import Bounds
from ocp.equations import ControlLaw

_PATIENCE = 3
_BISECTIONS = 8


class Outcome(NamedTuple):
    """`gap` is the relative distance between the control that was applied and the admissible one that it asks for."""

    control: np.ndarray
    active: np.ndarray
    gap: float
    steps: int


def newton(
    solve: Callable[[ControlLaw], np.ndarray | None], bounds: Bounds, active: np.ndarray, tolerance: float, limit: int
) -> Outcome:
    """`solve` gives −E[p]/μ under a control law, or None to stop. The outcome belongs to its last answer."""
    outcome, least_gap, idle = Outcome(np.zeros(active.size), active, math.inf, 0), math.inf, 0
    point = np.zeros(0)
    for step in range(1, limit + 1):
        law = bounds.law(active)
        if (wanted := solve(law)) is None:
            break
        trial = np.array([wanted, law(wanted)])
        control, active = bounds.project(wanted)
        gap = lr.norm(control - trial[1]) / (max(lr.norm(control), 1e-8 * lr.norm(wanted)) or 1.0)
        outcome = Outcome(control, active, gap, step)
        if gap <= tolerance:
            break
        idle += gap >= least_gap
        least_gap = min(least_gap, gap)
        if idle >= _PATIENCE:
            trial = _line_search(bounds, point, trial)
            active = bounds.project(trial[0])[1]
        point = trial
    return outcome


def _line_search(bounds: Bounds, start: np.ndarray, end: np.ndarray) -> np.ndarray:
    """The least dual objective between two pairs (w, u). Its slope needs no solve, as w is affine in u."""

    def slope(t: float) -> float:
        wanted, applied = start + t * (end - start)
        return float((end[0] - start[0]) @ (bounds.project(wanted)[0] - applied))

    low, high = 0.0, 1.0
    if slope(high) <= 0:
        return end
    while low == 0 and high > 1e-8:
        low, high = (high / 4, high) if slope(high / 4) <= 0 else (0.0, high / 4)
    for _ in range(_BISECTIONS):
        middle = (low + high) / 2
        low, high = (middle, high) if slope(middle) <= 0 else (low, middle)
    return start + high * (end - start)
