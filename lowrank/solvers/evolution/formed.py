"""A small tensor evolves as an array, and only the states that are asked for get their ranks back."""

from lowrank.solvers.evolution.stepper import Method, Problem, Stepper


class Formed(Stepper):
    def __init__(self, problem: Problem, tolerance: float, method: Method) -> None:
        super().__init__(problem, tolerance)
        self._whole = method(as_arrays(problem), tolerance)

    def attempt(self, t: float) -> None:
        self._whole.reach(t)
        self.t, self.steps, self.error = t, self._whole.steps, self._whole.error
        self.shown_error = self.allowed(0.2 * self.problem.end)
        self.x = type(self.problem.x0).from_dense(self._whole.x, self.shown_error)


def as_arrays(problem: Problem) -> Problem:
    given = problem.forcing
    forcing = (lambda t: given(t).to_dense()) if callable(given) else given and given.to_dense()
    return problem._replace(x0=problem.x0.to_dense(), forcing=forcing)
