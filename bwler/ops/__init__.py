"""Barycentric interpolation and spectral differentiation, as differentiable torch ops.

The grid is the last d dimensions of `values`, and any dimensions before them are a batch. Without
`axes`, each of the d is Chebyshev on [-1, 1]. The ops compute in float32 or float64. They round
the result of float16 or bfloat16 inputs back to that, and treat complex values as two real ones.
"""

from collections.abc import Sequence

from torch import Tensor

from bwler import _calls
from bwler._calls import Axes, Deriv, Outside
from bwler.axes import Axis
from bwler.ops import _shortcut
from bwler.ops._backend import BACKEND as _BACKEND

__all__ = [
    "bary_basis",
    "bary_interp",
    "bary_interp_grid",
    "differentiate",
    "from_coeffs",
    "integrate",
    "to_coeffs",
]


def bary_interp(
    values: Tensor,
    points: Tensor,
    axes: Axes = None,
    deriv: Deriv = None,
    *,
    outside: Outside = "raise",
) -> Tensor:
    """Evaluates the interpolant of `values`, or one of its derivatives, at scattered points.

    The result is differentiable to any order in `values` and `points`, also exactly at a node.

    Args:
        values: Shape `(*batch, n1, ..., nd)`.
        points: Shape `(M, d)`, or `(*batch, M, d)` broadcast against the batch of `values`.
            With one axis it may be `(M,)`, or a scalar.
        axes: One axis for each grid dimension.
        deriv: The order of the derivative along each axis.
        outside: What a point gives that lies outside an interval by more than rounding:
            a `ValueError`, NaN, or the value at the nearest point inside.

    Returns:
        Shape `(*batch, M)`.
    """
    samples = _shortcut.bary_interp(values, points, axes, deriv, outside)
    if samples is not None:
        return samples
    return _calls.bary_interp(_BACKEND, values, points, axes, deriv, outside)


def bary_basis(points: Tensor, axis: Axis, deriv: int = 0, *, outside: Outside = "raise") -> Tensor:
    """The cardinal functions of one axis, or their derivatives, at points of any shape.

    `bary_basis(x, axis) @ values` is `bary_interp(values, x, axis)`. Use it where the values enter
    through a product of your own, as in a Kolmogorov-Arnold layer. It is differentiable to any
    order in `points`. `outside` is as for `bary_interp`.

    Returns:
        Shape `(*points.shape, axis.n)`.
    """
    return _calls.bary_basis(_BACKEND, points, axis, deriv, outside)


def bary_interp_grid(
    values: Tensor,
    coords: Sequence[Tensor],
    axes: Axes = None,
    deriv: Deriv = None,
    *,
    outside: Outside = "raise",
) -> Tensor:
    """`bary_interp` on the grid that has one vector of `coords` along each axis.

    It works one axis at a time, which is far cheaper than listing the grid's points.

    Returns:
        Shape `(*batch, m1, ..., md)`.
    """
    return _calls.bary_interp_grid(_BACKEND, values, coords, axes, deriv, outside)


def differentiate(values: Tensor, deriv: int | Sequence[int], axes: Axes = None) -> Tensor:
    """The interpolant's derivative at the nodes, with one order in `deriv` for each axis."""
    return _calls.differentiate(_BACKEND, values, deriv, axes)


def to_coeffs(values: Tensor, axes: Axes = None) -> Tensor:
    """The interpolant's coefficients, in the same shape and in the order that each axis states.

    Without `axes`, the grid is the last dimension alone.
    """
    return _calls.transform(_BACKEND, values, axes, "to_coeffs")


def from_coeffs(values: Tensor, axes: Axes = None) -> Tensor:
    """The inverse of `to_coeffs`: takes coefficients, and gives the values at the nodes."""
    return _calls.transform(_BACKEND, values, axes, "from_coeffs")


def integrate(values: Tensor, axes: Axes = None) -> Tensor:
    """The interpolant's integral over the axes, with the shape of the batch.

    Without `axes`, the grid is the last dimension alone.
    """
    return _calls.transform(_BACKEND, values, axes, "integral")
