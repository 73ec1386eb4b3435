"""The substitutions of a sparse LU as dense products, for many right-hand sides on any device."""

import functools
import math
from collections import defaultdict
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from bwler.solver._thresholds import PATIENCE
from bwler.solver.discretise._points import linearly


class _Stack(NamedTuple):
    """Fronts of one level and of about one size, padded with an entry that is always zero."""

    pivots: Tensor
    others: Tensor
    up: Tensor
    down: Tensor


def _stacked(fronts: Sequence[Sequence[np.ndarray]], spare: int, device: torch.device) -> _Stack:
    most = max(len(up) for _, up, _ in fronts)
    size = most + max(len(down) - len(up) for _, up, down in fronts)
    places = np.full((len(fronts), size), spare)
    ups = np.zeros((len(fronts), size, most))
    downs = np.zeros((len(fronts), most, size))
    for i, (own, up, down) in enumerate(fronts):
        count = len(up)
        rows = np.r_[:count, most : most + len(own) - count]
        places[i, rows] = own
        ups[i, rows, :count] = up.T
        downs[i, :count][:, rows] = down.T
    parts = places[:, :most].ravel(), places[:, most:].ravel(), ups, downs
    return _Stack(*(torch.from_numpy(x).to(device) for x in parts))


class Fronts:
    """Applies the inverse that the extension's `SparseLU` holds to each row of `(..., size)`."""

    def __init__(self, native: Any, size: int, device: torch.device) -> None:
        groups = defaultdict(list)
        for level, places, up, down in native.sweeps():
            groups[level, round(2 * math.log2(len(places)))].append((places, up, down))
        self._stacks = [_stacked(groups[key], size, device) for key in sorted(groups)]

    def _solve(self, rows: Tensor, is_transposed: bool) -> Tensor:
        """The transpose has the same two sweeps, each with the other's matrices transposed."""
        x = torch.nn.functional.pad(rows.reshape(-1, rows.shape[-1]).T, (0, 0, 0, 1)).contiguous()

        def taken(places: Tensor, fronts: int) -> Tensor:
            return x.index_select(0, places).view(fronts, len(places) // fronts, x.shape[1])

        for pivots, others, up, down in self._stacks:
            matrices = down.mT if is_transposed else up
            found = matrices @ taken(pivots, len(up))
            x.index_copy_(0, pivots, found[:, : up.shape[2]].flatten(0, 1))
            x.index_add_(0, others, found[:, up.shape[2] :].flatten(0, 1))
        for pivots, others, up, down in reversed(self._stacks):
            matrices = up.mT if is_transposed else down
            known = torch.cat([taken(pivots, len(up)), taken(others, len(up))], 1)
            x.index_copy_(0, pivots, (matrices @ known).flatten(0, 1))
        return x[:-1].T.contiguous().view(rows.shape)

    def __call__(self, rows: Tensor) -> Tensor:
        return _Substitution.apply(rows, self, False)


class _Substitution(torch.autograd.Function):
    @staticmethod
    def forward(ctx: Any, rows: Tensor, fronts: Fronts, is_transposed: bool) -> Tensor:
        ctx.arguments = fronts, not is_transposed
        return fronts._solve(rows, is_transposed)

    @staticmethod
    def backward(ctx: Any, grad: Tensor) -> Any:
        return _Substitution.apply(grad, *ctx.arguments), None, None


def substitution(native: Any, size: int, device: torch.device) -> Callable[[Tensor], Tensor]:
    """Gives the same map. On the CPU, the extension is the faster for a few rows."""
    fronts = functools.cache(lambda: Fronts(native, size, device))

    def natively(is_transposed: bool) -> Callable[[np.ndarray, int], np.ndarray]:
        return lambda x, threads: native.solve(x, is_transposed, threads)

    def solve(rows: Tensor) -> Tensor:
        if device.type != "cpu" or rows.numel() > PATIENCE * size:
            return fronts()(rows)
        return linearly(natively(False), natively(True), rows.reshape(-1, size)).view(rows.shape)

    return solve
