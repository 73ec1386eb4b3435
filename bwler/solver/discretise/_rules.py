"""Coordinates on a standard axis, and the matrices that give derivatives there."""

from typing import Literal, NamedTuple

import numpy as np
import torch
from scipy.special import roots_jacobi, roots_legendre
from torch import Tensor

from bwler import ops
from bwler.axes import Axis
from bwler.axes._axis import EXACT
from bwler.ops._backend import BACKEND
from bwler.solver.mesh._spectra import analysis, kept_if_small, synthesis


class Gauss(NamedTuple):
    """Collocation for an equation of some order: that many fewer Gauss-Legendre points than nodes.

    With the conditions, those make a square system, whose solution does not depend on the rows'
    weights. Least squares on more points would rather violate the equation in a thin panel, where
    that is cheap, than resolve the solution elsewhere. The `order` spare points come last, and
    settle only what the others leave open. Time takes Radau's points, which damp stiff modes.
    """

    order: int
    radau: bool = False


# "inner" is as many points as nodes, none at an end. "jump" is the upper end minus the lower.
Kind = Literal["nodes", "inner", "lower", "upper", "jump"] | Gauss


def _gauss_points(count: int, kind: Gauss) -> np.ndarray:
    main = count - kind.order
    if kind.radau and main <= 100:
        x = np.append(roots_jacobi(main - 1, 1, 0)[0] if main > 1 else [], 1.0)
    elif main > 100:  # a close approximation, since the exact roots take long
        x = -np.cos(np.pi * (np.arange(main) + 0.75) / (main + 0.5))
    else:
        x = roots_legendre(main)[0]
    spare = [
        (-1 + (x[0] + 1) * (j // 2 + 0.5) / (kind.order // 2 + 1)) * (-1) ** j
        for j in range(kind.order)
    ]
    return np.append(x, spare)


@kept_if_small
def _points(axis: Axis, kind: Kind) -> Tensor:
    if isinstance(kind, Gauss):
        return axis.lower + (torch.from_numpy(_gauss_points(axis.n, kind)) + 1) * (axis._length / 2)
    if kind in ("nodes", "inner"):
        return axis._nodes() if kind == "nodes" else axis._equation_points()
    ends = {"lower": [axis.lower], "upper": [axis.upper], "jump": [axis.lower, axis.upper]}
    return torch.tensor(ends[kind], **EXACT)


def _modes_at(basis: Axis, points: Tensor, order: int) -> Tensor:
    if order and basis._has_stencil:
        flat = ops.bary_interp(
            synthesis(basis).T, points.flatten(), basis, order, outside="clamp"
        ).T
    else:
        flat = basis._modes(points.flatten(), order)
    return flat.reshape(*points.shape, basis.n)


@kept_if_small
def _modes(axis: Axis, kind: Kind, basis: Axis, order: int) -> Tensor:
    modes = _modes_at(basis, _points(axis, kind), order)
    return modes.diff(dim=0) if kind == "jump" else modes


@kept_if_small
def _matrix(axis: Axis, kind: Kind, basis: Axis, order: int) -> Tensor:
    if (kind, basis, order) == ("nodes", axis, 0):
        return torch.eye(axis.n, **EXACT)
    # Interpolating a derivative instead would spread its large error at the ends to all rows.
    return _modes(axis, kind, basis, order) @ analysis(basis)


@kept_if_small
def _in_coefficients(basis: Axis, order: int) -> Tensor:
    return BACKEND.along(torch.eye(basis.n, **EXACT), 0, basis, "coeffs_derivative", order)


class Rule:
    """Either one of the `Kind`s, the same in every cell, or listed points `(cells, count)`.

    Each matrix has a column for each of `n` coefficients or nodes, by default those of the axis.
    """

    def __init__(self, axis: Axis, device: torch.device, where: Kind | Tensor) -> None:
        self.axis, self.device = axis, device
        self.kind = None if isinstance(where, Tensor) else where
        self.points = where if isinstance(where, Tensor) else _points(axis, where)
        self.local = (self.points[:1] if self.kind == "jump" else self.points).numpy()
        self._found: dict[tuple[bool, int, int], Tensor] = {}
        self._norms: dict[tuple[int, int], Tensor] = {}

    def matrix(self, order: int, n: int | None = None, modal: bool = False) -> Tensor:
        """From values, or with `modal` from coefficients, to a derivative at the stations."""
        key = modal, order, n or self.axis.n
        if key not in self._found:
            basis = self.axis if key[2] == self.axis.n else self.axis._resized(key[2])
            if self.kind is not None:
                found = (_modes if modal else _matrix)(self.axis, self.kind, basis, order)
            elif modal and (order == 0 or basis.periodic or basis._has_stencil):
                found = _modes_at(basis, self.points, order)
            elif modal:
                found = self.matrix(0, n, True) @ _in_coefficients(basis, order).to(self.device)
            else:
                found = self.matrix(order, n, True) @ analysis(basis).to(self.device)
            self._found[key] = found.to(self.device)
        return self._found[key]

    def norms(self, order: int, n: int) -> Tensor:
        """The lengths of the rows of `matrix`."""
        if (order, n) not in self._norms:
            self._norms[order, n] = self.matrix(order, n).norm(dim=-1)
        return self._norms[order, n]

    def factor(self, order: int) -> Tensor | None:
        """`matrix`, or None for the identity."""
        return None if self.kind == "nodes" and order == 0 else self.matrix(order)

    def density(self) -> Tensor:
        """About the quadrature weight of each station, with the largest as 1."""
        marks = torch.cat(
            [
                self.points.new_tensor([self.axis.lower]),
                self.points,
                self.points.new_tensor([self.axis.upper]),
            ]
        )
        if len(self.local) == 1 or self.axis.periodic:
            return torch.ones(len(self.local), **EXACT).to(self.device)
        middles = torch.cat([marks[:1], (self.points[1:] + self.points[:-1]) / 2, marks[-1:]])
        return (middles.diff() / middles.diff().max()).to(self.device)


shared_rule = kept_if_small(Rule)
