"""Gradients in the place of a jump, in its time, and through a switch on a field's value."""

from math import pi

import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st
from oracle import assert_near, tensor
from posing import LINE, SQUARE, START, WALLS, pose
from torch import sin

from bwler import Box, Problem, Solver, solve

HELD = (lambda s: s.u, WALLS)


def poisson(domain, source):
    return pose(domain, lambda s: s.lap(s.u) + source(s), HELD)


# Each has the slope of u(0.9) at a = 0.4. A unit source at x < 0.9 adds x / 10 to that value.
SOURCES = {
    "a step": (lambda x, a: x < a, 0.04),
    "a step with a height": (lambda x, a: (x < a) / a, 0.05),
    "a narrow window": (lambda x, a: 1e4 * ((x - a).abs() < 1e-4), 0.2),
    "a ratio": (lambda x, a: (x - a).abs() / (x - a), -0.08),
    "a sign": (lambda x, a: (x - a).sign(), -0.08),
    "a copied sign": (lambda x, a: torch.copysign(1 + 0 * x, x - a), -0.08),
    "a staircase": (lambda x, a: (x / a).floor(), -0.04 - 2 * 0.08),
    "a rounded division": (lambda x, a: torch.div(x, a, rounding_mode="floor"), -0.2),
    "past a pole": (lambda x, a: torch.atan(1 / (x - a)) + torch.atan(x - a), -0.04 * pi),
    "a kink": (lambda x, a: (a - x).clamp(min=0), 0.008),
    "a kink by a comparison": (lambda x, a: torch.where(a > x, a - x, 0), 0.008),
}


@pytest.mark.parametrize(("source", "slope"), SOURCES.values(), ids=SOURCES)
def test_the_place_of_a_source(source, slope):
    a = tensor(0.4, requires_grad=True)
    solve(poisson(LINE, lambda s: source(s.x, a)), tol=1e-9)([0.9]).backward()
    assert_near(a.grad, tensor(slope), 1e-8)


@pytest.mark.parametrize(
    "step",
    [
        lambda x, a: torch.bucketize(x, a[None]),
        lambda x, a: (x - a + 1).long(),
        lambda x, a: torch.stack([0 * x + a, x]).argmax(0),
    ],
    ids=["a bucket", "a cast", "an argmax"],
)
def test_a_jump_with_no_slope_to_follow_raises(step):
    a = tensor(0.4, requires_grad=True)
    height = tensor(3, requires_grad=True)
    found = solve(poisson(LINE, lambda s: height * step(s.x, a)), tol=1e-3)([0.2])
    with pytest.raises(NotImplementedError, match=r"place of a jump.*torch\.where"):
        torch.autograd.grad(found, a, retain_graph=True)
    assert_near(torch.autograd.grad(found, height)[0], tensor(0.036), 1e-3)


@settings(max_examples=6)
@given(st.floats(0.05, 0.65), st.sampled_from([1.0, 0.01, 30.0]))
def test_two_materials(place, conductivity):
    def exact(p):
        return 1 - 0.3 / (p[1] / p[0] + 1 - p[1])

    p = tensor([conductivity, place], requires_grad=True)
    problem = pose(
        LINE,
        lambda s: s.d(torch.where(s.x < p[1], p[0], 1.0) * s.u_x, x=1),
        (lambda s: s.u - s.x, WALLS),
    )
    solve(problem, tol=1e-9)([0.7]).backward()
    assert_near(p.grad, torch.autograd.grad(exact(p), p)[0], 1e-8)


def test_a_conductivity_that_does_not_jump_yet():
    k = tensor(1, requires_grad=True)
    problem = pose(
        LINE,
        lambda s: s.d(torch.where(s.x < 0.4, k, 1.0) * s.u_x, x=1),
        (lambda s: s.u - s.x, WALLS),
    )
    solve(problem)([0.7]).backward()
    assert_near(k.grad, tensor(-0.12), 1e-10)


