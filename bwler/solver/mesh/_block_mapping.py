"""What the maps of a plane's blocks and of a solid's have in common."""

import functools
from abc import ABC, abstractmethod
from typing import Any

import numpy as np
import torch
from torch import Tensor

from bwler.solver.mesh._chain_rule import added, in_all_axes, units
from bwler.solver.mesh._mapping import Mapping, Metric, Orders


class BlockMetric(Metric, ABC):
    """
    Attributes:
        local: `(M, len(axes))`: the coordinates in each point's block.
    """

    def __init__(self, axes: tuple[int, ...], chart: np.ndarray) -> None:
        super().__init__(chart)
        self.axes = axes
        self.local = np.ascontiguousarray(chart[:, axes])

    def _with(self, others: np.ndarray, own: np.ndarray) -> np.ndarray:
        combined = others.copy()
        combined[:, self.axes] = own
        return combined

    @abstractmethod
    def inverse(self, orders: Orders) -> np.ndarray:
        """A derivative `(len(axes), M)` of the inverse map, along the block's axes."""

    def in_chart(self, orders: Orders) -> dict[Orders, np.ndarray]:
        return in_all_axes(orders, self.axes, self.inverse)


class _Inverse(torch.autograd.Function):
    """A derivative `(d, M)` of a block's coordinates, as a function of the points `(M, d)`."""

    generate_vmap_rule = True

    @staticmethod
    def forward(points: Tensor, metric: BlockMetric, orders: Orders) -> Tensor:
        derivative = metric.inverse(orders) if any(orders) else metric.local.T
        return torch.from_numpy(derivative.copy()).to(points.device)

    @staticmethod
    def setup_context(ctx: Any, inputs: tuple[Any, ...], output: Tensor) -> None:
        ctx.save_for_backward(inputs[0])
        ctx.save_for_forward(inputs[0])
        ctx.metric, ctx.orders = inputs[1:]

    @staticmethod
    def _slopes(ctx: Any) -> Tensor:
        (points,) = ctx.saved_tensors
        higher = (added(ctx.orders, unit) for unit in units(len(ctx.orders)))
        return torch.stack([_Inverse.apply(points, ctx.metric, orders) for orders in higher], -1)

    @staticmethod
    def backward(ctx: Any, grad: Tensor) -> Any:
        return (_Inverse._slopes(ctx) * grad[..., None]).sum(0), None, None

    @staticmethod
    def jvp(ctx: Any, tangent: Tensor, *_: Any) -> Tensor:
        return (_Inverse._slopes(ctx) * tangent).sum(-1)


class BlockMapping(Mapping, ABC):
    """Each block is the image of the unit square or cube."""

    @abstractmethod
    def at(self, blocks: np.ndarray, chart: np.ndarray) -> BlockMetric: ...

    @abstractmethod
    def points(self, blocks: np.ndarray, local: np.ndarray) -> np.ndarray:
        """The points in space, from their coordinates `(M, len(axes))` in the blocks."""

    def on_grid(self, shares: np.ndarray) -> np.ndarray:
        """The points `(blocks, n, ..., n, len(axes))` at the products of n shares of each block."""
        d = len(self.axes)
        local = np.stack(np.meshgrid(*[shares] * d, indexing="ij"), -1).reshape(-1, d)
        blocks = np.arange(self.count).repeat(len(local))
        x = self.points(blocks, np.tile(local, (self.count, 1)))
        return x.reshape(self.count, *[len(shares)] * d, d)

    @functools.cached_property
    def corner_points(self) -> np.ndarray:
        return self.on_grid(np.array([0.0, 1.0]))

    def pulled_back(
        self, points: Tensor, blocks: np.ndarray, chart: np.ndarray, orders: Orders
    ) -> tuple[Tensor, dict[Orders, Tensor | int]]:
        own = points[:, list(self.axes)]
        columns = list(points.unbind(1))
        inverse = functools.cache(functools.partial(_Inverse.apply, own, self.at(blocks, chart)))
        for k, column in zip(self.axes, inverse((0,) * len(self.axes)), strict=True):
            columns[k] = column
        return torch.stack(columns, 1), in_all_axes(orders, self.axes, inverse)
