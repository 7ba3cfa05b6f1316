"""What `ocp` may know of this package beyond its public names, apart from `adaptivity`. It may change."""

from collections.abc import Sequence

from discretization.random.function import SOLVE_ROUNDING
from discretization.random.switches import Margin, Switch, switches_in
from discretization.random.values import Deferred, RandomValues
from discretization.systems.ensemble import Ensemble
from discretization.systems.interpolated import InterpolatedGalerkin

__all__ = ["SOLVE_ROUNDING", "Deferred", "InterpolatedGalerkin", "Margin", "Switch", "switches_of"]


def switches_of(ensemble: Ensemble, others: Sequence[RandomValues]) -> list[Switch]:
    """Where the coefficients of an `ensemble`, or some `others`, change from one formula to another."""
    return switches_in([*ensemble._assembler.coefficients, *others])  # noqa: SLF001
