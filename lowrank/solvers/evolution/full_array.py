"""A small tensor evolves as an array. Only the states that are asked for are compressed again."""

from collections.abc import Callable
from typing import Any

from lowrank.solvers.evolution.integrator import Integrator, Request, Trial
from lowrank.solvers.evolution.problem import Problem
from lowrank.solvers.evolution.states import Approximation


class OnFullArray(Integrator):
    """Wraps a method whose state is the array itself."""

    def __init__(self, make_integrator: Callable[[Problem], Integrator], problem: Problem) -> None:
        super().__init__(problem)
        self._inner = make_integrator(problem._replace(x0=problem.x0.to_dense(), forcing=_densified(problem.forcing)))
        self.has_dense_output = self._inner.has_dense_output
        self.max_span = self._inner.max_span

    def initial_state(self) -> Any:
        return self._inner.initial_state()

    def first_span(self, next_output: float) -> float:
        return self._inner.first_span(next_output)

    def step(self, request: Request) -> Trial:
        return self._inner.step(request)

    def output(self, state: Any, rtol: float) -> Approximation:
        return Approximation(type(self.problem.x0).from_dense(state, rtol), rtol)


def _densified(forcing: Any) -> Any:
    if callable(forcing):
        return lambda t: forcing(t).to_dense()
    return None if forcing is None else forcing.to_dense()
