"""The executors behind `--jobs` and `--scheduler`."""

import contextlib
import multiprocessing
import os
import signal
import threading
from collections.abc import Callable, Iterator
from concurrent.futures import BrokenExecutor, Executor, Future, ProcessPoolExecutor, ThreadPoolExecutor
from multiprocessing.connection import Connection
from typing import Any

import lowrank as lr
from ocp.cli import terminal
from ocp.parallel import WorkerLostError

_CONNECT_SECONDS = 15  # a scheduler that is starting up answers within a few
_ATTEMPTS = 2  # one kill may be bad luck; a second says that the task itself takes too much


def _follow(lifeline: Connection) -> None:
    """In a worker: leave Ctrl-C to the parent, and end as soon as that lets go of the lifeline, or dies."""

    def wait() -> None:
        with contextlib.suppress(EOFError, OSError):
            lifeline.recv()
        os._exit(0)

    signal.signal(signal.SIGINT, signal.SIG_IGN)
    threading.Thread(target=wait, daemon=True).start()


class LocalWorkers(Executor):
    """Processes that end with their parent. Each has a pool to itself, since a killed one breaks its whole pool."""

    def __init__(self, count: int) -> None:
        self._context = multiprocessing.get_context("spawn")
        self._their_end, self._lifeline = self._context.Pipe(duplex=False)
        self._drivers = ThreadPoolExecutor(count)
        self._pools: dict[int, ProcessPoolExecutor] = {}

    def submit(self, function: Callable, /, *arguments: Any, **keywords: Any) -> Future:
        return self._drivers.submit(self._run, function, arguments, keywords)

    def _run(self, function: Callable, arguments: tuple, keywords: dict[str, Any]) -> Any:
        driver = threading.get_ident()
        for attempt in range(1, _ATTEMPTS + 1):
            if driver not in self._pools:
                self._pools[driver] = ProcessPoolExecutor(1, self._context, _follow, (self._their_end,))
                if os.name == "posix":  # a worker inherits this mask, and so is deaf to Ctrl-C while it starts
                    signal.pthread_sigmask(signal.SIG_BLOCK, [signal.SIGINT])
            try:
                return self._pools[driver].submit(function, *arguments, **keywords).result()
            except BrokenExecutor:
                self._pools.pop(driver).shutdown()
                if self._lifeline.closed:
                    break
                if attempt < _ATTEMPTS:
                    terminal.note("warning: a worker was killed, and its task starts again")
        raise WorkerLostError

    def shutdown(self, wait: bool = True, *, cancel_futures: bool = False) -> None:
        """At once: whoever wanted results has collected them."""
        self._drivers.shutdown(wait=False, cancel_futures=True)
        self._lifeline.close()
        self._drivers.shutdown()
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
    with client:
        if not client.nthreads():
            terminal.note(f"waiting for workers: the scheduler has none, so start one with `dask worker {address}`")
        yield client


@contextlib.contextmanager
def _on_dask(address: str) -> Iterator[Executor]:
    with _client(address) as client:
        yield client.get_executor(pure=False)


def _check(jobs: int) -> None:
    if jobs < 1:
        terminal.note(f"warning: --jobs {jobs} has no effect: give the number of processes")


def open_executor(jobs: int, scheduler: str | None) -> contextlib.AbstractContextManager[Executor | None]:
    if scheduler is not None:
        return _on_dask(scheduler)
    _check(jobs)
    return LocalWorkers(jobs) if jobs > 1 else contextlib.nullcontext()


@contextlib.contextmanager
def open_workers(jobs: int, scheduler: str | None) -> Iterator[list[Executor]]:
    """An executor for each process, so that a share of the samples stays where its factors are."""
    with contextlib.ExitStack() as stack:
        if scheduler is not None:
            (client := stack.enter_context(_client(scheduler))).wait_for_workers(1)
            yield [
                client.get_executor(pure=False, workers=[each], allow_other_workers=True) for each in client.nthreads()
            ]
        else:
            _check(jobs)
            yield [stack.enter_context(LocalWorkers(1)) for _ in range(jobs if jobs > 1 else 0)]
