"""The `ocp` command: a thin shell around the public functions."""

import argparse
import sys
import traceback
import warnings
from collections.abc import Sequence
from concurrent.futures import Executor
from importlib import resources
from pathlib import Path
from typing import Any

import lowrank as lr
import ocp
from lowrank.runtime.files import require_writable, staged_file
from ocp.cli import terminal
from ocp.cli.arguments import parse_grid, parse_overrides
from ocp.cli.folder import write_results
from ocp.cli.workers import open_executor, open_workers
from ocp.cluster import SchedulerLostError
from ocp.output.text import to_json
from ocp.parallel import WorkerLostError, described

# The exit statuses.
SOLVED = 0
NOT_CONVERGED = 1
BAD_INPUT = 2
FAILED = 3
INTERRUPTED = 130  # as a shell reports Ctrl-C


def _solved(problem: ocp.Problem, workers: Sequence[Executor] = ()) -> ocp.Solution:
    progress = lr.ProgressBar(leave=False) if sys.stderr.isatty() else None
    solution = ocp.solve(problem, callback=progress, check=False, workers=workers)
    if not solution.converged:
        terminal.note(f"error: {solution.message}")
    return solution


def _solve(arguments: argparse.Namespace) -> int:
    problem = ocp.load_problem(arguments.problem, parse_overrides(arguments.set))
    if arguments.out:
        require_writable(arguments.out)
    with open_workers(arguments.jobs, arguments.scheduler) as workers:
        solution = _solved(problem, workers)
    summary = solution.summary()
    try:
        print(to_json(summary).rstrip() if arguments.json else terminal.solve_report(summary), flush=True)
    finally:  # a closed pipe must not cost the results
        if arguments.out:
            terminal.note(write_results(arguments.out, solution))
    return SOLVED if solution.converged else NOT_CONVERGED


def _verify(arguments: argparse.Namespace) -> int:
    problem = ocp.load_problem(arguments.problem, parse_overrides(arguments.set))
    with open_executor(arguments.jobs, arguments.scheduler) as executor:
        solution = ocp.load_solution(arguments.solution) if arguments.solution else _solved(problem)
        if solution.status not in ("converged", "infeasible"):
            terminal.note("error: there is nothing to verify, as the solve did not converge")
            if arguments.json:
                print(to_json(solution.summary()), end="")
            return NOT_CONVERGED
        verification = ocp.verify(problem, solution, arguments.samples, executor=executor)
    print(to_json(verification.summary()).rstrip() if arguments.json else terminal.verify_report(verification))
    return SOLVED if solution.converged and all(limit.met for limit in verification.limits.values()) else NOT_CONVERGED


def _sweep(arguments: argparse.Namespace) -> int:
    grid = parse_grid(arguments.vary)

    def report(row: dict[str, Any]) -> None:
        settings = ", ".join(f"{key}={row[key]}" for key in grid)
        terminal.note(f"{settings}: {row['message']}")

    with open_executor(arguments.jobs, arguments.scheduler) as executor:
        overrides = parse_overrides(arguments.set)
        rows = ocp.sweep(arguments.problem, grid, overrides, out=arguments.out, executor=executor, callback=report)
    print(to_json({"cases": rows}).rstrip() if arguments.json else terminal.sweep_report(rows, list(grid)))
    if any("worker_lost" in row for row in rows):
        return FAILED
    if any(row["status"] == "error" for row in rows):
        return BAD_INPUT
    return SOLVED if all(row["converged"] for row in rows) else NOT_CONVERGED


def _init(arguments: argparse.Namespace) -> int:
    path = Path(arguments.name if arguments.name.endswith(".toml") else f"{arguments.name}.toml")
    if path.exists():
        raise lr.InputError(f"{path} exists already: choose another name, or remove it")
    with staged_file(path) as scratch:
        scratch.write_bytes(resources.files("ocp.problem").joinpath("template.toml").read_bytes())
    print(f"wrote {path}; solve it with: ocp solve {path} --out {path.with_suffix('')}")
    return SOLVED


