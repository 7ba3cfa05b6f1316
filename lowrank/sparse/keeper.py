"""Objects that are made and freed in one thread, whichever threads use them.

SciPy frees a SuperLU's memory only in the thread that made it, and leaks it anywhere else. A pool's thread may end
before its result does, so what such a thread asks for is made by a keeper, which lives as long as any of its objects.
"""

import atexit
import threading
import weakref
from collections.abc import Callable
from concurrent.futures import Future
from queue import SimpleQueue
from typing import Any

_Job = Callable[[], Any]


class _Keeper:
    """A thread that runs jobs until nobody refers to this object."""

    def __init__(self) -> None:
        self.jobs: SimpleQueue[_Job | None] = SimpleQueue()  # its `put` is safe inside a finaliser
        thread = threading.Thread(target=_serve, args=(self.jobs,), name="lowrank keeper", daemon=True)
        thread.start()
        _keepers[thread] = self.jobs
        weakref.finalize(self, self.jobs.put, None).atexit = False


def _serve(jobs: SimpleQueue[_Job | None]) -> None:
    while job := jobs.get():
        job()
        del job


_of_this_thread = threading.local()
_keepers: weakref.WeakKeyDictionary[threading.Thread, SimpleQueue[_Job | None]] = weakref.WeakKeyDictionary()
_made_by_keepers: weakref.WeakSet["Kept"] = weakref.WeakSet()
_for_the_main_thread: list[_Job] = []  # it keeps its own objects, and frees what others let go when it next makes one


def _is_main() -> bool:
    return threading.current_thread() is threading.main_thread()


class Kept:
    """Holds what `make` returns. Use `value` only while you hold this."""

    def __init__(self, make: _Job) -> None:
        self._box: list[Any] = []
        keeper = None if _is_main() else vars(_of_this_thread).get("keeper") or _Keeper()
        self.release = weakref.finalize(self, _release, self._box, keeper)
        self.release.atexit = False
        if keeper is None:
            while _for_the_main_thread:
                _for_the_main_thread.pop()()
            self._box.append(make())
            return
        _of_this_thread.keeper, box, done = keeper, self._box, Future[None]()
        _made_by_keepers.add(self)

        def job() -> None:
            try:
                box.append(make())
                done.set_result(None)
            except BaseException as error:
                done.set_exception(error)

        keeper.jobs.put(job)
        done.result()

    @property
    def value(self) -> Any:
        return self._box[0]


def _release(box: list[Any], keeper: _Keeper | None) -> None:
    if keeper:
        keeper.jobs.put(box.clear)
    elif _is_main():
        box.clear()
    else:
        _for_the_main_thread.append(box.clear)


@atexit.register
def _empty_the_keepers() -> None:
    """SciPy leaves a stray error, and so a wrong exit status, if Python ends a thread that still has a SuperLU."""
    for kept in list(_made_by_keepers):
        kept.release()
    for thread, jobs in list(_keepers.items()):
        jobs.put(None)
        thread.join()
