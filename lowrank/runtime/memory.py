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

_PROC, _CGROUPS = Path("/proc/self"), Path("/sys/fs/cgroup")
_ALWAYS_FITS = 50e6  # bytes, about what importing SciPy takes; reading the limits would cost small requests more
_BLAS_BUFFERS = 80_000_000  # bytes: 32 MiB for NumPy's and for SciPy's, and a little to spare
_UNKNOWN = 2.0**40  # Windows does not overcommit, so NumPy's own refusal is prompt there


def _text(path: Path) -> str:
    try:
        return path.read_text()
    except OSError:
        return ""


def _cgroup_limits() -> Iterator[float]:
    """Those of this process's group and of all above it, in both versions of cgroups."""
    for line in _text(_PROC / "cgroup").splitlines():
        _, controllers, group = line.split(":", 2)
        if not controllers or "memory" in controllers.split(","):
            name = "memory.limit_in_bytes" if controllers else "memory.max"
            for level in (own := Path(group.lstrip("/")), *own.parents):
                if (limit := _text(_CGROUPS / controllers / level / name).strip()).isdigit():
                    yield float(limit)


def _limits() -> Iterator[tuple[float, str]]:
    if sys.platform == "win32":
        yield _UNKNOWN, "this machine has at most"
        return
    import resource

    page = os.sysconf("SC_PAGE_SIZE")
    yield float(page * os.sysconf("SC_PHYS_PAGES")), "this machine has"
    yield min(_cgroup_limits(), default=math.inf), "this job's control group allows"
    pages = _text(_PROC / "statm").split() or ["0"] * 6
    for kind, used in ((resource.RLIMIT_AS, pages[0]), (resource.RLIMIT_DATA, pages[5])):
        if (limit := resource.getrlimit(kind)[0]) != resource.RLIM_INFINITY:
            yield max(limit - int(used) * page, 0), "ulimit leaves"


def _gigabytes(count: float) -> str:
    return f"{count / 1e9:.2g}" if count < 10**10 else scientific(int(count) // 10**9)


def fits_in_memory(entries: int, dtype: DTypeLike) -> bool:
    needed = int(entries) * np.dtype(dtype).itemsize
    return needed <= _ALWAYS_FITS or needed <= min(_limits())[0]


def require_memory(entries: int, dtype: DTypeLike, what: str, remedy: str) -> None:
    """Raise MemoryError if so many `entries` of `dtype` cannot fit in the machine, its cgroups or under ulimit.

    The message says that `what` needs them, and ends with the `remedy`.
    """
    if not fits_in_memory(entries, dtype):
        needed, least = int(entries) * np.dtype(dtype).itemsize, min(_limits())
        raise MemoryError(
            f"{what} needs {_gigabytes(needed)} GB of memory, and {least[1]} {_gigabytes(least[0])} GB: {remedy}"
        )


@cache
def claim_blas_buffers() -> None:
    """Before work that may use up a ulimit: OpenBLAS maps its buffers at first use, and tries for ever if it cannot."""
    require_memory(_BLAS_BUFFERS, np.uint8, "the BLAS", "raise the limit")
    square = np.eye(128)  # too large for the kernels that work on the stack
    np.linalg.solve(square, square)
    scipy.linalg.lu_factor(square)


def expect_large_temporaries() -> None:
    """For a solve that makes many arrays of a few megabytes, whose page faults would add a quarter to its time.

    glibc hands such arrays back to the system, until the process has once freed a larger one of under 32 MiB.
    """
    np.empty(30_000_000, np.uint8)


def return_freed_memory() -> None:
    """After many arrays of a few megabytes: glibc keeps their space, but does not use it for larger ones."""
    if sys.platform == "linux" and (trim := getattr(ctypes.CDLL(None), "malloc_trim", None)):
        trim(0)
