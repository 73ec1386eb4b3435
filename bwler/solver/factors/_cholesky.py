"""The normal equations JᵀJ, assembled from J's Kronecker structure and factorised by Cholesky.

Forming JᵀJ squares the condition number, so the factor serves only as a preconditioner: the
accuracy comes from iterating on J itself.
"""

import itertools
import math
from collections import defaultdict

import torch
from torch import Tensor

from bwler.solver import _cost
from bwler.solver._cost import Cost
from bwler.solver._monitor import Monitor
from bwler.solver._thresholds import ROUNDING
from bwler.solver.discretise._grid_jacobian import GridJacobian, GridRows
from bwler.solver.discretise._rules import GridLine
from bwler.solver.discretise._space import Space
from bwler.solver.factors._splitting import Split, Splitting, splitting_of
from bwler.solver.linear._factor import Factor
from bwler.solver.linear._memory import begin_factorising

# Added to the diagonal, relative to it, so that rounding cannot make a pivot negative.
SHIFT = 2 * ROUNDING
# The numbers in one piece of the assembly, which fits the cache.
_PIECE = 1 << 20


def _off_lead(
    weights: Tensor,
    lines: tuple[GridLine, ...],
    left: tuple[int, ...],
    right: tuple[int, ...],
    parts: Splitting,
) -> Tensor:
    """Sums weights[p] Bleft[p, i] Bright[p, j] over the points p of every axis but the lead.

    The result has the shape (groups and i, points of the lead, j).
    """
    result = weights.movedim(parts.lead, -1)
    for k in parts.rest:
        basis = parts.bases(weights)[k]
        a, b = (lines[k].matrix(orders[k]) for orders in (left, right))
        a, b = ((m if basis is None else m @ basis).unflatten(1, parts.groups[k]) for m in (a, b))
        result = torch.tensordot(result, a[..., None] * b[..., None, :], ([0], [0]))
    groups, i, j = ([first + 3 * k for k in range(len(parts.rest))] for first in (1, 2, 3))
    members = math.prod(result.shape[dim] for dim in j)
    return result.permute(*groups, *i, 0, *j).reshape(-1, len(result), members)


def _assemble(rows: list[GridRows], parts: Splitting, gram: Tensor) -> None:
    """Writes JᵀJ to `gram`, in O(n^(2d+1)) operations where a dense product needs O(n^(3d))."""
    n = parts.axes[parts.lead].n
    fields = parts.fields
    members = parts.size // (fields * n)
    view = gram.view(parts.count, fields, members, n, fields, members * n)
    for f, g in itertools.product(range(fields), repeat=2):
        # Pairs of terms that have the same two matrices along the lead share their last product.
        sums: dict[tuple[GridLine, int], dict[int, Tensor]] = defaultdict(dict)
        for lines, coefficients in rows:
            for ((fa, left), a), ((fb, right), b) in itertools.product(
                coefficients.items(), repeat=2
            ):
                if (fa, fb) == (f, g):
                    by_order = sums[lines[parts.lead], left[parts.lead]]
                    part = _off_lead(a * b, lines, left, right, parts)
                    by_order[right[parts.lead]] = by_order.get(right[parts.lead], 0) + part
        target = view[:, f, :, :, g]
        if not sums:
            target.zero_()
            continue
        lefts = torch.cat([along.matrix(order) for along, order in sums]).T
        step = max(1, _PIECE // (lefts.shape[1] * members * n))
        group_step = max(1, step // members)
        member_step = min(step, members)
        for group in range(0, parts.count, group_step):
            for member in range(0, members, member_step):
                at = slice(group, group + group_step), slice(member, member + member_step)
                out = target[at]
                rights = gram.new_empty(*out.shape[:2], lefts.shape[1], members, n)
                pieces = rights.split([along.count for along, _ in sums], 2)
                for piece, ((along, _), by_order) in zip(pieces, sums.items(), strict=True):
                    for index, (order, part) in enumerate(by_order.items()):
                        part = part.unflatten(0, (parts.count, members))[at][..., None]
                        if index == 0:
                            torch.mul(part, along.matrix(order)[:, None], out=piece)
                        else:
                            piece.addcmul_(part, along.matrix(order)[:, None])
                out.copy_(lefts @ rights.flatten(-2))


class Cholesky(Factor):
    description = "conjugate gradients with a Cholesky factor of the normal equations"

    @staticmethod
    def cost(space: Space, split: Split) -> Cost:
        """Counts the factor, its assembly, the axes' matrices, and the enriched mesh's vectors."""
        parts = Splitting(space, split)
        factor = parts.count * parts.size**2
        assembly = 12 * factor / (parts.fields**2 * parts.axes[parts.lead].n)
        matrices = sum(40 * axis.n**2 for axis in parts.axes)
        vectors = 40 * 1.5 ** len(parts.axes) * parts.count * parts.size
        return _cost.cholesky(parts.flops, factor, assembly + matrices + vectors)

    def __init__(self, jacobian: GridJacobian, damping: float, monitor: Monitor) -> None:
        super().__init__(jacobian)
        parts = splitting_of(jacobian)
        begin_factorising(
            jacobian.space.mesh,
            jacobian.space.device,
            self.cost(jacobian.space, parts.split),
            monitor,
        )
        self._factorise(jacobian, parts, damping)

    def _factorise(self, jacobian: GridJacobian, parts: Splitting, damping: float) -> None:
        self.parts = parts
        gram = jacobian.residual.new_empty(parts.count, parts.size, parts.size)
        # The matrix is symmetric, so its transpose is the layout that LAPACK overwrites in place.
        self.lower = gram.mT
        failed = gram.new_empty(parts.count, dtype=torch.int32)
        for shift in (SHIFT * 100**k for k in range(7)):
            _assemble(jacobian.grid_rows, parts, gram)
            diagonal = gram.diagonal(dim1=1, dim2=2)
            diagonal += shift * (diagonal + SHIFT) + damping**2 + (diagonal == 0) * SHIFT
            torch.linalg.cholesky_ex(self.lower, out=(self.lower, failed))
            if not failed.any():
                return
        raise FloatingPointError("the linearised equations overflow")

    def solve_normal(self, x: Tensor) -> Tensor:
        y = torch.linalg.solve_triangular(self.lower, self.parts.to_blocks(x), upper=False)
        return self.parts.from_blocks(torch.linalg.solve_triangular(self.lower.mT, y, upper=True))
