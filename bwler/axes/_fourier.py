"""Trigonometric polynomials on equispaced nodes."""

import math
from dataclasses import dataclass
from typing import ClassVar

import numpy as np
import scipy.fft
import torch
from torch import Tensor
from torch.nn.functional import pad

from bwler.axes._axis import EXACT, KernelBasis, normalise_terms
from bwler.axes._spectral import Spectral


@dataclass(frozen=True, repr=False)
class Fourier(Spectral):
    """`n` equispaced nodes on one period, with `upper` left out. Queries wrap around.

    The coefficients are real: those of 1, cos θ, sin θ, cos 2θ, sin 2θ, ..., where
    θ = 2π (x - lower) / (upper - lower). With an even `n` the last is that of cos(nθ/2).

    `stencil=3, 5, ...` takes derivatives by finite differences over that many nodes.
    """

    lower: float = 0.0
    upper: float = 2 * math.pi

    periodic: ClassVar[bool] = True

    def _nodes(self) -> Tensor:
        return self.lower + torch.arange(self.n, **EXACT) * self._length / self.n

    def _derivative_axis(self, order: int) -> Spectral:
        # Odd derivatives of cos(nθ/2) vanish at the nodes, but not between them.
        return self._resized(self.n + 1) if order % 2 == 1 and self.n % 2 == 0 else self

    def _equation_points(self) -> Tensor:
        return self._derivative_axis(1)._nodes()

    def _fine_grid(self, cells: int, positions: Tensor) -> tuple[Spectral, Tensor, Tensor]:
        frequencies = (torch.arange(1, self.n + 1, **EXACT) // 2) * (2 * math.pi / cells)
        return self._resized(cells), frequencies, positions % cells

    def _cardinal_functions(self, x: Tensor) -> Tensor:
        sines, cosines, weights = self._kernel_table().to(x.device, x.dtype)
        position = ((x - self.lower) / self._length * self.n).unsqueeze(-1)
        rounded = position.detach().round()
        nearest = rounded.nan_to_num(0, 0, 0).remainder(self.n).long()
        # The half angle is measured from the nearest node, so that it is exact close to it.
        offset = (position - rounded) * (math.pi / self.n)
        sine = sines[nearest] * offset.cos() + cosines[nearest] * offset.sin()
        cosine = cosines[nearest] * offset.cos() - sines[nearest] * offset.sin()
        point = torch.cat([sine, cosine], -1)
        others = torch.scatter(point @ torch.stack([cosines, -sines]), -1, nearest, math.inf)
        if self.n % 2 == 1:
            return normalise_terms(weights / others, nearest, offset.sin(), weights[nearest])
        terms = point @ (torch.stack([sines, cosines]) * weights) / others
        return normalise_terms(terms, nearest, offset.sin(), weights[nearest] * offset.cos())

    def _kernel_basis(self) -> KernelBasis:
        return KernelBasis(1, self._length, 2 * math.pi / self._length)

    def _kernel_table(self) -> Tensor:
        j, step = torch.arange(self.n, **EXACT), math.pi / self.n
        sines = torch.sin(torch.minimum(j, self.n - j) * step)
        return torch.stack([sines, torch.sin((self.n / 2 - j) * step), 1 - 2 * (j % 2)])

    def _transform_period(self) -> int:
        return self.n

    def _amplitudes(self, like: Tensor) -> Tensor:
        """A coefficient over its part of the DFT: 2 for a cosine, -2 for a sine, 1 if unpaired."""
        k = torch.arange(self.n, device=like.device)
        unpaired = (k == 0) | ((k == self.n - 1) & (k % 2 == 1))
        return torch.where(unpaired, 1, 4 * (k % 2) - 2).to(like.dtype)

    def _to_coeffs(self, lines: Tensor) -> Tensor:
        parts = torch.view_as_real(torch.fft.rfft(lines, norm="forward")).flatten(-2)
        return torch.cat([parts[..., :1], parts[..., 2 : self.n + 1]], -1) * self._amplitudes(lines)

    def _from_coeffs(self, coeffs: Tensor) -> Tensor:
        parts = coeffs / self._amplitudes(coeffs)
        parts = torch.cat(
            [pad(parts[..., :1], (0, 1)), pad(parts[..., 1:], (0, 1 - self.n % 2))], -1
        )
        spectrum = torch.complex(parts[..., 0::2], parts[..., 1::2])
        return torch.fft.irfft(spectrum, self.n, norm="forward")

    def _orthogonality(self, like: Tensor) -> tuple[Tensor, Tensor]:
        return like.new_ones(self.n), self.n / self._amplitudes(like).abs()

    def _differentiate_coeffs(self, coeffs: Tensor, order: int) -> Tensor:
        waves = pad(coeffs[..., 1:], (0, 1 - self.n % 2))
        cosine, sine = waves[..., 0::2], waves[..., 1::2]
        k = torch.arange(1, self.n // 2 + 1, dtype=coeffs.dtype, device=coeffs.device)
        rate = k * (2 * math.pi / self._length)
        for _ in range(order):
            cosine, sine = rate * sine, -rate * cosine
        waves = torch.stack([cosine, sine], -1).flatten(-2)[..., : self.n - 1]
        return torch.cat([coeffs[..., :1] * (order == 0), waves], -1)

    def _modes(self, x: Tensor, order: int) -> Tensor:
        index = torch.arange(self.n, device="cpu")
        rate = ((index + 1) // 2).double() * (2 * math.pi / self._length)
        waves = (
            1j ** (order % 4)
            * rate**order
            * torch.exp(1j * torch.outer(x.cpu() - self.lower, rate))
        )
        return torch.where((index % 2 == 0) & (index > 0), waves.imag, waves.real)

    def _derivative_matrix(self, order: int) -> np.ndarray:
        rate = np.arange(self.n // 2 + 1) * 4 * np.arcsin(np.longdouble(1)) / self._length
        column = scipy.fft.irfft(rate**order * 1j ** (order % 4), self.n)
        return column[np.subtract.outer(np.arange(self.n), np.arange(self.n))]

    def _quadrature(self) -> Tensor:
        return torch.full((self.n,), self._length / self.n, **EXACT)

    def _shift_modes(self) -> Tensor:
        modes = self._from_coeffs(torch.eye(self.n, **EXACT)).T
        # The constant moves to the end, where it pairs with cos(nθ/2) or stands alone.
        return (modes / modes.norm(dim=0)).roll(-1, 1)
