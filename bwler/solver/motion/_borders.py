"""The curves and the surfaces that a moving mesh stays on."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from bwler._implicit import pointwise_root
from bwler.solver.mesh._bases import Basis, multiply
from bwler.solver.mesh._grid_function import GridFunction
from bwler.solver.mesh._mesh import Mesh
from bwler.solver.mesh._motion import Motion
from bwler.solver.motion._places import stays_zero


class Border(NamedTuple):
    """A curve or a surface that the sides of blocks follow.

    Attributes:
        holds: Says which of some points `(M, space axes)` lie on it.
        level: From its `numbers`, points on it and points beside those on the same smooth piece,
            to a function that is constant along it.
        is_carried: Whether it goes along with a solution's motion.
        yields: Whether a border that runs along it may take its sides away.
        is_flat: Whether it lies across an axis, right through the domain.
    """

    holds: Callable[[np.ndarray], np.ndarray]
    level: Callable[[Tensor | None, Tensor, np.ndarray], Tensor]
    numbers: Tensor | None = None
    is_carried: bool = False
    yields: bool = False
    is_flat: bool = False


def go_together(first: Border, second: Border, x: np.ndarray) -> bool:
    """Whether two borders through some points stay on each other there."""
    inputs = [border.numbers for border in (first, second) if border.numbers is not None]
    points = torch.from_numpy(x)
    if first.numbers is not None:
        points = pointwise_root(lambda z, y: first.level(y, z, x)[:, None], points, [first.numbers])
    return stays_zero(second.level(second.numbers, points, x), points, inputs)


class BorderRows(NamedTuple):
    """Points that are each to stay on one of the borders."""

    borders: np.ndarray
    x: np.ndarray
    near: np.ndarray

    def take(self, index: np.ndarray) -> "BorderRows":
        return BorderRows(*(part[index] for part in self))


class OnBorders:
    """Keeps points on some borders.

    Args:
        base: The motion of a solution that is integrated on the mesh.

    Attributes:
        inputs: The tensors that the borders depend on.
        gaps: What stays zero, if the borders agree.
    """

    def __init__(self, borders: Sequence[Border], base: Motion | None) -> None:
        self._borders = borders
        self._base = base
        own = [border.numbers for border in borders if border.numbers is not None]
        self.inputs = [*own, *(base.tensors if base else ())]
        self.gaps: list[Tensor] = []

    def _carried(self, x: Tensor, tensors: Sequence[Tensor]) -> Tensor:
        """The points in space that the base takes to these."""
        base = self._base
        if base is None or base.plane is None:
            return x
        domain = base.domain
        columns = [x.new_full((len(x),), lower) for lower, _ in domain.ends]
        for k, column in zip(domain.space, x.T, strict=True):
            columns[k] = column
        points = torch.stack(columns, 1).to(tensors[-1].device)
        return base.holding(tensors).back(points)[:, domain.space].cpu()

    def _levels(self, rows: BorderRows, shifts: Tensor, inputs: Sequence[Tensor]) -> Tensor:
        x = shifts + torch.from_numpy(rows.x)
        each = iter(inputs)
        numbers = [None if border.numbers is None else next(each) for border in self._borders]
        carried = self._carried(x, [*each])
        levels = x.new_zeros(len(x))
        for i in np.unique(rows.borders):
            border = self._borders[i]
            is_own = rows.borders == i
            mask = torch.from_numpy(is_own)
            own = (carried if border.is_carried else x)[mask]
            levels = levels.masked_scatter(mask, border.level(numbers[i], own, rows.near[is_own]))
        return levels

    def _note_gaps(self, rows: BorderRows, shifts: Tensor) -> None:
        is_strict = ~np.array([border.yields for border in self._borders])[rows.borders]
        if is_strict.any():
            strict = rows.take(is_strict)
            levels = self._levels(strict, shifts[torch.from_numpy(is_strict)], self.inputs)
            self.gaps.append(levels - levels.detach())


def on_blocks(mesh: Mesh, values: Tensor, device: torch.device) -> GridFunction:
    """A displacement, from its values `(space axes, blocks, n, ..., n)` at Chebyshev's nodes."""
    space = list(mesh.domain.space)
    count, n = values.shape[1], values.shape[-1]
    lower, upper = np.array(mesh.domain.ends).T[:, None].repeat(count, 1)
    lower[:, space], upper[:, space] = 0, 1
    counts = np.ones(lower.shape, int)
    counts[:, space] = n
    roots = replace(
        mesh,
        bases=(Basis(),) * len(mesh.bases),
        lower=lower,
        upper=upper,
        counts=counts,
        lineage=np.ones_like(counts),
        blocks=np.arange(count),
    )
    coeffs = multiply(values, [Basis().analysis(n)] * len(space))
    return GridFunction(roots, coeffs.flatten(1).to(device))
