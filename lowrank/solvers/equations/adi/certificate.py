"""A certificate that a large closed loop A − K Gᴴ is stable, or the mode that keeps it from being so.

A small residual does not show this, since RADI moves only the modes that the outputs see. But an ADI step multiplies
the mode λ by (λ + s̄) / (λ − s), which is at least 1 in modulus for Re λ ≥ 0. So if ADI steps shrink a random vector to
nearly nothing, the closed loop has no such mode, unless the vector all but missed it.
"""

from typing import Literal

import numpy as np

from lowrank.runtime.randomness import generator
from lowrank.solvers.equations import stability
from lowrank.solvers.equations.adi.cycles import DEFAULT_MAX_CYCLES, Cycles
from lowrank.solvers.equations.adi.recurrence import ResidualRecurrence
from lowrank.solvers.equations.adi.shifts import ShiftSelector
from lowrank.solvers.equations.pencil import Pencil

# The norm to which a standard normal vector must shrink. It is about the chance that the vector hides a given mode.
_MISS_PROBABILITY = 1e-3
# Relative to the typical rate. A shift so near the imaginary axis may remove a mode that only rounding has damped.
_ON_THE_AXIS = 1e-9
# A random vector holds every mode, so it may take this multiple of the solve's cost, and at least so many cycles.
_COST_FACTOR = 4
_LEAST_CYCLES = 20

Verdict = Literal["stable", "undecided", "growing"]


def certify(pencil: Pencil, gain: np.ndarray, selector: ShiftSelector) -> Verdict | stability.Mode:
    """The verdict, or a verified mode with Re ≥ 0. The `selector` brings the factorisations of the solve.

    "undecided" means that the vector shrank too slowly, as under light damping. "growing" means that it grew, although
    no unstable mode could be verified.
    """
    if pencil.is_dissipative:
        # A stable open loop has no unstable mode for the outputs to miss.
        return "stable"
    vector = generator().standard_normal((pencil.size, 1)).astype(pencil.dtype)
    cycles = Cycles([ResidualRecurrence(pencil, vector, gain)], selector)
    budget = _COST_FACTOR * selector.spent
    for count in range(DEFAULT_MAX_CYCLES):
        report = cycles.run(lambda: cycles.size < _MISS_PROBABILITY)
        if cycles.size < _MISS_PROBABILITY:
            shift = cycles.least_damped_shift
            if shift.real < _ON_THE_AXIS * (1 + abs(shift)):
                return stability.find_unstable_mode(pencil, gain, [1j * shift.imag]) or "stable"
            return "stable"
        if report.failure == "divergence":
            return "growing"
        is_last = report.failure is not None or (count > _LEAST_CYCLES and selector.spent > budget)
        mode = cycles.unstable_mode() if report.is_suspicious or is_last else None
        if mode:
            return mode
        if is_last:
            break
    return "undecided" if cycles.size < cycles.initial_size else "growing"
