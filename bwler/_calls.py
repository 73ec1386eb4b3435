"""What `bwler.ops` and `bwler.reference` have in common: arguments, shapes and dtypes.

Each op is reduced here to the three primitives of a `Backend`, on real tensors of one dtype.
"""

import math
import operator
from collections.abc import Callable, Sequence
from typing import Any, Literal, NamedTuple

import torch
from torch import Tensor

from bwler.axes import Axis, Chebyshev
from bwler.axes._axis import is_whole

# Beyond this order, a derivative overflows or is zero on all but the smallest axes.
_MOST_ORDER = 512

Axes = Axis | Sequence[Axis] | None
Deriv = int | Sequence[int] | None
Outside = Literal["raise", "nan", "clamp"]
LineMap = Literal[
    "derivative",
    "exact_derivative",
    "coeffs_derivative",
    "stencil",
    "to_coeffs",
    "from_coeffs",
    "integral",
]


class Backend(NamedTuple):
    """
    `evaluate(values, points, axes, epsilon)` maps `(G, B, n1..nd)` at `(G, M, d)` to `(G, B, M)`.
    It raises for a point that lies outside by more than a relative rounding error of `epsilon`.

    `along(values, dim, axis, name, order)` applies a linear map along one dimension.
    "exact_derivative" gives values on `axis._derivative_axis(order)`, "coeffs_derivative" takes and
    gives coefficients, "stencil" takes finite differences, and "integral" gives one number.

    `basis(points, axis, order, epsilon)` gives a derivative of the cardinal functions, with shape
    `(*points.shape, n)`. It raises as `evaluate` does.
    """

    evaluate: Callable[[Tensor, Tensor, tuple[Axis, ...], float | None], Tensor]
    along: Callable[[Tensor, int, Axis, LineMap, int], Tensor]
    basis: Callable[[Tensor, Axis, int, float | None], Tensor]


Step = tuple[int, Axis, LineMap, int]  # the arguments of `along`, after the values
_HALVES = (torch.float16, torch.bfloat16)
_OUTSIDE = 'pass outside="nan" or outside="clamp"'


def outside_error(value: float, k: int, axis: Axis, remedy: str = _OUTSIDE) -> ValueError:
    return ValueError(
        f"the coordinate {value!r} lies outside axis {k}, [{axis.lower!r}, {axis.upper!r}]. "
        f"Check the order of the columns and the bounds, or {remedy}."
    )


def is_outside(x: Tensor, axis: Axis, epsilon: float) -> Tensor:
    slack = axis._slack(epsilon)
    return (x < axis.lower - slack) | (x > axis.upper + slack)


def check_range(x: Tensor, k: int, axis: Axis, epsilon: float, remedy: str = _OUTSIDE) -> None:
    """Raises for the first of these coordinates that lies outside `axis`, the grid's k-th."""
    if not axis.periodic and len(offenders := x[is_outside(x, axis, epsilon)]):
        raise outside_error(offenders[0].item(), k, axis, remedy)


def as_axes(axes: Axis | Sequence[Axis]) -> tuple[Axis, ...]:
    found = tuple(axes) if isinstance(axes, (tuple, list)) else (axes,)
    for axis in found or (None,):
        if not isinstance(axis, Axis):
            raise TypeError(f"axes must be such as Chebyshev(n) or Fourier(n), got {axes!r}")
    return tuple([axis._constant() for axis in found]) if torch.compiler.is_compiling() else found


def as_orders(deriv: Deriv, d: int | None = None) -> tuple[int, ...]:
    if deriv is None and d is not None:
        return (0,) * d
    if hasattr(deriv, "tolist"):
        deriv = deriv.tolist()  # type: ignore[union-attr]
    given: tuple[Any, ...] = tuple(deriv) if isinstance(deriv, (tuple, list)) else (deriv,)
    for order in given:
        if not is_whole(order) or order < 0:
            raise ValueError(f"deriv must hold whole numbers that are 0 or more, got {deriv!r}")
        if order > _MOST_ORDER:
            raise ValueError(
                f"deriv is at most {_MOST_ORDER} along an axis, got {deriv!r}. For a higher "
                "derivative, work on the coefficients from to_coeffs"
            )
    if d is not None and len(given) != d:
        raise ValueError(f"deriv needs one order for each of the {d} axes, got {deriv!r}")
    return tuple([operator.index(order) for order in given])


