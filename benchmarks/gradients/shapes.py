"""Gradients in the numbers of boxes and shapes, and in the places of integrals."""

from math import pi
from typing import Any

import numpy as np
import torch
from torch import Tensor, cos, exp, sin

import bwler
from bwler import Ball, Box, Curve, Polygon

from .case import Case, Draw, integral, posed, solved

LARGE = Box(x=(-2, 2), y=(-2, 2))


def _torsion(domain: Box, tol: float) -> bwler.Solution:
    return solved(posed(domain, lambda s: s.lap(s.u) + 1), tol)


def interval(draw: Draw, is_zero: bool) -> Case:
    w, at = draw.uniform(0.5, 2), draw.uniform(0.4, 0.8)

    def loss(p: Tensor, tol: float) -> Tensor:
        box = Box(x=(p[0], p[1]))
        ends = (
            (lambda s: s.u - s.x, box.face(x=p[0].item())),
            (lambda s: s.u_n - 1, box.face(x=p[1].item())),
        )
        u = solved(posed(box, lambda s: s.u_xx - w**2 * s.u, *ends), tol)
        return u.derivative([at], 1).sum() + u.integrate(lambda s: s.x * s.u)

    def exact(p: Tensor) -> Tensor:
        span = w * (p[1] - p[0])
        odd = (1 / w - p[0] * span.sinh()) / span.cosh()
        slope = w * (p[0] * (w * (at - p[0])).sinh() + odd * (w * (at - p[0])).cosh())
        return slope + integral(
            lambda x: x * (p[0] * (w * (x - p[0])).cosh() + odd * (w * (x - p[0])).sinh()), [*p]
        )

    return Case([0.0 if is_zero else draw.uniform(-1, 0.3), draw.uniform(1, 2)], loss, exact)


def cooling_plate(draw: Draw, is_zero: bool) -> Case:
    """In its width, in the end of its time, and in the place of a slice."""

    def loss(p: Tensor, tol: float) -> Tensor:
        box = Box(t=(p[0], p[1]), x=(0, p[2]))
        start = lambda s: s.u - sin(pi * s.x / p[2]), box.face(t=p[0].item())
        u = solved(
            posed(box, lambda s: s.u_t - s.u_xx / 5, start, (lambda s: s.u, box.boundary)), tol
        )
        last = u.integrate(lambda s: s.u, on=box.face(t=p[1].item()))
        return last + u.integrate(lambda s: s.u**2, at={"x": p[3]})

    def exact(p: Tensor) -> Tensor:
        rate, span = (pi / p[2]) ** 2 / 5, p[1] - p[0]
        along = sin(pi * p[3] / p[2]) ** 2 * (1 - exp(-2 * rate * span)) / (2 * rate)
        return exp(-rate * span) * 2 * p[2] / pi + along

    start = [
        0.0 if is_zero else draw.uniform(-0.5, 0.3),
        *draw.uniform(1, 2, 2),
        draw.uniform(0.2, 0.4),
    ]
    return Case(start, loss, exact)


def disc(draw: Draw, is_zero: bool) -> Case:
    """A value, an integral, and one over the wall, with Robin's condition."""
    x, y = draw.uniform(-0.2, 0.2, 2)
    method = draw.choice(["galerkin", "collocation"])

    def loss(p: Tensor, tol: float) -> Tensor:
        domain = LARGE & Ball(p[:2], p[2])
        problem = posed(
            domain, lambda s: s.lap(s.u) + 1, (lambda s: s.u_n + 2 * s.u, domain.boundary)
        )
        u = bwler.solve(problem, tol=tol, method=method)
        on_wall = u.integrate(lambda s: s.u * s.x * s.normal[0], on=domain.boundary)
        return u([[x, y]]).sum() + u.integrate(lambda s: s.u * (1 + s.y)) + on_wall

    def exact(p: Tensor) -> Tensor:
        r = p[2]
        value = (r**2 - (x - p[0]) ** 2 - (y - p[1]) ** 2) / 4 + r / 4
        return value + (pi * r**4 / 8 + pi * r**3 / 4) * (1 + p[1]) + pi * r**3 / 4

    return Case([*draw.uniform(-0.3, 0.3, 2) * (not is_zero), draw.uniform(0.8, 1.4)], loss, exact)


def hole(draw: Draw, is_zero: bool) -> Case:
    """The capacity of two circles, one within the other."""

    def loss(p: Tensor, tol: float) -> Tensor:
        outer, inner = Ball((0, 0), p[2]), Ball((p[0], 0), p[1])
        walls = (lambda s: s.u, outer.boundary), (lambda s: s.u - 1, inner.boundary)
        u = solved(posed((LARGE & outer) - inner, lambda s: s.lap(s.u), *walls), tol)
        return u.integrate(lambda s: s.u_n, on=inner.boundary)

    return Case(
        [
            0.0 if is_zero else draw.uniform(0.1, 0.5),
            draw.uniform(0.1, 0.4),
            draw.uniform(1.1, 1.5),
        ],
        loss,
        lambda p: 2 * pi / torch.acosh((p[1] ** 2 + p[2] ** 2 - p[0] ** 2) / (2 * p[1] * p[2])),
    )


