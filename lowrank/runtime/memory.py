"""How much memory this process may have, and a task that shares it with others."""

import contextlib
import ctypes
import dataclasses
import math
import os
import platform
import sys
from collections.abc import Callable, Iterator, Mapping
from contextvars import ContextVar
from functools import cache, partial
from pathlib import Path
from typing import NamedTuple

import numpy as np
import scipy.linalg
from numpy.typing import DTypeLike

from lowrank.checks import scientific

_PROC = Path("/proc/self")
_CGROUPS = Path("/sys/fs/cgroup")
# About what importing SciPy takes. For a smaller request, reading the limits would cost more than the work.
_BYTES_THAT_ALWAYS_FIT = 50e6
# 32 MiB for NumPy's OpenBLAS and for SciPy's, and a little to spare.
_BLAS_BUFFER_BYTES = 80_000_000
# A matrix of this side is too large for the kernels that work on the stack, so it makes OpenBLAS map its buffers.
_BLAS_WARM_UP_SIDE = 128
# Windows does not overcommit, so NumPy's own refusal is prompt there. This only stops requests beyond any machine.
_ASSUMED_BYTES_ON_WINDOWS = 2.0**40
# Just under 32 MiB, the highest that glibc raises its threshold for handing freed blocks back to the system.
_LARGEST_KEPT_BLOCK_BYTES = 30_000_000


def _text(path: Path) -> str:
    """Empty if the file cannot be read."""
    try:
        return path.read_text()
    except OSError:
        return ""


def _figures(path: Path) -> dict[str, int]:
    """From lines that start with a name and a number."""
    rows = (line.replace(":", " ").split() for line in _text(path).splitlines())
    return {row[0]: int(row[1]) for row in rows if len(row) > 1 and row[1].isdigit()}


class Limit(NamedTuple):
    """`size` is in bytes, and `words` name it in a message. `spare` measures the bytes that nobody uses at present.

    Tasks whose limits have the same `owner` draw on the same memory.
    """

    size: float
    words: str
    owner: str
    spare: Callable[[], float]


def this_machine() -> str:
    """The containers on a machine have host names of their own, but share its kernel."""
    return _text(_PROC.parent / "sys/kernel/random/boot_id").strip() or platform.node()


def this_process() -> str:
    """The owner of the limits that only threads share."""
    return f"{platform.node()} process {os.getpid()}"


def _spare_on_machine() -> float:
    return 1024 * _figures(_PROC.parent / "meminfo").get("MemAvailable", math.inf)


def _spare_in_cgroup(folder: Path, usage_file: str, size: float) -> float:
    """Cached files count as used, but the kernel drops them on demand."""
    statistics = _figures(folder / "memory.stat")
    cached = sum(statistics.get(f"total_{name}", statistics.get(name, 0)) for name in ("active_file", "inactive_file"))
    return size - int(_text(folder / usage_file) or 0) + cached


def _cgroup_limits() -> Iterator[Limit]:
    """Those of this process's group and of all above it, in both versions of cgroups."""
    for line in _text(_PROC / "cgroup").splitlines():
        _, controllers, group = line.split(":", 2)
        if not controllers:
            limit_file, usage_file = "memory.max", "memory.current"  # version 2
        elif "memory" in controllers.split(","):
            limit_file, usage_file = "memory.limit_in_bytes", "memory.usage_in_bytes"  # version 1
        else:
            continue
        own_group = Path(group.lstrip("/"))
        for level in (own_group, *own_group.parents):
            folder = _CGROUPS / controllers / level
            size = _text(folder / limit_file).strip()
            if size.isdigit():
                spare = partial(_spare_in_cgroup, folder, usage_file, float(size))
                # Each container sees its own group at the same path.
                owner = f"{this_machine()} group {folder.stat().st_ino}"
                yield Limit(float(size), "this job's control group allows", owner, spare)


def address_space() -> tuple[float, float]:
    """The bytes that the tightest ulimit leaves, and that limit. Both are infinite if there is none."""
    if sys.platform == "win32":
        return math.inf, math.inf
    import resource

    tightest = math.inf, math.inf
    for kind, column in ((resource.RLIMIT_AS, 0), (resource.RLIMIT_DATA, 5)):
        soft_limit, _ = resource.getrlimit(kind)
        if soft_limit != resource.RLIM_INFINITY:
            # Where there is no /proc, nothing counts as used.
            pages = _text(_PROC / "statm").split()
            used = int(pages[column]) * os.sysconf("SC_PAGE_SIZE") if pages else 0
            tightest = min(tightest, (max(soft_limit - used, 0), soft_limit))
    return tightest