def axes_for(shape: torch.Size, axes: Axes, d: int) -> tuple[Axis, ...]:
    """The axes of values of this shape: those given, or `d` default ones."""
    if axes is None:
        if not 1 <= d <= len(shape):
            raise ValueError(
                f"the other arguments describe {d} axes, but values has shape "
                f"{tuple(shape)}. Points are (M, d), and the grid is values' last d sizes."
            )
        return tuple([Chebyshev(n) for n in shape[-d:]])
    found = as_axes(axes)
    sizes = tuple([axis.n for axis in found])
    if tuple(shape[-len(sizes) :]) != sizes:
        raise ValueError(
            f"values must end in the axes' node counts {sizes}, got shape {tuple(shape)}"
        )
    return found


def _grid(values: Tensor, axes: Axes, d: int) -> tuple[Axis, ...]:
    if not isinstance(values, Tensor):
        raise TypeError(
            f"values must be a tensor, got {type(values).__name__}; use torch.as_tensor"
        )
    if values.layout != torch.strided:
        raise TypeError(f"values must be dense, got {values.layout}; use .to_dense()")
    return axes_for(values.shape, axes, d)


def check_outside(outside: Outside) -> Outside:
    if outside not in ("raise", "nan", "clamp"):
        raise ValueError(f'outside must be "raise", "nan" or "clamp", got {outside!r}')
    return outside


def _precision(*tensors: Tensor) -> torch.dtype:
    """The real dtype of the result."""
    dtype = tensors[0].dtype
    for tensor in tensors:
        if tensor.dtype.is_floating_point and tensor.dtype.itemsize < 2:
            raise TypeError(
                f"bwler takes floats of 16 bits or more, got {tensor.dtype}; use .float()"
            )
        if tensor.dtype != dtype:
            dtype = torch.promote_types(dtype, tensor.dtype)
    if dtype.is_complex:
        return {4: torch.float16, 8: torch.float32, 16: torch.float64}[dtype.itemsize]
    return dtype if dtype.is_floating_point else torch.float64


def _working(dtype: torch.dtype) -> torch.dtype:
    """The dtype in which such a result is computed."""
    return torch.float32 if dtype in _HALVES else dtype


def _cast(tensor: Tensor, dtype: torch.dtype) -> Tensor:
    return tensor if tensor.dtype == dtype else tensor.to(dtype)  # which is faster than asking


def _in_real_parts(values: Tensor, dtype: torch.dtype, op: Callable[[Tensor], Tensor]) -> Tensor:
    def apply(part: Tensor) -> Tensor:
        return _cast(op(_cast(part, _working(dtype))), dtype)

    if values.is_complex():
        return torch.complex(apply(values.real), apply(values.imag))
    return apply(values)


def _as_points(points: Any, values: Tensor | None, name: str) -> Tensor:
    if not isinstance(points, Tensor):
        # Python's floats are doubles, whatever torch's default dtype is.
        dtype = torch.float64 if values is None else _working(_precision(values))
        points = torch.as_tensor(
            points,
            dtype=None if hasattr(points, "dtype") else dtype,
            device=None if values is None else values.device,
        )
    if points.is_complex() or points.layout != torch.strided:
        raise TypeError(f"{name} must be real and dense, got {points.dtype}, {points.layout}")
    if values is not None and points.device != values.device:
        raise ValueError(
            f"values are on {values.device} and {name} on {points.device}; move one with .to()"
        )
    return points


def rounding(points: Tensor, dtype: torch.dtype) -> float:
    """The relative error that the points may have, once they are in `dtype`."""
    if points.dtype in _HALVES:
        # An axis allows four times this, and four roundings of bfloat16 would be 3% of a bound.
        return torch.finfo(points.dtype).eps / 4
    own = torch.finfo(points.dtype).eps if points.is_floating_point() else 0.0
    return max(own, torch.finfo(dtype).eps)


