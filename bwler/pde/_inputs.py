"""The tensors that a system's solution depends on, and that require gradients."""

from collections.abc import Callable, Sequence
from contextlib import AbstractContextManager
from dataclasses import dataclass, replace

import numpy as np
import torch
from torch import Tensor

from bwler._implicit import leaves_of
from bwler.geometry._domain import Domain
from bwler.geometry._shapes import Primitive, Shape, every_primitive, graph_of
from bwler.pde._jumps import constant_terms
from bwler.pde._residual import Residual
from bwler.pde._shortcuts import example_points
from bwler.pde._substitutes import Substitutes, captured_by, substituted
from bwler.pde._system import System


def run_examples(system: System, shapes: list[Shape] | None = None) -> list[Tensor]:
    """All that the residuals give at their example points. It adds the shapes that they use."""
    found: list[Tensor] = []
    for residual in (r for r in system.residuals if r.example is not None):
        face, points, normals = example_points(system, residual)

        def sides(shape: Shape, points: Tensor = points) -> Tensor:
            (shapes if shapes is not None else []).append(shape)
            return system.domain.in_shape(shape, points)

        terms = constant_terms(points, 0.5)
        if len(points):
            found += residual(system.state(face, points, terms, normals, sides))
        found += (residual.total(i, points) for i in range(len(residual.equals)))
    return found


def shapes_in(system: System) -> list[Primitive]:
    """Those that its residuals ask about now. One that a residual makes itself has a new graph."""
    shapes: list[Shape] = []
    if system.shapes:
        run_examples(system, shapes)
    return every_primitive(shapes)


def alone(system: System, residual: Residual) -> System:
    """With the names that the residual reads, and no other residual."""
    empty = System.empty(system.domain, system.fields)
    return replace(
        empty, conditions=(residual,), unknowns=system.unknowns, parameters=system.parameters
    )


def shapes_of(system: System, residual: Residual) -> tuple[Shape, ...]:
    shapes: list[Shape] = []
    run_examples(alone(system, residual), shapes)
    return tuple(dict.fromkeys(shapes))


def numbers_of(domain: Domain | None, shapes: Sequence[Primitive]) -> list[Tensor]:
    """Those of a domain as the user made it and of some more shapes, where they have a graph."""
    found = [*map(graph_of, shapes)]
    if domain is not None:
        found += domain.graphs.numbers, *map(graph_of, every_primitive(x for x, _ in domain.cuts))
    return [substituted(x) for x in found if x is not None]


def operands_of(
    system: System, posed: Domain | None, wanted: Callable[[Tensor], Tensor | None]
) -> list[Tensor]:
    """The `wanted` tensors that its residuals capture, and the numbers of its shapes."""
    parameters = {name: x.holding(x.value.detach()) for name, x in system.parameters.items()}
    unknowns = {name: x.detach() for name, x in system.unknowns.items()}
    plain = replace(system, parameters=parameters, unknowns=unknowns)

    def run() -> None:
        shapes: list[Shape] = []
        run_examples(plain, shapes)
        numbers_of(posed, every_primitive(shapes))

    with torch.no_grad():
        return captured_by(run, wanted)


@dataclass(frozen=True)
class Inputs:
    """
    Attributes:
        substitutes: While it is in use, the residuals and the shapes depend on the `handles` alone.
        handles: None is made from another.
    """

    substitutes: Substitutes
    handles: list[Tensor]

    @classmethod
    def of(cls, system: System, posed: Domain | None, others: Sequence[Tensor] = ()) -> "Inputs":
        """The `others` are handles too, such as a batch that the system has one sample of."""
        own = [*(x.value for x in system.parameters.values()), *system.unknowns.values(), *others]
        own = [x for x in own if x.requires_grad]
        captured = operands_of(system, posed, lambda x: x if x.requires_grad else None)
        substitutes = Substitutes(captured, [x.clone() for x in captured])
        handles = [*own, *substitutes.stand_ins]
        with substitutes.in_use():
            outputs = run_examples(system)
        if not _lasting_leaves(system, substitutes, outputs, handles):
            return cls(substitutes, handles)
        # Some tensor is out of a function mode's sight, as within TorchScript.
        none = Substitutes([], [])
        known = [*captured, *own]
        return cls(none, _lasting_leaves(system, none, [*run_examples(system), *known], [], known))

    def in_use(self) -> AbstractContextManager[None]:
        return self.substitutes.in_use()


def _lasting_leaves(
    system: System,
    substitutes: Substitutes,
    outputs: Sequence[Tensor],
    stops: Sequence[Tensor],
    others: Sequence[Tensor] = (),
) -> list[Tensor]:
    """The chain rule makes leaves of its own, which differ from one run to the next."""
    if not (found := leaves_of(outputs, stops)):
        return []
    with substitutes.in_use():
        again = {id(x) for x in leaves_of([*run_examples(system), *others], stops)}
    return [x for x in found if id(x) in again]


def nudge(x: Tensor, share: Tensor | float) -> Tensor:
    """Changes each entry by about a share of the largest, or of 1 if they are all zero."""
    x = x.detach()
    noise = np.random.default_rng(x.numel()).uniform(0.5, 1, x.shape)
    size = (x.abs().max().item() if x.numel() else 0.0) or 1.0
    return x + (share * size * torch.as_tensor(noise, device=x.device)).to(x.dtype)


def nudged(
    system: System, captured: Sequence[Tensor], share: Callable[[Tensor], Tensor | float]
) -> tuple[System, Substitutes]:
    """The system for other values nearby, in which no term is missing just since it is zero."""
    parameters = {
        name: x.holding(nudge(x.value, share(x.value))) for name, x in system.parameters.items()
    }
    unknowns = {name: nudge(x, share(x)) for name, x in system.unknowns.items()}
    substitutes = Substitutes(captured, [nudge(x, share(x)) for x in captured])
    return replace(system, parameters=parameters, unknowns=unknowns), substitutes
