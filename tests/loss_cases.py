"""Problems, grids and collocation points that reach every kind of row in a training loss."""

import math

import torch
from posing import SQUARE, START, STRIP, pose

import bwler
from bwler import Ball, Box, Chebyshev, Fourier, Piecewise, Uniform, problems


def unit(*counts, **options):
    return tuple(Chebyshev(n, 0, 1, **options) for n in counts)


def inverse():
    """Unknowns in an equation and a condition, with data of a derivative, and a penalty."""
    problem = bwler.Problem(STRIP)
    problem.unknown("k", 0.7)
    problem.unknown("b", 0.2)
    problem.unknown("unused", 1.0)
    problem.equation(lambda s: s.u_t - s.k**2 * s.u_xx + torch.sin(s.b * s.u))
    problem.condition(lambda s: s.u_n + s.b * s.k * s.u**3, on=STRIP.boundary)
    problem.observe(torch.rand(7, 2, dtype=torch.float64), torch.rand(7, dtype=torch.float64))
    problem.observe(torch.rand(5, 2, dtype=torch.float64), torch.ones(5).double(), "u_x")
    problem.penalty(lambda s: s.u_xx, 1e-3)
    return problem


def holed():
    hole = Ball((0.5, 0.4), 0.2)
    problem = pose(SQUARE - hole, lambda s: s.u_xx + (1 + s.u**2) * s.u_yy + (s.u_xy / 100).sin())
    problem.condition(lambda s: s.u_n * s.u - s.x, on=hole.boundary)
    problem.condition(lambda s: s.u - 1, on=SQUARE.boundary, where=lambda s: s.x < 0.7)
    return problem


def in_space():
    box = Box(t=(0, 1), x=(0, 1), y=(0, 1))
    return pose(box, lambda s: s.u_t * s.u - s.u_xy + s.u_x * s.u_y.cos(), (lambda s: s.u, START))


def ring():
    box = Box(x=(0, 1), periodic="x")
    return pose(box, lambda s: s.u_xx + s.u_x * s.u - torch.cos(2 * math.pi * s.x))


ROUND, FLOW = Chebyshev(7, 0, 2 * math.pi), (Chebyshev(6, -0.5, 1), Chebyshev(7, -0.5, 1.5))
# The problem, the model's axes, and the collocation points.
CASES = {
    "own nodes": (problems.convection, (*unit(9), Fourier(6)), None),
    "finer Fourier nodes": (problems.convection, (*unit(9), Fourier(6)), (12, 11)),
    "nested nodes": (problems.reaction, (*unit(9), ROUND), (17, Chebyshev(13, 0, 2 * math.pi))),
    "many nested lines": (problems.wave, unit(30, 21), (59, 41)),
    "coarser nodes": (problems.wave, unit(9, 8), (5, 6)),
    "a stencil": (problems.burgers, (*unit(8, stencil=3), Chebyshev(9)), None),
    "a stencil between nodes": (problems.burgers, (*unit(8, stencil=3), Chebyshev(9)), (11, 10)),
    "long lines": (problems.burgers, (*unit(130, stencil=5), Chebyshev(140)), None),
    "panels": (problems.burgers, (*unit(5), Piecewise(5, [-1, -0.2, 0.3, 1])), None),
    "splines": (problems.wave, (Uniform(7), Uniform(9, degree=5)), None),
    "long splines": (problems.burgers, (Uniform(130, degree=1), Uniform(1100, -1, 1)), (9, 11)),
    "splines beside panels": (inverse, (Uniform(5), Piecewise(4, [0, 0.3, 1])), (9, 9)),
    "a system": (problems.kovasznay, FLOW, None),
    "a system between nodes": (problems.kovasznay, FLOW, (11, 9)),
    "unknowns": (inverse, unit(6, 7), (11, 13)),
    "a hole": (holed, unit(8, 7), (15, 14)),
    "three axes": (in_space, unit(4, 5, 6), (7, 9, 8)),
    "three axes, some finer": (in_space, unit(4, 5, 6), (7, 5, 11)),
    "a seam": (ring, unit(9), [Chebyshev(17, 0, 1)]),
    "too long for matrices": (ring, unit(1030), [Chebyshev(40, 0, 1)]),
}
