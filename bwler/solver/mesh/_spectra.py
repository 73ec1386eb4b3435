"""Coefficients and Kronecker products, for values whose last dimensions are a grid."""

import functools
from collections.abc import Callable, Sequence
from typing import Any, TypeVar

import torch
from torch import Tensor

from bwler import ops
from bwler.axes import Axis
from bwler.axes._axis import EXACT

Grid = tuple[Axis, ...]
Kept = TypeVar("Kept")

EPSILON = torch.finfo(torch.float64).eps
# The matrices of longer axes would fill the memory if they were kept.
_LONGEST_KEPT = 200


def describe(axes: Grid) -> str:
    return "x".join(str(axis.n) for axis in axes)


def kept_if_small(make: Callable[..., Kept]) -> Callable[..., Kept]:
    """Caches a function whose first argument is an axis."""
    kept = functools.lru_cache(maxsize=512)(make)

    def lookup(axis: Axis, *args: Any) -> Kept:
        return (kept if axis.n <= _LONGEST_KEPT else make)(axis, *args)

    return lookup


def multiply(x: Tensor, matrices: Sequence[Tensor | None]) -> Tensor:
    """Applies a Kronecker product to the last dimensions of x. None stands for the identity."""
    dims = [(dim, m) for dim, m in enumerate(matrices, -len(matrices)) if m is not None]
    # Factors that shrink x go first.
    for dim, matrix in sorted(dims, key=lambda item: item[1].shape[0] / item[1].shape[1]):
        x = (x.transpose(dim, -1) @ matrix.T).transpose(dim, -1)
    return x


@kept_if_small
def analysis(axis: Axis) -> Tensor:
    """The matrix from values to coefficients."""
    return ops.to_coeffs(torch.eye(axis.n, **EXACT), axis).T


@kept_if_small
def synthesis(axis: Axis) -> Tensor:
    return ops.from_coeffs(torch.eye(axis.n, **EXACT), axis).T


@kept_if_small
def transfer(target: Axis, source: Axis) -> Tensor:
    """From values on one axis to those on another, by adding or dropping coefficients."""
    shared = min(source.n, target.n)
    return synthesis(target)[:, :shared] @ analysis(source)[:shared]


def coefficients(values: Tensor, axes: Grid) -> Tensor:
    return multiply(values, [analysis(axis).to(values.device) for axis in axes])


def resample(values: Tensor, source: Grid, target: Grid) -> Tensor:
    pairs = zip(source, target, strict=True)
    return multiply(
        values, [None if a == b else transfer(b, a).to(values.device) for a, b in pairs]
    )


def tails(values: Tensor, axes: Grid) -> list[float]:
    """Along each axis, the size of the last few coefficients relative to all of them."""
    coeffs = coefficients(values, axes)
    total = coeffs.norm().item() or 1.0
    # Four, so that no symmetry of the function makes them all vanish.
    counts = [min(max(4, axis.n // 10), (axis.n + 1) // 2) for axis in axes]
    return [
        coeffs.narrow(k - len(axes), axis.n - count, count).norm().item() / total
        for k, (axis, count) in enumerate(zip(axes, counts, strict=True))
    ]
