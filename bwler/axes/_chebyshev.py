"""Polynomials on Gauss-Lobatto nodes."""

import math
from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import pad

from bwler.axes import _polynomial
from bwler.axes._axis import EXACT, KernelBasis
from bwler.axes._spectral import Spectral


@dataclass(frozen=True, repr=False)
class Chebyshev(Spectral):
    """`n` Chebyshev-Gauss-Lobatto nodes, with both ends included. A single node is the midpoint.

    The interpolant is the polynomial of degree below `n`. Its coefficients are those of
    T_0, ..., T_{n-1} in the variable that maps [lower, upper] to [-1, 1].

    `stencil=3, 5, ...` takes derivatives by finite differences over that many nodes.
    """

    lower: float = -1.0
    upper: float = 1.0

    def _sines(self, halves: int) -> Tensor:
        """`n` points at angles pi / halves apart. The sine keeps them exactly symmetric."""
        steps = torch.arange(1 - self.n, self.n, 2, **EXACT)
        middle = self.lower + self._length / 2
        return middle + self._length / 2 * torch.sin(steps * (math.pi / (2 * halves)))

    def _nodes(self) -> Tensor:
        if self.n == 1:
            return self._sines(1)
        ends = torch.tensor([self.lower, self.upper], **EXACT)
        return torch.cat([ends[:1], self._sines(self.n - 1)[1:-1], ends[1:]])

    def _equation_points(self) -> Tensor:
        # Gauss points avoid the ends, where a coefficient or a corner may be singular.
        return self._sines(self.n)

    def _fine_grid(self, cells: int, positions: Tensor) -> tuple[Spectral, Tensor, Tensor]:
        frequencies = torch.arange(self.n, **EXACT) * (math.pi / cells)
        return (
            self._resized(cells + 1),
            frequencies,
            cells - (positions % (2 * cells) - cells).abs(),
        )

    def _halved_ends(self, like: Tensor) -> Tensor:
        k = torch.arange(self.n, device=like.device)
        return 1 - ((k == 0) | (k == self.n - 1)).to(like.dtype) / 2

    def _signs(self, like: Tensor) -> Tensor:
        return (1 - 2 * (torch.arange(self.n, device=like.device) % 2)).to(like.dtype)

    def _cardinal_functions(self, x: Tensor) -> Tensor:
        return _polynomial.cardinal_functions(self, x)

    def _kernel_basis(self) -> KernelBasis:
        return _polynomial.kernel_basis(self)

    def _kernel_table(self) -> Tensor:
        nodes = self._nodes() * self._kernel_basis().scale
        return torch.stack([nodes, nodes, self._signs(nodes) * self._halved_ends(nodes)])

    def _transform_period(self) -> int:
        return 2 * self.n - 2

    def _cosine_sums(self, lines: Tensor) -> Tensor:
        """The DCT-I: 2 sum_j lines_j cos(pi j k / (n - 1)), with the two end terms halved."""
        return torch.fft.rfft(torch.cat([lines, lines[..., 1:-1].flip(-1)], -1)).real

    def _to_coeffs(self, lines: Tensor) -> Tensor:
        if self.n == 1:
            return lines.clone()
        # The signs are there because the nodes ascend, while the cosines of their angles descend.
        factors = self._signs(lines) * self._halved_ends(lines) / (self.n - 1)
        return self._cosine_sums(lines) * factors

    def _from_coeffs(self, coeffs: Tensor) -> Tensor:
        if self.n == 1:
            return coeffs.clone()
        return self._cosine_sums(coeffs * (self._signs(coeffs) / (2 * self._halved_ends(coeffs))))

    def _orthogonality(self, like: Tensor) -> tuple[Tensor, Tensor]:
        weights = self._halved_ends(like)
        return weights, (self.n - 1) / (2 * weights) if self.n > 1 else weights

    def _differentiate_coeffs(self, coeffs: Tensor, order: int) -> Tensor:
        k = torch.arange(self.n, dtype=coeffs.dtype, device=coeffs.device)
        for _ in range(min(order, self.n)):
            # b_k = 2 (k+1) a_{k+1} + 2 (k+3) a_{k+3} + ...: a running sum within each parity.
            terms = pad((coeffs * k * (4 / self._length))[..., 1:], (0, 1 + self.n % 2))
            # By doubling, since a GPU's cumsum is refused in deterministic mode.
            sums, reach = terms, 2
            while reach < self.n:
                sums, reach = sums + pad(sums[..., reach:], (0, reach)), 2 * reach
            coeffs = torch.cat([sums[..., :1] / 2, sums[..., 1 : self.n]], -1)
        return coeffs

    def _modes(self, x: Tensor, order: int) -> Tensor:
        # The three-term recurrence, differentiated, is accurate at each point on its own scale.
        y = (2 * (x.cpu().numpy() - self.lower) / self._length - 1).clip(-1, 1)
        modes = np.zeros((max(self.n, 2), order + 1, len(y)))
        modes[0, 0], modes[1, 0], modes[1, 1:2] = 1, y, 1
        twice, factors = 2 * y, 2 * np.arange(1, order + 1)[:, None]
        for j in range(2, self.n):
            modes[j] = twice * modes[j - 1] - modes[j - 2]
            modes[j, 1:] += factors * modes[j - 1, :-1]
        return (
            torch.from_numpy(modes[: self.n, order]).T * (2 / self._length) ** order
        ).contiguous()

    def _derivative_matrix(self, order: int) -> np.ndarray:
        n = self.n
        angles = np.arange(1 - n, n, 2) * np.arcsin(np.longdouble(1)) / max(n - 1, 1)
        sums, differences = np.add.outer(angles, angles), np.subtract.outer(angles, angles)
        gaps = np.cos(sums / 2) * np.sin(differences / 2) * self._length  # x_i - x_j
        return _polynomial.derivative_matrix(gaps, self._kernel_table()[2].numpy(), order)

    def _quadrature(self) -> Tensor:
        k = torch.arange(self.n, **EXACT)
        integrals = torch.where(k % 2 == 0, self._length / (1 - k * k), 0.0)
        weights, norms = self._orthogonality(k)
        return weights * self._from_coeffs(integrals / norms)
