"""How much memory this process may have."""

import ctypes
import math
import os
import sys
from collections.abc import Iterator
from functools import cache
from pathlib import Path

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


def _cgroup_limits() -> Iterator[float]:
    """Those of this process's group and of all above it, in both versions of cgroups."""
    for line in _text(_PROC / "cgroup").splitlines():
        _, controllers, group = line.split(":", 2)
        if not controllers:
            name = "memory.max"  # version 2
        elif "memory" in controllers.split(","):
            name = "memory.limit_in_bytes"  # version 1
        else:
            continue
        own_group = Path(group.lstrip("/"))
        for level in (own_group, *own_group.parents):
            limit = _text(_CGROUPS / controllers / level / name).strip()
            if limit.isdigit():
                yield float(limit)


def _limits() -> Iterator[tuple[float, str]]:
    """Each limit in bytes, with the words that name it in a message."""
    if sys.platform == "win32":
        yield _ASSUMED_BYTES_ON_WINDOWS, "this machine has at most"
        return
    import resource

    page_bytes = os.sysconf("SC_PAGE_SIZE")
    yield float(page_bytes * os.sysconf("SC_PHYS_PAGES")), "this machine has"
    yield min(_cgroup_limits(), default=math.inf), "this job's control group allows"
    # Where there is no /proc, nothing counts as used.
    statistics = _text(_PROC / "statm").split()
    mapped_pages = int(statistics[0]) if statistics else 0
    data_pages = int(statistics[5]) if statistics else 0
    for kind, used_pages in ((resource.RLIMIT_AS, mapped_pages), (resource.RLIMIT_DATA, data_pages)):
        soft_limit, _ = resource.getrlimit(kind)
        if soft_limit != resource.RLIM_INFINITY:
            yield max(soft_limit - used_pages * page_bytes, 0), "ulimit leaves"


def _gigabytes(count: float) -> str:
    """Two digits below 10 GB. A larger count may be beyond the range of a float, and stays an integer."""
    return f"{count / 1e9:.2g}" if count < 10**10 else scientific(int(count) // 10**9)


def _bytes(entries: int, dtype: DTypeLike) -> int:
    return int(entries) * np.dtype(dtype).itemsize


def fits_in_memory(entries: int, dtype: DTypeLike) -> bool:
    needed = _bytes(entries, dtype)
    return needed <= _BYTES_THAT_ALWAYS_FIT or all(needed <= limit for limit, _ in _limits())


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
