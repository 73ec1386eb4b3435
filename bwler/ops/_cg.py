"""The work on vectors in an iteration of conjugate gradients, in place.

A dozen calls of torch would take as long as a Hessian product, so the CPU has two kernels.
"""

import torch
from torch import Tensor

from bwler._native import extension
from bwler._torch_internals import is_plain
from bwler.ops._memory import DTYPES


def _addresses(*vectors: Tensor) -> list[int] | None:
    """If the kernels can take these."""
    kind = vectors[0].dtype, vectors[0].shape
    for x in vectors:
        if not (x.is_cpu and x.is_contiguous() and (x.dtype, x.shape) == kind):
            return None
    return [x.data_ptr() for x in vectors] if kind[0] in DTYPES and is_plain(*vectors) else None


def conjugate(descent: Tensor, direction: Tensor, image: Tensor, curvature: float) -> None:
    """Makes `descent` conjugate to a `direction` of positive curvature, and of unit length."""
    if addresses := _addresses(descent, direction, image):
        kernels = getattr(extension.cpu, DTYPES[descent.dtype])
        kernels.conjugate(descent.numel(), *addresses, curvature)
        return
    if curvature > 0:
        descent.add_(direction, alpha=-descent.dot(image).item() / curvature)
    descent.div_(torch.linalg.vector_norm(descent))


def advance(
    direction: Tensor,
    image: Tensor,
    step: Tensor,
    residual: Tensor,
    damping: float,
    stiffness: float,
) -> tuple[float, float, float]:
    """Damps and scales the image, and goes to the minimum along the direction if there is one.

    Returns the curvature and the slope along it, and the norm of the new residual.
    """
    if addresses := _addresses(direction, image, step, residual):
        kernels = getattr(extension.cpu, DTYPES[step.dtype])
        return kernels.advance(step.numel(), *addresses, damping, stiffness)
    image.add_(direction, alpha=damping).div_(stiffness)
    curvature, slope = direction.dot(image).item(), direction.dot(residual).item()
    if not curvature > 0:
        return curvature, slope, 0.0
    step.add_(direction, alpha=slope / curvature)
    residual.add_(image, alpha=-slope / curvature)
    return curvature, slope, torch.linalg.vector_norm(residual).item()
