"""`bary_interp` for its commonest call, where reading the arguments would cost more than the sums.

That is plain tensors of one dtype, and one set of points. What follows from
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
from bwler._torch_internals import has_saving_hooks, is_plain, records_gradients
from bwler.axes import Uniform
from bwler.axes._axis import keys
from bwler.ops import _cpu, _devices, _paths, _rules
from bwler.ops._interpolation import (
    fuses_gradient,
    points_gradient,
    read,
    sample,
    spread,
    with_slopes,
)
from bwler.ops._lines import spline_coeffs
from bwler.ops._memory import DTYPES, dense

# Unless it is an error, a point outside means a second pass. Risk that only on so few
# numbers, and not on a GPU, for whose answer the host would have to wait.
_FEW = 1024
# From this many points on, one channel's slopes are found along with its values if a gradient in
# the points is wanted. They share most of their work, which backward would have to do again.
_MANY = 2048


class _Plan(NamedTuple):
    steps: list[tuple[Any, ...]]  # the arguments of `along` that take the derivative
    splines: list[tuple[int, Uniform]]  # the dimensions along which values become coefficients
    key: str
    epsilon: float
    result: tuple[int, ...]  # the shape that the caller gets
    values: tuple[int, ...]  # and the shapes of the registered op
    points: tuple[int, ...]
    samples: tuple[int, ...]
    is_eager: bool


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
        [(dim, a._key, name, k, False) for dim, a, name, k in steps if not isinstance(a, Uniform)],
        [(len(values) + dim, axis) for dim, axis, _, _ in steps if isinstance(axis, Uniform)],
        keys(grid),
        torch.finfo(dtype).eps,
        result=(*values[:-d], count),
        values=(1, batch, *[axis.n for axis in grid]),
        points=(1, count, d),
        samples=(1, batch, count),
        is_eager=batch == 1 and count >= _MANY and _paths.has_slope_kernel(grid),
    )


def _coeffs(values: Tensor, plan: _Plan) -> Tensor:
    """What the kernels read. All the axes share one new tensor, since a large one takes time."""
    if not plan.splines:
        return values
    values = dense(values)
    out = torch.empty_like(values)
    for dim, axis in plan.splines:
        values = spline_coeffs(values, dim, axis, False, out)
    return out


def _recorded_coeffs(values: Tensor, plan: _Plan, transposed: bool) -> Tensor:
    for dim, axis in plan.splines:
        values = _rules.along(values, dim, axis._key, "to_coeffs", 0, transposed)
    return values


def _evaluate(values: Tensor, points: Tensor, plan: _Plan) -> Tensor | None:
    if (
        _paths.fastest(plan.key, plan.samples, values.dtype, _devices.kernels_for(values), False)
        != "direct"
    ):
        shaped = values.reshape(plan.values), points.reshape(plan.points)
        samples, outside = sample(*shaped, plan.key, plan.epsilon)
        return None if outside else samples.resize_(plan.result)
    samples = values.new_empty(*plan.result)
    outside = read(dense(values), dense(points), samples, plan.samples, plan.key, plan.epsilon)
    return None if outside else samples


def _signature(values: Tensor, points: Tensor) -> tuple[Any, ...]:
    return values.shape, points.shape, values.dtype, points.dtype, values.device, points.device


def _in_values(grad: Tensor, values: Tensor, points: Tensor, plan: _Plan) -> Tensor:
    found = spread(grad, points, values.new_empty(values.shape), plan.samples, plan.key)
    for dim, axis in plan.splines:
        spline_coeffs(found, dim, axis, True, found)
    return found


def _by_the_rules(
    grad: Tensor, needs: tuple[bool, ...], values: Tensor, points: Tensor, plan: _Plan
) -> _rules.Pair:
    """The gradients through the registered ops, so that they have derivatives too."""
    coeffs = _recorded_coeffs(values, plan, False) if needs[1] else values
    shaped = coeffs.reshape(plan.values), points.reshape(plan.points)
    in_values, in_points = _rules.evaluate_backward(
        grad.reshape(plan.samples), needs, *shaped, plan.key, None
    )
    if in_values is not None:
        in_values = _recorded_coeffs(in_values.reshape(values.shape), plan, True)
    return in_values, None if in_points is None else in_points.reshape(points.shape)


class BwlerInterp(torch.autograd.Function):
    """The op `evaluate`, with the reshapes and the splines' solves around it, as one node."""

    @staticmethod
    def forward(ctx: Any, values: Tensor, points: Tensor, plan: _Plan) -> Tensor | None:
        ctx.plan, ctx.signature = plan, _signature(values, points)
        moves, coeffs = ctx.needs_input_grad[1], _coeffs(values, plan)
        if not (plan.is_eager and moves and values.is_cpu):
            ctx.save_for_backward(values, points, None, coeffs if moves and plan.splines else None)
            return _evaluate(coeffs, points, plan)
        shaped = dense(coeffs).view(plan.values), dense(points).view(plan.points[1:])
        samples, slopes = with_slopes(*shaped, plan.key, plan.epsilon) or (None, None)
        ctx.save_for_backward(values, points, slopes, None)
        return None if samples is None else samples.resize_(plan.result)

    @staticmethod
    def backward(ctx: Any, grad: Tensor) -> tuple[Tensor | None, ...]:
        values, points, slopes, coeffs = ctx.saved_tensors
        plan, needs = ctx.plan, ctx.needs_input_grad
        shape, key = plan.samples, plan.key
        # The signature changes if `.data` is assigned.
        is_last = (
            _rules.is_last_derivative(grad, values, points)
            and _signature(values, points) == ctx.signature
        )
        known = None
        if is_last and slopes is not None:
            known = torch.mul(slopes, grad.reshape(-1, 1), out=slopes.new_empty(slopes.shape))
            known, needs = known.view(points.shape), (needs[0], False)
        if (
            is_last
            and (not needs[1] or fuses_gradient(key, shape, grad))
            and _paths.fastest(key, shape, grad.dtype, _devices.kernels_for(grad), True) == "direct"
        ):
            grad, points = dense(grad), dense(points)
            if needs[1]:
                grid = dense(values) if coeffs is None else coeffs
                known = points_gradient(grid, grad, points, shape, key)
            return _in_values(grad, values, points, plan) if needs[0] else None, known, None
        in_values, in_points = _by_the_rules(grad, needs, values, points, plan)
        return in_values, in_points if known is None else known, None


# Function.apply adds only what torch.func needs, and takes as long as the kernel.
_record = super(torch.autograd.Function, BwlerInterp).apply


def _hashable(given: Any) -> Any:
    return tuple(given) if type(given) is list else given


def _may_retry(values: Tensor, points: Tensor, outside: Outside) -> bool:
    """Tells whether to risk the second pass that a point outside would need."""
    is_on_host = _devices.kernels_for(values) is _cpu
    return outside in ("nan", "clamp") and is_on_host and points.numel() <= _FEW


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
    if plan is None or not (outside == "raise" or _may_retry(values, points, outside)):
        return None
    is_recorded = (values.requires_grad or points.requires_grad) and records_gradients()
    if is_recorded and has_saving_hooks():  # `checkpoint` needs both its passes to save the same
        return None
    for step in plan.steps:
        values = _rules.along(values, *step)
    if is_recorded:
        return _record(values, points, plan)
    return _evaluate(_coeffs(values, plan), points, plan)
