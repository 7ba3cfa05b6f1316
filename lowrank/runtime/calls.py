"""The span of one public call, during which the matrices that a user shares with us are taken not to change."""

import contextlib
from collections.abc import Callable, Iterator
from contextvars import ContextVar
from typing import Any

from lowrank.runtime.threads import users_threads

_call: ContextVar[object | None] = ContextVar("lowrank call", default=None)


def current_call() -> object | None:
    """A token for the running call, to note that a matrix was checked in it. None outside of any call."""
    return _call.get()


@contextlib.contextmanager
def _marked(call: object | None) -> Iterator[None]:
    previous = _call.set(call)
    try:
        yield
    finally:
        _call.reset(previous)


def new_call() -> contextlib.AbstractContextManager[None]:
    """Begin a call, so that every shared matrix is checked again."""
    return _marked(object())


def within_a_call() -> contextlib.AbstractContextManager[None]:
    """Join the running call, or begin one."""
    return _marked(_call.get() or object())


def run_users_code(function: Callable, *arguments: object) -> Any:
    """As if no solver were running: with the user's threads, and free to change their matrices."""
    with _marked(None), users_threads():
        return function(*arguments)
