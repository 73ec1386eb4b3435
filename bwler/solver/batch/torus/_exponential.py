"""Krogstad's exponential Runge-Kutta method of order four, for y′ = L y + G N(y) mode by mode.

S. Krogstad, "Generalized integrating factor methods for stiff PDEs", Journal of Computational
Physics 203 (2005). Spectra are `(fields, samples, *modes)`. A table is `(rows, columns, samples,
*modes)`, where it may have one sample for all, and one column if it is diagonal.
"""

import itertools
import math
from collections.abc import Callable, Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from bwler.solver._thresholds import MARGIN


class Table:
    def __init__(self, entries: Tensor, is_diagonal: bool = False) -> None:
        self.entries = entries
        self.is_diagonal = is_diagonal
        self.columns = entries.unbind(1)

    @classmethod
    def of(cls, entries: Tensor) -> "Table":
        """Keeps only the diagonal, if all else is zero and has no graph."""
        count = len(entries)
        if entries.shape[1] != count or (count > 1 and entries.requires_grad):
            return cls(entries)
        diagonal = torch.stack([entries[i, i] for i in range(count)])[:, None]
        is_diagonal = count == 1 or entries.count_nonzero() == diagonal.count_nonzero()
        return cls(diagonal, True) if is_diagonal else cls(entries)

    def times(self, y: Tensor, plus: Tensor | None = None) -> Tensor:
        parts = [y] if len(self.columns) == 1 else y.unbind()
        for column, part in zip(self.columns, parts, strict=True):
            plus = column * part if plus is None else torch.addcmul(plus, column, part)
        assert plus is not None
        return plus

    def matrices(self) -> Tensor:
        """`(samples, *modes, rows, columns)`."""
        moved = self.entries.movedim((0, 1), (-2, -1))
        return torch.diag_embed(moved[..., 0]) if self.is_diagonal else moved


def from_matrices(matrices: Tensor) -> Tensor:
    return matrices.movedim((-2, -1), (0, 1)).contiguous()


def _scalar_functions(z: Tensor) -> list[Tensor]:
    """exp z, and φ₁, φ₂ and φ₃. Near zero they come from the series of φ₃."""
    is_small = z.abs() < 1 / 2
    small, large = z.where(is_small, 0), z.where(~is_small, 1)
    series = torch.ones_like(z)
    for n in range(MARGIN + 5, 3, -1):
        series = 1 + small * series / n
    near = [series / 6]
    far = [z.exp()]
    for n in range(3):
        near.insert(0, small * near[0] + 1 / math.factorial(2 - n))
        far.append((far[-1] - 1 / math.factorial(n)) / large)
    return [x.where(is_small, y) for x, y in zip(near, far, strict=True)]


def _matrix_functions(z: Tensor) -> list[Tensor]:
    """The same, from the first rows of one larger exponential (Sidje, 1998)."""
    n = z.shape[-1]
    shift = torch.eye(4 * n, dtype=z.dtype, device=z.device).roll(n, 1).triu()
    whole = torch.linalg.matrix_exp(
        (torch.nn.functional.pad(z, (0, 3 * n, 0, 3 * n)) + shift).contiguous()
    )
    return [*whole[..., :n, :].split(n, -1)]


class Weights(NamedTuple):
    """The tables of a step. All but the first two apply to values of N."""

    half: Table
    whole: Table
    to_half: Table
    within_half: Table
    to_whole: Table
    within_whole: Table
    first: Table
    middle: Table
    last: Table


def weights_for(linear: Table, forcing: Table, length: float) -> Weights:
    """`linear` is L, and `forcing` is G."""
    is_diagonal = linear.is_diagonal and forcing.is_diagonal
    z = length * (linear.entries if is_diagonal else linear.matrices())
    functions = _scalar_functions if is_diagonal else _matrix_functions
    half, whole = zip(*functions(torch.stack([z / 2, z])), strict=True)
    _, one, two, three = whole
    forced = (
        half[1] / 2,
        half[2],
        one,
        2 * two,
        4 * three - 3 * two,
        2 * two - 4 * three,
        4 * three - two,
    )
    if is_diagonal:
        entries = [half[0], whole[0], *(length * x * forcing.entries for x in forced)]
    else:
        products = (length * x @ forcing.matrices() for x in forced)
        entries = [*map(from_matrices, (half[0], whole[0], *products))]
    return Weights(*(Table(x, is_diagonal) for x in entries))


class Slab(NamedTuple):
    """Some equal steps in a row.

    Attributes:
        nodes: The spectra at its start and after each step.
        forced: N at its end.
        errors: For its first and last steps, N at the end and at the last stage. With the one in
            place of the other, the method has order three.
    """

    nodes: list[Tensor]
    forced: Tensor
    errors: list[tuple[Tensor, Tensor]]


def slab(
    forced: Callable[[Tensor, float], Tensor],
    weights: Weights,
    times: Sequence[float],
    y: Tensor,
    first: Tensor | None,
) -> Slab:
    """Takes the steps between some times. `first` is N at the start, if that is known."""
    w = weights
    first = forced(y, times[0]) if first is None else first
    nodes, errors = [y], []
    for i, (begin, end) in enumerate(itertools.pairwise(times)):
        a = w.to_half.times(first, w.half.times(y))
        second = forced(a, (begin + end) / 2)
        third = forced(w.within_half.times(second - first, a), (begin + end) / 2)
        euler = w.to_whole.times(first, w.whole.times(y))
        fourth = forced(w.within_whole.times(third - first, euler), end)
        y = w.last.times(fourth, w.middle.times(second + third, w.first.times(first, euler)))
        first = forced(y, end)
        nodes.append(y)
        if i in (0, len(times) - 2):
            errors.append((first, fourth))
    return Slab(nodes, first, errors)
