"""How far the samples determine a fit on all entries. Held-out samples cannot tell, as they lie where the others do.

Near a fit x, the trains of its ranks form the tangent space, with a vector ξ = Σₖ U₁ ⋯ δGₖ ⋯ V_d. Take the penalty of
the ALS as a normal prior on each δGₖ, and the held-out error σ as the noise. The posterior of x is then normal
(Laplace's approximation), and a draw from it minimises

    ‖ξ at the samples − σ ε‖² + σ² ‖δG − δG₀‖²_prior

for white noise ε and a draw δG₀ from the prior (Papandreou and Yuille, "Gaussian sampling by local perturbations",
NIPS 2010). Its root mean square over all entries is the uncertainty. Directions that the samples see shrink to about σ.
The others keep the size of the part of x that they move, even if they need several cores to move together.
"""

import itertools
import math
from collections.abc import Sequence

import numpy as np

from lowrank.formats.train.train import TensorTrain
from lowrank.solvers.fitting.drift import on_all_entries, scaled_to_mean
from lowrank.solvers.fitting.environments import SampledAxis
from lowrank.solvers.fitting.held_out import root_mean_square
from lowrank.solvers.fitting.tangent import TangentSpace

# Where a single direction is unseen, this many draws give under a third of the deviation 5 times in 1,000.
_DRAWS = 6
# This caps the cost where CGLS is slow. An early end leaves part of the prior's draw, which counts as error.
_MAX_STEPS = 400
# The prior's precisions are up to the inverse square of its floor, and lose the small ones if that is below this.
_MIN_FLOOR = 1e-8
# Only the size of a misfit matters, so CGLS ends once a step leaves this share of it.
_STALLED = 0.99


class Posterior:
    def __init__(self, x: TensorTrain, axes: Sequence[SampledAxis], noise: float) -> None:
        self._space = TangentSpace(x, axes, noise, floor=max(noise, _MIN_FLOOR))
        self._x = x
        self._noise = noise
        self._indices = np.column_stack([axis.indices for axis in axes])

    def deviation(self, harmless: float, rng: np.random.Generator) -> float:
        """The root mean square of the posterior's deviation. Any value below `harmless` only says that it is."""
        return math.sqrt(np.mean([self._size_of_draw(harmless, rng) ** 2 for _ in range(_DRAWS)]))

    def unseen_rank(self, rng: np.random.Generator) -> float:
        """The greatest error that one more rank at some bond could cause, if its misfit at the samples is the noise.

        Where the known part of an unfolding has no more rows than the rank, any data fit exactly.
        The new singular value is taken to be at most the last one.
        """
        by_bond = enumerate(scaled_to_mean(self._x).singular_values(), 1)
        return max(self._error_of(values[-1] * self._space.next_direction(bond, rng)) for bond, values in by_bond)

    def _error_of(self, addition: TensorTrain) -> float:
        """Fit it within the tangent space, and scale it down until what remains at the samples is the noise."""
        space = self._space
        values = addition.entries(self._indices)
        misfit = math.inf
        for change in itertools.islice(space.least_squares(values), _MAX_STEPS):
            previous, misfit = misfit, root_mean_square(values - space.at_samples(change))
            if misfit <= self._noise or misfit > _STALLED * previous:
                break
        return on_all_entries(space.moved(change) - self._x - addition) * self._noise / max(misfit, self._noise)

    def _size_of_draw(self, harmless: float, rng: np.random.Generator) -> float:
        """By preconditioned CGLS from the prior's draw. The samples wear that down, so it stops once it is harmless."""
        space = self._space
        prior_draw = space.prior_draw(rng)
        residuals = self._noise * space.white(rng, (len(self._indices),)) - space.at_samples(prior_draw)
        for change in itertools.islice(space.least_squares(residuals), _MAX_STEPS):
            size = space.root_mean_square([first + second for first, second in zip(prior_draw, change)])
            if size <= harmless:
                break
        return size
