"""Finds the axes along which a linearised problem falls apart into small independent ones.

Along an axis with no derivative, each node is on its own, but for a periodic condition between the
two ends. Along a Fourier axis with constant coefficients, each wavenumber is. Either way the
unknowns along the axis form pairs, and the normal equations are block diagonal.
"""

import math
from collections.abc import Sequence

from torch import Tensor
from torch.nn.functional import pad

from bwler.solver._thresholds import NEGLIGIBLE
from bwler.solver.discretise._grid_jacobian import GridJacobian, GridRows
from bwler.solver.discretise._space import Space
from bwler.solver.mesh._bases import Basis, multiply

# The axes along which a problem falls apart, each by "nodes" or by "modes".
Split = dict[int, str]


def _pairs(basis: Basis, n: int, way: str) -> Tensor:
    """The coefficients of the new unknowns: mirrored nodes, or the modes of one wavenumber."""
    order = [j for i in range(n) for j in (i, n - 1 - i)][:n]
    modes = basis.axis(n)._shift_modes() if way == "modes" else None
    columns = basis.analysis(n)[:, order] if modes is None else basis.analysis(n) @ modes
    return columns / columns.norm(dim=0)


def _is_constant(coefficient: Tensor, k: int) -> bool:
    spread = (coefficient - coefficient.narrow(k, 0, 1)).abs().max()
    return coefficient.shape[k] > 1 and bool(spread <= NEGLIGIBLE * coefficient.abs().max())


def separable(rows: list[GridRows], bases: Sequence[Basis]) -> Split:
    split = {}
    for k, axis in enumerate(bases):
        pointwise = (one for one in rows if one.lines[k].line.kind != "mean")
        terms = [(orders[k], a) for one in pointwise for (_, orders), a in one.coefficients.items()]
        on_nodes = all(one.lines[k].line.kind != "inner" for one in rows)
        if on_nodes and not any(order for order, _ in terms):
            split[k] = "nodes"
        elif axis.periodic and all(_is_constant(coefficient, k) for _, coefficient in terms):
            split[k] = "modes"
    return split


class Splitting:
    """A change of unknowns, from the grid to `count` blocks of `size` each.

    Within a block the field runs slowest, and the longest unsplit axis, `lead`, fastest.
    """

    def __init__(self, space: Space, split: Split) -> None:
        self.fields = space.shape[0]
        self._kinds = space.mesh.bases
        self.split = dict(split)
        fields = self.fields
        self.axes = axes = [b.axis(n) for b, n in zip(self._kinds, space.mesh.most, strict=True)]
        if len(split) == len(axes):
            del self.split[min(split, key=lambda k: axes[k].n)]
        self.lead = max(set(range(len(axes))) - set(self.split), key=lambda k: axes[k].n)
        self.rest = [k for k in range(len(axes)) if k != self.lead]
        # Each axis as (groups, unknowns in a group).
        self.groups = [
            ((axis.n + 1) // 2, 2) if k in self.split else (1, axis.n)
            for k, axis in enumerate(axes)
        ]
        self.count = math.prod(groups for groups, _ in self.groups)
        self.size = fields * math.prod(members for _, members in self.groups)
        self._bases: list[Tensor | None] = []

    @property
    def flops(self) -> float:
        """The cost of factorising every block."""
        return self.count * self.size**3 / 3

    def bases(self, like: Tensor) -> list[Tensor | None]:
        """The new unknowns of each split axis, as columns. An odd axis ends in a zero column."""
        if not self._bases:
            for k, axis in enumerate(self.axes):
                basis = _pairs(self._kinds[k], axis.n, self.split[k]) if k in self.split else None
                self._bases.append(basis if basis is None else pad(basis, (0, axis.n % 2)).to(like))
        return self._bases

    def _order(self) -> list[int]:
        """Takes (batch, field, group 1, member 1, ...) to (groups, field, members, batch)."""
        groups = [2 + 2 * k for k in (*self.rest, self.lead)]
        return [*groups, 1, *(dim + 1 for dim in groups), 0]

    def to_blocks(self, x: Tensor) -> Tensor:
        """From `(batch, fields, coefficients)` to `(count, size, batch)`."""
        x = x.unflatten(2, [axis.n for axis in self.axes])
        x = multiply(x, [basis if basis is None else basis.T for basis in self.bases(x)])
        x = x.reshape(len(x), self.fields, *(n for pair in self.groups for n in pair))
        return x.permute(self._order()).reshape(self.count, self.size, -1)

    def from_blocks(self, y: Tensor) -> Tensor:
        sizes = [y.shape[-1], self.fields, *(n for pair in self.groups for n in pair)]
        order = self._order()
        x = y.reshape([sizes[dim] for dim in order]).permute(
            [order.index(d) for d in range(len(order))]
        )
        x = x.reshape(*sizes[:2], *(groups * members for groups, members in self.groups))
        return multiply(x, self.bases(x)).flatten(2)


def splitting_of(jacobian: GridJacobian) -> Splitting:
    return Splitting(jacobian.space, separable(jacobian.grid_rows, jacobian.space.mesh.bases))
