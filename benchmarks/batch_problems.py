"""Problems with a parameter, each with a batch of random values for it."""

from collections.abc import Callable
from math import pi
from typing import NamedTuple

import numpy as np
import torch
from rough_problems import two_valued
from torch import Tensor

import bwler
from bwler import Ball, Box, Chebyshev, Fourier, Problem, Uniform

UNIT = Box(x=(0, 1), y=(0, 1))


class Batch(NamedTuple):
    """The problem's one parameter is `a`."""

    problem: Problem
    values: Tensor
    tol: float


def _normal(*shape: int) -> Tensor:
    return torch.from_numpy(np.random.default_rng(0).normal(size=shape))


def smooth_fields(count: int, x: Tensor, modes: int = 6) -> Tensor:
    """Sums of cosines with Gaussian amplitudes, on a square grid of [0, 1]²."""
    k = torch.arange(modes, dtype=torch.float64)
    sizes = 1 / (3 + k[:, None] ** 2 + k**2)
    sizes[0, 0] = 0
    waves = torch.cos(pi * torch.outer(x, k))
    return waves @ (sizes * _normal(count, modes, modes)) @ waves.T


def _darcy(values: Tensor, axis: Uniform, tol: float) -> Batch:
    problem = Problem(UNIT)
    problem.parameter("a", values[0], x=axis, y=axis)
    problem.equation(lambda s: s.div(s.a * s.grad(s.u)) + 1)
    problem.condition(lambda s: s.u, on=UNIT.boundary)
    return Batch(problem, values, tol)


def smooth_darcy(count: int = 1000) -> Batch:
    """Images of log-normal coefficients. The median contrast is 70."""
    logs = smooth_fields(count, torch.linspace(0, 1, 64, dtype=torch.float64))
    spread = (logs.amax((1, 2)) - logs.amin((1, 2))).median()
    return _darcy(torch.exp(logs * np.log(70) / spread), Uniform(64), 1e-6)


def pixel_darcy(count: int = 1000) -> Batch:
    images = np.stack([two_valued(64, seed) for seed in range(count)])
    return _darcy(torch.from_numpy(images), Uniform(64, degree=0), 1e-3)


def burgers(count: int = 1000) -> Batch:
    """The start has the covariance 625 (25 - Δ)⁻² of Li et al. (2021), up to the wavenumber 16."""
    k = torch.arange(1, 17, dtype=torch.float64)
    sizes = 25 * 2**0.5 / (25 + (2 * pi * k) ** 2)
    angles = 2 * pi * torch.outer(k, torch.arange(64, dtype=torch.float64) / 64)
    of_cosines, of_sines = sizes * _normal(2, count, len(k))
    starts = of_cosines @ angles.cos() + of_sines @ angles.sin()
    box = Box(t=(0, 1), x=(0, 1), periodic="x")
    problem = Problem(box)
    problem.parameter("a", starts[0], x=Fourier(64, 0, 1))
    problem.equation(lambda s: s.u_t + s.u * s.u_x - 0.01 * s.u_xx)
    problem.condition(lambda s: s.u - s.a, on=box.face(t=0))
    return Batch(problem, starts, 1e-6)


def forcing(x: Tensor, y: Tensor) -> Tensor:
    return 0.1 * (torch.sin(2 * pi * (x + y)) + torch.cos(2 * pi * (x + y)))


def vorticity(count: int = 100) -> Batch:
    """That of Li et al. (2021), from a field with the covariance 7³ (49 - Δ)^-2.5 on 64 × 64."""
    k = torch.fft.fftfreq(64, 1 / 64, dtype=torch.float64)
    sizes = 7**1.5 * (49 + 4 * pi**2 * (k[:, None] ** 2 + k**2)) ** -1.25
    sizes[0, 0] = sizes[32] = sizes[:, 32] = 0
    starts = 64 * torch.fft.ifft2(sizes * torch.fft.fft2(_normal(count, 64, 64))).real
    box = Box(t=(0, 10), x=(0, 1), y=(0, 1), periodic=("x", "y"))
    problem = Problem(box, fields=("w", "psi"))
    problem.parameter("a", starts[0], x=Fourier(64, 0, 1), y=Fourier(64, 0, 1))
    problem.equation(
        lambda s: s.w_t + s.psi_y * s.w_x - s.psi_x * s.w_y - 1e-3 * s.lap(s.w) - forcing(s.x, s.y)
    )
    problem.equation(lambda s: s.lap(s.psi) + s.w)
    problem.integral(lambda s: s.psi)
    problem.condition(lambda s: s.w - s.a, on=box.face(t=0))
    return Batch(problem, starts, 1e-4)


def sources(count: int = 1000) -> Batch:
    """Smooth random sources on the catalogue's square with four holes."""
    domain = Box(x=(-0.5, 0.5), y=(-0.5, 0.5))
    for centre in [(x, y) for x in (-0.3, 0.3) for y in (-0.3, 0.3)]:
        domain = domain - Ball(centre, 0.1)
    axis = Chebyshev(32, -0.5, 0.5)
    values = smooth_fields(count, axis.nodes(dtype=torch.float64) + 0.5)
    problem = bwler.Problem(domain)
    problem.parameter("a", values[0], x=axis, y=axis)
    problem.equation(lambda s: s.lap(s.u) + s.a)
    problem.condition(lambda s: s.u, on=domain.boundary)
    return Batch(problem, values, 1e-8)


def with_a_network(device: str = "cpu") -> tuple[Problem, torch.nn.Module]:
    """Darcy's problem, whose coefficient is the exponential of a network with two hidden layers."""
    torch.manual_seed(0)
    linear, tanh = torch.nn.Linear, torch.nn.Tanh
    network = torch.nn.Sequential(linear(2, 32), tanh(), linear(32, 32), tanh(), linear(32, 1))
    network.to(device, torch.float64)
    problem = Problem(UNIT)
    problem.equation(
        lambda s: s.div(network(torch.stack([s.x, s.y], 1))[:, 0].exp() * s.grad(s.u)) + 1
    )
    problem.condition(lambda s: s.u, on=UNIT.boundary)
    return problem, network


BATCHES: dict[str, Callable[..., Batch]] = {
    make.__name__: make for make in (smooth_darcy, pixel_darcy, burgers, vorticity, sources)
}
