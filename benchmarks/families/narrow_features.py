"""Features of every width in the coordinates: spikes, pulses, barriers, fronts and layers."""

from collections.abc import Callable
from math import hypot, log10, pi
from typing import Any

import numpy as np
import torch
from scipy import special
from torch import Tensor

import bwler
from bwler import Box

from .backgrounds import random_background
from .errors import Focus, against
from .profiles import GAUSSIAN, PROFILES
from .trial import Draw, Trial, log_uniform, pick, signed, tolerance, unit


def _digits(width: float, most: int) -> float:
    """Returns the digits that remain once a feature's coordinate is rounded, with some to spare."""
    return min(most, 13.5 + log10(width))


def spikes_on_a_line(draw: Draw) -> Trial:
    """Draws -u'' as a constant and up to three spikes of one profile."""
    length = unit(draw, 1e-6, 1e4)
    profile = pick(draw, PROFILES)
    background = pick(draw, (0.0, 1.0, signed(draw, 0.1, 100)))
    spikes = [
        (draw.uniform(0.03, 0.97), log_uniform(draw, 1e-8, 0.1), signed(draw, 0.01, 10))
        for _ in range(draw.integers(1, 4))
    ]

    def source(x: Tensor) -> Tensor:
        return background + sum(mass / w * profile.value((x - at) / w) for at, w, mass in spikes)

    def particular(x: Tensor) -> Tensor:
        ramps = sum(mass * w * profile.ramp((x - at) / w) for at, w, mass in spikes)
        return -background * x**2 / 2 - ramps

    def exact(x: Tensor) -> Tensor:
        left, right = particular(x.new_tensor([0, 1]))
        return particular(x / length) - left - (right - left) * x / length

    problem = bwler.Problem(line := Box(x=(0, length)))
    problem.equation(lambda s: length**2 * s.u_xx + source(s.x / length))
    problem.condition(lambda s: s.u, on=line.boundary)
    measure = against(problem, exact, *(Focus({"x": at * length}) for at, _, _ in spikes))
    narrowest = min(width for _, width, _ in spikes)
    tol = tolerance(draw, _digits(narrowest, 11))
    name = f"{profile.name} spikes on a line, width {narrowest:.0e}"
    return Trial(name, problem, tol, measure, reference_error=1e-12 + 1e-16 / narrowest)


def barrier(draw: Draw) -> Trial:
    """Draws a rod whose resistance has a smooth and narrow peak."""
    profile = pick(draw, [profile for profile in PROFILES if profile.is_smooth])
    at = draw.uniform(0.05, 0.95)
    width = log_uniform(draw, 1e-6, 0.1)
    resistance = log_uniform(draw, 0.01, 10)

    def conductivity(x: Tensor) -> Tensor:
        return 1 / (1 + resistance / width * profile.value((x - at) / width))

    def exact(x: Tensor) -> Tensor:
        ends = torch.cat([x.new_tensor([0, 1]), x])
        total = ends + resistance * profile.step((ends - at) / width)
        return (total[2:] - total[0]) / (total[1] - total[0])

    problem = bwler.Problem(line := Box(x=(0, 1)))
    problem.equation(lambda s: s.d(conductivity(s.x) * s.u_x, x=1))
    problem.condition(lambda s: s.u - s.x, on=line.boundary)
    measure = against(problem, exact, Focus({"x": at}))
    tol = tolerance(draw, _digits(width, 10) - 1)
    return Trial(f"{profile.name} barrier, width {width:.0e}", problem, tol, measure)


def pulse(draw: Draw) -> Trial:
    """Draws a rod or a plate that cools, and is heated for an instant."""
    axes = pick(draw, ("x", "xy"))
    at = draw.uniform(0.1, 0.9)
    width = log_uniform(draw, 1e-7, 0.1)
    heat = signed(draw, 0.01, 10)
    rate = log_uniform(draw, 0.1, 20)
    box = Box(t=(0, 1), **dict.fromkeys(axes, (0, 1)))

    def mode(*x: Tensor) -> Tensor:
        return torch.stack(x).mul(pi).sin().prod(0)

    def equation(s: Any) -> Tensor:
        source = heat / width * GAUSSIAN.value((s.t - at) / width)
        conduction = rate / (len(axes) * pi**2) * s.lap(s.u)
        return s.u_t - conduction - source * mode(*(getattr(s, axis) for axis in axes))

    def exact(t: Tensor, *x: Tensor) -> Tensor:
        lag = rate * width / 2
        arrived = special.erfc(lag - (t - at) / width) - special.erfc(lag + at / width)
        gain = heat / 2 * np.exp(rate * at + lag**2) * arrived
        return (1 + gain) * (-rate * t).exp() * mode(*x)

    problem = bwler.Problem(box)
    problem.equation(equation)
    problem.condition(lambda s: s.u - mode(*(getattr(s, axis) for axis in axes)), on=box.face(t=0))
    problem.condition(lambda s: s.u, on=box.boundary)
    measure = against(problem, exact, Focus({"t": at}))
    return Trial(f"pulse, width {width:.0e}", problem, tolerance(draw, _digits(width, 9)), measure)


