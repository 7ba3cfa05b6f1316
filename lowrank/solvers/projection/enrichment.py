"""How the bases grow: by the leading directions of the sketched, preconditioned residual.

This is the randomised range finder of Halko, Martinsson and Tropp, "Finding structure with randomness", SIAM Rev. 53
(2011), with a tolerance that follows the rate of convergence as the forcing term of an inexact Newton method does.
"""

import math
from collections.abc import Sequence

import numpy as np

from lowrank import algebra
from lowrank.preconditioners.factorizations import coupled_blocks
from lowrank.preconditioners.mean_part import MeanPart
from lowrank.solvers.projection.residual import Sample
from lowrank.solvers.subspace import Basis

# Enough to give the norm of the residual to within about a fifth.
MIN_PROBES = 24

# An iteration is resolved to this share of the last rate of convergence, within the two limits. A finer tolerance only
# adds directions that the next iteration would find anyway, and a coarser one adds iterations.
_SHARE_OF_RATE = 0.15
_MIN_FORCING_TERM = 0.002
_MAX_FORCING_TERM = 0.03
# Three errors may each take this share of rtol: directions left out, columns left out, and the reduced residual.
_SHARE_OF_RTOL = 0.2


def forcing_term(rate: float, residual: float, rtol: float) -> float:
    """The share of the residual that the next iteration may neglect. The last one reduced it by the factor `rate`."""
    by_rate = min(max(_SHARE_OF_RATE * rate, _MIN_FORCING_TERM), _MAX_FORCING_TERM)
    return max(by_rate, _SHARE_OF_RTOL * rtol / residual)


def next_probe_count(added: int, rank: int) -> int:
    """A sketch that was all used was too narrow. One much wider than the basis would mostly be truncated again."""
    return max(MIN_PROBES, min(2 * added, rank // 2 + 2 * MIN_PROBES))


def enrich(bases: Sequence[Basis], mean_part: MeanPart, samples: Sequence[Sample], rtol: float) -> int:
    """Extend the bases by the range of the samples, to within `rtol`. Returns the most directions that one gained."""
    candidates: dict[Basis, list[np.ndarray]] = {basis: [] for basis in bases}
    for group, blocks in samples:
        # Blocks that are coupled in this group need each other's directions, or their Galerkin system is unstable.
        for members in coupled_blocks(mean_part.entries[group], len(blocks)):
            for basis in {bases[i] for i in members}:
                candidates[basis] += [blocks[i] for i in members if len(blocks[i]) == len(basis.vectors)]
    size = math.hypot(*(algebra.norm(block) for sample in samples for block in sample.blocks))
    added = [basis.extend(np.hstack(blocks), rtol * size) for basis, blocks in candidates.items()]
    for basis, blocks in candidates.items():
        if basis.rank == 0:  # the reduced system needs an unknown in every block
            basis.extend(np.hstack([*blocks, np.ones((len(basis.vectors), 1))]), limit=1)
    return max(added)
