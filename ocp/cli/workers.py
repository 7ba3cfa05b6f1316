"""The worker pools behind `--jobs` and `--scheduler`."""

import contextlib
import logging
import multiprocessing
import os
import signal
import threading
from collections.abc import Callable, Iterator
from concurrent.futures import BrokenExecutor, Executor, Future, ProcessPoolExecutor, ThreadPoolExecutor
from multiprocessing.connection import Connection
from typing import Any

import lowrank as lr
from ocp import cluster
from ocp.cli import terminal
from ocp.parallel import WorkerLostError

# A scheduler that is starting up answers within a few seconds.
_CONNECT_SECONDS = 15
# One killed worker may be bad luck. A second says that the task itself takes too much memory.
_ATTEMPTS_PER_TASK = 2


def _exit_with_parent(pipe: Connection) -> None:
    """In a worker: leave Ctrl-C to the parent, and end as soon as that closes its end of the pipe, or dies."""

    def wait() -> None:
        with contextlib.suppress(EOFError, OSError):
            pipe.recv()
        os._exit(0)

    signal.signal(signal.SIGINT, signal.SIG_IGN)
    threading.Thread(target=wait, daemon=True).start()


class LocalWorkers(Executor):
    """Processes that end with their parent. Each has a pool to itself, since a killed one breaks its whole pool."""

    def __init__(self, count: int) -> None:
        self._max_workers = count  # as in the standard library's pools
        self._context = multiprocessing.get_context("spawn")
        self._worker_end, self._parent_end = self._context.Pipe(duplex=False)
        # Each thread hands tasks to one process, and replaces it if it is killed.
        self._threads = ThreadPoolExecutor(count)
        self._pools: dict[int, ProcessPoolExecutor] = {}

    def submit(self, function: Callable, /, *arguments: Any, **keywords: Any) -> Future:
        return self._threads.submit(self._run, function, arguments, keywords)

    def _run(self, function: Callable, arguments: tuple, keywords: dict[str, Any]) -> Any:
        thread = threading.get_ident()
        for attempt in range(1, _ATTEMPTS_PER_TASK + 1):
            if thread not in self._pools:
                self._pools[thread] = ProcessPoolExecutor(1, self._context, _exit_with_parent, (self._worker_end,))
                if os.name == "posix":
                    # A worker inherits this mask, and so ignores Ctrl-C while it starts.
                    signal.pthread_sigmask(signal.SIG_BLOCK, [signal.SIGINT])
            try:
                return self._pools[thread].submit(function, *arguments, **keywords).result()
            except BrokenExecutor:
                self._pools.pop(thread).shutdown()
                if self._parent_end.closed:
                    break
                if attempt < _ATTEMPTS_PER_TASK:
                    terminal.note("warning: a worker was killed, and its task starts again")
        raise WorkerLostError

    def shutdown(self, wait: bool = True, *, cancel_futures: bool = False) -> None:
        """At once: whoever wanted results has collected them."""
        self._threads.shutdown(wait=False, cancel_futures=True)
        self._parent_end.close()
        self._threads.shutdown()
        for pool in self._pools.values():
            pool.shutdown()


@contextlib.contextmanager
def _client(address: str) -> Iterator[Any]:
    try:
        from distributed import Client
    except ImportError:
        raise lr.InputError('--scheduler needs Dask: pip install "dask[distributed]"') from None
    try:
        client = Client(address, timeout=_CONNECT_SECONDS, set_as_default=False)
    except (OSError, ValueError) as error:
        raise lr.InputError(f"cannot reach a Dask scheduler at {address}: {error}") from None

    def is_news(record: logging.LogRecord) -> bool:
        """A request under way may fail before the client knows that its scheduler is lost."""
        return client.status == "running" and not (record.exc_info and isinstance(record.exc_info[1], OSError))

    with contextlib.ExitStack() as stack:
        # For a lost scheduler, Dask and its event loop log tracebacks that would bury our one line.
        for logger in map(logging.getLogger, ("distributed.client", "tornado.application")):
            logger.addFilter(is_news)
            stack.callback(logger.removeFilter, is_news)
        stack.enter_context(client)
        with cluster.naming_a_loss(client):
            has_workers = bool(client.nthreads())
        if not has_workers:
            terminal.note(f"waiting for workers: the scheduler has none; unless it adapts, run `dask worker {address}`")
        yield client


@contextlib.contextmanager
def _on_dask(address: str) -> Iterator[Executor]:
    with _client(address) as client:
        yield client.get_executor()


def _warn_if_ignored(jobs: int) -> None:
    if jobs < 1:
        terminal.note(f"warning: --jobs {jobs} has no effect: give the number of processes")


def open_executor(jobs: int, scheduler: str | None) -> contextlib.AbstractContextManager[Executor | None]:
    """One executor for independent tasks, or None to run them in this process."""
    if scheduler is not None:
        return _on_dask(scheduler)
    _warn_if_ignored(jobs)
    return LocalWorkers(jobs) if jobs > 1 else contextlib.nullcontext()


@contextlib.contextmanager
def open_workers(jobs: int, scheduler: str | None) -> Iterator[list[Executor]]:
    """An executor for each process, so that a shard of the samples stays where its factors are."""
    with contextlib.ExitStack() as stack:
        if scheduler is not None:
            client = stack.enter_context(_client(scheduler))
            stack.enter_context(cluster.ready([client.get_executor()]))
            with cluster.naming_a_loss(client):
                addresses = client.nthreads()
            yield [client.get_executor(workers=[each], allow_other_workers=True) for each in addresses]
        else:
            _warn_if_ignored(jobs)
            yield [stack.enter_context(LocalWorkers(1)) for _ in range(jobs)] if jobs > 1 else []
