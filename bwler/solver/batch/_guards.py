"""Finds the samples with a feature that falls between a shared mesh's points.

No estimate sees such a feature, and the search of a single solve is too slow for each sample. But
the triggers of a narrow feature are wide, and a table shows its own at its nodes.
"""

import functools
import math
from collections.abc import Callable, Iterator, Sequence
from typing import Any

import numpy as np
import torch
from numpy.polynomial.chebyshev import chebvander
from torch import Tensor

from bwler.axes._axis import Axis
from bwler.pde._lookups import LOOKUP, spline_axes
from bwler.pde._parameters import Parameter
from bwler.pde._triggers import Kind, Recorder
from bwler.solver._thresholds import MARGIN, TINY
from bwler.solver.batch._blocks import BatchBlock, Read
from bwler.solver.batch._plan import UnsharedError
from bwler.solver.batch._samples import Samples
from bwler.solver.discretise._rows import Block
from bwler.solver.mesh._bases import grids, multiply
from bwler.solver.mesh._mesh import Mesh


class _Triggers(Recorder):
    """Keeps them on their device. A place in a table counts as one that is always rough."""

    def __init__(self, count: int) -> None:
        super().__init__(count)
        self.rows: list[tuple[Kind, Tensor]] = []

    def _picked(self, name: str, args: Sequence[Any], result: Any) -> Iterator[tuple[Kind, Any]]:
        if name != LOOKUP:
            yield from super()._picked(name, args, result)
        elif spline_axes(args):
            yield Kind.LOOKUP, args[1]

    def _keep(self, kind: Kind, rows: Tensor) -> None:
        self.rows += [(kind, row) for row in rows.detach()]


def _neighbours(block: Block) -> Tensor:
    """`(2, pairs)`: the points that follow one another along an axis of a cell."""
    if block.points.exact:
        raise UnsharedError("a shape cuts the cells")
    counts = block.points.counts
    owners, indices = grids(np.zeros_like(counts), counts)
    pairs = []
    for k, index in enumerate(indices):
        later = np.flatnonzero(index)
        pairs.append(np.stack([later - counts[owners[later], k + 1 :].prod(1), later]))
    found = np.hstack(pairs)
    if block.mask is not None:
        is_kept = block.mask.cpu().numpy()
        found = (is_kept.cumsum() - 1)[found[:, is_kept[found].all(0)]]
    return block.points.tensor(found)


def _is_abrupt(kind: Kind, first: Tensor, second: Tensor, axes: int) -> Tensor:
    """Whether a trigger g changes so much between two points that it may hide a feature there.

    Round a Gaussian that no point meets, g grows by a factor of at least 1 + 8 / axes. Before a
    zero of g, so does |g| from each of Gauss's points to the next.
    """
    if kind == Kind.STEEP:
        return (first.asinh() - second.asinh()).abs() > math.log(1 + 6 / max(axes, 3))
    ratio = first / second
    return ((ratio < 1 / 3) | (ratio > 3)) | (kind == Kind.LOOKUP)


class TriggerGuard:
    """Looks at those triggers of a block that the fields or the batch's parameters enter.

    Args:
        sees_all: Whether it looks at the others too.

    Attributes:
        has_fixed: Whether it has others too. One search for features serves for all the samples.
    """

    def __init__(
        self, block: Block, samples: Samples, time: int | None = None, sees_all: bool = False
    ) -> None:
        self.block = block
        self._run = BatchBlock(block, time)
        batches = samples.batches.items()
        two = samples.holding({n: torch.stack([x[0], 0.9 * x[0] + 0.1]) for n, x in batches}, 2)
        terms = block.points.tensor(np.full((1, 2, block.points.count), [[0.3], [0.55]]))
        start = 0.0 if time is None else block.points.mesh.lower[0, time]
        rows = self._triggers(two, [start], lambda _: terms)
        self._varies = [sees_all or not torch.equal(x[:, 0], x[:, 1]) for _, x in rows]
        self.has_fixed = not all(self._varies)
        self.is_needed = any(self._varies)
        for (kind, x), varies in zip(rows, self._varies, strict=True):
            if kind == Kind.SWITCH and not varies and (x[0, 0, self._pairs].prod(0) < 0).any():
                raise UnsharedError(f"{block.residual.label} switches within a cell")

    @functools.cached_property
    def _pairs(self) -> Tensor:
        return _neighbours(self.block)

    def _triggers(
        self, samples: Samples, times: Sequence[float], terms: Read
    ) -> list[tuple[Kind, Tensor]]:
        shape = len(times), len(samples), self.block.count
        recorder = _Triggers(math.prod(shape))
        self._run.run(samples, times, terms, watch=recorder)
        return [(kind, x.view(shape)) for kind, x in recorder.rows]

    def flags(self, samples: Samples, times: Sequence[float], terms: Read) -> Tensor:
        """Says which samples are in doubt."""
        is_rough = torch.zeros(len(samples), dtype=torch.bool, device=samples.device)
        rows = self._triggers(samples, times, terms) if self.is_needed else []
        if self.is_needed and len(rows) != len(self._varies):
            return ~is_rough
        axes = len(self.block.points.lines)
        for (kind, x), varies in zip(rows, self._varies, strict=False):
            if varies:
                first, second = (x.index_select(2, index) for index in self._pairs)
                is_rough |= _is_abrupt(kind, first, second, axes).any(2).any(0)
                is_rough |= _is_abrupt(kind, x[:-1], x[1:], axes).any(2).any(0)
        return is_rough


