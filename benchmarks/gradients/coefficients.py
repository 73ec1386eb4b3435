"""Gradients in coefficients and sources. At a zero or uniform value, the solution hides them."""

from math import pi
from typing import Any

import numpy as np
import torch
from scipy.interpolate import make_interp_spline
from torch import Tensor, cos, exp, sin

import bwler

from .case import Case, Draw, green, integral, posed, solved

LINE = bwler.Box(x=(0, 1))
SQUARE = bwler.Box(x=(0, 1), y=(0, 1))


def oscillator(draw: Draw, is_zero: bool) -> Case:
    w, end, name = draw.uniform(2, 10), draw.uniform(2, 10), str(draw.choice(["x", "t"]))
    box = bwler.Box(**{name: (0, end)})

    def loss(p: Tensor, tol: float) -> Tensor:
        start = lambda s: (s.u - 1, s.d("u", **{name: 1}) - p[0]), box.face(**{name: 0})
        problem = posed(box, lambda s: s.d("u", **{name: 2}) + p[1] ** 2 * (s.u - 1), start)
        return solved(problem, tol)([[end], [end / 3]]).sum()

    speed = 0.0 if is_zero else draw.uniform(0.5, 2)
    return Case([speed, w], loss, lambda p: p[0] * (sin(p[1] * end) + sin(p[1] * end / 3)) / p[1])


def narrow_source(draw: Draw, is_zero: bool) -> Case:
    width, at = 10 ** draw.uniform(-3.5, -1.5), draw.uniform(0.7, 0.9)

    def spike(p: Tensor, x: Tensor) -> Tensor:
        return p[0] * exp(-(((x - p[1]) / width) ** 2)) / width

    def exact(p: Tensor) -> Tensor:
        breaks = [p[1].item() + width * n for n in range(-6, 7)]
        return integral(lambda x: spike(p, x) * green(x, at), breaks)

    return Case(
        [0.0 if is_zero else draw.uniform(0.5, 2), draw.uniform(0.25, 0.45)],
        lambda p, tol: solved(posed(LINE, lambda s: s.u_xx + 1 + spike(p, s.x)), tol)([at]).sum(),
        exact,
    )


def bump(draw: Draw, is_zero: bool) -> Case:
    (x, y), width = draw.uniform(0.25, 0.4, 2), draw.uniform(0.03, 0.15)

    def loss(p: Tensor, tol: float) -> Tensor:
        def equation(s: Any) -> Tensor:
            b = exp(-((s.x - x) ** 2 + (s.y - y) ** 2) / (2 * width**2))
            return s.div((1 + p[0] * b) * s.grad(s.u)) + sin(pi * s.x) * sin(pi * s.y)

        return solved(posed(SQUARE, equation), tol).integrate(lambda s: s.u)

    return Case([0.0 if is_zero else draw.uniform(0.2, 2)], loss, digits=6)


def factor_outside(draw: Draw, is_zero: bool) -> Case:
    """The factor is no part of the flux, though at zero it could be taken for one."""
    n, at = draw.uniform(1, 9), draw.uniform(0.2, 0.8)

    def loss(p: Tensor, tol: float) -> Tensor:
        problem = posed(LINE, lambda s: (1 + p[0] * sin(n * s.x)) * s.u_xx + 1)
        return bwler.solve(problem, tol=tol, method="galerkin")([at]).sum()

    return Case(
        [0.0 if is_zero else draw.uniform(0.1, 0.6)],
        loss,
        lambda p: integral(lambda x: green(x, at) / (1 + p[0] * sin(n * x)), [0, at, 1]),
    )


def _basis(n: int, degree: int, x: Tensor) -> Tensor:
    """The functions of n equally spaced values on [0, 1], as `(len(x), n)`."""
    if degree == 0:
        return torch.eye(n, dtype=x.dtype)[(x * n).long()]
    spline = make_interp_spline(np.linspace(0, 1, n), np.eye(n), degree)
    return torch.from_numpy(spline(x.numpy()))


def conductivity_on_nodes(draw: Draw, is_zero: bool) -> Case:
    n, degree, at = int(draw.integers(6, 40)), int(draw.choice([0, 1, 3])), draw.uniform(0.2, 0.8)
    breaks = np.linspace(0, 1, n + (degree == 0))

    def loss(p: Tensor, tol: float) -> Tensor:
        problem = bwler.Problem(LINE)
        problem.parameter("k", p, x=bwler.Uniform(n, degree=degree))
        problem.equation(lambda s: s.d(s.k * s.u_x, x=1))
        problem.condition(lambda s: s.u - s.x, on=LINE.boundary)
        return solved(problem, tol)([at]).sum()

    def exact(p: Tensor) -> Tensor:
        part, whole = (
            integral(lambda x: 1 / (_basis(n, degree, x) @ p), ends)
            for ends in ([*breaks[breaks < at], at], breaks)
        )
        return part / whole

    return Case(np.ones(n) if is_zero else draw.uniform(1, 2, n), loss, exact)


