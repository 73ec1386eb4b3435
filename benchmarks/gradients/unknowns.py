"""Gradients of eigenvalues, of modes, and of the numbers that a fit returns."""

from collections.abc import Callable
from math import pi
from typing import Any

import numpy as np
import torch
from scipy.special import jn_zeros
from torch import Tensor, exp, sin

import bwler
from bwler import Ball, Box

from .case import Case, Draw, integral, solved


def _modes(
    domain: Box, equation: Callable[[Any], Tensor], count: int, tol: float
) -> bwler.Solution:
    problem = bwler.Problem(domain)
    problem.unknown("lam", 0)
    problem.equation(equation)
    problem.condition(lambda s: s.u, on=domain.boundary)
    return bwler.eigensolve(problem, count, tol=tol, progress=False)[-1]


def string(draw: Draw, is_zero: bool) -> Case:
    """With a drift, which makes its operator unsymmetric. The loss reads the mode too."""
    n = int(draw.integers(1, 6))

    def loss(p: Tensor, tol: float) -> Tensor:
        mode = _modes(Box(x=(0, p[1])), lambda s: s.u_xx - 2 * p[0] * s.u_x + s.lam * s.u, n, tol)
        return mode.unknown("lam") / 100 + mode([0.1]).square().sum()

    def exact(p: Tensor) -> Tensor:
        def shape(x: Any) -> Tensor:
            return (exp(p[0] * x) * sin(n * pi * x / p[1])) ** 2

        return (p[0] ** 2 + (n * pi / p[1]) ** 2) / 100 + shape(0.1) / integral(shape, [0, p[1]])

    return Case([0.0 if is_zero else draw.uniform(-1, 1), draw.uniform(1, 2)], loss, exact)


def well(draw: Draw, is_zero: bool) -> Case:
    """A potential with a step. The reference is the eigenvalue of a large matrix of sines."""
    n = int(draw.integers(1, 4))

    def loss(p: Tensor, tol: float) -> Tensor:
        box = Box(x=(0, 1))
        return _modes(box, lambda s: s.u_xx + (s.lam - p[0] * (s.x < p[1])) * s.u, n, tol).unknown(
            "lam"
        )

    def exact(p: Tensor) -> Tensor:
        k = pi * torch.arange(1, 401, dtype=p.dtype)
        less, more = (p[1] * torch.sinc(x * p[1] / pi) for x in (k[:, None] - k, k[:, None] + k))
        return torch.linalg.eigvalsh(torch.diag(k**2) + p[0] * (less - more))[n - 1]

    return Case([0.0 if is_zero else draw.uniform(1, 9), draw.uniform(0.2, 0.8)], loss, exact, 7)


def membrane(draw: Draw, is_zero: bool) -> Case:
    """A disc or a rectangle, with a density."""
    is_round = draw.integers(2)

    def loss(p: Tensor, tol: float) -> Tensor:
        domain = (
            Box(x=(-2, 2), y=(-2, 2)) & Ball((p[0], 0), p[1])
            if is_round
            else Box(x=(p[0], p[1]), y=(0, 1))
        )
        return _modes(domain, lambda s: s.lap(s.u) + s.lam * p[2] * s.u, 1, tol).unknown("lam")

    def exact(p: Tensor) -> Tensor:
        if is_round:
            return (jn_zeros(0, 1)[0] / p[1]) ** 2 / p[2]
        return pi**2 * (1 + 1 / (p[1] - p[0]) ** 2) / p[2]

    return Case(
        [0.0 if is_zero else draw.uniform(-0.3, 0.3), *draw.uniform(1, 1.5, 2)], loss, exact
    )


def _best(misfits: Callable[[Tensor], Tensor], guess: list[float]) -> Tensor:
    """Newton's method on least squares. Its last steps keep the graph."""
    q = torch.tensor(guess, dtype=torch.float64)

    def size(q: Tensor) -> Tensor:
        return misfits(q).square().sum()

    for step in range(12):
        q = q.detach() if step < 11 else q
        hessian = torch.func.jacrev(torch.func.grad(size))(q)
        q = q - torch.linalg.solve(hessian.detach(), torch.func.grad(size)(q))
    return q


def decay(draw: Draw, is_zero: bool) -> Case:
    """A rate and a first value from noisy data, in those data and in a known inflow."""
    box, t = Box(t=(0, 2)), torch.linspace(0.2, 2, 7, dtype=torch.float64)
    data = 2 * np.exp(-0.8 * t.numpy()) + draw.normal(0, 0.03, 7)

    def loss(p: Tensor, tol: float) -> Tensor:
        problem = bwler.Problem(box)
        problem.unknown("k", 1.0)
        problem.unknown("first", 1.5)
        problem.equation(lambda s: s.u_t + s.k * s.u - p[0])
        problem.condition(lambda s: s.u - s.first, on=box.face(t=0))
        problem.observe(t, p[1:])
        fit = solved(problem, tol)
        return fit.unknown("k") + fit([1.5]).sum()

    def exact(p: Tensor) -> Tensor:
        def model(q: Tensor, t: Any) -> Tensor:
            return p[0] / q[0] + (q[1] - p[0] / q[0]) * exp(-q[0] * t)

        q = _best(lambda q: model(q, t) - p[1:], [0.8, 2])
        return q[0] + model(q, 1.5)

    return Case([0.0 if is_zero else draw.uniform(0.01, 0.05), *data], loss, exact, digits=8)


def hidden_edge(draw: Draw, is_zero: bool) -> Case:
    """The place of a jump from noisy data."""
    box, x = Box(x=(0, 1)), torch.tensor([0.1, 0.2, 0.7, 0.8, 0.9], dtype=torch.float64)

    def model(a: Any, tilt: Any) -> Tensor:
        return torch.where(x < a, a * x - x**2 / 2, a**2 / 2) - a**2 / 2 * x + tilt * x

    edge = draw.uniform(0.35, 0.55)
    data = model(edge, 0).numpy() + draw.normal(0, 1e-3, 5)

    def loss(p: Tensor, tol: float) -> Tensor:
        problem = bwler.Problem(box)
        problem.unknown("a", 0.4)
        problem.equation(lambda s: s.u_xx + (s.x < s.a))
        problem.condition(lambda s: s.u - p[0] * s.x, on=box.boundary)
        problem.observe(x, p[1:])
        return solved(problem, tol).unknown("a")

    return Case(
        [0.0 if is_zero else draw.uniform(-0.01, 0.01), *data],
        loss,
        lambda p: _best(lambda q: model(q[0], p[0]) - p[1:], [edge])[0],
        digits=8,
    )