def _manufactured(
    draw: Draw,
    feature: Callable[[Tensor, Tensor], Tensor],
    laplacian: Callable[[Tensor, Tensor], Tensor],
    focus: Focus,
) -> tuple[bwler.Problem, Callable[..., float]]:
    """Poses Δu - cu^p = f on the unit square, for a feature on a smooth background."""
    background = random_background(draw)
    absorption = pick(draw, (0.0, log_uniform(draw, 0.1, 100)))
    power = pick(draw, (1, 1, 3))

    def exact(x: Tensor, y: Tensor) -> Tensor:
        return background.value(x, y) + feature(x, y)

    def equation(s: Any) -> Tensor:
        residual = s.lap(s.u) - background.laplacian(s.x, s.y) - laplacian(s.x, s.y)
        if not absorption:
            return residual
        return residual - absorption * (s.u**power - exact(s.x, s.y) ** power)

    problem = bwler.Problem(box := Box(x=(0, 1), y=(0, 1)))
    problem.equation(equation)
    problem.condition(lambda s: s.u - exact(s.x, s.y), on=box.boundary)
    return problem, against(problem, exact, focus)


def bump(draw: Draw) -> Trial:
    """Draws a solution with an oval peak, whose source has no net strength to be felt far away."""
    a, b = draw.uniform(0.05, 0.95, 2).tolist()
    wx = log_uniform(draw, 1e-5, 0.1)
    wy = wx * unit(draw, 0.2, 5)
    height = signed(draw, 0.3, 10)

    def feature(x: Tensor, y: Tensor) -> Tensor:
        return height * torch.exp(-(((x - a) / wx) ** 2) - ((y - b) / wy) ** 2)

    def laplacian(x: Tensor, y: Tensor) -> Tensor:
        along_x = (4 * ((x - a) / wx) ** 2 - 2) / wx**2
        along_y = (4 * ((y - b) / wy) ** 2 - 2) / wy**2
        return (along_x + along_y) * feature(x, y)

    problem, measure = _manufactured(draw, feature, laplacian, Focus({"x": a, "y": b}))
    tol = tolerance(draw, _digits(min(wx, wy) / 10, 8))
    return Trial(f"bump, width {wx:.0e}", problem, tol, measure)


def line_source(draw: Draw) -> Trial:
    """Draws a source along a line across one axis, whose strength varies along it."""
    profile = pick(draw, PROFILES)
    axis = pick(draw, "xy")
    at = draw.uniform(0.1, 0.9)
    width = log_uniform(draw, 1e-5, 0.1)
    k = draw.uniform(0, 6)

    def feature(x: Tensor, y: Tensor) -> Tensor:
        across, along = (x, y) if axis == "x" else (y, x)
        return width * profile.ramp((across - at) / width) * (k * along).cos()

    def laplacian(x: Tensor, y: Tensor) -> Tensor:
        across, along = (x, y) if axis == "x" else (y, x)
        spike = profile.value((across - at) / width) / width
        return spike * (k * along).cos() - k**2 * feature(x, y)

    problem, measure = _manufactured(draw, feature, laplacian, Focus({axis: at}))
    tol = tolerance(draw, _digits(width, 8))
    return Trial(f"{profile.name} line source, width {width:.0e}", problem, tol, measure)


def curved_front(draw: Draw) -> Trial:
    """Draws a front along an arc. No cell follows it, so its cost grows as its width falls."""
    a, b = (-draw.uniform(0.05, 1, 2)).tolist()
    radius = hypot(a, b) + draw.uniform(0.3, 0.9)
    width = log_uniform(draw, 5e-3, 0.2)

    def feature(x: Tensor, y: Tensor) -> Tensor:
        return torch.tanh((torch.hypot(x - a, y - b) - radius) / width)

    def laplacian(x: Tensor, y: Tensor) -> Tensor:
        front = feature(x, y)
        return (1 - front**2) / width * (1 / torch.hypot(x - a, y - b) - 2 * front / width)

    problem, measure = _manufactured(draw, feature, laplacian, Focus({"x": a, "y": b}, radius))
    return Trial(f"curved front, width {width:.0e}", problem, tolerance(draw, 7), measure)


def wall_layer(draw: Draw) -> Trial:
    """Draws weak diffusion against convection or absorption, which leaves a layer at one wall."""
    width = log_uniform(draw, 1e-6, 0.1)
    k = int(draw.integers(1, 4)) * pi
    has_flow = draw.random() < 0.5
    # The solution is sin(ky) times exponentials in x, with these rates.
    fast = (1 + hypot(1, 2 * width * k)) / (2 * width) if has_flow else hypot(1 / width, k)
    slow = -(k**2) / fast

    def exact(x: Tensor, y: Tensor) -> Tensor:
        if has_flow:
            rise = torch.expm1((fast - slow) * (x - 1)) / np.expm1(slow - fast)
            return (slow * x).exp() * rise * (k * y).sin()
        return (
            (fast * (x - 1)).exp()
            * torch.expm1(-2 * fast * x)
            / np.expm1(-2 * fast)
            * (k * y).sin()
        )

    problem = bwler.Problem(box := Box(x=(0, 1), y=(0, 1)))
    if has_flow:
        problem.equation(lambda s: width * s.lap(s.u) - s.u_x)
        problem.condition(lambda s: s.u - (1 - s.x) * (k * s.y).sin(), on=box.boundary)
    else:
        problem.equation(lambda s: width**2 * s.lap(s.u) - s.u)
        problem.condition(lambda s: s.u - s.x * (k * s.y).sin(), on=box.boundary)
    measure = against(problem, exact, Focus({"x": 1}))
    name = f"layer of {'convection' if has_flow else 'absorption'}, width {width:.0e}"
    tol = tolerance(draw, _digits(width, 9))
    return Trial(name, problem, tol, measure, reference_error=1e-15 / width)
