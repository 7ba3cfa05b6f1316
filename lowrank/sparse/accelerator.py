"""Decides which work goes to the numba loops of `compiled`, and runs them. SciPy does the rest.

Loading numba takes about half a second, which a small solve must not pay. Yet equal calls must give equal bits,
whatever ran before. So there are two rules:

- A loop that rounds differently from SciPy is chosen by `is_large`, from the size of the call alone.
- A loop that gives SciPy's bits is chosen by `has_paid_off`, once the process has done enough such work.

The exception is a process in which numba has failed, or lacks room: SciPy then does all work, with its own rounding.

Work is counted in the multiply-adds of SciPy's sparse product that take as long.
"""

import importlib
import logging
from types import ModuleType

from lowrank.runtime.memory import allowed_bytes

# The work on which the loops save the time that numba takes to load.
_LOADING_WORK = 1.5e9
# Even a short solve repeats its calls about 15 times, and so many calls of this size repay the loading.
_LARGE_WORK = _LOADING_WORK / 15
# Loading numba and compiling takes about 150 MB for good, and at least as much should be left for the work.
_LEAST_BYTES = 300e6
# Below this, numba's dispatch takes longer than the loop.
MIN_WORK = 20_000
# Doubles in a vector register.
LANES = 4
# The loops gain by vector instructions along a row of a block, so that row should fill two registers.
MIN_COLUMNS = 2 * LANES
# Columns that are solved together. So many stay in the registers, and the loops gain little from more.
STRIP_COLUMNS = 8 * LANES


class LoopsFailed(RuntimeError):
    """numba cannot run."""


class Accelerator:
    def __init__(self) -> None:
        self._work_so_far = 0.0
        self._loops: ModuleType | None = None
        self.has_failed = False

    def is_large(self, work: float) -> bool:
        """Whether a call with so much work is worth loading numba for."""
        return work >= _LARGE_WORK and self._is_usable()

    def has_paid_off(self, work: float) -> bool:
        """Whether numba is loaded, or would have repaid its loading by the end of this work."""
        if work < MIN_WORK or self.has_failed:
            return False
        self._work_so_far += work
        return self._loops is not None or (self._work_so_far >= _LOADING_WORK and self._is_usable())

    def _is_usable(self) -> bool:
        """A lack of room counts as a failure, so that the process keeps to one rounding."""
        if self._loops is None and not self.has_failed and allowed_bytes() < _LEAST_BYTES:
            self.has_failed = True
            logging.getLogger("lowrank").info("memory is too short for numba, so SciPy does its work")
        return not self.has_failed

    def run(self, name: str, *arguments: object) -> bool:
        """Whether the loop ran. numba fails while it loads or compiles, and so before any argument is changed."""
        try:
            if self._loops is None:
                self._loops = importlib.import_module("lowrank.sparse.compiled")
            getattr(self._loops, name)(*arguments)
        except Exception as error:  # a full disk, a damaged cache, or a NumPy that numba does not know yet
            self.has_failed = True
            logging.getLogger("lowrank").info("numba failed, so SciPy does its work: %r", error)
            return False
        return True

    def require(self, name: str, *arguments: object) -> None:
        """Run a loop or raise `LoopsFailed`, for a caller that falls back as a whole."""
        if not self.run(name, *arguments):
            raise LoopsFailed


accelerator = Accelerator()
