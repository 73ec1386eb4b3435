"""Poisson's equation in the plane with narrow sources, of which the walls' data show no sign."""

from math import pi, sqrt
from typing import Any, NamedTuple

import numpy as np
import torch
from scipy import special
from torch import Tensor

import bwler
from bwler import Ball, Box

from .backgrounds import random_background
from .errors import Focus, against
from .trial import Draw, Trial, log_uniform, pick, signed, tolerance, unit

# Beyond this many widths, a Gaussian is below rounding.
REACH = 6
# The centre of the round domain, whose radius is 1/2.
MIDDLE = 0.5 + 0.5j


class Spike(NamedTuple):
    """A source of total strength 2π · mass, which is a Gaussian or is uniform on a disc."""

    centre: complex
    width: float
    mass: float
    disc: Ball | None

    def source(self, s: Any) -> Tensor:
        if self.disc is not None:
            return 2 * self.mass / self.width**2 * s.inside(self.disc)
        squared = (s.x - self.centre.real) ** 2 + (s.y - self.centre.imag) ** 2
        return 2 * self.mass / self.width**2 * torch.exp(-squared / self.width**2)

    def core(self, z: np.ndarray) -> np.ndarray:
        """Returns what the width adds to the potential of a point source of unit mass."""
        squared = np.abs((z - self.centre) / self.width) ** 2
        if self.disc is not None:
            return np.where(squared < 1, np.log(squared) + 1 - squared, 0) / 2
        return -special.exp1(squared) / 2


def _green_of_rectangle(length: float, z: np.ndarray, centre: complex) -> np.ndarray:
    """Evaluates 2π times Green's function of [0, length] × [0, 1], by images of a strip's."""

    def of_strip(image: complex) -> np.ndarray:
        mirrored = np.sinh(pi / 2 * (z - image.conjugate()))
        return np.log(np.abs(mirrored / np.sinh(pi / 2 * (z - image))))

    shifts = 2 * length * np.arange(-6, 8)
    return sum(of_strip(shift + centre) - of_strip(shift - centre.conjugate()) for shift in shifts)


def _green_of_disc(z: np.ndarray, centre: complex) -> np.ndarray:
    """Evaluates 2π times Green's function of the round domain."""
    mirrored = 0.5 - 2 * (z - MIDDLE) * (centre - MIDDLE).conjugate()
    return np.log(np.abs(mirrored / (z - centre)))


def _torsion_of_rectangle(length: float, z: np.ndarray) -> np.ndarray:
    """Evaluates the solution of -Δu = 1 that is zero on the walls of [0, length] × [0, 1].

    The series converges slowly only near the ends, so a point leaves once its terms are negligible.
    """
    u = z.imag * (1 - z.imag) / 2
    distances = np.minimum(z.real, length - z.real)
    active = np.arange(len(z))
    for k in pi * np.arange(1, 8000, 2):
        active = active[k * distances[active] < 25]
        near = distances[active]
        decay = (np.exp(-k * near) + np.exp(-k * (length - near))) / (1 + np.exp(-k * length))
        u[active] -= 4 / k**3 * np.sin(k * z.imag[active]) * decay
    return u


def _spike(draw: Draw, length: float, is_round: bool) -> Spike:
    """Draws a spike of any width, far enough from the walls for its tail to end within them."""
    width = log_uniform(draw, 1e-5, 0.08)
    margin = max(0.05, REACH * width)
    if is_round:
        offset = (0.5 - margin) * sqrt(draw.random()) * np.exp(2j * pi * draw.random())
        centre = complex(MIDDLE + offset)
    else:
        centre = complex(draw.uniform(margin, length - margin), draw.uniform(margin, 1 - margin))
    disc = Ball((centre.real, centre.imag), width) if draw.random() < 0.15 else None
    return Spike(centre, width, signed(draw, 0.01, 3), disc)


def spikes_in_the_plane(draw: Draw) -> Trial:
    """Draws one or two spikes, on a uniform source between zero walls or on a smooth field."""
    is_round = draw.random() < 0.2
    is_uniform = draw.random() < 0.6
    length = 1.0 if is_round else unit(draw, 1, 3)
    uniform_source = unit(draw, 0.1, 10)
    background = random_background(draw)
    spikes = [_spike(draw, length, is_round) for _ in range(pick(draw, (1, 1, 1, 2)))]

    def exact(x: Tensor, y: Tensor) -> np.ndarray:
        z = torch.complex(x, y).numpy()
        if is_round:
            greens = [_green_of_disc(z, spike.centre) for spike in spikes]
            torsion = (0.25 - np.abs(z - MIDDLE) ** 2) / 4
        else:
            greens = [_green_of_rectangle(length, z, spike.centre) for spike in spikes]
            torsion = _torsion_of_rectangle(length, z)
        u = uniform_source * torsion if is_uniform else background.value(x, y).numpy()
        for spike, green in zip(spikes, greens, strict=True):
            u = u + spike.mass * (green + spike.core(z))
        return u

    def equation(s: Any) -> Tensor:
        smooth = uniform_source if is_uniform else -background.laplacian(s.x, s.y)
        return s.lap(s.u) + smooth + sum(spike.source(s) for spike in spikes)

    def condition(s: Any) -> Tensor:
        return s.u if is_uniform else s.u - background.value(s.x, s.y)

    box = Box(x=(0, length), y=(0, 1))
    problem = bwler.Problem(box & Ball((0.5, 0.5), 0.5) if is_round else box)
    problem.equation(equation)
    problem.condition(condition, on=problem.domain.boundary)
    foci = [Focus({"x": spike.centre.real, "y": spike.centre.imag}) for spike in spikes]
    narrowest = min(spike.width for spike in spikes)
    name = f"spikes in a {'disc' if is_round else 'rectangle'}, width {narrowest:.0e}"
    measure = against(problem, exact, *foci)
    return Trial(name, problem, tolerance(draw, 8), measure, reference_error=1e-10)
