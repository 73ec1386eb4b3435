"""A residual at a set of points, and its linearisation there."""

import functools
import math
from collections.abc import Callable, Collection, Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from bwler.geometry._domain import TIME
from bwler.geometry._shapes import Face, Primitive, Shape
from bwler.models._autograd import Term
from bwler.pde._residual import Derivatives, Residual, differentiable
from bwler.pde._state import State
from bwler.pde._system import System
from bwler.solver._thresholds import POINTS_AT_ONCE
from bwler.solver.discretise._limits import with_limits
from bwler.solver.discretise._mortar import Mortar
from bwler.solver.discretise._points import Points
from bwler.solver.mesh._motion import Motion, Moved

# A residual's outputs at some points, each with its Jacobian coefficient for each term.
Outputs = list[tuple[Tensor, dict[Term, Tensor]]]


class Rows(NamedTuple):
    """One output of a residual, and its Jacobian coefficient for each term at each point.

    Without a mortar there is a row for each point.
    """

    block: "Block"
    values: Tensor
    coefficients: dict[Term, Tensor]
    mortar: Mortar | None = None

    def finite(self) -> Tensor:
        """Where the value and every coefficient are finite."""
        coefficients = [] if self.mortar else self.coefficients.values()
        return torch.stack([self.values, *coefficients]).isfinite().all(0)

    def is_finite(self) -> bool:
        total = sum(map(torch.sum, self.coefficients.values()), self.values.sum()).item()
        return math.isfinite(total) or bool(self.finite().all())

    @property
    def cells(self) -> np.ndarray:
        """The cells `(sides, rows)` that each row belongs to. A mortar's rows have two sides."""
        owners = self.block.points.owners
        return owners[None] if self.mortar is None else owners[self.mortar.ends]


class Block:
    """One residual at a set of points, or at the part of them that its `where` keeps.

    Data and penalties come with `weights`, which take the place of the solver's own scaling. With
    `mortars`, each output goes through its own mortar.

    Attributes:
        held: The axes that an integral at its points does not go along.
    """

    held: Collection[int] = ()

    def __init__(
        self,
        system: System,
        residual: Residual,
        face: Face,
        points: Points,
        normals: np.ndarray | None = None,
        *,
        weights: Tensor | None = None,
        is_data: bool = False,
        mortars: Sequence[Mortar] = (),
    ) -> None:
        self.system = system
        self.residual = residual
        self.face = face
        self.points = points
        self.weights = weights
        self.is_data = is_data
        self.mortars = mortars
        self.normals = None if normals is None else points.tensor(normals)
        self.mask = None
        if residual.where is not None:
            self.mask = residual.selected(system.domain, face, points.tensor(points.coordinates()))
            self.normals = None if self.normals is None else self.normals[self.mask]
        self.count = points.count if self.mask is None else int(self.mask.sum())
        self.importances = dict[Mortar | None, Tensor]()
        self._sides = dict[Shape, Tensor]()

    @property
    def height(self) -> int:
        """The number of its rows."""
        if self.mortars:
            return sum(mortar.matrix.shape[0] for mortar in self.mortars)
        return self.count * (self.residual.outputs or len(self.residual.terms))

    @property
    def label(self) -> str:
        if not self.face:
            return self.residual.label
        shapes = sum(isinstance(face, Primitive) for face in self.residual.faces)
        is_one = self.normals is None or shapes == 1
        place = self.system.domain.describe(self.face) if is_one else "a shape's boundary"
        return f"{self.residual.label} on {place}"

    @functools.cached_property
    def coordinates(self) -> Tensor:
        x = self.points.tensor(self.points.coordinates())
        return x if self.mask is None else x[self.mask]

    def sides(self, shape: Shape) -> Tensor:
        """Says which points are in a shape. One on its boundary is on the side of its cell."""
        if shape not in self._sides:
            is_inside = self.points.inside(shape)
            self._sides[shape] = is_inside if self.mask is None else is_inside[self.mask]
        return self._sides[shape]

    @functools.cached_property
    def ones(self) -> Tensor:
        return self.spread(torch.ones(self.count, dtype=torch.float64, device=self.points.device))

    def spread(self, vector: Tensor) -> Tensor:
        """Extends a vector with zeros at the points that `where` leaves out."""
        if self.mask is None:
            return vector
        return vector.new_zeros(*vector.shape[:-1], len(self.mask)).masked_scatter(
            self.mask, vector
        )

    def _moved_in_space(self, motion: Motion) -> Moved:
        points = self.points
        mesh = points.mesh
        kept = slice(None) if self.mask is None else self.mask.cpu().numpy()
        cells = points.owners[kept]
        x, centres = map(mesh.domain.stretches.to_axes, (points.coordinates(), mesh.centres))
        jets = motion.in_blocks(mesh.blocks[cells], points.chart[kept])
        return replace(
            motion.in_cells(points.tensor(x[kept]), centres[cells], jets), held=self.held
        )

    def moved(self, motion: Motion | None, times: Any = None, samples: int = 1) -> Moved | None:
        """The motion at its points, for each of some samples and at each of any times in a step."""
        if motion is None:
            return None
        if self not in motion.memo:
            with torch.enable_grad():
                motion.memo[self] = self._moved_in_space(motion)
        moved = motion.memo[self].repeated(samples * (1 if times is None else len(times)))
        names = self.system.domain.names
        if times is None or TIME not in names or (k := names.index(TIME)) not in motion.slides:
            return moved
        middle = np.full(len(times), np.mean(times))
        in_time = motion.slides[k].at(self.points.tensor(np.array(times)), middle)
        shift, scale = (x.repeat_interleave(samples * self.count) for x in in_time)
        return replace(moved, slides={**moved.slides, k: (shift, scale)}, held={*self.held, k})

    def weighted(self, outputs: Sequence[Tensor], state: State) -> Sequence[Tensor]:
        """The outputs, with whatever else a mesh's motion does to its rows."""
        return outputs

    def state(self, x: Tensor, with_gradients: bool = False) -> State:
        terms = self.residual.terms
        if x.any():
            samples = self.points.sample(x, terms) if terms else {}
        else:  # where a linear problem starts, and sources are sampled
            samples = dict.fromkeys(terms, x.new_zeros(self.points.count))

        def compute(term: Term) -> Tensor:
            values = samples[term] if term in samples else self.points.sample(x, [term])[term]
            values = values if self.mask is None else values[self.mask]
            return values.detach().requires_grad_(with_gradients)

        return self.system.state(self.face, self.coordinates, compute, self.normals, self.sides)

    def rows(self, i: int, output: Tensor, by_term: dict[Term, Tensor]) -> Rows:
        """Makes the rows of output i, which is given at the points that `where` keeps."""
        values = self.spread(output)
        mortar = self.mortars[i] if self.mortars else None
        coefficients = {term: self.spread(a) for term, a in by_term.items()}
        return Rows(self, mortar(values) if mortar else values, coefficients, mortar)

    def outputs(self, x: Tensor, motion: Motion | None = None) -> list[Tensor]:
        """Gives the rows' values at x, with the graph of whatever else the residual uses."""
        state = self.state(x)._moving(self.moved(motion))
        outputs = self.weighted(with_limits(self.residual, state), state)
        return [self.rows(i, output, {}).values for i, output in enumerate(outputs)]

    def linearise(self, x: Tensor) -> list[Rows]:
        if isinstance(function := self.residual.function, Derivatives):
            pairs = zip(function.terms, self.outputs(x), strict=True)
            return [Rows(self, output, {term: self.ones}) for term, output in pairs]
        with differentiable():
            outputs = linearised(self.residual, self.state(x, with_gradients=True))
        return [self.rows(i, output, by_term) for i, (output, by_term) in enumerate(outputs)]


