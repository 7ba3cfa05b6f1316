"""Warnings that point at the user's own line."""

import inspect
import warnings

_OURS = ("lowrank", "discretization", "ocp", "contextlib", "functools")  # with the wrappers that we are called through


def warn(message: str, category: type[Warning] = UserWarning) -> None:
    frame, level = inspect.currentframe(), 1
    while frame and frame.f_globals.get("__name__", "").partition(".")[0] in _OURS:
        frame, level = frame.f_back, level + 1
    warnings.warn(message, category, stacklevel=level)
