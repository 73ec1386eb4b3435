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
from bwler.solver import _cost
from bwler.solver._cost import Cost
from bwler.solver._monitor import Monitor
from bwler.solver._thresholds import MARGIN
from bwler.solver.discretise._grid_jacobian import GridJacobian, GridRows
from bwler.solver.discretise._rules import GridLine, Kind
from bwler.solver.discretise._space import Space
from bwler.solver.factors._cholesky import SHIFT
from bwler.solver.linear._factor import MatrixFreeFactor
from bwler.solver.mesh._bases import multiply

# The unknowns, over all fields and times, that may stay coupled.
_LARGEST_BLOCK = 100


def _end_rows(rows: list[GridRows], field: int, k: int) -> list[Tensor]:
    """The conditions at the ends of axis k, with mean coefficients and no sideways derivatives."""
    end_rows = []
    for lines, coefficients in rows:
        if [j for j, along in enumerate(lines) if along.is_end] == [k]:
            terms = [
                a.abs().mean().copysign(a.mean()) * lines[k].matrix(orders[k])
                for (f, orders), a in coefficients.items()
                if f == field and sum(orders) == orders[k]
            ]
            if terms:
                end_rows.append(torch.stack(terms).sum(0))
    return [row / row.norm() for row in end_rows if row.any()]


def _lines(space: Space, kind: Kind) -> tuple[GridLine, ...]:
    kinds = [kind] * len(space.mesh.bases)
    return space.layout.gridded(np.zeros(1, int), kinds, space.layout.spans(1)).grid_lines


def _eigenfunctions(space: Space, rows: list[GridRows], field: int, k: int) -> Tensor | None:
    """Gives the coefficients of a field's eigenfunctions along axis k, as columns.

    Gives None for a Fourier axis, whose modes already are those.
    """
    basis = space.mesh.bases[k]
    order = max(space.system.orders[field][k], 0)
    if space.system.order(k) == 0:
        return basis.analysis(space.mesh.most[k]).to(space.device)
    if basis.periodic:
        return None
    inner = _lines(space, "inner")[k]
    root = torch.from_numpy(inner.line.table.weights).sqrt().to(space.device)[:, None]
    root = root / root.max()
    inverse = torch.linalg.inv(root * inner.matrix(0))
    stiffness = root * inner.matrix(order) / inner.matrix(order).norm(dim=1).max()
    stacked = torch.cat([stiffness, *_end_rows(rows, field, k)])
    return inverse @ torch.linalg.svd(stacked @ inverse, full_matrices=False).Vh.flip(0).T


def _inverse_roots(blocks: Tensor) -> Tensor:
    """Gives the inverses of the Cholesky factors of some blocks, whose diagonals it shifts."""
    diagonal = blocks.diagonal(dim1=1, dim2=2)
    # A free constant has no curvature of its own, and must not get an enormous step.
    is_free = diagonal <= SHIFT**2
    least = 1.0 if is_free.all() else diagonal[~is_free].min()
    diagonal += MARGIN * SHIFT * diagonal + is_free * least
    roots = torch.linalg.cholesky_ex(blocks).L
    identity = torch.eye(blocks.shape[1], dtype=roots.dtype, device=roots.device)
    return torch.linalg.solve_triangular(roots, identity, upper=False).nan_to_num(0, 0, 0)


class ModalFactor(MatrixFreeFactor):
    description = "matrix-free conjugate gradients, preconditioned in each axis's eigenfunctions"

    @staticmethod
    def cost(space: Space) -> Cost:
        terms = sum(len(equation.terms) for equation in space.system.equations)
        return _cost.modal_solve(space.unknowns, terms, space.mesh.most)

    def __init__(self, jacobian: GridJacobian, damping: float, monitor: Monitor) -> None:
        super().__init__(jacobian)
        space = jacobian.space
        rows = list(jacobian.grid_rows)
        monitor.progress.show(space.mesh, "solving matrix-free", self.cost(space).seconds)
        self.sizes = sizes = space.mesh.most
        fields = space.shape[0]
        names = space.system.domain.names
        is_coupled = TIME in names and fields * sizes[names.index(TIME)] <= _LARGEST_BLOCK
        self.time = names.index(TIME) if is_coupled else None
        axes = range(len(sizes))
        self.bases: list[list[Tensor | None]] = [
            [None if k == self.time else _eigenfunctions(space, rows, f, k) for k in axes]
            for f in range(fields)
        ]
        if damping:
            nodes = _lines(space, "nodes")
            a = jacobian.residual.new_full(sizes, damping / math.sqrt(space.mesh.size))
            rows += [GridRows(nodes, {(f, (0,) * len(sizes)): a}) for f in range(fields)]
        self.inverse_roots = _inverse_roots(self._diagonal_blocks(rows, jacobian.residual))

    def _diagonal_blocks(self, rows: list[GridRows], like: Tensor) -> Tensor:
        """Gives the diagonal blocks of JᵀJ in the new bases. Each couples all fields and times."""
        fields = len(self.bases)
        members = 1 if self.time is None else self.sizes[self.time]
        blocks = like.new_zeros(math.prod(self.sizes) // members, fields, members, fields, members)
        for lines, coefficients in rows:
            for (left, a), (right, b) in itertools.product(coefficients.items(), repeat=2):
                factors = []
                for k, along in enumerate(lines):
                    p, q = (self._in_basis(along.matrix(o[k]), f, k) for f, o in (left, right))
                    products = (p[:, :, None] * q[:, None]).flatten(1) if k == self.time else p * q
                    factors.append(products.T)
                part = self._time_last(multiply(a * b, factors))
                blocks[:, left[0], :, right[0]] += part.reshape(-1, members, members)
        return blocks.reshape(len(blocks), fields * members, -1)

    def _in_basis(self, matrix: Tensor, field: int, k: int) -> Tensor:
        basis = self.bases[field][k]
        return matrix if basis is None else matrix @ basis

    def _time_last(self, x: Tensor) -> Tensor:
        return (
            x.unsqueeze(-1) if self.time is None else x.movedim(self.time - len(self.bases[0]), -1)
        )

    def solve_normal(self, x: Tensor) -> Tensor:
        parts = [
            self._time_last(multiply(field, [m if m is None else m.T for m in bases]))
            for field, bases in zip(x.unflatten(2, self.sizes).unbind(1), self.bases, strict=True)
        ]
        y = torch.cat(parts, -1)
        flat = y.reshape(len(x), -1, y.shape[-1], 1)
        roots = self.inverse_roots
        flat = flat * roots.square() if y.shape[-1] == 1 else roots.mT @ (roots @ flat)
        results = []
        for part, bases in zip(
            flat.reshape(y.shape).chunk(len(parts), -1), self.bases, strict=True
        ):
            part = part[..., 0] if self.time is None else part.movedim(-1, self.time - len(bases))
            results.append(multiply(part, bases))
        return torch.stack(results, 1).flatten(2)
