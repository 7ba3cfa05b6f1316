"""The accuracy loop: solve, estimate each error, and refine the first that is too large."""

from collections.abc import Callable, Sequence
from typing import Protocol


class ErrorSource(Protocol):
    """One cause of error in the quantities of interest, with its estimator and its remedy."""

    tolerance: float

    def estimate(self) -> float:
        """The relative error that this cause leaves in the last solve."""

    def refine(self) -> bool:
        """Make the next solve more accurate. False if that cannot be done."""


def refine_until_accurate(solve: Callable[[], bool], sources: Sequence[ErrorSource]) -> None:
    """Ends when every error is within its tolerance or cannot be refined, or when `solve` fails and returns False.

    Errors of the discretisation come first among the `sources`, and the algebraic error last. As in nested iteration,
    only the final discretisation is then solved finely.
    """
    while solve():
        for source in sources:
            if not source.estimate() <= source.tolerance and source.refine():
                break
        else:
            return
