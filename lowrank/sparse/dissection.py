"""Nested dissection: an order of elimination that numbers a separator after the parts that it separates.

METIS finds the smaller separators on unstructured meshes: Karypis and Kumar, SIAM J. Sci. Comput. 20 (1998). Level
structures need only SciPy, and come close on grids: George and Liu, SIAM J. Numer. Anal. 15 (1978).

Both functions take the symmetric pattern of a graph's links, without a diagonal, and return its nodes in order.
"""

import importlib.util
import logging
import os
import subprocess
import sys
from pathlib import Path

import numpy as np
import scipy.sparse as sp
from scipy.sparse.csgraph import breadth_first_order, connected_components

# A part with so few nodes fills in little in any order, and is not split further.
_MAX_LEAF_NODES = 8

# It needs no NumPy, whose import would double the time that the process takes to start.
_METIS_PROGRAM = """
import array, contextlib, sys

if sys.platform == "linux":
    with contextlib.suppress(ImportError):
        import ctypes
        PR_SET_PDEATHSIG, SIGKILL = 1, 9
        ctypes.CDLL(None).prctl(PR_SET_PDEATHSIG, ctypes.c_ulong(SIGKILL))  # end with the parent

# Read first: a failure before this would send SIGPIPE to the parent.
# Read by count: a fork of the parent may hold the pipe open.
starts, neighbours = array.array("q"), array.array("q")
starts.fromfile(sys.stdin.buffer, int(sys.argv[1]) + 1)
neighbours.fromfile(sys.stdin.buffer, starts[-1])

sys.path += sys.argv[2:]
import pymetis
order, _ = pymetis.nested_dissection(pymetis.CSRAdjacency(starts, neighbours))
sys.stdout.buffer.write(array.array("q", order).tobytes())
"""


def by_metis(links: sp.csr_array) -> np.ndarray | None:
    """METIS's order, or None if METIS cannot run.

    METIS gets a process of its own. While it runs, it replaces the handlers of SIGTERM and SIGABRT for all threads by
    one that crashes in any thread but its own. It also reseeds C's `rand`, and does not notice Ctrl-C.
    """
    package = importlib.util.find_spec("pymetis")
    if package is None or package.origin is None or not _has_interpreter():
        return None
    size = links.shape[0]
    # The process is isolated from the environment and the working directory. The standard library comes first, then
    # the folder of pymetis, and then this program's path, for what pymetis imports.
    folders = [str(Path(package.origin).parents[1]), *filter(os.path.isabs, map(str, sys.path))]
    try:
        done = subprocess.run(
            [sys.executable, "-I", "-S", "-B", "-c", _METIS_PROGRAM, str(size), *folders],
            input=np.concatenate([links.indptr, links.indices[: links.nnz]], dtype=np.int64).tobytes(),
            capture_output=True,
            check=True,
            start_new_session=True,  # a signal to the process group is for the program to handle
            creationflags=getattr(subprocess, "CREATE_NO_WINDOW", 0),  # the same on Windows, and no console opens
        )
        return np.frombuffer(done.stdout, np.int64).reshape(size)
    except subprocess.CalledProcessError as error:
        reason = f"exit status {error.returncode}, {error.stderr.decode(errors='replace')}"
    except (OSError, ValueError) as error:
        reason = repr(error)
    logging.getLogger("lowrank").info("METIS failed, so level structures give the order: %s", reason)
    return None


def _has_interpreter() -> bool:
    """In an application that is frozen or that embeds Python, `sys.executable` is the application itself."""
    return not getattr(sys, "frozen", False) and "python" in Path(sys.executable or "").name.lower()


def by_level_structures(links: sp.csr_array) -> np.ndarray:
    """Each pass splits all connected parts at once, at the middle level of a breadth-first search."""
    size = links.shape[0]
    remaining = np.arange(size)
    parts_by_pass = []
    while len(remaining):
        _, parts = connected_components(links, connection="strong")
        # A node that has left, as part of a separator, sorts after the parts that it separates.
        keys = np.full(size, size, np.int32)
        keys[remaining] = parts
        parts_by_pass.append(keys)

        is_in_leaf = np.bincount(parts)[parts] <= _MAX_LEAF_NODES
        stays = np.flatnonzero(~is_in_leaf & ~_separators(links, parts))
        remaining = remaining[stays]
        links = links[stays][:, stays]
    return np.lexsort(parts_by_pass[::-1])


def _separators(links: sp.csr_array, parts: np.ndarray) -> np.ndarray:
    """Whether each node is in the separator of its part."""
    sizes = np.bincount(parts)
    ends = np.cumsum(sizes)
    nodes = np.argsort(parts, kind="stable")
    # The last node of one search is the root of the next. That root is nearly peripheral, so its levels are narrow.
    for _ in range(2):
        levels = _levels(links, roots=nodes[ends - 1])
        nodes = np.lexsort([levels, parts])
    median_level = levels[nodes[ends - 1 - sizes // 2]]
    last_level = levels[nodes[ends - 1]]
    middle = np.minimum(median_level, last_level - 1)[parts]
    touches_next_level = links @ (levels > middle)
    # A root that is linked to its whole part would leave alone, and a dense part would take a pass for each node.
    is_dense = (last_level <= 1)[parts]
    return ((levels == middle) & touches_next_level) | is_dense


def _levels(links: sp.csr_array, roots: np.ndarray) -> np.ndarray:
    """Each node's distance from the root of its part, by one search from an extra node that points to all roots."""
    extra = links.shape[0]
    indices = np.concatenate([links.indices, roots], dtype=np.int32)
    starts = np.append(links.indptr, len(indices)).astype(np.int32)
    _, ancestors = breadth_first_order(sp.csr_array((np.ones(len(indices)), indices, starts), (extra + 1,) * 2), extra)
    ancestors[extra] = extra
    distances = np.append(np.ones(extra, np.int32), 0)
    # Pointer jumping: each step doubles the distance to the ancestor.
    while (ancestors != extra).any():
        distances += distances[ancestors]
        ancestors = ancestors[ancestors]
    return distances[:extra] - 1
