"""Polynomials on Gauss-Lobatto nodes."""

import math
from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import pad

from bwler.axes._axis import EXACT, Axis, KernelBasis, normalise_terms


@dataclass(frozen=True)
class Chebyshev(Axis):
    """`n` Chebyshev-Gauss-Lobatto nodes, with both ends included. A single node is the midpoint.

    The interpolant is the polynomial of degree below `n`. Its coefficients are those of
    T_0, ..., T_{n-1} in the variable that maps [lower, upper] to [-1, 1].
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

    def _fine_grid(self, cells: int, positions: Tensor) -> tuple[Axis, Tensor, Tensor]:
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
        scale = self._kernel_basis().scale
        nodes, _, weights = self._kernel_table().to(x.device, x.dtype)
        x = (x * scale).unsqueeze(-1)
        nearest = torch.bucketize(x.detach().contiguous(), (nodes[1:] + nodes[:-1]) / 2)
        others = torch.scatter(x - nodes, -1, nearest, math.inf)
        return normalise_terms(weights / others, nearest, x - nodes[nearest], weights[nearest])

    def _kernel_basis(self) -> KernelBasis:
        return KernelBasis(0, 2.0 ** round(math.log2(2 / self._length)), 2 / self._length)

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
            sums = terms.unflatten(-1, (-1, 2)).flip(-2).cumsum(-2).flip(-2).flatten(-2)
            coeffs = torch.cat([sums[..., :1] / 2, sums[..., 1 : self.n]], -1)
        return coeffs

    def _modes(self, x: Tensor, order: int) -> Tensor:
        # The three-term recurrence, differentiated, is accurate at each point on its own scale.
        y = (2 * (x.cpu().numpy() - self.lower) / self._length - 1).clip(-1, 1)
        k = np.arange(order + 1)[:, None]
        modes = [(k == 0) * np.ones_like(y), (k == 0) * y + (k == 1)]
        for _ in range(2, self.n):
            modes.append(2 * y * modes[-1] + 2 * k * np.roll(modes[-1], 1, 0) - modes[-2])
        found = np.stack([mode[order] for mode in modes[: self.n]], 1)
        return torch.from_numpy(found * (2 / self._length) ** order)

    def _derivative_matrix(self, order: int) -> np.ndarray:
        n = self.n
        if order >= n:
            return np.zeros((n, n), np.longdouble)
        angles = np.arange(1 - n, n, 2) * np.arcsin(np.longdouble(1)) / (n - 1)
        sums, differences = np.add.outer(angles, angles), np.subtract.outer(angles, angles)
        gaps = np.cos(sums / 2) * np.sin(differences / 2) * self._length  # x_i - x_j
        np.fill_diagonal(gaps, np.inf)
        weights = self._kernel_table()[2].numpy()
        matrix = np.eye(n, dtype=np.longdouble)
        for k in range(1, order + 1):
            # The k-th derivative of the barycentric formula. A constant fixes the diagonal.
            matrix = k * (np.outer(matrix.diagonal() / weights, weights) - matrix) / gaps
            np.fill_diagonal(matrix, -matrix.sum(1))
        return matrix

    def _quadrature(self) -> Tensor:
        k = torch.arange(self.n, **EXACT)
        integrals = torch.where(k % 2 == 0, self._length / (1 - k * k), 0.0)
        weights, norms = self._orthogonality(k)
        return weights * self._from_coeffs(integrals / norms)
