"""From the user's `grid` to axes, and what small trial grids tell about a problem."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
import torch

from bwler.axes import Axis, Chebyshev, Uniform
from bwler.axes._axis import EXACT
from bwler.pde._residual import Residual
from bwler.pde._system import System
from bwler.solver._thresholds import EPSILON
from bwler.solver.discretise._collocation import Collocation
from bwler.solver.discretise._jacobian import on_grid
from bwler.solver.discretise._rows import Rows
from bwler.solver.linear._protocol import Split
from bwler.solver.linear._splitting import separable
from bwler.solver.mesh._mesh import Mesh

GridSpec = int | Axis | Sequence[int | Axis]

# The nodes along each axis of a trial grid: in one element of up to four axes, and otherwise.
_TRIAL_NODES, _FEWEST_NODES = 9, 4
_MOST_SAMPLES = 1024


def _shrunk(mesh: Mesh) -> Mesh:
    is_small = mesh.is_single and len(mesh.bases) < 5
    return mesh.with_counts(np.minimum(mesh.counts, _TRIAL_NODES if is_small else _FEWEST_NODES))


def _at_random(grid: Collocation, seed: int, others: tuple[Residual, ...] = ()) -> list[Rows]:
    state = torch.rand(grid.shape, generator=torch.Generator().manual_seed(seed), **EXACT)
    blocks = grid.placed(grid.layout, (*grid.system.equations, *grid.system.conditions, *others))
    return [rows for block in blocks for rows in block.linearise(state.to(grid.device))]


def is_linear(system: System, mesh: Mesh, device: torch.device) -> bool:
    """Compares the linearisations at two random states. It guides the cost, never the result."""
    grid = Collocation(system, _shrunk(mesh), device)
    first, second = (_at_random(grid, seed, system.integrals) for seed in (0, 1))
    return all(
        a.keys() == b.keys() and all(torch.equal(a[term], b[term]) for term in a)
        for (_, _, a, _), (_, _, b, _) in zip(first, second, strict=True)
    )


def split_of(system: System, mesh: Mesh, device: torch.device) -> Split:
    """The axes along which the problem falls apart in a single element."""
    rows = _at_random(Collocation(system, _shrunk(mesh), device), 0)
    return separable([on_grid(one, one.coefficients) for one in rows], mesh.bases)


def _roughness(
    system: System, axes: Sequence[Axis], k: int, device: torch.device, least: int
) -> float:
    """How poorly axis k resolves the problem's data, which are sampled at its nodes."""
    n = min(max(axes[k].n, least), _MOST_SAMPLES)
    small = [Chebyshev(_TRIAL_NODES, a.lower, a.upper) if a._panels > 1 else a for a in axes]
    mesh = _shrunk(Mesh.of_axes(system.domain, small))
    mesh.counts[:, k] = n
    grid = Collocation(replace(system, data_weight=None, integrals=()), mesh, device)
    analysis = mesh.bases[k].analysis(n)
    worst = 0.0
    for rows in grid.linearise(grid.constant(0.5)):
        if (counts := rows.block.points.counts[0].tolist())[k] == n:
            coeffs = rows.values.cpu().view(counts).movedim(k, -1).nan_to_num(0, 0, 0) @ analysis.T
            coeffs = coeffs / (coeffs.abs().max() or 1)
            worst = max(
                worst, coeffs[..., -max(4, n // 10) :].norm().item() / (coeffs.norm().item() or 1)
            )
    return worst


def make_axes(
    system: System, grid: GridSpec, device: torch.device, least: int = 0
) -> tuple[Axis, ...]:
    """A periodic axis's kind is chosen as if it had at least `least` nodes."""
    domain = system.domain
    entries = list(grid) if hasattr(grid, "__len__") else [grid]  # type: ignore[arg-type]
    axes = list(domain.axes(entries, "grid"))
    for k, (name, axis) in enumerate(zip(domain.names, axes, strict=True)):
        if isinstance(axis, Uniform):
            raise ValueError(
                f"the solver's grid takes no {axis}. Give a node count for {name}, or leave the "
                "grid out; BWLer.from_function(solution, axes) then samples the result"
            )
        if axis._panel.n <= system.order(k):
            raise ValueError(
                f"{axis._panel.n} nodes cannot hold a derivative of order {system.order(k)} in "
                f"{name}; use more"
            )

    # A solution need not continue periodically through a shape.
    # With no derivative along a periodic axis, nothing smooths a kink in the data at its seam.
    for k in domain.periodic:
        other = [*axes[:k], Chebyshev(axes[k].n, *domain.ends[k]), *axes[k + 1 :]]
        if not isinstance(entries[k], Axis) and domain.region is not None:
            axes = other
        elif not isinstance(entries[k], Axis) and system.order(k) == 0:
            fourier, chebyshev = (_roughness(system, a, k, device, least) for a in (axes, other))
            if fourier > max(chebyshev, 100 * EPSILON):
                axes = other
    return tuple(axes)


def given_mesh(system: System, grid: GridSpec, device: torch.device) -> Mesh:
    return Mesh.of_axes(system.domain, make_axes(system, grid, device))
