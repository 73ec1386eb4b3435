"""The functions along one axis of the reference element [-1, 1], and Kronecker products."""

import functools
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from bwler import ops
from bwler.axes import Axis, Chebyshev, Fourier
from bwler.axes._axis import EXACT

# The most entries of a matrix that is memoised. Some hundred larger ones would fill the memory.
_MOST_KEPT = 60_000


class Basis(NamedTuple):
    """Chebyshev polynomials or Fourier modes. More nodes add functions, and keep the first ones."""

    periodic: bool = False
    stencil: int | None = None

    @classmethod
    def of(cls, axis: Axis) -> "Basis":
        return cls(axis.periodic, getattr(axis, "stencil", None))

    def axis(self, n: int, lower: float = -1.0, upper: float = 1.0) -> Axis:
        return (Fourier if self.periodic else Chebyshev)(int(n), lower, upper, stencil=self.stencil)

    def analysis(self, n: int) -> Tensor:
        """The matrix from values at the nodes to coefficients."""
        return _kept(_transform, n * n)(self.axis(n), True)

    def synthesis(self, n: int) -> Tensor:
        return _kept(_transform, n * n)(self.axis(n), False)

    def modes(self, x: np.ndarray, n: int, order: int) -> np.ndarray:
        """A derivative of each of n functions at each point, as `(len(x), n)`."""
        return _kept(_modes, len(x) * n)(self, x.tobytes(), n, order)


def _kept(cached: Any, size: int) -> Any:
    return cached if size <= _MOST_KEPT else cached.__wrapped__


@functools.lru_cache(maxsize=256)
def _transform(axis: Axis, to_coeffs: bool) -> Tensor:
    return (ops.to_coeffs if to_coeffs else ops.from_coeffs)(torch.eye(axis.n, **EXACT), axis).T


@functools.lru_cache(maxsize=512)
def _modes(basis: Basis, points: bytes, n: int, order: int) -> np.ndarray:
    x, axis = torch.from_numpy(np.frombuffer(points).copy()), basis.axis(n)
    if order and basis.stencil:
        return ops.bary_interp(basis.synthesis(n).T, x, axis, order, outside="clamp").T.numpy()
    return axis._modes(x, order).contiguous().numpy()


def multiply(x: Tensor, matrices: Sequence[Tensor | None]) -> Tensor:
    """Applies a Kronecker product to the last dimensions of x. None stands for the identity."""
    dims = [(dim, m) for dim, m in enumerate(matrices, -len(matrices)) if m is not None]
    # Factors that shrink x go first.
    for dim, matrix in sorted(dims, key=lambda item: item[1].shape[0] / item[1].shape[1]):
        if dim == -1:
            x = x @ matrix.T
        else:  # with no transpose, which would be copied
            x = (matrix @ x.flatten(dim + 1)).unflatten(-1, x.shape[dim + 1 :])
    return x


def waves(coeffs: Tensor, dim: int, order: int) -> Tensor:
    """A derivative at the nodes, from an odd number of Fourier coefficients along a dimension."""
    x, n = coeffs.movedim(dim, -1), coeffs.shape[dim]
    spectrum = torch.complex(x[..., 1::2], -x[..., 2::2]) * _symbol(n, order, x.device)
    spectrum = torch.cat([x[..., :1] * (order == 0), spectrum], -1)
    return torch.fft.irfft(spectrum, n, norm="forward").movedim(-1, dim)


@functools.lru_cache(maxsize=64)
def _symbol(n: int, order: int, device: torch.device) -> Tensor:
    return torch.from_numpy((1j * np.pi * np.arange(1, n // 2 + 1)) ** order / 2).to(device)


def from_spectrum(x: Tensor, dims: Sequence[int]) -> Tensor:
    """From `rfftn` of values at odd numbers of nodes, with norm="forward", to coefficients."""
    for dim in dims:
        x = x.movedim(dim, -1)
        if dim == dims[-1]:
            x, pairs = x.real, 2 * torch.view_as_real(x[..., 1:].conj().resolve_conj())
        else:
            ahead, back = x[..., 1:].chunk(2, -1)
            pairs = torch.stack([ahead + back.flip(-1), 1j * (ahead - back.flip(-1))], -1)
        x = torch.cat([x[..., :1], pairs.flatten(-2)], -1).movedim(-1, dim)
    return x


def runs(counts: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """For runs of these lengths in a row: each entry's run, and its place within that."""
    owners = np.repeat(np.arange(len(counts)), counts)
    return owners, np.arange(len(owners)) - np.repeat(counts.cumsum() - counts, counts)


def grids(starts: np.ndarray, counts: np.ndarray) -> tuple[np.ndarray, list[np.ndarray]]:
    """For grids `(count, axes)` in a row: each entry's grid, and its index along each axis."""
    owners = np.arange(len(counts))
    indices: list[np.ndarray] = []
    for start, count in zip(starts.T, counts.T, strict=True):
        lengths = count[owners]
        last = np.repeat(start[owners] - (lengths.cumsum() - lengths), lengths)
        indices = [*(np.repeat(index, lengths) for index in indices), last + np.arange(len(last))]
        owners = np.repeat(owners, lengths)
    return owners, indices
