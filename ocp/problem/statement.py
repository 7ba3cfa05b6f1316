"""A problem as a user states it. The tables of a problem file map onto these classes."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any, Literal, TypeAlias, TypedDict, get_args

import numpy as np
import skfem

import lowrank as lr
from discretization import Boundary, Coefficient, Dirichlet, Equation, Law, MeshData, RandomField, Space, validation

Method = Literal["auto", "projection", "gmres", "full", "direct", "amen"]
System = Literal["reduced", "paper"]
Kind = Literal["deterministic", "stochastic"]
Projection = Literal["exact", "nodal"]
UNCONTROLLED_MEAN = "uncontrolled-mean"

Regions: TypeAlias = str | int | Sequence[str | int] | None


def _check_regions(regions: Regions, key: str = "region") -> None:
    names = regions if isinstance(regions, list | tuple) else [regions]
    if regions is not None and (not names or not all(type(name) in (str, int) for name in names)):
        raise validation.BadValueError(key, f"must be a name, a number or a list of them, not {regions!r}")


@dataclass(frozen=True, kw_only=True)
class Objective:
    """½ E‖y − target‖² + risk_aversion/2 · ‖std y‖² + regularization/2 · E‖u‖², the first two over `region`.

    Parameters
    ----------
    target : coefficient or "uncontrolled-mean"
        The state that is wanted. The second is the mean of the state without any control.
    regularization : float
        The weight μ of the control's squared norm, above 0.
    risk_aversion : float, optional
        The weight γ of the state's variance, at least 0.
    region : str, int or sequence of them, optional
        Where the state is observed. The default is the whole mesh.
    terms : sequence of callable, optional
        Further terms of the cost. Each is a function that takes the state's `discretization.Space` and returns a
        `LeastSquares`. Workers need functions that can be pickled. A problem file has no such key.
    """

    target: Coefficient
    regularization: float
    risk_aversion: float = 0.0
    region: Regions = None
    terms: Sequence[Callable[[Space], Any]] = field(default=(), metadata={"python_only": True})

    def __post_init__(self) -> None:
        if not isinstance(self.terms, list | tuple) or not all(map(callable, self.terms)):
            raise validation.BadValueError("terms", f"must be a list of functions of a space, not {self.terms!r}")
        object.__setattr__(self, "terms", tuple(self.terms))
        validation.number(self.regularization, "regularization", above=0)
        validation.number(self.risk_aversion, "risk_aversion", least=0)
        _check_regions(self.region)
        if isinstance(self.target, str) and self.target.casefold() == UNCONTROLLED_MEAN:
            object.__setattr__(self, "target", UNCONTROLLED_MEAN)


@dataclass(frozen=True, kw_only=True)
class Control:
    """A source in `region`, or a flux into the domain through `boundary`, between `lower` and `upper`.

    With `actuators`, it is Σ uₖ·shapeₖ over these named shapes, and ‖u‖² is Σ uₖ². The bounds then act on the uₖ, and
    may be mappings from the names.

    Its `kind` says if it is chosen before the outcome is known ("deterministic") or after ("stochastic"). `projection`
    "exact" finds the best control within the bounds; "nodal" clips the unbounded formula node by node, as the paper
    does, which is feasible but not optimal.
    """

    kind: Kind = "deterministic"
    lower: Coefficient | None = None
    upper: Coefficient | None = None
    projection: Projection = "exact"
    region: Regions = None
    boundary: Regions = None
    actuators: Mapping[str, Coefficient] | None = None

    def __post_init__(self) -> None:
        object.__setattr__(self, "kind", validation.choice(self.kind, "kind", get_args(Kind)))
        object.__setattr__(self, "projection", validation.choice(self.projection, "projection", get_args(Projection)))
        for name, infinite in (("lower", -float("inf")), ("upper", float("inf"))):
            if isinstance(bound := getattr(self, name), float) and bound == infinite:
                object.__setattr__(self, name, None)
        if self.is_bounded and self.kind == "stochastic":
            raise lr.InputError(
                "bounds are not defined for a stochastic control: remove them, or make it deterministic"
            )
        _check_regions(self.boundary, "boundary")
        if self.boundary is not None and self.region is not None:
            raise lr.InputError("a control acts in a region or on a boundary: give one of them")
        if self.actuators is not None and not (isinstance(self.actuators, Mapping) and self.actuators):
            raise validation.BadValueError("actuators", f"must map names to shapes, not {self.actuators!r}")
        if self.actuators and (self.kind, self.projection) != ("deterministic", "exact"):
            raise lr.InputError(
                "actuators are set before the outcome is known, and exactly: remove kind and projection"
            )
        _check_regions(self.region)

    @property
    def is_bounded(self) -> bool:
        """Whether there is a bound on either side."""
        return self.lower is not None or self.upper is not None


@dataclass(frozen=True, kw_only=True)
class Solver:
    """The `method`, and the tolerance `rtol` that docs/method.md explains.

    `maxiter` and `max_rank` limit each linear solve. `system` "paper" is the paper's 3×3 system with P₀.
    """

    method: Method = "auto"
    rtol: float = 1e-4
    maxiter: int | None = None
    max_rank: int | None = None
    system: System = "reduced"

    def __post_init__(self) -> None:
        object.__setattr__(self, "method", validation.choice(self.method, "method", get_args(Method)))
        object.__setattr__(self, "system", validation.choice(self.system, "system", get_args(System)))
        if validation.number(self.rtol, "rtol", above=0) >= 1:
            raise validation.BadValueError("rtol", f"must be below 1, not {self.rtol}")
        for name, least in (("maxiter", 0), ("max_rank", 1)):
            if getattr(self, name) is not None:
                validation.integer(getattr(self, name), name, least)
        if self.system == "paper" and self.method not in ("auto", "gmres", "full"):
            raise lr.InputError(f"the paper's system is solved by gmres or full, not by {self.method}")


class SolverSettings(TypedDict, total=False):
    method: Method
    rtol: float
    maxiter: int | None
    max_rank: int | None
    system: System


@dataclass(frozen=True, kw_only=True)
class Problem:
    """An `equation` with `boundary` conditions on a scikit-fem `mesh`, in terms of `constants` and `random` inputs.

    With an `objective`, the `control` minimises it. `degree` is that of the polynomials in space, and `chaos_degree`
    that in the random inputs. `chaos_weights` gives each random input a weight of at least 1, or one for each of its
    variables; a higher weight means a lower degree. `regions` names further regions, each by a condition on the cells'
    centres, and `boundaries` does so for the outer facets. `data` names arrays for use in coefficients. `solver`
    says how to solve it.

    `chaos_rtol` replaces the degree and the weights: it is the relative error wanted in the cost, the mean and the
    variance, and polynomials or samples are chosen to reach it.
    """

    mesh: skfem.Mesh
    equation: Equation
    boundary: Boundary = field(default_factory=lambda: {"default": Dirichlet(0.0)})
    random: Mapping[str, Law | RandomField] = field(default_factory=dict)
    constants: Mapping[str, float] = field(default_factory=dict)
    regions: Mapping[str, Coefficient] = field(default_factory=dict)
    degree: int = 1
    chaos_degree: int = 3
    chaos_weights: Mapping[str, float | Sequence[float]] = field(default_factory=dict)
    objective: Objective | None = None
    control: Control = Control()
    solver: Solver = Solver()
    boundaries: Mapping[str, Coefficient] = field(default_factory=dict)
    data: Mapping[str, MeshData | np.ndarray] = field(default_factory=dict)
    chaos_rtol: float | None = None

    def __post_init__(self) -> None:
        kinds: dict[str, Any] = {"equation": Equation, "control": Control, "solver": Solver}
        kinds |= dict.fromkeys(
            ["boundary", "random", "constants", "regions", "chaos_weights", "boundaries", "data"], Mapping
        )
        for name, kind in (kinds | ({"objective": Objective} if self.objective is not None else {})).items():
            if not isinstance(getattr(self, name), kind):
                raise lr.InputError(f"{name} must be of type {kind.__name__}, not {getattr(self, name)!r}")
        validation.integer(self.degree, "mesh.degree", 1, 3)
        validation.integer(self.chaos_degree, "chaos.degree", 0, 200)
        if self.chaos_rtol is not None and validation.number(self.chaos_rtol, "chaos.rtol", above=0) >= 1:
            raise validation.BadValueError("chaos.rtol", f"must be below 1, not {self.chaos_rtol}")
        if self.objective is None and self.control != Control():
            raise lr.InputError("a control needs an objective")
        if self.objective is None and self.solver.system == "paper":
            raise lr.InputError("the paper's system is for control problems, and this one has no objective")
        if self.control.actuators and self.solver.system == "paper":
            raise lr.InputError("the paper's system has no actuators: remove solver.system")
