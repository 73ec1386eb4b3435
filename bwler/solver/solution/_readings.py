"""Notes what a loss has read of a solution, so that the backward pass can read it on other meshes.

The gradient in a solution's coefficients would not do. It says nothing of a change that is too fine
for their mesh.
"""

import threading
import types
from collections.abc import Callable
from typing import Any, NamedTuple

import torch
from torch import Tensor

from bwler._torch_internals import backward_pass, in_transform
from bwler.pde._chain import shifted
from bwler.pde._substitutes import changing, is_substituting
from bwler.solver._thresholds import ROUGH
from bwler.solver.mesh._mapping import Orders
from bwler.solver.solution._fields import Fields

Reading = Callable[[Fields], Tensor]


class Load(NamedTuple):
    """A reading, with the value that it had and the gradient of the loss in that.

    Attributes:
        source: The fields that gave the value.
    """

    reading: Reading
    value: Tensor
    weights: Tensor
    source: Fields | None = None

    @torch.no_grad()
    def has_changed(self) -> bool:
        if self.source is None:
            return False
        with changing(None):
            gaps = self.reading(self.source.detached()) - self.value
        return bool(gaps.abs().sum() > ROUGH * self.value.abs().sum())


class Loads:
    """Those of the backward passes that are under way.

    Attributes:
        are_all: Whether nothing has read the solution in a way that cannot be noted.
    """

    def __init__(self) -> None:
        self.are_all = True
        self._by_thread: dict[int, tuple[int, list[Load]]] = {}

    def _current(self) -> list[Load]:
        """A pass that has failed, or that never reached the solve, leaves none to the next."""
        thread = threading.get_ident()
        if self._by_thread.get(thread, (None,))[0] != backward_pass():
            self._by_thread[thread] = backward_pass(), []
        return self._by_thread[thread][1]

    def add(self, load: Load) -> None:
        self._current().append(load)

    def taken(self) -> list[Load]:
        loads = self._current()
        del self._by_thread[threading.get_ident()]
        return loads


class _Noted(torch.autograd.Function):
    @staticmethod
    def forward(ctx: Any, value: Tensor, reading: Reading, loads: Loads) -> Tensor:
        ctx.arguments = reading, value.detach(), loads
        return value.clone()

    @staticmethod
    def backward(ctx: Any, grad: Tensor) -> Any:
        reading, value, loads = ctx.arguments
        loads.are_all &= not torch.is_grad_enabled()  # a later pass would go round this one
        loads.add(Load(reading, value, grad.detach()))
        return grad, None, None


class _InPoints(torch.autograd.Function):
    """Zero, as a function of some points that has the slopes of a solution there."""

    @staticmethod
    def forward(ctx: Any, points: Tensor, like: Tensor, slope: Callable[..., Tensor]) -> Tensor:
        ctx.save_for_backward(points)
        ctx.slope = slope
        return torch.zeros_like(like)

    @staticmethod
    def backward(ctx: Any, grad: Tensor) -> Any:
        (points,) = ctx.saved_tensors
        slopes = [(grad * ctx.slope(points, k)).sum(-1) for k in range(points.shape[-1])]
        return torch.stack(slopes, -1).to(points.dtype), None, None


class Reader(NamedTuple):
    """Reads some of the fields that one solve has found.

    Attributes:
        part: From all of those fields, to the ones that it reads.
    """

    loads: Loads
    part: Callable[[Fields], Fields] = lambda fields: fields

    def within(self, part: Callable[[Fields], Fields]) -> "Reader":
        outer = self.part
        return Reader(self.loads, lambda fields: part(outer(fields)))

    def _can_note(self) -> bool:
        """Another solve's residual, and a transform, read the coefficients as they are."""
        can_note = not (in_transform() or is_substituting())
        self.loads.are_all &= can_note or not torch.is_grad_enabled()
        return can_note and torch.is_grad_enabled()

    def noted(self, value: Tensor, reading: Reading) -> Tensor:
        if not self._can_note():
            return value
        part = self.part
        return _Noted.apply(value, lambda fields: reading(part(fields)), self.loads)

    def at(self, fields: Fields, points: Tensor, orders: Orders) -> Tensor:
        if not self._can_note():
            return fields(points, orders)
        x = points.detach().clone()
        value = self.noted(fields(x, orders), lambda other: other(x, orders))
        if not points.requires_grad:
            return value

        def slope(points: Tensor, k: int) -> Tensor:
            return self.at(fields, points, shifted((0, orders), k)[1])

        return value + _InPoints.apply(points, value.detach(), slope)


def as_it_is_now(function: Any) -> Any:
    """A copy of a function that keeps the variables around it, as those of a loop, as they are."""
    if not isinstance(function, types.FunctionType):
        return function
    cells = tuple(map(_copy_of_cell, function.__closure__ or ()))
    new = types.FunctionType(function.__code__, {**function.__globals__}, closure=cells)
    new.__defaults__, new.__kwdefaults__ = function.__defaults__, function.__kwdefaults__
    return new


def _copy_of_cell(cell: types.CellType) -> types.CellType:
    try:
        return types.CellType(cell.cell_contents)
    except ValueError:  # it is still empty
        return cell
