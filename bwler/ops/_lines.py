"""The kernel of `along`: linear maps along one dimension of a tensor, and their transposes."""

import functools

import scipy.sparse
import torch
from torch import Tensor
from torch.nn.functional import embedding_bag, pad

from bwler.axes import Axis, Uniform
from bwler.axes._axis import from_keys
from bwler.axes._spectral import Spectral
from bwler.axes._stencil import band
from bwler.ops import _devices
from bwler.ops._memory import check_dtype, dense, lines_of, table


@functools.lru_cache(maxsize=1024)
def _sizes(key: str, name: str, order: int, transposed: bool) -> tuple[int, int]:
    """The length of a line before the map and after it."""
    axis = from_keys(key)[0]
    sizes = dict.fromkeys(("derivative", "coeffs_derivative", "to_coeffs", "from_coeffs"), axis.n)
    sizes |= {"exact_derivative": axis._derivative_axis(order).n, "integral": 1}
    sizes |= {"stencil": axis.n} if axis._has_stencil else {}
    if isinstance(axis, Uniform):
        del sizes["exact_derivative"], sizes["coeffs_derivative"]
    if name not in sizes or (order < 1 if name.endswith(("derivative", "stencil")) else order != 0):
        raise ValueError(f"there is no map {name!r} of order {order}; call bwler.ops' functions")
    return (sizes[name], axis.n) if transposed else (axis.n, sizes[name])


def new_lines(
    values: Tensor, dim: int, key: str, name: str, order: int, transposed: bool
) -> Tensor:
    check_dtype(values)
    before, after = _sizes(key, name, order, transposed)
    shape = list(values.shape)
    if not -len(shape) <= dim < len(shape) or shape[dim] != before:
        raise ValueError(f"dimension {dim} must have size {before}, got shape {tuple(shape)}")
    shape[dim] = after
    return values.new_empty(*shape)


def to_coeffs(axis: Spectral, lines: Tensor, transposed: bool) -> Tensor:
    if not transposed:
        return axis._to_coeffs(lines)
    weights, norms = axis._orthogonality(lines)
    return axis._from_coeffs(lines / norms) * weights


def from_coeffs(axis: Spectral, lines: Tensor, transposed: bool) -> Tensor:
    if not transposed:
        return axis._from_coeffs(lines)
    weights, norms = axis._orthogonality(lines)
    return axis._to_coeffs(lines / weights) * norms


def _recurrence(axis: Spectral, coeffs: Tensor, order: int, transposed: bool) -> Tensor:
    coeffs = coeffs.contiguous()
    out = torch.empty_like(coeffs)
    lines = coeffs.numel() // axis.n, axis.n, 1, coeffs.data_ptr(), out.data_ptr()
    _devices.kernels_for(coeffs).apply_recurrence(lines, coeffs, axis, order, transposed)
    return out


def _derivative(
    axis: Spectral, target: Spectral, lines: Tensor, order: int, transposed: bool
) -> Tensor:
    """Transform, recurrence and inverse transform, from `axis` to `target`."""
    if transposed:
        coeffs = _recurrence(target, from_coeffs(target, lines, True), order, True)
        return to_coeffs(axis, coeffs[..., : axis.n], True)
    coeffs = axis._to_coeffs(lines)
    if target.n > axis.n:
        coeffs = pad(coeffs, (0, target.n - axis.n))
    return target._from_coeffs(_recurrence(target, coeffs, order, False))


def _quadrature(axis: Axis) -> Tensor:
    return axis._quadrature()


def _rates(axis: Axis, order: int) -> Tensor:
    return axis._stretches()[:, None] ** -order


def _matrix(axis: Axis, name: str, order: int) -> Tensor:
    return axis._line_matrix(name, order)


def _band(axis: Spectral | Uniform, order: int) -> scipy.sparse.csr_array:
    """A stencil's derivative from the values, or a spline's from its coefficients."""
    if isinstance(axis, Uniform):
        return axis._at_nodes(order)
    columns, weights = (x.numpy() for x in band(axis, order))
    starts = range(0, columns.size + 1, columns.shape[1])
    return scipy.sparse.csr_array((weights.ravel(), columns.ravel(), starts), (axis.n, axis.n))


