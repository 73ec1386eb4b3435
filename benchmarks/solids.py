"""Problems in solids with only `tol` given, and the first three of them by NGSolve."""

import argparse
import importlib.util
import statistics
from functools import partial

from integrators import burgers_by_etdrk4
from memory import in_new_process, peak_bytes
from solid_problems import cases
from timing import machine, seconds

# NGSolve's degree and sizes for BDDC. It would need far longer to reach each `tol`, except round
# the bore. Its direct solver is slower still, and gets the coarser mesh that follows.
SETTINGS = {
    "ball": {"BDDC": (7, 0.25, 0.07), "direct": (7, 0.35, 0.12)},
    "bore": {"BDDC": (7, 0.3, 0.09), "direct": (7, 0.7, 0.17)},
    "kelvin": {"BDDC": (5, 0.25, 0.07), "direct": (5, 0.5, 0.12)},
}


def _error_and_memory(name: str) -> tuple[float, int]:
    case = cases()[name]
    result = case.solve()
    return case.error(result), peak_bytes()


def _row(name: str, rounds: int, has_peer: bool) -> str:
    case = cases()[name]
    error, memory = in_new_process(_error_and_memory, name)
    settings = SETTINGS.get(name, {}) if has_peer else {}
    runs, found = [case.solve, burgers_by_etdrk4], {}
    if settings:
        import solid_elements

        def peer(solver: str) -> None:
            setting = solid_elements.Setting(*settings[solver])
            found[solver] = solid_elements.solve(name, setting, case.tol, solver == "direct")

        runs += [partial(peer, solver) for solver in settings]
    times = [[seconds(run) for run in runs] for _ in range(rounds)]
    ours, unit, *theirs = map(statistics.median, zip(*times, strict=True))
    peers = [
        f"{time / ours:.1f}× at {solid_elements.error(name, found[solver]):.0e}"
        for solver, time in zip(settings, theirs, strict=True)
    ]
    figures = f"{error:.0e} | {ours:.1f} | {ours / unit:.1f} | {memory / 1e9:.1f}"
    return f"| {name} | {case.tol:.0e} | {figures} | {' | '.join(peers or ['', ''])} |"


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("names", nargs="*", help=f"of {', '.join(cases())}; all by default")
    parser.add_argument("--rounds", type=int, default=3)
    parser.add_argument("--alone", action="store_true", help="leave NGSolve out")
    args = parser.parse_args()
    if unknown := set(args.names) - set(cases()):
        parser.error(f"there is no problem named {unknown.pop()!r}")
    has_peer = not args.alone and importlib.util.find_spec("ngsolve") is not None
    print(f"{machine()}\n")
    print("| Problem | tol | Error | Seconds | Y | GB | NGSolve, BDDC | NGSolve, direct |")
    print("|---|--:|--:|--:|--:|--:|--:|--:|")
    for name in args.names or cases():
        print(_row(name, args.rounds, has_peer), flush=True)


if __name__ == "__main__":
    main()
