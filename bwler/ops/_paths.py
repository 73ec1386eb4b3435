"""Chooses between the direct kernel and a window, by a model of their times.

The unit is one vector operation of the direct kernel. The CPU's constants are fitted to
benchmarks/sweep.py. The GPU's are counts of operations and launches, and have not been measured.
"""

import functools
import math

import torch

from bwler._native import extension
from bwler.axes._axis import from_keys
from bwler.axes._spectral import Spectral
from bwler.ops._dft import cpu_plan
from bwler.ops._windowed import WINDOWS, Window, fine_period

# The fine grids may hold this many numbers together, or else as many as the samples.
_MOST_FINE_VALUES = 1 << 24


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
    return set_up + 8 * size, batch * (15 + 3 * loads + 30 * (size > 1 << 16)) + len(
        axes
    ) * per_axis


def _on_gpu(
    axes: tuple[Spectral, ...], window: Window, batch: int, grids: int
) -> tuple[float, float]:
    d, longest = len(axes), max(axis.n for axis in axes)
    set_up = 4e8 * d + grids * math.prod(window.fine_shape(axes)) * (40 + 2 * min(longest, 500))
    return set_up, 16 * batch * window.taps**d + d * (100 + 8 * window.taps)


@functools.lru_cache(maxsize=1024)
def choose(
    key: str, shape: tuple[int, int, int], dtype: torch.dtype, vector_bytes: int | None
) -> Window | None:
    """The fastest window for samples of this shape, or None where the direct kernel is faster."""
    (groups, batch, count), given = shape, from_keys(key)
    axes = tuple(axis for axis in given if isinstance(axis, Spectral))
    if (
        groups * count < 64
        or batch == 0
        or not len(given) == len(axes) <= extension.max_windowed_dims
    ):
        return None
    lanes, sizes = max((vector_bytes or 0) // dtype.itemsize, 1), [axis.n for axis in axes]
    per_point = 1.15 * batch * math.prod(sizes) + sum(a.n * (10 + 8 * a.periodic) for a in axes)
    times: dict[Window | None, float] = {None: groups * count * per_point / lanes}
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
