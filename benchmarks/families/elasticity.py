"""Plane strain with walls that are free of traction: beams, holes and notches."""

import cmath
from math import cos, log10, pi, sin
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

import bwler
from bwler import Ball, Box, Polygon

from . import galerkin
from .errors import Focus, against
from .spectra import roots
from .trial import Draw, Trial, log_uniform, pick, signed, tolerance, unit


class Solid(NamedTuple):
    """An isotropic material, by its shear modulus and Poisson's ratio."""

    mu: float
    poisson: float

    @property
    def lame(self) -> float:
        return 2 * self.mu * self.poisson / (1 - 2 * self.poisson)

    def stress(self, s: Any) -> Tensor:
        gradient = s.grad((s.u, s.v))
        pressure = self.lame * s.div((s.u, s.v)) * torch.eye(2, dtype=torch.float64)[..., None]
        return self.mu * (gradient + gradient.transpose(0, 1)) + pressure

    def traction(self, s: Any) -> Tensor:
        return (self.stress(s) * s.normal).sum(1)

    def problem(self, domain: Box, weight: float = 0.0) -> bwler.Problem:
        """Poses equilibrium under a weight along -y, as yet with no conditions."""
        problem = bwler.Problem(domain, ("u", "v"))
        problem.equation(lambda s: s.div(self.stress(s)) - torch.tensor([[0.0], [weight]]))
        return problem

    def displacement(self, z: Tensor, phi: Tensor, phi_slope: Tensor, psi: Tensor) -> Tensor:
        """Evaluates Kolosov and Muskhelishvili's formula, given their complex potentials."""
        moved = ((3 - 4 * self.poisson) * phi - z * phi_slope.conj() - psi.conj()) / (2 * self.mu)
        return torch.stack([moved.real, moved.imag])


def _solid(draw: Draw) -> Solid:
    return Solid(unit(draw, 1e3, 1e11), draw.uniform(0.05, 0.45))


def clamped_cantilever(draw: Draw) -> Trial:
    """Draws a cantilever under its weight. The stress is singular at the corners of the clamp."""
    solid = _solid(draw)
    height = unit(draw, 1e-3, 10)
    aspect = log_uniform(draw, 2, 15)
    weight = unit(draw, 1e-3, 1e5)
    box = Box(x=(0, aspect * height), y=(0, height))
    problem = solid.problem(box, weight)
    problem.condition(lambda s: (s.u, s.v), on=box.face(x=0))
    for wall in box.face(x=aspect * height), box.face(y=0), box.face(y=height):
        problem.condition(solid.traction, on=wall)

    def exact(x: Tensor, y: Tensor) -> np.ndarray:
        scaled = galerkin.cantilever(aspect, solid.lame / solid.mu, weight * height**2 / solid.mu)
        return scaled(x.numpy() / height, y.numpy() / height - 0.5)

    measure = against(problem, exact, Focus({"x": 0, "y": 0}), Focus({"x": 0, "y": height}))
    name = f"clamped cantilever, {aspect:.3g} × 1"
    return Trial(name, problem, tolerance(draw, 5), measure, reference_error=3e-6)


def loaded_beam(draw: Draw) -> Trial:
    """Draws a beam with free sides under its weight, and a shear and a pull at its tip.

    The solution is Timoshenko's polynomial, whose displacement is given at the root.
    """
    solid = _solid(draw)
    c = unit(draw, 1e-3, 10) / 2
    aspect = log_uniform(draw, 1, 40)
    length = 2 * c * aspect
    # The sizes of the stresses from the weight, the shear and the pull.
    a = pick(draw, (0, 1)) * signed(draw, 0.1, 1) / (c * length**2)
    b = signed(draw, 0.1, 1) / (c * length)
    pull = pick(draw, (0, 1)) * signed(draw, 0.1, 10)
    # With these constants, the formulas of plane stress hold in plane strain.
    nu = solid.poisson / (1 - solid.poisson)
    young = 2 * solid.mu * (1 + nu)
    shear_term = c**2 * (8 / 5 + 5 * nu / 3)

    def deflection(z: Any) -> Any:
        return a * (shear_term * z**2 / 2 - z**4 / 12) - b * z**3 / 6

    def exact(x: Tensor, y: Tensor) -> Tensor:
        z = x - length
        tilt = a * (length**3 / 3 - shear_term * length) - b * length**2 / 2
        u = a * z * y * (z**2 / 3 - 2 * y**2 / 3 + 2 * c**2 / 5 - nu * (y**2 - c**2) / 3)
        u = u + b * y * (z**2 / 2 - (2 + nu) * y**2 / 6 + (1 + nu) * c**2)
        v = a * y**2 * (y**2 / 12 - c**2 / 6 - nu * (z**2 / 2 - y**2 / 6 + c**2 / 5))
        v = v - nu * b * z * y**2 / 2 + deflection(z) - deflection(-length)
        return torch.stack([u + pull * x + tilt * y, v - nu * pull * y - tilt * x]) / young

    def at_the_tip(s: Any) -> Tensor:
        normal = pull + a * s.y * (2 * c**2 / 5 - 2 * s.y**2 / 3)
        return solid.traction(s) - torch.stack([normal, b * (c**2 - s.y**2) / 2])

    box = Box(x=(0, length), y=(-c, c))
    problem = solid.problem(box, 2 * a * c**2 / 3)
    problem.condition(lambda s: torch.stack([s.u, s.v]) - exact(s.x, s.y), on=box.face(x=0))
    problem.condition(at_the_tip, on=box.face(x=length))
    for side in -c, c:
        problem.condition(solid.traction, on=box.face(y=side))
    # Bending is softer than shear by the fourth power of the aspect ratio.
    tol = tolerance(draw, min(10, 12 - 4 * log10(aspect)))
    name = f"loaded beam, {aspect:.3g} × 1"
    return Trial(name, problem, tol, against(problem, exact), reference_error=1e-13)


