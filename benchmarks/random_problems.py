"""A seeded family of random polygons, holes and operators, with manufactured solutions."""

from collections.abc import Callable, Sequence
from math import pi
from typing import Any, NamedTuple

import numpy as np
import torch
from adaptive_problems import SQUARE, Case, Formula
from torch import Tensor

import bwler
from bwler import Ball, Box, Curve, Polygon
from bwler.geometry._box import domain_of

Draw = np.random.Generator
# A derivative by the field's index and its orders in x and y.
Derivative = Callable[[int, int, int], Tensor]
Operator = Callable[[Derivative, Tensor, Tensor], list[Tensor]]

FIELDS = "u", "v"


class Part(NamedTuple):
    """A shape, a point inside it, and the unit normal out of it as a complex number."""

    shape: Any
    centre: complex
    normal: Callable[[Tensor], Tensor]


def polygon(draw: Draw, centre: complex, size: float, most: int) -> Part:
    count = draw.integers(3, most + 1)
    angles = 2 * pi * (draw.random() + (np.arange(count) + draw.uniform(0, 0.45, count)) / count)
    z = centre + size * draw.uniform(0.35, 1, count) * np.exp(1j * angles)
    starts, steps = torch.from_numpy(z), torch.from_numpy(np.roll(z, -1) - z)

    def normal(at: Tensor) -> Tensor:
        along = (at[:, None] - starts) / steps
        return -1j * steps.sgn()[((along - along.real.clamp(0, 1)) * steps).abs().argmin(1)]

    return Part(Polygon(list(zip(z.real, z.imag, strict=True))), centre, normal)


def ellipse(draw: Draw, centre: complex, size: float) -> Part:
    turn, ratio = np.exp(2j * pi * draw.random()).item(), draw.uniform(0.3, 1)

    def outline(s: Tensor) -> tuple[Tensor, Tensor]:
        z = centre + size * turn * ((2 * pi * s).cos() + 1j * ratio * (2 * pi * s).sin())
        return z.real, z.imag

    def normal(at: Tensor) -> Tensor:
        z = (at - centre) / turn
        return turn * (z.real + 1j * z.imag / ratio**2).sgn()

    return Part(Curve(outline), centre, normal)


def hole(draw: Draw) -> Part:
    """It may overlap the outline or another hole."""
    centre, size = complex(*draw.uniform(-0.5, 0.5, 2)), 10 ** draw.uniform(-2, -0.65)
    if (kind := draw.integers(3)) == 0:
        return Part(Ball((centre.real, centre.imag), size), centre, lambda z: (z - centre).sgn())
    return ellipse(draw, centre, size) if kind == 1 else polygon(draw, centre, size, 5)


def operator(draw: Draw) -> tuple[str, Operator]:
    a, b, c = draw.uniform(-1, 1, 3).tolist()

    def laplacian(d: Derivative, field: int = 0) -> Tensor:
        return d(field, 2, 0) + d(field, 0, 2)

    operators: dict[str, Operator] = {
        "Poisson": lambda d, x, y: [laplacian(d)],
        "anisotropic": lambda d, x, y: [
            d(0, 2, 0) + 1.6 * a * 3**b * d(0, 1, 1) + 9**b * d(0, 0, 2)
        ],
        "variable": lambda d, x, y: [
            (2 + (3 * a * x + y).sin()) * laplacian(d) + y * d(0, 1, 0) - x**2 * d(0, 0, 0)
        ],
        "convection": lambda d, x, y: [laplacian(d) + 20 * (a * d(0, 1, 0) + b * d(0, 0, 1))],
        "reaction": lambda d, x, y: [laplacian(d) - 100 ** (1 + c) * d(0, 0, 0)],
        "nonlinear": lambda d, x, y: [laplacian(d) - d(0, 0, 0) ** 3 + a * d(0, 0, 0) * d(0, 1, 0)],
        "elasticity": lambda d, x, y: [
            laplacian(d) + 3**c * (d(0, 2, 0) + d(1, 1, 1)),
            laplacian(d, 1) + 3**c * (d(0, 1, 1) + d(1, 0, 2)),
        ],
        "plate": lambda d, x, y: [d(0, 4, 0) + 2 * d(0, 2, 2) + d(0, 0, 4)],
    }
    name = list(operators)[draw.integers(len(operators))]
    return name, operators[name]


