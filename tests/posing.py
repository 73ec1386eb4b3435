"""Shorthand for posing problems and measuring their errors."""

import math

import numpy as np
import torch

from bwler import Box, Problem, solve
from bwler.solver.mesh._tree import balanced, split

LINE = Box(x=(0, 1))
SQUARE = Box(x=(0, 1), y=(0, 1))
STRIP = Box(t=(0, 1), x=(0, 1))
CIRCLE = Box(x=(0, 2 * math.pi), periodic="x")
WALLS, START = "walls", {"t": 0}


def pose(box, equation, *conditions, fields="u", dtype=torch.float64, guess=None):
    """Each condition is a residual and its place: WALLS, a Place, or the arguments of box.face."""
    problem = Problem(box, fields, dtype)
    if guess is not None:
        problem.unknown("lam", guess)
    problem.equation(equation)
    for residual, place in conditions:
        place = box.face(**place) if isinstance(place, dict) else place
        problem.condition(residual, on=box.boundary if place == WALLS else place)
    return problem


def error(solution, exact):
    """The relative L2 error of the worst field. A field that is zero is measured by the largest."""
    bounds = solution.domain.bounds.values()
    count = [1000, 200, 20, 8][len(bounds) - 1]
    ends = [[x if math.isfinite(x) else math.copysign(12, x) for x in own] for own in bounds]
    lines = [torch.linspace(*own, count, dtype=torch.float64, device="cpu") for own in ends]
    points = torch.cartesian_prod(*lines).reshape(-1, len(bounds))
    points = points[solution.domain.contains(points)]
    expected = exact(*points.T)
    expected = torch.stack(expected, 1) if isinstance(expected, tuple) else expected[:, None]
    sizes = expected.norm(dim=0)
    return ((solution(points) - expected).norm(dim=0) / sizes.where(sizes > 0, sizes.max())).max()


class Formula(torch.nn.Module):
    """A formula in the coordinates, times one parameter. It counts its runs."""

    def __init__(self, formula):
        super().__init__()
        self.formula, self.runs = formula, 0
        self.scale = torch.nn.Parameter(torch.ones((), dtype=torch.float64))

    def forward(self, points):
        self.runs += 1
        result = self.formula(*points.T)
        return self.scale * (torch.stack(result, 1) if isinstance(result, tuple) else result)


def equals(formula):
    """The residual of the condition u = formula(*coordinates)."""
    return lambda s: s.u - formula(*(getattr(s, name) for name in s._domain.names))


def laplacian(s):
    return s.u_xx + s.u_yy


def assert_solves(problem, exact, tol, grid=None):
    """The true error is within `tol`, and at most 10 times the estimate."""
    solution = solve(problem, grid, tol=tol, progress=False)
    assert error(solution, exact) <= min(tol, 10 * solution.error_estimate + 1e-14)
    return solution


def scrambled(mesh, rounds, seed, counts=(4, 7)):
    """Split at random along each axis, and with random node counts."""
    draw = np.random.default_rng(seed)
    for _ in range(rounds):
        mesh = balanced(split(mesh, draw.random(mesh.counts.shape) < 0.6)[0])
    return mesh.with_counts(draw.integers(*counts, mesh.counts.shape))
