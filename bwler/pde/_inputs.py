"""The tensors that a system's solution depends on, and that require gradients."""

from collections.abc import Callable, Sequence
from contextlib import AbstractContextManager
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import torch
from torch import Tensor
from torch.overrides import TorchFunctionMode

from bwler._implicit import leaves_of
from bwler.geometry._domain import Domain
from bwler.geometry._shapes import Primitive, Shape, every_primitive, graph_of
from bwler.pde._chain import is_of_a_chain
from bwler.pde._jumps import constant_terms
from bwler.pde._precision import tensors_in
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


class Habits(TorchFunctionMode):
    """Notes the functions that a run calls, and the tensors with a graph that it has not made."""

    def __init__(self) -> None:
        super().__init__()
        self.functions: list[Any] = []
        self.captured: dict[int, Tensor] = {}
        self._made: dict[int, Any] = {}

    @classmethod
    def of(cls, system: System) -> "Habits":
        with cls() as habits:
            run_examples(system)
        habits._made.clear()
        return habits

    def __torch_function__(
        self, func: Any, types: Any, args: Sequence[Any] = (), kwargs: Any = None
    ) -> Any:
        for x in tensors_in([*args, *(kwargs or {}).values()]):
            if x.requires_grad and id(x) not in self._made and not is_of_a_chain(x):
                self.captured[id(x)] = x
        result = func(*args, **(kwargs or {}))
        self.functions.append(func)
        self._made.update((id(x), x) for x in tensors_in([result]))
        return result

    def is_like(self, other: "Habits") -> bool:
        return self.functions == other.functions and self.captured.keys() == other.captured.keys()


@dataclass(frozen=True)
class Inputs:
    """
    Attributes:
        substitutes: While it is in use, the residuals and the shapes depend on the `handles` alone.
        handles: None is made from another.
        are_leaves: Whether they are the user's own, since some have no stand-in.
    """

    substitutes: Substitutes
    handles: list[Tensor]
    are_leaves: bool = False

    @classmethod
    def of(cls, system: System, posed: Domain | None, others: Sequence[Tensor] = ()) -> "Inputs":
        """The `others` are handles too, such as a batch that the system has one sample of."""
        captured = operands_of(system, posed, lambda x: x if x.requires_grad else None)
        inputs = cls.assuming(system, captured, others)
        with inputs.in_use():
            outputs = run_examples(system)
        if not _lasting_leaves(system, inputs.substitutes, outputs, inputs.handles):
            return inputs
        # Some tensor is out of a function mode's sight, as within TorchScript.
        none = Substitutes([], [])
        known = [*captured, *inputs.handles[: len(inputs.handles) - len(captured)]]
        outputs = [*run_examples(system), *known]
        return cls(none, _lasting_leaves(system, none, outputs, [], known), are_leaves=True)

    @classmethod
    def assuming(
        cls, system: System, captured: Sequence[Tensor], others: Sequence[Tensor]
    ) -> "Inputs":
        """If its residuals capture just these tensors."""
        own = [*(x.value for x in system.parameters.values()), *system.unknowns.values(), *others]
        substitutes = Substitutes(captured, [x.clone() for x in captured])
        return cls(substitutes, [*(x for x in own if x.requires_grad), *substitutes.stand_ins])

    def in_use(self) -> AbstractContextManager[None]:
        return self.substitutes.in_use()


def _lasting_leaves(
    system: System,
    substitutes: Substitutes,
    outputs: Sequence[Tensor],
    stops: Sequence[Tensor],
    others: Sequence[Tensor] = (),
) -> list[Tensor]:
    """A residual may make leaves of its own, which differ from one run to the next."""
    if not (found := [x for x in leaves_of(outputs, stops) if not is_of_a_chain(x)]):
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
