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

SMALL = 32768  # multiply-adds, too few for a BLAS to start a thread
# On two cores, roundings and inner products begin to gain from a second thread near here.
_LARGE = 2e7
# About 25 ms: long beside the time slices that a solver's thread may lose to another program.
LARGE_IN_A_SOLVER = 5e8

_P = ParamSpec("_P")
_T = TypeVar("_T")


_FREE, _UNLESS_LARGE, _ALWAYS = range(3)


@cache
def _blas() -> ThreadpoolController:
    return ThreadpoolController().select(user_api="blas")


def _is_threaded() -> bool:
    return any((library.num_threads or 1) > 1 for library in _blas().lib_controllers)


class _Hold(threading.local):
    """One Python thread's wish, and the limit that it has set.

    The count may belong to the process or to the thread, and threadpoolctl lets only its setter change it back. So a
    thread undoes just what it did itself, and one that found the count at 1 looks again later.
    """

    firmness = _FREE
    limit: Any = None
    lock = threading.RLock()


_hold = _Hold()
if os.name == "posix":
    os.register_at_fork(after_in_child=lambda: setattr(_Hold, "lock", threading.RLock()))


def renew_hold() -> None:
    """Bring the count in line with this thread's wish."""
    with _Hold.lock:
        if _hold.firmness and _hold.limit is None and _is_threaded():
            _hold.limit = _blas().limit(limits=None).__enter__()  # noted first, so that Ctrl-C cannot lose the count
            _blas().limit(limits=1)
            if not _is_threaded():  # else another thread of the user's is in charge of the count
                return
        elif _hold.firmness or _hold.limit is None:
            return
        _hold.limit.__exit__(None, None, None)
        _hold.limit = None


@contextlib.contextmanager
def _holding(firmness: int) -> Iterator[None]:
    before = _hold.firmness
    try:
        _hold.firmness = _ALWAYS if before == _ALWAYS else firmness
        renew_hold()
        yield
    finally:
        _hold.firmness = before
        renew_hold()


def one_thread() -> contextlib.AbstractContextManager[None]:
    """For the run of a solver."""
    return _holding(_UNLESS_LARGE)


def users_threads() -> contextlib.AbstractContextManager[None]:
    """For a large operation, or the user's own code."""
    return _holding(_FREE)


def threads_for(work: float) -> contextlib.AbstractContextManager[None]:
    """For an operation whose largest step has so many multiply-adds."""
    if work >= (LARGE_IN_A_SOLVER if _hold.firmness else _LARGE):
        return users_threads()
    return contextlib.nullcontext() if _hold.firmness or work < SMALL else one_thread()


def as_task(function: Callable[_P, _T], *arguments: _P.args, **keywords: _P.kwargs) -> _T:
    """Call `function` on one thread throughout, as other tasks run beside it."""
    with _holding(_ALWAYS):
        return function(*arguments, **keywords)
