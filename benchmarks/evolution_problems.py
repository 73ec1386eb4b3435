"""Evolution problems of the kinds that people bring: long, stiff, chaotic, backward, or rough."""

from collections.abc import Callable
from math import pi
from typing import Any

import numpy as np
import torch
from adaptive_problems import Case
from integrators import kuramoto_sivashinsky_reference
from scipy import special
from scipy.integrate import solve_ivp
from torch import Tensor

import bwler
from bwler import Ball, Box, Problem


def _known(problem: Problem, formula: Callable[..., Tensor], tol: float) -> Case:
    problem.exact = lambda points: formula(*points.T).reshape(len(points), -1)
    return Case(problem, tol)


def kuramoto_sivashinsky() -> Case:
    box = Box(t=(0, 1), x=(0, 2 * pi), periodic="x")
    problem, (a, b, c) = Problem(box), (100 / 16**n for n in (1, 2, 4))
    problem.equation(lambda s: s.u_t + a * s.u * s.u_x + b * s.u_xx + c * s.u_xxxx)
    problem.condition(lambda s: s.u - s.x.cos() * (1 + s.x.sin()), on=box.face(t=0))
    return _known(
        problem,
        lambda t, x: torch.from_numpy(kuramoto_sivashinsky_reference()(t.numpy(), x.numpy())),
        1e-6,
    )


def drum(end: float = 100) -> Case:
    def exact(t: Any, x: Tensor, y: Tensor) -> Tensor:
        return (pi * x).sin() * (2 * pi * y).sin() * (5**0.5 * pi * t).cos()

    box = Box(t=(0, end), x=(0, 1), y=(0, 1))
    problem = Problem(box)
    problem.equation(lambda s: s.u_tt - s.u_xx - s.u_yy)
    problem.condition(lambda s: (s.u - exact(s.t, s.x, s.y), s.u_t), on=box.face(t=0))
    problem.condition(lambda s: s.u, on=box.boundary)
    return _known(problem, exact, 1e-8)


def heat_around_a_hole() -> Case:
    def exact(t: Tensor, x: Tensor, y: Tensor) -> Tensor:
        return (-t).exp() * torch.from_numpy(special.y0(torch.hypot(x - 0.2, y - 0.1).numpy()))

    domain = Box(t=(0, 1), x=(-1, 1), y=(-1, 1)) - Ball((0.2, 0.1), 0.15)
    problem = Problem(domain)
    problem.equation(lambda s: s.u_t - s.u_xx - s.u_yy)
    for place in domain.face(t=0), domain.boundary:
        problem.condition(lambda s: s.u - exact(s.t, s.x, s.y), on=place)
    return _known(problem, exact, 1e-6)


def black_scholes(sigma: float = 0.25, rate: float = 0.04, strike: float = 90) -> Case:
    def exact(t: Tensor, x: Tensor) -> Tensor:
        spread, paid = sigma * (1 - t).clamp(1e-300).sqrt(), strike * (rate * (t - 1)).exp()
        d = (x / paid).log() / spread + spread / 2
        return x * torch.special.ndtr(d) - paid * torch.special.ndtr(d - spread)

    box = Box(t=(0, 1), x=(0, 500))
    problem = Problem(box)
    problem.equation(lambda s: s.u_t + (sigma * s.x) ** 2 / 2 * s.u_xx + rate * (s.x * s.u_x - s.u))
    problem.condition(lambda s: s.u - (s.x - strike).clamp(min=0), on=box.face(t=1))
    problem.condition(lambda s: s.u, on=box.face(x=0))
    problem.condition(lambda s: s.u - s.x + strike * (rate * (s.t - 1)).exp(), on=box.face(x=500))
    return _known(problem, exact, 1e-8)


