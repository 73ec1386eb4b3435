"""Timing that survives a noisy machine: rivals take turns, and medians are compared."""

import platform
import statistics
import time
from collections.abc import Callable, Sequence

import torch

from bwler.cli import _build


def seconds(run: Callable[[], object], device: str = "cpu", calls: int = 1) -> float:
    """The time of one call, averaged over `calls` in a row."""
    if device == "cuda":
        start, end = (torch.cuda.Event(enable_timing=True) for _ in range(2))
        start.record()
        for _ in range(calls):
            run()
        end.record()
        end.synchronize()
        return start.elapsed_time(end) / 1e3 / calls
    begun = time.perf_counter()
    for _ in range(calls):
        run()
    return (time.perf_counter() - begun) / calls


def race(rivals: Sequence[Callable[[], object]], device: str, rounds: int) -> list[float]:
    """Each rival's median time. In a round, each runs for about 20 ms, or else once."""
    for run in rivals:
        run()
    calls = [max(1, int(0.02 / seconds(run, device))) for run in rivals]
    times = [
        [seconds(run, device, count) for run, count in zip(rivals, calls, strict=True)]
        for _ in range(rounds)
    ]
    return [statistics.median(column) for column in zip(*times, strict=True)]


def machine(device: str = "cpu") -> str:
    cpu = _build()["cpu"]
    where = f"{platform.machine()} {cpu['isa']}, {cpu['threads']} threads"
    return (
        f"{torch.cuda.get_device_name() if device == 'cuda' else where}, torch {torch.__version__}"
    )
