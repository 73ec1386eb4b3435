"""The ops of `bwler.ops` in plain PyTorch, with the same signatures.

They run on any device, and serve as the baseline of the benchmarks. Evaluation forms an `(M, n)`
matrix for each axis, so it needs far more memory than the native op.
"""

from collections.abc import Sequence

import torch
from torch import Tensor
from torch.nn.functional import pad

from bwler import _calls
from bwler._calls import Axes, Deriv, LineMap, Outside
from bwler._torch_internals import assert_async
from bwler.axes import Axis
from bwler.axes._axis import from_keys
from bwler.axes._spectral import Spectral
from bwler.axes._stencil import band

__all__ = [
    "bary_basis",
    "bary_interp",
    "bary_interp_grid",
    "differentiate",
    "from_coeffs",
    "integrate",
    "to_coeffs",
]


def _check_range(x: Tensor, k: int, key: str, epsilon: float) -> None:
    _calls.check_range(x, k, from_keys(key)[0], epsilon)


# As an op, the check gets the numbers themselves under any transform.
_LIBRARY = torch.library.Library("bwler", "FRAGMENT")
_LIBRARY.define("check_range(Tensor x, int k, str axis, float epsilon) -> ()")
_LIBRARY.impl("check_range", _check_range, "CompositeExplicitAutograd")
torch.library.register_fake("bwler::check_range", lambda *_: None, lib=_LIBRARY)
torch.library.register_vmap(
    "bwler::check_range",
    lambda _, __, *args: (torch.ops.bwler.check_range(*args), None),
    lib=_LIBRARY,
)


def _inside(x: Tensor, k: int, axis: Axis, epsilon: float | None) -> Tensor:
    """The coordinates moved onto the interval, with their derivatives left as they are."""
    if axis.periodic:
        return x
    if epsilon is not None and torch.compiler.is_compiling():
        outside = _calls.is_outside(x.detach(), axis, epsilon)
        assert_async(~outside.any(), f"a point lies outside axis {k}")
    elif epsilon is not None:
        torch.ops.bwler.check_range(x.detach(), k, axis._key, epsilon)
    return x + (x.clamp(axis.lower, axis.upper) - x).detach()


def _evaluate(
    values: Tensor, points: Tensor, axes: tuple[Axis, ...], epsilon: float | None
) -> Tensor:
    bases = [
        axis._cardinal_functions(_inside(points[..., k], k, axis, epsilon))
        for k, axis in enumerate(axes)
    ]
    # One matrix product removes the last axis. Each other axis is a weighted sum at every point.
    partial = bases[-1] @ values.flatten(1, -2).mT
    partial = partial.unflatten(-1, values.shape[1:-1])
    for basis in reversed(bases[:-1]):
        partial = torch.einsum("gm...i,gmi->gm...", partial, basis)
    return partial.mT.contiguous()


def _by_transform(lines: Tensor, axis: Spectral, name: LineMap, order: int) -> Tensor:
    target = axis._derivative_axis(order) if name == "exact_derivative" else axis
    if lines.numel() == 0:  # torch's FFT refuses an empty batch
        return pad(lines, (0, target.n - axis.n))
    if name == "to_coeffs":
        return axis._to_coeffs(lines)
    if name == "from_coeffs":
        return axis._from_coeffs(lines)
    if name == "coeffs_derivative":
        return axis._differentiate_coeffs(lines, order)
    coeffs = pad(axis._to_coeffs(lines), (0, target.n - axis.n))
    return target._from_coeffs(target._differentiate_coeffs(coeffs, order))


def _along(values: Tensor, dim: int, axis: Axis, name: LineMap, order: int) -> Tensor:
    lines = values.movedim(dim, -1)
    if name == "integral":
        lines = (lines * axis._quadrature().to(lines)).sum(-1, keepdim=True)
    elif axis._panel is not axis:
        lines = _along(
            lines.unflatten(-1, (axis._panels, axis._panel.n)), -1, axis._panel, name, order
        )
        lines = (lines * (axis._stretches()[:, None] ** -order).to(lines)).flatten(-2)
    elif not isinstance(axis, Spectral):
        lines = lines @ axis._line_matrix(name, order).to(lines).T
    elif name == "stencil":
        columns, weights = band(axis, order)
        lines = (lines[..., columns.to(lines.device)] * weights.to(lines)).sum(-1)
    else:
        lines = _by_transform(lines, axis, name, order)
    return lines.movedim(-1, dim)


def _basis(points: Tensor, axis: Axis, order: int, epsilon: float | None) -> Tensor:
    steps, (target,) = _calls.derivative_steps((axis,), (order,))
    rows = target._cardinal_functions(_inside(points, 0, target, epsilon))
    for step in steps:
        rows = rows @ _along(torch.eye(axis.n, dtype=rows.dtype, device=rows.device), *step).T
    return rows


_BACKEND = _calls.Backend(_evaluate, _along, _basis)


def bary_basis(points: Tensor, axis: Axis, deriv: int = 0, *, outside: Outside = "raise") -> Tensor:
    """`bwler.ops.bary_basis` in plain PyTorch."""
    return _calls.bary_basis(_BACKEND, points, axis, deriv, outside)


def bary_interp(
    values: Tensor,
    points: Tensor,
    axes: Axes = None,
    deriv: Deriv = None,
    *,
    outside: Outside = "raise",
) -> Tensor:
    """`bwler.ops.bary_interp` in plain PyTorch."""
    return _calls.bary_interp(_BACKEND, values, points, axes, deriv, outside)


def bary_interp_grid(
    values: Tensor,
    coords: Sequence[Tensor],
    axes: Axes = None,
    deriv: Deriv = None,
    *,
    outside: Outside = "raise",
) -> Tensor:
    """`bwler.ops.bary_interp_grid` in plain PyTorch."""
    return _calls.bary_interp_grid(_BACKEND, values, coords, axes, deriv, outside)


def differentiate(values: Tensor, deriv: int | Sequence[int], axes: Axes = None) -> Tensor:
    """`bwler.ops.differentiate` in plain PyTorch."""
    return _calls.differentiate(_BACKEND, values, deriv, axes)


def to_coeffs(values: Tensor, axes: Axes = None) -> Tensor:
    """`bwler.ops.to_coeffs` in plain PyTorch."""
    return _calls.transform(_BACKEND, values, axes, "to_coeffs")


def from_coeffs(values: Tensor, axes: Axes = None) -> Tensor:
    """`bwler.ops.from_coeffs` in plain PyTorch."""
    return _calls.transform(_BACKEND, values, axes, "from_coeffs")


def integrate(values: Tensor, axes: Axes = None) -> Tensor:
    """`bwler.ops.integrate` in plain PyTorch."""
    return _calls.transform(_BACKEND, values, axes, "integral")
