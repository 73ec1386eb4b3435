"""A preconditioner for one large cell, with memory in proportion to the unknowns.

Along each axis it changes to the eigenfunctions of the highest derivative under that axis's
conditions. A separable operator with constant coefficients makes JᵀJ nearly diagonal in those. So
it keeps the diagonal, which for any other operator averages the coefficients over each function.
Time is left as it is, since its derivative has no orthogonal eigenfunctions.
"""

import itertools
import math

import numpy as np
import torch
from torch import Tensor

from bwler.geometry._domain import TIME
from bwler.solver._cost import Cost
from bwler.solver._monitor import Monitor
from bwler.solver.discretise._collocation import Collocation
from bwler.solver.discretise._jacobian import GridRows, Jacobian
from bwler.solver.discretise._rules import GridLine, Kind
from bwler.solver.linear._protocol import Factor, Split
from bwler.solver.mesh._bases import multiply

# The unknowns, over all fields and times, that may stay coupled.
_LARGEST_BLOCK = 100
# A smaller entry of the diagonal is zero. The others are raised by the second number's share.
_ZERO, _SHIFT = 1e-28, 1e-13


def _end_rows(rows: list[GridRows], field: int, k: int) -> list[Tensor]:
    """The conditions at the ends of axis k, with mean coefficients and no sideways derivatives."""
    found = []
    for lines, coefficients in rows:
        if [j for j, along in enumerate(lines) if along.is_end] == [k]:
            terms = [
                a.abs().mean().copysign(a.mean()) * lines[k].matrix(orders[k])
                for (f, orders), a in coefficients.items()
                if f == field and sum(orders) == orders[k]
            ]
            if terms:
                found.append(torch.stack(terms).sum(0))
    return [row / row.norm() for row in found if row.any()]


def _lines(grid: Collocation, kind: Kind) -> tuple[GridLine, ...]:
    kinds = [kind] * len(grid.mesh.bases)
    return grid.layout.gridded(np.zeros(1, int), kinds, grid.layout.spans(1)).grid_lines


def _eigenfunctions(grid: Collocation, rows: list[GridRows], field: int, k: int) -> Tensor | None:
    """Their coefficients, as columns. Those of a Fourier axis are its modes."""
    basis, order = grid.mesh.bases[k], max(grid.system.orders[field][k], 0)
    if grid.system.order(k) == 0:
        return basis.analysis(grid.mesh.most[k]).to(grid.device)
    if basis.periodic:
        return None
    inner = _lines(grid, "inner")[k]
    root = torch.from_numpy(inner.line.table.weights).sqrt().to(grid.device)[:, None]
    root = root / root.max()
    inverse = torch.linalg.inv(root * inner.matrix(0))
    stiffness = root * inner.matrix(order) / inner.matrix(order).norm(dim=1).max()
    stacked = torch.cat([stiffness, *_end_rows(rows, field, k)])
    return inverse @ torch.linalg.svd(stacked @ inverse, full_matrices=False).Vh.flip(0).T


class ModalFactor(Factor):
    @staticmethod
    def takes(grid: Collocation) -> bool:
        return grid.iterative and grid.is_one_grid

    @staticmethod
    def cost(grid: Collocation, split: Split) -> Cost:
        """Of a hundred iterations."""
        counts, terms = grid.mesh.most, sum(len(e.terms) for e in grid.system.equations)
        seconds = 100 * (1e-3 + grid.unknowns * (1e-7 + terms * sum(counts) / 1.5e10))
        return Cost(
            seconds, 8 * (grid.unknowns * (150 + 10 * terms) + 40 * sum(n * n for n in counts))
        )

    def __init__(self, jacobian: Jacobian, damping: float, monitor: Monitor) -> None:
        grid, rows = jacobian.grid, list(jacobian.grid_rows)
        monitor.progress.show(grid.mesh, "solving matrix-free", self.cost(grid, {}).seconds)
        self.sizes = grid.mesh.most
        fields, sizes, names = grid.shape[0], grid.mesh.most, grid.system.domain.names
        whole = [
            k
            for k, name in enumerate(names)
            if name == TIME and fields * sizes[k] <= _LARGEST_BLOCK
        ]
        self.time = whole[0] if whole else None
        self.bases: list[list[Tensor | None]] = [
            [None if k in whole else _eigenfunctions(grid, rows, f, k) for k in range(len(sizes))]
            for f in range(fields)
        ]
        members = math.prod(sizes[k] for k in whole)
        blocks = jacobian.residual.new_zeros(
            math.prod(sizes) // members, fields, members, fields, members
        )
        if damping:
            nodes = _lines(grid, "nodes")
            a = jacobian.residual.new_full(sizes, damping / math.sqrt(grid.mesh.size))
            rows += [GridRows(nodes, {(f, (0,) * len(sizes)): a}) for f in range(fields)]
        for lines, coefficients in rows:
            for (left, a), (right, b) in itertools.product(coefficients.items(), repeat=2):
                factors = []
                for k, along in enumerate(lines):
                    p, q = (
                        self._in_basis(along.matrix(orders[k]), f, k) for f, orders in (left, right)
                    )
                    factors.append(
                        (p[:, :, None] * q[:, None]).flatten(1).T if k in whole else (p * q).T
                    )
                part = self._time_last(multiply(a * b, factors))
                blocks[:, left[0], :, right[0]] += part.reshape(-1, members, members)
        blocks = blocks.reshape(len(blocks), fields * members, -1)
        diagonal = blocks.diagonal(dim1=1, dim2=2)
        # A free constant has no curvature of its own, and must not get an enormous step.
        least = diagonal[diagonal > _ZERO].min() if (diagonal > _ZERO).any() else 1.0
        diagonal += _SHIFT * diagonal + (diagonal <= _ZERO) * least
        roots = torch.linalg.cholesky_ex(blocks).L
        identity = torch.eye(fields * members, dtype=roots.dtype, device=roots.device)
        self.inverse_roots = torch.linalg.solve_triangular(roots, identity, upper=False).nan_to_num(
            0, 0, 0
        )

    def _in_basis(self, matrix: Tensor, field: int, k: int) -> Tensor:
        basis = self.bases[field][k]
        return matrix if basis is None else matrix @ basis

    def _time_last(self, x: Tensor) -> Tensor:
        return (
            x.unsqueeze(-1) if self.time is None else x.movedim(self.time - len(self.bases[0]), -1)
        )

    def __call__(self, x: Tensor) -> Tensor:
        parts = [
            self._time_last(multiply(field, [m if m is None else m.T for m in bases]))
            for field, bases in zip(x.unflatten(2, self.sizes).unbind(1), self.bases, strict=True)
        ]
        y = torch.cat(parts, -1)
        flat, roots = y.reshape(len(x), -1, y.shape[-1], 1), self.inverse_roots
        flat = flat * roots.square() if y.shape[-1] == 1 else roots.mT @ (roots @ flat)
        results = []
        for part, bases in zip(
            flat.reshape(y.shape).chunk(len(parts), -1), self.bases, strict=True
        ):
            part = part[..., 0] if self.time is None else part.movedim(-1, self.time - len(bases))
            results.append(multiply(part, bases))
        return torch.stack(results, 1).flatten(2)
