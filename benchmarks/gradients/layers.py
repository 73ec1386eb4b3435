"""Gradients of batches, and second derivatives of a frozen solver."""

from math import pi
from typing import Any

import numpy as np
import torch
from torch import Tensor, exp, sin

import bwler
from bwler import Ball, Box

from .case import Case, Draw, green, integral

LINE = Box(x=(0, 1))
COUNT = 8


def _problem(domain: Box, equation: Any, **parameters: float) -> bwler.Problem:
    problem = bwler.Problem(domain)
    for name, value in parameters.items():
        problem.parameter(name, value)
    problem.equation(equation)
    return problem


def sources(draw: Draw, is_zero: bool) -> Case:
    """The amplitudes of a wave, and the place of a step that all the samples have."""
    n, at = draw.uniform(5, 60), draw.uniform(0.7, 0.9)

    def loss(p: Tensor, tol: float) -> Tensor:
        problem = _problem(LINE, lambda s: s.u_xx + s.a * n * sin(n * s.x) + (s.x < p[0]), a=1.0)
        problem.condition(lambda s: s.u, on=LINE.boundary)
        return exp(bwler.Solver(problem, tol=tol)(a=p[1:])([at])).sum()

    def exact(p: Tensor) -> Tensor:
        wave = (np.sin(n * at) - at * np.sin(n)) / n
        return exp(p[1:] * wave + integral(lambda x: green(x, at), [0, p[0]])).sum()

    return Case([draw.uniform(0.2, 0.6), *draw.uniform(-1, 1, COUNT) * (not is_zero)], loss, exact)


def discs(draw: Draw, is_zero: bool) -> Case:
    """A batch of loads on a disc, with its radius."""

    def loss(p: Tensor, tol: float) -> Tensor:
        domain = Box(x=(-2, 2), y=(-2, 2)) & Ball((0, 0), p[0])
        problem = _problem(domain, lambda s: s.lap(s.u) + 1 + s.a * s.x, a=1.0)
        problem.condition(lambda s: s.u, on=domain.boundary)
        u = bwler.Solver(problem, tol=tol)(a=p[1:])
        return u.integrate(lambda s: s.u).sum() + u([[0.5, 0.0]]).square().sum()

    def exact(p: Tensor) -> Tensor:
        values = (p[0] ** 2 - 0.25) * (1 / 4 + p[1:] / 16)
        return COUNT * pi * p[0] ** 4 / 8 + values.square().sum()

    return Case([draw.uniform(0.8, 1.5), *draw.uniform(-1, 1, COUNT) * (not is_zero)], loss, exact)


def rods(draw: Draw, is_zero: bool) -> Case:
    """A batch of first states, on a rod or a ring."""
    n, is_ring = 2 * int(draw.integers(1, 4)), draw.integers(2)
    box = Box(t=(0, 1), x=(0, 1), periodic="x" if is_ring else ())

    def loss(p: Tensor, tol: float) -> Tensor:
        problem = _problem(box, lambda s: s.u_t - p[0] * s.u_xx, a=1.0)
        problem.condition(
            lambda s: s.u - sin(2 * pi * s.x) - s.a * sin((n + 2) * pi * s.x), on=box.face(t=0)
        )
        if not is_ring:
            problem.condition(lambda s: s.u, on=box.boundary)
        return bwler.Solver(problem, tol=tol)(a=p[1:])([[1, 0.1]]).square().sum()

    def exact(p: Tensor) -> Tensor:
        slow, fast = (exp(-p[0] * (m * pi) ** 2) * np.sin(0.1 * m * pi) for m in (2, n + 2))
        return (slow + p[1:] * fast).square().sum()

    start = [draw.uniform(1e-3, 4e-3), *draw.uniform(-1, 1, 3 * COUNT) * (not is_zero)]
    return Case(start, loss, exact, digits=7)


def curvature(draw: Draw, is_zero: bool) -> Case:
    """The loss is a derivative already, in forward mode, of a frozen solve with a jump."""
    at, direction = draw.uniform(0.7, 0.9), torch.from_numpy(draw.normal(size=2))

    def slope(function: Any, p: Tensor) -> Tensor:
        return torch.func.jvp(function, (p,), (direction,))[1]

    def loss(p: Tensor, tol: float) -> Tensor:
        problem = _problem(LINE, lambda s: s.u_xx + exp(s.b * s.x) * (s.x < s.a), a=0.5, b=1.0)
        problem.condition(lambda s: s.u, on=LINE.boundary)
        solver = bwler.Solver(problem, tol=tol / 1e3)
        solver()
        solver.freeze()
        return slope(lambda q: solver(a=q[0], b=q[1])([at]).sum(), p)

    def exact(p: Tensor) -> Tensor:
        return slope(
            lambda q: integral(lambda x: exp(q[1] * x) * green(x, at), [0 * q[0], q[0]]), p
        )

    return Case([draw.uniform(0.3, 0.6), 0.0 if is_zero else draw.uniform(-1, 1)], loss, exact, 8)