def _clamped(x: Tensor, axis: Axis, epsilon: float) -> tuple[Tensor, Tensor]:
    """The coordinates with those outside moved to the nearest end, and which those are."""
    if axis.periodic:
        return x, torch.zeros_like(x, dtype=torch.bool)
    beyond = is_outside(x, axis, epsilon)
    return torch.where(beyond, x.detach().clamp(axis.lower, axis.upper), x), beyond


def derivative_steps(
    axes: tuple[Axis, ...], orders: tuple[int, ...]
) -> tuple[list[Step], tuple[Axis, ...]]:
    """The maps from an interpolant's values to its derivative's, and the axes that hold those.

    These are what `evaluate` takes, so a spline needs its steps for orders of zero too.
    """
    steps: list[Step] = []
    targets = list(axes)
    for k, (axis, order) in enumerate(zip(axes, orders, strict=True)):
        if order and axis._has_stencil:
            steps.append((k - len(axes), axis, "stencil", order))
            continue
        targets[k] = axis._derivative_axis(order)
        line_map: Any = axis._derivative_map(order)
        if line_map is not None:
            steps.append((k - len(axes), axis, line_map[0], line_map[1]))
    return steps, tuple(targets)


def _batch_dims(
    of_values: tuple[int, ...], of_points: tuple[int, ...]
) -> tuple[list[int], list[int], list[int]]:
    """Lists the batch dimensions of both tensors, of the values alone and of the points alone."""
    in_both, in_values, in_points = [], [], []
    for k in range(len(of_points)):
        if of_points[k] == 1:
            in_values.append(k)
        elif of_values[k] == 1:
            in_points.append(k)
        elif of_values[k] == of_points[k]:
            in_both.append(k)
    return in_both, in_values, in_points


def _broadcast(
    backend: Backend, values: Tensor, points: Tensor, axes: tuple[Axis, ...], epsilon: float | None
) -> Tensor:
    """Evaluates with broadcasting, but repeats neither the values nor the cardinal functions."""
    d, count = len(axes), points.shape[-2]
    grid, batch = values.shape[-d:], values.shape[:-d]
    if points.ndim == 2:
        flat = values.reshape(1, math.prod(batch), *grid)
        return backend.evaluate(flat, points.unsqueeze(0), axes, epsilon).view(*batch, count)

    rank = max(len(batch), points.ndim - 2)
    of_values = (1,) * (rank - len(batch)) + tuple(batch)
    of_points = (1,) * (rank + 2 - points.ndim) + tuple(points.shape[:-2])
    in_both, in_values, in_points = _batch_dims(of_values, of_points)
    order = in_both + in_values + in_points
    if len(order) != rank:
        raise ValueError(
            f"the batch of the values, {tuple(batch)}, does not broadcast with that of the points, "
            f"{tuple(points.shape[:-2])}"
        )
    sizes = [of_values[k] if of_points[k] == 1 else of_points[k] for k in range(rank)]
    groups, lines, sets = [
        math.prod([sizes[k] for k in dims]) for dims in (in_both, in_values, in_points)
    ]
    values = values.reshape(*of_values, *grid).permute(*order, *range(rank, rank + d))
    points = points.reshape(*of_points, count, d).permute(*order, rank, rank + 1)
    samples = backend.evaluate(
        values.reshape(groups, lines, *grid), points.reshape(groups, sets * count, d), axes, epsilon
    )
    samples = samples.view(*[sizes[k] for k in order], count)
    return samples.permute(*[order.index(k) for k in range(rank)], rank).contiguous()


def _sample(
    backend: Backend,
    values: Tensor,
    points: Tensor,
    axes: tuple[Axis, ...],
    orders: tuple[int, ...],
    outside: Outside,
) -> Tensor:
    """Real values at points `(*batch, M, d)`, of which only the points may have another dtype."""
    check_outside(outside)
    epsilon, points = rounding(points, values.dtype), _cast(points, values.dtype)
    steps, axes = derivative_steps(axes, orders)
    for step in steps:
        values = backend.along(values, *step)
    if outside == "raise":
        return _broadcast(backend, values, points, axes, epsilon)

    columns = [_clamped(points[..., k], axis, epsilon) for k, axis in enumerate(axes)]
    samples = _broadcast(backend, values, torch.stack([x for x, _ in columns], -1), axes, None)
    if outside == "clamp":
        return samples
    return samples.masked_fill(torch.stack([beyond for _, beyond in columns]).any(0), math.nan)


