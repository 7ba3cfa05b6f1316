"""Writing files so that an interruption leaves the earlier ones whole."""

import contextlib
import json
import math
import os
import signal
import tempfile
import threading
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import lowrank as lr


def require_writable(folder: Path) -> None:
    """Fail before the solve, not after it."""
    existing = next(path for path in (folder, *folder.absolute().parents) if path.exists())
    if not existing.is_dir() or not os.access(existing, os.W_OK):
        raise lr.InputError(f"cannot write to {folder}: {existing} is not a writable folder")


@contextlib.contextmanager
def _interrupts_held_back() -> Iterator[None]:
    if threading.current_thread() is not threading.main_thread():
        yield
        return
    held = []
    handler = signal.signal(signal.SIGINT, lambda *_: held.append(True))
    try:
        yield
    finally:
        signal.signal(signal.SIGINT, handler)
    if held:
        signal.raise_signal(signal.SIGINT)


@contextlib.contextmanager
def staged(folder: Path) -> Iterator[Path]:
    """A scratch folder, whose files move into `folder` together once the block has ended without an error."""
    folder.mkdir(parents=True, exist_ok=True)
    with tempfile.TemporaryDirectory(prefix=".partial-", dir=folder) as scratch:
        yield Path(scratch)
        with _interrupts_held_back():
            for path in sorted(Path(scratch).iterdir()):
                path.replace(folder / path.name)


def to_json(value: Any) -> str:
    """Strict JSON: a number that is not finite becomes null."""

    def finite(each: Any) -> Any:
        if isinstance(each, dict):
            return {key: finite(item) for key, item in each.items()}
        if isinstance(each, list | tuple):
            return [finite(item) for item in each]
        return None if isinstance(each, float) and not math.isfinite(each) else each

    return json.dumps(finite(value), indent=2, default=str) + "\n"