def cut_corner(draw: Draw, is_zero: bool) -> Case:
    """A disc that a wall cuts, so that its ends slide along that."""

    def loss(p: Tensor, tol: float) -> Tensor:
        domain = Box(x=(-1, 1), y=(0, 1)) - Ball((p[0], -0.05), p[1])
        return _torsion(domain, tol).integrate(lambda s: s.u * (2 + s.x))

    return Case(
        [0.0 if is_zero else draw.uniform(-0.2, 0.2), draw.uniform(0.3, 0.5)], loss, digits=5
    )


def polygon(draw: Draw, is_zero: bool) -> Case:
    """One vertex of a quadrilateral, which may be reentrant."""
    fixed = [(-1, -1), (1, -1), (1.2, 1)]

    def loss(p: Tensor, tol: float) -> Tensor:
        u = _torsion(LARGE & Polygon([*fixed, (p[0], p[1])]), tol)
        return u.integrate(lambda s: s.u) + u([[0.7, -0.5]]).sum()

    return Case([0.0, 0.0] if is_zero else draw.uniform([-1, -0.3], [0.2, 1]), loss, digits=5)


def ellipse(draw: Draw, is_zero: bool) -> Case:
    def loss(p: Tensor, tol: float) -> Tensor:
        curve = Curve(lambda s: (exp(p[0]) * cos(2 * pi * s), exp(p[1]) * sin(2 * pi * s)))
        u = _torsion(LARGE & curve, tol)
        return u.integrate(lambda s: s.u) + u([[0.3, 0.1]]).sum()

    def exact(p: Tensor) -> Tensor:
        a, b = exp(p)
        peak = a**2 * b**2 / (a**2 + b**2) / 2
        return peak * (pi * a * b / 2 + 1 - (0.3 / a) ** 2 - (0.1 / b) ** 2)

    return Case(draw.uniform(-0.4, 0.4, 2) * (not is_zero), loss, exact)


def wavy_disc(draw: Draw, is_zero: bool) -> Case:
    """The image of the unit disc under z + p zⁿ, in which a harmonic function is known."""
    n = int(draw.integers(2, 9))

    def outline(p: Tensor, angle: Tensor) -> tuple[Tensor, Tensor]:
        return cos(angle) + p[0] * cos(n * angle), sin(angle) + p[0] * sin(n * angle)

    def loss(p: Tensor, tol: float) -> Tensor:
        u = _torsion(LARGE & Curve(lambda s: outline(p, 2 * pi * s)), tol)
        return u([[0.0, 0.0]]).sum() + u.derivative([[0.6, 0.0]], (0, 0)).sum()

    def exact(p: Tensor) -> Tensor:
        z = 0.6 + 0 * p[0]
        for _ in range(30):
            z = z - (z + p[0] * z**n - 0.6) / (1 + n * p[0] * z ** (n - 1))
        return (2 * (1 + p[0] ** 2) + 2 * p[0] * z ** (n - 1) - 0.36) / 4

    return Case([0.0 if is_zero else draw.uniform(0.1, 0.4) / n], loss, exact, digits=8)


def inclusion(draw: Draw, is_zero: bool) -> Case:
    """A round core in a disc, with its conductivity. Where that is 1, its radius has no effect."""
    method = draw.choice(["galerkin", "collocation"])

    def loss(p: Tensor, tol: float) -> Tensor:
        domain, core = LARGE & Ball((0, 0), 1), Ball((0, 0), p[1])

        def equation(s: Any) -> Tensor:
            return s.div(torch.where(s.inside(core), p[0], 1.0) * s.grad(s.u))

        problem = posed(domain, equation, (lambda s: s.u - s.x, domain.boundary))
        u = bwler.solve(problem, tol=tol, method=method)
        return u([[0.1, 0.0]]).sum() + u.integrate(lambda s: s.u_x * s.inside(core))

    def exact(p: Tensor) -> Tensor:
        slope = 2 / (1 + p[0] + (1 - p[0]) * p[1] ** 2)
        return slope * (0.1 + pi * p[1] ** 2)

    return Case(
        [1.0 if is_zero else 10 ** draw.uniform(-1, 1), draw.uniform(0.3, 0.7)], loss, exact
    )


def contour(draw: Draw, is_zero: bool) -> Case:
    """Integrals along a circle and a chord, within a disc that moves too."""

    def loss(p: Tensor, tol: float) -> Tensor:
        u = _torsion(LARGE & Ball((0, 0), p[3]), tol)
        around = u.integrate(lambda s: s.u + s.u_n, on=Ball((p[0], 0.1), p[1]).boundary)
        return around + u.integrate(lambda s: s.u, at={"x": p[2]})

    def exact(p: Tensor) -> Tensor:
        mean = (p[3] ** 2 - p[0] ** 2 - 0.01 - p[1] ** 2) / 4 - p[1] / 2
        return 2 * pi * p[1] * mean + (p[3] ** 2 - p[2] ** 2) ** 1.5 / 3

    centre, chord = np.zeros(2) if is_zero else draw.uniform(-0.4, 0.4, 2)
    return Case([centre, draw.uniform(0.2, 0.5), chord, draw.uniform(1.1, 1.5)], loss, exact)
