"""Mistakes in a problem are caught where they are made."""

import math

import numpy as np
import pytest
import torch
from posing import CIRCLE, LINE, SQUARE, STRIP

from bwler import Box, Problem
from bwler.pde._shortcuts import with_shortcuts

ERRORS = (AttributeError, TypeError, ValueError)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: Box(), "at least one axis"),
        (lambda: Box(x=1), "pair.*1"),
        (lambda: Box(x=(1, 0)), r"axis x.*\(1\.0, 0\.0\)"),
        (lambda: Box(x=(0, 1), periodic="y"), "'y'.*axes are x"),
        (lambda: SQUARE.face(x=0.5), r"x=0\.5.*x=0\.0 and x=1\.0"),
        (lambda: SQUARE.face(z=0), "'z'.*x, y"),
        (lambda: SQUARE.face(), "needs an axis"),
        (lambda: CIRCLE.boundary, "no boundary"),
        (lambda: Problem((0, 1)), r"\(0, 1\)"),
        (lambda: Problem(LINE, ()), "at least one field"),
        (lambda: Problem(LINE, "x"), "'x' is used twice"),
        (lambda: Problem(LINE, "u,v"), "'u,v'"),
        (lambda: Problem(LINE, "d"), r"s\.d"),
        (lambda: Problem(LINE).condition(lambda s: s.u, on=SQUARE.boundary), "domain is"),
        (lambda: Problem(LINE).condition(lambda s: s.u, on="left"), "'left'"),
        (lambda: Problem(LINE).condition(lambda s: s.u, LINE.boundary, weight=0), "got 0"),
        (
            lambda: Problem(LINE).condition(lambda s: s.u, LINE.boundary, where=lambda s: s.x),
            "bool",
        ),
        (
            lambda: Problem(LINE).condition(lambda s: s.u, LINE.boundary, where=lambda s: s.u > 0),
            "no fields",
        ),
        (lambda: Problem(SQUARE).condition(lambda s: s.u_n, SQUARE.face(x=0, y=0)), "x=0, y=0"),
        (lambda: Problem(Box(a=(0, 1), aa=(0, 1))).equation(lambda s: s.u_aa), "several ways"),
    ],
)
def test_bad_arguments_are_named(call, message):
    with pytest.raises(ERRORS, match=message):
        call()


@pytest.mark.parametrize(
    ("residual", "message"),
    [
        (lambda s: s.u_xx - torch.sin(s.x)[:, None], r"\(13,\).*\(13, 13\).*\(13, 1\)"),
        (lambda s: s.u_xx - torch.ones(20, 1), r"\(13,\).*\(20, 1\)"),
        (lambda s: s.u_xx - torch.ones(20), "compute data from"),
        (lambda s: s.u.square().mean(), r"gave \(\)"),
        (lambda s: s.u_xx - s.u.mean(), "not pointwise"),
        (lambda s: s.u_xx - s.u.detach().max(), "not pointwise"),
        (lambda s: s.u_xx - s.u.flip(0), "not pointwise"),
        (lambda s: s.u_xx - torch.rand_like(s.x), "not pointwise"),
        (lambda s: s.u_xx - np.sin(s.u), "NumPy cannot be differentiated"),
        (lambda s: s.u_xx - torch.from_numpy(np.sin(s.u.detach().numpy())), "cannot follow"),
        (lambda s: s.u_xx - math.sin(s.x), "not math's"),
        (lambda s: s.u if s.x > 0 else s.u_x, "torch.where"),
        (lambda s: torch.autograd.grad(s.u.sum(), s.x)[0], "s.u_x"),
        (lambda s: s.u_z, r"s\.u_z.*t, x.*fields are u"),
        (lambda s: s.v, r"s\.v .*fields are u"),
        (lambda s: s.u_n, "an equation"),
        (lambda s: s.d("u", z=1), "'z'.*t, x"),
        (lambda s: s.d("u", x=-1), "x=-1"),
        (lambda s: s.u == 1, "left - right"),
        (lambda s: s.u * 1j, "dtype=torch.complex128"),
        (lambda s: s.u.float(), "float32"),
        (lambda s: None, "None"),
        (lambda s: s.x, "none of the fields"),
        ("u_xx = 0", "must be a function"),
    ],
)
def test_bad_residuals_are_refused_and_leave_the_problem_as_it_was(residual, message):
    problem = Problem(STRIP)
    with pytest.raises(ERRORS, match=message):
        problem.equation(residual)
    assert "equations=0" in repr(problem)


@pytest.mark.parametrize(
    "residual",
    [
        lambda s: s.u_t - torch.sign(s.u) * s.u_xx,
        lambda s: s.u_t + torch.where(s.u > 0.5, s.u_x, 0),
        lambda s: s.u_t - torch.log(s.u - 5),
        lambda s: s.u_t - torch.from_numpy(np.sin(s.x.numpy())),
        lambda s: [s.u_t, s.u - torch.ones(len(s.x))],
    ],
)
def test_unusual_but_sound_residuals_pass(residual):
    problem = Problem(STRIP)
    problem.equation(residual)
    assert "equations=1" in repr(problem)


def test_a_float32_constant_that_lost_digits_is_reported():
    constant = torch.tensor(math.pi)
    with pytest.warns(UserWarning, match="float32"):
        Problem(LINE).equation(lambda s: s.u - constant)


def test_the_boundary_leaves_out_time_and_periodic_axes():
    box = Box(t=(0, 1), x=(0, 1), y=(2, 3), z=(0, 1), periodic=("x", "z"))
    assert repr(box.boundary) == "y=2 and y=3"
    assert (box.periodic, list(box.bounds)) == (("x", "z"), ["t", "x", "y", "z"])


@pytest.mark.parametrize(
    ("equation", "is_affine"),
    [
        (lambda s: s.x.sin() * s.u_xx - s.u / (1 + s.x) + 3, True),
        (
            lambda s: (
                s.u_xx + torch.where(s.x > 0.5, s.u, 2 * s.u) - torch.stack([s.u, s.x]).sum(0)
            ),
            True,
        ),
        (lambda s: s.u_xx + s.u * s.u_x, False),
        (lambda s: s.u_xx + 1 / (9 + s.u), False),
        (lambda s: s.u_xx + s.u.clamp(max=1e9), False),
        (lambda s: s.u_xx + torch.where(s.u > 1e9, 0, s.u), False),
        (lambda s: s.u_xx + (s.u + 1).mul_(s.u), False),
        (lambda s: s.u_xx + torch.add(s.u, s.x, alpha=2) ** 2, False),
    ],
)
def test_only_what_is_affine_for_all_values_is_taken_as_affine(equation, is_affine):
    problem = Problem(Box(x=(0, 1)))
    problem.equation(equation)
    assert with_shortcuts(problem._system).equations[0].is_affine == is_affine
