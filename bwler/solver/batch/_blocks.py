"""Runs a user's residual on a batch, as on one sample with many times the points."""

import functools
import itertools
from collections import Counter
from collections.abc import Callable, Collection, Mapping, Sequence
from contextlib import AbstractContextManager
from dataclasses import dataclass
from typing import Any, Literal

import numpy as np
import torch
from torch import Tensor

from bwler._replay import Replayed, Results
from bwler.models._autograd import Term
from bwler.pde._chain import Variable, shifted
from bwler.pde._parameters import Parameter
from bwler.pde._residual import differentiable
from bwler.pde._state import State
from bwler.pde._substitutes import is_substituting
from bwler.solver._thresholds import PATIENCE
from bwler.solver.batch._samples import Samples
from bwler.solver.discretise._rows import Block, Outputs
from bwler.solver.mesh._mapping import Orders
from bwler.solver.mesh._motion import Moved

# What a residual may read: a derivative of a field or of a parameter, or the time.
Key = Term | tuple[str, Orders] | Literal["time"]
Read = Callable[[Any], Tensor]


class _AlongAxes(torch.autograd.Function):
    """Ties a parameter's values to the coordinates, so that the chain rule finds its slopes."""

    @staticmethod
    def forward(ctx: Any, values: Tensor, slope: Read, *coordinates: Tensor) -> Tensor:
        ctx.slope = slope
        ctx.count = len(coordinates)
        return values.clone()

    @staticmethod
    def backward(ctx: Any, grad: Tensor) -> Any:
        if not torch.is_grad_enabled():  # so it is not the chain rule that asks
            return grad, None, *[None] * ctx.count
        return grad, None, *((grad.conj() * ctx.slope(i)).real for i in range(ctx.count))


@dataclass(frozen=True, eq=False)
class _Sampled(Parameter):
    """A parameter whose values at the points come from `source`."""

    source: Read

    def read(self, like: Tensor, coordinate: Callable[[int], Tensor], orders: Orders) -> Tensor:
        values = self.source((self.name, orders))
        coordinates = [*map(coordinate, self.axes)]
        if not any(x.requires_grad for x in coordinates):
            return values.clone()

        def slope(i: int) -> Tensor:
            higher = shifted((0, orders), [*self.axes][i])[1]
            return self.read(
                like, dict(zip(self.axes, coordinates, strict=True)).__getitem__, higher
            )

        return _AlongAxes.apply(values, slope, *coordinates)


@dataclass(frozen=True, eq=False)
class _Interpolated(Parameter):
    """A parameter at points that move, and so have no table. They come at so many `times`."""

    times: int

    def read(self, like: Tensor, coordinate: Callable[[int], Tensor], orders: Orders) -> Tensor:
        samples = len(self.value) if self.is_batch else 1

        def swapped(x: Tensor, first: int, second: int) -> Tensor:
            return x.view(first, second, -1).transpose(0, 1).flatten()

        found = super().read(like, lambda k: swapped(coordinate(k), self.times, samples), orders)
        return swapped(found, samples, self.times)


class _TimedState(State):
    """Its time is apart from its points, so that a recording takes only that for a variable."""

    _time: tuple[int | None, Read]

    def _fixed(self, key: Variable) -> Tensor:
        k, read = self._time
        return read("time").clone() if key == k else super()._fixed(key)


def _detached(results: Results) -> Results:
    return [x if x is None else x.detach() for x in results]


