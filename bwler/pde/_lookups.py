"""Triggers for data that a residual looks up on `Uniform` axes, read from a call of the op.

A table has no formula that shows where it is rough. So its sharpest places stand in for the peaks
of Gaussians that are one cell wide.
"""

import functools
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from contextvars import ContextVar
from typing import Any

import numpy as np
import scipy.ndimage
import scipy.spatial
import torch
from torch import Tensor

from bwler.axes._axis import from_keys
from bwler.axes._splines import Splines

# The op's name, as a function mode sees it. Its arguments are coefficients, points and axes.
LOOKUP = "evaluate.default"

_IS_COVERED = ContextVar("bwler reads a table that covers the domain", default=False)

# A place is sharp if the second differences there are this many times their median.
_OUTLIER = 10
# Second differences below this share of the values are rounding.
_ROUNDING = 1e-13
# Only the sharpest places count, and of those within a few cells of one another only one.
_MOST_PLACES = 200
_NEIGHBOURHOOD = 5


@contextmanager
def covered() -> Iterator[None]:
    """For a table that covers the domain, so that clamping points to it makes no kink."""
    token = _IS_COVERED.set(True)
    try:
        yield
    finally:
        _IS_COVERED.reset(token)


def is_covered() -> bool:
    return _IS_COVERED.get()


@functools.lru_cache(maxsize=4)
def _sharp_places(numbers: bytes, shape: tuple[int, ...]) -> scipy.spatial.KDTree | None:
    """Those of coefficients `(n1, ..., nd, others)`, which come as bytes for the cache's sake."""
    coeffs = np.nan_to_num(np.frombuffer(numbers).reshape(shape))
    bends = np.zeros(coeffs.shape)
    for k in range(coeffs.ndim - 1):
        bends += np.abs(scipy.ndimage.correlate1d(coeffs, [1, -2, 1], k, mode="nearest"))
    grid = tuple(range(coeffs.ndim - 1))
    usual = _OUTLIER * np.median(bends, grid) + _ROUNDING * np.abs(coeffs).max(grid)
    sharpness = (bends / usual.clip(1e-300)).max(-1)
    is_sharpest = sharpness == scipy.ndimage.maximum_filter(sharpness, _NEIGHBOURHOOD)
    is_sharp = is_sharpest & (sharpness > 1)
    order = np.argsort(-sharpness[is_sharp], kind="stable")[:_MOST_PLACES]
    return scipy.spatial.KDTree(np.argwhere(is_sharp)[order]) if len(order) else None


def spline_axes(args: Sequence[Any]) -> dict[int, Splines]:
    return {k: axis for k, axis in enumerate(from_keys(args[2])) if isinstance(axis, Splines)}


def _coefficients(args: Sequence[Any], dims: Sequence[int]) -> np.ndarray:
    """With these axes first, and all else in one last dimension."""
    coeffs = args[0].detach().movedim([2 + k for k in dims], [*range(len(dims))])
    return coeffs.reshape(*coeffs.shape[: len(dims)], -1).double().cpu().numpy()


def distance_to_peaks(args: Sequence[Any]) -> Iterator[Tensor]:
    """The squared distance of each point, in cells, to the nearest sharp place of the table."""
    if not (axes := spline_axes(args)):
        return
    coeffs, points = _coefficients(args, [*axes]), args[1].detach()
    tree = _sharp_places(coeffs.tobytes(), coeffs.shape)
    cells = torch.stack(
        [
            (points[..., k] - axis.lower) / axis._length * axis.cells - 0.5 * (axis.degree == 0)
            for k, axis in axes.items()
        ],
        -1,
    )
    if tree is None:
        yield torch.zeros_like(cells[..., 0])
    else:
        yield cells.new_tensor(tree.query(cells.nan_to_num(0, 0, 0).cpu().numpy())[0] ** 2)


def sides_of_jumps(args: Sequence[Any], with_kinks: bool) -> Iterator[Tensor]:
    """For each axis with jumps, a number with the points' graph whose sign changes at each one."""
    for k, axis in spline_axes(args).items():
        if axis.order <= axis.degree <= axis.order + with_kinks:
            edges = axis.edges()
            top = axis._derivative_axis(axis.degree - axis.order)
            pieces = top.matrix_at(edges[:-1] + np.diff(edges) / 2) @ _coefficients(args, [k])
            x = args[1][..., k]
            jumps = x.new_tensor(edges[1:-1][np.diff(pieces, axis=0).any(1)])
            yield 0 * x + torch.bucketize(x.detach().contiguous(), jumps, right=True) % 2 - 0.5
