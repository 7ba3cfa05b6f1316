"""Objects that are made and freed in one thread, whichever threads use them.

SciPy frees a SuperLU's memory only in the thread that made it, and leaks it anywhere else. A pool's thread may end
before its result does. So what such a thread asks for is made by an owner thread, which lives as long as any of its
objects. The main thread owns its objects itself.
"""

import atexit
import threading
import weakref
from collections.abc import Callable
from concurrent.futures import Future
from queue import SimpleQueue
from typing import Any

_Job = Callable[[], Any]
_Jobs = SimpleQueue[_Job | None]  # None ends the thread; `put` is safe inside a finaliser

_of_this_thread = threading.local()
_owner_threads: weakref.WeakKeyDictionary[threading.Thread, _Jobs] = weakref.WeakKeyDictionary()
_made_by_owner_threads: weakref.WeakSet["ThreadOwned"] = weakref.WeakSet()
# Objects of the main thread that another thread has let go. The main thread frees them when it next makes one.
_jobs_for_main_thread: list[_Job] = []


class _OwnerThread:
    """A thread that runs jobs until nobody refers to this object."""

    def __init__(self) -> None:
        self.jobs: _Jobs = SimpleQueue()
        thread = threading.Thread(target=_serve, args=(self.jobs,), name="lowrank owner", daemon=True)
        thread.start()
        _owner_threads[thread] = self.jobs
        weakref.finalize(self, self.jobs.put, None).atexit = False

    def run(self, job: _Job) -> None:
        """Wait for the job, and raise what it raises."""
        done = Future[None]()

        def report() -> None:
            try:
                job()
                done.set_result(None)
            except BaseException as error:
                done.set_exception(error)

        self.jobs.put(report)
        done.result()


def _serve(jobs: _Jobs) -> None:
    for job in iter(jobs.get, None):
        job()
        del job  # it would hold its object alive while the thread waits


def _is_main_thread() -> bool:
    return threading.current_thread() is threading.main_thread()


def _owner_for_this_thread() -> _OwnerThread | None:
    if _is_main_thread():
        return None
    if not hasattr(_of_this_thread, "owner"):
        _of_this_thread.owner = _OwnerThread()
    return _of_this_thread.owner


class ThreadOwned:
    """Holds what `make` returns. Use `value` only while you hold this."""

    def __init__(self, make: _Job) -> None:
        holder: list[Any] = []  # the only reference to the value, so that clearing it frees the value
        self._holder = holder
        owner = _owner_for_this_thread()
        self.release = weakref.finalize(self, _release, holder, owner)
        self.release.atexit = False
        if owner is None:
            while _jobs_for_main_thread:
                _jobs_for_main_thread.pop()()
            holder.append(make())
        else:
            _made_by_owner_threads.add(self)
            owner.run(lambda: holder.append(make()))

    @property
    def value(self) -> Any:
        return self._holder[0]


def _release(holder: list[Any], owner: _OwnerThread | None) -> None:
    if owner is not None:
        owner.jobs.put(holder.clear)
    elif _is_main_thread():
        holder.clear()
    else:
        _jobs_for_main_thread.append(holder.clear)


@atexit.register
def _end_owner_threads() -> None:
    """SciPy leaves a stray error, and so a wrong exit status, if Python ends a thread that still has a SuperLU."""
    for owned in list(_made_by_owner_threads):
        owned.release()
    for thread, jobs in list(_owner_threads.items()):
        jobs.put(None)
        thread.join()
