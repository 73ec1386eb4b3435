"""A preconditioner for a product of panels in three dimensions, where a factorisation is slow.

It is the exact inverse of Σ aₖ ∂ₖ² + c under conditions with constant coefficients, by fast
diagonalisation (Lynch, Rice and Thomas, 1964). Along each axis the rows are those at the Gauss
points and then two ties for each panel, which are conditions or jumps. So all the rows of the
square scheme fit in one array of the coefficients' shape.
"""

import functools
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import torch
from scipy.linalg import block_diag
from torch import Tensor

from bwler.solver import _cost
from bwler.solver._cost import Cost
from bwler.solver._monitor import Monitor
from bwler.solver._thresholds import ROUNDING
from bwler.solver.discretise._integrals import Mean
from bwler.solver.discretise._jacobian import Jacobian
from bwler.solver.discretise._rows import Rows
from bwler.solver.discretise._rules import Gauss, rule
from bwler.solver.discretise._space import Space
from bwler.solver.linear._factor import MatrixFreeFactor
from bwler.solver.mesh._bases import Basis, grids, multiply
from bwler.solver.mesh._products import is_product, panels


class _AxisMatrices(NamedTuple):
    """The matrices along one axis. The values are those at the Gauss points."""

    inner: Tensor  # from the values to the coefficients of their interpolant
    rest: Tensor  # from the values and the ties to what that lacks
    forcing: Tensor  # from the ties to the second derivative
    analysis: Tensor  # from the values to those of its eigenfunctions
    synthesis: Tensor
    eigenvalues: Tensor


def _direction(
    counts: np.ndarray, widths: np.ndarray, walls: np.ndarray | None
) -> list[np.ndarray]:
    """Computes the entries of `_AxisMatrices` for a row of panels.

    `walls` has, for each end, the factors on the value and the slope. It is None if the axis is
    periodic.
    """
    rules = [rule(False, Gauss(2), n) for n in counts.tolist()]

    def at(points: list[np.ndarray], order: int) -> np.ndarray:
        by_panel = zip(points, counts.tolist(), widths, strict=True)
        return block_diag(*(Basis().modes(x, n, order) * (2 / w) ** order for x, n, w in by_panel))

    values, second = (at([one.points for one in rules], order) for order in (0, 2))
    ends = np.stack([at([np.array([-1.0, 1.0])] * len(counts), order) for order in (0, 1)])
    # A panel's upper tie is the jump of the value there, and its lower one that of the slope.
    ties = np.empty_like(ends[0])
    ties[1::2] = ends[0, 1::2] - np.roll(ends[0, ::2], -1, 0)
    ties[::2] = np.roll(ends[1, 1::2], 1, 0) - ends[1, ::2]
    if walls is not None:
        ties[0] = walls[0] @ ends[:, 0]
        ties[-1] = walls[1] @ ends[:, -1]
    whole = np.linalg.inv(np.vstack([values, ties]))
    size = len(values)
    is_low = np.concatenate([np.arange(n) < n - 2 for n in counts])
    inner = np.zeros_like(whole)
    inner[is_low, :size] = np.linalg.inv(values[:, is_low])
    root = np.sqrt(np.concatenate([one.weights * w for one, w in zip(rules, widths, strict=True)]))
    operator = second @ whole
    eigenvalues, vectors = np.linalg.eigh(root[:, None] * operator[:, :size] / root)
    return [
        inner[:, :size],
        whole - inner,
        operator[:, size:],
        vectors.T * root,
        vectors / root[:, None],
        eigenvalues,
    ]


