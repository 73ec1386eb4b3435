"""Shorthand for posing problems and measuring their errors."""

import math

import torch

from bwler import Box, Problem

LINE = Box(x=(0, 1))
SQUARE = Box(x=(0, 1), y=(0, 1))
STRIP = Box(t=(0, 1), x=(0, 1))
CIRCLE = Box(x=(0, 2 * math.pi), periodic="x")
WALLS, START = "walls", {"t": 0}


def pose(box, equation, *conditions, fields="u"):
    """Each condition is a residual and its place: WALLS, or the arguments of box.face."""
    problem = Problem(box, fields)
    problem.equation(equation)
    for residual, place in conditions:
        problem.condition(residual, on=box.boundary if place == WALLS else box.face(**place))
    return problem


def error(solution, exact):
    """The relative L2 error of the worst field. A field that is zero is measured by the largest."""
    bounds = solution.domain.bounds.values()
    count = [1000, 200, 20, 8][len(bounds) - 1]
    lines = [torch.linspace(*ends, count, dtype=torch.float64, device="cpu") for ends in bounds]
    points = torch.cartesian_prod(*lines).reshape(-1, len(bounds))
    expected = exact(*points.T)
    expected = torch.stack(expected, 1) if isinstance(expected, tuple) else expected[:, None]
    sizes = expected.norm(dim=0)
    return ((solution(points) - expected).norm(dim=0) / sizes.where(sizes > 0, sizes.max())).max()
