"""Fits of unknown numbers to noisy data, against least squares on the solution's closed form."""

from collections.abc import Callable
from math import log10, pi
from typing import Any, NamedTuple

import numpy as np
import torch
from scipy import optimize
from torch import Tensor

import bwler
from bwler import Ball, Box

from .errors import against
from .trial import Draw, Trial, log_uniform, pick, signed, tolerance, unit

# It takes the fitted numbers and a tensor for each axis, and returns the field.
Model = Callable[..., Tensor]

# A standard error is wrong if it is further than this share from the reference.
STANDARD_ERROR_SLACK = 0.03
# The noise is low enough for each number to be known to this share, so the best fit is unique.
MOST_UNCERTAINTY = 0.05


class Fit(NamedTuple):
    """The numbers that fit best, with their standard errors."""

    numbers: np.ndarray
    standard_errors: np.ndarray


def _jacobian(model: Model, numbers: np.ndarray, points: Tensor) -> np.ndarray:
    """Returns the derivatives of the observations by the logarithms of the numbers."""
    copies = torch.tensor(numbers)[:, None].repeat(1, len(points)).requires_grad_()
    (slopes,) = torch.autograd.grad(model(copies, *points.T).sum(), copies)
    return slopes.numpy().T * numbers


def _amplification(model: Model, numbers: np.ndarray, points: Tensor) -> np.ndarray:
    """Returns the relative change of each number that a unit of noise in the data causes."""
    return np.linalg.norm(np.linalg.pinv(_jacobian(model, numbers, points)), axis=1)


def _least_squares(model: Model, start: np.ndarray, points: Tensor, data: Tensor) -> Fit:
    def misfit(numbers: np.ndarray) -> np.ndarray:
        return (model(torch.tensor(numbers), *points.T) - data).numpy()

    numbers = optimize.least_squares(misfit, start, x_scale=np.abs(start), method="lm").x
    # SciPy stops on the sum of squares, which leaves half of the digits to Gauss-Newton.
    for _ in range(30):
        step = np.linalg.lstsq(_jacobian(model, numbers, points), misfit(numbers), rcond=None)[0]
        numbers = numbers * (1 - step)
    noise = np.linalg.norm(misfit(numbers)) / np.sqrt(len(data) - len(numbers))
    return Fit(numbers, noise * np.abs(numbers) * _amplification(model, numbers, points))


def _points(draw: Draw, domain: Box, count: int) -> Tensor:
    """Draws points of the domain. On a line there is one in each of `count` equal parts."""
    ends = np.array([*domain.bounds.values()], dtype=float)
    if len(ends) == 1:
        shares = (np.arange(count) + draw.random(count)) / count
        return torch.from_numpy(ends[:, 0] + np.ptp(ends) * shares[:, None])
    points = torch.from_numpy(draw.uniform(*ends.T, (10 * count, len(ends))))
    return points[domain.contains(points)][:count]


def _declare(draw: Draw, problem: bwler.Problem, **truth: float) -> dict[str, float]:
    """Declares each unknown, with a guess that is wrong by a factor of up to 3."""
    for name, number in truth.items():
        problem.unknown(name, guess=number * log_uniform(draw, 1 / 3, 3))
    return truth


def _trial(
    draw: Draw,
    name: str,
    problem: bwler.Problem,
    model: Model,
    unknowns: dict[str, float],
    state: tuple[float, ...] = (),
    fewest: int = 6,
) -> Trial:
    """Adds noisy observations. `state` has the model's further numbers, which no condition fixes.

    The error is the worst of the field's and the unknowns'. As `tol` bounds the field, an
    unknown's error is divided by its condition number if that is over 1. A wrong standard error
    counts with its relative distance from the right one.
    """
    truth = np.array([*unknowns.values(), *state])
    points = _points(draw, problem.domain, round(log_uniform(draw, fewest, 10 * fewest)))
    clean = model(torch.tensor(truth), *points.T)
    size = clean.square().mean().sqrt().item()
    amplification = _amplification(model, truth, points)
    noise = min(size * log_uniform(draw, 1e-4, 3e-2), MOST_UNCERTAINTY / amplification.max())
    data = clean + noise * torch.from_numpy(draw.normal(size=len(clean)))
    problem.observe(points, data)
    best = _least_squares(model, truth, points, data)
    conditions = np.maximum(1, amplification * clean.norm().item())
    field_error = against(problem, lambda *x: model(torch.tensor(best.numbers), *x))

    def measure(solution: bwler.Solution) -> float:
        errors = [field_error(solution)]
        for index, unknown in enumerate(unknowns):
            ratio = solution.unknowns[unknown] / best.numbers[index]
            errors.append(abs(ratio - 1) / conditions[index])
            miss = abs(solution.standard_errors[unknown] / best.standard_errors[index] - 1)
            errors.append(0 if miss <= STANDARD_ERROR_SLACK else miss)
        return float(np.max(errors))

    # The solver's error enters a standard error, so it must be far below the noise.
    tol = min(tolerance(draw, 9), 10.0 ** np.floor(log10(noise / size) - 3))
    return Trial(f"{name}, {len(data)} data", problem, tol, measure, reference_error=1e-12)