def bary_basis(backend: Backend, points: Any, axis: Axis, deriv: int, outside: Outside) -> Tensor:
    if not isinstance(axis, Axis):
        raise TypeError(f"bary_basis takes one axis, such as Chebyshev(n), got {axis!r}")
    (axis,), (order,) = as_axes(axis), as_orders(deriv, 1)
    points = _as_points(points, None, "points")
    dtype = _precision(points)
    epsilon, x = rounding(points, _working(dtype)), _cast(points, _working(dtype))
    if check_outside(outside) == "raise":
        return _cast(backend.basis(x, axis, order, epsilon), dtype)
    x, beyond = _clamped(x, axis, epsilon)
    rows = _cast(backend.basis(x, axis, order, None), dtype)
    return rows if outside == "clamp" else rows.masked_fill(beyond.unsqueeze(-1), math.nan)


def bary_interp(
    backend: Backend, values: Tensor, points: Any, axes: Axes, deriv: Deriv, outside: Outside
) -> Tensor:
    if not isinstance(values, Tensor):
        _grid(values, axes, 1)
    typed, points = hasattr(points, "dtype"), _as_points(points, values, "points")
    shape = tuple(points.shape)
    if points.ndim < 2:
        points = points.reshape(points.numel(), 1)
    found = _grid(values, axes, points.shape[-1])
    if points.shape[-1] != len(found):
        raise ValueError(
            f"points need one column for each axis, so shape (M, {len(found)}); got {shape}"
        )
    orders = as_orders(deriv, len(found))
    samples = _in_real_parts(
        values,
        _precision(values, points) if typed else _precision(values),
        lambda part: _sample(backend, part, points, found, orders, outside),
    )
    return samples if shape else samples.squeeze(-1)


def bary_interp_grid(
    backend: Backend, values: Tensor, coords: Any, axes: Axes, deriv: Deriv, outside: Outside
) -> Tensor:
    if getattr(coords, "ndim", None) == 1:
        coords = [coords]
    found = _grid(values, axes, len(coords))
    vectors = [_as_points(vector, values, "coords") for vector in coords]
    if len(vectors) != len(found) or any(vector.ndim != 1 for vector in vectors):
        raise ValueError(
            f"coords needs one vector for each of the {len(found)} axes, got the shapes "
            f"{[tuple(vector.shape) for vector in vectors]}"
        )
    orders = as_orders(deriv, len(found))

    def sample(part: Tensor) -> Tensor:
        # Each pass brings the first grid dimension to the end, so d passes restore the order.
        for k, axis in enumerate(found):
            lines, x = part.movedim(-len(found), -1), vectors[k].unsqueeze(-1)
            try:
                part = _sample(backend, lines, x, (axis,), (orders[k],), outside)
            except ValueError as error:
                raise ValueError(str(error).replace("axis 0", f"axis {k}")) from None
        return part

    typed = [x for x, given in zip(vectors, coords, strict=True) if hasattr(given, "dtype")]
    return _in_real_parts(values, _precision(values, *typed), sample)


def _along_each(backend: Backend, values: Tensor, steps: list[Step]) -> Tensor:
    def apply(part: Tensor) -> Tensor:
        for step in steps:
            part = backend.along(part, *step)
        return part if steps else part.clone()

    return _in_real_parts(values, _precision(values), apply)


def differentiate(backend: Backend, values: Tensor, deriv: Deriv, axes: Axes) -> Tensor:
    found = _grid(values, axes, len(as_orders(deriv)))
    d, orders = len(found), as_orders(deriv, len(found))
    names: list[LineMap] = ["stencil" if axis._has_stencil else "derivative" for axis in found]
    return _along_each(
        backend, values, [(k - d, found[k], names[k], orders[k]) for k in range(d) if orders[k]]
    )


def transform(backend: Backend, values: Tensor, axes: Axes, name: LineMap) -> Tensor:
    found = _grid(values, axes, 1)
    d = len(found)
    result = _along_each(backend, values, [(k - d, found[k], name, 0) for k in range(d)])
    return result.reshape(values.shape[:-d]) if name == "integral" else result
