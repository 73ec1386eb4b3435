"""The randomised Nyström preconditioner."""

from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor

from bwler.ops._matrices import low_rank_update
from bwler.optim._hessian import Hessian


class Nystrom(NamedTuple):
    """H ≈ vectorsᵀ diag(values) vectors, with orthonormal rows and descending values."""

    vectors: Tensor
    values: Tensor
    downhill: Tensor  # a unit vector of negative curvature if the sketch met one, and else zero

    @property
    def largest(self) -> float:
        return self.values[0].item()

    def inverse(self, damping: float) -> Callable[[Tensor], Tensor]:
        """Lowers the known eigenvalues of H + damping to the least of them, and leaves the rest."""
        # Below this, the cancellation in the sum could make the result indefinite.
        floor = 100 * torch.finfo(self.values.dtype).eps * self.largest
        shifted = (self.values + damping).clamp(max(floor, torch.finfo(self.values.dtype).tiny))
        return low_rank_update(self.vectors, shifted[-1] / shifted - 1)


def sketch(hessian: Hessian, rank: int, generator: torch.Generator) -> Nystrom | None:
    """(HΩ) (ΩᵀHΩ)⁻¹ (HΩ)ᵀ for a random orthonormal Ω, or None if H is not finite."""
    like = hessian.gradient
    shape = len(like), min(rank, len(like))
    normal = torch.randn(shape, generator=generator, dtype=like.dtype, device="cpu")
    probes = torch.linalg.qr(normal.to(like.device)).Q.T
    images = hessian.batch(probes.contiguous())
    scale = images.abs().max()
    if not scale.isfinite():
        return None
    if scale == 0:
        return Nystrom(probes, like.new_zeros(len(probes)), torch.zeros_like(like))

    images = images / scale
    core = images @ probes.T
    curvatures, mixtures = torch.linalg.eigh((core + core.T) / 2)
    noise = 4 * torch.finfo(like.dtype).eps * images.norm()
    # Approximating H + shift instead keeps the core positive, also where H is indefinite.
    shift = noise + 2 * (-curvatures[0]).clamp(0)
    root = (mixtures / (curvatures + shift).sqrt()).T @ (images + shift * probes)
    vectors, singular_values, _ = torch.linalg.svd(root.T, full_matrices=False)
    values = (singular_values.square() - shift).clamp(0) * scale
    downhill = mixtures[:, 0] @ probes * (curvatures[0] < -100 * noise)
    used = images.any(0)  # so that a parameter which the loss ignores stays exactly as it is
    return Nystrom((vectors.T * used).contiguous(), values, downhill * used)
