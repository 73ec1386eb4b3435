"""The smallest singular vectors of a Jacobian, which show what a problem leaves free."""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from bwler.axes._axis import EXACT
from bwler.solver._thresholds import TWO_DIGITS
from bwler.solver.discretise._jacobian import Jacobian
from bwler.solver.discretise._space import Space
from bwler.solver.linear._factor import ExactFactor, Factor

# The vectors that are followed together, and the most sweeps for them.
_COUNT = 4
# A mode with a larger singular value is not free.
_STIFF = 1e-5


class SingularVectors(NamedTuple):
    """The few unit vectors that J shrinks most, and by how much. The smallest comes last."""

    jacobian: Jacobian
    vectors: Tensor
    values: Tensor


def _random(space: Space, *batch: int) -> Tensor:
    generator = torch.Generator().manual_seed(0)
    return torch.randn(*batch, *space.shape, generator=generator, **EXACT).to(space.device)


def _by_inverse_iteration(jacobian: Jacobian, factor: ExactFactor) -> SingularVectors:
    """Finds the smallest singular vector by inverse iteration.

    It uses the norm over the domain, which ignores a cut cell's values outside it.
    """

    def size_of_image() -> float:
        return math.sqrt(jacobian.by_cell(jacobian.apply(mode), with_data=True).sum())

    mode = _random(jacobian.space)
    for sweep in range(_COUNT - 1):
        mode = factor.solve_normal(jacobian.space.integrals(mode)[None])[0]
        mode = mode / jacobian.norm(mode)
        if not sweep and factor.stiff < math.inf and (value := size_of_image()) > factor.stiff:
            break
    else:
        value = size_of_image()
    return SingularVectors(jacobian, mode[None], mode.new_tensor([value]))


def _by_subspace_iteration(jacobian: Jacobian, factor: Factor) -> SingularVectors:
    """Finds the few smallest singular vectors by subspace iteration.

    Steps with J itself correct the factor, whose rounding hides singular values below 1e-7.
    """
    shape = jacobian.space.shape
    count = min(_COUNT, jacobian.space.unknowns)
    vectors = factor.solve_normal(_random(jacobian.space, count))
    for sweep in range(_COUNT):
        better = factor.solve_normal(vectors)
        better = better / better.flatten(1).norm(dim=1)[:, None, None]
        both = torch.cat([better, factor.solve_normal(jacobian.adjoint(jacobian.apply(better)))])
        basis = torch.linalg.qr(both.flatten(1).T).Q.T
        images = jacobian.apply(basis.unflatten(1, shape))
        images = torch.nn.functional.pad(images, (0, max(0, len(basis) - images.shape[1])))
        mixtures, values, _ = torch.linalg.svd(images, full_matrices=False)
        vectors = (mixtures[:, -count:].T @ basis).unflatten(1, shape)
        if values[-1] > _STIFF and sweep > 0:
            break
    return SingularVectors(jacobian, vectors, values[-count:])


def smallest_singular_vectors(jacobian: Jacobian, factor: Factor) -> SingularVectors:
    if isinstance(factor, ExactFactor):
        return _by_inverse_iteration(jacobian, factor)
    return _by_subspace_iteration(jacobian, factor)


def carried_over(
    earlier: SingularVectors, jacobian: Jacobian, factor: Factor
) -> SingularVectors | None:
    """Gives an earlier problem's singular vectors, for a Jacobian that has kept its factor.

    Gives None if the two problems differ on the smallest vector, as near a resonance, where the
    factor would hide an error.
    """
    mode = earlier.vectors[-1]
    if isinstance(factor, ExactFactor) and factor.has_chords:
        for _ in range(2):  # what the chord method leaves of an error in that mode
            mode = mode - factor.solve(jacobian.apply(mode))
        return earlier._replace(jacobian=jacobian) if jacobian.norm(mode) < TWO_DIGITS else None
    old, new = (x.apply(mode).norm().item() for x in (earlier.jacobian, jacobian))
    if not abs(new - old) < min(old, new) / 2:
        return None
    return SingularVectors(jacobian, earlier.vectors, earlier.values * (new / old))
