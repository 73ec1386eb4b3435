"""A few Fourier modes of any wavenumber, which a coarse periodic grid mistakes for others."""

import cmath
from collections.abc import Sequence
from math import pi
from typing import Any, NamedTuple

import torch
from torch import Tensor

import bwler
from bwler import Box

from .errors import against
from .trial import Draw, Trial, log_uniform, pick, signed, tolerance, unit


class Wave(NamedTuple):
    """The real part of amplitude · exp(i wavenumbers · x)."""

    amplitude: complex
    wavenumbers: tuple[float, ...]

    def __call__(self, *x: Tensor) -> Tensor:
        angle = sum(k * position for k, position in zip(self.wavenumbers, x, strict=True))
        return abs(self.amplitude) * torch.cos(angle + cmath.phase(self.amplitude))

    @property
    def squared(self) -> float:
        return sum(k**2 for k in self.wavenumbers)

    def times(self, factor: complex) -> "Wave":
        return Wave(self.amplitude * factor, self.wavenumbers)


def _waves(draw: Draw, lengths: Sequence[float], highest: Sequence[int]) -> list[Wave]:
    """Draws up to three waves. Half of them are plain cosines, and some are faint."""
    return [
        Wave(
            unit(draw, 1e-4, 10) * pick(draw, (1, cmath.exp(2j * pi * draw.random()))),
            tuple(
                2 * pi / length * int(draw.integers(axis == 0, most + 1))
                for axis, (length, most) in enumerate(zip(lengths, highest, strict=True))
            ),
        )
        for _ in range(pick(draw, (1, 1, 2, 3)))
    ]


def _length(draw: Draw) -> float:
    return pick(draw, (2 * pi, 1.0, log_uniform(draw, 1e-4, 1e4)))


def _listed(waves: Sequence[Wave], length: float) -> str:
    return " and ".join(f"{wave.wavenumbers[0] * length / (2 * pi):.0f}" for wave in waves)


def ring(draw: Draw) -> Trial:
    """Draws a steady problem of order two or four on a circle, with waves in its source."""
    length = _length(draw)
    scale = length / (2 * pi) * unit(draw, 0.02, 1)
    drift = pick(draw, (0.0, signed(draw, 0.1, 10))) * scale
    stiffness = pick(draw, (0.0, 0.0, log_uniform(draw, 1e-4, 1e-2))) * scale**4
    waves = _waves(draw, [length], [130])
    problem = bwler.Problem(Box(x=(0, length), periodic="x"))

    def equation(s: Any) -> Tensor:
        residual = s.u - scale**2 * s.u_xx - 1 - sum(wave(s.x) for wave in waves)
        residual = residual + drift * s.u_x if drift else residual
        return residual + stiffness * s.u_xxxx if stiffness else residual

    def symbol(k: float) -> complex:
        return 1 + (scale * k) ** 2 + 1j * drift * k + stiffness * k**4

    problem.equation(equation)
    responses = [wave.times(1 / symbol(*wave.wavenumbers)) for wave in waves]
    measure = against(problem, lambda x: 1 + sum(wave(x) for wave in responses))
    name = f"ring, modes {_listed(waves, length)}"
    return Trial(name, problem, tolerance(draw, 11), measure, reference_error=1e-12)


def carried_round(draw: Draw) -> Trial:
    """Draws waves that drift round a circle and decay."""
    length = _length(draw)
    waves = _waves(draw, [length], [70])
    fastest = max(wave.wavenumbers[0] for wave in waves)
    speed = signed(draw, 1, 30) / fastest
    nu = log_uniform(draw, 0.01, 10) / fastest**2
    problem = bwler.Problem(box := Box(t=(0, 1), x=(0, length), periodic="x"))
    problem.equation(lambda s: s.u_t + speed * s.u_x - nu * s.u_xx)
    problem.condition(lambda s: s.u - 1 - sum(wave(s.x) for wave in waves), on=box.face(t=0))

    def exact(t: Tensor, x: Tensor) -> Tensor:
        return 1 + sum(wave(x - speed * t) * (-nu * wave.squared * t).exp() for wave in waves)

    name = f"evolution, modes {_listed(waves, length)}"
    return Trial(name, problem, tolerance(draw, 10), against(problem, exact), reference_error=1e-12)


def torus(draw: Draw) -> Trial:
    """Draws a doubly periodic problem with waves in its source, and sometimes a cubic term."""
    length = _length(draw)
    lengths = length, length * unit(draw, 0.3, 3)
    nu = (length / (2 * pi) * unit(draw, 0.05, 1)) ** 2
    cubic = pick(draw, (0.0, 0.0, log_uniform(draw, 0.1, 1)))
    waves = _waves(draw, lengths, (20, 6) if cubic else (64, 16))
    responses = [wave.times(1 / (1 + nu * wave.squared)) for wave in waves]

    def exact(x: Tensor, y: Tensor) -> Tensor:
        return 1 + sum(wave(x, y) for wave in responses)

    def equation(s: Any) -> Tensor:
        residual = s.u - nu * s.lap(s.u) - 1 - sum(wave(s.x, s.y) for wave in waves)
        return residual + cubic * (s.u**3 - exact(s.x, s.y) ** 3) if cubic else residual

    problem = bwler.Problem(Box(x=(0, lengths[0]), y=(0, lengths[1]), periodic=("x", "y")))
    problem.equation(equation)
    name = f"{'nonlinear ' * bool(cubic)}torus, modes {_listed(waves, length)}"
    return Trial(name, problem, tolerance(draw, 10), against(problem, exact), reference_error=1e-12)


def channel(draw: Draw) -> Trial:
    """Draws a periodic channel, with waves in its source and others on one of its walls."""
    length = _length(draw)
    height = length * log_uniform(draw, 0.03, 0.5)
    across = int(draw.integers(1, 4)) * pi / height
    sources = _waves(draw, [length], [64])
    on_wall = _waves(draw, [length], [64])[: draw.integers(2)]
    box = Box(x=(0, length), y=(0, height), periodic="x")
    problem = bwler.Problem(box)
    problem.equation(
        lambda s: s.lap(s.u) / across**2 + (across * s.y).sin() * sum(w(s.x) for w in sources)
    )
    problem.condition(lambda s: s.u - 1 - sum(wave(s.x) for wave in on_wall), on=box.face(y=0))
    problem.condition(lambda s: s.u, on=box.face(y=height))

    def exact(x: Tensor, y: Tensor) -> Tensor:
        u = 1 - y / height
        for wave in sources:
            u = u + wave(x) * (across * y).sin() / (1 + wave.squared / across**2)
        for wave in on_wall:
            k = wave.wavenumbers[0]
            u = u + wave(x) * (k * (height - y)).sinh() / cmath.sinh(k * height).real
        return u

    name = f"channel, modes {_listed(sources + on_wall, length)}"
    return Trial(name, problem, tolerance(draw, 10), against(problem, exact), reference_error=1e-12)
