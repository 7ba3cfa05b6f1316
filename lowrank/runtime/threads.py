"""When the BLAS may use its threads.

Iterative solvers make many small calls, in which a second thread gains nothing, and waits dearly for its partner when
another program has that core. So they hold the BLAS to one thread, and let go for large operations. Letting go
restores what the user had set: we never raise the count beyond that.
"""

import contextlib
import os
import threading
from collections.abc import Callable, Iterator
from functools import cache
from typing import Any, ParamSpec, TypeVar

import scipy.linalg  # noqa: F401  (its BLAS must be loaded before the libraries are looked up)
from threadpoolctl import ThreadpoolController

# In multiply-adds. On two cores, roundings and inner products begin to gain from a second thread near here.
_LARGE = 2e7
# About 25 ms: long beside the time slices that a solver's thread may lose to another program.
LARGE_IN_A_SOLVER = 5e8

_P = ParamSpec("_P")
_T = TypeVar("_T")


@cache
def _libraries() -> list[Any]:
    return ThreadpoolController().select(user_api="blas").lib_controllers


class _Holds:
    """The count belongs to the process. It is 1 while any Python thread holds it, and the user's when none does."""

    def __init__(self) -> None:
        self._lock = threading.RLock()
        self._users_counts: list[int] | None = None
        self._firmness: dict[int, int] = {}  # of each holding thread

    @property
    def own(self) -> int:
        return self._firmness.get(threading.get_ident(), _FREE)

    def set(self, firmness: int) -> None:
        with self._lock:
            self._firmness[threading.get_ident()] = firmness
            self._firmness = {thread: each for thread, each in self._firmness.items() if each}
            if self._firmness and self._users_counts is None:
                self._users_counts = [library.get_num_threads() for library in _libraries()]
                for library in _libraries():
                    library.set_num_threads(1)
            elif not self._firmness and self._users_counts is not None:
                for library, count in zip(_libraries(), self._users_counts):
                    library.set_num_threads(count)
                self._users_counts = None

    def forget_other_threads(self) -> None:
        own, self._lock, self._firmness = self.own, threading.RLock(), {}
        self.set(own)


_FREE, _UNLESS_LARGE, _ALWAYS = range(3)
_holds = _Holds()
if os.name == "posix":
    os.register_at_fork(after_in_child=_holds.forget_other_threads)


@contextlib.contextmanager
def _holding(firmness: int) -> Iterator[None]:
    before = _holds.own
    if before in (firmness, _ALWAYS):
        yield
        return
    try:
        _holds.set(firmness)
        yield
    finally:
        _holds.set(before)


def one_thread() -> contextlib.AbstractContextManager[None]:
    """For the run of a solver."""
    return _holding(_UNLESS_LARGE)


def users_threads() -> contextlib.AbstractContextManager[None]:
    """For a large operation, or the user's own code."""
    return _holding(_FREE)


def threads_for(work: float) -> contextlib.AbstractContextManager[None]:
    """For an operation whose largest step has so many multiply-adds."""
    return users_threads() if work >= (LARGE_IN_A_SOLVER if _holds.own else _LARGE) else one_thread()


def as_task(function: Callable[_P, _T], *arguments: _P.args, **keywords: _P.kwargs) -> _T:
    """Call `function` on one thread throughout, as other tasks run beside it."""
    with _holding(_ALWAYS):
        return function(*arguments, **keywords)
