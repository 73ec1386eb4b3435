"""From the user's `grid` to axes, and what a small trial grid tells about a problem."""

from collections.abc import Sequence
from typing import NamedTuple

import torch

from bwler.axes import Axis, Chebyshev
from bwler.axes._axis import EXACT
from bwler.pde._system import System
from bwler.solver.discretise._collocation import Collocation
from bwler.solver.discretise._jacobian import single
from bwler.solver.linear._splitting import separable
from bwler.solver.mesh._spectra import EPSILON, Grid, tails

GridSpec = int | Axis | Sequence[int | Axis]


class Structure(NamedTuple):
    linear: bool
    split: dict[int, str]


def _shrunk(axes: Grid) -> Grid:
    return tuple(
        Chebyshev(6, a.lower, a.upper)
        if a._panels > 1
        else a._resized(min(a.n, 9 if len(axes) < 5 else 4))
        for a in axes
    )


def structure(system: System, axes: Grid, device: torch.device) -> Structure:
    """Compares the linearisations at two random states. It guides the cost, never the result."""
    grid, generator = Collocation(system, _shrunk(axes), device), torch.Generator().manual_seed(0)
    first, second = (
        grid.linearise(torch.rand(grid.shape, generator=generator, **EXACT).to(device))
        for _ in range(2)
    )
    linear = all(
        a.slopes.keys() == b.slopes.keys()
        and all(torch.equal(a.slopes[t], b.slopes[t]) for t in a.slopes)
        for a, b in zip(first, second, strict=True)
    )
    return Structure(linear, separable(single(first), grid.axes) if grid.mesh.is_single else {})


def _roughness(system: System, axes: Grid, k: int, device: torch.device, least: int) -> float:
    """How poorly axis k resolves the problem's data, which are sampled at its nodes."""
    small = _shrunk(axes)
    axis = axes[k]._resized(min(max(axes[k].n, least), 1024))
    grid = Collocation(system, (*small[:k], axis, *small[k + 1 :]), device)
    lines = [
        rows.values.movedim(k + 1, -1).nan_to_num(0, 0, 0)
        for rows in grid.linearise(grid.zeros() + 0.5)
        if rows.block.points.sides[0].rules[k].kind == "nodes"
    ]
    return max(tails(line / (line.abs().max() or 1), (axis._standard,))[0] for line in lines)


def make_axes(system: System, grid: GridSpec, device: torch.device, least: int = 0) -> Grid:
    """A periodic axis's kind is chosen as if it had at least `least` nodes."""
    box = system.domain
    entries = list(grid) if hasattr(grid, "__len__") else [grid]  # type: ignore[arg-type]
    axes = list(box._axes(entries, "grid"))
    for k, (name, axis) in enumerate(zip(box._names, axes, strict=True)):
        if axis._panel.n <= system.order(k):
            raise ValueError(
                f"{axis._panel.n} nodes cannot hold a derivative of order {system.order(k)} in "
                f"{name}; use more"
            )

    # A solution need not continue periodically through a shape.
    # With no derivative along a periodic axis, nothing smooths a kink in the data at its seam.
    for k in box._periodic:
        if not isinstance(entries[k], Axis) and box._region is not None:
            axes[k] = Chebyshev(axes[k].n, *box._ends[k])
        elif not isinstance(entries[k], Axis) and system.order(k) == 0:
            other = [*axes[:k], Chebyshev(axes[k].n, *box._ends[k]), *axes[k + 1 :]]
            fourier, chebyshev = (
                _roughness(system, tuple(a), k, device, least) for a in (axes, other)
            )
            if fourier > max(chebyshev, 100 * EPSILON):
                axes = other
    return tuple(axes)
