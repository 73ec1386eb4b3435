"""Finds the axes along which a linearised problem falls apart into small independent ones.

Along an axis with no derivative, each node is on its own, but for a periodic condition between the
two ends. Along a Fourier axis with constant coefficients, each wavenumber is. Either way the
unknowns along the axis form pairs, and the normal equations are block diagonal.
"""

import math

import torch
from torch import Tensor
from torch.nn.functional import pad

from bwler.axes import Axis
from bwler.axes._axis import EXACT
from bwler.solver.discretise._jacobian import SingleRows
from bwler.solver.mesh._spectra import Grid, multiply


def _mirror_pairs(axis: Axis) -> Tensor:
    order = [j for i in range(axis.n) for j in (i, axis.n - 1 - i)][: axis.n]
    return torch.eye(axis.n, **EXACT)[:, order]


def _is_constant(slope: Tensor, k: int) -> bool:
    spread = (slope - slope.narrow(k, 0, 1)).abs().max()
    return slope.shape[k] > 1 and bool(spread <= 1e-12 * slope.abs().max())


def separable(rows: list[SingleRows], axes: Grid) -> dict[int, str]:
    """The axes that split, each by "nodes" or by "modes"."""
    found = {}
    for k, axis in enumerate(axes):
        terms = [(orders[k], slope) for one in rows for (_, orders), slope in one.slopes.items()]
        on_nodes = all(one.rules[k].kind != "inner" for one in rows)
        if on_nodes and not any(order for order, _ in terms):
            found[k] = "nodes"
        elif axis.periodic and all(_is_constant(slope, k) for _, slope in terms):
            found[k] = "modes"
    return found


class Splitting:
    """An orthogonal change of unknowns, from the grid to `count` blocks of `size` each.

    Within a block the field runs slowest, and the longest unsplit axis, `lead`, fastest.
    """

    def __init__(self, fields: int, axes: Grid, split: dict[int, str]) -> None:
        self.fields, self.axes, self.split = fields, axes, dict(split)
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
                basis = None
                if k in self.split:
                    basis = _mirror_pairs(axis) if self.split[k] == "nodes" else axis._shift_modes()
                self._bases.append(basis if basis is None else pad(basis, (0, axis.n % 2)).to(like))
        return self._bases

    def _order(self) -> list[int]:
        """Takes (batch, field, group 1, member 1, ...) to (groups, field, members, batch)."""
        groups = [2 + 2 * k for k in (*self.rest, self.lead)]
        return [*groups, 1, *(dim + 1 for dim in groups), 0]

    def to_blocks(self, x: Tensor) -> Tensor:
        """From `(batch, fields, 1, n1, ..., nd)` to `(count, size, batch)`."""
        x = multiply(x, [basis if basis is None else basis.T for basis in self.bases(x)])
        x = x.reshape(len(x), self.fields, *(n for pair in self.groups for n in pair))
        return x.permute(self._order()).reshape(self.count, self.size, -1)

    def from_blocks(self, y: Tensor) -> Tensor:
        sizes = [y.shape[-1], self.fields, *(n for pair in self.groups for n in pair)]
        order = self._order()
        x = y.reshape([sizes[dim] for dim in order]).permute(
            [order.index(d) for d in range(len(order))]
        )
        x = x.reshape(*sizes[:2], 1, *(groups * members for groups, members in self.groups))
        return multiply(x, self.bases(x))
