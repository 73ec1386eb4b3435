"""Problems in solids of boxes, prisms and balls, of any size and away from the origin."""

from collections.abc import Callable
from math import pi
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

import bwler
from bwler import Ball, Box, Polygon, Prism

from .errors import Focus, against
from .trial import Draw, Trial, log_uniform, pick, tolerance, unit

Formula = Callable[[Tensor, Tensor, Tensor], Tensor]


class Frame(NamedTuple):
    """The cube that a solid lies in, which is [-1, 1]³ in the frame's own coordinates."""

    centre: np.ndarray
    size: float

    @classmethod
    def drawn(cls, draw: Draw) -> "Frame":
        size = unit(draw, 1e-4, 1e2)
        return cls(size * draw.uniform(-2, 2, 3), size)

    def point(self, own: Any, axes: Any = (0, 1, 2)) -> tuple[float, ...]:
        return tuple((self.centre[list(axes)] + self.size * np.asarray(own)).tolist())

    def box(self, lower: Any = -1, upper: Any = 1) -> Box:
        ends = zip(self.point(lower), self.point(upper), strict=True)
        return Box(**dict(zip("xyz", ends, strict=True)))

    def placed(self, formula: Formula) -> Formula:
        """The same function, of the user's coordinates."""
        return lambda *x: formula(*((x[k] - self.centre[k]) / self.size for k in range(3)))


def _base(draw: Draw, frame: Frame, across: list[int], middle: np.ndarray, radius: float) -> Any:
    """Draws a disc, or a polygon with its vertices on that disc's circle."""
    if draw.random() < 0.5:
        return Ball(frame.point(middle, across), frame.size * radius)
    count = draw.integers(3, 7)
    angles = 2 * pi * (np.arange(count) + draw.uniform(0, 0.4, count)) / count
    vertices = middle + radius * np.stack([np.cos(angles), np.sin(angles)], 1)
    return Polygon([frame.point(vertex, across) for vertex in vertices])


def _hole(draw: Draw, frame: Frame, axis: int, middle: np.ndarray, radius: float) -> Any:
    """Draws a ball, a box, or a prism that may go right through."""
    kind = pick(draw, ("ball", "box", "prism"))
    if kind == "ball":
        return Ball(frame.point(middle), frame.size * radius)
    if kind == "box":
        return frame.box(*(middle + side * radius * draw.uniform(0.5, 0.7, 3) for side in (-1, 1)))
    across = [k for k in range(3) if k != axis]
    between = pick(draw, (None, frame.point([middle[axis] - radius, 2], (axis, axis))))
    return Prism(_base(draw, frame, across, middle[across], radius), "xyz"[axis], between)


def _conditioned(draw: Draw, problem: bwler.Problem, exact: Formula, size: float) -> str:
    """Gives the whole boundary its values, or a mix of those and the flux."""
    film = pick(draw, (0.0, size * log_uniform(draw, 0.1, 10)))

    def condition(s: Any) -> Tensor:
        gap = s.u - exact(s.x, s.y, s.z)
        return gap + film * (s.grad(gap) * s.normal).sum(0) if film else gap

    problem.condition(condition, on=problem.domain.boundary)
    return "Robin" if film else "Dirichlet"


def drilled(draw: Draw) -> Trial:
    """Draws a block or a rod with one or two holes, in each of which the solution has a pole."""
    frame, axis = Frame.drawn(draw), int(draw.integers(3))
    across = [k for k in range(3) if k != axis]
    domain = frame.box()
    if draw.random() < 0.3:
        domain &= Prism(Ball(frame.point([0, 0], across), frame.size), "xyz"[axis])
    middles = draw.uniform(-0.12, 0.12, (draw.integers(1, 3), 3))
    middles[:, across[0]] += [-0.42, 0.42][: len(middles)]
    for middle in middles:
        domain -= _hole(draw, frame, axis, middle, draw.uniform(0.15, 0.27))
    waves, slope = draw.uniform(-2, 2, (2, 3)).tolist()
    cubic = pick(draw, (0.0, draw.uniform(0.1, 1)))

    @frame.placed
    def exact(*x: Tensor) -> Tensor:
        poles = sum(sum((x[k] - a[k]) ** 2 for k in range(3)).rsqrt() for a in middles.tolist())
        return poles / 4 + sum(w * one for w, one in zip(waves, x, strict=True)).sin()

    conductivity = frame.placed(lambda x, y, z: 2 + (slope[0] * x + slope[1] * y * z).sin())

    def operator(s: Any, u: Tensor) -> Tensor:
        diffusion = frame.size**2 * s.div(conductivity(s.x, s.y, s.z) * s.grad(u))
        return diffusion - cubic * u**3 if cubic else diffusion

    problem = bwler.Problem(domain)
    problem.equation(lambda s: operator(s, s.u) - operator(s, exact(s.x, s.y, s.z)))
    name = f"{len(middles)} holes, {_conditioned(draw, problem, exact, frame.size)}"
    return Trial(name, problem, tolerance(draw, 6), against(problem, exact))


def coated(draw: Draw) -> Trial:
    """Draws a ball of another material in a uniform field, within a block or a larger ball."""
    frame = Frame.drawn(draw)
    middle, radius = draw.uniform(-0.2, 0.2, 3), log_uniform(draw, 0.1, 0.5)
    ratio, field = log_uniform(draw, 1e-3, 1e3), draw.normal(size=3).tolist()
    inner = Ball(frame.point(middle), frame.size * radius)
    domain = pick(draw, (frame.box(), frame.box() & Ball(frame.point([0, 0, 0]), frame.size)))

    @frame.placed
    def exact(*x: Tensor) -> Tensor:
        offsets = [x[k] - middle[k] for k in range(3)]
        r = sum(offset**2 for offset in offsets).sqrt().clamp(min=radius)
        uniform = sum(a * offset for a, offset in zip(field, offsets, strict=True))
        return uniform * (1 - (ratio - 1) / (ratio + 2) * (radius / r) ** 3)

    problem = bwler.Problem(domain)
    problem.equation(lambda s: s.div(torch.where(s.inside(inner), ratio, 1.0) * s.grad(s.u)))
    problem.condition(lambda s: s.u - exact(s.x, s.y, s.z), on=domain.boundary)
    return Trial(f"contrast {ratio:.1g}", problem, tolerance(draw, 8), against(problem, exact))


def grooved(draw: Draw) -> Trial:
    """Draws a block less a wedge along z, at whose edge the solution is singular."""
    frame, half = Frame.drawn(draw), draw.uniform(0.15, pi / 4)
    tip, power = draw.uniform(-0.4, 0.4, 2), pi / (2 * (pi - half))
    outline = tip + 3 * np.array([[0, 0], [-1, np.tan(half)], [-1, -np.tan(half)]])
    domain = frame.box() - Prism(Polygon([frame.point(vertex, (0, 1)) for vertex in outline]))
    slope = draw.uniform(-1, 1)

    @frame.placed
    def exact(x: Tensor, y: Tensor, z: Tensor) -> Tensor:
        x, y = x - tip[0], y - tip[1]
        return x.hypot(y) ** power * (power * y.atan2(x)).cos() * (1 + slope * z)

    problem = bwler.Problem(domain)
    problem.equation(lambda s: s.lap(s.u))
    problem.condition(lambda s: s.u - exact(s.x, s.y, s.z), on=domain.boundary)
    edge = Focus(dict(zip("xy", frame.point(tip, (0, 1)), strict=True)))
    return Trial(f"power {power:.2f}", problem, tolerance(draw, 6), against(problem, exact, edge))
