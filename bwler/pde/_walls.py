"""Keeps a condition or an integral to one face of a box that serves as a shape."""

from collections.abc import Callable
from typing import Any

import numpy as np
import torch
from torch import Tensor

from bwler.geometry._shapes import Place
from bwler.pde._residual import Function
from bwler.pde._state import State

Where = Callable[[Any], Tensor]


def _is_on(place: Place, state: State) -> Tensor:
    names = state._domain.names
    columns = [getattr(state, names[k]) for k in state._domain.space]
    x = np.stack([column.numpy(force=True) for column in columns], 1)
    return torch.from_numpy(place.is_on_wall(x)).to(columns[0].device)


def where_on(place: Place, where: Where | None) -> Where | None:
    if place.wall is None:
        return where
    return lambda state: _is_on(place, state) & (True if where is None else where(state))


def _masked(outputs: Any, mask: Tensor) -> Any:
    if isinstance(outputs, tuple | list):
        return [_masked(output, mask) for output in outputs]
    return torch.where(mask, outputs, 0 * mask.double())


def integrand_on(place: Place | None, f: Function) -> Function:
    if place is None or place.wall is None or not callable(f):
        return f
    return lambda state: _masked(f(state), _is_on(place, state))
