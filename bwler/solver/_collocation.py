"""A problem on a grid: where each residual is imposed, its values there and its linearisation."""

import functools
import math
from collections.abc import Iterator
from dataclasses import dataclass
from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import pad

from bwler import ops
from bwler.axes import Axis
from bwler.models._sampling import grid_points
from bwler.ops._backend import BACKEND
from bwler.pde import Problem
from bwler.pde._box import Face
from bwler.pde._residual import Residual, differentiable
from bwler.pde._state import State, Term
from bwler.solver._spectra import Grid


class Stations:
    """The coordinates along one axis at which a block of residuals is imposed.

    Without `points` they are the nodes. With `jump`, there is one: the upper end minus the lower.
    """

    def __init__(
        self, axis: Axis, device: torch.device, points: Tensor | None = None, jump: bool = False
    ) -> None:
        self.axis, self.at_nodes, self.jump = axis, points is None, jump
        self.points = axis.nodes(device=device) if points is None else points.to(device)
        self.coordinates = self.points[:1] if jump else self.points
        self._matrices: dict[tuple[int, Axis], Tensor] = {}

    def sample(self, values: Tensor, dim: int, axis: Axis) -> Tensor:
        """Interpolates values that are on `axis`."""
        if self.at_nodes and axis == self.axis:
            return values
        lines = ops.bary_interp(values.movedim(dim, -1), self.points, axis)
        return (lines.diff() if self.jump else lines).movedim(-1, dim)

    def matrix(self, order: int, axis: Axis | None = None) -> Tensor:
        """From values on this axis, or on another, to their derivative at the stations."""
        axis = axis or self.axis
        if (order, axis) not in self._matrices:
            identity = torch.eye(axis.n, dtype=self.points.dtype, device=self.points.device)
            if order == 0:
                matrix = self.sample(identity, 0, axis).contiguous()
            else:
                # Interpolating a derivative would spread its large error at the ends to all rows.
                modes = axis._modes(self.points, order).to(identity)
                matrix = (modes.diff(dim=0) if self.jump else modes) @ ops.to_coeffs(
                    identity, axis
                ).T
            self._matrices[order, axis] = matrix
        return self._matrices[order, axis]


class Derivatives:
    """The derivatives of some fields at the nodes, all taken from one set of coefficients.

    Their rounding errors are then those of one slightly different function. Separate errors in each
    term would be amplified by the problem's condition number.
    """

    def __init__(self, values: Tensor, axes: Grid) -> None:
        self.axes = tuple(axis._derivative_axis(1) for axis in axes)
        extra = [(0, new.n - old.n) for new, old in zip(self.axes, axes, strict=True)]
        self._coeffs = pad(ops.to_coeffs(values, axes), sum(reversed(extra), ()))
        self._found: dict[Term, Tensor] = {}

    def __getitem__(self, term: Term) -> Tensor:
        if term not in self._found:
            coeffs = self._coeffs[term[0]]
            for k, order in enumerate(term[1]):
                if order:
                    coeffs = BACKEND.along(coeffs, k, self.axes[k], "coeffs_derivative", order)
            self._found[term] = ops.from_coeffs(coeffs, self.axes)
        return self._found[term]


@dataclass(eq=False)
class Block:
    """One residual on one grid of points, or on the part of it that `mask` keeps."""

    residual: Residual
    face: Face
    stations: tuple[Stations, ...]
    label: str
    is_equation: bool
    points: Tensor
    mask: Tensor | None

    @functools.cached_property
    def shape(self) -> tuple[int, ...]:
        return tuple(len(along.coordinates) for along in self.stations)

    def sample(self, fields: Derivatives, term: Term) -> Tensor:
        result = fields[term]
        for k in sorted(range(len(self.shape)), key=self.shape.__getitem__):
            result = self.stations[k].sample(result, k, fields.axes[k])
        result = result.flatten() if self.mask is None else result.flatten()[self.mask]
        return result.detach().requires_grad_()

    def unflatten(self, vector: Tensor) -> Tensor:
        if self.mask is not None:
            vector = vector.new_zeros(len(self.mask)).masked_scatter(self.mask, vector)
        return vector.reshape(self.shape)


