"""A frozen solver has derivatives of any order, in both modes, and under torch.func."""

from math import pi

import pytest
import torch
from batch_cases import CASES, LINE, posed
from oracle import assert_near, tensor
from torch import exp, func, sin
from torch.autograd import forward_ad

from bwler import Ball, Box, Problem, Solver

HELD = (lambda s: s.u, LINE.boundary)


def frozen(problem, tol=1e-11, **values):
    solver = Solver(problem, tol=tol)
    solver(**values)
    return solver.freeze()


@pytest.fixture(scope="module")
def riccati():
    """u′ = -a u², from u(0) = b."""
    problem = Problem(LINE)
    problem.parameter("a", 1.0)
    problem.parameter("b", 1.0)
    problem.equation(lambda s: s.u_x + s.a * s.u**2)
    problem.condition(lambda s: s.u - s.b, on=LINE.face(x=0))
    solver = frozen(problem)
    x = tensor([0.3, 1.0])
    return lambda p: solver(a=p[0], b=p[1])(x)[:, 0], lambda p: p[1] / (1 + p[0] * p[1] * x)


TRANSFORMS = {
    "jacfwd": func.jacfwd,
    "jacrev": func.jacrev,
    "hessian": func.hessian,
    "forward twice": lambda f: func.jacfwd(func.jacfwd(f)),
    "third order": lambda f: func.jacrev(func.hessian(f)),
    "vmap": lambda f: lambda p: func.vmap(f)(p * tensor([[1], [0.9], [0.8]])),
    "vmap of jacrev": lambda f: lambda p: func.vmap(func.jacrev(f))(p * tensor([[1], [0.9]])),
    "jacrev of vmap": lambda f: lambda p: func.jacrev(func.vmap(f))(p * tensor([[1], [0.9]])),
    "autograd's hessian": lambda f: (
        lambda p: torch.autograd.functional.hessian(lambda q: f(q).sum(), p)
    ),
}


@pytest.mark.parametrize("transform", TRANSFORMS.values(), ids=TRANSFORMS)
def test_against_the_closed_form(riccati, transform):
    p = tensor([0.9, 0.8])
    found, exact = (transform(f)(p) for f in riccati)
    assert_near(found, exact, 1e-8)


def test_dual_numbers(riccati):
    with forward_ad.dual_level():
        p = forward_ad.make_dual(tensor([0.9, 0.8]), tensor([1, -2]))
        found, exact = (forward_ad.unpack_dual(f(p)).tangent for f in riccati)
    assert_near(found, exact, 1e-9)


@pytest.mark.parametrize("make", CASES)
def test_the_second_derivative_of_each_scheme_on_a_batch(make):
    case = make()
    points = case.points()[:20]
    middle = (case.lower + case.upper) / 2
    solver = frozen(case.problem, 1e-7, a=middle)
    values = tensor([middle, 0.99 * middle], requires_grad=True)

    def curvature(found):
        (slope,) = torch.autograd.grad((found + 1).abs().square().sum(), values, create_graph=True)
        return torch.autograd.grad(slope.sum(), values)[0]

    assert_near(curvature(solver(a=values)(points)), curvature(case.truth(values, points)), 1e-3)


def test_the_hessian_in_the_place_of_a_jump():
    """For x > a, u = a⁴ (1 - x) / 4."""
    solver = frozen(posed(LINE, lambda s: s.u_xx + s.x**2 * (s.x < s.a), HELD), a=0.5)
    found = func.hessian(lambda a: solver(a=a)([0.8]).sum())(tensor(0.4))
    assert_near(found, tensor(0.6 * 0.4**2), 1e-10)


def test_the_hessian_in_a_radius():
    r = tensor(1.2, requires_grad=True)
    disc = Box(x=(-2, 2), y=(-2, 2)) & Ball((0, 0), r)
    solver = frozen(posed(disc, lambda s: s.lap(s.u) + s.a, (lambda s: s.u, disc.boundary)), 1e-9)
    total = solver(a=1.0).integrate(lambda s: s.u)
    (slope,) = torch.autograd.grad(total, r, create_graph=True)
    assert_near(torch.autograd.grad(slope, r)[0], tensor(1.5 * pi * 1.2**2), 1e-7)


def test_a_network_s_weights_under_functional_call():
    class Growth(torch.nn.Module):
        def __init__(self):
            super().__init__()
            self.rate = torch.nn.Parameter(tensor(0.7))
            start = (lambda s: s.u - s.a, LINE.face(x=0))
            self.solver = frozen(posed(LINE, lambda s: s.u_x - self.rate * s.u, start), a=1.0)

        def forward(self):
            return self.solver(a=1.0).integrate(lambda s: s.u * self.rate)

    module = Growth()
    found = func.hessian(lambda rate: func.functional_call(module, {"rate": rate}))(tensor(0.5))
    assert_near(found, exp(tensor(0.5)), 1e-9)


def test_the_points_are_transformed_too():
    solver = frozen(posed(LINE, lambda s: s.u_xx + s.a * pi**2 * sin(pi * s.x), HELD))
    p = tensor([2.0, 0.3])
    found = func.hessian(lambda p: solver(a=p[0])(p[1:]).sum())(p)
    assert_near(found, func.hessian(lambda p: p[0] * sin(pi * p[1]))(p), 1e-8)


def test_a_switch_on_the_field_is_refused_in_either_mode():
    ends = (lambda s: s.u - s.x, LINE.boundary)
    solver = frozen(posed(LINE, lambda s: s.u_xx + 1.0 * (s.u > s.a), ends), 1e-3, a=0.5)
    for transform in func.jacfwd, func.jacrev:
        with pytest.raises(NotImplementedError, match="switch on a field"):
            transform(lambda a: solver(a=a)([0.2]))(tensor(0.5))