class BatchBlock:
    """A block's residual at its points, for each of some times and each of some samples.

    All that it takes and gives is `(times, samples, points)`.

    Args:
        time: The axis whose coordinate each call gives, if there is one.
        absent: The terms that are zero.
    """

    def __init__(
        self, block: Block, time: int | None = None, absent: Collection[Term] = ()
    ) -> None:
        self.block = block
        self._time = time
        self._absent = absent
        self._keys: list[Key] = []
        self._kept = None if block.mask is None else block.mask.nonzero()[:, 0]

    @functools.cached_property
    def _lines(self) -> list[Tensor] | None:
        """The coordinates along each axis, if the points are a grid."""
        block, points = self.block, self.block.points
        if not points.is_grid or block.mask is not None or points.mesh.domain.region:
            return None
        grid = self._coordinates.view(*points.counts[0].tolist(), -1)
        return [
            grid[..., k].movedim(k, 0).reshape(n, -1)[:, 0].contiguous()
            for k, n in enumerate(grid.shape[:-1])
        ]

    @functools.cached_property
    def _coordinates(self) -> Tensor:
        """In the domain. Those of the block are in the chart, along an unbounded axis."""
        points = self.block.points
        x = points.tensor(points.mesh.domain.stretches.to_axes(points.coordinates()))
        return x if self._kept is None else x[self._kept]

    def _on_grid(self, parameter: Parameter, orders: Orders, lines: list[Tensor]) -> Tensor:
        axes = [*parameter.axes]
        found = parameter.on_grid([lines[k] for k in axes], orders)
        found = found if parameter.is_batch else found[None]
        found = found.permute(0, *(1 + np.argsort(axes)).tolist())
        shape = [len(line) if k in axes else 1 for k, line in enumerate(lines)]
        return found.reshape(-1, *shape).expand(-1, *map(len, lines)).flatten(1)

    def _table(self, samples: Samples, name: str, orders: Orders, times: Sequence[float]) -> Tensor:
        """A parameter's derivative, in a shape that broadcasts."""
        parameter = samples.parameters[name]
        axes = [*parameter.axes]
        if not axes:
            return parameter.value.reshape(-1, 1) * (not any(orders))
        if self._time in axes:
            x = self._coordinates.repeat(len(times), 1, 1)
            x[..., self._time] = x.new_tensor(times)[:, None]
            found = parameter.at(x[..., axes].flatten(0, 1), orders)
            return found.view(-1, *x.shape[:2]).transpose(0, 1)
        key = self, name, orders, torch.is_grad_enabled()
        if key not in samples.tables:
            samples.tables[key] = (
                parameter.at(self._coordinates[:, axes], orders)
                if self._lines is None
                else self._on_grid(parameter, orders, self._lines)
            )
        return samples.tables[key]

    def _reader(self, samples: Samples, times: Sequence[float], terms: Read, graph: bool) -> Read:
        shape = len(times), len(samples), self.block.count

        def read(key: Key) -> Tensor:
            with torch.set_grad_enabled(graph):
                if key == "time":
                    found = torch.tensor(times, dtype=torch.float64, device=samples.device)
                    found = found[:, None, None]
                elif isinstance(key[0], str):
                    found = self._table(samples, key[0], key[1], times)
                else:
                    found = terms(key)
                    found = found if self._kept is None else found.index_select(-1, self._kept)
                found = found.expand(shape).reshape(-1)
                return found if graph else found.detach()

        return read

    def _state(self, samples: Samples, copies: int, read: Read, has_slopes: bool) -> State:
        block = self.block

        def compute(term: Term) -> Tensor:
            values = read(term)
            return values if values.requires_grad else values.detach().requires_grad_(has_slopes)

        key = "points", self, copies
        if key not in samples.replays:
            samples.replays[key] = block.coordinates.T.repeat(1, copies).T
        state = _TimedState(
            block.system.domain,
            block.system.fields,
            block.face,
            samples.replays[key],
            compute,
            None if block.normals is None else block.normals.repeat(copies, 1),
            sides=lambda shape: block.sides(shape).repeat(copies),
            parameters={
                name: _Sampled(name, x.value, x.axes, read)
                for name, x in samples.parameters.items()
            },
        )
        state._time = self._time, read
        state._copies = copies
        return state

    @property
    def terms(self) -> list[Term]:
        """Those that the residual has read so far."""
        return [key for key in self._keys if not isinstance(key[0], str)]  # type: ignore[misc]

    @property
    def parameters(self) -> set[str]:
        """Those that it has read so far."""
        return {key[0] for key in self._keys if key != "time" and isinstance(key[0], str)}

    def moved(self, samples: Samples, times: Sequence[float]) -> Moved | None:
        motion = samples.motion if torch.is_grad_enabled() else None
        is_stepped = self.block.system.is_steady  # as an instant of an evolution is
        return self.block.moved(motion, times if is_stepped else None, len(samples))

    def _call(
        self,
        samples: Samples,
        copies: int,
        read: Read,
        has_slopes: bool,
        moved: Moved | None = None,
    ) -> list[Any]:
        """Gives the outputs, and then each one's slope in each of the `terms`."""
        known = functools.cache(read)
        for key in self._keys if is_substituting() else ():  # which would slow each operation
            known(key)

        def noting(key: Key) -> Tensor:
            if key in self._absent:
                return self.block.coordinates.new_zeros(copies * self.block.count)
            self._keys += [key] * (key not in self._keys)
            return known(key)

        state = self._state(samples, copies, noting, has_slopes)._moving(moved)
        if moved is not None:
            state._parameters = {
                name: _Interpolated(name, x.value, x.axes, copies // len(samples))
                for name, x in samples.parameters.items()
            }
        if not has_slopes:
            return [*self.block.weighted(self.block.residual(state), state)]
        found: list[Tensor | None] = []
        with differentiable():
            found += (outputs := self.block.weighted(self.block.residual(state), state))
            leaves = state._terms
            for output in outputs:
                slopes = {}
                if output.requires_grad and leaves:
                    gradients = torch.autograd.grad(
                        output.sum(), [*leaves.values()], retain_graph=True, allow_unused=True
                    )
                    slopes = dict(zip(leaves, gradients, strict=True))
                found += map(slopes.get, self.terms)
        return found

    def _replayed(self, samples: Samples, copies: int, read: Read, has_slopes: bool) -> Results:
        """A recording takes some five runs' time, so it is made once runs are seen to repeat."""
        keys = tuple(self._keys)
        name = self, copies, has_slopes, len(keys)
        runs = samples.replays.setdefault("runs", Counter())
        runs[self, copies] += 1
        if runs[self, copies] < PATIENCE:
            return _detached(self._call(samples, copies, read, has_slopes))
        if name not in samples.replays:
            latest: list[Any] = []

            def function(*inputs: Tensor) -> Results:
                given = dict(zip(keys, inputs, strict=True))

                def source(key: Key) -> Tensor:
                    return given[key] if key in given else latest[1](key)

                return _detached(self._call(latest[0], copies, source, has_slopes))

            samples.replays[name] = latest, Replayed(function, growth=8)
        latest, replayed = samples.replays[name]
        latest[:] = samples, read
        try:
            return replayed(*map(read, keys))
        finally:
            latest.clear()

    def flat_outputs(self, samples: Samples, time: float, terms: Mapping[Term, Tensor]) -> Results:
        """As `run` for one time and no slopes, with the least work. All tensors are flat."""
        graph = torch.is_grad_enabled()

        def read(key: Any) -> Tensor:
            if key in terms:
                return terms[key]
            zeros = self.block.ones.new_zeros
            return self._reader(samples, [time], lambda _: zeros(1), graph)(key)

        return (self._call if graph else self._replayed)(samples, len(samples), read, False)

    def _watched(
        self,
        samples: Samples,
        copies: int,
        read: Read,
        has_slopes: bool,
        watch: AbstractContextManager[Any],
    ) -> Results:
        """All that it reads is made beforehand, out of the mode's sight."""
        read = functools.cache(read)
        if not self._keys:
            self._call(samples, copies, read, has_slopes)
        for key in self._keys:
            read(key)
        with watch:
            return self._call(samples, copies, read, has_slopes)

    def run(
        self,
        samples: Samples,
        times: Sequence[float],
        terms: Read,
        has_slopes: bool = False,
        watch: AbstractContextManager[Any] | None = None,
    ) -> Outputs:
        """Gives the outputs, which have a graph if gradients are enabled, and their slopes.

        Args:
            watch: A mode under which the function itself is to run, and no recording of it.
        """
        graph = torch.is_grad_enabled()
        read = self._reader(samples, times, terms, graph)
        arguments = samples, len(times) * len(samples), read, has_slopes
        if watch is not None:
            found = self._watched(*arguments, watch)
        elif graph:
            found = self._call(*arguments, self.moved(samples, times))
        else:
            found = self._replayed(*arguments)
        shape = len(times), len(samples), self.block.count
        found = [x if x is None else self.block.spread(x.reshape(shape)) for x in found]
        terms_read = self.terms if has_slopes else []
        count = len(found) // (1 + len(terms_read))
        slopes = iter(found[count:])
        outputs = []
        for output in found[:count]:
            assert output is not None
            pairs = zip(terms_read, itertools.islice(slopes, len(terms_read)), strict=True)
            outputs.append((output, {term: a for term, a in pairs if a is not None}))
        return outputs
