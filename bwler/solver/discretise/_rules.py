"""Collocation points along one axis of the reference element, and the basis functions at them."""

import copy
import functools
from collections.abc import Sequence
from typing import Literal, NamedTuple

import numpy as np
import torch
from numpy.polynomial.legendre import legvander
from scipy.linalg import block_diag
from scipy.special import roots_jacobi, roots_legendre
from torch import Tensor

from bwler.solver.mesh._bases import Basis, runs

# Beyond this many, Gauss's points take long to find. For collocation, an approximation serves.
_MOST_EXACT = 100
# More Fourier modes than this are summed faster by an FFT.
_MOST_BY_MATRIX = 400


class Gauss(NamedTuple):
    """Collocation for an equation of some order: that many fewer Gauss-Legendre points than nodes.

    With the conditions, those determine the solution whatever the rows' weights are. Least squares
    on more points would rather violate the equation in a thin cell, where that is cheap, than
    resolve the solution elsewhere. Time takes Radau's points, which damp stiff modes. `order`
    oversampling points may follow, which settle only what the others leave open.
    """

    order: int
    radau: bool = False
    is_oversampled: bool = False
    integrates: bool = False


# "inner" is as many points as nodes, none at an end. "jump" is the upper end minus the lower, and
# "mean" the mean over the element.
Kind = Literal["nodes", "inner", "jump", "mean"] | Gauss


class Rule(NamedTuple):
    points: np.ndarray
    # Those of a quadrature, with the sum 1. It is a rough one unless the points are Gauss's.
    weights: np.ndarray
    is_extra: np.ndarray