def _band_rows(axis: Spectral | Uniform, order: int, transposed: bool, part: str) -> Tensor:
    """One of the three arrays of the band, or of its transpose, in compressed rows."""
    matrix = _band(axis, order)
    return torch.from_numpy(getattr(matrix.T.tocsr() if transposed else matrix, part))


def _times_band(
    values: Tensor, dim: int, axis: Spectral | Uniform, order: int, transposed: bool
) -> Tensor:
    columns, starts, weights = (
        table(_band_rows, dtype, values.device, axis, order, transposed, part)
        for part, dtype in (
            ("indices", torch.int64),
            ("indptr", torch.int64),
            ("data", values.dtype),
        )
    )
    lines = values.movedim(dim, 0)
    # This weighted sum of rows is a sparse product with no atomic additions.
    sums = embedding_bag(
        columns, lines.reshape(axis.n, -1), starts[:-1], mode="sum", per_sample_weights=weights
    )
    return sums.view(lines.shape).movedim(0, dim)


def spline_coeffs(values: Tensor, dim: int, axis: Uniform, transposed: bool, out: Tensor) -> Tensor:
    """Fills `out`, which may be `values`. Both are dense, and `dim` is counted from the front."""
    if axis.degree <= 1:
        return out.copy_(values)
    if values.numel() == 0:
        return out
    factors = table(Uniform._sweep_table, values.dtype, values.device, axis, transposed)
    _devices.kernels_for(values).apply_sweeps(lines_of(values, dim, axis.n, out), values, factors)
    return out


def _along_spline(
    values: Tensor, dim: int, axis: Uniform, name: str, order: int, transposed: bool, out: Tensor
) -> Tensor:
    if name == "to_coeffs":
        return spline_coeffs(values, dim, axis, transposed, out)
    if order > axis.degree:
        return out.zero_()
    if name == "derivative" and not transposed:
        values = spline_coeffs(values, dim, axis, False, out)
    out.copy_(_times_band(values, dim, axis, order, transposed))
    if name == "derivative" and transposed:
        spline_coeffs(out, dim, axis, True, out)
    return out


def _by_transform(lines: Tensor, axis: Spectral, name: str, order: int, transposed: bool) -> Tensor:
    if name == "to_coeffs":
        return to_coeffs(axis, lines, transposed)
    if name == "from_coeffs":
        return from_coeffs(axis, lines, transposed)
    if name == "coeffs_derivative":
        return _recurrence(axis, lines, order, transposed)
    target = axis._derivative_axis(order) if name == "exact_derivative" else axis
    return _derivative(axis, target, lines, order, transposed)


def along(values: Tensor, dim: int, key: str, name: str, order: int, transposed: bool) -> Tensor:
    out = new_lines(values, dim, key, name, order, transposed)
    if values.numel() == 0:
        return out
    axis, dim, values = from_keys(key)[0], dim % values.ndim, dense(values)
    if isinstance(axis, Uniform) and name != "integral":
        return _along_spline(values.detach(), dim, axis, name, order, transposed, out)
    if isinstance(axis, Spectral):
        if name == "stencil":
            return out.copy_(_times_band(values.detach(), dim, axis, order, transposed))
        if name in ("derivative", "exact_derivative") and out.shape == values.shape:
            work = lines_of(values, dim, axis.n, out)
            if _devices.kernels_for(values).differentiate(work, values, axis, order, transposed):
                return out

    lines = values.movedim(dim, -1)
    if name == "integral":
        lines = lines * table(_quadrature, values.dtype, values.device, axis)
        lines = lines if transposed else lines.sum(-1, keepdim=True)
    elif axis._panel is not axis:
        panels = lines.unflatten(-1, (axis._panels, -1))
        panels = along(panels, -1, axis._panel._key, name, order, transposed)
        lines = panels.mul_(table(_rates, values.dtype, values.device, axis, order)).flatten(-2)
    elif isinstance(axis, Spectral):
        lines = _by_transform(lines, axis, name, order, transposed)
    else:
        # In float64, a product is out of the reach of autocast and of reduced matmul precision.
        matrix = table(_matrix, torch.float64, values.device, axis, name, order)
        lines = lines.double() @ (matrix if transposed else matrix.T)
    return out.copy_(lines.movedim(-1, dim))