def oscillator(draw: Draw) -> Trial:
    """Draws a damped oscillator, whose first state is given or is fitted too."""
    end = unit(draw, 1e-4, 1e4)
    frequency = draw.uniform(3, 25) / end
    start = signed(draw, 0.3, 3)
    speed = signed(draw, 0.3, 1) * frequency
    problem = bwler.Problem(line := Box(t=(0, end)))
    unknowns = _declare(draw, problem, c=draw.uniform(0.3, 3) / end, k=frequency**2)
    problem.equation(lambda s: s.u_tt + s.c * s.u_t + s.k * s.u)
    state = pick(draw, ((), (start, speed)))
    if not state:
        problem.condition(lambda s: (s.u - start, s.u_t - speed), on=line.face(t=0))

    def model(numbers: Tensor, t: Tensor) -> Tensor:
        c, k, u0, v0 = numbers if state else (*numbers, start, speed)
        omega = (k - c**2 / 4).sqrt()
        swing = u0 * (omega * t).cos() + (v0 + c * u0 / 2) / omega * (omega * t).sin()
        return (-c * t / 2).exp() * swing

    name = "oscillator with no conditions" if state else "oscillator"
    return _trial(draw, name, problem, model, unknowns, state, fewest=20)


def logistic(draw: Draw) -> Trial:
    """Draws logistic growth, whose first state is given or is fitted too."""
    end = unit(draw, 1e-2, 1e6)
    capacity = unit(draw, 1e-6, 1e9)
    start = capacity * log_uniform(draw, 0.01, 0.3)
    problem = bwler.Problem(line := Box(t=(0, end)))
    unknowns = _declare(draw, problem, rate=draw.uniform(5, 12) / end, capacity=capacity)
    problem.equation(lambda s: s.u_t - s.rate * s.u * (1 - s.u / s.capacity))
    state = pick(draw, ((), (start,)))
    if not state:
        problem.condition(lambda s: s.u - start, on=line.face(t=0))

    def model(numbers: Tensor, t: Tensor) -> Tensor:
        rate, limit, u0 = numbers if state else (*numbers, start)
        return limit / (1 + (limit / u0 - 1) * (-rate * t).exp())

    name = "logistic with no conditions" if state else "logistic"
    return _trial(draw, name, problem, model, unknowns, state, fewest=8)


def fin(draw: Draw) -> Trial:
    """Draws u'' = ku, with the value at neither end, one end or both."""
    length = unit(draw, 1e-3, 1e2)
    ends = log_uniform(draw, 0.5, 2), log_uniform(draw, 0.5, 2)
    given = int(draw.integers(3))
    problem = bwler.Problem(line := Box(x=(0, length)))
    unknowns = _declare(draw, problem, k=log_uniform(draw, 1, 30) / length**2)
    problem.equation(lambda s: s.u_xx - s.k * s.u)
    for side, end in enumerate(ends[:given]):
        problem.condition(lambda s, end=end: s.u - end, on=line.face(x=side * length))

    def model(numbers: Tensor, x: Tensor) -> Tensor:
        rate = numbers[0].sqrt()
        left, right = *ends[:given], *numbers[1:]
        mixed = left * (rate * (length - x)).sinh() + right * (rate * x).sinh()
        return mixed / (rate * length).sinh()

    return _trial(draw, f"fin with {given} conditions", problem, model, unknowns, ends[given:], 5)


