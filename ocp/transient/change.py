"""The errors of the steps and of the mesh: a few outcomes are marched again on finer ones, under the control found.

Each step is cut in three, so that its nodes are ends of the finer steps, and the finer space is the enriched one. The
change in each figure is the estimate. It lacks the finer run's own error, which in time is a twenty-seventh for smooth
data, and more for singular ones.
"""

import math
from collections.abc import Iterable

import numpy as np

import lowrank as lr
from discretization.internal import SOLVE_ROUNDING, STAGES
from ocp.accuracy.mesh.enriched import Enriched
from ocp.accuracy.relative import Errors
from ocp.objective.cost import Quantities
from ocp.problem.outputs import Side
from ocp.solution import Solution
from ocp.transient.runs import Run


class Change:
    """From a `coarse` run to a `fine` one. `error` is the largest relative one, and `worst` names its figure."""

    def __init__(self, solution: Solution, coarse: Run, fine: Run) -> None:
        self._solution = solution
        self._coarse = coarse
        grid, fine_grid = coarse.setting.grid, fine.setting.grid
        #: The coarse step of each fine one.
        self._parents = np.searchsorted(grid.ends, (fine_grid.ends[:-1] + fine_grid.ends[1:]) / 2) - 1
        #: Each figure adds its relative error to the steps in which that arises.
        self._by_step = np.zeros(grid.steps)

        to_nodes = fine_grid.interpolation(grid.times[1:])
        #: Over (outcome, node, fine space).
        self._errors = np.empty((len(coarse.xi), len(grid.weights), fine.states.shape[2]))
        for error, old, new in zip(self._errors, coarse.states[:, 1:], fine.states[:, 1:]):
            error[:] = to_nodes @ new - self._in_fine_space(old)
        #: Over (outcome, node).
        self._output_changes = {
            name: fine.outputs[name][:, 1:] @ to_nodes.T - own[:, 1:] for name, own in coarse.outputs.items()
        }

        mean = coarse.states.mean(axis=0) * grid.scales[:, None]
        # A state that has decayed by the end is measured against its size over the run.
        usual_size = lr.norm(mean) * math.sqrt(len(coarse.xi) / grid.end)
        end_size = max(lr.norm(coarse.states[:, -1]), lr.norm(fine.states[:, -1]), usual_size)
        self.of_fluxes = self._flux_errors(fine, end_size)
        self.of_outputs = {name: self._output_error(name, fine) for name in coarse.outputs}

        named = self._moment_errors(fine, mean)._asdict()
        named["state at the end"] = lr.norm(self._errors[:, -1]) / (end_size or 1.0)
        named |= {f"output '{name}'": error for name, error in self.of_outputs.items()}
        named = {name: math.inf if math.isnan(error) else error for name, error in named.items()}
        self.worst = max(named, key=named.__getitem__)
        self.error = float(named[self.worst])

    def _in_fine_space(self, states: np.ndarray) -> np.ndarray:
        return states

    def _in_steps(self, values: np.ndarray, combine: np.ufunc = np.add) -> np.ndarray:
        """For each coarse step, from `values` over the fine steps or over their nodes."""
        total = np.zeros(len(self._by_step))
        combine.at(total, np.repeat(self._parents, len(values) // len(self._parents)), values)
        return total

    def _moment_errors(self, fine: Run, mean: np.ndarray) -> Errors:
        coarse, solution = self._coarse, self._solution
        of_cost = self._in_steps(fine.costs) - coarse.costs
        for name, limit in solution.limits.items():  # a change in a limited output moves the design
            multipliers = np.nan_to_num(limit["multipliers"][1:], posinf=0.0, neginf=0.0)
            of_cost += (multipliers * self._output_changes[name].mean(axis=0)).reshape(-1, STAGES).sum(axis=1)
        of_variance = self._in_steps(fine.variances) - coarse.variances
        of_mean = lr.norm(self._errors.mean(axis=0) * coarse.setting.grid.scales[1:, None])

        cost = max(coarse.costs.sum(), solution.cost or 0.0)
        quantities = Quantities(mean, coarse.variances.sum(), 0.0, 0.0, cost)
        errors = Errors(abs(of_cost.sum()), of_mean, abs(of_variance.sum())).each_relative_to(quantities)
        self._by_step += _shares(np.abs(of_cost), errors.cost) + _shares(np.abs(of_variance), errors.variance)
        return errors

    def _flux_errors(self, fine: Run, end_size: float) -> list[float]:
        """At the end. A flux is no more accurate than rounding leaves the state and the other fluxes."""
        old, new = self._coarse.fluxes, fine.fluxes
        sizes = np.maximum(np.linalg.norm(old, axis=0), np.linalg.norm(new, axis=0))
        rounding = SOLVE_ROUNDING * max(sizes.max(initial=0), end_size)
        return (np.linalg.norm(new - old, axis=0) / np.maximum(sizes, rounding or 1.0)).tolist()

    def _output_error(self, name: str, fine: Run) -> float:
        """In the mean square over time. For a limit also in its tightest value, which may lie between the nodes."""
        solution = self._solution
        coarse = self._coarse
        scales = coarse.setting.grid.scales[1:]
        values, errors = coarse.outputs[name][:, 1:], self._output_changes[name]
        rounding = SOLVE_ROUNDING * np.abs(coarse.states).max() * lr.norm(scales)
        size = max(lr.norm(values * scales), lr.norm((values + errors) * scales), rounding)
        if coarse.setting.in_space.outputs[name].kind == "flux":
            size = max(size, SOLVE_ROUNDING * max(abs(each["mean"]) for each in solution.fluxes.values()))
        error = lr.norm(errors * scales) / (size or 1.0)
        growth = np.abs(np.diff(errors, axis=1, prepend=0)).sum(axis=0)
        self._by_step += _shares(growth.reshape(-1, STAGES).sum(axis=1), error)

        for side in coarse.setting.bounds.get(name, {}):
            by_step = self._error_of_tightest(name, side, solution.limits[name], fine)
            self._by_step += _shares(by_step, by_step.max())
            error = max(error, by_step.max())
        return float(error)

    def _error_of_tightest(self, name: str, side: Side, limit: dict, fine: Run) -> np.ndarray:
        """For each step, the relative change that it makes in the limited value nearest to its bound."""
        coarse = self._coarse
        sign = 1 if side == "upper" else -1
        bounds, fine_bounds = (run.setting.bounds[name][side] for run in (coarse, fine))
        means, fine_means = (run.outputs[name].mean(axis=0) for run in (coarse, fine))
        # The limited value keeps its distance from the mean of these outcomes, unless it has two sides.
        distances = np.zeros(len(means))
        if len(limit["bounds"]) == 1:
            distances[1:] = limit["values"][1:] - means[1:]
        fine_distances = np.interp(fine.setting.grid.times, coarse.setting.grid.times, distances)
        excesses = sign * ((means + distances)[1:] - bounds)
        fine_excesses = sign * ((fine_means + fine_distances)[1:] - fine_bounds)

        at_start = min(sign * (means[0] - bounds[0]), 0)
        changes = self._in_steps(np.maximum(fine_excesses - max(excesses.max(), at_start), 0), np.maximum)
        # The nodes may also exaggerate.
        changes[excesses.argmax() // STAGES] += max(excesses.max() - fine_excesses.max(), 0)
        return changes / (max(np.abs(coarse.outputs[name][:, 1:]).max(), np.abs(fine_bounds).max()) or 1.0)

    def by_step(self) -> np.ndarray:
        """Where the error arises, in proportion."""
        return self._by_step + _shares(self._local_errors(), self.error)

    def _local_errors(self) -> np.ndarray:
        """What each step adds to the state's error, times the norm that this grows to over the rest of the run."""
        setting, grid = self._coarse.setting, self._coarse.setting.grid
        outcome = int(np.einsum("ski,ski->s", self._errors, self._errors).argmax())
        marcher = setting.ensemble.marcher(self._coarse.xi[outcome, :, None])
        errors = (self._errors[outcome] * grid.scales[1:, None]).reshape(grid.steps, STAGES, -1, 1)
        added, factors = np.zeros(grid.steps), np.zeros(grid.steps + 1)
        start = np.zeros(errors.shape[2:])
        for step, stages in enumerate(errors):
            carried = marcher.advance(step, start, np.zeros(stages.shape))
            added[step] = lr.norm(stages - carried) / math.sqrt(grid.lengths[step])
            before, after = grid.scales[[STAGES * step, STAGES * (step + 1)]]
            factors[step] = lr.norm(carried[-1]) / after / (lr.norm(start) / before or 1.0)
            start = stages[-1]
        squares = np.zeros(grid.steps + 1)
        for step in reversed(range(grid.steps)):
            squares[step] = grid.lengths[step] + factors[step + 1] ** 2 * squares[step + 1]
        return added * np.sqrt(squares[:-1])


class ChangeInSpace(Change):
    """To a `fine` run in the `enriched` space."""

    def __init__(self, solution: Solution, coarse: Run, fine: Run, enriched: Enriched) -> None:
        self.enriched = enriched
        super().__init__(solution, coarse, fine)

    def _in_fine_space(self, states: np.ndarray) -> np.ndarray:
        return states @ self.enriched.prolongation.T

    def by_cell(self) -> np.ndarray:
        """The root mean square of the state's error over each cell, all times and the outcomes."""
        setting = self._coarse.setting
        return np.sqrt(self._squares_by_cell(self._errors) / (setting.inputs.space.measures * setting.grid.end))

    def details(self) -> np.ndarray:
        """For each cell, the squared norm of what its polynomials cannot hold of the fine states.

        That is where the error arises. The error itself also spreads to cells whose refinement would not help.
        """
        up = self.enriched.prolongation
        return self._squares_by_cell(error - error @ up @ up.T for error in self._errors)

    def _squares_by_cell(self, trajectories: Iterable[np.ndarray]) -> np.ndarray:
        """Integrated over the run, and averaged over the outcomes."""
        weights = self._coarse.setting.grid.weights
        return self.enriched.by_cell(np.mean([weights @ each**2 for each in trajectories], axis=0))


def _shares(parts: np.ndarray, whole: float) -> np.ndarray:
    total = parts.sum()
    return parts * (whole / total) if 0 < total < math.inf else np.zeros(len(parts))
