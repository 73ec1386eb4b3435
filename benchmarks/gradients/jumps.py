"""Gradients in the places and the times of jumps, and through switches on a field's value."""

from math import pi
from typing import Any

import numpy as np
from torch import Tensor, cos, exp, sin, where

import bwler
from bwler import Box

from .case import Case, Draw, green, integral, posed, solved

LINE = Box(x=(0, 1))
SQUARE = Box(x=(0, 1), y=(0, 1))


def source(draw: Draw, is_zero: bool) -> Case:
    """A heated stretch of a rod, which may be thin."""
    at, first = draw.uniform(0.75, 0.9), draw.uniform(0.1, 0.4)

    def loss(p: Tensor, tol: float) -> Tensor:
        problem = posed(LINE, lambda s: s.u_xx + 1 + p[0] * ((p[1] < s.x) & (s.x < p[2])))
        return solved(problem, tol)([at]).sum()

    start = [0.0 if is_zero else draw.uniform(1, 9), first, first + 10 ** draw.uniform(-3, -0.5)]
    return Case(start, loss, lambda p: p[0] * integral(lambda x: green(x, at), [p[1], p[2]]))


def layers(draw: Draw, is_zero: bool) -> Case:
    """Two materials, on a line or in a strip."""
    box = (LINE, SQUARE)[draw.integers(2)]
    method = draw.choice(["galerkin", "collocation"])

    def loss(p: Tensor, tol: float) -> Tensor:
        ends = [(lambda s: s.u - s.x, box.face(x=x)) for x in (0, 1)]
        sides = [(lambda s: s.u_n, box.face(y=y)) for y in (0, 1) if box is SQUARE]
        problem = posed(
            box, lambda s: s.div(where(s.x < p[1], p[0], 1.0) * s.grad(s.u)), *ends, *sides
        )
        return bwler.solve(problem, tol=tol, method=method)([[0.7, 0.4][: len(box.bounds)]]).sum()

    return Case(
        [1.0 if is_zero else 10 ** draw.uniform(-2, 2), draw.uniform(0.2, 0.6)],
        loss,
        lambda p: 1 - 0.3 / (p[1] / p[0] + 1 - p[1]),
    )


def patch(draw: Draw, is_zero: bool) -> Case:
    """A heated rectangle in a square."""

    def loss(p: Tensor, tol: float) -> Tensor:
        problem = posed(SQUARE, lambda s: s.lap(s.u) + p[0] * ((s.x < p[1]) & (s.y > p[2])))
        return solved(problem, tol).integrate(lambda s: s.u * sin(pi * s.x) * sin(pi * s.y))

    return Case(
        [0.0 if is_zero else draw.uniform(1, 3), *draw.uniform(0.2, 0.8, 2)],
        loss,
        lambda p: p[0] * (1 - cos(pi * p[1])) * (1 + cos(pi * p[2])) / (2 * pi**4),
        digits=7,
    )


def kick(draw: Draw, is_zero: bool) -> Case:
    """A force on a spring, between two times."""
    w, box = draw.uniform(1, 8), Box(t=(0, 4))

    def loss(p: Tensor, tol: float) -> Tensor:
        start = lambda s: (s.u - 1, s.u_t), box.face(t=0)
        problem = posed(
            box, lambda s: s.u_tt + w**2 * s.u - p[0] * (s.t > p[1]) * (s.t < p[2]), start
        )
        u = solved(problem, tol)
        return u([4.0]).sum() + u.derivative([3.5], 1).sum()

    def exact(p: Tensor) -> Tensor:
        return p[0] * integral(lambda t: sin(w * (4 - t)) / w + cos(w * (3.5 - t)), [p[1], p[2]])

    start = [0.0 if is_zero else draw.uniform(1, 9), draw.uniform(0.5, 1.5), draw.uniform(2, 3)]
    return Case(start, loss, exact)


