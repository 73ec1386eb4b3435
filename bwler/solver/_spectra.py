"""Functions on a grid, held as values of shape `(fields, n1, ..., nd)`."""

from collections.abc import Sequence

import torch
from torch import Tensor

from bwler import ops
from bwler.axes import Axis

Grid = tuple[Axis, ...]

EPSILON = torch.finfo(torch.float64).eps


def describe(axes: Grid) -> str:
    return "x".join(str(axis.n) for axis in axes)


def multiply(x: Tensor, matrices: Sequence[Tensor | None]) -> Tensor:
    """Applies a Kronecker product to the last dimensions of x. None stands for the identity."""
    dims = [(dim, m) for dim, m in enumerate(matrices, -len(matrices)) if m is not None]
    # Factors that shrink x go first.
    for dim, matrix in sorted(dims, key=lambda item: item[1].shape[0] / item[1].shape[1]):
        x = torch.tensordot(x, matrix, ([dim], [1])).movedim(-1, dim)
    return x


def resample(values: Tensor, source: Grid, target: Grid) -> Tensor:
    nodes = [axis.nodes(values.dtype, values.device) for axis in target]
    return ops.bary_interp_grid(values, nodes, source)


def l2_norm(values: Tensor, axes: Grid) -> float:
    """The root mean square over the domain, with the fields' squares added up."""
    means = [(axis._quadrature() / axis._length).to(values)[None] for axis in axes]
    return multiply(values.square(), means).sum().sqrt().item()


def tails(values: Tensor, axes: Grid) -> list[float]:
    """Along each axis, the size of the last few coefficients relative to all of them."""
    coeffs = ops.to_coeffs(values, axes)
    total = coeffs.norm().item() or 1.0
    # Four, so that no symmetry of the function makes them all vanish.
    counts = [min(max(4, axis.n // 10), (axis.n + 1) // 2) for axis in axes]
    return [
        coeffs.narrow(k - len(axes), axis.n - count, count).norm().item() / total
        for k, (axis, count) in enumerate(zip(axes, counts, strict=True))
    ]