class Rows(NamedTuple):
    """One output of a residual, with its partial derivative in each term. All are on the grid."""

    block: Block
    values: Tensor
    slopes: dict[Term, Tensor]

    def finite(self) -> Tensor:
        """Where the value and every slope are finite."""
        return torch.stack([self.values, *self.slopes.values()]).isfinite().all(0)


class Collocation:
    """Equations are imposed inside, and conditions at the nodes of their faces."""

    def __init__(self, problem: Problem, axes: Grid, device: torch.device) -> None:
        self.problem, self.axes, self.device = problem, axes, device
        self.shape = len(problem.fields), *(axis.n for axis in axes)
        self._nodes = tuple(Stations(axis, device) for axis in axes)
        self._ends = [
            torch.tensor([a.lower, a.upper], dtype=torch.float64, device=device) for a in axes
        ]
        # Along an axis with no derivative, the nodes keep the lines of the grid uncoupled.
        inside = tuple(
            Stations(axis, device, axis._equation_points()) if problem._order(k) else self._nodes[k]
            for k, axis in enumerate(axes)
        )
        blocks = [self._block(equation, (), inside, True) for equation in problem._equations]
        blocks += [*self._conditions(), *self._seams()]
        self.blocks = [block for block in blocks if len(block.points)]

    def _block(
        self, residual: Residual, face: Face, stations: tuple[Stations, ...], is_equation: bool
    ) -> Block:
        box = self.problem.domain
        points = grid_points([along.coordinates for along in stations])
        mask = residual.selected(box, face, points)
        label = f"{residual.label} on {box._describe(face)}" if face else residual.label
        points = points if mask is None else points[mask]
        return Block(residual, face, stations, label, is_equation, points, mask)

    def _conditions(self) -> Iterator[Block]:
        for condition in self.problem._conditions:
            for face in condition.faces:
                stations = list(self._nodes)
                for k, side in face:
                    stations[k] = Stations(self.axes[k], self.device, self._ends[k][side, None])
                yield self._block(condition, face, tuple(stations), False)

    def _seams(self) -> Iterator[Block]:
        """Matches the two ends of each periodic direction whose basis does not."""
        problem = self.problem
        for k in problem.domain._periodic:
            if self.axes[k].periodic:
                continue
            name = problem.domain._names[k]
            matched = [
                (field, {name: order})
                for field, orders in zip(problem.fields, problem._orders, strict=True)
                for order in range(max(orders[k], 1))
            ]
            jumps = functools.partial(derivatives, matched)
            stations = list(self._nodes)
            stations[k] = Stations(self.axes[k], self.device, self._ends[k], jump=True)
            yield self._block(Residual(jumps, f"periodicity in {name}"), (), tuple(stations), False)

    def zeros(self) -> Tensor:
        return torch.zeros(self.shape, dtype=torch.float64, device=self.device)

    def linearise(self, values: Tensor, axes: Grid | None = None) -> list[Rows]:
        """The rows for `values`, which are on this grid or on `axes`.

        A residual is pointwise, so one backward pass gives its slopes at all of its points.
        """
        rows, fields = [], Derivatives(values, axes or self.axes)
        with differentiable():
            for block in self.blocks:
                compute = functools.partial(block.sample, fields)
                state = State(
                    self.problem.domain, self.problem.fields, block.face, block.points, compute
                )
                for output in block.residual(state):
                    slopes = {
                        term: block.unflatten(slope)
                        for term, slope in _slopes(output, state._terms).items()
                    }
                    rows.append(Rows(block, block.unflatten(output.detach()), slopes))
        return rows

    @property
    def unknowns(self) -> int:
        return math.prod(self.shape)


def derivatives(which: list[tuple[str, dict[str, int]]], state: State) -> list[Tensor]:
    return [state.d(field, **orders) for field, orders in which]


def _slopes(output: Tensor, terms: dict[Term, Tensor]) -> dict[Term, Tensor]:
    if not output.requires_grad or not terms:
        return {}
    grads = torch.autograd.grad(
        output.sum(), [*terms.values()], retain_graph=True, allow_unused=True
    )
    return {
        term: grad
        for term, grad in zip(terms, grads, strict=True)
        if grad is not None and grad.any()
    }
