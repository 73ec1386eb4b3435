"""A problem's parameters: numbers, and fields that are given by their values at nodes."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import torch
from torch import Tensor

from bwler import ops
from bwler.axes._axis import Axis
from bwler.geometry._domain import Domain
from bwler.pde._lookups import covered

# An axis may fall short of the domain by this share of its length, which is rounding.
_SLACK = 1e-12


def _as_double(name: str, value: Any, may_be_complex: bool) -> Tensor:
    """A tensor that is in double precision already is kept, and so its later changes count."""
    try:
        found = value if isinstance(value, Tensor) else torch.from_numpy(np.array(value))
    except (TypeError, ValueError, RuntimeError) as error:
        raise TypeError(
            f"the parameter {name} must be a number, a tensor or an array; got a "
            f"{type(value).__name__} ({error}). Join a list of tensors with torch.stack"
        ) from None
    if found.is_complex() and not may_be_complex:
        raise TypeError(
            f"the parameter {name} must be real, got {found.dtype}. Take a part of it, or pose the "
            "Problem with dtype=torch.complex128"
        )
    with torch.inference_mode(False):
        found = found.clone() if found.is_inference() else found
        return found.to(torch.complex128 if found.is_complex() else torch.float64)


def _check_axis(name: str, domain: Domain, along: str, axis: Axis) -> None:
    lower, upper = domain.bounds[along]
    if not isinstance(axis, Axis):
        raise TypeError(
            f"the parameter {name} needs an axis for {along}, such as bwler.Uniform(64, {lower:g}, "
            f"{upper:g}); got {axis!r}"
        )
    slack = _SLACK * (axis.upper - axis.lower)
    if axis.lower > lower + slack or axis.upper < upper - slack:
        raise ValueError(
            f"the parameter {name} is given on {along}={axis!r}, which does not cover the domain's "
            f"{lower:g} to {upper:g}. Give the axis those ends"
        )


@dataclass(frozen=True, eq=False)
class Parameter:
    """A value whose last dimensions go along some of the domain's axes, in the order of `axes`."""

    name: str
    value: Tensor
    axes: Mapping[int, Axis]

    @classmethod
    def declared(
        cls, name: str, value: Any, axes: Mapping[str, Axis], domain: Domain, is_complex: bool
    ) -> "Parameter":
        by_index = {domain.index(along): axis for along, axis in axes.items()}
        for along, axis in axes.items():
            _check_axis(name, domain, along, axis)
        parameter = cls(name, _as_double(name, value, is_complex), by_index)
        if parameter.value.shape != parameter.shape:
            raise ValueError(
                f"the parameter {name} needs the shape {parameter.shape} for its axes, got "
                f"{tuple(parameter.value.shape)}. Declare one sample with an axis for each of its "
                "dimensions, as in x=bwler.Uniform(64), and pass a batch to the Solver's call"
            )
        parameter.check_finite()
        return parameter

    @property
    def shape(self) -> tuple[int, ...]:
        """That of one sample."""
        return tuple(axis.n for axis in self.axes.values())

    @property
    def is_batch(self) -> bool:
        return self.value.ndim > len(self.axes)

    def holding(self, value: Tensor) -> "Parameter":
        return replace(self, value=value)

    def mixed(self) -> "Parameter":
        """An uneven mean of a batch, which has every feature that some sample has."""
        if not self.is_batch:
            return self
        weights = torch.arange(len(self.value), device=self.value.device).to(self.value).sin() + 2
        return self.holding(torch.tensordot(weights / weights.sum(), self.value.detach(), 1))

    def given(self, value: Any, may_be_complex: bool) -> "Parameter":
        """With the value of a call, which is one sample or a batch."""
        found = _as_double(self.name, value, may_be_complex)
        if self.shape not in (found.shape, found.shape[1:]):
            raise ValueError(
                f"the parameter {self.name} needs the shape {self.shape}, or one more dimension in "
                f"front for a batch; got {tuple(found.shape)}"
            )
        return self.holding(found.to(torch.promote_types(found.dtype, self.value.dtype)))

    def check_finite(self) -> None:
        if not (is_finite := self.value.isfinite()).all():
            place = (~is_finite).nonzero()[0].tolist()
            raise ValueError(
                f"the parameter {self.name}{place or ''} is {self.value[tuple(place)].item()}; "
                "give it finite values"
            )

    def _by_parts(self, linear: Callable[[Tensor], Tensor], like: Tensor) -> Tensor:
        value = self.value.to(like.device)
        if value.is_complex():
            return torch.complex(linear(value.real), linear(value.imag))
        return linear(value.to(like.dtype))

    def _is_constant_along(self, orders: tuple[int, ...]) -> bool:
        return any(order and k not in self.axes for k, order in enumerate(orders))

    def at(self, points: Tensor, orders: tuple[int, ...]) -> Tensor:
        """A field's derivative at points that have a column for each of its own axes."""
        own = [orders[k] for k in self.axes]
        axes = [*self.axes.values()]
        with covered():
            found = self._by_parts(
                lambda value: ops.bary_interp(value, points, axes, own, outside="clamp"), points
            )
        return 0 * found if self._is_constant_along(orders) else found

    def on_grid(self, lines: list[Tensor], orders: tuple[int, ...]) -> Tensor:
        """The same on a grid, with a line of coordinates for each of its own axes."""
        own = [orders[k] for k in self.axes]
        axes = [*self.axes.values()]
        found = self._by_parts(
            lambda value: ops.bary_interp_grid(value, lines, axes, own, outside="clamp"), lines[0]
        )
        return 0 * found if self._is_constant_along(orders) else found

    def read(
        self, like: Tensor, coordinate: Callable[[int], Tensor], orders: tuple[int, ...]
    ) -> Tensor:
        """What a residual gets, with a number for each row of `like`.

        For a batch, those rows are the first sample's, then as many of the second's, and so on.
        """
        count = len(self.value) if self.is_batch else 1
        if self.axes:
            points = torch.stack([*map(coordinate, self.axes)], -1)
            points = points.unflatten(0, (count, -1)) if self.is_batch else points
            return self.at(points, orders).flatten()
        found = self._by_parts(
            lambda x: x.view(-1, 1).expand(-1, len(like) // count), like
        ).flatten()
        return 0 * found if any(orders) else found.clone()
