"""What we raise and warn of. Each class extends the built-in one that a NumPy user would catch."""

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
