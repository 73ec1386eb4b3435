"""Meshes that resolve the waves which an eigenvalue implies, in every direction.

A mode that a mesh is too coarse for has no eigenvalue near its true one. Two such meshes then agree
on a farther mode, which happens to be smooth.
"""

from collections.abc import Sequence

import numpy as np
import torch

from bwler.pde._system import System
from bwler.solver._thresholds import MOST_CELLS, ROUGH
from bwler.solver.adapt._nodes import NodeCounts
from bwler.solver.adapt._task import LONGEST_AXIS
from bwler.solver.discretise._layout import layout_of
from bwler.solver.discretise._rows import Block
from bwler.solver.discretise._rules import Gauss
from bwler.solver.eigen._checks import at_value
from bwler.solver.mesh._mesh import Mesh
from bwler.solver.mesh._tree import balanced, can_split, split
from bwler.solver.schemes._trials import TRIAL_NODES
from bwler.solver.verify._residuals import finite_rows
from bwler.solver.verify._symbol import polynomial, roots

# A polynomial holds a wave once it has π nodes a wavelength (Gottlieb and Orszag).
_NODES_A_RADIAN = 0.55
# It needs this many more for the first digits.
_FEW_MORE = 5


def _radians(system: System, mesh: Mesh, device: torch.device, value: complex) -> np.ndarray:
    """`(cells, axes)`: the most that a mode with this eigenvalue turns across each cell."""
    d = len(mesh.bases)
    system = at_value(system, value)
    layout = layout_of(mesh, device, np.full_like(mesh.counts, TRIAL_NODES // 2))
    cells = np.arange(len(mesh))
    points = layout.gridded(cells, [Gauss(0)] * d, layout.spans(len(mesh)))
    zeros = torch.zeros(len(system.fields), mesh.size, dtype=torch.float64, device=device)
    rows = [
        {term: a.cpu().numpy() for term, a in one.coefficients.items()}
        for equation in system.equations
        for one in finite_rows(Block(system, equation, (), points).linearise(zeros))
    ]
    wavenumbers = np.zeros(mesh.counts.shape)
    for k in set(range(d)) - mesh.domain.stretches.keys():
        symbol = polynomial(rows, len(system.fields), k, np.zeros((1, d)))
        scale = np.median(mesh.counts[:, k] / mesh.extents[:, k])
        local = np.nan_to_num(np.abs(roots(symbol, scale, 1 / ROUGH).imag)).max((1, 2))
        wavenumbers[:, k] = np.bincount(points.owners, local * points.shares, len(mesh))
    # A block's axes point anywhere in the plane.
    return mesh.mapping.largest(wavenumbers) * mesh.extents


def _needed(mesh: Mesh, radians: np.ndarray) -> np.ndarray:
    is_fourier = [basis.periodic for basis in mesh.bases]
    # A Fourier axis needs two nodes a wavelength.
    nodes = radians * np.where(is_fourier, 1 / np.pi, _NODES_A_RADIAN)
    # Less than a wavelength is held by any cell.
    return np.ceil(nodes + _FEW_MORE * (radians / np.pi).clip(max=1)).astype(int)


def resolving(
    system: System, mesh: Mesh, device: torch.device, values: Sequence[complex], tol: float
) -> Mesh:
    """The mesh, or a finer one, that holds a mode with any of these eigenvalues."""
    if mesh.cut.any():  # its points would leave the domain
        return mesh
    radians = np.max([_radians(system, mesh, device, value) for value in values], 0)
    is_short = _needed(mesh, radians) > mesh.counts
    if not is_short.any():
        return mesh
    is_fourier = np.array([basis.periodic for basis in mesh.bases])
    most = NodeCounts.of(system, mesh, tol).most
    if len(mesh) == 1 and (_needed(mesh, radians) <= LONGEST_AXIS)[:, ~is_fourier].all():
        most = np.full_like(most, LONGEST_AXIS)
    while len(mesh) < MOST_CELLS:
        is_long = _needed(mesh, radians) > np.maximum(most, mesh.counts)
        if not (halved := is_long & ~is_fourier & can_split(mesh)).any():
            break
        mesh, parents, _ = split(mesh, halved)
        radians = radians[parents] / (1 + halved[parents])
    counts = np.maximum(mesh.counts, _needed(mesh, radians))
    return balanced(mesh.with_counts(np.where(is_fourier, counts.max(0), counts)))