def heater(draw: Draw, is_zero: bool) -> Case:
    """It is switched off in a rod."""
    n, box = int(draw.integers(1, 4)), Box(t=(0, 1), x=(0, 1))

    def loss(p: Tensor, tol: float) -> Tensor:
        problem = posed(
            box,
            lambda s: s.u_t - s.u_xx / 50 - p[0] * (s.t < p[1]) * sin(n * pi * s.x),
            (lambda s: s.u, box.boundary),
            (lambda s: s.u, box.face(t=0)),
        )
        return solved(problem, tol)([[1, 0.2]]).sum()

    def exact(p: Tensor) -> Tensor:
        rate = (n * pi) ** 2 / 50
        return p[0] * np.sin(0.2 * n * pi) * (exp(rate * (p[1] - 1)) - np.exp(-rate)) / rate

    return Case([0.0 if is_zero else draw.uniform(1, 3), draw.uniform(0.2, 0.8)], loss, exact)


def threshold(draw: Draw, is_zero: bool) -> Case:
    """Growth whose rate changes as the field passes a value."""
    box = Box(t=(0, 2))

    def loss(p: Tensor, tol: float) -> Tensor:
        start = lambda s: s.u - 1, box.face(t=0)
        problem = posed(box, lambda s: s.u_t - (p[1] + p[0] * (s.u > p[2])) * s.u, start)
        return solved(problem, tol)([2.0]).sum()

    return Case(
        [0.0 if is_zero else draw.uniform(0.2, 1), draw.uniform(0.6, 1), draw.uniform(1.3, 2.5)],
        loss,
        lambda p: p[2] * exp((p[0] + p[1]) * (2 - p[2].log() / p[1])),
        digits=8,
    )


def ignition(draw: Draw, is_zero: bool) -> Case:
    """A source that burns only where a rod is hot."""

    def loss(p: Tensor, tol: float) -> Tensor:
        problem = posed(
            LINE, lambda s: s.u_xx + p[0] * (s.u > p[1]), (lambda s: s.u - s.x, LINE.boundary)
        )
        return solved(problem, tol)([0.1]).sum()

    def exact(p: Tensor) -> Tensor:
        x = p[1]
        for _ in range(100):
            x = p[1] / (1 + p[0] * (1 - x) ** 2 / 2)
        return 0.1 * p[1] / x

    return Case(
        [0.0 if is_zero else draw.uniform(0.3, 1.5), draw.uniform(0.4, 0.7)], loss, exact, 7
    )


def window(draw: Draw, is_zero: bool) -> Case:
    """Heat enters through a part of a wall."""

    def loss(p: Tensor, tol: float) -> Tensor:
        def inflow(s: Any) -> Tensor:
            return s.u_n - p[0] * (s.x < p[1])

        held = [(lambda s: s.u, SQUARE.face(**at)) for at in ({"x": 0}, {"x": 1}, {"y": 1})]
        problem = posed(SQUARE, lambda s: s.lap(s.u), (inflow, SQUARE.face(y=0)), *held)
        return solved(problem, tol).integrate(lambda s: s.u * sin(pi * s.x) * cos(pi * s.y / 2))

    return Case(
        [0.0 if is_zero else draw.uniform(1, 3), draw.uniform(0.2, 0.8)],
        loss,
        lambda p: p[0] * (1 - cos(pi * p[1])) / (1.25 * pi**3),
        digits=6,
    )


def part_of_an_integral(draw: Draw, is_zero: bool) -> Case:
    """The integrand jumps in space, and with the field."""

    def loss(p: Tensor, tol: float) -> Tensor:
        box = Box(x=(p[0], 1))
        u = solved(
            posed(box, lambda s: s.u_x - p[1] * s.u, (lambda s: s.u - 1, box.face(x=p[0].item()))),
            tol,
        )
        return u.integrate(lambda s: s.u * (s.x < p[2])) + u.integrate(lambda s: s.u > p[3])

    def exact(p: Tensor) -> Tensor:
        return (exp(p[1] * (p[2] - p[0])) - 1) / p[1] + 1 - p[0] - p[3].log() / p[1]

    start = [
        0.0 if is_zero else draw.uniform(-0.5, 0.2),
        *draw.uniform([1, 0.4, 1.2], [2, 0.9, 1.8]),
    ]
    return Case(start, loss, exact, digits=8)