def test_a_kink_in_a_conductivity_may_move():
    """u is the integral of 1 / k up to x, over that up to 1."""
    a = tensor(0.37, requires_grad=True)
    problem = pose(
        LINE, lambda s: s.d((1 + (s.x - a).abs()) * s.u_x, x=1), (lambda s: s.u - s.x, WALLS)
    )
    exact = ((1 + a) * (1.8 - a)).log() / ((1 + a) * (2 - a)).log()
    found = torch.autograd.grad(solve(problem)([0.8]), a)[0]
    assert_near(found, torch.autograd.grad(exact, a)[0], 1e-9)


def test_a_small_box_in_a_square():
    """The first sine's share of u is that of the source, over 2π²."""
    a = tensor(0.02, requires_grad=True)
    problem = poisson(SQUARE, lambda s: ((s.x - 0.43).abs() < a) & ((s.y - 0.52).abs() < a))
    solve(problem, tol=1e-5).integrate(lambda s: s.u * sin(pi * s.x) * sin(pi * s.y)).backward()
    exact = 2 * sin(pi * a) ** 2 * sin(pi * tensor([0.43, 0.52])).prod() / pi**4
    assert_near(a.grad, torch.autograd.grad(exact, a)[0], 1e-5)


def test_a_slanted_jump():
    """Below x + y = a, the integral of sin πx sin πy has the slope (sin πa - πa cos πa) / 2π."""
    a = tensor(0.8, requires_grad=True)
    solution = solve(poisson(SQUARE, lambda s: s.x + s.y < a), tol=1e-3, progress=False)
    solution.integrate(lambda s: s.u * sin(pi * s.x) * sin(pi * s.y)).backward()
    assert_near(a.grad, (sin(pi * a) - pi * a * (pi * a).cos()).detach() / (4 * pi**3), 3e-3)


def test_the_time_of_a_switch():
    a = tensor(0.4, requires_grad=True)
    problem = pose(Box(t=(0, 1)), lambda s: s.u_t - a * (s.t < a), (lambda s: s.u, START))
    solve(problem)([0.2, 1.0]).sum().backward()
    assert_near(a.grad, tensor(0.2 + 0.8), 1e-11)


def test_a_switch_on_the_field():
    """u reaches c at t = c / a, and so ends at 2a - c."""
    p = tensor([0.4, 0.1], requires_grad=True)
    problem = pose(
        Box(t=(0, 1)), lambda s: s.u_t - p[0] * (1 + (s.u > p[1])), (lambda s: s.u, START)
    )
    solve(problem, tol=1e-6)([1.0]).backward()
    assert_near(p.grad, tensor([2, -1]), 1e-6)


def test_a_level_in_an_integrand_alone():
    """u = x (1 - x) / 2 is above a on a length of √(1 - 8a)."""
    a = tensor(0.05, requires_grad=True)
    solve(poisson(LINE, lambda s: 1), tol=1e-8).integrate(lambda s: s.u > a).backward()
    assert_near(a.grad, tensor(-4 / 0.6**0.5), 1e-7)


def test_two_jumps_that_part_have_no_derivative():
    a = tensor(0.4, requires_grad=True)
    found = solve(poisson(LINE, lambda s: (s.x < a) * (s.x > 0.4)), tol=1e-4)([0.9])
    with pytest.raises(NotImplementedError, match="on another jump"):
        found.backward()


def test_each_sample_has_a_jump_of_its_own():
    problem = Problem(LINE)
    problem.parameter("a", 0.5)
    problem.equation(lambda s: s.u_xx + (s.x < s.a))
    problem.condition(lambda s: s.u, on=LINE.boundary)
    a = tensor([0.2, 0.3, 0.3, 0.5, 0.6], requires_grad=True)
    Solver(problem, tol=1e-8)(a=a)([0.9]).sum().backward()
    assert_near(a.grad, a.detach() / 10, 1e-8)
