"""Problems with a parameter `a`, whose solutions are known for all its values."""

from collections.abc import Callable
from math import pi
from typing import NamedTuple

import torch

from bwler import Ball, Box, Problem

LINE = Box(x=(0, 1))
SQUARE = Box(x=(0, 1), y=(0, 1))


class Case(NamedTuple):
    """`exact` takes a and the coordinates. `words` are in the method of most samples."""

    problem: Problem
    exact: Callable
    lower: float
    upper: float
    words: str

    def values(self, count, device="cpu"):
        shares = torch.arange(count, dtype=torch.float64, device=device) * 0.618 % 1
        return self.lower + (self.upper - self.lower) * shares

    def points(self, device="cpu"):
        domain = self.problem.domain
        options = {"dtype": torch.float64, "device": "cpu"}
        lower, upper = torch.tensor([*domain.bounds.values()], **options).T
        draw = torch.Generator().manual_seed(0)
        x = lower + (upper - lower) * torch.rand(400, len(lower), generator=draw, **options)
        return x[domain.contains(x)].to(device)

    def truth(self, values, points):
        found = self.exact(values[:, None], *points.T)
        return torch.stack(found if isinstance(found, tuple) else [found], -1)

    def errors(self, found, values, points):
        truth = self.truth(values, points)
        return ((found - truth).abs().norm(dim=1) / truth.abs().norm(dim=1)).amax(1)


def posed(domain, equation, *conditions, fields="u", dtype=torch.float64):
    problem = Problem(domain, fields, dtype)
    problem.parameter("a", 1.0)
    problem.equation(equation)
    for residual, place in conditions:
        problem.condition(residual, on=place)
    return problem


def _manufactured(domain, operator, exact, span, words, *, start=False):
    """The equation is operator(u) = operator(exact), with exact values on the walls."""

    def known(s):
        return exact(s.a, *(getattr(s, name) for name in domain.bounds))

    places = [domain.boundary, *([domain.face(t=0)] if start else [])]
    conditions = [(lambda s: s.u - known(s), place) for place in places]
    problem = posed(domain, lambda s: operator(s, s.u) - operator(s, known(s)), *conditions)
    return Case(problem, exact, *span, words)


def bratu():
    """u = -2 log(cosh(a (x - 1/2)) / cosh(a / 2)), on the lower branch for a < 2.39."""

    def exact(a, x):
        return -2 * torch.log(torch.cosh(a * (x - 0.5)) / torch.cosh(a / 2))

    def equation(s):
        return s.u_xx + 2 * (s.a / torch.cosh(s.a / 2)) ** 2 * s.u.exp()

    return Case(posed(LINE, equation, (lambda s: s.u, LINE.boundary)), exact, 0.3, 2.1, "dense QR")


def beam():
    ends = (lambda s: (s.u, s.u_x), LINE.boundary)
    problem = posed(LINE, lambda s: s.a * s.u_xxxx - 24, ends)
    return Case(problem, lambda a, x: (x * (1 - x)) ** 2 / a, 0.1, 9, "collocation")


def darcy():
    def operator(s, u):
        return s.div(torch.exp(s.a * s.x * s.y) * s.grad(u))

    def exact(a, x, y):
        return torch.sin(a * x + y)

    return _manufactured(SQUARE, operator, exact, (0.5, 4), "fast diagonalisation")


def holes():
    def exact(a, x, y):
        return torch.exp(a * x) * torch.cos(y)

    domain = SQUARE - Ball((0.5, 0.4), 0.2)
    return _manufactured(domain, lambda s, u: s.lap(u), exact, (0.5, 2), "sparse LU")


def nonlinear():
    def operator(s, u):
        return s.div((1 + u**2) * s.grad(u))

    return _manufactured(
        SQUARE, operator, lambda a, x, y: a * (x - y**2).cos(), (0.2, 2), "Galerkin"
    )


def layers():
    """The first sample has no jump."""

    def exact(a, x, y):
        return torch.where(x < 0.4, x / a, 0.4 / a + x - 0.4)

    def equation(s):
        return s.div(torch.where(s.x < 0.4, s.a, 1.0) * s.grad(s.u))

    walls = (lambda s: s.u - exact(s.a, s.x, s.y), SQUARE.boundary)
    return Case(posed(SQUARE, equation, walls), exact, 1, 20, "Galerkin")


def neumann():
    def equation(s):
        return s.a * s.lap(s.u) + pi**2 * torch.cos(pi * s.x)

    problem = posed(SQUARE, equation, (lambda s: s.u_n, SQUARE.boundary))
    problem.integral(lambda s: s.u)
    return Case(problem, lambda a, x, y: torch.cos(pi * x) / a, 0.5, 3, "Galerkin")