def densities(mesh: Mesh) -> np.ndarray:
    """Along each axis, the fewest nodes that any cell has in a unit of length."""
    least = (mesh.counts / mesh.extents).min(0)
    mapped = list(mesh.mapping.axes)
    least[mapped] = least[mapped].min(initial=np.inf)
    return least


@functools.lru_cache(maxsize=16)
def _smoothing(axis: Axis, count: int) -> Tensor:
    """An orthonormal basis `(n, count)` of the smoothest functions on an axis's nodes."""
    x = (axis.nodes(device="cpu").numpy() - axis.lower) / (axis.upper - axis.lower)
    if axis.periodic:
        angles = 2 * np.pi * np.outer(x, np.arange(1, count + 1) // 2)
        table = np.cos(angles - np.pi / 2 * (np.arange(count) % 2))
    else:
        table = chebvander(2 * x - 1, count - 1)
    return torch.from_numpy(np.linalg.qr(table)[0])


class TableGuard:
    """Tells whether a mesh's points see as much of a table's fine detail as its own nodes do.

    If they do, the estimate shows what that detail does.

    Args:
        density: As `densities` gives it.
        points: Gives the coordinates of the mesh's points along some axes, in columns.
    """

    def __init__(
        self, parameter: Parameter, density: np.ndarray, points: Callable[[list[int]], np.ndarray]
    ) -> None:
        self.name = parameter.name
        self._bases: list[Tensor | None] = []
        device = parameter.value.device
        for k, axis in parameter.axes.items():
            count = density[k] * (axis.upper - axis.lower)
            is_met = count >= axis.n
            self._bases.append(None if is_met else _smoothing(axis, int(count // 2) | 1).to(device))
        self.is_needed = any(basis is not None for basis in self._bases)
        if self.is_needed:
            columns = zip(parameter.axes.values(), points([*parameter.axes]).T, strict=True)
            nearest = [
                np.searchsorted((nodes[1:] + nodes[:-1]) / 2, x)
                for axis, x in columns
                for nodes in [axis.nodes(device="cpu").numpy()]
            ]
            met = np.unique(np.ravel_multi_index(nearest, parameter.shape))
            self._met = torch.from_numpy(met).to(device)

    def flags(self, samples: Samples, goal: float) -> Tensor:
        values = samples.parameters[self.name].value.detach()
        bases = [basis if basis is None else basis.to(values) for basis in self._bases]
        smooth = multiply(multiply(values, [x if x is None else x.T for x in bases]), bases)
        detail = (values - smooth).flatten(-len(bases)).abs().square()
        size = values.flatten(-len(bases)).abs().square().mean(-1).clamp(TINY**2)
        overall, seen = detail.mean(-1), detail.index_select(-1, self._met).mean(-1)
        return (overall > (goal / MARGIN) ** 2 * size) & (MARGIN * seen < overall)


def table_guards(
    samples: Samples, density: np.ndarray, points: Callable[[list[int]], np.ndarray]
) -> list[TableGuard]:
    guards = [TableGuard(x, density, points) for x in samples.parameters.values()]
    return [guard for guard in guards if guard.is_needed]
