"""What we raise and warn of. Each class extends the built-in one that a NumPy user would catch."""

import inspect
import warnings

from numpy.linalg import LinAlgError


class InputError(ValueError):
    """An argument, or a file, has a value that cannot be used. The message names it."""


class InputTypeError(TypeError):
    """An argument is of a kind that this call does not take, such as a train where it needs a matrix."""


class FileFormatError(InputError):
    """A stored file is damaged, is not one of ours, or comes from a newer release."""


class SingularError(LinAlgError, InputError):
    """A matrix that has to be inverted, or an equation, is singular."""


class UnstableError(LinAlgError, InputError):
    """A system that has to be stable is not."""


class IgnoredOptionWarning(UserWarning):
    """An option was given that has no effect on this call."""


def warn(message: str, category: type[Warning] = UserWarning) -> None:
    """Warn at the caller's own line, however deep in our packages the cause was found."""
    frame, level = inspect.currentframe(), 1
    while frame and frame.f_globals.get("__name__", "").partition(".")[0] in _OURS:
        frame, level = frame.f_back, level + 1
    warnings.warn(message, category, stacklevel=level)


_OURS = ("lowrank", "discretization", "ocp", "contextlib", "functools")
