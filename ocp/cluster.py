"""What a Dask cluster needs beyond the interface of an `Executor`. Nothing here imports Dask unless it is in use."""

import asyncio
import contextlib
import math
import sys
import time
import uuid
import weakref
from collections import Counter
from collections.abc import Callable, Iterable, Iterator, Sequence
from concurrent.futures import CancelledError, Executor, Future, wait
from typing import Any, NamedTuple

import lowrank as lr
from lowrank.runtime.memory import Limit, system_limits, this_process
from lowrank.runtime.notices import warn

# Dask's default for the share of its memory limit at which a worker stops taking tasks.
_PAUSE_SHARE = 0.8
# A paused worker collects its garbage and spills its results within seconds. If it stays paused so long, it is stuck.
_STALL_SECONDS = 20
# The time between two looks at a cluster that has not answered yet. Each is a request to its scheduler.
POLL_SECONDS = 2.0

# In a worker: the least memory that it had at the start of a task. No task can use that part.
_resting_bytes = math.inf
# In the driver: the name by which the scheduler knows the task of a future.
_keys = weakref.WeakKeyDictionary[Future, str]()


class SchedulerLostError(ConnectionError):
    """The connection to a Dask scheduler has ended."""


def client_of(executor: Executor) -> Any:
    """None unless the `executor` is Dask's."""
    is_dask = type(executor).__module__.startswith("distributed.")
    return getattr(executor, "_client", None) if is_dask else None  # it has no public name


@contextlib.contextmanager
def naming_a_loss(client: Any) -> Iterator[None]:
    """Dask has many errors for a lost scheduler, some without a word. Within this they become one.

    The `client` may be None. The errors of tasks must stay in their futures.
    """
    try:
        yield
    except Exception as error:
        if client is None or isinstance(error, SchedulerLostError):
            raise
        if client.status == "running" and not isinstance(error, OSError | CancelledError):
            raise
        raise SchedulerLostError(
            f"{_scheduler_name(client)} was lost, or has cancelled the work: see whether it still runs, as a job's "
            "time limit may have ended it"
        ) from error


def _scheduler_name(client: Any) -> str:
    """A closed client has forgotten the address."""
    return f"the Dask scheduler at {client.scheduler.address}" if client.scheduler else "the Dask scheduler"


def submit(executor: Executor, function: Callable, *arguments: Any) -> Future:
    """Each call gets its own key. Dask would take equal calls for one task, even if meant for different workers."""
    if client_of(executor) is None:
        return executor.submit(function, *arguments)
    key = f"ocp-{uuid.uuid4().hex}"
    future = executor.submit(function, *arguments, key=key)
    _keys[future] = key
    return future


def following(executor: Executor, address: str | None) -> Executor:
    """The executor to use after a task of this one ran on the Dask worker at that `address`.

    If it prefers a worker that is gone, its tasks would go to any other. They then keep to this one.
    """
    client = client_of(executor)
    options = getattr(executor, "_kwargs", {})  # they have no public name
    if client is None or not options.get("allow_other_workers"):
        return executor
    preferred = options.get("workers") or [address]
    preferred = {preferred} if isinstance(preferred, str | int) else set(preferred)
    with naming_a_loss(client):
        if address in preferred or preferred & client.nthreads().keys():
            return executor
    return client.get_executor(**options | {"workers": [address]})


def this_worker() -> Any:
    """None outside a task of Dask's."""
    if "distributed" not in sys.modules:
        return None
    try:
        return sys.modules["distributed"].get_worker()
    except ValueError:
        return None


def worker_limits() -> tuple[Limit, ...]:
    """In a task: the memory that its Dask worker can have without being paused."""
    global _resting_bytes
    worker = this_worker()
    if worker is None or not worker.memory_manager.memory_limit:
        return ()
    manager = worker.memory_manager
    ceiling = manager.memory_limit * (manager.memory_pause_fraction or _PAUSE_SHARE)
    used = worker.monitor.get_process_memory
    _resting_bytes = min(_resting_bytes, used())
    size = max(ceiling - _resting_bytes, 0)
    return (Limit(size, "the Dask worker's memory limit leaves", this_process(), lambda: ceiling - used()),)


def memory_owners() -> set[str]:
    """Those of all limits on this process."""
    return {this_process(), *(limit.owner for limit in system_limits())}


def start_on_each_worker(client: Any, function: Callable, *arguments: Any) -> Future:
    """The future of the results by address. The `function` runs beside the workers' tasks, so it must be brief."""
    request = client.run(function, *arguments, on_error="ignore", asynchronous=True)
    return asyncio.run_coroutine_threadsafe(request, client.loop.asyncio_loop)


def _on_each_worker(client: Any, function: Callable[[], Any]) -> dict[str, Any]:
    """The results by address. It asks again if a worker is lost, for which Dask would wait half a minute."""
    while True:
        addresses = client.nthreads().keys()
        answers = start_on_each_worker(client, function)
        while addresses <= client.nthreads().keys():
            if wait([answers], POLL_SECONDS).done:
                return answers.result()
        answers.cancel()


