"""What a solve tells its user while it runs, and the limits that it checks before it starts."""

import sys
import time
import warnings
from pathlib import Path
from typing import Any, NamedTuple

import psutil
import torch
from tqdm.auto import tqdm

from bwler.solver._spectra import Grid, describe
from bwler.solver._splitting import Splitting

_QUIET_SECONDS = 2.0
# Factorisations that take about a second, and about a minute, on a laptop.
_NOTICEABLE_FLOPS, _SLOW_FLOPS = 6e10, 3e12


class Step(NamedTuple):
    """A Gauss-Newton step: the scaled residual after it and its size, relative to the solution."""

    grid: tuple[int, ...]
    residual: float
    step: float
    seconds: float


class Monitor:
    """Keeps the history. Shows a status line at once, never, or once a run proves long."""

    def __init__(self, progress: bool | None) -> None:
        self.history: list[Step] = []
        self._progress, self._started = progress, time.perf_counter()
        self._bar: Any = None

    @property
    def seconds(self) -> float:
        return time.perf_counter() - self._started

    def show(self, axes: Grid, activity: str, flops: float = 0.0) -> None:
        is_long = self.seconds > _QUIET_SECONDS or flops > _NOTICEABLE_FLOPS
        if not (is_long if self._progress is None else self._progress):
            return
        if self._bar is None:
            self._bar = tqdm(bar_format="{desc}", file=sys.stderr, leave=False)
        state = f", residual {self.history[-1].residual:.1e}" if self.history else ""
        self._bar.set_description_str(
            f"bwler {self.seconds:.0f} s, grid {describe(axes)}{state}: {activity}"
        )

    def record(self, axes: Grid, residual: float, step: float) -> None:
        self.history.append(Step(tuple(axis.n for axis in axes), residual, step, self.seconds))
        self.show(axes, f"step {len(self.history)}")

    def close(self) -> None:
        if self._bar is not None:
            self._bar.close()


def free_bytes(device: torch.device) -> int:
    if device.type == "cuda":
        cached = torch.cuda.memory_reserved(device) - torch.cuda.memory_allocated(device)
        return torch.cuda.mem_get_info(device)[0] + cached
    free = psutil.virtual_memory().available
    # A container may be allowed less than the machine has.
    for limit in map(
        Path, ("/sys/fs/cgroup/memory.max", "/sys/fs/cgroup/memory/memory.limit_in_bytes")
    ):
        if limit.exists() and (text := limit.read_text().strip()).isdigit():
            free = min(free, int(text) - psutil.Process().memory_info().rss)
    return free


def needed_bytes(parts: Splitting) -> float:
    """The factor, the work of assembling it, the axes' matrices, and vectors on the finer grid."""
    factor = parts.count * parts.size**2
    assembly = 12 * factor / (parts.fields**2 * parts.axes[parts.lead].n)
    matrices = sum(40 * axis.n**2 for axis in parts.axes)
    return 8 * (
        factor + assembly + matrices + 40 * 1.5 ** len(parts.axes) * parts.count * parts.size
    )


def check_size(parts: Splitting, device: torch.device) -> None:
    needed, free = needed_bytes(parts), free_bytes(device)
    if needed > free:
        raise MemoryError(
            f"the grid {describe(parts.axes)} needs {needed / 1e9:,.1f} GB to solve for "
            f"{parts.size:,} coupled unknowns, and {free / 1e9:,.1f} GB are free. Use fewer nodes: "
            "a smooth solution seldom needs more than 100 along an axis."
        )


def warn_if_slow(parts: Splitting) -> None:
    if parts.flops > _SLOW_FLOPS:
        warnings.warn(
            f"the grid {describe(parts.axes)} couples {parts.size:,} unknowns, so a factorisation "
            f"takes {parts.flops:.0e} operations: minutes on a laptop. Fewer nodes may be enough.",
            stacklevel=4,
        )
