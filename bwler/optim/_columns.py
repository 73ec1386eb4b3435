"""The columns of a stored Jacobian: one for each parameter, or a sketch that has fewer."""

import itertools
from collections.abc import Sequence

import torch
from torch import Tensor


def real_size(param: Tensor) -> int:
    """A complex number counts as two."""
    return param.numel() * (1 + param.is_complex())


class Columns:
    """One column for each real number in the parameters, in the order of `flatten`.

    Args:
        units: How far each of those numbers moves for a step of 1 along its column.
    """

    def __init__(self, params: Sequence[Tensor], units: Tensor) -> None:
        starts = itertools.accumulate(map(real_size, params), initial=0)
        self._starts = {id(p): start for p, start in zip(params, starts, strict=False)}
        self.units = units
        self.count = len(units)

    def zeros(self, rows: int) -> Tensor:
        return self.units.new_zeros(rows, self.count)

    def span(self, param: Tensor, first: int, count: int) -> slice:
        start = self._starts[id(param)] + first
        return slice(start, start + count)

    def add(self, rows: Tensor, param: Tensor, slopes: Tensor, first: int = 0) -> None:
        """Adds to `rows` their slopes in one parameter's numbers, from its `first` on."""
        span = self.span(param, first, slopes.shape[1])
        rows[:, span].addcmul_(slopes, self.units[span])

    def expand(self, step: Tensor) -> Tensor:
        """From a step along the columns, to the change of the parameters."""
        return step * self.units


class Sketch(Columns):
    """Each of `count` columns is a sum of the parameters' own, with random signs.

    This is the CountSketch of Charikar, Chen and Farach-Colton. It keeps the leading singular
    values of a matrix, if those are several times fewer than its columns.
    """

    def __init__(self, params: Sequence[Tensor], units: Tensor, count: int, seed: int) -> None:
        generator = torch.Generator().manual_seed(seed)
        order = torch.randperm(len(units), generator=generator, device="cpu")
        super().__init__(params, units * random_signs(len(units), generator).to(units))
        self._buckets = (order % count).to(units.device)
        self.count = count

    def add(self, rows: Tensor, param: Tensor, slopes: Tensor, first: int = 0) -> None:
        span = self.span(param, first, slopes.shape[1])
        rows.scatter_add_(1, self._buckets[span].expand_as(slopes), slopes * self.units[span])

    def expand(self, step: Tensor) -> Tensor:
        return step[..., self._buckets] * self.units


def random_signs(count: int, generator: torch.Generator) -> Tensor:
    return 2 * torch.randint(2, (count,), generator=generator, device="cpu") - 1
