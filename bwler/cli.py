"""The `bwler` command."""

import argparse
import contextlib
import inspect
import json
import math
import platform
import re
import runpy
import sys
import time
import traceback
import warnings
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any

import numpy as np
import torch
from torch import Tensor

from bwler._native import extension
from bwler._version import __version__
from bwler.geometry._box import domain_of
from bwler.models._sampling import at_points, grid_points
from bwler.pde import Problem
from bwler.pde._parts import split, with_parts
from bwler.problems import _CATALOGUE
from bwler.solver import Solution, SolveError, load, solve
from bwler.tables._read import coordinates_in, read_table

__all__ = ["main"]


def _build() -> dict[str, Any]:
    return {
        "bwler": __version__,
        "python": platform.python_version(),
        "torch": str(torch.__version__),
        "cpu": {
            "isa": extension.cpu.current_isa(),
            "supported": extension.cpu.supported_isas(),
            "threads": torch.get_num_threads(),
            "pool": "torch's OpenMP" if extension.cpu.shares_openmp() else "own threads",
        },
        "cuda": {
            "compiled": extension.cuda is not None,
            "architectures": extension.cuda.architectures.split() if extension.cuda else [],
            "available": extension.cuda is not None and torch.cuda.is_available(),
            "note": extension.cuda_note,
        },
    }


def _l2re(solution: Solution, exact: Callable[[Tensor], Tensor]) -> float:
    """The relative L2 error on a uniform grid, of 200 points an axis in one or two dimensions."""
    count = min(200, round(1e5 ** (1 / len(solution.domain.bounds))))
    points, exact = (
        grid_points(domain_of(solution.domain).uniform(count, {})),
        with_parts(exact, solution._parts),
    )
    points = points[solution.domain.contains(points)]
    found, expected = at_points(solution._values, points).T, at_points(exact, points).T
    if found.shape != expected.shape:
        raise ValueError(f"problem.exact gives {len(expected)} columns for {len(found)} fields")
    return ((found - expected).norm() / expected.norm()).item()


def _grid(text: str) -> tuple[int, ...]:
    if not re.fullmatch(r"\d+([x×,]\d+)*", text.replace(" ", "")):
        raise argparse.ArgumentTypeError(f"{text!r} is not a list of node counts such as 81x80")
    return tuple(map(int, re.findall(r"\d+", text)))


def _load(name: str) -> tuple[Problem, Any]:
    """A problem from the catalogue, with the paper's grid, or from a file."""
    call = re.fullmatch(r"(\w+)(?::(.*))?", name)
    if call and call[1] in _CATALOGUE:
        make, grid = _CATALOGUE[call[1]]
        try:
            pairs = [setting.split("=") for setting in call[2].split(",")] if call[2] else []
            return make(**{key: float(value) for key, value in pairs}), None if pairs else grid
        except (TypeError, ValueError) as error:
            raise ValueError(f"cannot pose {name} ({error}); see `bwler list`") from None
    if not Path(name).is_file():
        raise ValueError(f"{name!r} is neither a file nor one of {', '.join(_CATALOGUE)}")
    if b"\0" in Path(name).read_bytes():
        raise ValueError(f"{name} is UTF-16 or not text, which Python cannot run; save it as UTF-8")
    sys.path.insert(0, str(Path(name).resolve().parent))
    problem = runpy.run_path(name).get("problem")
    if not isinstance(problem, Problem):
        raise ValueError(
            f"{name} must define `problem = bwler.Problem(...)`, but it is {problem!r}"
        )
    return problem, None


def _check_plot_path(path: Path) -> None:
    from matplotlib.backend_bases import FigureCanvasBase

    if not path.parent.is_dir():
        raise ValueError(f"cannot write {path}: create the folder {path.parent} first")
    if path.suffix[1:].lower() not in FigureCanvasBase.get_supported_filetypes():
        raise ValueError(f"cannot tell the picture format of {path}; end it in .png, .pdf or .svg")


def _best_solution(problem: Problem, grid: Any, tol: float | None) -> Solution:
    """Solves the problem, and returns the best attempt if that fails or is interrupted."""
    try:
        return solve(problem, grid, tol=tol)
    except SolveError as error:
        print(f"bwler: {error}", file=sys.stderr)
        return error.solution
    except KeyboardInterrupt as interrupt:
        if not hasattr(interrupt, "solution"):
            raise
        return interrupt.solution


def _report(problem: Problem, solution: Solution, seconds: float) -> dict[str, Any]:
    """Collects what `bwler solve --json` prints."""
    report: dict[str, Any] = {
        "status": solution.status,
        "grid": list(solution._mesh.grid),
        "seconds": seconds,
        "error_estimate": solution.error_estimate,
    }
    if solution.unknowns:
        report["unknowns"] = split(solution.unknowns)
        report["standard_errors"] = {
            name: x if math.isfinite(x) else None for name, x in solution.standard_errors.items()
        }
    if problem.exact is not None:
        report["l2re"] = _l2re(solution, problem.exact)
    return report


def _print_json(report: dict[str, Any]) -> None:
    """Prints null for a number that is not finite, since JSON has no infinity."""
    finite = {
        key: None if isinstance(value, float) and not math.isfinite(value) else value
        for key, value in report.items()
    }
    print(json.dumps(finite))


def _print_text(title: str, solution: Solution, report: dict[str, Any]) -> None:
    print(f"{title}: {solution.status} on {solution._where} in {report['seconds']:.2f} s")
    print(f"  estimated error    {solution.error_estimate:.1e}")
    for name, x in solution.unknowns.items():
        print(f"  {name:<18} {x:.12g} ± {solution.standard_errors.get(name, math.nan):.1e}")
    if "l2re" in report:
        print(f"  relative L2 error  {report['l2re']:.1e}")


