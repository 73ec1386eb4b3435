"""GMRES (Saad and Schultz, 1986), for a square operator that is close to the identity."""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import torch
from scipy.linalg import solve_triangular
from torch import Tensor


class Krylov(NamedTuple):
    x: Tensor
    left: float  # the norm of the residual
    iterations: int


def gmres(operator: Callable[[Tensor], Tensor], b: Tensor, wanted: float, most: int) -> Krylov:
    """Iterates until the residual's norm is below `wanted`, or `most` times. It never restarts."""
    size = b.norm().item()
    if not wanted < size < math.inf:
        return Krylov(b, size, 0)
    basis, triangle = b.new_empty(most + 1, b.numel()), np.zeros((most, most))
    basis[0], rotations, right = b.flatten() / size, list[tuple[float, float]](), [size]
    while len(rotations) < most and abs(right[-1]) > wanted:
        count = len(rotations) + 1
        known, image = basis[:count], operator(basis[count - 1].view(b.shape)).flatten()
        # Gram-Schmidt twice, since most of the image is the vector itself.
        first = known @ image
        image = torch.addmv(image, known.T, first, alpha=-1)
        second = known @ image
        image = torch.addmv(image, known.T, second, alpha=-1)
        column, rest = (first + second).tolist(), image.norm().item()
        for i, (c, s) in enumerate(rotations):
            column[i : i + 2] = c * column[i] + s * column[i + 1], c * column[i + 1] - s * column[i]
        if not 0 < (pivot := math.hypot(column[-1], rest)) < math.inf:
            return Krylov(b, math.inf, count)
        c, s = column[-1] / pivot, rest / pivot
        rotations.append((c, s))
        triangle[:count, count - 1] = *column[:-1], pivot
        right[-1:] = c * right[-1], -s * right[-1]
        basis[count] = image / (rest or 1)
    count = len(rotations)
    mixture = solve_triangular(triangle[:count, :count], right[:-1], check_finite=False)
    return Krylov((b.new_tensor(mixture) @ basis[:count]).view(b.shape), abs(right[-1]), count)