def oscillator():
    time = Box(t=(0, 5))
    start = (lambda s: (s.u - 1, s.u_t), time.face(t=0))
    problem = posed(time, lambda s: s.u_tt + s.a**2 * s.u, start)
    return Case(problem, lambda a, t: torch.cos(a * t), 1, 3, "Radau")


def backwards():
    time = Box(t=(0, 2))
    problem = posed(time, lambda s: s.u_t - s.u**2, (lambda s: s.u - s.a, time.face(t=2)))
    return Case(problem, lambda a, t: a / (1 + a * (2 - t)), 0.5, 3, "Radau")


def rod():
    def operator(s, u):
        return s.d(u, t=1) + u * s.d(u, x=1) - 0.2 * s.d(u, x=2)

    def exact(a, t, x):
        return torch.sin(a * x + t)

    return _manufactured(Box(t=(0, 1), x=(0, 1)), operator, exact, (1, 3), "Radau", start=True)


def heat(domain=None):
    box = Box(t=(0, 0.3), x=(0, 1), y=(0, 1))

    def exact(a, t, x, y):
        return torch.exp(-2 * a * t) * torch.sin(x + 1) * torch.cos(y)

    def known(s):
        return s.u - exact(s.a, s.t, s.x, s.y)

    domain = box if domain is None else box - domain
    conditions = (known, domain.boundary), (known, box.face(t=0))
    problem = posed(domain, lambda s: s.u_t - s.a * s.lap(s.u), *conditions)
    return Case(problem, exact, 0.5, 2, "Galerkin")


def heat_round_a_hole():
    return heat(Ball((0.5, 0.5), 0.2))


def wave():
    box = Box(t=(0, 1), x=(0, 2 * pi), periodic="x")
    start = (lambda s: (s.u - s.x.sin(), s.u_t + s.a * s.u_x), box.face(t=0))
    problem = posed(box, lambda s: s.u_tt - s.a**2 * s.u_xx, start)
    return Case(problem, lambda a, t, x: torch.sin(x - a * t), 0.5, 2, "Radau")


def burgers():
    """Cole and Hopf's solution, with a as the viscosity."""

    def exact(a, t, x):
        decay = torch.exp(-a * t)
        return 2 * a * decay * x.sin() / (1.5 + decay * x.cos())

    box = Box(t=(0, 1), x=(0, 2 * pi), periodic="x")
    start = (lambda s: s.u - exact(s.a, s.t, s.x), box.face(t=0))
    problem = posed(box, lambda s: s.u_t + s.d(s.u**2 / 2, x=1) - s.a * s.u_xx, start)
    return Case(problem, exact, 0.1, 0.6, "exponential")


def schroedinger():
    box = Box(x=(0, 2 * pi), t=(0, 1), periodic="x")

    def equation(s):
        return 1j * s.u_t + s.u_xx + s.u * s.u.conj() * s.u

    start = (lambda s: s.u - s.a * torch.exp(2j * s.x), box.face(t=0))
    problem = posed(box, equation, start, dtype=torch.complex128)

    def exact(a, x, t):
        return a * torch.exp(1j * (2 * x + (a**2 - 4) * t))

    return Case(problem, exact, 0.2, 0.6, "exponential")


def vortex():
    """Taylor and Green's, carried along x at the speed a."""
    box = Box(t=(0, 1), x=(0, 2 * pi), y=(0, 2 * pi), periodic=("x", "y"))

    def exact(a, t, x, y):
        psi = torch.exp(-0.2 * t) * torch.sin(x - a * t) * y.sin()
        return 2 * psi, psi

    def equations(s):
        advection = (s.a + s.psi_y) * s.w_x - s.psi_x * s.w_y
        return s.w_t + advection - 0.1 * s.lap(s.w), s.lap(s.psi) + s.w

    start = (lambda s: s.w - 2 * s.x.sin() * s.y.sin(), box.face(t=0))
    problem = posed(box, equations, start, fields=("w", "psi"))
    problem.integral(lambda s: s.psi)
    return Case(problem, exact, 0, 1, "exponential")


STEADY = [bratu, beam, darcy, holes, nonlinear, layers, neumann]
STEPPED = [oscillator, backwards, rod, heat, heat_round_a_hole, wave]
PERIODIC = [burgers, schroedinger, vortex]
CASES = [*STEADY, *STEPPED, *PERIODIC]
