"""Polynomials on panels."""

import itertools
import math
from dataclasses import dataclass, field
from typing import Any

import torch
from torch import Tensor

from bwler.axes._axis import EXACT, Axis, KernelBasis, coordinates, node_count, normalise_terms
from bwler.axes._chebyshev import Chebyshev


@dataclass(frozen=True, init=False, repr=False)
class Piecewise(Axis):
    """`n` Chebyshev nodes on each panel between consecutive `breaks`, which include both ends.

    The panels are independent, so an inner break is a node twice, and the attribute `n` counts the
    nodes of all the panels. A point on a break belongs to the panel above it. The coefficients are
    those of each panel in turn.
    """

    breaks: tuple[float, ...]
    _text: str = field(compare=False)

    def __init__(self, n: int, breaks: Any) -> None:
        n, breaks = node_count(n, "Piecewise"), coordinates(breaks, "Piecewise", "breaks")
        if len(breaks) < 2 or any(a >= b for a, b in itertools.pairwise(breaks)):
            raise ValueError(
                f"Piecewise needs two or more ascending breaks, with both ends; got {breaks}"
            )
        Axis.__init__(self, n * (len(breaks) - 1), breaks[0], breaks[-1])
        object.__setattr__(self, "breaks", breaks)
        object.__setattr__(self, "_text", " ".join(map(repr, (n, *breaks))))

    def __repr__(self) -> str:
        return f"Piecewise({self._panel.n}, {list(self.breaks)})"

    @property
    def _key(self) -> str:
        return "Piecewise " + self._text

    @classmethod
    def _from_words(cls, words: list[str]) -> "Piecewise":
        return cls(int(words[0]), words[1:])

    @property
    def _breaks(self) -> tuple[float, ...]:
        return self.breaks

    @property
    def _panel(self) -> Chebyshev:
        return Chebyshev(self.n // self._panels)

    def _spread(self, local: Tensor) -> Tensor:
        """Coordinates in [-1, 1], on each panel: shape `(panels, len(local))`."""
        breaks = torch.tensor(self.breaks, **EXACT)[:, None]
        lower, upper = breaks[:-1], breaks[1:]
        half = (upper - lower) / 2
        return torch.where(
            local == 1, upper, torch.where(local == -1, lower, lower + half + half * local)
        )

    def _nodes(self) -> Tensor:
        return self._spread(self._panel._nodes()).flatten()

    def _sample_points(self) -> Tensor:
        nodes = self._spread(self._panel._nodes())
        if nodes.shape[1] > 1:
            nodes[:-1, -1] = nodes[:-1, -1].nextafter(nodes[:-1, 0])
            nodes[1:, 0] = nodes[1:, 0].nextafter(nodes[1:, -1])
        return nodes.flatten()

    def _scales(self) -> Tensor:
        return self._half_lengths().log2().round().neg().exp2()

    def _cardinal_functions(self, x: Tensor) -> Tensor:
        breaks, scales = torch.tensor(self.breaks, **EXACT).to(x), self._scales().to(x)
        panel = torch.bucketize(x.detach().contiguous(), breaks[1:-1], right=True)
        nodes = self._nodes().view(self._panels, -1).to(x)[panel]
        weights = self._panel._kernel_table()[2].to(x)
        gaps = (x.unsqueeze(-1) - nodes) * scales[panel].unsqueeze(-1)
        nearest = gaps.detach().abs().argmin(-1, keepdim=True)
        terms = weights / torch.scatter(gaps, -1, nearest, math.inf)
        own = normalise_terms(terms, nearest, gaps.gather(-1, nearest), weights[nearest])
        chosen = panel.unsqueeze(-1) == torch.arange(self._panels, device=x.device)
        return (chosen.unsqueeze(-1) * own.unsqueeze(-2)).flatten(-2)

    def _kernel_basis(self) -> KernelBasis:
        return KernelBasis(0, 2.0 ** -round(math.log2(self._length / 2)), 2 / self._length)

    def _kernel_table(self) -> Tensor:
        """As csrc/panels.hpp lays it out."""
        nodes = self._nodes().view(self._panels, -1) * self._scales()[:, None]
        weights = self._panel._kernel_table()[2].expand_as(nodes)
        tables = torch.stack([nodes, nodes, weights], 1).flatten()
        if self._panels == 1:
            return tables
        return torch.cat([torch.tensor(self.breaks, **EXACT), self._scales(), tables])

    def _quadrature(self) -> Tensor:
        return torch.outer(self._half_lengths(), self._panel._quadrature()).flatten()