def _require_package(client: Any) -> None:
    """Refuse a scheduler or workers that cannot import this package. Our tasks would end such a worker."""
    module = __name__

    def failure() -> str:  # a local function is sent whole, and so runs without this package
        try:
            __import__(module)
        except ImportError as error:
            return str(error)
        return ""

    remedy = "install the same version of lowrank-ocp there, and start it again"
    cause = client.run_on_scheduler(failure)
    if cause:
        raise lr.InputError(
            f"{_scheduler_name(client)} cannot import ocp ({cause}), which it needs to unpickle tasks: {remedy}"
        )
    causes = {address: cause for address, cause in _on_each_worker(client, failure).items() if cause}
    if causes:
        address = min(causes)
        others = f"; {len(causes) - 1} more cannot either" if len(causes) > 1 else ""
        raise lr.InputError(f"the Dask worker at {address} cannot import ocp ({causes[address]}): {remedy}{others}")


def _first_task(client: Any) -> Any:
    """Wait for a worker by way of a task, since an adaptive cluster starts workers only for waiting tasks.

    While the future that is returned lives, its result keeps such a cluster from retiring its last worker.
    """
    future = client.submit(int, pure=False)
    watch = Watch(client, expects_a_wait=True)
    while not future.done():
        try:
            future.result(timeout=POLL_SECONDS)
        except TimeoutError:
            watch.look()
    return future


@contextlib.contextmanager
def ready(executors: Sequence[Executor]) -> Iterator[None]:
    """Within this, the clusters of any `executors` of Dask's have a worker, and can run our tasks."""
    held = []
    for client in {client_of(executor) for executor in executors} - {None}:
        with naming_a_loss(client):
            _require_package(client)  # before a wait in the queue of a batch system
            checked = client.nthreads().keys()
            held.append(_first_task(client))
            if client.nthreads().keys() - checked:
                _require_package(client)
    yield


def threads_by_owner(client: Any) -> Counter[str]:
    """For each limit on the memory of the present workers, the number of their threads that draw on it."""
    with naming_a_loss(client):
        threads = client.nthreads()
        owners_by_address = _on_each_worker(client, memory_owners)
    counts = Counter[str]()
    for address, owners in owners_by_address.items():
        counts.update(dict.fromkeys(owners, threads.get(address, 1)))
    return counts


class _Holdup(NamedTuple):
    """Why a client's tasks wait.

    The `stranded` ones could run, but Dask offers a new worker only the tasks that name it or name none, even if they
    allow other workers. The cluster `is_stalled` if it runs nothing and the tasks wait for a new worker, or for those
    in `paused_limits`, which has their limits on memory by their addresses.
    """

    stranded: set[str]
    is_stalled: bool
    paused_limits: dict[str, int]


def _holdup(client_id: str, dask_scheduler: Any) -> _Holdup:
    """On the scheduler, whose state it only reads."""
    client = dask_scheduler.clients.get(client_id)
    tasks = list(client.wants_what) if client else []
    workers = dask_scheduler.workers.values()
    unplaced = [task for task in tasks if task.state in ("no-worker", "queued")]
    stranded = set()
    if any(worker.status.name == "running" for worker in workers):
        stranded = {task.key for task in unplaced if task.state == "no-worker" and task.loose_restrictions}

    def may_take(worker: Any, task: Any) -> bool:
        named = {*(task.worker_restrictions or ()), *(task.host_restrictions or ())}
        return task.loose_restrictions or not named or not named.isdisjoint([worker.address, worker.name, worker.host])

    def is_waited_for(worker: Any) -> bool:
        return any(task.processing_on is worker for task in tasks) or any(may_take(worker, task) for task in unplaced)

    paused = {
        each.address: each.memory_limit for each in workers if each.status.name == "paused" and is_waited_for(each)
    }
    is_idle = not any(worker.executing for worker in workers)
    return _Holdup(stranded, is_idle and bool(paused or unplaced), paused)


class Watch:
    """Looks after a wait for a cluster. Without workers, or for one that stays paused, Dask would wait in silence."""

    def __init__(self, client: Any, expects_a_wait: bool = False) -> None:
        self._client = client
        self._knows_of_the_wait = expects_a_wait
        self._last_sign_of_life = time.monotonic()

    def note_progress(self) -> None:
        self._last_sign_of_life = time.monotonic()

    def look(self, futures: Iterable[Future] = ()) -> list[Future]:
        """It returns those of the `futures` that will run only if they are submitted again."""
        if self._client.status != "running":  # a request would take its whole timeout to fail
            raise ConnectionError(f"the client is {self._client.status}")
        holdup = self._client.run_on_scheduler(_holdup, self._client.id)
        stranded = [future for future in futures if _keys.get(future) in holdup.stranded]
        if stranded or not holdup.is_stalled:
            self.note_progress()
        elif time.monotonic() - self._last_sign_of_life > _STALL_SECONDS:
            self._report(holdup.paused_limits)
        return stranded

    def _report(self, paused: dict[str, int]) -> None:
        if paused:
            address, limit = min(paused.items())
            raise MemoryError(
                f"the Dask worker at {address} stays paused, as it is near its memory limit of {limit / 1e9:.2g} GB "
                "even without a task: start it with a higher --memory-limit"
            )
        if not self._knows_of_the_wait:
            self._knows_of_the_wait = True
            warn(f"{_scheduler_name(self._client)} has no worker left for this work, which goes on when one joins")
