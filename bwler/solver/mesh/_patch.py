"""Fields on one mesh, evaluated by the native ops."""

import functools
from dataclasses import dataclass
from typing import Any

import numpy as np
import torch
from torch import Tensor

from bwler import ops
from bwler._torch_internals import in_transform, on_host
from bwler.solver.mesh._bases import multiply, runs
from bwler.solver.mesh._maps import UNITS, Metric, Pair, added, chain_rule
from bwler.solver.mesh._mesh import Mesh

Orders = tuple[int, ...]


def in_block(orders: Orders, mesh: Mesh, inner: Pair) -> Orders:
    """The orders, with `inner` in place of those along the mapped axes."""
    own = dict(zip(mesh.mapped, inner, strict=True))
    return tuple(own.get(k, order) for k, order in enumerate(orders))


class _Inverse(torch.autograd.Function):
    """A derivative `(2, M)` of a block's coordinates, as a function of the points `(M, 2)`."""

    generate_vmap_rule = True

    @staticmethod
    def forward(points: Tensor, metric: Metric, orders: Pair) -> Tensor:
        found = metric.inverse(orders) if any(orders) else metric.x.T
        return torch.from_numpy(found.copy()).to(points.device)

    @staticmethod
    def setup_context(ctx: Any, inputs: tuple[Any, ...], output: Tensor) -> None:
        ctx.save_for_backward(inputs[0])
        ctx.save_for_forward(inputs[0])
        ctx.metric, ctx.orders = inputs[1:]

    @staticmethod
    def _slopes(ctx: Any) -> Tensor:
        (points,) = ctx.saved_tensors
        return torch.stack(
            [_Inverse.apply(points, ctx.metric, added(ctx.orders, u)) for u in UNITS], -1
        )

    @staticmethod
    def backward(ctx: Any, grad: Tensor) -> Any:
        return (_Inverse._slopes(ctx) * grad[..., None]).sum(0), None, None

    @staticmethod
    def jvp(ctx: Any, tangent: Tensor, *_: Any) -> Tensor:
        return (_Inverse._slopes(ctx) * tangent).sum(-1)


@dataclass(frozen=True, eq=False)
class Patch:
    """Coefficients `(fields, size)` on a mesh."""

    mesh: Mesh
    coeffs: Tensor

    def __reduce__(self) -> tuple[Any, ...]:
        return Patch, (self.mesh, self.coeffs)

    def _at_nodes(self) -> Tensor:
        """`(fields, cells, *most)`. Every cell takes the largest node counts."""
        if "values" in vars(self):
            return vars(self)["values"]
        mesh, pairs = self.mesh, zip(self.mesh.bases, self.mesh.most, strict=True)
        with torch.inference_mode(False):
            matrices = [basis.synthesis(n).to(self.coeffs.device) for basis, n in pairs]
            values = multiply(mesh.padded(self.coeffs), matrices).contiguous()
        if not self.coeffs.requires_grad and not in_transform():
            vars(self)["values"] = values
        return values

    def __call__(self, points: Tensor, orders: Orders | None = None, clamp: bool = False) -> Tensor:
        """Shape `(M, fields)`. Only a single element checks that the points are inside."""
        mesh, orders = self.mesh, orders or (0,) * len(self.mesh.bases)
        if len(mesh) == 1 and mesh.maps is None:
            ends = zip(
                mesh.bases, mesh.most, *mesh.lower.tolist(), *mesh.upper.tolist(), strict=True
            )
            axes = [basis.axis(*rest) for basis, *rest in ends]
            outside = "clamp" if clamp else "raise"
            return ops.bary_interp(self._at_nodes()[:, 0], points, axes, orders, outside=outside).T  # type: ignore[arg-type]
        points = points.double()
        blocks, chart = mesh.to_chart(on_host(points))
        cells = mesh.locate(blocks, chart)
        if mesh.maps is None:
            return self.in_cells(cells, points, orders)
        plane, columns = points[:, list(mesh.mapped)], list(points.unbind(1))
        inverse = functools.cache(
            functools.partial(_Inverse.apply, plane, mesh.metric(cells, chart))
        )
        columns[mesh.mapped[0]], columns[mesh.mapped[1]] = inverse((0, 0))
        x, (i, j) = torch.stack(columns, 1), mesh.mapped
        parts = [
            (self.in_cells(cells, x, in_block(orders, mesh, inner)).T * factor).T
            for inner, factor in chain_rule((orders[i], orders[j]), inverse).items()
        ]
        return sum(parts[1:], parts[0])

    def in_chart(self, blocks: np.ndarray, chart: np.ndarray, orders: Orders) -> Tensor:
        """At points that are given in the chart, and held constant beyond the mesh."""
        x = torch.from_numpy(chart).to(self.coeffs.device)
        return self.in_cells(self.mesh.locate(blocks, chart), x, orders)

    def in_cells(self, cells: np.ndarray, chart: Tensor, orders: Orders) -> Tensor:
        """One call of the op, on batches of equally many points that are each in one cell."""
        mesh, values = self.mesh, self._at_nodes()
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
        batches, order = -(-counts // size), np.argsort(cells, kind="stable")
        owners, places = runs(counts)
        slots = np.empty_like(order)
        slots[order] = (batches.cumsum() - batches)[owners] * size + places
        sources = np.zeros(batches.sum() * size, int)
        sources[slots] = np.arange(len(slots))
        found = ops.bary_interp(
            values.transpose(0, 1)[tensor(runs(batches)[0])],
            local[tensor(sources)].unflatten(0, (-1, 1, size)),
            [basis.axis(n) for basis, n in zip(mesh.bases, mesh.most, strict=True)],
            orders,
            outside="clamp",
        )
        found = found.transpose(1, 2).flatten(0, 1)[tensor(slots)]
        return (
            found * ((2 / widths) ** tensor(np.array(orders))).prod(1, True)
            if any(orders)
            else found
        )
