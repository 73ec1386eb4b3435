"""What a frozen `Solver` returns under torch.func or forward mode.

Whatever is read of it is one opaque function of the solver's inputs. The plain solves behind that
are made when the solver is called, and are found again by the values of their inputs.
"""

import copy
from collections.abc import Callable, Hashable, Mapping, Sequence
from dataclasses import replace
from typing import Any

import torch
from torch import Tensor

from bwler._calls import Deriv
from bwler._implicit import Graph, leaf
from bwler._opaque import Opaque, key_of
from bwler._torch_internals import is_transformed, outside_transforms, plain_values
from bwler.geometry._domain import Domain
from bwler.geometry._shapes import Place
from bwler.pde._inputs import operands_of
from bwler.pde._parameters import Parameter
from bwler.pde._residual import Function
from bwler.pde._substitutes import Substitutes, captured_by, substituted
from bwler.pde._system import System
from bwler.solver.solution._readings import as_it_is_now
from bwler.solver.solution._solution import Solution
from bwler.solver.solution._solutions import Solutions

Plain = Solution | Solutions
Solve = Callable[[dict[str, Parameter]], Plain]


def _if_live(x: Tensor) -> Tensor | None:
    return plain_values(x) if is_transformed(x) else x if x.requires_grad else None


def _handles(inputs: Sequence[Tensor]) -> list[Tensor]:
    return [leaf(x.clone()) if x.is_floating_point() or x.is_complex() else x for x in inputs]


class _Solves:
    """Its inputs are some of the parameters, and then the tensors that the residuals capture."""

    def __init__(self, solve: Solve, system: System, posed: Domain) -> None:
        self._solve = solve
        self._parameters = system.parameters
        self.made: dict[Hashable, tuple[list[Tensor], Plain]] = {}
        with outside_transforms():
            self._names = [n for n, x in system.parameters.items() if _if_live(x.value) is not None]
            plain = {
                name: x.holding(plain_values(x.value)) for name, x in system.parameters.items()
            }
            first = {name: x.holding(x.value[0]) if x.is_batch else x for name, x in plain.items()}
            self._captured = operands_of(replace(system, parameters=first), posed, _if_live)
        self.inputs = [*(system.parameters[name].value for name in self._names), *self._captured]
        self.may_batch = not self._captured and not any(x.is_batch for x in plain.values())

    def at(self, inputs: Sequence[Tensor]) -> tuple[list[Tensor], Plain]:
        if (key := key_of(inputs)) not in self.made:
            handles = _handles(inputs)
            given = dict(zip(self._names, handles, strict=False))
            parameters = {
                name: x.holding(given.get(name, x.value)) for name, x in self._parameters.items()
            }
            with Substitutes(self._captured, handles[len(given) :]).in_use():
                self.made[key] = handles, self._solve(parameters)
        return self.made[key]


class _Reading(Opaque):
    """Its inputs are those of the solves, and then the tensors that its function takes."""

    def __init__(self, solves: _Solves, function: Callable[..., Tensor], may_batch: bool) -> None:
        self._solves = solves
        self._function = function
        self._may_batch = may_batch
        self._graphs: dict[Hashable, Graph] = {}
        self._as_batch: _Reading | None = None

    def graph(self, inputs: Sequence[Tensor]) -> Graph:
        if (key := key_of(inputs)) not in self._graphs:
            count = len(self._solves.inputs)
            handles, plain = self._solves.at(inputs[:count])
            own = _handles(inputs[count:])
            self._graphs[key] = Graph([*handles, *own], [self._function(plain, *own)])
        return self._graphs[key]

    def batched(self, are_batches: Sequence[bool]) -> Opaque | None:
        if not (
            self._may_batch and any(are_batches) and len(are_batches) == len(self._solves.inputs)
        ):
            return None
        self._as_batch = self._as_batch or _Reading(self._solves, self._function, False)
        return self._as_batch


class _Transformed:
    """`_part` chooses what it stands for from a plain result."""

    _solves: _Solves
    _part: Callable[[Any], Any]

    def _read(self, function: Callable[..., Tensor], tensors: Sequence[Tensor]) -> Tensor:
        solves, part = self._solves, self._part
        reading = _Reading(
            solves, lambda plain, *own: function(part(plain), *own), solves.may_batch
        )
        return reading(*solves.inputs, *tensors)[0]

    def derivative(self, points: Any, deriv: Deriv) -> Tensor:
        if not isinstance(points, Tensor):
            return self._read(lambda plain: plain.derivative(points, deriv), [])
        with outside_transforms():
            is_live = _if_live(points) is not None
        if is_live:
            return self._read(lambda plain, x: plain.derivative(x, deriv), [points])
        return self._read(lambda plain: plain.derivative(points, deriv), [])

    def integrate(
        self, f: Function, on: Place | None = None, *, at: Mapping[str, float] | None = None
    ) -> Tensor:
        kept = as_it_is_now(f)

        def integral(plain: Plain) -> Tensor:
            given = {
                name: substituted(x) if isinstance(x, Tensor) else x
                for name, x in (at or {}).items()
            }
            return plain.integrate(kept, on, at=given)

        with outside_transforms(), torch.no_grad():
            first = self._part(next(iter(self._solves.made.values()))[1])
            first = first if isinstance(first, Solution) else first[0]
            own = captured_by(lambda: first._try(kept, on, at or {}), _if_live)

        def function(plain: Plain, *handles: Tensor) -> Tensor:
            with Substitutes(own, handles).in_use():
                return integral(plain)

        return self._read(function, own)


class _TransformedSolution(_Transformed, Solution):
    pass


class _TransformedSolutions(_Transformed, Solutions):
    def __getitem__(self, index: Any) -> Any:
        outer = self._part
        with outside_transforms():
            plain = Solutions.__getitem__(self, index)
        return _standing_for(plain, self._solves, lambda whole: outer(whole)[index])


def _standing_for(plain: Plain, solves: _Solves, part: Callable[[Any], Any]) -> Plain:
    kind = _TransformedSolution if isinstance(plain, Solution) else _TransformedSolutions
    found: Any = copy.copy(plain)
    vars(found).update(vars(plain), _solves=solves, _part=part)
    found.__class__ = kind
    return found


def transformed(solve: Solve, system: System, posed: Domain) -> Plain:
    """Under `vmap`, all but the values and the integrals are those of the first entry."""
    solves = _Solves(solve, system, posed)
    if not solves.inputs:
        with outside_transforms():
            return solve(system.parameters)
    _Reading(
        solves,
        lambda plain: torch.zeros(len(plain.status) if isinstance(plain, Solutions) else ()),
        solves.may_batch,
    )(*solves.inputs)
    _, plain = next(iter(solves.made.values()))
    with outside_transforms():
        plain = plain[0] if isinstance(plain, Solutions) and solves.may_batch else plain
    return _standing_for(plain, solves, lambda whole: whole)
