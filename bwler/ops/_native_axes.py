"""Axes as the native kernels take them."""

import functools
from typing import Any, NamedTuple

import torch
from torch import Tensor

from bwler.axes import Axis
from bwler.axes._axis import from_keys
from bwler.ops import _windowed
from bwler.ops._memory import table


class NativeAxes(NamedTuple):
    fields: list[tuple[Any, ...]]  # one `AxisTuple` of csrc/binding.hpp for each axis
    tables: list[Tensor]  # what the fields point to
    taps: int
    checked: bool  # whether a point outside is to be reported


def _table(axis: Axis) -> Tensor:
    return axis._kernel_table()


def _describe(
    key: str,
    dtype: torch.dtype,
    device: torch.device,
    epsilon: float | None,
    window: _windowed.Window | None,
) -> NativeAxes:
    axes = from_keys(key)
    sizes = window.fine_shape(axes) if window else [axis.n for axis in axes]
    fields, tables = [], []
    for axis, n in zip(axes, sizes, strict=True):
        make, argument = (_windowed.pieces, window) if window else (_table, axis)
        tables.append(table(make, dtype, device, argument))
        basis = axis._kernel_basis()
        bounds = axis.lower, axis.upper, basis.scale, axis._slack(epsilon or 0.0)
        pieces = axis._panels, basis.degree, basis.order
        fields.append((basis.code, n, tables[-1].data_ptr(), *bounds, *pieces))
    checked = epsilon is not None and not all(axis.periodic for axis in axes)
    return NativeAxes(fields, tables, window.taps if window else 0, checked)


_remembered = functools.lru_cache(maxsize=128)(_describe)


def describe(
    key: str, like: Tensor, epsilon: float | None, window: _windowed.Window | None = None
) -> NativeAxes:
    """The axes of `key`, or their fine grids. Hold the result for as long as a kernel reads it."""
    # On a GPU, which table may be used depends on the stream.
    return (_describe if like.is_cuda else _remembered)(
        key, like.dtype, like.device, epsilon, window
    )
