"""What we raise and warn of. Each class extends the built-in one that a NumPy user would catch."""

from numpy.linalg import LinAlgError


class InputError(ValueError):
    """An argument, or a file, has a value that cannot be used.

    The message names the argument. This is a ``ValueError``.
    """


class InputTypeError(TypeError):
    """An argument is of a kind that this call does not take.

    An example is a tensor train where a matrix is needed. This is a ``TypeError``.
    """


class FileFormatError(InputError):
    """A stored file is damaged, is not one of ours, or comes from a newer release.

    This is an ``InputError``. A file that cannot be opened at all raises ``OSError`` instead.
    """


class SingularError(LinAlgError, InputError):
    """A matrix that has to be inverted, or an equation, is singular.

    This is both a ``numpy.linalg.LinAlgError`` and an ``InputError``.
    """


class UnstableError(LinAlgError, InputError):
    """A system that has to be stable is not.

    This is both a ``numpy.linalg.LinAlgError`` and an ``InputError``.
    """


class IgnoredOptionWarning(UserWarning):
    """An option was given that has no effect on this call.

    An example is ``max_rank`` for a NumPy array, which has no rank to limit.
    """
