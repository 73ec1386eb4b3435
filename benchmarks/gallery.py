"""Runs the examples in examples/gallery, and writes docs/gallery.md with a picture of each."""

import argparse
import contextlib
import io
import runpy
import statistics
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np
from integrators import burgers_by_etdrk4
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.patches import Circle
from timing import machine, seconds

import bwler

ROOT = Path(__file__).parents[1]
NAMES = (
    *("two_layers", "inclusion", "plate_with_a_hole", "neumann", "membrane"),
    *("orr_sommerfeld", "blasius", "cavity", "cylinder"),
    *("lowest_tone", "heat_sink", "hidden_inclusion"),
)
HEAD = """# Gallery

Each picture links to a short example. `python benchmarks/gallery.py` runs them and writes this page. Errors are relative, and in L2 for a field. A time is the median of {rounds} runs of the whole file, on {machine}. Y, the time of [ETDRK4 on Burgers](performance.md#against-classical-codes-and-deepxde), was {unit:.2f} s.

| | Problem | Error | Seconds | Y |
|---|---|---|--:|--:|
"""  # noqa: E501


def run(name: str) -> dict[str, Any]:
    with contextlib.redirect_stdout(io.StringIO()):
        return runpy.run_path(str(ROOT / "examples" / "gallery" / f"{name}.py"))


def _show(panel: Axes, solution: bwler.Solution) -> None:
    """A curve, streamlines on the speed, or the first field with its contours."""
    data = solution.to_xarray(301)
    coords, fields = (
        [data[x].values for x in data.dims],
        [data[f].values.T for f in solution.fields],
    )
    if len(coords) == 1:
        for part in [fields[0].real, fields[0].imag][: 1 + np.iscomplexobj(fields[0])]:
            panel.plot(coords[0], part)
        panel.set(xlabel=next(iter(data.dims)), ylabel=solution.fields[0])
    else:
        is_flow = "p" in solution.fields
        panel.pcolormesh(*coords, np.hypot(*fields[:2]) if is_flow else fields[0], rasterized=True)
        if is_flow:
            panel.streamplot(*coords, *fields[:2], color="w", linewidth=0.4, arrowsize=0.4)
        else:
            panel.contour(*coords, fields[0], 15, colors="w", linewidths=0.4, linestyles="solid")
        panel.set(
            aspect="equal", xticks=[], yticks=[], xlim=coords[0][[0, -1]], ylim=coords[1][[0, -1]]
        )


def _show_discs(panel: Axes, found: dict[str, Any]) -> None:
    """The sensors, the true disc, and some that are drawn from the fit's covariance."""
    fit = found["solution"]
    draws = np.random.default_rng(0).multivariate_normal(
        [*fit.unknowns.values()], fit.covariance.numpy(), 30
    )
    for *centre, radius in draws:
        panel.add_patch(Circle(centre, radius, fill=False, color="C0", linewidth=0.3))
    *centre, radius = found["truth"].tolist()
    panel.add_patch(Circle(centre, radius, fill=False, color="C3", linestyle="--"))
    panel.plot(*found["sensors"].T, "k.", markersize=2)
    panel.set(aspect="equal", xticks=[], yticks=[])


# What some examples show to the left of their solution.
BESIDE: dict[str, Callable[[Axes, dict[str, Any]], Any]] = {
    "lowest_tone": lambda panel, found: _show(panel, found["first"]),
    "heat_sink": lambda panel, found: (
        panel.imshow(found["image"].detach().T, "Greys", origin="lower"),
        panel.set(xticks=[], yticks=[]),
    ),
    "hidden_inclusion": _show_discs,
}


def draw(name: str, found: dict[str, Any], path: Path) -> None:
    figure = Figure((3.6, 2.2), layout="constrained")
    *others, panel = figure.subplots(1, 1 + (name in BESIDE), squeeze=False)[0]
    _show(panel, found["solution"])
    for other in others:
        BESIDE[name](other, found)
    figure.savefig(path, dpi=90)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--rounds", type=int, default=3)
    parser.add_argument("--docs", type=Path, default=ROOT / "docs")
    args = parser.parse_args()
    (args.docs / "gallery").mkdir(parents=True, exist_ok=True)
    rows, units = [], []
    for name in NAMES:
        found = run(name)
        draw(name, found, args.docs / "gallery" / f"{name}.png")
        times = [
            (seconds(lambda name=name: run(name)), seconds(burgers_by_etdrk4))
            for _ in range(args.rounds)
        ]
        ours, theirs = map(statistics.median, zip(*times, strict=True))
        errors = "<br>".join(f"{what}: {error:.1e}" for what, error in found["errors"].items())
        link = f"[![{name}](gallery/{name}.png)](../examples/gallery/{name}.py)"
        rows.append(
            f"| {link} | {found['__doc__']} | {errors} | {ours:.2f} | {ours / theirs:.2f} |"
        )
        units.append(theirs)
        print(rows[-1], flush=True)
    head = HEAD.format(rounds=args.rounds, machine=machine(), unit=statistics.median(units))
    (args.docs / "gallery.md").write_text(head + "\n".join(rows) + "\n", "utf-8")


if __name__ == "__main__":
    main()
