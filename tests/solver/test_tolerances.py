"""A tolerance for each field."""

import pytest
import torch
from posing import LINE, SQUARE, START, pose

from bwler import Box, SolveError, solve


def relative(solution, field, exact):
    squares = solution.integrate(lambda s: ((getattr(s, field) - exact(s)) ** 2, exact(s) ** 2))
    return (squares[0] / squares[1]).sqrt()


@pytest.mark.parametrize("box", [LINE, Box(t=(0, 1), x=(0, 1))])
def test_each_field_meets_its_own(box):
    def equations(s):
        rate = s.u_t if "t" in box.bounds else 0
        return rate + s.u - (9 * s.x).sin(), s.v - 1e6 * (40 * s.x).cos()

    starts = [(lambda s: s.u - (9 * s.x).sin(), START)] * ("t" in box.bounds)
    problem = pose(box, equations, *starts, fields=("u", "v"))
    strict, lenient = (solve(problem, tol=tol) for tol in ({"u": 1e-4, "v": 1e-10}, {"u": 1e-10}))
    assert relative(strict, "v", lambda s: 1e6 * (40 * s.x).cos()) < 1e-10
    assert relative(lenient, "u", lambda s: (9 * s.x).sin()) < 1e-10
    assert lenient._mesh.size < strict._mesh.size


def test_a_singular_pressure_does_not_condemn_the_velocity():
    def stokes(s):
        return s.lap((s.u, s.v)) - s.grad(s.p), s.div((s.u, s.v))

    walls = [(lambda s: (s.u, s.v), place) for place in ({"x": 0}, {"x": 1}, {"y": 0})]
    lid, level = (lambda s: (s.u - 1, s.v), {"y": 1}), (lambda s: s.p, {"x": 0, "y": 0})
    problem = pose(SQUARE, stokes, lid, *walls, level, fields=("u", "v", "p"))
    solution = solve(problem, tol={"u": 1e-4, "v": 1e-4})
    # Nothing passes through the centre line, and Stokes flow is symmetric about it.
    assert abs(solution.integrate(lambda s: s.u, at={"x": 0.5})) < 1e-5
    left, right = solution([[0.2, 0.8], [0.8, 0.8]])[:, :2]
    assert (left - right * torch.tensor([1, -1])).abs().max() < 1e-5
    # Taylor's scraping flow, on the diagonal of a corner.
    taylor = (torch.pi**2 / 8 - torch.pi / 4 - 1 / 2) / (torch.pi**2 / 4 - 1)
    assert solution([[1e-3, 1 - 1e-3]])[0, 0].item() == pytest.approx(taylor, abs=1e-3)
    with pytest.raises(SolveError):
        solve(problem, tol=dict.fromkeys("uvp", 1e-4), budget=3)


@pytest.mark.parametrize(
    ("tol", "message"),
    [
        ({"w": 1e-3}, "'w'.*are u"),
        ({}, "by field"),
        ({"u": 0}, "by field"),
        ({"u": None}, "by field"),
    ],
)
def test_bad_tolerances_are_refused(tol, message):
    with pytest.raises(ValueError, match=message):
        solve(pose(LINE, lambda s: s.u - 1), tol=tol)