def system_limits() -> Iterator[Limit]:
    """Those of the machine, of control groups and of ulimit."""
    if sys.platform == "win32":
        yield Limit(_ASSUMED_BYTES_ON_WINDOWS, "this machine has at most", this_machine(), _spare_on_machine)
        return
    physical = float(os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES"))
    yield Limit(physical, "this machine has", this_machine(), _spare_on_machine)
    yield from (limit for limit in _cgroup_limits() if limit.size < physical)
    left, _ = address_space()
    if left < math.inf:
        yield Limit(left, "ulimit leaves", this_process(), lambda: left)


@dataclasses.dataclass
class Share:
    """A task's equal part of each limit. `tasks` counts those that run at once, by the owner of the limit.

    `further_limits` come from the program that runs the task. `was_too_small` records that the task was denied memory
    which it would have had alone.
    """

    tasks: Mapping[str, int]
    further_limits: tuple[Limit, ...] = ()
    was_too_small: bool = False

    def limits(self) -> Iterator[tuple[Limit, int]]:
        """Each with the number of tasks that share it."""
        for limit in (*system_limits(), *self.further_limits):
            yield limit, self.tasks.get(limit.owner, 1)


_share: ContextVar[Share | None] = ContextVar("share", default=None)


@contextlib.contextmanager
def within(share: Share) -> Iterator[None]:
    """The checks of this module then hold this thread to its `share`."""
    token = _share.set(share)
    try:
        yield
    finally:
        _share.reset(token)


def _own_share() -> Share:
    return _share.get() or Share({})


def _limits() -> Iterator[tuple[float, str]]:
    """This task's part of each limit in bytes, with the words that name it in a message."""
    for limit, tasks in _own_share().limits():
        yield limit.size / tasks, limit.words if tasks == 1 else f"for each of {tasks} tasks {limit.words}"


def allowed_bytes() -> float:
    """The most that this task may have."""
    return min(_limits())[0]


def spare_bytes() -> float:
    """This task's part of the memory that is free at this moment. Only the size of a cache should depend on it."""
    return min(limit.spare() / tasks for limit, tasks in _own_share().limits())


def _gigabytes(count: float) -> str:
    """Two digits below 10 GB. A larger count may be beyond the range of a float, and stays an integer."""
    return f"{count / 1e9:.2g}" if count < 10**10 else scientific(int(count) // 10**9)


def _bytes(entries: int, dtype: DTypeLike) -> int:
    return int(entries) * np.dtype(dtype).itemsize


def fits_in_memory(entries: int, dtype: DTypeLike) -> bool:
    needed = _bytes(entries, dtype)
    if needed <= _BYTES_THAT_ALWAYS_FIT or needed <= allowed_bytes():
        return True
    share = _own_share()
    share.was_too_small |= all(needed <= limit.size for limit, _ in share.limits())
    return False


def require_memory(entries: int, dtype: DTypeLike, what: str, remedy: str) -> None:
    """Refuse an array that cannot fit, before it is allocated.

    A system that overcommits memory would grant the request, and kill the process later.

    Parameters
    ----------
    entries : int
        The number of entries that are needed at one time.
    dtype : data-type
        Their type.
    what : str
        What needs them. The message starts with it.
    remedy : str
        What the user can do instead. The message ends with it.

    Raises
    ------
    MemoryError
        If they exceed the machine's physical memory, the limit of a control group, or what ``ulimit`` leaves.

    Notes
    -----
    Memory that is already in use counts only against ``ulimit``. So a request that passes may still fail.

    Examples
    --------
    >>> import lowrank as lr
    >>> lr.require_memory(1000, float, "the grid", "use fewer points")
    >>> try:
    ...     lr.require_memory(10**15, float, "the grid", "use fewer points")
    ... except MemoryError as error:
    ...     print(str(error).partition(", and")[0])
    the grid needs 8,000,000 GB of memory
    """
    if fits_in_memory(entries, dtype):
        return
    limit, source = min(_limits())
    needed = _gigabytes(_bytes(entries, dtype))
    raise MemoryError(f"{what} needs {needed} GB of memory, and {source} {_gigabytes(limit)} GB: {remedy}")


@cache
def claim_blas_buffers() -> None:
    """Before work that may use up a ulimit: OpenBLAS maps its buffers at first use, and tries for ever if it cannot."""
    require_memory(_BLAS_BUFFER_BYTES, np.uint8, "the BLAS", "raise the limit")
    square = np.eye(_BLAS_WARM_UP_SIDE)
    np.linalg.solve(square, square)
    scipy.linalg.lu_factor(square)


def expect_large_temporaries() -> None:
    """For a solve that makes many arrays of a few megabytes, whose page faults would add a quarter to its time.

    glibc hands such arrays back to the system, until the process has once freed a larger one of under 32 MiB.
    """
    np.empty(_LARGEST_KEPT_BLOCK_BYTES, np.uint8)


def return_freed_memory() -> None:
    """After many arrays of a few megabytes: glibc keeps their space, but does not use it for larger ones."""
    if sys.platform != "linux":
        return
    libc = ctypes.CDLL(None)
    if hasattr(libc, "malloc_trim"):  # musl has none
        libc.malloc_trim(0)
