"""Running independent tasks here, or on executors, each within its share of the memory."""

import math
import pickle
from collections import Counter
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from concurrent.futures import (
    FIRST_COMPLETED,
    BrokenExecutor,
    Executor,
    Future,
    ProcessPoolExecutor,
    ThreadPoolExecutor,
    wait,
)
from functools import partial
from typing import Any, NamedTuple

import lowrank as lr
from lowrank.runtime import memory
from lowrank.runtime.notices import Notice, collected, warn
from lowrank.runtime.threads import as_task, one_thread
from ocp import cluster

# A worker with less than this share of its memory to spare gives freed pages back, though its next task needs them.
_LOW_SHARE = 0.2


class WorkerLostError(BrokenExecutor):
    """A task's worker was killed, and so was the one that tried it again."""

    def __str__(self) -> str:
        return "its worker was killed each time, perhaps for lack of memory: use fewer workers, or a smaller problem"


class _Report(NamedTuple):
    """A task's `value`, or its `shortage` of memory. It `was_crowded` if it could have had more memory alone.

    Its warnings come back as `notices`, since a worker has neither the user's terminal nor the user's filters.
    """

    value: Any
    shortage: MemoryError | None
    was_crowded: bool
    notices: list[Notice]


def described(error: MemoryError, further_limits: Sequence[memory.Limit] = ()) -> str:
    """Our own checks name the limit. An allocation that fails unforeseen does not, so this adds the tightest."""
    if type(error) is MemoryError and str(error):
        return str(error)
    _, ulimit = memory.address_space()
    # While the traceback holds the arrays, a ulimit leaves next to nothing. Its own size says more.
    if ulimit < math.inf:
        limit = f"ulimit allows {ulimit / 1e9:.2g} GB"
    else:
        size, words = min((each.size, each.words) for each in (*memory.system_limits(), *further_limits))
        limit = f"{words} {size / 1e9:.2g} GB"
    return f"out of memory{f' ({error})' if str(error) else ''}, and {limit}"


def _within_share(crowd: Mapping[str, int], most: int, function: Callable, *arguments: Any) -> _Report:
    """In a worker. At `most` so many tasks run at once."""
    worker = cluster.this_worker()
    if worker is not None and memory.this_process() not in crowd:
        # This Dask worker joined after the crowd was counted. It knows at least its own threads.
        crowd = Counter(crowd) + Counter(dict.fromkeys(cluster.memory_owners(), worker.state.nthreads))
    tasks = {owner: min(count, most) for owner, count in crowd.items()}
    share = memory.Share(tasks, cluster.worker_limits())
    try:
        as_task(memory.claim_blas_buffers)  # they take address space only, so no share applies
        with memory.within(share), collected() as notices:
            return _Report(as_task(function, *arguments), None, share.was_too_small, notices)
    except MemoryError as error:
        # An allocation can also fail unforeseen, for what the other tasks hold. A traceback would keep arrays alive.
        shortage = MemoryError(described(error, share.further_limits))
        return _Report(None, shortage, max(tasks.values(), default=1) > 1, [])
    finally:
        # Dask counts what the allocator keeps.
        if any(limit.spare() < _LOW_SHARE * limit.size for limit in share.further_limits):
            memory.return_freed_memory()


def _crowd_on(executor: Executor) -> Counter[str]:
    """How many of the executor's tasks can draw on each limit at once, by the owner of the limit."""
    client = cluster.client_of(executor)
    if client is not None:
        return cluster.threads_by_owner(client)
    owners = cluster.memory_owners()
    if not isinstance(executor, ThreadPoolExecutor):
        owners.remove(memory.this_process())
    # The standard library's pools have no public name for their size.
    return Counter(dict.fromkeys(owners, getattr(executor, "_max_workers", 1)))


def _as_finished(
    submit: Callable[[int], Future], positions: Iterable[int], client: Any
) -> Iterator[tuple[int, Future]]:
    """It submits the tasks at these `positions`, and cancels those that are left if it is ended early."""
    watch = None if client is None else cluster.Watch(client)
    futures = {submit(position): position for position in positions}
    try:
        while futures:
            done, _ = wait(futures, None if watch is None else cluster.POLL_SECONDS, FIRST_COMPLETED)
            if watch is not None and not done:
                for stranded in watch.look(futures):
                    stranded.cancel()
                    position = futures.pop(stranded)
                    futures[submit(position)] = position
            while done:
                future = done.pop()
                yield futures.pop(future), future
                if watch is not None:
                    watch.note_progress()
    finally:
        for future in futures:
            future.cancel()


