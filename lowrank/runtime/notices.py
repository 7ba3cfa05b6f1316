"""Warnings that point at the user's own line."""

import contextlib
import inspect
import warnings
from collections.abc import Iterator
from contextvars import ContextVar
from typing import NamedTuple

# Our packages, and those of the wrappers that we are called through.
_OUR_PACKAGES = ("lowrank", "discretization", "ocp", "contextlib", "functools")


class Notice(NamedTuple):
    message: str
    category: type[Warning]


_collector: ContextVar[list[Notice] | None] = ContextVar("collector", default=None)


@contextlib.contextmanager
def collected() -> Iterator[list[Notice]]:
    """Hold back the warnings of work that may be discarded. Unlike `catch_warnings`, it spares other threads."""
    notices: list[Notice] = []
    token = _collector.set(notices)
    try:
        yield notices
    finally:
        _collector.reset(token)


def warn(message: str, category: type[Warning] = UserWarning) -> None:
    """Warn at the innermost frame that is not ours."""
    notices = _collector.get()
    if notices is not None:
        notices.append(Notice(message, category))
        return
    frame = inspect.currentframe()
    level = 1
    while frame is not None and frame.f_globals.get("__name__", "").partition(".")[0] in _OUR_PACKAGES:
        frame = frame.f_back
        level += 1
    warnings.warn(message, category, stacklevel=level)
