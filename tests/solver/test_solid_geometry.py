"""Prisms and boxes as shapes, and the curved cells that follow a solid."""

from math import cos, pi, sin

import numpy as np
import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st

import bwler
from bwler import Ball, Box, Curve, Polygon, Prism
from bwler.solver.discretise._quadrature import Pieces, Quadrature
from bwler.solver.solids._first import solid_mesh
from bwler.solver.solids._surfaces import CannotFollowError

CUBE = Box(x=(-1, 1), y=(-1, 1), z=(-1, 1))
TORUS = Box(x=(-1, 1), y=(-1, 1), z=(-1, 1), periodic=("x", "y", "z"))
OCTANT = Box(x=(0, 1), y=(0, 1), z=(0, 1))
UNIT = Ball((0, 0, 0), 1)
ELLIPSE = Curve(lambda s: (0.6 * torch.cos(2 * pi * s), 0.3 * torch.sin(2 * pi * s)))


def ball(radius):
    return 4 / 3 * pi * radius**3


def disc(radius):
    return Ball((0, 0), radius)


# Each has its volume.
SOLIDS = {
    "a ball less": (CUBE - Ball((0.1, 0.2, 0), 0.3), 8 - ball(0.3)),
    "a tiny ball less": (CUBE - Ball((0.8, 0.1, 0), 0.01), 8 - ball(0.01)),
    "a ball near a wall": (CUBE - Ball((0.69, 0.1, 0), 0.3), 8 - ball(0.3)),
    "two balls less": (
        CUBE - Ball((0.5, 0.1, 0), 0.2) - Ball((-0.4, 0.3, 0.2), 0.3),
        8 - ball(0.2) - ball(0.3),
    ),
    "a bore": (CUBE - Prism(disc(0.3)), 8 - 0.18 * pi),
    "Fichera's corner": (CUBE - OCTANT, 7),
    "a hollow ball": ((CUBE & UNIT) - Ball((0.1, 0, 0), 0.8), ball(1) - ball(0.8)),
    "an eighth of a ball": (OCTANT & UNIT, ball(1) / 8),
    "a box in a ball": (
        (CUBE & UNIT) - Box(x=(-0.1, 0.4), y=(-0.3, 0.3), z=(0, 0.3)),
        ball(1) - 0.09,
    ),
    "a ball in a rod": ((CUBE & Prism(disc(1), "x")) - Ball((0, 0.1, 0), 0.3), 2 * pi - ball(0.3)),
    "a stepped shaft": (
        CUBE & (Prism(disc(0.9), between=(-1, 0)) | Prism(disc(0.4), between=(0, 0.8))),
        pi * (0.81 + 0.16 * 0.8),
    ),
    "a pocket and a rebate": (
        CUBE - Prism(ELLIPSE, "y", (0, 2)) - Box(x=(0.8, 1), z=(0.5, 1)),
        8 - 0.18 * pi - 0.2,
    ),
    "a wedge": (CUBE & Prism(Polygon([(-1, -1), (1, -0.5), (0, 1)])), 3.5),
    "a tube": (CUBE & Prism(disc(1) - disc(0.5), between=(-0.5, 0.5)), 0.75 * pi),
    "a periodic cell": (TORUS - Ball((0.1, 0, 0), 0.5), 8 - ball(0.5)),
}


def meshed(solid):
    domain = solid._domain
    return solid_mesh(domain, domain.axes([5] * 3, "grid"))


def check_fills(solid, volume):
    mesh = meshed(solid)
    rule = Quadrature.on(Pieces.whole(mesh), mesh, torch.device("cpu"), 4 * mesh.counts)
    assert float(rule.weights.sum()) == pytest.approx(volume, rel=1e-9)
    points = np.random.default_rng(0).uniform(-1, 1, (500, 3))
    points = points[solid.contains(points).numpy()]
    assert np.abs(mesh.mapping.points(*mesh.mapping.to_chart(points)) - points).max() < 1e-11


@pytest.mark.parametrize("name", SOLIDS)
def test_curved_cells_fill_a_solid(name):
    check_fills(*SOLIDS[name])


@settings(max_examples=12)
@given(st.integers(0, 10**6))
def test_curved_cells_fill_a_block_with_random_holes(seed):
    draw = np.random.default_rng(seed)
    radius, width, top = draw.uniform(0.1, 0.3, 3)
    centre = draw.uniform([-0.6, -0.1, -0.1], [-0.4, 0.1, 0.1])
    count, turn = draw.integers(3, 7), draw.uniform(0, 1)
    angles = turn + 2 * pi * np.arange(count) / count
    base = Polygon([(0.5 + width * cos(angle), width * sin(angle)) for angle in angles])
    area = count / 2 * width**2 * sin(2 * pi / count)
    solid = CUBE - Ball(tuple(centre), radius) - Prism(base, between=(-2, top))
    check_fills(solid, 8 - ball(radius) - area * (1 + top))


@pytest.mark.parametrize(
    "solid",
    [
        CUBE - Prism(disc(0.3)) - Prism(Ball((0.6, 0), 0.2), "x"),
        CUBE - Ball((0.9, 0, 0), 0.3),
        (CUBE & UNIT) - Prism(disc(0.3)),
    ],
    ids=["bores along two axes", "a ball through a wall", "a bead"],
)
def test_other_solids_are_not_followed(solid):
    with pytest.raises(CannotFollowError):
        meshed(solid)


@pytest.mark.parametrize(("along", "inside"), [("x", 0), ("y", 1), ("z", 2)])
def test_a_prism_has_its_base_in_the_other_axes_in_order(along, inside):
    solid = CUBE & Prism(Ball((0.5, -0.5), 0.2), along, between=(0.1, 0.3))
    points = [np.insert([0.5, -0.5], k, 0.2) for k in range(3)]
    assert solid.contains(np.array(points)).tolist() == [k == inside for k in range(3)]


def test_a_box_as_a_shape_goes_on_along_the_axes_that_it_lacks():
    solid = CUBE - Box(z=(0, 2), x=(0, 2))
    points = [[0.5, -0.9, 0.5], [0.5, 0.9, 0.5], [-0.5, 0, 0.5], [0.5, 0, -0.5]]
    assert solid.contains(points).tolist() == [False, False, True, True]


def test_a_box_is_a_shape_in_the_plane_too():
    notch = Box(x=(0, 1), y=(0, 1))
    problem = bwler.Problem(domain := Box(x=(-1, 1), y=(-1, 1)) - notch)
    problem.equation(lambda s: s.lap(s.u))
    problem.condition(lambda s: s.u - s.x * s.y, on=domain.boundary)
    solution = bwler.solve(problem, tol=1e-8)
    assert solution.integrate(lambda s: s.u).item() == pytest.approx(-0.25, rel=1e-8)


@pytest.mark.parametrize(
    ("make", "words"),
    [
        (lambda: Prism(UNIT), "plane shape"),
        (lambda: Prism(disc(1), between=(1, 0)), "lower < upper"),
        (lambda: CUBE - Prism(disc(0.5), "w"), "'w'"),
        (lambda: CUBE - Box(w=(0, 1)), "axis w"),
        (lambda: Box(x=(-1, 1), y=(-1, 1)) - Prism(disc(0.5)), "axis z"),
        (lambda: CUBE - disc(0.5), "Prism"),
    ],
)
def test_bad_solids_are_refused(make, words):
    with pytest.raises((TypeError, ValueError), match=words):
        make()
