"""Runs the loops of `compiled` once numba is worth loading, for as long as it works. Otherwise SciPy does the work."""

import importlib
import logging
from types import ModuleType

_LOADING_COST = 1.5e9  # multiply-adds on which the loops save the half second that numba takes to load
_LEAST_WORK = 20_000  # below this, numba's dispatch takes longer than the loop


class LoopsFailed(RuntimeError):
    """numba cannot run."""


class Accelerator:
    def __init__(self, work_before_loading: float = _LOADING_COST) -> None:
        self._work_left = work_before_loading
        self._loops: ModuleType | None = None
        self._has_failed = False

    def takes(self, work: float) -> bool:
        """Whether to try a loop for so many multiply-adds. Once numba is loaded, that depends on `work` alone."""
        self._work_left -= work
        return work > _LEAST_WORK and self._work_left < 0 and not self._has_failed

    def run(self, name: str, *arguments: object) -> bool:
        """Whether the loop ran. numba fails while it loads or compiles, and so before any argument is changed."""
        try:
            self._loops = self._loops or importlib.import_module("lowrank.sparse.compiled")
            self._work_left = min(self._work_left, 0)
            getattr(self._loops, name)(*arguments)
        except Exception as error:  # a full disk, a damaged cache, or a NumPy that numba does not know yet
            self._has_failed = True
            logging.getLogger("lowrank").info("numba failed, so SciPy does its work: %r", error)
            return False
        return True

    def require(self, name: str, *arguments: object) -> None:
        """For a loop whose caller falls back as a whole."""
        if not self.run(name, *arguments):
            raise LoopsFailed


accelerator = Accelerator()
