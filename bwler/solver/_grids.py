"""From the user's `grid` to axes, and what a small trial grid tells about a problem."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import torch

from bwler.axes import Axis, Chebyshev, Fourier
from bwler.axes._axis import EXACT, is_whole
from bwler.pde import Problem
from bwler.solver._collocation import Collocation
from bwler.solver._spectra import EPSILON, Grid, tails
from bwler.solver._splitting import separable

GridSpec = int | Axis | Sequence[int | Axis]


class Structure(NamedTuple):
    linear: bool
    split: dict[int, str]


def _shrunk(axes: Grid) -> Grid:
    return tuple(axis._resized(min(axis.n, 9 if len(axes) < 5 else 4)) for axis in axes)


def structure(problem: Problem, axes: Grid, device: torch.device) -> Structure:
    """Compares the linearisations at two random states. It guides the cost, never the result."""
    grid, generator = Collocation(problem, _shrunk(axes), device), torch.Generator().manual_seed(0)
    first, second = (
        grid.linearise(torch.rand(grid.shape, generator=generator, **EXACT).to(device))
        for _ in range(2)
    )
    linear = all(
        a.slopes.keys() == b.slopes.keys()
        and all(torch.equal(a.slopes[t], b.slopes[t]) for t in a.slopes)
        for a, b in zip(first, second, strict=True)
    )
    return Structure(linear, separable(first, grid.axes))


def _roughness(problem: Problem, axes: Grid, k: int, device: torch.device) -> float:
    """How poorly axis k resolves the problem's data, which are sampled at its nodes."""
    small = _shrunk(axes)
    axis = axes[k]._resized(min(axes[k].n, 1024))
    grid = Collocation(problem, (*small[:k], axis, *small[k + 1 :]), device)
    lines = [
        rows.values.movedim(k, -1).nan_to_num(0, 0, 0)
        for rows in grid.linearise(grid.zeros() + 0.5)
        if rows.block.stations[k].at_nodes
    ]
    return max(tails(line / (line.abs().max() or 1), (axis,))[0] for line in lines)


def make_axes(problem: Problem, grid: GridSpec, device: torch.device) -> Grid:
    box = problem.domain
    entries = list(grid) if hasattr(grid, "__len__") else [grid]  # type: ignore[arg-type]
    if len(entries) != len(box._names):
        raise ValueError(
            f"grid needs a node count or an axis for each of {', '.join(box._names)}; got {grid!r}"
        )
    axes = []
    for k, (name, ends, entry) in enumerate(zip(box._names, box._ends, entries, strict=True)):
        if isinstance(entry, Axis):
            axis = entry
        elif is_whole(entry):
            axis = (Fourier if k in box._periodic else Chebyshev)(entry, *ends)
        else:
            raise TypeError(f"the grid along {name} must be a node count or an axis, got {entry!r}")
        if math.dist((axis.lower, axis.upper), ends) > axis._slack(EPSILON):
            raise ValueError(f"{axis} does not span {name}={ends}; give it the box's bounds")
        if axis.periodic and k not in box._periodic:
            raise ValueError(f'{axis} is periodic but {name} is not; pass periodic="{name}" to Box')
        if axis.n <= problem._order(k):
            raise ValueError(
                f"{axis.n} nodes cannot hold a derivative of order {problem._order(k)} in {name}; "
                "use more"
            )
        axes.append(axis)

    # With no derivative along a periodic axis, nothing smooths a kink in the data at its seam.
    for k in box._periodic:
        if not isinstance(entries[k], Axis) and problem._order(k) == 0:
            other = [*axes[:k], Chebyshev(axes[k].n, *box._ends[k]), *axes[k + 1 :]]
            fourier, chebyshev = (_roughness(problem, tuple(a), k, device) for a in (axes, other))
            if fourier > max(chebyshev, 100 * EPSILON):
                axes = other
    return tuple(axes)