def _is_lost(reported: Future) -> bool:
    """Dask gives up on a task after its own retries, with an error that we can know only by its class's name."""
    error = reported.exception()
    return isinstance(error, WorkerLostError) or type(error).__name__ == "KilledWorker"


def _outcome(reported: Future) -> Future:
    """The future of the task itself, from that of its report. The task's warnings are given here."""
    if reported.exception() is not None:
        return reported
    outcome = Future[Any]()
    report = reported.result()
    for notice in report.notices:
        warn(*notice)
    if report.shortage is None:
        outcome.set_result(report.value)
    else:
        outcome.set_exception(report.shortage)
    return outcome


def _require_picklable(task: tuple) -> None:
    try:
        pickle.dumps(task)
    except (pickle.PicklingError, AttributeError, TypeError) as error:
        raise lr.InputError(
            f"the problem cannot be sent to a worker process ({error}): define its functions at the top level of a "
            "module, write them as expressions, or use Dask"
        ) from None


def spread(
    function: Callable,
    tasks: Sequence[tuple],
    executors: Sequence[Executor],
    crowd: Mapping[str, int],
    has_failed: Callable[[Any], bool] = lambda _: False,
) -> Iterator[tuple[int, Future]]:
    """Each task's position and outcome as they finish, with task k on executor k.

    The `crowd` counts the tasks that share each limit on memory, by its owner. A task that was short of memory beside
    the others, and raised MemoryError or `has_failed`, runs again alone when they are done. So does one that lost its
    worker beside them.
    """

    def submit(most: int, position: int) -> Future:
        return cluster.submit(executors[position], partial(_within_share, crowd, most), function, *tasks[position])

    def may_succeed_alone(position: int, future: Future) -> bool:
        if future.exception() is None:
            report = future.result()
            return report.was_crowded and (report.shortage is not None or has_failed(report.value))
        if isinstance(executors[position], ProcessPoolExecutor):
            _require_picklable(tasks[position])
        return _is_lost(future) and len(tasks) > 1 and max(crowd.values(), default=1) > 1

    client = next(filter(None, map(cluster.client_of, executors)), None)
    crowded = []
    with cluster.naming_a_loss(client):
        for position, future in _as_finished(partial(submit, len(tasks)), range(len(tasks)), client):
            if may_succeed_alone(position, future):
                crowded.append(position)
            else:
                yield position, _outcome(future)
        for position in sorted(crowded):
            for _, future in _as_finished(partial(submit, 1), [position], client):
                yield position, _outcome(future)


def _run_here(function: Callable, task: tuple) -> Future:
    """A shortage of memory is its outcome, as in a worker."""
    outcome = Future[Any]()
    try:
        outcome.set_result(as_task(function, *task))
    except MemoryError as error:
        outcome.set_exception(MemoryError(described(error)))
    return outcome


def completed(
    function: Callable,
    tasks: Sequence[tuple],
    executor: Executor | None,
    has_failed: Callable[[Any], bool] = lambda _: False,
) -> Iterator[tuple[int, Future]]:
    """Each task's position and outcome, as they finish. `has_failed` is as in `spread`.

    Every task uses one BLAS thread: workers then share the cores fairly, and round as this process does.
    """
    if executor is not None and (hasattr(executor, "get_executor") or not hasattr(executor, "submit")):
        raise lr.InputTypeError(
            f"executor must be a concurrent.futures.Executor, not {type(executor).__name__}: "
            "a Dask client's is client.get_executor()"
        )
    if executor is None or not tasks:
        yield from enumerate(_run_here(function, task) for task in tasks)
        return
    # Tasks in threads of this process may not be allowed to set the count of the BLAS's threads.
    with cluster.ready([executor]), one_thread():
        yield from spread(function, tasks, [executor] * len(tasks), _crowd_on(executor), has_failed)


def result_of(outcome: Future) -> Any:
    """A lost worker is the same error on every executor."""
    if _is_lost(outcome):
        raise WorkerLostError from outcome.exception()
    return outcome.result()
