"""For each cell, the sum of Kronecker products that is nearest to its matrix, and that sum's modes.

Along each axis a cell has a stiffness and a mass, whose coefficients are the true ones summed over
the other axes. Their eigenvectors diagonalise the sum (Lynch, Rice and Thomas, 1964).
"""

import functools
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np
from scipy.special import roots_legendre

from bwler.solver._thresholds import HALF_DIGITS, TINY
from bwler.solver.discretise._padded import Tables
from bwler.solver.galerkin._blocks import Rule
from bwler.solver.galerkin._products import Product, factors_on
from bwler.solver.galerkin._shapes import shapes
from bwler.solver.mesh._bases import grids, runs


class AxisModes(NamedTuple):
    """The matrices of all the cells along one axis. Each is padded to `(cells, most, ...)`.

    Attributes:
        free, free_values: The eigenvectors with both ends free, unless a wall holds them, as
            columns, and their eigenvalues. Those that a held end has taken away are zero.
        inner, inner_values: The same with both ends held.
    """

    stiffness: np.ndarray
    mass: np.ndarray
    free: np.ndarray
    free_values: np.ndarray
    inner: np.ndarray
    inner_values: np.ndarray


def _eigenpairs(stiffness: np.ndarray, mass: np.ndarray, is_used: np.ndarray) -> list[np.ndarray]:
    """Those of the functions `(cells, n)` that are used, in ascending order after the others."""
    is_coupled = is_used[:, :, None] & is_used[:, None]
    identity = np.eye(mass.shape[1])
    roots = np.linalg.inv(np.linalg.cholesky(np.where(is_coupled, mass, identity)))
    reduced = roots @ (stiffness * is_coupled) @ roots.swapaxes(1, 2)
    sizes = np.abs(reduced).max((1, 2), keepdims=True) + TINY
    values, vectors = np.linalg.eigh(np.where(is_coupled, reduced, -sizes * identity))
    is_mode = np.arange(mass.shape[1]) >= (~is_used).sum(1, keepdims=True)
    vectors = roots.swapaxes(1, 2) @ vectors * is_used[:, :, None] * is_mode[:, None]
    return [vectors, values.clip(0) * is_mode]


def _axis_modes(
    counts: np.ndarray, seconds: np.ndarray, masses: np.ndarray, is_held: np.ndarray
) -> AxisModes:
    """From the weights `(cells, most)` at Gauss's points, and the held ends `(cells, 2)`."""
    most = seconds.shape[1]
    matrices, lines = np.zeros((4, len(counts), most, most)), np.zeros((2, len(counts), most))
    for n in np.unique(counts).tolist():
        own = counts == n
        values, slopes = (shapes(roots_legendre(n)[0], n, order) for order in (0, 1))
        stiffness = (slopes.T * seconds[own, None, :n]) @ slopes
        mass = (values.T * masses[own, None, :n]) @ values
        is_free = np.hstack([~is_held[own], np.ones((own.sum(), n - 2), bool)])
        free, lines[0, own, :n] = _eigenpairs(stiffness, mass, is_free)
        inner, lines[1, own, :n] = _eigenpairs(stiffness, mass, is_free & (np.arange(n) > 1))
        matrices[:, own, :n, :n] = stiffness, mass, free, inner
    return AxisModes(matrices[0], matrices[1], matrices[2], lines[0], matrices[3], lines[1])


def _profile(rule: Rule, factors: np.ndarray, k: int) -> np.ndarray:
    """`(cells, most)`: the sums of some factors over all the axes but k. None is quite zero."""
    mesh = rule.points.mesh
    cells, places = runs(mesh.counts[:, k])
    index = rule.points.outer({k: cells * mesh.most[k] + places})
    sums = np.bincount(index, factors, len(mesh) * mesh.most[k]).reshape(len(mesh), -1)
    return np.maximum(sums, HALF_DIGITS * sums.max(1, keepdims=True) + TINY)


class CellModes:
    """One field's modes. Arrays of `size` numbers have an entry for each function of each cell.

    Args:
        parts: The Jacobian's products for each order in time.
        is_held: `(cells, axes, 2)`: the sides on which the field's values are given.

    Attributes:
        sign: That of the field's stiffness, which the matrices are without.
        masses: `(parts, cells)`: the factor on the product of the masses.
    """

    def __init__(
        self, rule: Rule, parts: Sequence[Sequence[Product]], field: int, is_held: np.ndarray
    ) -> None:
        self.mesh = mesh = rule.points.mesh
        self._owners, self._indices = grids(0 * mesh.counts, mesh.counts)
        space = mesh.domain.space
        d = len(mesh.bases)
        seconds = [
            factors_on(parts[0], field, rule, tuple(2 * np.eye(d, dtype=int)[k])) for k in space
        ]
        self.sign = np.sign(sum(a.sum() for a in seconds)) or 1.0
        starts = rule.points.sizes.cumsum() - rule.points.sizes
        masses = [np.add.reduceat(factors_on(x, field, rule, (0,) * d), starts) for x in parts]
        self.masses = np.array([np.abs(masses[0]), *(self.sign * x for x in masses[1:])])
        self.axes: dict[int, AxisModes] = {}
        sizes = [*map(np.abs, seconds)]
        for j, k in enumerate(space):
            profiles = [_profile(rule, a, k) for a in sizes]
            stiffness = profiles.pop(j) * (2 / mesh.widths[:, k, None]) ** 2
            mass = np.prod(profiles, 0) ** (1 / len(profiles))
            mass /= (mass * (np.arange(mesh.most[k]) < mesh.counts[:, k, None])).sum(
                1, keepdims=True
            )
            self.axes[k] = _axis_modes(mesh.counts[:, k], stiffness, mass, is_held[:, k])

    @property
    def dimensions(self) -> np.ndarray:
        """0 for each function of a vertex, 1 for one of an edge, and so on."""
        return np.sum([index > 1 for index in self._indices], 0)

    def spread(self, of_axis: Callable[[AxisModes], np.ndarray]) -> list[np.ndarray]:
        """For each axis, from numbers `(cells, most)` to an array of `size`."""
        return [of_axis(modes)[self._owners, self._indices[k]] for k, modes in self.axes.items()]

    def transform(self, of_axis: Callable[[AxisModes], np.ndarray]) -> Any:
        """The extension's sampler of a matrix `(cells, most, most)` along each axis."""
        mesh = self.mesh
        cells = np.arange(len(mesh))

        def table(k: int, _: int) -> np.ndarray:
            matrices = of_axis(self.axes[k]) if k in self.axes else np.ones((len(mesh), 1, 1))
            return np.ascontiguousarray(matrices).reshape(-1, mesh.most[k])

        return Tables(mesh, cells, np.outer(cells, mesh.most), mesh.counts, table).native(0)

    def reaction(self, rates: np.ndarray) -> np.ndarray:
        """`(rates, size)`: what the masses add to each eigenvalue, with a rate in place of ∂/∂t."""
        by_cell = rates[:, None] ** np.arange(len(self.masses)) @ self.masses
        return by_cell[:, self._owners]

    def energies(self, rate: float) -> np.ndarray:
        """The diagonal of the cells' matrices."""
        stiffnesses = self.spread(lambda x: x.stiffness.diagonal(0, 1, 2))
        masses = self.spread(lambda x: x.mass.diagonal(0, 1, 2))
        ratios = sum(a / b for a, b in zip(stiffnesses, masses, strict=True))
        return functools.reduce(np.multiply, masses) * (
            ratios + np.abs(self.reaction(np.array([rate]))[0])
        )
