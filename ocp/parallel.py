"""Running independent tasks here, or on an executor."""

from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import BrokenExecutor, Executor, Future, as_completed
from typing import Any

from lowrank.runtime.threads import as_task, one_thread


class WorkerLostError(BrokenExecutor):
    """A task's worker was killed, and so was the one that tried it again."""

    def __str__(self) -> str:
        return "its worker was killed each time, perhaps for lack of memory: use fewer workers, or a smaller problem"


def completed(function: Callable, tasks: Sequence[tuple], executor: Executor | None) -> Iterator[tuple[int, Future]]:
    """Each task's position and outcome, as they finish.

    Every task uses one BLAS thread: workers then share the cores fairly, and results do not depend on the executor.
    """
    if executor is None:
        for position, task in enumerate(tasks):
            (outcome := Future[Any]()).set_result(as_task(function, *task))
            yield position, outcome
        return
    futures = {executor.submit(as_task, function, *task): k for k, task in enumerate(tasks)}
    try:
        with one_thread():  # for tasks in threads of this process, which may not be allowed to set the count
            for future in as_completed(futures):
                yield futures.pop(future), future
    finally:
        for future in futures:
            future.cancel()


def result_of(outcome: Future) -> Any:
    """Dask gives up on a task after its own retries, with an error that we can know only by its class's name."""
    if type(outcome.exception()).__name__ == "KilledWorker":
        raise WorkerLostError from outcome.exception()
    return outcome.result()
