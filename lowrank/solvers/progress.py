"""A progress display for any solver."""

from typing import Any, Self, TextIO

from lowrank.solvers.result import Step


class ProgressBar:
    """A ``callback`` that shows the latest step on one line, in a terminal or a notebook.

    One bar serves any number of solves, one after the other.

    Parameters
    ----------
    description : str, optional
        The start of the line.
    leave : bool, optional
        Whether the line stays after the solve.
    file : file object, optional
        Where the line goes. The default is standard error.

    Examples
    --------
    >>> import io
    >>> import numpy as np
    >>> import lowrank as lr
    >>> screen = io.StringIO()
    >>> result = lr.solve(np.diag([1.0, 2.0]), np.ones(2), callback=lr.ProgressBar("demo", file=screen))
    >>> "demo: iteration 1" in screen.getvalue()
    True
    """

    def __init__(self, description: str = "", *, leave: bool = True, file: TextIO | None = None) -> None:
        self._prefix = f"{description}: " if description else ""
        self._leave = leave
        self._file = file
        self._bar: Any = None

    def __call__(self, step: Step) -> None:
        """Show ``step``."""
        if self._bar is None:
            from tqdm import tqdm  # its plain line needs no widgets in a notebook

            self._bar = tqdm(
                desc=f"{self._prefix}{step}", bar_format="{desc}", leave=self._leave, file=self._file, miniters=1
            )
        self._bar.set_description_str(f"{self._prefix}{step}", refresh=False)
        self._bar.update()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        """End the line. A solver does this itself for the bar that is its callback."""
        if self._bar is not None:
            self._bar.close()
            self._bar = None
