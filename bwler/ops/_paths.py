"""Chooses among the direct kernel, a matrix product and a window, by a model of their times.

The unit is one vector operation of the direct kernel. The CPU's constants are fitted to
benchmarks/sweep.py. The GPU's are counts of operations and launches, and have not been measured.
"""

import functools
import math
from typing import Literal

import torch

from bwler._native import extension
from bwler.axes import Axis
from bwler.axes._axis import from_keys
from bwler.axes._spectral import Spectral
from bwler.axes._splines import Splines
from bwler.ops._devices import Kernels
from bwler.ops._dft import cpu_plan
from bwler.ops._windowed import WINDOWS, Window, fine_period

Method = Literal["direct", "product"] | Window
Shape = tuple[int, ...]  # of the samples: groups, batch and count

# The fine grids may hold this many numbers together, or else as many as the samples.
_MOST_FINE_VALUES = 1 << 24
# The Python around the kernels of one axis.
_CALL = 5e5


def _on_cpu(
    axes: tuple[Spectral, ...], window: Window, batch: int, grids: int, lanes: int
) -> tuple[float, float]:
    """The time of the set-up, and that of each point."""
    set_up, size = 0.0, grids * math.prod(axis.n for axis in axes)
    for axis, fine in zip(axes, window.fine_shape(axes), strict=True):
        periods = max(axis._transform_period(), 1), fine_period(axis, window)
        size //= axis.n
        set_up += 5e5 + 2.3 * max(size / (2 * lanes), 2) * sum(cpu_plan(n)[1] for n in periods)
        size *= fine
    loads = window.taps ** (len(axes) - 1) * math.ceil(window.taps / lanes)
    per_axis = 25 * (len(axes) > 1) + (120 + 20 * window.taps) / lanes
    misses_cache = len(axes) > 1 and size > 1 << 16
    per_channel = 15 + 3 * loads + 30 * misses_cache
    return set_up + 8 * size, batch * per_channel + len(axes) * per_axis


def _on_gpu(
    axes: tuple[Spectral, ...], window: Window, batch: int, grids: int
) -> tuple[float, float]:
    d, longest = len(axes), max(axis.n for axis in axes)
    set_up = 4e8 * d + grids * math.prod(window.fine_shape(axes)) * (40 + 2 * min(longest, 500))
    return set_up, 16 * batch * window.taps**d + d * (100 + 8 * window.taps)


def _direct(axes: tuple[Axis, ...], batch: int, adjoint: bool) -> float:
    """The time of a vector of points, each of which meets only its own panel.

    On a small grid the loops around the rows take longer than the values in them.
    """
    sizes = [axis.n // axis._panels for axis in axes]
    per_node, per_value, per_row, per_plane = (25, 1.25, 11, 40) if adjoint else (10, 1.15, 7, 17)
    planes = math.prod(sizes[:-2]) if len(sizes) > 2 else 0
    grid = per_value * math.prod(sizes) + per_row * math.prod(sizes[:-1]) + per_plane * planes
    bases = sum(n * (per_node + 8 * axis.periodic) for n, axis in zip(sizes, axes, strict=True))
    return batch * (grid + (14 if adjoint else 5)) + bases


def _product(
    axes: tuple[Axis, ...], batch: int, adjoint: bool, on_cpu: bool
) -> tuple[float, float]:
    """The time of the calls, and that of a vector of points: its rows, and their product."""
    size = math.prod(axis.n for axis in axes)
    calls = (_CALL if on_cpu else 1e8) * (len(axes) + 0.6 * adjoint)
    rows = 45 * sum(axis.n for axis in axes) + 35 * size * (len(axes) > 1)
    return calls + 4 * batch * size, rows + batch * (1.2 * size + (32 if adjoint else 13))


@functools.lru_cache(maxsize=1024)
def choose(
    key: str,
    shape: Shape,
    dtype: torch.dtype,
    vector_bytes: int | None,
    products: bool,
    adjoint: bool,
) -> Method:
    """The fastest method for samples of this shape, among those that are allowed."""
    (groups, batch, count), given = shape, from_keys(key)
    if any(isinstance(axis, Splines) for axis in given):
        return "direct"
    lanes = max((vector_bytes or 0) // dtype.itemsize, 1)
    vectors = groups * math.ceil(count / lanes)
    times: dict[Method, float] = {"direct": vectors * _direct(given, batch, adjoint)}
    if products and batch > 1:
        set_up, per_vector = _product(given, batch, adjoint, vector_bytes is not None)
        times["product"] = set_up + vectors * per_vector
    axes = tuple(axis for axis in given if isinstance(axis, Spectral))
    if groups * count >= 64 and batch and len(given) == len(axes) <= extension.max_windowed_dims:
        for window in WINDOWS[dtype]:
            fine, grids = math.prod(window.fine_shape(axes)), groups * batch
            if fine <= _MOST_FINE_VALUES and grids * fine <= max(_MOST_FINE_VALUES, grids * count):
                set_up, per_point = (
                    _on_cpu(axes, window, batch, grids, lanes)
                    if vector_bytes
                    else _on_gpu(axes, window, batch, grids)
                )
                times[window] = set_up + groups * count * per_point
    return min(times, key=times.__getitem__)


def fastest(key: str, shape: Shape, dtype: torch.dtype, kernels: Kernels, adjoint: bool) -> Method:
    products = shape[1] > 1 and kernels.has_exact_products(dtype)
    return choose(key, shape, dtype, kernels.vector_bytes(), products, adjoint)


def has_slope_kernel(axes: tuple[Axis, ...]) -> bool:
    """On the CPU, there is one for splines alone, and one for axes that are in one piece."""
    if any(isinstance(axis, Splines) for axis in axes):
        return all(isinstance(axis, Splines) for axis in axes)
    return all(axis._panels == 1 for axis in axes)


@functools.lru_cache(maxsize=1024)
def fuses_gradient(key: str, shape: Shape, dtype: torch.dtype, vector_bytes: int | None) -> bool:
    """Whether a kernel for the gradient in the points serves. Only splines have one on a GPU."""
    axes = from_keys(key)
    if all(isinstance(axis, Splines) for axis in axes):
        return True
    return (
        vector_bytes is not None
        and has_slope_kernel(axes)
        and choose(key, shape, dtype, vector_bytes, False, False) == "direct"
    )
