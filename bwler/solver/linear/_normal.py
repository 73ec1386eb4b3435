"""The normal equations JᵀJ, assembled from J's Kronecker structure and factorised by Cholesky.

Forming JᵀJ squares the condition number, so the factor serves only as a preconditioner: the
accuracy comes from iterating on J itself.
"""

import itertools
import math
from collections import defaultdict

import torch
from torch import Tensor

from bwler.solver._cost import Cost
from bwler.solver._monitor import Monitor
from bwler.solver.discretise._collocation import Collocation
from bwler.solver.discretise._jacobian import GridRows, Jacobian
from bwler.solver.discretise._rules import GridLine
from bwler.solver.linear._memory import begin_factorising
from bwler.solver.linear._protocol import Factor, Split
from bwler.solver.linear._splitting import Splitting, splitting_of

# Added to the diagonal, relative to it, so that rounding cannot make a pivot negative.
_SHIFT = 1e-14
# The numbers in one slab of the assembly.
_SLAB = 1 << 20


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
    n, fields = parts.axes[parts.lead].n, parts.fields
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
                    found = sums[lines[parts.lead], left[parts.lead]]
                    part = _off_lead(a * b, lines, left, right, parts)
                    found[right[parts.lead]] = found.get(right[parts.lead], 0) + part
        target = view[:, f, :, :, g]
        if not sums:
            target.zero_()
            continue
        lefts = torch.cat([along.matrix(order) for along, order in sums]).T
        step = max(1, _SLAB // (lefts.shape[1] * members * n))
        group_step, member_step = max(1, step // members), min(step, members)
        for group in range(0, parts.count, group_step):
            for member in range(0, members, member_step):
                at = slice(group, group + group_step), slice(member, member + member_step)
                out = target[at]
                rights = gram.new_empty(*out.shape[:2], lefts.shape[1], members, n)
                slabs = rights.split([along.count for along, _ in sums], 2)
                for slab, ((along, _), found) in zip(slabs, sums.items(), strict=True):
                    for index, (order, part) in enumerate(found.items()):
                        part = part.unflatten(0, (parts.count, members))[at][..., None]
                        if index == 0:
                            torch.mul(part, along.matrix(order)[:, None], out=slab)
                        else:
                            slab.addcmul_(part, along.matrix(order)[:, None])
                out.copy_(lefts @ rights.flatten(-2))


class NormalFactor(Factor):
    @staticmethod
    def takes(grid: Collocation) -> bool:
        return grid.is_one_grid and not grid.iterative

    @staticmethod
    def cost(grid: Collocation, split: Split) -> Cost:
        """The factor, its assembly, the axes' matrices, and the finer grid's vectors."""
        parts = Splitting(grid, split)
        factor = parts.count * parts.size**2
        assembly = 12 * factor / (parts.fields**2 * parts.axes[parts.lead].n)
        matrices = sum(40 * axis.n**2 for axis in parts.axes)
        vectors = 40 * 1.5 ** len(parts.axes) * parts.count * parts.size
        seconds = 0.003 + parts.flops / 5e10 + 1.5e-8 * factor
        return Cost(seconds, 8 * (factor + assembly + matrices + vectors))

    def __init__(self, jacobian: Jacobian, damping: float, monitor: Monitor) -> None:
        parts = splitting_of(jacobian)
        begin_factorising(jacobian.grid, self.cost(jacobian.grid, parts.split), monitor)
        self._factorise(jacobian, parts, damping)

    def _factorise(self, jacobian: Jacobian, parts: Splitting, damping: float) -> None:
        self.parts = parts
        gram = jacobian.residual.new_empty(parts.count, parts.size, parts.size)
        # The matrix is symmetric, so its transpose is the layout that LAPACK overwrites in place.
        self.lower, failed = gram.mT, gram.new_empty(parts.count, dtype=torch.int32)
        for shift in (_SHIFT * 100**k for k in range(7)):
            _assemble(jacobian.grid_rows, parts, gram)
            diagonal = gram.diagonal(dim1=1, dim2=2)
            diagonal += shift * (diagonal + _SHIFT) + damping**2 + (diagonal == 0) * _SHIFT
            torch.linalg.cholesky_ex(self.lower, out=(self.lower, failed))
            if not failed.any():
                return
        raise FloatingPointError("the linearised equations overflow")

    def __call__(self, x: Tensor) -> Tensor:
        y = torch.linalg.solve_triangular(self.lower, self.parts.to_blocks(x), upper=False)
        return self.parts.from_blocks(torch.linalg.solve_triangular(self.lower.mT, y, upper=True))
