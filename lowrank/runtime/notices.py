"""Warnings that point at the user's own line."""

import inspect
import warnings

# Our packages, and those of the wrappers that we are called through.
_OUR_PACKAGES = ("lowrank", "discretization", "ocp", "contextlib", "functools")


def warn(message: str, category: type[Warning] = UserWarning) -> None:
    """Warn at the innermost frame that is not ours."""
    frame = inspect.currentframe()
    level = 1
    while frame is not None and frame.f_globals.get("__name__", "").partition(".")[0] in _OUR_PACKAGES:
        frame = frame.f_back
        level += 1
    warnings.warn(message, category, stacklevel=level)