def linearised(residual: Residual, state: State) -> Outputs:
    """Gives each output of a residual with its Jacobian coefficients.

    The state's terms must require gradients. A residual is pointwise, so one backward pass gives
    the coefficients at all of its points.
    """
    count = len(state._points)
    if count <= 2 * POINTS_AT_ONCE or not residual.is_pointwise:
        return _linearised(residual, state)
    whole: Outputs = []
    for first in range(0, count, POINTS_AT_ONCE):
        piece = slice(first, first + POINTS_AT_ONCE)
        outputs = _linearised(residual, state._part(piece))
        whole = whole or [(x.new_empty(count), {}) for x, _ in outputs]
        for (values, slopes), (all_values, all_slopes) in zip(outputs, whole, strict=True):
            all_values[piece] = values
            for term, a in slopes.items():
                if term not in all_slopes:
                    all_slopes[term] = a.new_zeros(count)
                all_slopes[term][piece] = a
    return whole


def _linearised(residual: Residual, state: State) -> Outputs:
    outputs = []
    terms = state._terms
    for output in with_limits(residual, state):
        gradients: Sequence[Tensor | None] = [None] * len(terms)
        if output.requires_grad and terms:
            gradients = torch.autograd.grad(
                output.sum(), [*terms.values()], retain_graph=True, allow_unused=True
            )
        pairs = zip(terms, gradients, strict=True)
        outputs.append((output.detach(), {t: a for t, a in pairs if a is not None and a.any()}))
    return outputs


class Jumps(Block):
    """The rows between cells. Each output is a mortar on a fixed sum of terms."""

    def __init__(
        self,
        system: System,
        label: str,
        points: Points,
        sums: Sequence[tuple[dict[Term, Tensor], Mortar]],
    ) -> None:
        terms = [term for coefficients, _ in sums for term in coefficients]
        mortars = [mortar for _, mortar in sums]
        super().__init__(system, Residual.of_terms(terms, label), (), points, mortars=mortars)
        self._sums = sums

    def at_zero(self) -> list[Rows]:
        return [
            Rows(self, self.points.tensor(np.zeros(mortar.matrix.shape[0])), coefficients, mortar)
            for coefficients, mortar in self._sums
        ]

    def linearise(self, x: Tensor) -> list[Rows]:
        samples = self.points.sample(x, self.residual.terms)
        return [
            Rows(
                self,
                mortar(
                    functools.reduce(torch.add, (a * samples[t] for t, a in coefficients.items()))
                ),
                coefficients,
                mortar,
            )
            for coefficients, mortar in self._sums
        ]

    def at_points(self, term: Callable[[Term], Tensor], moved: Moved | None) -> list[Tensor]:
        """Each sum before its mortar, from the terms `(..., points)` where the mesh stands."""
        given = functools.cache(lambda key: moved.variable(key, term) if moved else term(key))
        return [
            functools.reduce(torch.add, (a * given(key) for key, a in coefficients.items()))
            for coefficients, _ in self._sums
        ]

    def outputs(self, x: Tensor, motion: Motion | None = None) -> list[Tensor]:
        sums = self.at_points(lambda term: self.points.sample(x, [term])[term], self.moved(motion))
        return [mortar(total) for mortar, total in zip(self.mortars, sums, strict=True)]
