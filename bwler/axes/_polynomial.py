"""The barycentric formula for polynomials, on any nodes."""

import math

import numpy as np
import torch
from torch import Tensor

from bwler.axes._axis import Axis, KernelBasis, normalise_terms


def kernel_basis(axis: Axis) -> KernelBasis:
    return KernelBasis(0, 2.0 ** round(math.log2(2 / axis._length)), 2 / axis._length)


def cardinal_functions(axis: Axis, x: Tensor) -> Tensor:
    nodes, _, weights = axis._kernel_table().to(x.device, x.dtype)
    x = (x * axis._kernel_basis().scale).unsqueeze(-1)
    nearest = torch.bucketize(x.detach().contiguous(), (nodes[1:] + nodes[:-1]) / 2)
    others = torch.scatter(x - nodes, -1, nearest, math.inf)
    return normalise_terms(weights / others, nearest, x - nodes[nearest], weights[nearest])


def derivative_matrix(gaps: np.ndarray, weights: np.ndarray, order: int) -> np.ndarray:
    """From the differences x_i - x_j of the nodes, in their precision."""
    matrix = np.eye(len(gaps), dtype=gaps.dtype)
    if order >= len(gaps):
        return 0 * matrix
    gaps = np.where(matrix == 1, np.inf, gaps)
    for k in range(1, order + 1):
        # The k-th derivative of the barycentric formula. A constant fixes the diagonal.
        matrix = k * (np.outer(matrix.diagonal() / weights, weights) - matrix) / gaps
        np.fill_diagonal(matrix, -matrix.sum(1))
    return matrix
