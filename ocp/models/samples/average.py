"""The sample average approximation: states, adjoints and quantities of interest at the outcomes of a rule.

The variance ties each outcome to the mean state, which is known only after a pass over all of them. So a pass measures
deviations from a provisional mean, and the sums are corrected afterwards.
"""

import numpy as np

from ocp.models.history import History
from ocp.models.samples.pool import WorkerPool
from ocp.models.samples.rules import REPLICATES, Rule, batch_count
from ocp.models.samples.shard import Iterate, Shard, Sums
from ocp.objective.chaos import sum_of_squares
from ocp.objective.cost import Quantities, require_finite
from ocp.setting import Setting


class SampleAverage:
    """It is the model of a forward problem, and the base of those with a control. `use` gives it its first rule."""

    rule: Rule
    sums: Sums

    def __init__(self, setting: Setting, pool: WorkerPool, history: History) -> None:
        self.setting = setting
        self.pool = pool
        self.history = history
        self.control = np.zeros(0)
        #: The relative length of the last Newton step, which the history shows.
        self.residual = 1.0 if setting.has_control else 0.0
        zero = np.zeros(setting.space.size)
        self.iterate = Iterate(load=zero, mean=zero, target_shift=zero, needs_adjoint=setting.has_control)

    def use(self, rule: Rule) -> None:
        """Evaluate the same control at the outcomes of this rule."""
        self.rule = rule
        if not self.history.steps:  # from the mean of one batch, the variance is summed without cancellation
            self.iterate = self.iterate._replace(mean=self._mean_state(self.iterate, 1))
        if self.setting.cost.tracks_uncontrolled_mean:
            self.iterate = self.iterate._replace(target_shift=self._uncontrolled_mean())
        self.evaluate()

    def evaluate(self) -> None:
        """One pass over all outcomes, at the current iterate."""
        self.sums = self.pool.total(Shard.sums, self.rule, batch_count(self.rule), self.iterate)
        require_finite(self.sums.misfits.sum() + self.sums.deviations.sum())
        self.history.add(min(self.residual, 1.0))

    def quantities(self, without_replicate: int | None = None) -> Quantities:
        sums, cost = self.sums, self.setting.cost
        is_included = np.arange(REPLICATES) != without_replicate
        averaging = is_included / sums.weight[is_included].sum()
        shift = sums.mean_shift @ averaging
        variances = [
            max(deviation - sum_of_squares(term.observation @ shift), 0.0)
            for term, deviation in zip(cost.terms, sums.deviations @ averaging)
        ]
        norm_squared = sums.control_norm_squared @ averaging + sum_of_squares(self.control)
        return cost.quantities(self.iterate.mean + shift, sums.misfits @ averaging, variances, norm_squared)

    def _mean_state(self, iterate: Iterate, batches: int) -> np.ndarray:
        sums = self.pool.total(Shard.sums, self.rule, batches, iterate)
        return iterate.mean + sums.mean_shift.sum(axis=1) / sums.weight.sum()

    def _uncontrolled_mean(self) -> np.ndarray:
        zero = np.zeros(self.setting.space.size)
        uncontrolled = Iterate(load=zero, mean=zero, target_shift=zero, needs_adjoint=False)
        return self._mean_state(uncontrolled, batch_count(self.rule))
