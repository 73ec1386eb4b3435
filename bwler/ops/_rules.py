"""The four registered ops, and their derivatives.

Evaluation is linear in the values, and `scatter` is its adjoint. Its derivative in a coordinate is
the evaluation of a derivative, which `along` supplies. Each rule below is written in these same
ops, so derivatives of every order follow, and none divides by the distance to a node.
"""

from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import torch
from torch import Tensor

from bwler._torch_internals import is_plain
from bwler.axes import Axis
from bwler.axes._axis import from_keys, keys
from bwler.ops import _interpolation, _lines, _rows
from bwler.ops._memory import dense
from bwler.ops._register import register

Pair = tuple[Tensor | None, Tensor | None]


class _Direction(NamedTuple):
    dim: int
    axis: Axis
    grid: str  # holds a derivative along the axis

    def differentiate(self, values: Tensor, transposed: bool = False) -> Tensor:
        line_map = self.axis._derivative_map(1)
        if line_map is None:
            return values
        return along(values, self.dim, self.axis._key, *line_map, transposed)


def _directions(axes: str) -> Iterator[_Direction]:
    grid = from_keys(axes)
    for k, axis in enumerate(grid):
        target = *grid[:k], axis._derivative_axis(1), *grid[k + 1 :]
        yield _Direction(k - len(grid), axis, keys(target))


def _slopes(values: Tensor, points: Tensor, axes: str) -> Tensor:
    """The derivative along each axis at the points, with shape (G, d, B, M)."""
    parts = [(direction.differentiate(values), direction.grid) for direction in _directions(axes)]
    if any(grid != parts[0][1] for _, grid in parts):
        return torch.stack([evaluate(part, points, grid, None) for part, grid in parts], 1)
    # As one batch, they share the work on the points.
    slopes = evaluate(torch.cat([part for part, _ in parts], 1), points, parts[0][1], None)
    return slopes.view(slopes.shape[0], len(parts), values.shape[1], slopes.shape[2])


def is_last_derivative(*tensors: Tensor) -> bool:
    """In a backward pass, whether nothing will differentiate or trace what is made of these."""
    return not torch.is_grad_enabled() and is_plain(*tensors)


def _points_gradient(values: Tensor, samples: Tensor, points: Tensor, axes: str) -> Tensor:
    """The gradient in the points of <samples, evaluate(values, points)>."""
    if is_last_derivative(values, samples, points) and _interpolation.fuses_gradient(
        axes, samples.shape, samples
    ):
        _interpolation.check_triple(values, samples, points, axes)
        return _interpolation.points_gradient(
            dense(values), dense(samples), dense(points), samples.shape, axes
        )
    products = _slopes(values, points, axes) * samples.unsqueeze(1)
    return (products.squeeze(2) if samples.shape[1] == 1 else products.sum(2)).transpose(1, 2)


def _total(terms: list[Tensor]) -> Tensor:
    return sum(terms[1:], terms[0])


def evaluate_backward(
    grad: Tensor, needs: tuple[bool, ...], values: Tensor, points: Tensor, axes: str, _: Any
) -> Pair:
    return (
        scatter(grad, points, axes) if needs[0] else None,
        _points_gradient(values, grad, points, axes) if needs[1] else None,
    )


def _evaluate_jvp(tangents: Pair, values: Tensor, points: Tensor, axes: str, _: Any) -> Tensor:
    change, motion = tangents
    terms = [] if change is None else [evaluate(change, points, axes, None)]
    if motion is not None:
        terms.append((_slopes(values, points, axes) * motion.transpose(1, 2).unsqueeze(2)).sum(1))
    return _total(terms)


def _scatter_backward(
    grad: Tensor, needs: tuple[bool, ...], samples: Tensor, points: Tensor, axes: str
) -> Pair:
    return (
        evaluate(grad, points, axes, None) if needs[0] else None,
        _points_gradient(grad, samples, points, axes) if needs[1] else None,
    )


def _scatter_jvp(tangents: Pair, samples: Tensor, points: Tensor, axes: str) -> Tensor:
    change, motion = tangents
    terms = [] if change is None else [scatter(change, points, axes)]
    if motion is not None:
        for direction in _directions(axes):
            moved = samples * motion.select(-1, direction.dim).unsqueeze(1)
            terms.append(direction.differentiate(scatter(moved, points, direction.grid), True))
    return _total(terms)


def _basis_slopes(points: Tensor, axis: str) -> Tensor:
    (direction,) = _directions(axis)
    return direction.differentiate(basis(points, direction.grid, None), True)


def _map_over(
    op: Callable[..., Tensor], dims: Any, data: Tensor, points: Tensor, *options: Any
) -> tuple[Tensor, int]:
    """A mapped dimension joins the batch if the points are shared, and otherwise the groups."""
    if dims[1] is None:
        data = data.movedim(dims[0], 1)
        return op(data.flatten(1, 2), points, *options).unflatten(1, data.shape[1:3]), 1
    points = points.movedim(dims[1], 0)
    data = data.expand(len(points), *data.shape) if dims[0] is None else data.movedim(dims[0], 0)
    return op(data.flatten(0, 1), points.flatten(0, 1), *options).unflatten(0, data.shape[:2]), 0


def _evaluate_vmap(
    _: Any, dims: Any, values: Tensor, points: Tensor, *options: Any
) -> tuple[Tensor, int]:
    if dims[0] is not None:
        return _map_over(evaluate, dims, values, points, *options)
    points = points.movedim(dims[1], 1)
    return evaluate(values, points.flatten(1, 2), *options).unflatten(2, points.shape[1:3]), 2


def _along_vmap(_: Any, dims: Any, values: Tensor, dim: int, *options: Any) -> tuple[Tensor, int]:
    return along(values.movedim(dims[0], 0), dim if dim < 0 else dim + 1, *options), 0


evaluate: Callable[..., Tensor] = register(
    "evaluate(Tensor values, Tensor points, str axes, float? epsilon) -> Tensor",
    kernel=_interpolation.evaluate,
    fake=_interpolation.new_samples,
    vmap=_evaluate_vmap,
    backward=evaluate_backward,
    jvp=_evaluate_jvp,
)

scatter: Callable[..., Tensor] = register(
    "scatter(Tensor samples, Tensor points, str axes) -> Tensor",
    kernel=_interpolation.scatter,
    fake=_interpolation.new_values,
    vmap=lambda _, dims, *args: _map_over(scatter, dims, *args),
    backward=_scatter_backward,
    jvp=_scatter_jvp,
)

basis: Callable[..., Tensor] = register(
    "basis(Tensor points, str axis, float? epsilon) -> Tensor",
    kernel=_rows.basis,
    fake=_rows.new_rows,
    vmap=lambda _, dims, *args: (basis(*args), dims[0]),
    backward=lambda grad, _, x, axis, __: ((grad * _basis_slopes(x, axis)).sum(-1),),
    jvp=lambda tangents, x, axis, _: _basis_slopes(x, axis) * tangents[0].unsqueeze(-1),
)

along: Callable[..., Tensor] = register(
    "along(Tensor values, int dim, str axis, str name, int order, bool transposed) -> Tensor",
    kernel=_lines.along,
    fake=_lines.new_lines,
    vmap=_along_vmap,
    backward=lambda grad, _, __, *args: (along(grad, *args[:-1], not args[-1]),),
    jvp=lambda tangents, _, *args: along(tangents[0], *args),
    linear=True,
)