def plate_with_a_hole(draw: Draw) -> Trial:
    """Draws Kirsch's free hole under any distant stress. Up to three walls have tractions."""
    solid = _solid(draw)
    size = unit(draw, 1e-3, 1e2)
    radius = size * log_uniform(draw, 0.02, 0.5)
    centre = size * complex(*draw.uniform(-0.35, 0.35, 2))
    mean = draw.uniform(-0.5, 0.5)
    deviator = cmath.exp(2j * pi * draw.random())
    dipole = deviator.conjugate()

    def exact(x: Tensor, y: Tensor) -> Tensor:
        z = (torch.complex(x, y) - centre) / radius
        psi = deviator * z - 2 * mean / z - dipole / z**3
        return radius * solid.displacement(z, mean * z - dipole / z, mean + dipole / z**2, psi)

    def loaded(s: Any) -> Tensor:
        z = (torch.complex(s.x, s.y) - centre) / radius
        half_sum = 2 * (mean + dipole / z**2).real
        rest = -2 * dipole * z.conj() / z**3 + deviator + 2 * mean / z**2 + 3 * dipole / z**4
        nx, ny = s.normal
        along_x = (half_sum - rest.real) * nx + rest.imag * ny
        along_y = rest.imag * nx + (half_sum + rest.real) * ny
        return solid.traction(s) - torch.stack([along_x, along_y])

    def held(s: Any) -> Tensor:
        return torch.stack([s.u, s.v]) - exact(s.x, s.y)

    box = Box(x=(-size, size), y=(-size, size))
    hole = Ball((centre.real, centre.imag), radius)
    problem = solid.problem(box - hole)
    problem.condition(solid.traction, on=hole.boundary)
    problem.condition(held, on=box.face(x=-size))
    for wall in box.face(x=size), box.face(y=-size), box.face(y=size):
        problem.condition(pick(draw, (held, loaded)), on=wall)
    measure = against(problem, exact, Focus({"x": centre.real, "y": centre.imag}, radius))
    return Trial("plate with a hole", problem, tolerance(draw, 9), measure)


def notch(draw: Draw) -> Trial:
    """Draws Williams's notch with free faces, whose stress is singular at its tip."""
    solid = _solid(draw)
    half = draw.uniform(0.6, 0.95) * pi
    turn = cmath.exp(2j * pi * draw.random())
    power = roots(lambda p: p * sin(2 * half) + np.sin(2 * p * half), np.linspace(0.4, 0.99, 60))[0]
    ratio = -power * cos(2 * half) - cos(2 * power * half)
    corners = [0, *(4 * turn * cmath.exp(1j * angle) for angle in (half, pi, -half))]
    gap = Polygon([(z.real, z.imag) for z in corners])

    def exact(x: Tensor, y: Tensor) -> Tensor:
        z = torch.complex(x, y) / turn
        u, v = solid.displacement(z, z**power, power * z ** (power - 1), ratio * z**power)
        return torch.stack([turn.real * u - turn.imag * v, turn.imag * u + turn.real * v])

    box = Box(x=(-1, 1), y=(-1, 1))
    problem = solid.problem(box - gap)
    problem.condition(solid.traction, on=gap.boundary)
    problem.condition(lambda s: torch.stack([s.u, s.v]) - exact(s.x, s.y), on=box.boundary)
    measure = against(problem, exact, Focus({"x": 0, "y": 0}))
    return Trial(f"notch with r^{power:.2f}", problem, tolerance(draw, 6), measure)
