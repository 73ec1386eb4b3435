"""Solutions that fall by many orders of magnitude, and then come back.

Each is well conditioned: a relative change of the data, or of the state at any time, changes what
follows by about the same share.
"""

from collections.abc import Callable
from math import log, pi
from typing import NamedTuple

import numpy as np
import torch
from scipy.integrate import solve_ivp
from torch import Tensor

import bwler
from bwler import Box

from .errors import Focus, against
from .trial import Draw, Trial, log_uniform, pick, signed, tolerance, unit


class Dip(NamedTuple):
    """A rate of growth over [0, end], and its integral from 0."""

    name: str
    end: float
    rate: Callable[[Tensor], Tensor]
    exponent: Callable[[Tensor], Tensor]


def _dip(draw: Draw, deepest: float = 80) -> Dip:
    """Draws a fall by a factor between e³ and e^deepest, which is made up within a factor of 20."""
    end = unit(draw, 1e-4, 1e4)
    depth = log_uniform(draw, 3, deepest)
    drift = draw.uniform(-3, 3) / end
    shape = pick(draw, ("parabola", "cosine", "switch"))
    turn = 2 * pi * int(draw.integers(1, 4)) / end

    def rate(t: Tensor) -> Tensor:
        if shape == "parabola":
            return drift + 4 * depth * (2 * t / end - 1) / end
        if shape == "cosine":
            return drift - depth * turn / 2 * (turn * t).sin()
        return drift + torch.where(t < end / 2, -2 * depth / end, 2 * depth / end)

    def exponent(t: Tensor) -> Tensor:
        if shape == "parabola":
            return drift * t + 4 * depth * t / end * (t / end - 1)
        if shape == "cosine":
            return drift * t + depth / 2 * ((turn * t).cos() - 1)
        return drift * t + depth * ((2 * t / end - 1).abs() - 1)

    return Dip(f"{shape} to 1e-{depth / log(10):.0f}", end, rate, exponent)


def scalar(draw: Draw) -> Trial:
    """Draws u' = rate · u, along time or along an axis of space."""
    dip = _dip(draw)
    start = unit(draw, 1e-9, 1e9)
    axis = pick(draw, "tttx")
    problem = bwler.Problem(line := Box(**{axis: (0, dip.end)}))
    problem.equation(lambda s: s.d("u", **{axis: 1}) - dip.rate(getattr(s, axis)) * s.u)
    problem.condition(lambda s: s.u - start, on=line.face(**{axis: 0}))
    measure = against(problem, lambda t: start * dip.exponent(t).exp())
    name = f"along {axis}, {dip.name}"
    return Trial(name, problem, tolerance(draw, 10), measure, reference_error=1e-13)


def spiral(draw: Draw) -> Trial:
    """Draws a slow passage through a Hopf bifurcation, in which two fields spiral in and out."""
    dip = _dip(draw)
    spin = signed(draw, 3, 60) / dip.end
    problem = bwler.Problem(line := Box(t=(0, dip.end)), ("u", "v"))
    problem.equation(lambda s: s.u_t - dip.rate(s.t) * s.u + spin * s.v)
    problem.equation(lambda s: s.v_t - dip.rate(s.t) * s.v - spin * s.u)
    problem.condition(lambda s: (s.u - 1, s.v), on=line.face(t=0))

    def exact(t: Tensor) -> Tensor:
        return dip.exponent(t).exp() * torch.stack([(spin * t).cos(), (spin * t).sin()])

    measure = against(problem, exact)
    name = f"spiral, {dip.name}"
    return Trial(name, problem, tolerance(draw, 10), measure, reference_error=1e-13)


def population(draw: Draw) -> Trial:
    """Draws a population that nearly dies out, and whose return is limited by crowding."""
    dip = _dip(draw)
    crowding = log_uniform(draw, 0.1, 30) / dip.end
    power = int(draw.integers(1, 3))
    problem = bwler.Problem(line := Box(t=(0, dip.end)))
    problem.equation(lambda s: s.u_t - (dip.rate(s.t) - crowding * s.u**power) * s.u)
    problem.condition(lambda s: s.u - 1, on=line.face(t=0))

    def integrand(t: float, _: np.ndarray) -> float:
        exponent = dip.exponent(torch.tensor(t, dtype=torch.float64))
        return power * crowding * (power * exponent).exp().item()

    def exact(t: Tensor) -> Tensor:
        """Evaluates Bernoulli's solution, whose one integral is left to SciPy."""
        options = {"rtol": 1e-13, "atol": 1e-15, "max_step": dip.end / 100, "dense_output": True}
        integral = solve_ivp(integrand, (0, dip.end), [1.0], "DOP853", **options).sol(t.numpy())
        return dip.exponent(t).exp() / torch.from_numpy(integral) ** (1 / power)

    measure = against(problem, exact, Focus({"t": 0}))
    name = f"population, {dip.name}"
    return Trial(name, problem, tolerance(draw, 9), measure, reference_error=1e-10)


def diffusing(draw: Draw, axes: str) -> Trial:
    """Draws u_t = νΔu + rate · u. It starts with the slowest mode, which no error can outgrow."""
    dip = _dip(draw, 50)
    nu = log_uniform(draw, 0.01, 1) / dip.end
    order = int(draw.integers(2, 5))
    share = draw.uniform(-1, 1)
    slowest = nu * pi**2 * len(axes)
    box = Box(t=(0, dip.end), **dict.fromkeys(axes, (0, 1)))

    def exact(t: Tensor, x: Tensor, *y: Tensor) -> Tensor:
        faster = share * (order * pi * x).sin() * (-nu * pi**2 * (order**2 - 1) * t).exp()
        across = (pi * y[0]).sin() if y else 1
        return dip.exponent(t).exp() * ((pi * x).sin() + faster) * across

    problem = bwler.Problem(box)
    problem.equation(lambda s: s.u_t - nu * s.lap(s.u) - (dip.rate(s.t) + slowest) * s.u)
    problem.condition(lambda s: s.u - exact(*(getattr(s, a) for a in box.bounds)), on=box.face(t=0))
    problem.condition(lambda s: s.u, on=box.boundary)
    measure = against(problem, exact)
    name = f"diffusing, {dip.name}"
    return Trial(name, problem, tolerance(draw, 8), measure, reference_error=1e-13)


def on_a_rod(draw: Draw) -> Trial:
    """Draws a dip with diffusion along a line."""
    return diffusing(draw, "x")


def on_a_plate(draw: Draw) -> Trial:
    """Draws a dip with diffusion in a square."""
    return diffusing(draw, "xy")
