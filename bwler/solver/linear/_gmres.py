"""GMRES, for a square operator that is close to the identity. csrc/solver/gmres.hpp has it."""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from bwler._native import extension


class Krylov(NamedTuple):
    x: Tensor
    left: float  # the norm of the residual
    iterations: int


def gmres(operator: Callable[[Tensor], Tensor], b: Tensor, wanted: float, most: int) -> Krylov:
    """Iterates until the residual's norm is below `wanted`, or `most` times. It never restarts."""

    def like_b(x: np.ndarray) -> Tensor:
        return torch.from_numpy(x.reshape(b.shape)).to(b.device)

    left = torch.linalg.vector_norm(b).item()
    count = 0
    if not wanted < left < math.inf:
        return Krylov(b, left, 0)
    space = extension.solver.Gmres(b.numpy(force=True))
    while count < most and wanted < left < math.inf:
        left = space.extend(operator(like_b(space.last())).numpy(force=True))
        count = count + 1
    return Krylov(like_b(space.solution()), left, count)
