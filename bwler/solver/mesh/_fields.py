"""Fields on a whole domain, made of one grid for each slab of time."""

import itertools
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import torch
from torch import Tensor

from bwler import ops
from bwler._calls import Deriv, is_outside, outside_error
from bwler.axes import Chebyshev
from bwler.geometry import Box
from bwler.geometry._box import TIME
from bwler.models._sampling import as_points
from bwler.solver.mesh._mesh import Mesh
from bwler.solver.mesh._spectra import Grid, coefficients


def in_active_cells(x: np.ndarray, axes: Grid, active: np.ndarray) -> np.ndarray:
    """Moves each point that rounding or a break puts in an empty cell to the nearest other."""
    breaks = [np.array(axis._breaks) for axis in axes]
    last = np.array(active.shape) - 1
    index = np.stack([np.searchsorted(b[1:-1], x[:, k], "right") for k, b in enumerate(breaks)], 1)
    lost = np.flatnonzero(~active[tuple(index.T)])
    found, least = x.copy(), np.full(len(lost), np.inf)
    for offset in itertools.product((-1, 0, 1), repeat=len(breaks)) if len(lost) else ():
        near = (index[lost] + offset).clip(0, last)
        lower, upper = (
            np.stack([b[near[:, k] + s] for k, b in enumerate(breaks)], 1) for s in (0, 1)
        )
        moved = x[lost].clip(lower, np.nextafter(upper, lower))
        distance = np.where(active[tuple(near.T)], np.abs(moved - x[lost]).sum(1), np.inf)
        better = distance < least
        found[lost[better]], least[better] = moved[better], distance[better]
    return found


@dataclass(frozen=True, eq=False)
class Patch:
    """Values `(fields, *node counts)`, and which products of the axes' panels are in use."""

    axes: Grid
    values: Tensor
    active: np.ndarray

    @classmethod
    def of(cls, mesh: Mesh, values: Tensor) -> "Patch":
        return cls(mesh.axes, mesh.to_grid(values), mesh.number >= 0)

    def __call__(self, points: Tensor, deriv: Deriv = None, clamp: bool = False) -> Tensor:
        """Shape `(M, fields)`."""
        if not self.active.all():
            points = points.double()
            moved = torch.from_numpy(
                in_active_cells(points.detach().cpu().numpy(), self.axes, self.active)
            )
            points = points + (moved.to(points.device) - points.detach()).nan_to_num(0)
        outside: Any = "clamp" if clamp else "raise"
        return ops.bary_interp(self.values, points, self.axes, deriv, outside=outside).T


class Fields:
    """`patches` follow one another in time. A time on the border belongs to the later one."""

    def __init__(self, domain: Box, patches: Sequence[Patch]) -> None:
        self.domain, self.patches = domain, list(patches)
        self.device = self.patches[0].values.device

    def __call__(self, points: Any, deriv: Deriv = None) -> Tensor:
        """Shape `(..., fields)` at points `(..., d)`, on the device of the points."""
        d = len(self.domain._names)
        if not isinstance(points, Tensor):
            points = torch.tensor(points, dtype=torch.float64, device=self.device)
        points = as_points(points, d, self)
        x = points.reshape(-1, d).to(self.device)
        if self.domain._region is not None or len(self.patches) > 1:
            self._check(x)
        for k in self.domain._periodic:
            if not all(patch.axes[k].periodic for patch in self.patches):
                x = self._wrapped(x, k)
        found = self.patches[0](x, deriv) if len(self.patches) == 1 else self._in_slabs(x, deriv)
        return found.reshape(*points.shape[:-1], found.shape[1]).to(points.device)

    def detached(self) -> "Fields":
        return Fields(self.domain, [replace(p, values=p.values.detach()) for p in self.patches])

    def decay(self) -> list[list[np.ndarray]]:
        """For each field and axis, the largest coefficient of each index in any whole cell."""
        found: list[list[np.ndarray]] = [
            [np.zeros(0)] * len(p.axes) for p in self.patches[:1] for _ in p.values
        ]
        for patch in self.detached().patches:
            mesh = Mesh(self.domain, patch.axes, self.device)
            cells = mesh.to_cells(patch.values)[:, mesh.tensor(~mesh.cut | mesh.cut.all())]
            for sizes, coeffs in zip(
                found, coefficients(cells, mesh.reference).abs().nan_to_num(0), strict=True
            ):
                for k, known in enumerate(sizes):
                    own = coeffs.movedim(k + 1, 0).flatten(1).amax(1).cpu().numpy()
                    count = max(len(own), len(known))
                    sizes[k] = np.maximum(*(np.pad(x, (0, count - len(x))) for x in (own, known)))
        return found

    def _wrapped(self, x: Tensor, k: int) -> Tensor:
        (lower, upper), x = self.domain._ends[k], x.double()
        turns = ((x[:, k].detach() - lower) / (upper - lower)).floor() * (x[:, k] != upper)
        column = x[:, k] - turns * (upper - lower)
        column = column + (column.clamp(lower, upper) - column).detach()
        return torch.cat([x[:, :k], column[:, None], x[:, k + 1 :]], 1)

    def _check(self, x: Tensor) -> None:
        epsilon = torch.finfo(x.dtype if x.is_floating_point() else torch.float64).eps
        for k, ends in enumerate(self.domain._ends):
            axis, column = Chebyshev(1, *ends), x[:, k].detach()
            if k not in self.domain._periodic and len(
                far := column[is_outside(column, axis, epsilon)]
            ):
                raise outside_error(far[0].item(), k, axis)
        if self.domain._region is not None and not (inside := self.domain._contains(x)).all():
            raise ValueError(
                f"the point {tuple(x[~inside][0].tolist())} lies outside the domain {self.domain}; "
                "keep those for which domain.contains(points) is true"
            )

    def _in_slabs(self, x: Tensor, deriv: Deriv) -> Tensor:
        k = self.domain._names.index(TIME)
        starts = [patch.axes[k].lower for patch in self.patches[1:]]
        times = x[:, k].detach().double().contiguous()
        slab, order = torch.bucketize(times, times.new_tensor(starts), right=True).sort(stable=True)
        counts = torch.bincount(slab, minlength=len(self.patches)).tolist()
        parts = [
            patch(own, deriv)
            for patch, own in zip(self.patches, x[order].split(counts), strict=True)
            if len(own) or patch is self.patches[0]
        ]
        return torch.cat(parts)[order.argsort()]
