"""Features of every width in the fields' values: latent heats, peaks of conductivity and poles."""

from collections.abc import Callable
from math import cosh, exp, log, log10, pi, sqrt
from typing import Any, NamedTuple

import numpy as np
import torch
from scipy import optimize, special
from scipy.integrate import solve_ivp
from torch import Tensor

import bwler
from bwler import Ball, Box

from .errors import Focus, against
from .profiles import PROFILES, Profile
from .trial import Draw, Trial, log_uniform, pick, signed, tolerance, unit


class Peak(NamedTuple):
    """A coefficient that is 1 but for a peak of some area at one value of the field."""

    profile: Profile
    at: float
    width: float
    area: float

    def __str__(self) -> str:
        return f"{self.profile.name} of width {self.width:.0e}"

    def value(self, u: Tensor) -> Tensor:
        return 1 + self.area / self.width * self.profile.value((u - self.at) / self.width)

    def integral(self, u: Tensor | float) -> Tensor:
        """Returns an antiderivative: an enthalpy, or Kirchhoff's potential."""
        u = torch.as_tensor(u, dtype=torch.float64)
        return u + self.area * self.profile.step((u - self.at) / self.width)

    def inverse(self, integral: Tensor) -> Tensor:
        """Returns the field that has the given antiderivative, by bisection."""
        low = integral - self.area
        high = integral + self.area
        for _ in range(60):
            middle = (low + high) / 2
            is_below = self.integral(middle) < integral
            low = torch.where(is_below, middle, low)
            high = torch.where(is_below, high, middle)
        return low

    def shoulders(self) -> list[float]:
        """Returns the share of the integral from 0 to 1 that lies before each side of the peak."""
        start, end = self.integral(0), self.integral(1)
        sides = [self.at + side * 2 * self.width for side in (-1, 1)]
        return [((self.integral(u) - start) / (end - start)).item() for u in sides]


def _peak(draw: Draw, narrowest: float, largest: float) -> Peak:
    profile = pick(draw, [profile for profile in PROFILES if profile.is_smooth])
    width = log_uniform(draw, narrowest, 0.3)
    return Peak(profile, draw.uniform(0.1, 0.9), width, log_uniform(draw, 0.03, largest))


def latent_heat(draw: Draw) -> Trial:
    """Draws a body that melts or freezes, at a steady or a swinging supply of heat."""
    peak = _peak(draw, 1e-5, 5)
    end = unit(draw, 1e-2, 1e4)
    span = unit(draw, 10, 1e3)
    lowest = pick(draw, (0.0, -peak.at * span, span))
    first, last = pick(draw, ((0, 1), (1, 0)))
    heat = (peak.integral(last) - peak.integral(first)).item()
    swing = pick(draw, (0.0, draw.uniform(0.2, 0.9)))
    turn = 2 * pi * int(draw.integers(1, 4))

    def supplied(t: Any) -> Any:
        return t / end + swing * np.sin(turn * t / end) / turn

    def equation(s: Any) -> Tensor:
        supply = heat * span / end * (1 + swing * (turn * s.t / end).cos())
        return peak.value((s.u - lowest) / span) * s.u_t - supply

    def exact(t: Tensor) -> Tensor:
        enthalpy = peak.integral(first) + heat * torch.from_numpy(supplied(t.numpy()))
        return lowest + span * peak.inverse(enthalpy)

    problem = bwler.Problem(line := Box(t=(0, end)))
    problem.equation(equation)
    problem.condition(lambda s: s.u - lowest - first * span, on=line.face(t=0))
    shares = [abs(first - share) for share in peak.shoulders()]
    times = [
        optimize.brentq(lambda t, share=share: supplied(t) - share, -2 * end, 3 * end)
        for share in shares
    ]
    measure = against(problem, exact, *(Focus({"t": t}) for t in times))
    return Trial(f"latent heat, {peak}", problem, tolerance(draw, 12 + log10(peak.width)), measure)


def conductivity_on_a_line(draw: Draw) -> Trial:
    """Draws a rod whose conductivity has a peak at one temperature."""
    peak = _peak(draw, 1e-3, 2)
    length = unit(draw, 1e-4, 1e2)
    problem = bwler.Problem(line := Box(x=(0, length)))
    problem.equation(lambda s: s.d(peak.value(s.u) * s.u_x, x=1))
    problem.condition(lambda s: s.u - s.x / length, on=line.boundary)

    def exact(x: Tensor) -> Tensor:
        return peak.inverse(torch.lerp(peak.integral(0), peak.integral(1), x / length))

    measure = against(problem, exact, *(Focus({"x": s * length}) for s in peak.shoulders()))
    return Trial(f"conductivity on a line, {peak}", problem, tolerance(draw, 9), measure)


