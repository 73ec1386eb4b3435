"""Fields on one mesh, evaluated by the native ops."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import torch
from torch import Tensor

from bwler import ops
from bwler._torch_internals import in_transform
from bwler.pde._substitutes import is_substituting
from bwler.solver.mesh._bases import multiply, runs
from bwler.solver.mesh._mapping import Charted, Orders
from bwler.solver.mesh._mesh import Mesh


@dataclass(frozen=True, eq=False)
class GridFunction:
    """Coefficients `(fields, size)` on a mesh."""

    mesh: Mesh
    coeffs: Tensor

    def __reduce__(self) -> tuple[Any, ...]:
        return GridFunction, (self.mesh, self.coeffs)

    def _at_nodes(self) -> Tensor:
        """Gives the values `(fields, cells, *most)`. Every cell takes the largest node counts."""
        if "values" in vars(self):
            return vars(self)["values"]
        mesh = self.mesh
        pairs = zip(mesh.bases, mesh.most, strict=True)
        with torch.inference_mode(False):
            matrices = [basis.synthesis(n).to(self.coeffs.device) for basis, n in pairs]
            values = multiply(mesh.padded(self.coeffs), matrices).contiguous()
        if not (self.coeffs.requires_grad or in_transform() or is_substituting()):
            vars(self)["values"] = values
        return values

    def __call__(
        self,
        points: Tensor,
        orders: Orders | None = None,
        clamp: bool = False,
        known: Charted | None = None,
    ) -> Tensor:
        """Gives `(M, fields)`. Only a single element checks that the points are inside."""
        mesh = self.mesh
        orders = orders or (0,) * len(mesh.bases)
        if axes := mesh.as_axes():
            outside = "clamp" if clamp else "raise"
            return ops.bary_interp(self._at_nodes()[:, 0], points, axes, orders, outside=outside).T  # type: ignore[arg-type]
        points = points.double()
        _, blocks, chart = mesh.mapping.charted(points, known)
        cells = mesh.locate(blocks, chart)
        x, factors = mesh.mapping.pulled_back(points, blocks, chart, orders)
        parts = [(self.in_cells(cells, x, inner).T * a).T for inner, a in factors.items()]
        return sum(parts[1:], parts[0])

    def in_chart(self, blocks: np.ndarray, chart: np.ndarray, orders: Orders) -> Tensor:
        """Evaluates at points of the chart. Beyond the mesh, the fields are held constant."""
        x = torch.from_numpy(chart).to(self.coeffs.device)
        return self.in_cells(self.mesh.locate(blocks, chart), x, orders)

    def in_cells(self, cells: np.ndarray, chart: Tensor, orders: Orders) -> Tensor:
        """Calls the op once, on batches of equally many points that are each in one cell."""
        mesh = self.mesh
        values = self._at_nodes()
        if not len(cells):
            return values.flatten(1)[:, :0].T + chart[:, :1]

        def tensor(array: np.ndarray) -> Tensor:
            return torch.from_numpy(array).to(chart.device)

        widths = tensor(mesh.widths[cells])
        local = 2 * (chart - tensor(mesh.lower[cells])) / widths - 1
        bounds = tensor(np.array([np.inf if basis.periodic else 1.0 for basis in mesh.bases]))
        local = local + (local.clamp(-bounds, bounds) - local).detach()
        counts = np.bincount(cells)
        size = -(-len(cells) // np.count_nonzero(counts))
        batches = -(-counts // size)
        order = np.argsort(cells, kind="stable")
        owners, places = runs(counts)
        slots = np.empty_like(order)
        slots[order] = (batches.cumsum() - batches)[owners] * size + places
        sources = np.zeros(batches.sum() * size, int)
        sources[slots] = np.arange(len(slots))
        sampled = ops.bary_interp(
            values.transpose(0, 1)[tensor(runs(batches)[0])],
            local[tensor(sources)].unflatten(0, (-1, 1, size)),
            [basis.axis(n) for basis, n in zip(mesh.bases, mesh.most, strict=True)],
            orders,
            outside="clamp",
        )
        sampled = sampled.transpose(1, 2).flatten(0, 1)[tensor(slots)]
        if not any(orders):
            return sampled
        return sampled * ((2 / widths) ** tensor(np.array(orders))).prod(1, True)


def chosen(
    patches: Sequence[GridFunction], count: int, indices: Sequence[int]
) -> list[GridFunction]:
    """The fields of some of so many samples, which each function holds one after another."""
    if list(indices) == list(range(count)):
        return list(patches)
    index = torch.tensor(indices, device=patches[0].coeffs.device)
    return [
        replace(x, coeffs=x.coeffs.unflatten(0, (count, -1)).index_select(0, index).flatten(0, 1))
        for x in patches
    ]