def _gauss(n: int, kind: Gauss) -> Rule:
    count = max(n - kind.order, 1)
    is_approximate = count > _MOST_EXACT and not kind.integrates
    if is_approximate:
        x = -np.cos(np.pi * (np.arange(count) + 0.75) / (count + 0.5))
    elif kind.radau:
        x = np.append(roots_jacobi(count - 1, 1, 0)[0] if count > 1 else [], 1.0)
    else:
        x, weights = roots_legendre(count)
    if is_approximate or kind.radau:
        weights = _gaps(x)
    extra_points = [
        (-1 + (x[0] + 1) * (j // 2 + 0.5) / (kind.order // 2 + 1)) * (-1) ** j
        for j in range(kind.order * kind.is_oversampled)
    ]
    x = np.append(x, extra_points)
    weights = np.pad(weights / weights.sum(), (0, len(extra_points)))
    return Rule(x, weights, np.arange(len(x)) >= count)


def _gaps(x: np.ndarray) -> np.ndarray:
    return np.diff([-1, *(x[1:] + x[:-1]) / 2, 1]) / 2


@functools.lru_cache(maxsize=2048)
def rule(periodic: bool, kind: Kind, n: int, first: float = -1.0, last: float = 1.0) -> Rule:
    """Gives the rule of a cell with n nodes, from `first` to `last`. That may be one point."""
    if first == last or kind == "jump":
        return Rule(np.array([first]), np.ones(1), np.zeros(1, bool))
    if kind == "mean":
        return rule(periodic, kind, n, 0.0, 0.0)
    if (first, last) != (-1, 1):
        whole = rule(periodic, kind, n)
        return whole._replace(points=(first + last) / 2 + (last - first) / 2 * whole.points)
    if isinstance(kind, Gauss):
        return _gauss(n, kind)
    axis = Basis(periodic).axis(n)
    x = (axis._nodes() if kind == "nodes" else axis._equation_points()).numpy()
    return Rule(x, np.full(len(x), 1 / len(x)) if periodic else _gaps(x), np.zeros(len(x), bool))


def distinct(*columns: np.ndarray) -> tuple[list[tuple], np.ndarray]:
    """The different rows of some columns, and each row's index among those."""
    index_of: dict[tuple, int] = {}
    rows = zip(*(column.tolist() for column in columns), strict=True)
    index = np.array([index_of.setdefault(row, len(index_of)) for row in rows], int)
    return list(index_of), index


class Line:
    """The points of some elements along one axis. Each element has a run of one table's rows."""

    def __init__(
        self, basis: Basis, rules: Sequence[Rule], index: np.ndarray, kind: Kind | None = None
    ) -> None:
        self.basis = basis
        self.kind = kind
        self.table = (
            rules[0] if len(rules) == 1 else Rule(*map(np.concatenate, zip(*rules, strict=True)))
        )
        lengths = np.array([len(one.points) for one in rules])
        self.starts = (lengths.cumsum() - lengths)[index]
        self.counts = lengths[index]
        self._rules = rules
        self._modes = dict[tuple[int, int], np.ndarray]()
        self._extension: np.ndarray | None = None

    def extrapolated(self) -> "Line":
        """The same line, with its oversampling points extrapolated from the others."""
        line = copy.copy(self)
        blocks = []
        for x, _, is_extra in self._rules:
            blocks.append(block := np.diag(~is_extra * 1.0))
            if is_extra.any():
                table = legvander(x, (~is_extra).sum() - 1)
                block[np.ix_(is_extra, ~is_extra)] = table[is_extra] @ np.linalg.inv(
                    table[~is_extra]
                )
        line._extension = block_diag(*blocks)
        line._modes = {}
        return line

    @classmethod
    def of_kind(cls, basis: Basis, kind: Kind, counts: np.ndarray, spans: np.ndarray) -> "Line":
        keys, index = distinct(counts, *spans.T)
        return cls(basis, [rule(basis.periodic, kind, *key) for key in keys], index, kind)

    @classmethod
    def listed(cls, basis: Basis, points: np.ndarray) -> "Line":
        """Makes a line with one given point for each element."""
        count = len(points)
        line = cls(basis, [Rule(points, np.ones(count), np.zeros(count, bool))], np.zeros(0, int))
        line.starts = np.arange(count)
        line.counts = np.ones(count, int)
        return line

    @functools.cached_property
    def entries(self) -> tuple[np.ndarray, np.ndarray]:
        """For the points of all the elements in turn: the element, and the table's row."""
        owners, places = runs(self.counts)
        return owners, self.starts[owners] + places

    def _means(self, n: int, order: int) -> np.ndarray:
        if self.basis.periodic:
            return np.eye(1, n) * (order == 0)
        x, weights = roots_legendre(n // 2 + 1)
        return weights[None] / 2 @ self.basis.modes(x, n, order)

    def modes(self, n: int, order: int) -> np.ndarray:
        """A derivative of each of n basis functions, at each of the table's points."""
        if (n, order) not in self._modes:
            if self.kind == "jump":
                table = np.diff(self.basis.modes(np.array([-1.0, 1.0]), n, order), axis=0)
            elif self.kind == "mean":
                table = self._means(n, order)
            else:
                table = self.basis.modes(self.table.points, n, order)
            self._modes[n, order] = table if self._extension is None else self._extension @ table
        return self._modes[n, order]


class GridLine:
    """The line of a single element, whose matrices are tensors."""

    def __init__(self, line: Line, n: int, device: torch.device) -> None:
        self.line = line
        self.n = n
        self.device = device
        self.count = len(line.table.points)
        self.is_end = self.count == 1 and (line.kind == "jump" or abs(line.table.points[0]) == 1)
        is_at_nodes = line.basis == Basis(True) and self.count == n and line.kind is not None
        self.is_fourier_grid = is_at_nodes and n % 2 == 1
        self.by_fft = self.is_fourier_grid and n > _MOST_BY_MATRIX
        self._matrices: dict[int, Tensor] = {}

    def is_identity(self, order: int) -> bool:
        return self.n == self.count == 1 and order == 0 and self.line.kind != "jump"

    def matrix(self, order: int) -> Tensor:
        """From coefficients to a derivative on the reference element."""
        if order not in self._matrices:
            self._matrices[order] = torch.from_numpy(self.line.modes(self.n, order)).to(self.device)
        return self._matrices[order]
