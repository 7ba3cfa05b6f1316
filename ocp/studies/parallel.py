"""Running independent tasks here, in local processes or on a Dask cluster."""

import contextlib
import multiprocessing
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import Executor, ProcessPoolExecutor, as_completed
from typing import Any

import lowrank as lr
from lowrank.runtime.threads import as_task, one_thread

_CONNECT_SECONDS = 15


def completed(function: Callable, tasks: Sequence[tuple], executor: Executor | None) -> Iterator[tuple[int, Any]]:
    """Each task's position and result, as they finish.

    Every task uses one BLAS thread: workers then share the cores fairly, and results do not depend on the executor.
    """
    if executor is None:
        yield from enumerate(as_task(function, *task) for task in tasks)
        return
    futures = {executor.submit(as_task, function, *task): k for k, task in enumerate(tasks)}
    try:
        with one_thread():  # for tasks in threads of this process, which may not be allowed to set the count
            for future in as_completed(futures):
                yield futures.pop(future), future.result()
    finally:
        for future in futures:
            future.cancel()


@contextlib.contextmanager
def open_executor(jobs: int, scheduler: str | None) -> Iterator[Executor | None]:
    if scheduler is not None:
        try:
            from distributed import Client
        except ImportError:
            raise lr.InputError("--scheduler needs Dask: pip install 'lowrank-ocp[dask]'") from None
        try:
            client = Client(scheduler, timeout=_CONNECT_SECONDS, set_as_default=False)
        except OSError as error:
            raise lr.InputError(f"cannot reach a Dask scheduler at {scheduler}: {error}") from None
        with client:
            yield client.get_executor(pure=False)
    elif jobs > 1:
        with ProcessPoolExecutor(jobs, multiprocessing.get_context("spawn")) as pool:
            yield pool
    else:
        yield None