def diffusivity(draw: Draw) -> Trial:
    """Draws a rod that cools, with an unknown diffusivity and an unknown loss."""
    length = unit(draw, 1e-3, 10)
    second = int(draw.integers(2, 5))
    waves = [(1.0, pi / length), (signed(draw, 0.5, 2), second * pi / length)]
    problem = bwler.Problem(box := Box(t=(0, 1), x=(0, length)))
    nu = log_uniform(draw, 0.01, 0.1) * length**2
    unknowns = _declare(draw, problem, nu=nu, loss=draw.uniform(0.3, 2))
    problem.equation(lambda s: s.u_t - s.nu * s.u_xx + s.loss * s.u)
    problem.condition(lambda s: s.u - sum(a * (k * s.x).sin() for a, k in waves), on=box.face(t=0))
    problem.condition(lambda s: s.u, on=box.boundary)

    def model(numbers: Tensor, t: Tensor, x: Tensor) -> Tensor:
        nu, loss = numbers
        return sum(a * (k * x).sin() * (-(nu * k**2 + loss) * t).exp() for a, k in waves)

    return _trial(draw, "diffusivity", problem, model, unknowns, fewest=12)


def absorbing_plate(draw: Draw) -> Trial:
    """Draws a rectangle with an unknown absorption, and a source of unknown strength."""
    height = unit(draw, 1e-3, 1e2)
    width = height * log_uniform(draw, 0.5, 3)
    kx = int(draw.integers(2, 5)) * pi / width
    ky = int(draw.integers(1, 4)) * pi / height
    problem = bwler.Problem(box := Box(x=(0, width), y=(0, height)))
    absorption = log_uniform(draw, 2, 50) / height**2
    unknowns = _declare(draw, problem, c=absorption, q=signed(draw, 0.3, 3) * (kx**2 + ky**2))
    problem.equation(lambda s: s.lap(s.u) - s.c * s.u + s.q * (kx * s.x).sin() * (ky * s.y).sin())
    problem.condition(lambda s: s.u - (pi * s.x / width).sin() * s.y / height, on=box.boundary)

    def model(numbers: Tensor, x: Tensor, y: Tensor) -> Tensor:
        c, q = numbers
        rate = (c + (pi / width) ** 2).sqrt()
        from_wall = (pi * x / width).sin() * (rate * y).sinh() / (rate * height).sinh()
        return from_wall + q / (kx**2 + ky**2 + c) * (kx * x).sin() * (ky * y).sin()

    return _trial(draw, "absorbing plate", problem, model, unknowns, fewest=10)


def cooled_disc(draw: Draw) -> Trial:
    """Draws a disc with an unknown source, and an unknown coefficient in Robin's condition."""
    radius = unit(draw, 1e-3, 1e2)
    tilt = signed(draw, 0.3, 3) / radius
    outline = Ball((0, 0), radius)
    problem = bwler.Problem(Box(x=(-radius, radius), y=(-radius, radius)) & outline)
    source = log_uniform(draw, 1, 10) / radius**2
    unknowns = _declare(draw, problem, h=log_uniform(draw, 0.3, 10) / radius, q=source)
    problem.equation(lambda s: s.lap(s.u) + s.q)
    problem.condition(lambda s: s.u_n + s.h * (s.u - tilt * s.x), on=outline.boundary)

    def model(numbers: Tensor, x: Tensor, y: Tensor) -> Tensor:
        h, q = numbers
        heated = q * (radius**2 - x**2 - y**2) / 4 + q * radius / (2 * h)
        return heated + tilt * x * h * radius / (1 + h * radius)

    return _trial(draw, "cooled disc", problem, model, unknowns)


def hidden_core(draw: Draw) -> Trial:
    """Draws a disc whose core has an unknown conductivity."""
    radius = draw.uniform(0.3, 0.7)
    core = Ball((0, 0), radius)
    problem = bwler.Problem(Box(x=(-1, 1), y=(-1, 1)) & Ball((0, 0), 1))
    unknowns = _declare(draw, problem, k=log_uniform(draw, 0.1, 10))

    def equation(s: Any) -> Tensor:
        return s.div(torch.where(s.inside(core), s.k, 1.0) * s.grad(s.u))

    problem.equation(equation)
    problem.condition(lambda s: s.u - s.x, on=problem.domain.boundary)

    def model(numbers: Tensor, x: Tensor, y: Tensor) -> Tensor:
        dipole = radius**2 * (1 - numbers[0]) / (1 + numbers[0])
        return x * (1 + dipole / (x**2 + y**2).clamp(min=radius**2)) / (1 + dipole)

    return _trial(draw, "hidden core", problem, model, unknowns)