def conductivity_in_the_plane(draw: Draw) -> Trial:
    """Draws a plate with such a peak. Heat enters through one side, and bends the isotherms."""
    peak = _peak(draw, 0.03, 0.5)
    height = log_uniform(draw, 0.3, 1.5)
    start = peak.integral(0).item()
    rise = peak.integral(1).item() - start
    bend = signed(draw, 0.02, 0.2) * rise / cosh(pi * height)
    inflow = bend * pi * np.sinh(pi * height)
    problem = bwler.Problem(box := Box(x=(0, 1), y=(0, height)))
    problem.equation(lambda s: s.div(peak.value(s.u) * s.grad(s.u)))
    problem.condition(lambda s: s.u, on=box.face(x=0))
    problem.condition(lambda s: s.u - 1, on=box.face(x=1))
    problem.condition(lambda s: s.u_n, on=box.face(y=0))
    problem.condition(
        lambda s: peak.value(s.u) * s.u_n - inflow * (pi * s.x).sin(), on=box.face(y=height)
    )

    def exact(x: Tensor, y: Tensor) -> Tensor:
        return peak.inverse(start + rise * x + bend * (pi * x).sin() * (pi * y).cosh())

    name = f"conductivity in the plane, {peak}"
    return Trial(name, problem, tolerance(draw, 6), against(problem, exact))


def depletion(draw: Draw) -> Trial:
    """Draws Michaelis-Menten kinetics in time. The pole lies just below the values that occur."""
    start = unit(draw, 1e-9, 1e3)
    saturation = log_uniform(draw, 1e-6, 1)
    end = draw.uniform(1.2, 5)
    problem = bwler.Problem(line := Box(t=(0, end)))
    problem.equation(lambda s: s.u_t + start * s.u / (saturation * start + s.u))
    problem.condition(lambda s: s.u - start, on=line.face(t=0))

    def exact(t: Tensor) -> np.ndarray:
        argument = (1 - t.numpy()) / saturation - log(saturation)
        return start * saturation * special.wrightomega(argument)

    measure = against(problem, exact, Focus({"t": 1}))
    return Trial(f"depletion, pole at -{saturation:.0e}", problem, tolerance(draw, 10), measure)


def _uptake(demand: float, saturation: float, dimension: int) -> Callable[[np.ndarray], np.ndarray]:
    """Returns u(r) with Δu = demand · u / (saturation + u) and u(1) = 1, by shooting for ln u."""

    def slopes(r: float, state: np.ndarray) -> list[float]:
        logarithm, slope = state
        rate = demand / (saturation + exp(min(logarithm, 50)))
        return [slope, rate - slope**2 - (dimension - 1) * slope / r if r else rate / dimension]

    def shoot(centre: float, is_dense: bool = False) -> Any:
        options = {"rtol": 1e-13, "atol": 1e-13, "dense_output": is_dense}
        return solve_ivp(slopes, (0, 1), [centre, 0], "LSODA", **options)

    lowest = -1 - sqrt(demand / saturation)
    centre = optimize.brentq(lambda centre: shoot(centre).y[0, -1], lowest, 0, xtol=1e-13)
    return lambda r: np.exp(shoot(centre, is_dense=True).sol(r)[0])


def uptake_in_a_slab(draw: Draw) -> Trial:
    """Draws diffusion against Michaelis-Menten uptake, which may starve the far side."""
    demand = log_uniform(draw, 1, 50)
    saturation = log_uniform(draw, 1e-4, 1)
    problem = bwler.Problem(line := Box(x=(0, 1)))
    problem.equation(lambda s: s.u_xx - demand * s.u / (saturation + s.u))
    problem.condition(lambda s: s.u - 1, on=line.face(x=0))
    problem.condition(lambda s: s.u_x, on=line.face(x=1))
    measure = against(problem, lambda x: _uptake(demand, saturation, 1)(1 - x.numpy()))
    name = f"uptake in a slab, pole at -{saturation:.0e}"
    return Trial(name, problem, tolerance(draw, 8), measure, reference_error=1e-9)


def uptake_in_a_disc(draw: Draw) -> Trial:
    """Draws the same uptake in a disc, whose core may starve."""
    demand = log_uniform(draw, 1, 40)
    saturation = log_uniform(draw, 5e-3, 1)
    problem = bwler.Problem(Box(x=(-1, 1), y=(-1, 1)) & Ball((0, 0), 1))
    problem.equation(lambda s: s.lap(s.u) - demand * s.u / (saturation + s.u))
    problem.condition(lambda s: s.u - 1, on=problem.domain.boundary)
    measure = against(problem, lambda x, y: _uptake(demand, saturation, 2)(x.hypot(y).numpy()))
    name = f"uptake in a disc, pole at -{saturation:.0e}"
    return Trial(name, problem, tolerance(draw, 7), measure, reference_error=1e-9)


def rounded_corner(draw: Draw) -> Trial:
    """Draws εu'' + u'² = 1, whose slope turns from -1 to 1 at a place that the walls decide."""
    width = log_uniform(draw, 3e-5, 0.1)
    at = draw.uniform(0.15, 0.85)
    offset = pick(draw, (0.0, draw.uniform(-1, 1)))

    def exact(x: Tensor) -> Tensor:
        return offset + width * torch.logaddexp((x - at) / width, (at - x) / width)

    left, right = exact(torch.tensor([0, 1], dtype=torch.float64)).tolist()
    problem = bwler.Problem(line := Box(x=(0, 1)))
    problem.equation(lambda s: width * s.u_xx + s.u_x**2 - 1)
    problem.condition(lambda s: s.u - left, on=line.face(x=0))
    problem.condition(lambda s: s.u - right, on=line.face(x=1))
    measure = against(problem, exact, Focus({"x": at}))
    return Trial(f"rounded corner, width {width:.0e}", problem, tolerance(draw, 9), measure)
