"""`bary_interp` for its commonest call, where reading the arguments would cost more than the sums.

That is plain tensors of one dtype, one set of points, and the direct kernel. What follows from
their shapes is worked out once. Every other call, and every error, is left to the general path.
"""

import functools
import math
from typing import Any, NamedTuple

import torch
from torch import Tensor

from bwler import _calls
from bwler._calls import Axes, Deriv, Outside
from bwler._native import extension
from bwler._torch_internals import is_plain, records_gradients
from bwler.axes._axis import keys
from bwler.ops import _cpu, _devices, _paths, _rules
from bwler.ops._interpolation import fuses_gradient, points_gradient, read, spread
from bwler.ops._memory import DTYPES, dense

# Unless it is an error, a point outside means a second pass. Risk that only on so few
# numbers, and not on a GPU, for whose answer the host would have to wait.
_FEW = 1024


class _Plan(NamedTuple):
    steps: list[tuple[Any, ...]]  # the arguments of `along` that take the derivative
    key: str
    epsilon: float
    result: tuple[int, ...]  # the shape that the caller gets
    values: tuple[int, ...]  # and the shapes of the registered op
    points: tuple[int, ...]
    samples: tuple[int, ...]


@functools.lru_cache(maxsize=1024)
def _plan(
    values: torch.Size, points: torch.Size, dtype: torch.dtype, axes: Axes, deriv: Deriv
) -> _Plan | None:
    if len(points) not in (1, 2) or dtype not in DTYPES:
        return None
    count, d = (*points, 1)[:2]
    grid = _calls.axes_for(values, axes, d)
    if len(grid) != d or d > extension.max_dims:
        return None
    steps, grid = _calls.derivative_steps(grid, _calls.as_orders(deriv, d))
    batch = math.prod(values[:-d])
    return _Plan(
        [(dim, axis._key, name, order, False) for dim, axis, name, order in steps],
        keys(grid),
        torch.finfo(dtype).eps,
        result=(*values[:-d], count),
        values=(1, batch, *[axis.n for axis in grid]),
        points=(1, count, d),
        samples=(1, batch, count),
    )


def _evaluate(values: Tensor, points: Tensor, plan: _Plan) -> Tensor | None:
    samples = values.new_empty(*plan.result)
    outside = read(dense(values), dense(points), samples, plan.samples, plan.key, plan.epsilon)
    return None if outside else samples


def _signature(values: Tensor, points: Tensor) -> tuple[Any, ...]:
    return values.shape, points.shape, values.dtype, points.dtype, values.device, points.device


class BwlerInterp(torch.autograd.Function):
    """The op `evaluate` with the reshapes around it, as one node of the graph."""

    @staticmethod
    def forward(ctx: Any, values: Tensor, points: Tensor, plan: _Plan) -> Tensor | None:
        ctx.plan, ctx.signature = plan, _signature(values, points)
        ctx.save_for_backward(values, points)
        return _evaluate(values, points, plan)

    @staticmethod
    def backward(ctx: Any, grad: Tensor) -> tuple[Tensor | None, ...]:
        plan, needs, (values, points) = ctx.plan, ctx.needs_input_grad, ctx.saved_tensors
        shape, key = plan.samples, plan.key
        if (
            _rules.is_last_derivative(grad, values, points)
            and _signature(values, points) == ctx.signature  # unless `.data` has been assigned
            and (not needs[1] or fuses_gradient(key, shape, grad))
            and _paths.fastest(key, shape, grad.dtype, _devices.kernels_for(grad), True) == "direct"
        ):
            grad, values, points = dense(grad), dense(values), dense(points)
            return (
                spread(grad, points, torch.empty_like(values), shape, key) if needs[0] else None,
                points_gradient(values, grad, points, shape, key) if needs[1] else None,
                None,
            )
        shaped = values.reshape(plan.values), points.reshape(plan.points)
        grads = _rules.evaluate_backward(grad.reshape(shape), needs, *shaped, key, None)
        pairs = zip(grads, (values, points), strict=True)
        return *(g if g is None else g.reshape(x.shape) for g, x in pairs), None


# Function.apply adds only what torch.func needs, and takes as long as the kernel.
_record = super(torch.autograd.Function, BwlerInterp).apply


def _hashable(given: Any) -> Any:
    return tuple(given) if type(given) is list else given


def bary_interp(
    values: Tensor, points: Tensor, axes: Axes, deriv: Deriv, outside: Outside
) -> Tensor | None:
    """The result, or None if the general path must find it."""
    if (
        not is_plain(values, points)
        or values.dtype != points.dtype
        or values.device != points.device
    ):
        return None
    try:
        # Unlike the orders that it stands for, 1.0 would find the plan of 1.
        orders = None if deriv is None else _calls.as_orders(deriv)
        plan = _plan(values.shape, points.shape, values.dtype, _hashable(axes), orders)
    except (TypeError, ValueError):
        return None
    kernels = _devices.kernels_for(values)
    may_retry = outside in ("nan", "clamp") and kernels is _cpu and points.numel() <= _FEW
    if plan is None or not (outside == "raise" or may_retry):
        return None
    if _paths.fastest(plan.key, plan.samples, values.dtype, kernels, False) != "direct":
        return None
    for step in plan.steps:
        values = _rules.along(values, *step)
    if (values.requires_grad or points.requires_grad) and records_gradients():
        return _record(values, points, plan)
    return _evaluate(values, points, plan)
