"""Points in some cells, and the linear maps from the cells' values to derivatives at them."""

import functools
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from bwler.solver.discretise._rules import Gauss, Rule
from bwler.solver.discretise._terms import Group, Product, Terms, is_small
from bwler.solver.mesh._mesh import Mesh
from bwler.solver.mesh._spectra import multiply

Orders = tuple[int, ...]


class Side(NamedTuple):
    """One cell for each element of a set of points. Points between cells have two sides."""

    cells: np.ndarray
    rules: tuple[Rule, ...]
    sign: float = 1.0


class Points:
    """A grid of points in each element, with `shape` (elements, *counts).

    The axes in `listed` are not a grid: each element lists its points for all of them together.
    That count comes first in the shape, and `padding` marks the entries that only fill it up.
    """

    def __init__(
        self,
        mesh: Mesh,
        sides: Sequence[Side],
        listed: tuple[int, ...] = (),
        exact: np.ndarray | None = None,
        padding: np.ndarray | None = None,
        normals: np.ndarray | None = None,
    ) -> None:
        self.mesh, self.sides, self.listed = mesh, tuple(sides), listed
        self._exact, self._padding, self._normals = exact, padding, normals
        rules = self.sides[0].rules
        gridded = [k for k in range(len(rules)) if k not in listed]
        # The dimension of the shape that each axis runs along.
        self.dims = [
            1 if k in listed else 1 + bool(listed) + gridded.index(k) for k in range(len(rules))
        ]
        counts = [rules[k].local.shape[-1] for k in (*listed[:1], *gridded)]
        self.shape = len(self.sides[0].cells), *counts
        self._cells = [
            None
            if len(s.cells) == len(mesh) and (np.diff(s.cells) > 0).all()
            else mesh.tensor(s.cells)
            for s in sides
        ]
        self._rates: dict[tuple[int, Orders], Tensor] = {}
        self._lengths: dict[tuple[Orders, Orders, bool], Tensor] = {}
        self._samplers: dict[tuple[Orders, Orders, bool], Terms] = {}
        # Whether the extension applies its matrices.
        self.is_native = mesh.device.type == "cpu" and not listed and is_small(counts, mesh.sizes)

    def along(self, k: int, elements: int = 1) -> list[int]:
        """The shape that spreads a vector, or one for each element, along axis k."""
        return [elements, *(-1 if dim == self.dims[k] else 1 for dim in range(1, len(self.shape)))]

    def _flat(self, columns: Sequence[np.ndarray]) -> np.ndarray:
        return np.stack([np.broadcast_to(x, self.shape).ravel() for x in columns], 1)

    def coordinates(self) -> np.ndarray:
        mesh, (cells, rules, _), columns = self.mesh, self.sides[0], []
        for k, along in enumerate(rules):
            if k in self.listed:
                assert self._exact is not None
                x = self._exact[..., self.listed.index(k)]
            else:
                x = mesh.physical(cells, k, along.local)
            if along.kind and x.shape[1] > 1:  # data may jump at a break, or between two slabs
                lower, upper = mesh.lower[cells, k, None], mesh.upper[cells, k, None]
                first, last = mesh.domain._ends[k]
                x = x.clip(
                    np.where(lower > first, np.nextafter(lower, upper), lower),
                    np.where(upper < last, np.nextafter(upper, lower), upper),
                )
            columns.append(x.reshape(self.along(k, len(cells))))
        return self._flat(columns)

    def spread(self, listed: np.ndarray) -> np.ndarray:
        """Data `(elements, count, columns)` of the listed points, with a row for every point."""
        shape = self.along(self.listed[0], self.shape[0])
        return self._flat([column.reshape(shape) for column in np.moveaxis(listed, 2, 0)])

    @property
    def real(self) -> np.ndarray | None:
        """The flat mask of the points that are not padding, if any are."""
        if self._padding is None or not self._padding.any():
            return None
        return ~self.spread(self._padding[..., None])[:, 0]

    @property
    def normals(self) -> np.ndarray | None:
        return None if self._normals is None else self.spread(self._normals)

    @functools.cached_property
    def spare(self) -> np.ndarray:
        """Which points are `Gauss`'s spare ones along some axis. It broadcasts to `shape`."""
        spare = np.zeros([1] * len(self.shape), bool)
        for k, along in enumerate(self.sides[0].rules):
            if isinstance(along.kind, Gauss):
                spare = spare | (np.arange(along.axis.n)[::-1] < along.kind.order).reshape(
                    self.along(k)
                )
        return spare

    def rate(self, side: int, orders: Orders) -> Tensor:
        """For each element, the factor from a derivative on the standard axes to the true one."""
        if (side, orders) not in self._rates:
            cells, _, sign = self.sides[side]
            rates = sign / (self.mesh.stretch[cells] ** orders).prod(1)
            self._rates[side, orders] = self.mesh.tensor(
                rates.reshape(-1, *[1] * (len(self.shape) - 1))
            )
        return self._rates[side, orders]

    def products(self, orders: Orders, sizes: Orders, modal: bool = False) -> list[Product]:
        """`sample` as its matrices, for each side."""
        return [
            Product(
                i,
                self.rate(i, orders),
                [
                    along.matrix(order, n, modal)
                    for along, order, n in zip(side.rules, orders, sizes, strict=True)
                ],
            )
            for i, side in enumerate(self.sides)
        ]

    def group(
        self, terms: list[tuple[int, Tensor | None, Product]], kept: np.ndarray | None = None
    ) -> Group:
        return Group(self.shape, [side.cells for side in self.sides], kept, terms)

    def sample(self, x: Tensor, orders: Orders, modal: bool = False) -> Tensor:
        """From values or coefficients `(..., cells, n1, ..., nd)` to `(..., *shape)`."""
        d, parts = len(orders), []
        if self.is_native and not x.requires_grad:
            sizes = tuple(x.shape[-d:])
            if (key := (orders, sizes, modal)) not in self._samplers:
                group = self.group([(0, None, p) for p in self.products(orders, sizes, modal)])
                self._samplers[key] = Terms((1, len(self.mesh), *sizes), [group])
            return self._samplers[key].apply(x, x.shape[: -d - 1] + self.shape)
        for i, (side, cells) in enumerate(zip(self.sides, self._cells, strict=True)):
            own = x if cells is None else x.index_select(-d - 1, cells)
            matrices = [
                along.matrix(order, n, True) if modal else along.factor(order)
                for along, order, n in zip(side.rules, orders, x.shape[-d:], strict=True)
            ]
            own = multiply(own, [None if k in self.listed else m for k, m in enumerate(matrices)])
            parts.append(self._at_listed(own, matrices) * self.rate(i, orders))
        return sum(parts[1:], parts[0])

    def add_adjoint(self, y: Tensor, orders: Orders, x: Tensor) -> None:
        """Adds the adjoint of `sample`, applied to y, to x."""
        for i, (side, cells) in enumerate(zip(self.sides, self._cells, strict=True)):
            matrices = [
                along.factor(order) for along, order in zip(side.rules, orders, strict=True)
            ]
            own = self._from_listed(y * self.rate(i, orders), matrices)
            own = multiply(
                own,
                [None if k in self.listed or m is None else m.T for k, m in enumerate(matrices)],
            )
            if cells is None:
                x.add_(own)
            else:
                x.index_add_(-len(orders) - 1, cells, own)

    def _at_listed(self, x: Tensor, matrices: Sequence[Tensor | None]) -> Tensor:
        if not self.listed:
            return x
        d, count = len(matrices), len(self.listed)
        x = x.movedim([-d - 1, *(k - d for k in self.listed)], [0, *range(-count, 0)])
        rest, y = x.shape[1:-count], None
        for matrix in (matrices[k] for k in reversed(self.listed)):
            assert matrix is not None
            if y is None:
                y = matrix @ x.reshape(len(x), -1, x.shape[-1]).mT
            else:
                y = (y.unflatten(-1, (-1, matrix.shape[-1])) * matrix.unsqueeze(2)).sum(-1)
        assert y is not None
        first = len(rest) - (d - count)
        return y.reshape(*self.shape[:2], *rest).movedim((0, 1), (first, first + 1))

    def _from_listed(self, y: Tensor, matrices: Sequence[Tensor | None]) -> Tensor:
        if not self.listed:
            return y
        d, count = len(matrices), len(self.listed)
        y = y.movedim((-len(self.shape), 1 - len(self.shape)), (0, 1))
        rest, y = y.shape[2:], y.reshape(*self.shape[:2], -1)
        *others, last = (m for k, m in enumerate(matrices) if k in self.listed and m is not None)
        for matrix in others:
            y = (y.unsqueeze(-1) * matrix.unsqueeze(2)).flatten(2)
        x = (y.mT @ last).reshape(len(y), *rest, *(self.mesh.sizes[k] for k in self.listed))
        return x.movedim([0, *range(-count, 0)], [-d - 1, *(k - d for k in self.listed)])

    def lengths(self, orders: Orders, sizes: Orders, level: bool = False) -> Tensor:
        """The length of each row of `sample`, for cells with `sizes` nodes.

        With `level`, rows count as the longest one, over the root of their quadrature weight.
        """
        if (orders, sizes, level) not in self._lengths:
            parts = []
            for i, side in enumerate(self.sides):
                part = self.rate(i, orders).abs()
                for k, (along, order, n) in enumerate(zip(side.rules, orders, sizes, strict=True)):
                    norms = along.norms(order, n)
                    if along.axis.periodic and along.kind:
                        norms = norms.mean()  # which keeps the Fourier modes uncoupled
                    elif level:
                        norms = norms.max() / along.density().sqrt()
                    part = part * norms.reshape(self.along(k, len(norms) if norms.ndim == 2 else 1))
                parts.append(part)
            self._lengths[orders, sizes, level] = functools.reduce(torch.hypot, parts)
        return self._lengths[orders, sizes, level]
