"""The folder that `solve --out` writes into."""

import contextlib
import itertools
import os
from pathlib import Path

import ocp
from lowrank.runtime.files import staged
from lowrank.runtime.notices import warn
from ocp.output.text import to_json


def write_results(folder: Path, solution: ocp.Solution) -> str:
    """Write the four files, and say where. If they cannot replace the earlier ones, save them before raising."""
    if not solution.converged and (folder / "summary.json").exists():
        folder = folder / "unconverged"  # a failure must not replace earlier output
    try:
        return _write(folder, solution)
    except OSError as error:
        for parent in (folder, Path.cwd()):
            spare = _unused_folder(parent)
            try:
                report = _write(spare, solution)
            except OSError:
                with contextlib.suppress(OSError):
                    spare.rmdir()
                continue
            raise OSError(f"could not write to {folder}, which is as it was ({error}); {report} instead") from error
        raise OSError(f"could not write to {folder} or {Path.cwd()} ({error}): the solution is not saved") from error


def _unused_folder(parent: Path) -> Path:
    candidates = (parent / f"rescued-{k}" for k in itertools.count(1))
    return next(path for path in candidates if not path.exists())


def _write(folder: Path, solution: ocp.Solution) -> str:
    views = {"solution.png": _write_picture, "solution.vtu": ocp.write_vtu}
    with staged(folder, outdates=views) as scratch:
        (scratch / "summary.json").write_text(to_json(solution.summary()))
        ocp.save_solution(scratch / "solution.npz", solution)
        for name, write in views.items():
            try:
                write(scratch / name, solution)
            except Exception as error:  # whatever it is, the solve cost more than a view of it
                warn(f"could not make {name} ({type(error).__name__}: {error}); solution.npz has the whole solution")
        names = sorted(path.name for path in scratch.iterdir())
    return f"wrote {', '.join(names[:-1])} and {names[-1]} to {folder}"


def _write_picture(path: Path, solution: ocp.Solution) -> None:
    """A notebook hands us its backend, which may not be installed here. Matplotlib then fails, though we need none."""
    backend = os.environ.pop("MPLBACKEND", None)
    try:
        ocp.write_picture(path, solution)
    finally:
        if backend is not None:
            os.environ["MPLBACKEND"] = backend
