"""A certificate that a large closed loop A − K Gᴴ is stable, or the mode that keeps it from being so.

A small residual does not show this, since RADI moves only the modes that the outputs see. But an ADI step multiplies
the mode λ by (λ + s̄) / (λ − s), which is at least 1 in modulus for Re λ ≥ 0. So if ADI steps shrink a random vector to
nearly nothing, the closed loop has no such mode, unless the vector all but missed it.
"""

from typing import Literal

import numpy as np

from lowrank.runtime.randomness import generator
from lowrank.solvers.equations import stability
from lowrank.solvers.equations.adi.cycles import Cycles
from lowrank.solvers.equations.adi.recurrence import ResidualRecurrence
from lowrank.solvers.equations.adi.shifts import ShiftSelector
from lowrank.solvers.equations.constants import EIGENVALUE_ERROR
from lowrank.solvers.equations.pencil import Pencil

# The norm to which a standard normal vector must shrink. It is about the chance that the vector hides a given mode.
_MISS_PROBABILITY = 1e-3

Verdict = Literal["stable", "undecided", "growing"]


def certify(pencil: Pencil, gain: np.ndarray, selector: ShiftSelector, max_cycles: int) -> Verdict | stability.Mode:
    """The verdict, or a verified mode with Re ≥ 0. The `selector` brings the factorisations of the solve.

    "undecided" means that the vector shrank too slowly, as under light damping. "growing" means that it grew, although
    no unstable mode could be verified.
    """
    if pencil.is_dissipative:
        # A stable open loop has no unstable mode for the outputs to miss.
        return "stable"
    vector = generator().standard_normal((pencil.size, 1)).astype(pencil.dtype)
    cycles = Cycles([ResidualRecurrence(pencil, vector, gain)], selector)
    for count in range(1, max_cycles + 1):
        report = cycles.run(lambda: cycles.size < _MISS_PROBABILITY)
        if cycles.size < _MISS_PROBABILITY:
            shift = cycles.least_damped_shift
            # A shift so near the imaginary axis may have removed a mode that only rounding has damped.
            if shift.real < EIGENVALUE_ERROR * (1 + abs(shift)):
                return stability.find_unstable_mode(pencil, gain, [1j * shift.imag]) or "stable"
            return "stable"
        if report.failure == "divergence":
            return "growing"
        is_last = report.failure is not None or count == max_cycles
        mode = cycles.unstable_mode() if report.is_suspicious or is_last else None
        if mode:
            return mode
        if is_last:
            break
    return "undecided" if cycles.size < cycles.initial_size else "growing"
