"""Smooth fields in the plane, on which a narrow feature stands."""

from typing import NamedTuple

from torch import Tensor

from .trial import Draw, log_uniform, pick, unit


class Background(NamedTuple):
    """A smooth field that is a paraboloid and a plane wave."""

    curvature: float
    amplitude: float
    kx: float
    ky: float

    def value(self, x: Tensor, y: Tensor) -> Tensor:
        wave = self.amplitude * (self.kx * x + self.ky * y + 1).sin()
        return wave - self.curvature * (x**2 + y**2) / 4

    def laplacian(self, x: Tensor, y: Tensor) -> Tensor:
        wave = self.amplitude * (self.kx * x + self.ky * y + 1).sin()
        return -(self.kx**2 + self.ky**2) * wave - self.curvature


def random_background(draw: Draw) -> Background:
    """Draws a background, which half of the time has no wave."""
    amplitude = pick(draw, (0.0, log_uniform(draw, 0.01, 1)))
    return Background(unit(draw, 0.1, 10), amplitude, *draw.uniform(-6, 6, 2).tolist())
