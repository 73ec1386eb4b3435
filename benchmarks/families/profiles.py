"""Peaks of unit width and unit area, with their first two antiderivatives."""

from collections.abc import Callable
from math import pi, sqrt
from typing import NamedTuple

import torch
from torch import Tensor


class Profile(NamedTuple):
    """A peak. `step` is its antiderivative, and `ramp` is the antiderivative of that."""

    name: str
    value: Callable[[Tensor], Tensor]
    step: Callable[[Tensor], Tensor]
    ramp: Callable[[Tensor], Tensor]
    is_smooth: bool = True


GAUSSIAN = Profile(
    "Gaussian",
    value=lambda z: torch.exp(-(z**2)) / sqrt(pi),
    step=lambda z: torch.erf(z) / 2,
    ramp=lambda z: (z * torch.erf(z) + torch.exp(-(z**2)) / sqrt(pi)) / 2,
)
SECH = Profile(
    "sech²",
    value=lambda z: (1 - torch.tanh(z) ** 2) / 2,
    step=lambda z: torch.tanh(z) / 2,
    ramp=lambda z: torch.logaddexp(z, -z) / 2,
)
LORENTZIAN = Profile(
    "Lorentzian",
    value=lambda z: 1 / (pi * (1 + z**2)),
    step=lambda z: torch.atan(z) / pi,
    ramp=lambda z: (z * torch.atan(z) - torch.log1p(z**2) / 2) / pi,
)
TOP_HAT = Profile(
    "top-hat",
    value=lambda z: torch.where(z.abs() < 1, 0.5, torch.zeros_like(z)),
    step=lambda z: z.clamp(-1, 1) / 2,
    ramp=lambda z: torch.where(z.abs() < 1, (z**2 + 1) / 4, z.abs() / 2),
    is_smooth=False,
)
PROFILES = GAUSSIAN, SECH, LORENTZIAN, TOP_HAT