def _mean_terms(rows: Rows, orders: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The mean coefficients of some derivatives, and how many times those each point has."""
    zero = torch.zeros_like(rows.values)
    chosen = torch.stack([rows.coefficients.get((0, tuple(x)), zero) for x in orders.tolist()])
    signed = chosen.cpu().numpy() * np.sign(chosen.sum().item() or 1)
    means = signed.mean(1)
    return means, np.abs(signed).sum(0) / (np.abs(means).sum() or 1)


class SeparableFactor(MatrixFreeFactor):
    description = "matrix-free conjugate gradients, preconditioned by fast diagonalisation"

    @staticmethod
    def takes(space: Space) -> bool:
        system = space.system
        mesh = space.mesh
        return (
            np.array_equal(system.orders, [[2] * len(mesh.bases)])
            and len(mesh.domain.space) == len(mesh.bases) > 2
            and is_product(mesh)
        )

    @staticmethod
    def cost(space: Space) -> Cost:
        return _cost.separable_solve(space.unknowns)

    def __init__(self, jacobian: Jacobian, damping: float, monitor: Monitor) -> None:
        super().__init__(jacobian)
        space = jacobian.space
        mesh = jacobian.space.mesh
        d = len(jacobian.space.mesh.bases)
        monitor.progress.show(mesh, "solving matrix-free", self.cost(space).seconds)
        self._panels = [panels(mesh, k) for k in range(d)]
        self._counts = [mesh.counts[along.cells, k] for k, along in enumerate(self._panels)]
        self._shape = [int(n.sum()) for n in self._counts]
        self._inside = [slice(int((n - 2).sum())) for n in self._counts]

        def tensor(x: np.ndarray) -> Tensor:
            return torch.from_numpy(np.ascontiguousarray(x)).to(space.device)

        squares, equation, walls = self._read(jacobian)
        self._gains = tensor(np.divide(1, squares, np.zeros_like(squares), where=squares > 0))
        self._places = tensor(self._flat(self._starts(0), mesh.counts))
        self._factors = equation[:-1].tolist()
        self._directions = []
        for k, (along, counts) in enumerate(zip(self._panels, self._counts, strict=True)):
            ends = None if k in mesh.domain.periodic else walls[k]
            matrices = _direction(counts, mesh.widths[along.cells, k], ends)
            self._directions.append(_AxisMatrices(*map(tensor, matrices)))
        parts = (
            a * axis.eigenvalues for a, axis in zip(self._factors, self._directions, strict=True)
        )
        total = functools.reduce(lambda x, y: x[..., None] + y, parts) + equation[-1]
        # An eigenvalue that is nothing but rounding belongs to a free constant.
        self._inverses = (1 / total).where(total.abs() > ROUNDING / 4 * total.abs().max(), 0)

    def _starts(self, fewer: int) -> np.ndarray:
        """`(cells, axes)`: where each cell's nodes begin, or with 2 `fewer` its Gauss points."""
        pairs = zip(self._panels, (n - fewer for n in self._counts), strict=True)
        return np.stack([(n.cumsum() - n)[along.first] for along, n in pairs], 1)

    def _flat(self, starts: np.ndarray, counts: np.ndarray) -> np.ndarray:
        return np.ravel_multi_index(grids(starts, counts)[1], self._shape)

    def _read(self, jacobian: Jacobian) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The rows' squared weights, and the mean coefficients of the equation and conditions."""
        d = len(self._shape)
        squares = np.zeros(np.prod(self._shape))
        unit = np.eye(d + 1, d, dtype=int)
        walls = np.tile([1.0, 0.0], (d, 2, 1))
        equation = np.append(np.ones(d), 0)
        for rows, weights in zip(jacobian.rows, jacobian.scaling.weights, strict=True):
            points = rows.block.points
            sizes = np.ones(1)
            starts = self._starts(2)[points.cells]
            is_slope = any(any(o) for _, o in rows.coefficients)
            across = [
                k for k, line in enumerate(points.lines) if (np.abs(line.table.points) == 1).all()
            ]
            if len(across) > 1 or isinstance(rows.mortar, Mean):
                continue
            for k in across:
                end = int(points.lines[k].table.points[0] > 0)
                tie = 1 - is_slope if rows.mortar else end
                starts[:, k] = self._inside[k].stop + 2 * self._panels[k].first[points.cells] + tie
                if not rows.mortar and rows.coefficients:
                    walls[k, end], sizes = _mean_terms(rows, unit[[d, k]])
            if not across:
                equation, sizes = _mean_terms(rows, 2 * unit)
            places = self._flat(starts, points.counts)
            places = places[rows.mortar.ends[int(is_slope)]] if rows.mortar else places
            squares[places] += np.square((weights * jacobian.units[0]).cpu().numpy() * sizes)
        return squares.reshape(self._shape), equation, walls

    def _along(
        self, x: Tensor, k: int, matrix: Tensor, others: list[Tensor] | None = None
    ) -> Tensor:
        rest: Sequence[Tensor | None] = others or [None] * len(self._shape)
        return multiply(x, [*rest[:k], matrix, *rest[k + 1 :]])

    def _part(self, x: Tensor, k: int = -1, chosen: slice = slice(None)) -> Tensor:
        """A view of the rows at the Gauss points, but for those `chosen` along axis k."""
        return x[(..., *(chosen if j == k else inside for j, inside in enumerate(self._inside)))]

    def _solve(self, rows: Tensor) -> Tensor:
        """From the rows to the coefficients. It overwrites the rows."""
        directions = self._directions
        values = self._part(rows)
        for k, (a, axis) in enumerate(zip(self._factors, directions, strict=True)):
            values -= self._along(
                self._part(rows, k, slice(self._inside[k].stop, None)), k, a * axis.forcing
            )
        modes = multiply(values, [axis.analysis for axis in directions]) * self._inverses
        values.copy_(multiply(modes, [axis.synthesis for axis in directions]))
        inner = [axis.inner for axis in directions]
        parts = (
            self._along(self._part(rows, k), k, axis.rest, inner)
            for k, axis in enumerate(directions)
        )
        return sum(parts, multiply(values, inner))

    def _transposed(self, x: Tensor) -> Tensor:
        directions = self._directions
        rows = torch.zeros_like(x)
        inner = [axis.inner.T for axis in directions]
        values = self._part(rows)
        values += multiply(x, inner)
        for k, axis in enumerate(directions):
            self._part(rows, k).add_(self._along(x, k, axis.rest.T, inner))
        modes = multiply(values, [axis.synthesis.T for axis in directions]) * self._inverses
        values.copy_(multiply(modes, [axis.analysis.T for axis in directions]))
        for k, (a, axis) in enumerate(zip(self._factors, directions, strict=True)):
            self._part(rows, k, slice(self._inside[k].stop, None)).sub_(
                self._along(values, k, a * axis.forcing.T)
            )
        return rows

    def solve_normal(self, x: Tensor) -> Tensor:
        whole = torch.zeros_like(x).index_copy_(-1, self._places, x).unflatten(-1, self._shape)
        solution = self._solve(self._transposed(whole) * self._gains)
        return solution.flatten(2).index_select(-1, self._places)