def _parser() -> argparse.ArgumentParser:
    common = argparse.ArgumentParser(add_help=False)
    common.add_argument("problem", type=Path, help="a problem file")
    common.add_argument("--set", action="append", default=[], metavar="KEY=VALUE", help="override a dotted key")
    common.add_argument("--json", action="store_true", help="print one JSON object and nothing else")
    workers = argparse.ArgumentParser(add_help=False)
    where = workers.add_mutually_exclusive_group()
    where.add_argument("--jobs", type=int, default=1, metavar="N", help="use N local processes")
    where.add_argument("--scheduler", metavar="ADDRESS", help="use the Dask scheduler at this address")

    parser = argparse.ArgumentParser(
        prog="ocp",
        description=ocp.__doc__,
        epilog="Exit status: 0 solved, 1 not converged or limits not met, 2 bad input, 3 any other failure.",
    )
    commands = parser.add_subparsers(required=True, dest="command")
    solve = commands.add_parser("solve", parents=[common, workers], help="solve a control or a forward problem")
    solve.add_argument("--out", type=Path, metavar="DIR", help="write the solution, its summary and its views")
    solve.set_defaults(run=_solve)
    verify = commands.add_parser("verify", parents=[common, workers], help="check a solution by sampling")
    verify.add_argument("--samples", type=int, default=256, metavar="N", help="at least N outcomes (default 256)")
    verify.add_argument("--solution", type=Path, metavar="FILE", help="check this solution.npz instead of solving")
    verify.set_defaults(run=_verify)
    sweep = commands.add_parser("sweep", parents=[common, workers], help="solve a grid of settings into one table")
    sweep.add_argument(
        "--vary", action="extend", nargs="+", required=True, metavar="KEY=V1,V2", help="one axis of the grid"
    )
    sweep.add_argument("--out", type=Path, metavar="DIR", help="keep finished cases and table.csv here, and resume")
    sweep.set_defaults(run=_sweep)
    init = commands.add_parser("init", help="write a commented problem file")
    init.add_argument("name", help="the file is NAME.toml")
    init.set_defaults(run=_init)
    return parser


def _parse(argv: Sequence[str] | None) -> argparse.Namespace:
    parser = _parser()
    arguments, rest = parser.parse_known_args(argv)
    # One --set may be followed by several assignments, before or after the problem file.
    if rest and getattr(arguments, "set", None) and all("=" in word and word[0] != "-" for word in rest):
        arguments.set = [*arguments.set, *rest]
    elif rest:
        parser.error(f"unrecognized arguments: {' '.join(rest)}")
    return arguments


def main(argv: Sequence[str] | None = None) -> int:
    """Run the command with these arguments, or with those of the process, and return its exit status."""
    terminal.tolerate_any_character()
    arguments = _parse(argv)
    shown: set[str] = set()

    def show_warning(message: Warning | str, *_: Any, **__: Any) -> None:
        if str(message) not in shown:
            shown.add(str(message))
            terminal.note(f"warning: {message}")

    with warnings.catch_warnings():
        warnings.showwarning = show_warning
        try:
            status = arguments.run(arguments)
            sys.stdout.flush()
            return status
        except (lr.ConvergenceError, FloatingPointError) as error:
            terminal.note(f"error: {error}")
            return NOT_CONVERGED
        except BrokenPipeError:
            terminal.note("error: the program that read the output has closed it")
            terminal.discard(sys.stdout)
            return FAILED
        except SchedulerLostError as error:
            terminal.note(f"error: {error}")
            return FAILED
        except MemoryError as error:
            terminal.note(f"error: {described(error)}")
            return BAD_INPUT
        except (lr.InputError, OSError) as error:
            terminal.note(f"error: {error}")
            return BAD_INPUT
        except WorkerLostError as error:
            terminal.note(f"error: a task failed: {error}")
            return FAILED
        except KeyboardInterrupt:
            terminal.note("interrupted")
            return INTERRUPTED
        except Exception:  # Python's own status for this, 1, would say "not converged"
            traceback.print_exc()
            terminal.note("error: this is a fault in ocp, not in your input; please report it with the lines above")
            return FAILED