def source_on_nodes(draw: Draw, is_zero: bool) -> Case:
    """The loss weighs u by an eigenfunction, which is then its adjoint too."""
    n, degree, m = int(draw.integers(5, 13)), int(draw.choice([0, 3])), int(draw.integers(1, 4))
    axis = bwler.Uniform(n, degree=degree)

    def loss(p: Tensor, tol: float) -> Tensor:
        problem = bwler.Problem(SQUARE)
        problem.parameter("f", p, x=axis, y=axis)
        problem.equation(lambda s: s.lap(s.u) + s.f)
        problem.condition(lambda s: s.u, on=SQUARE.boundary)
        return solved(problem, tol).integrate(lambda s: s.u * sin(m * pi * s.x) * sin(pi * s.y))

    def exact(p: Tensor) -> Tensor:
        breaks = np.linspace(0, 1, n + (degree == 0))
        along_x, along_y = (
            torch.stack(
                [
                    integral(
                        lambda x, i=i, k=k: _basis(n, degree, x)[:, i] * sin(k * pi * x), breaks
                    )
                    for i in range(n)
                ]
            )
            for k in (m, 1)
        )
        return along_x @ p @ along_y / (pi**2 * (1 + m**2))

    start = np.full((n, n), draw.integers(2) * 1.0) if is_zero else draw.uniform(0, 2, (n, n))
    return Case(start, loss, exact, digits=7)


def heated_rod(draw: Draw, is_zero: bool) -> Case:
    n, w, at = int(draw.integers(2, 9)), draw.uniform(1, 30), draw.uniform(0.02, 0.06)
    box = bwler.Box(t=(0, 1), x=(0, 1))

    def loss(p: Tensor, tol: float) -> Tensor:
        problem = posed(
            box,
            lambda s: s.u_t - p[1] * s.u_xx - p[0] * sin(n * pi * s.x) * cos(w * s.t),
            (lambda s: s.u, box.boundary),
            (lambda s: s.u - sin(pi * s.x), box.face(t=0)),
        )
        return solved(problem, tol)([[1, at]]).sum()

    def exact(p: Tensor) -> Tensor:
        rate = p[1] * (n * pi) ** 2
        forced = (rate * (np.cos(w) - exp(-rate)) + w * np.sin(w)) / (rate**2 + w**2)
        return p[0] * forced * np.sin(n * pi * at) + exp(-p[1] * pi**2) * np.sin(pi * at)

    return Case([0.0 if is_zero else draw.uniform(0.5, 5), draw.uniform(0.02, 0.2)], loss, exact)


def logistic(draw: Draw, is_zero: bool) -> Case:
    """At zero the equation is linear."""
    box = bwler.Box(t=(0, 3))

    def loss(p: Tensor, tol: float) -> Tensor:
        start = lambda s: s.u - p[2], box.face(t=0)
        problem = posed(box, lambda s: s.u_t - p[1] * s.u + p[0] * s.u**2, start)
        return solved(problem, tol).integrate(lambda s: s.u)

    def exact(p: Tensor) -> Tensor:
        return integral(
            lambda t: 1 / (p[0] / p[1] + (1 / p[2] - p[0] / p[1]) * exp(-p[1] * t)), [0, 3]
        )

    return Case([0.0 if is_zero else draw.uniform(0.2, 3), *draw.uniform(0.3, 1, 2)], loss, exact)


def front(draw: Draw, is_zero: bool) -> Case:
    """Burgers' travelling wave. At zero height there is none."""
    box = bwler.Box(t=(0, 1), x=(-1, 1))
    at = torch.tensor([[1, draw.uniform(0.2, 0.4)]], dtype=torch.float64)

    def wave(p: Tensor, t: Tensor, x: Tensor) -> Tensor:
        return 0.5 - p[0] * torch.tanh(p[0] * (x - t / 2) / (2 * p[1]))

    def loss(p: Tensor, tol: float) -> Tensor:
        problem = posed(
            box,
            lambda s: s.u_t + (s.u + p[2]) * s.u_x - p[1] * s.u_xx,
            (lambda s: s.u - wave(p, s.t, s.x) + p[2], box.boundary),
            (lambda s: s.u - wave(p, s.t, s.x) + p[2], box.face(t=0)),
        )
        return solved(problem, tol)(at).sum()

    start = [0.0 if is_zero else draw.uniform(0.3, 0.6), draw.uniform(0.03, 0.1), 0.0]
    return Case(start, loss, lambda p: wave(p, *at.T).sum() - p[2], digits=8)
