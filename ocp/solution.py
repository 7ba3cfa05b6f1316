"""What a solve returns."""

import math
from dataclasses import dataclass, field
from typing import Any

import numpy as np

import lowrank as lr
from discretization import RandomFunction, SampledChaos, Space


@dataclass(frozen=True, repr=False)
class Solution(lr.Result[np.ndarray | lr.LowRankMatrix | lr.TensorTrain]):
    """A `lowrank.Result` whose `x` holds the state's coefficients.

    `control`, `adjoint`, `target`, `cost`, `tracking` and `control_norm_squared` are None for a forward problem.
    `total_variance` is ‖std y‖² over the objective's region. The solve took `seconds`, and `active_set_steps` for its
    bounds. Arrays over space hold values at `space.nodes`. `residual` is explained in docs/method.md.

    `fluxes` has the mean and the std of what leaves through each named boundary, and `actuators` the value of each. A
    control on a boundary has nodes of its own, at `control.space.nodes`. `stochastic_error` estimates the largest
    relative error in cost, mean and variance that the chaos or the samples cause. `variance_kept` is the fraction that
    each random field's terms hold.
    """

    state: RandomFunction
    control: RandomFunction | None
    adjoint: RandomFunction | None
    target: RandomFunction | None
    total_variance: float
    cost: float | None
    tracking: float | None
    control_norm_squared: float | None
    active_set_steps: int
    seconds: float
    fluxes: dict[str, dict[str, float]] = field(default_factory=dict)
    actuators: dict[str, float] = field(default_factory=dict)
    stochastic_error: float | None = None
    variance_kept: dict[str, float] = field(default_factory=dict)

    @property
    def space(self) -> Space:
        """The space of the state."""
        return self.state.space

    @property
    def mean(self) -> np.ndarray:
        """The state's mean at each node."""
        return self.state.mean

    @property
    def variance(self) -> np.ndarray:
        """The state's variance at each node."""
        return self.state.variance

    @property
    def rank(self) -> int:
        """Of the state. An array counts as full, and the mean's own column cannot make it more than that."""
        if isinstance(self.x, lr.TensorTrain):
            return self.x.rank
        return min(self.x.shape) if isinstance(self.x, np.ndarray) else min(self.x.rank, *self.x.shape)

    @property
    def mean_integral(self) -> float:
        """The integral of the state's mean over the mesh."""
        one = self.space.coefficients(np.ones(self.space.size))
        return float(one @ self.state.chaos.mean(self.x))

    def summary(self) -> dict[str, Any]:
        """The figures that `ocp solve --json` prints."""
        mesh, polynomials = self.space.mesh, math.prod(self.state.chaos.shape)
        is_sampled = isinstance(self.state.chaos, SampledChaos)
        figures: dict[str, Any] = {
            "converged": self.converged,
            "status": self.status,
            "message": self.message,
            "method": self.method,
            "residual": self.residual,
            "residual_is_estimate": self.estimated,
            "iterations": self.iterations,
            "rank": self.rank,
            "unknowns": self.space.size * polynomials,
            "polynomials": polynomials * (not is_sampled),
            "samples": polynomials * is_sampled,
            "random_variables": len(self.state.chaos.laws),
            "stochastic_error": self.stochastic_error,
            "variance_kept": self.variance_kept,
            "seconds": self.seconds,
            "mean_integral": self.mean_integral,
            "variance": self.total_variance,
            "peak_variance": float(self.variance.max()),
        }
        if self.control is not None:
            names = ("cost", "tracking", "control_norm_squared", "active_set_steps")
            figures |= {name: getattr(self, name) for name in names}
        figures |= ({"actuators": self.actuators} if self.actuators else {}) | {"fluxes": self.fluxes}
        figures["mesh"] = {
            "cells": int(mesh.nelements),
            "measure": float(self.space.measures.sum()),
            "boundaries": {str(name): len(facets) for name, facets in (mesh.boundaries or {}).items()},
            "regions": {str(name): len(cells) for name, cells in (mesh.subdomains or {}).items()},
        }
        return figures

    def __repr__(self) -> str:
        cost = "" if self.cost is None else f", cost={self.cost:.6g}"
        return f"Solution({self.status}, method={self.method}, residual={self.residual:.2e}{cost})"
