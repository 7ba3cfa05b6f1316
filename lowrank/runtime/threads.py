"""When the BLAS may use its threads.

Iterative solvers make many small calls, in which a second thread gains nothing. When another program has its core, each
call even waits for it. So solvers hold the BLAS to one thread, and lift that limit for large operations. Lifting it
restores what the user had set: we never raise the count beyond that.
"""

import contextlib
import enum
import os
import threading
from collections.abc import Callable, Iterator
from functools import cache
from typing import Any, ParamSpec, TypeVar

import scipy.linalg  # noqa: F401  (its BLAS must be loaded before the libraries are looked up)
from threadpoolctl import ThreadpoolController

# These three count multiply-adds.
# Below this a BLAS starts no thread.
SMALL = 32768
# On two cores, roundings and inner products begin to gain from a second thread near here.
_LARGE = 2e7
# About 25 ms: long beside the time slices that a solver's thread may lose to another program.
LARGE_IN_A_SOLVER = 5e8

_P = ParamSpec("_P")
_T = TypeVar("_T")


class _Policy(enum.Enum):
    USERS_COUNT = enum.auto()
    ONE_UNLESS_LARGE = enum.auto()
    ALWAYS_ONE = enum.auto()


@cache
def _blas() -> ThreadpoolController:
    return ThreadpoolController().select(user_api="blas")


def _is_threaded() -> bool:
    return any((library.num_threads or 1) > 1 for library in _blas().lib_controllers)


class _Hold(threading.local):
    """One Python thread's policy, and the limit that it has set.

    The count may belong to the process or to the thread, and threadpoolctl lets only its setter change it back. So a
    thread undoes just what it did itself, and one that found the count at 1 looks again later.
    """

    policy = _Policy.USERS_COUNT
    limit: Any = None  # restores the user's count when it is exited
    lock = threading.RLock()


_hold = _Hold()
if os.name == "posix":
    # Another thread may hold the lock at a fork, and would never release it in the child.
    os.register_at_fork(after_in_child=lambda: setattr(_Hold, "lock", threading.RLock()))


def renew_hold() -> None:
    """Bring the count in line with this thread's policy."""
    with _Hold.lock:
        if _hold.policy is _Policy.USERS_COUNT:
            _lift_limit()
        elif _hold.limit is None and _is_threaded():
            _set_limit()


def _set_limit() -> None:
    # The count is noted before it is changed, so that Ctrl-C cannot lose it.
    _hold.limit = _blas().limit(limits=None).__enter__()
    _blas().limit(limits=1)
    if _is_threaded():  # another thread of the user's is in charge of the count
        _lift_limit()


def _lift_limit() -> None:
    if _hold.limit is not None:
        _hold.limit.__exit__(None, None, None)
        _hold.limit = None


@contextlib.contextmanager
def _following(policy: _Policy) -> Iterator[None]:
    outer_policy = _hold.policy
    try:
        if outer_policy is not _Policy.ALWAYS_ONE:
            _hold.policy = policy
        renew_hold()
        yield
    finally:
        _hold.policy = outer_policy
        renew_hold()


def one_thread() -> contextlib.AbstractContextManager[None]:
    """For the run of a solver."""
    return _following(_Policy.ONE_UNLESS_LARGE)


def users_threads() -> contextlib.AbstractContextManager[None]:
    """For a large operation, or the user's own code."""
    return _following(_Policy.USERS_COUNT)


def threads_for(work: float) -> contextlib.AbstractContextManager[None]:
    """For an operation whose largest step has so many multiply-adds."""
    in_a_solver = _hold.policy is not _Policy.USERS_COUNT
    if work >= (LARGE_IN_A_SOLVER if in_a_solver else _LARGE):
        return users_threads()
    if in_a_solver or work < SMALL:
        return contextlib.nullcontext()
    return one_thread()


def as_task(function: Callable[_P, _T], *arguments: _P.args, **keywords: _P.kwargs) -> _T:
    """Call `function` on one thread throughout, as other tasks run beside it."""
    with _following(_Policy.ALWAYS_ONE):
        return function(*arguments, **keywords)
