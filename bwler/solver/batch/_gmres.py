"""GMRES (Saad and Schultz, 1986) on a batch, in which each sample has its own Krylov space."""

from collections.abc import Callable

import torch
from torch import Tensor

from bwler.solver._thresholds import HALF_DIGITS, MOST_STEPS, PATIENCE

Map = Callable[[Tensor], Tensor]


def norms(x: Tensor) -> Tensor:
    return torch.linalg.vector_norm(x, dim=1)


def _cycle(operator: Map, b: Tensor, wanted: Tensor) -> tuple[Tensor, Tensor]:
    """Gives the solutions of one cycle, and the norms of their residuals.

    Those norms follow from the vector that is orthogonal to the columns of the Hessenberg matrix.
    """
    most = MOST_STEPS // 2
    first = left = norms(b)
    basis = b.new_empty(most + 1, *b.shape)
    hessenberg = b.new_zeros(len(b), most + 1, most)
    normal = b.new_ones(len(b), most + 1)
    is_active = left > wanted
    torch.mul(b, torch.where(is_active, 1 / first, 0)[:, None], out=basis[0])
    count = 0
    while count < most and is_active.any():
        known = basis[: count + 1].transpose(0, 1)
        image = operator(basis[count])
        column = (image[:, None] @ known.mT).nan_to_num(0, 0, 0)
        image = torch.baddbmm(image[:, None], column, known, alpha=-1)[:, 0]
        length = norms(image)
        is_active &= length.isfinite()
        # A sample that is done gets a column that cannot help.
        column = column[:, 0] * is_active[:, None]
        length = torch.where(is_active, length.maximum(HALF_DIGITS**2 * norms(column)), 1)
        hessenberg[:, : count + 1, count] = column
        hessenberg[:, count + 1, count] = length
        normal[:, count + 1] = -(normal[:, : count + 1] * column).sum(1) / length
        count += 1
        left = first / norms(normal[:, : count + 1])
        is_active &= left > wanted
        torch.div(image, torch.where(is_active, length, torch.inf)[:, None], out=basis[count])
    q, r = torch.linalg.qr(hessenberg[:, : count + 1, :count])
    weights = torch.linalg.solve_triangular(r, q[:, :1].mT * first[:, None, None], upper=True)
    return (weights.mT @ basis[:count].transpose(0, 1))[:, 0], left


def gmres(operator: Map, b: Tensor, accuracy: Tensor | float) -> tuple[Tensor, Tensor]:
    """Solves for each row of b to a relative accuracy, and says which rows have reached that.

    A cycle gains at most half the digits, since its basis is orthogonalised only once.
    """
    size = norms(b)
    wanted = accuracy * size
    x, residual = torch.zeros_like(b), b
    is_solved = size == 0
    is_hopeful = size.isfinite()
    for cycle in range(2 * PATIENCE):
        if not (is_open := is_hopeful & ~is_solved).any():
            break
        if cycle:
            residual = b - operator(x)
        residual = residual if is_open.all() else residual.where(is_open[:, None], 0)
        before = norms(residual)
        change, left = _cycle(operator, residual, wanted.maximum(HALF_DIGITS * before))
        x = x + change if cycle else change
        is_solved |= is_open & (left <= wanted)
        is_hopeful &= left < before / 2
    return x, is_solved
