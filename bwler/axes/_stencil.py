"""Finite differences on the nodes of an axis, by Fornberg's recurrence."""

import functools

import numpy as np
import torch
from torch import Tensor

from bwler.axes._spectral import Spectral


def fornberg(offsets: np.ndarray, order: int) -> np.ndarray:
    """For each row of nodes, the weights that give a derivative at 0 from the values there.

    The cardinal function of node j is the product of (x - x_i) / (x_j - x_i) over the other nodes.
    Leibniz's rule takes its derivatives at 0 through one factor at a time.
    """
    derivatives = np.zeros((order + 1, *offsets.shape), offsets.dtype)
    derivatives[0] = 1
    k = np.arange(order + 1)[:, None, None]
    for i, node in enumerate(offsets.T):
        others = np.arange(offsets.shape[1]) != i
        old, gaps = derivatives[..., others], offsets[:, others] - node[:, None]
        derivatives[..., others] = (k * np.roll(old, 1, 0) - node[:, None] * old) / gaps
    return derivatives[order]


@functools.lru_cache(maxsize=64)
def _band(axis: Spectral, order: int) -> tuple[np.ndarray, np.ndarray]:
    width, rows = axis.stencil or axis.n, np.arange(axis.n)[:, None]
    if order >= width:
        raise ValueError(
            f"stencil={width} cannot take a derivative of order {order}; use "
            f"stencil={order + 1 + order % 2} or more"
        )
    if axis.periodic:
        steps = np.arange(width)[None] - width // 2
        offsets, columns = steps * np.longdouble(axis._length) / axis.n, (rows + steps) % axis.n
    else:
        # Near an end the stencil is shifted. Clipping it would lower its order.
        columns = (rows - width // 2).clip(0, axis.n - width) + np.arange(width)
        nodes = axis._nodes().numpy().astype(np.longdouble)
        offsets = nodes[columns] - nodes[rows]
    return columns, np.broadcast_to(fornberg(offsets, order), columns.shape).astype(np.float64)


def band(axis: Spectral, order: int) -> tuple[Tensor, Tensor]:
    """The columns and the weights of each row of the derivative, both of shape `(n, stencil)`."""
    columns, weights = _band(axis, order)
    return torch.from_numpy(columns), torch.from_numpy(weights)