def formula(draw: Draw, poles: Sequence[complex], corner: complex | None) -> Formula:
    """A wave, a bump, a logarithm in each hole, and a power of the distance from a corner."""
    wave, bump = draw.uniform(-6, 6, 3).tolist(), draw.uniform(-0.6, 0.6, 2).tolist()
    steepness, power = 10 ** draw.uniform(0, 2.5), draw.uniform(2.2, 2.9)

    def exact(x: Tensor, y: Tensor) -> Tensor:
        def squared(z: complex) -> Tensor:
            return (x - z.real) ** 2 + (y - z.imag) ** 2

        found = (wave[0] * x + wave[1] * y + wave[2]).sin() + (
            -steepness * squared(complex(*bump))
        ).exp()
        found = sum((squared(z).log() / 8 for z in poles), found)
        return found if corner is None else found + squared(corner) ** (power / 2)

    return exact


def by_autograd(formulas: Sequence[Formula], x: Tensor, y: Tensor) -> Derivative:
    def derivative(field: int, i: int, j: int) -> Tensor:
        with torch.enable_grad():
            point = x.detach().requires_grad_(), y.detach().requires_grad_()
            found = formulas[field](*point)
            for variable in [point[0]] * i + [point[1]] * j:
                (found,) = torch.autograd.grad(found.sum(), variable, create_graph=True)
        return found.detach()

    return derivative


def condition_kind(draw: Draw, name: str, is_outer: bool) -> str:
    """Draws a condition that leaves the operator of that name well posed."""
    if name == "plate":
        return "clamped"
    if name == "elasticity" or (is_outer and name in ("convection", "nonlinear")):
        return "Dirichlet"
    kinds = ["Dirichlet", "Robin"] if is_outer else ["Dirichlet", "Robin", "Neumann"]
    return kinds[draw.integers(len(kinds))]


def random_case(seed: int) -> tuple[str, Case]:
    """The name of its operator, and the problem."""
    draw = np.random.default_rng(seed)
    name, equations = operator(draw)
    outer, holes = polygon(draw, 0j, 1, 9), [hole(draw) for _ in range(draw.integers(4))]
    domain: Box = SQUARE & outer.shape
    for part in holes:
        domain = domain - part.shape
    corner = complex(*outer.shape.vertices[0]) if draw.random() < 0.3 and name != "plate" else None
    formulas = [
        formula(draw, [p.centre for p in holes], corner) for _ in range(1 + (name == "elasticity"))
    ]
    problem = bwler.Problem(domain, FIELDS[: len(formulas)])

    def equation(s: Any) -> list[Tensor]:
        own = equations(lambda f, i, j: s.d(FIELDS[f], x=i, y=j), s.x, s.y)
        return [
            a - b
            for a, b in zip(own, equations(by_autograd(formulas, s.x, s.y), s.x, s.y), strict=True)
        ]

    def condition(part: Part, kind: str) -> Callable[[Any], list[Tensor]]:
        def residual(s: Any) -> list[Tensor]:
            d, found = by_autograd(formulas, s.x, s.y), []
            normal = part.normal(s.x + 1j * s.y) * (1 if part is outer else -1)
            for f, field in enumerate(problem.fields):
                value = s.d(field) - d(f, 0, 0)
                if kind != "Dirichlet":
                    slope = (
                        getattr(s, f"{field}_n")
                        - normal.real * d(f, 1, 0)
                        - normal.imag * d(f, 0, 1)
                    )
                    found.append(slope + value * (kind == "Robin"))
                found += [value] * (kind in ("Dirichlet", "clamped"))
            return found

        return residual

    problem.equation(equation)
    for part in outer, *holes:
        kind = condition_kind(draw, name, part is outer)
        if len(domain_of(domain).cover(part.shape, 32)[0]):  # a hole may lie outside the polygon
            problem.condition(condition(part, kind), on=part.shape.boundary)
    problem.exact = lambda points: torch.stack([f(*points.T) for f in formulas], 1)
    tol = 10.0 ** -draw.integers(4, 8 if name == "plate" else 11)
    return name, Case(problem, tol, (holes[0].centre.real, holes[0].centre.imag) if holes else None)