def rod() -> Case:
    def exact(t: Tensor, x: Tensor) -> Tensor:
        spread = 2 * t.clamp(1e-300).sqrt()
        return sum(
            ((2 * k + x) / spread).erfc() - ((2 * k + 2 - x) / spread).erfc() for k in range(4)
        )

    box = Box(t=(0, 0.1), x=(0, 1))
    problem = Problem(box)
    problem.equation(lambda s: s.u_t - s.u_xx)
    problem.condition(lambda s: s.u, on=box.face(t=0))
    problem.condition(lambda s: s.u - (1 - s.x), on=box.boundary)
    return _known(problem, exact, 1e-8)


def steel_beam() -> Case:
    k = pi / 0.6
    omega = k**2 * (500 / 3) ** 0.5

    def exact(t: Tensor, x: Tensor) -> Tensor:
        swing = (40 * t).sin() - 40 / omega * (omega * t).sin()
        return 4e4 / 3 * swing * (k * x).sin() / (omega**2 - 1600)

    box = Box(t=(0, 0.2), x=(0, 0.6))
    problem = Problem(box)
    problem.equation(
        lambda s: 500 * s.u_xxxx + 3 * s.u_tt - 4e4 * (40 * s.t).sin() * (k * s.x).sin()
    )
    problem.condition(lambda s: (s.u, s.u_t), on=box.face(t=0))
    problem.condition(lambda s: (s.u, s.u_xx), on=box.boundary)
    return _known(problem, exact, 1e-8)


def ode(rates: Callable[..., Any], start: list[float], end: float, method: str, tol: float) -> Case:
    """The reference is SciPy's, at its tightest tolerance."""
    box, fields = Box(t=(0, end)), "uvwpqr"[: len(start)]
    problem = Problem(box, tuple(fields))
    problem.equation(
        lambda s: [
            s.d(f, t=1) - rate for f, rate in zip(fields, rates(*map(s.d, fields)), strict=True)
        ]
    )
    problem.condition(
        lambda s: [s.d(f) - x for f, x in zip(fields, start, strict=True)], on=box.face(t=0)
    )

    def exact(t: Tensor) -> Tensor:
        options = {"rtol": 3e-14, "atol": 1e-20, "dense_output": True}
        found = solve_ivp(lambda _, y: rates(*y), (0, end), start, method, **options)
        return torch.from_numpy(found.sol(t.numpy()).T)

    return _known(problem, exact, tol)


def predators_and_prey(end: float = 100) -> Case:
    return ode(
        lambda u, v: (1.2 * u - 0.7 * u * v, 0.5 * u * v - 2 * v), [10, 1], end, "DOP853", 1e-8
    )


def robertson() -> Case:
    def rates(u: Any, v: Any, w: Any) -> tuple[Any, ...]:
        return 1e4 * v * w - 0.04 * u, 0.04 * u - 1e4 * v * w - 3e7 * v * v, 3e7 * v * v

    return ode(rates, [1, 0, 0], 1e5, "LSODA", 1e-8)


def damped_record(guess: float = 1) -> Case:
    def exact(t: Tensor) -> Tensor:
        return (-3 * t).exp() * (25 * t).cos()

    problem, t = Problem(Box(t=(0, 1))), torch.from_numpy(np.linspace(0, 1, 60))
    problem.unknown("c", guess)
    problem.unknown("k", guess)
    problem.equation(lambda s: s.u_tt + s.c * s.u_t + s.k * s.u)
    problem.observe(t, exact(t))
    return _known(problem, exact, 1e-9)


CASES: dict[str, Callable[[], Case]] = {
    "Kuramoto-Sivashinsky": kuramoto_sivashinsky,
    "drum to t = 100": drum,
    "heat around a hole": heat_around_a_hole,
    "Black-Scholes": black_scholes,
    "rod with a jump": rod,
    "steel beam": steel_beam,
    "predators and prey": predators_and_prey,
    "Robertson": robertson,
    "damped record": damped_record,
    "Allen-Cahn": lambda: Case(bwler.problems.allen_cahn(), 1e-10),
    "drum to t = 1,000": lambda: drum(1000),
}
