"""Finds a residual that takes a number parameter as a whole, as with `s.a[0]` or `s.a.mean()`.

That is right for one sample, so no inspection objects. In a batch it would read the others' values.
"""

from collections.abc import Sequence
from dataclasses import replace

import torch
from torch import Tensor

from bwler.pde._jumps import constant_terms
from bwler.pde._residual import Residual
from bwler.pde._system import System


def _outputs(system: System, residual: Residual, chosen: Sequence[int], size: float) -> Tensor:
    """`(outputs, samples, points)`, for some samples at once and terms of about this size."""
    assert residual.example is not None
    face, points, normals = residual.example
    parameters = {
        name: x.holding(x.value[chosen]) if x.is_batch else x
        for name, x in system.parameters.items()
    }
    points = points.repeat(len(chosen), 1)
    normals = None if normals is None else normals.repeat(len(chosen), 1)
    own = replace(system, parameters=parameters)
    state = own.state(face, points, constant_terms(points, size), normals)
    return torch.stack(residual(state)).unflatten(1, (len(chosen), -1)).nan_to_num(0, 0, 0)


def _differs(system: System, residual: Residual, extremes: list[int], others: range) -> bool:
    for size in 0.0, 0.5:
        together = _outputs(system, residual, [*others, *extremes], size)
        for place, index in enumerate(extremes, len(others)):
            alone = _outputs(system, residual, [index], size)[:, 0]
            if (together[:, place] - alone).abs().max() > 1e-10 * alone.abs().max():
                return True
    return False


@torch.no_grad()
def mixing_among(system: System, residuals: Sequence[Residual]) -> Residual | None:
    """The first that gives a sample other values in the system's batch than it does alone."""
    numbers = [x.value for x in system.parameters.values() if x.is_batch and not x.axes]
    if not numbers or (count := len(numbers[0])) < 2:
        return None
    parts = (x.nan_to_num(0, 0, 0).real for x in numbers)
    extremes = sorted({0, count - 1, *(int(i) for x in parts for i in (x.argmin(), x.argmax()))})
    for residual in residuals:
        try:
            if _differs(system, residual, extremes, range(0, count, 1 + count // 200)):
                return residual
        except ValueError:  # it refuses some sample, which only a solve of that one can name
            return residual
    return None
