"""A preconditioner for values on a grid: the Hessian as a sum of one matrix along each axis.

Differentiation spreads the eigenvalues evenly over many decades, so no low rank holds them. But it
acts on each axis alone, and a sum of such matrices is inverted in their eigenvectors (Lynch, Rice
and Thomas, 1964).
"""

import functools
from collections.abc import Callable, Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from bwler.optim._cg import Operator

# The order of a matrix whose eigenvectors take a few seconds.
LONGEST_AXIS = 2049


def _transform(x: Tensor, matrices: Sequence[Tensor]) -> Tensor:
    """Each product turns the first axis into the last, so that the order is the same at the end."""
    for matrix in matrices:
        x = torch.bmm(x.view(*matrix.shape[:2], -1).mT, matrix)
    return x.view(-1)


class Separable(NamedTuple):
    """What couples the fields with one another, or with the unknowns, is left to CG."""

    bases: Tensor  # each axis's eigenvectors (fields, n, n), flat and end to end
    spectrum: Tensor  # the eigenvalues, in the shape of the values
    diagonal: Tensor  # of the Hessian, for the unknowns

    @property
    def largest(self) -> float:
        return torch.cat([self.spectrum.flatten(), self.diagonal]).max().item()

    def inverse(self, damping: float) -> Callable[[Tensor], Tensor]:
        (fields, *counts), size = self.spectrum.shape, self.spectrum.numel()
        parts = self.bases.split([fields * n * n for n in counts])
        there = [part.view(fields, n, n) for part, n in zip(parts, counts, strict=True)]
        back = [basis.mT for basis in there]
        limits = torch.finfo(self.bases.dtype)
        shifted = torch.cat([self.spectrum.flatten(), self.diagonal]) + damping
        shifted = shifted.clamp(max(limits.eps * self.largest / 10, limits.tiny))
        on_grid, others = (shifted.min() / shifted).split([size, len(self.diagonal)])

        def apply(x: Tensor) -> Tensor:
            values = _transform(_transform(x[:size], there).mul_(on_grid), back)
            return torch.cat([values, x[size:] * others]) if len(others) else values

        return apply


def _along(
    hessian: Operator, like: Tensor, field: int, axis: int, profiles: Sequence[Tensor]
) -> Tensor:
    """The Hessian on one field's functions that have these profiles along the other axes."""
    counts = [len(profile) for profile in profiles]
    others = [profile for k, profile in enumerate(profiles) if k != axis]
    across = functools.reduce(torch.kron, others, like.new_ones(1))
    size = len(across) * counts[axis]

    def slices(vector: Tensor) -> Tensor:
        return vector[field * size : (field + 1) * size].view(counts).movedim(axis, 0)

    rows = []
    for node in range(counts[axis]):
        probe = torch.zeros_like(like)
        slices(probe)[node] = across.view([len(profile) for profile in others])
        rows.append(slices(hessian(probe)).reshape(counts[axis], -1) @ across)
    return torch.stack(rows)


def separate(hessian: Operator, like: Tensor, shape: Sequence[int]) -> Separable | None:
    """For parameters that are values `(fields, *counts)` and then unknowns; None if not finite.

    It takes one product for each node of each axis, and is exact for a Hessian that is such a sum.
    `like` is any vector that the Hessian takes.
    """
    fields, *counts = shape
    spectrum, bases = like.new_zeros(*shape), [like.new_zeros(fields, n, n) for n in counts]
    for field in range(fields):
        # Each axis is seen through the softest modes of the rest, or else theirs would hide it.
        profiles = [like.new_full((n,), n**-0.5) for n in counts]
        for axis in range(len(counts)):
            matrix = _along(hessian, like, field, axis, profiles)
            if not matrix.isfinite().all():
                return None
            curvatures, modes = torch.linalg.eigh(matrix / 2 + matrix.T / 2)
            least, softest = curvatures.abs().min(0)
            bases[axis][field], profiles[axis] = modes, modes[:, softest].contiguous()
            spectrum[field].movedim(axis, -1).add_(curvatures.abs() - least)
        spectrum[field] += least

    diagonal = like.new_zeros(len(like) - spectrum.numel())
    for k, place in enumerate(range(spectrum.numel(), len(like))):
        probe = torch.zeros_like(like)
        probe[place] = 1
        diagonal[k] = hessian(probe)[place].abs()
    found = Separable(torch.cat([basis.flatten() for basis in bases]), spectrum, diagonal)
    return found if diagonal.isfinite().all() else None
