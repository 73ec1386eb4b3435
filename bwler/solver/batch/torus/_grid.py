"""Fourier grids with even node counts, and their spectra `(..., *modes)` as `rfftn` gives them.

The last wavenumber along each axis has no sine, so it is kept at zero.
"""

import functools
import math
from collections.abc import Sequence

import numpy as np
import torch
from torch import Tensor

from bwler.geometry._domain import Domain
from bwler.solver.discretise._points import Points
from bwler.solver.mesh._bases import Basis, from_spectrum
from bwler.solver.mesh._mapping import Orders
from bwler.solver.mesh._mesh import Mesh
from bwler.solver.nonlinear._transfer import on_every_cell

Counts = tuple[int, ...]


def next_count(n: float, rungs: int = 0) -> int:
    """The first count of at least n with a fast FFT, or one so many rungs above or below that."""
    ladder = np.outer(2 ** np.arange(20), [8, 10, 12]).ravel()
    return int(ladder[max(int(np.searchsorted(ladder, n)) + rungs, 0)])


def one_element(domain: Domain, counts: Sequence[int], in_time: int = 1) -> Mesh:
    """The mesh with these counts in space."""
    everywhere = np.full((1, len(domain.names)), in_time)
    everywhere[0, domain.space] = counts
    bases = tuple(Basis(k in domain.space) for k in range(len(domain.names)))
    lower, upper = np.array(domain.ends).T[:, None]
    return Mesh(domain, bases, lower, upper, everywhere, 1 + 0 * everywhere, np.zeros(1, int))


class FourierGrid:
    """
    Args:
        shift: The share of a cell by which its points are moved. Its spectra allow for that.
    """

    def __init__(self, domain: Domain, counts: Counts, shift: float, device: torch.device) -> None:
        self.domain = domain
        self.counts = counts
        self.device = device
        self.size = math.prod(counts)
        self.dims = tuple(range(-len(counts), 0))
        indices = [np.fft.fftfreq(n, 1 / n) for n in counts[:-1]] + [np.arange(counts[-1] // 2 + 1)]
        self._indices = np.meshgrid(*indices, indexing="ij")
        pairs = list(zip(self._indices, counts, strict=True))
        self._is_kept = np.all([2 * np.abs(index) < n for index, n in pairs], 0)
        self._phases = np.exp(sum(2j * np.pi * shift * index / n for index, n in pairs))
        mesh = one_element(domain, counts)
        for k, n in zip(domain.space, counts, strict=True):
            step = shift * mesh.widths[0, k] / n
            mesh = mesh.spanning(k, mesh.lower[0, k] + step, mesh.upper[0, k] + step)
        self.mesh = mesh
        self.symbol = functools.cache(self._new_symbol)
        self.phases = self._tensor(self._phases * self._is_kept)

    def _tensor(self, array: np.ndarray) -> Tensor:
        return torch.from_numpy(np.ascontiguousarray(array)).to(self.device)

    @functools.cached_property
    def points(self) -> Points:
        return on_every_cell(self.mesh, self.device, "nodes")

    def _new_symbol(self, orders: Orders) -> Tensor:
        """The factor that a derivative in space puts on each mode."""
        pairs = zip(self.domain.space, self._indices, strict=True)
        factors = [(2j * np.pi * index / self.mesh.widths[0, k]) ** orders[k] for k, index in pairs]
        return self._tensor(np.prod(factors, 0))

    @functools.cached_property
    def is_mean(self) -> Tensor:
        return self._tensor(~np.any(self._indices, 0))

    def values(self, spectrum: Tensor) -> Tensor:
        """Gives `(..., points)`, from a spectrum that has been multiplied by the `phases`."""
        return torch.fft.irfftn(spectrum, self.counts, self.dims, "forward").flatten(self.dims[0])

    def sums(self, values: Tensor) -> Tensor:
        """The inverse of `values`, but for a factor of `size`."""
        return torch.fft.rfftn(values.unflatten(-1, self.counts), dim=self.dims)

    def spectrum(self, values: Tensor) -> Tensor:
        return self.sums(values) * (self.phases.conj() / self.size)

    def resized(self, spectrum: Tensor, counts: Counts) -> Tensor:
        """From one of its spectra to one of a grid with these counts."""
        for dim, old, new in zip(self.dims, self.counts, counts, strict=True):
            if old != new:
                half = min(old, new) // 2
                shape = list(spectrum.shape)
                shape[dim] = new // 2 + 1 - half if dim == -1 else new - 2 * half + 1
                parts = [spectrum.narrow(dim, 0, half), spectrum.new_zeros(shape)]
                parts += [] if dim == -1 else [spectrum.narrow(dim, old - half + 1, half - 1)]
                spectrum = torch.cat(parts, dim)
        return spectrum

    @functools.cached_property
    def _weights(self) -> Tensor:
        return self._tensor(np.where(self._indices[-1] > 0, 2.0, 1.0).repeat(2))

    def squares(self, spectrum: Tensor) -> Tensor:
        """The mean squares over space."""
        parts = torch.view_as_real(spectrum).flatten(self.dims[0] - 1)
        return parts.square() @ self._weights

    def beyond(self, spectrum: Tensor, counts: np.ndarray) -> Tensor:
        """`(..., tries, axes)`: the mean squares of the modes that fewer nodes along one axis lack.

        Args:
            counts: `(tries, axes)`.
        """
        lacks = [2 * np.abs(self._indices[k]) >= n for row in counts for k, n in enumerate(row)]
        weights = self._tensor(np.reshape(lacks, (len(lacks), -1)).repeat(2, 1)) * self._weights
        parts = torch.view_as_real(spectrum).flatten(self.dims[0] - 1)
        return (parts.square() @ weights.T).unflatten(-1, counts.shape)

    def coefficients(self, spectrum: Tensor) -> Tensor:
        """Those in which the solver holds a function, one fewer than `counts` along each axis."""
        for dim, n in zip(self.dims, self.counts, strict=True):
            parts = [spectrum.narrow(dim, 0, n // 2)]
            parts += [] if dim == -1 else [spectrum.narrow(dim, n // 2 + 1, n // 2 - 1)]
            spectrum = torch.cat(parts, dim) if len(parts) > 1 else parts[0]
        return from_spectrum(spectrum, [spectrum.ndim + dim for dim in self.dims])
