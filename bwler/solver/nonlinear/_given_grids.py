"""From the user's `grid` to axes and a mesh."""

from collections.abc import Sequence

import torch

from bwler.axes import Axis, Chebyshev, Uniform
from bwler.pde._system import System
from bwler.solver._thresholds import ROUNDING, SAMPLES
from bwler.solver.discretise._systems import derived
from bwler.solver.mesh._mesh import Mesh
from bwler.solver.schemes._choice import discretise
from bwler.solver.schemes._trials import TRIAL_NODES, shrunk

GridSpec = int | Axis | Sequence[int | Axis]


def _roughness(
    system: System, axes: Sequence[Axis], k: int, device: torch.device, least: int
) -> float:
    """How poorly axis k resolves the problem's data, which are sampled at its nodes."""
    n = min(max(axes[k].n, least), SAMPLES)
    small = [Chebyshev(TRIAL_NODES, a.lower, a.upper) if a._panels > 1 else a for a in axes]
    mesh = shrunk(Mesh.of_axes(system.domain, small))
    mesh.counts[:, k] = n
    trial = discretise(derived(System, system, observations=(), integrals=()), mesh, device)
    analysis = mesh.bases[k].analysis(n)
    worst = 0.0
    for rows in trial.linearise(trial.constant(0.5)):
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
    """Makes the axes of a given grid.

    A periodic axis's kind is chosen as if it had at least `least` nodes.
    """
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
    # With no derivative along a periodic axis, nothing smooths a kink in the data at its ends.
    for k in domain.periodic:
        other = [*axes[:k], Chebyshev(axes[k].n, *domain.ends[k]), *axes[k + 1 :]]
        if not isinstance(entries[k], Axis) and domain.region is not None:
            axes = other
        elif not isinstance(entries[k], Axis) and system.order(k) == 0:
            fourier, chebyshev = (_roughness(system, a, k, device, least) for a in (axes, other))
            if fourier > max(chebyshev, 5 * ROUNDING):
                axes = other
    return tuple(axes)


def given_mesh(system: System, grid: GridSpec, device: torch.device) -> Mesh:
    return Mesh.of_axes(system.domain, make_axes(system, grid, device))