def _solve(args: argparse.Namespace) -> int:
    if args.plot:
        _check_plot_path(args.plot)
    if args.save and not args.save.parent.is_dir():
        raise ValueError(f"cannot write {args.save}: create the folder {args.save.parent} first")
    # What the user's file prints must not get into the JSON.
    with contextlib.redirect_stdout(sys.stderr if args.json else sys.stdout):
        problem, usual_grid = _load(args.problem)
        started = time.perf_counter()
        grid = args.grid or (None if args.tol is not None else usual_grid)
        solution = _best_solution(problem, grid, args.tol)
        if args.save:
            solution.save(args.save)
        report = _report(problem, solution, time.perf_counter() - started)

    if args.json:
        _print_json(report)
    else:
        _print_text(args.problem, solution, report)
    if args.plot:
        solution.plot(args.plot, exact=problem.exact)
        print(f"wrote {args.plot}", file=sys.stderr if args.json else sys.stdout)
    return 0 if solution.status == "converged" else 1


def _eval(args: argparse.Namespace) -> int:
    solution = load(args.file)
    table = read_table(
        args.points, decimal=args.decimal, missing="nan"
    )  # other columns may have gaps
    axes = tuple(solution.domain.bounds)
    if len(axes) == 1 and list(table)[:2] == ["column1", "column2"] and len(table["column1"]) == 1:
        table = {axes[0]: torch.cat([*table.values()])}  # a row vector
    points = torch.stack([table[name] for name in coordinates_in(table, axes)], 1)
    if gaps := points.isnan().nonzero().tolist():
        row, k = gaps[0]
        raise ValueError(f"{args.points}, row {row + 1} of the numbers: {axes[k]} is missing")
    if not (inside := solution.domain.contains(points)).all():
        row = int((~inside).nonzero()[0])
        raise ValueError(
            f"{args.points}, row {row + 1} of the numbers: {tuple(points[row].tolist())} lies "
            f"outside {solution.domain}"
        )
    if solution.status != "converged":
        warnings.warn(f"the solution's status is {solution.status}", stacklevel=1)
    rows = torch.cat([points, solution._values(points)], 1).numpy()
    np.savetxt(
        sys.stdout, rows, "%.17g", ",", header=",".join([*axes, *solution._parts]), comments=""
    )
    return 0


def _list(_: argparse.Namespace) -> int:
    for name, (make, grid) in _CATALOGUE.items():
        settings = ",".join(
            f"{p.name}={p.default:g}" for p in inspect.signature(make).parameters.values()
        )
        counts = "x".join(map(str, grid)) if grid else "auto"
        print(f"{f'{name}:{settings}'.rstrip(':'):<22} {counts:<6} {inspect.getdoc(make)}")
    return 0


def _info(args: argparse.Namespace) -> int:
    if args.json:
        print(json.dumps(_build()))
        return 0
    for key, value in _build().items():
        for name, item in value.items() if isinstance(value, dict) else [("", value)]:
            text = ", ".join(item) or "none" if isinstance(item, list) else item
            print(f"{'.'.join(filter(None, (key, name))):<19} {text}")
    return 0


def _parser() -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(
        prog="bwler", description="Solve PDEs to near machine precision."
    )
    parser.add_argument("--version", action="version", version=__version__)
    commands = parser.add_subparsers(required=True, metavar="COMMAND")

    command = commands.add_parser("solve", help="solve a problem, and report its error")
    command.add_argument(
        "problem",
        help="a name from `bwler list`, such as convection:c=80, or a file that defines `problem`",
    )
    command.add_argument("--grid", type=_grid, help="node counts, such as 81x80")
    command.add_argument("--tol", type=float, help="the relative L2 error to reach")
    command.add_argument("--plot", type=Path, metavar="PNG", help="draw the solution and its error")
    command.add_argument("--json", action="store_true", help="print one JSON object")
    command.add_argument(
        "--save", type=Path, metavar="FILE", help="keep the solution for `bwler eval`"
    )
    command.set_defaults(run=_solve)

    command = commands.add_parser("eval", help="print a saved solution at a file's points, as CSV")
    command.add_argument("file", help="what --save or Solution.save wrote")
    command.add_argument("points", help="a table with a column for each axis")
    command.add_argument(
        "--decimal", choices=(".", ","), metavar="MARK", help="the table's decimal mark"
    )
    command.set_defaults(run=_eval)

    commands.add_parser("list", help="list the built-in problems").set_defaults(run=_list)

    command = commands.add_parser("info", help="show versions, and which kernels are in use")
    command.add_argument("--json", action="store_true", help="print one JSON object")
    command.set_defaults(run=_info)
    return parser


def main(argv: Sequence[str] | None = None) -> int:
    """Returns 0 on success, 1 if a solve failed, and 2 for bad input."""
    args = _parser().parse_args(argv)
    with warnings.catch_warnings():
        warnings.showwarning = lambda message, *_: print(
            f"bwler: warning: {message}", file=sys.stderr
        )
        try:
            return args.run(args)
        except (ValueError, TypeError, AttributeError, MemoryError, OSError, SyntaxError) as error:
            print(
                f"bwler: {_place_in(getattr(args, 'problem', None), error)}{error}", file=sys.stderr
            )
            return 2


def _place_in(file: str | None, error: Exception) -> str:
    """The last line of the user's file that the error passed through."""
    lines = [
        frame.lineno
        for frame in traceback.extract_tb(error.__traceback__)
        if frame.filename == file
    ]
    return f"{file}, line {lines[-1]}: " if lines else ""
