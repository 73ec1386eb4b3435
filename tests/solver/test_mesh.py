"""Outlines, blocks and faces, against areas and lengths that are known."""

from math import cos, pi, sin

import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from oracle import assert_near
from posing import scrambled
from scipy.spatial import Delaunay

from bwler import Ball, Box, Chebyshev, Curve, Polygon
from bwler.geometry._box import domain_of
from bwler.solver.discretise._layout import layout_of
from bwler.solver.discretise._rules import Gauss
from bwler.solver.mesh._faces import faces
from bwler.solver.mesh._fitted import fitted_mesh
from bwler.solver.mesh._mesh import Mesh
from bwler.solver.mesh._products import as_product, is_product
from bwler.solver.mesh._triangulation import Triangulation

BOX = Box(x=(-1, 1), y=(-1, 1))
NOTCH = Polygon([(0, 0), (1, 0), (1, -1), (0, -1)])


def rectangle(left, right, bottom, top):
    return Polygon([(left, bottom), (right, bottom), (right, top), (left, top)])


def flower(s):
    radius = 0.6 + 0.2 * torch.cos(10 * pi * s)
    return radius * torch.cos(2 * pi * s), radius * torch.sin(2 * pi * s)


def meshed(domain):
    return fitted_mesh(domain_of(domain), [Chebyshev(20)] * 2)


def area(mesh):
    """No block may fold."""
    points = next(layout_of(mesh, torch.device("cpu")).in_box((), [Gauss(0)] * 2))
    assert (points.metric.volumes > 0).all()
    return points.shares * points.metric.volumes @ mesh.widths[points.owners].prod(1)


FLOWER = Curve(flower)
LENS = 2 * pi / 3 * 0.16 - 0.16 * 3**0.5 / 2
AREAS = {
    "an L": (BOX - NOTCH, 3),
    "an L from cos and sin": (
        BOX - Polygon([(0, 0), *((2 * cos(a), 2 * sin(a)) for a in (1.5 * pi, 1.75 * pi, 2 * pi))]),
        3,
    ),
    "a disc that touches the box": (BOX & Ball((0, 0), 1), pi),
    "a tiny hole": (BOX - Ball((0.3, 0.2), 1e-7), 4 - pi * 1e-14),
    "a square hole": (BOX - rectangle(0, 0.01, 0, 0.01), 4 - 1e-4),
    "holes that nearly touch": (
        BOX - Ball((-0.3, 0), 0.3) - Ball((0.3 + 1e-8, 0), 0.3),
        4 - 0.18 * pi,
    ),
    "holes that touch": (BOX - Ball((-0.3, 0), 0.3) - Ball((0.3, 0), 0.3), 4 - 0.18 * pi),
    "a thin gap": (BOX - rectangle(-0.5, 0.5, 0, 1 - 1e-6), 3 + 1e-6),
    "a thin ring": (BOX & (Ball((0, 0), 1) - Ball((0, 0), 0.999)), pi * (1 - 0.999**2)),
    "a thin wedge": (BOX - Polygon([(0, 0), (1, 0), (1, 1e-5)]), 4 - 5e-6),
    "a slit": (BOX & Polygon([(-1, -1), (1, -1), (1, 0), (0, 0), (1, 0), (1, 1), (-1, 1)]), 4),
    "shapes that abut": (BOX & (rectangle(0, 0.1 + 0.2, 0, 1) | rectangle(0.3, 1, 0, 0.5)), 0.65),
    "a union": (BOX - (Ball((-0.2, 0), 0.4) | Ball((0.2, 0), 0.4)), 4 - 0.32 * pi + LENS),
    "an intersection": (BOX & (Ball((-0.2, 0), 0.4) & Ball((0.2, 0), 0.4)), LENS),
    "an island": (BOX - (Ball((0, 0), 0.8) - Ball((0, 0), 0.2)), 4 - 0.6 * pi),
    "a flower": (BOX & FLOWER, 0.38 * pi),
    "a clockwise curve with corners": (
        BOX - Curve(lambda s: (s, s), lambda s: (1 - s, (1 - s) ** 2)),
        4 - 1 / 6,
    ),
    "a curve with square roots": (
        BOX & Curve(lambda s: (2 * s - 1, 0), lambda s: (1 - 2 * s, (1 - (1 - 2 * s) ** 2).sqrt())),
        pi / 2,
    ),
}


@pytest.mark.parametrize(("domain", "expected"), AREAS.values(), ids=AREAS)
def test_the_blocks_fill_the_domain(domain, expected):
    mesh = meshed(domain)
    assert area(mesh) == pytest.approx(expected, abs=2e-13)
    assert len(mesh) < 400
    assert domain.contains(mesh.centres).all()


@given(st.integers(3, 12), st.integers(0, 999), st.floats(0.01, 0.2))
def test_any_polygon_with_a_hole(count, seed, radius):
    draw = np.random.default_rng(seed)
    angles = 2 * pi * (np.arange(count) + draw.uniform(0, 0.2, count)) / count
    z = draw.uniform(0.7, 1, count) * np.exp(1j * angles)
    mesh = meshed((BOX & Polygon(np.stack([z.real, z.imag], 1))) - Ball((0, 0), radius))
    assert area(mesh) == pytest.approx(
        (z.conj() * np.roll(z, -1)).imag.sum() / 2 - pi * radius**2, abs=1e-13
    )


@pytest.mark.parametrize("name", ["an L", "a tiny hole", "a slit", "a flower", "holes that touch"])
def test_points_are_found_and_faces_meet(name):
    mesh = scrambled(meshed(AREAS[name][0]), 2, 0)
    cells = np.arange(len(mesh))
    chart = mesh.lower + mesh.widths * np.random.default_rng(0).uniform(0.01, 0.99, (len(mesh), 2))
    blocks, found = mesh.mapping.to_chart(mesh.physical(cells, chart))
    assert (mesh.locate(blocks, found) == cells).all()
    assert np.abs(found - chart).max() < 1e-8

    joints, sides = faces(mesh), []
    for cells, axes, spans in zip(
        *(x.swapaxes(0, 1) for x in (joints.cells, joints.axes, joints.spans)), strict=True
    ):
        local = np.take_along_axis(spans @ [0.3, 0.7], axes, 1)
        sides.append(mesh.physical(cells, mesh.lower[cells] + mesh.widths[cells] * (local + 1) / 2))
    assert_near(*map(torch.from_numpy, sides), 1e-14)


@given(st.integers(1, 4), st.integers(0, 999))
def test_the_faces_of_a_tree_cover_its_cells_sides(d, seed):
    box = Box(**dict.fromkeys("xyzw"[:d], (-1, 1)), periodic=tuple("xyzw"[:d]))
    mesh = scrambled(Mesh.of_axes(domain_of(box), [Chebyshev(4)] * d), 6 - d, seed)
    found, covered = faces(mesh), np.zeros((len(mesh), d))
    lengths = np.abs(np.diff(found.spans)[..., 0]) / 2
    np.add.at(covered, (found.cells, found.normals), np.where(lengths, lengths, 1).prod(2))
    assert (covered == 2).all()
    assert lengths[lengths > 0].min(initial=1) >= 0.5
    product = as_product(mesh, 10_000)
    assert is_product(product)
    assert product.widths.prod(1).sum() == 2**d


def test_the_angles_at_corners():
    found = scrambled(meshed(BOX - NOTCH - Ball((-0.5, 0.5), 0.2)), 2, 0).corners()
    angles = dict(zip(found.points, found.angles / pi, strict=True))
    assert sorted(angles.values()) == pytest.approx([0.5] * 5 + [1.5])


@given(st.integers(4, 60), st.integers(0, 999))
def test_the_triangulation_is_delaunays(count, seed):
    inner = np.random.default_rng(seed).uniform(0.05, 0.95, (count, 2))
    points = np.vstack([[[0, 0], [1, 0], [1, 1], [0, 1]], inner])
    mesh, hull = Triangulation((points @ [1, 1j]).tolist()), [(0, 1), (1, 2), (2, 3), (3, 0)]
    for edge in hull:
        mesh.constrain(*edge)
    assert {*map(frozenset, mesh.triangles_left_of(hull))} == {
        *map(frozenset, Delaunay(points).simplices.tolist())
    }


@given(st.floats(-1, 1), st.floats(-1, 1))
def test_what_lies_in_combined_shapes(x, y):
    a, b, c = Ball((0.2, 0), 0.5), rectangle(-0.7, 0.1, -0.3, 0.9), FLOWER
    in_a, in_b = np.hypot(x - 0.2, y) <= 0.5, -0.7 <= x <= 0.1 and -0.3 <= y <= 0.9
    in_c = np.hypot(x, y) <= 0.6 + 0.2 * cos(5 * np.arctan2(y, x))
    assert (BOX & ((a | b) & c)).contains([[x, y]]).item() == ((in_a or in_b) and in_c)


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (
            lambda: Curve(lambda s: (s, s * s), lambda s: (1 - s / 2, 1 - s)),
            r"open: piece 2 ends at \(0\.5, 0\).*\(0, 0\)",
        ),
        (
            lambda: Curve(lambda s: (torch.cos(2 * pi * s) + 2, torch.sin(4 * pi * s))),
            r"crosses itself at \(2, 0\)",
        ),
        (
            lambda: Curve(lambda s: (s, 0.3 - (s - 0.3).abs()), lambda s: (1 - s, -0.4 * (1 - s))),
            r"piece 1 .* not smooth near \(0\.29",
        ),
        (lambda: Curve(lambda s: (s, s.log())), "piece 1 .* not finite at 0"),
        (lambda: Curve(lambda s: s), r"must return a pair \(x, y\)"),
        (lambda: Curve((0, 1)), "must be a function"),
        (Curve, "one piece or more"),
        (lambda: Polygon([(0, 0), (1, 1), (1, 0), (0, 1)]), r"crosses another at \(0\.5, 0\.5\)"),
        (lambda: BOX & (Ball((0.5, 0), 0.2) & Ball((0, 0), 0.2)), "is empty.*x from 0.3 to 0.7"),
        (lambda: Ball((0, 0), 1) | Ball((0, 0, 0), 1), "number of dimensions"),
    ],
)
def test_a_bad_outline_is_told_where(make, message):
    with pytest.raises((ValueError, TypeError), match=message):
        make()
