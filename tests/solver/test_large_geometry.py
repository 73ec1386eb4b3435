"""Polygons of many vertices and domains of many shapes. Fast paths are held against slow ones."""

import copy
import functools
import itertools
import operator
import pickle
from fractions import Fraction
from math import pi

import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from posing import WALLS, pose
from scipy.spatial import Delaunay

import bwler
from bwler import Ball, Box, Chebyshev, Polygon, SolveError, solve
from bwler.geometry import _overlaps
from bwler.geometry._box import domain_of
from bwler.geometry._bundle import Bundle
from bwler.geometry._paths import as_pairs, cross
from bwler.solver._monitor import OverBudgetError
from bwler.solver.discretise._layout import layout_of
from bwler.solver.discretise._rules import Gauss
from bwler.solver.mesh._fitted import fitted_mesh
from bwler.solver.mesh._triangulation import Triangulation, insertion_order

BOX = Box(x=(-2, 2), y=(-2, 2))
SEEDS = st.integers(0, 9999)


def star(radii):
    return as_pairs(radii * np.exp(2j * pi * np.arange(len(radii)) / len(radii)))


def enclosed(domain):
    """The area within the outline, by Green's theorem."""
    s, weights = np.polynomial.legendre.leggauss(20)
    paths = [edge.path for edge in domain_of(domain).region.outline.edges]
    return sum(cross(p((s + 1) / 2), p.velocity((s + 1) / 2)) @ weights for p in paths) / 4


def lens(radius, distance):
    """The area that two equal discs share."""
    angle = 2 * np.arccos(distance / 2 / radius)
    return radius**2 * (angle - np.sin(angle))


@given(st.integers(1, 60), st.integers(1, 3), SEEDS)
def test_overlapping_boxes_come_once_each(count, dims, seed):
    lower, sizes = np.random.default_rng(seed).integers(0, [[[20]], [[6]]], (2, count, dims))
    upper = lower + sizes
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(_overlaps, "_BATCH", 7)
        pairs = [pair for i, j in _overlaps.overlaps(lower, upper) for pair in np.c_[i, j].tolist()]
    assert sorted(pairs) == [
        [i, j]
        for i, j in itertools.combinations(range(count), 2)
        if (lower[i] <= upper[j]).all() and (lower[j] <= upper[i]).all()
    ]


@given(st.integers(3, 700), SEEDS)
def test_a_polygons_depth_has_the_side_and_bounds_the_distance(count, seed):
    draw = np.random.default_rng(seed)
    vertices = star(draw.uniform(0.5, 1, count))
    points = draw.uniform(-1.2, 1.2, (300, 2))
    points[:100, 1] = draw.choice(vertices[:, 1], 100)  # rays through vertices
    points[100:200] = draw.choice(vertices, 100) + 1e-9 * draw.normal(size=(100, 2))
    a = vertices @ [1, 1j] - (points @ [1, 1j])[:, None]
    b = np.roll(a, -1, 1)
    distance = np.abs(a + (a / (a - b)).real.clip(0, 1) * (b - a)).min(1)
    is_inside = np.angle(b / a).sum(1) > pi
    depth = Polygon(vertices)._depth(points)
    assert ((depth > 0) == is_inside).all()
    assert (np.abs(depth) <= distance + 1e-15).all()
    assert (np.abs(depth) >= distance / 9 - 1e-15).all()


@given(st.integers(4, 40), SEEDS)
def test_a_polygon_is_refused_exactly_if_two_edges_cross(count, seed):
    draw = np.random.default_rng(seed)
    vertices = star(np.ones(count))
    vertices[draw.integers(count)] = draw.uniform(-1.5, 1.5, 2)
    exact = [(Fraction(x), Fraction(y)) for x, y in vertices.tolist()]

    def parts(edge, other):
        (ax, ay), (bx, by) = edge
        first, last = ((bx - ax) * (y - ay) - (by - ay) * (x - ax) for x, y in other)
        return first * last < 0

    edges = list(itertools.pairwise([*exact, exact[0]]))
    if any(parts(a, b) and parts(b, a) for a, b in itertools.combinations(edges, 2)):
        with pytest.raises(ValueError, match="crosses another"):
            Polygon(vertices)
    else:
        Polygon(vertices)


def test_one_swap_among_thousands_of_vertices_is_found():
    vertices = star(np.ones(5000))
    assert enclosed(BOX & Polygon(vertices)) == pytest.approx(2500 * np.sin(pi / 2500), rel=1e-13)
    vertices[[3750, 3751]] = vertices[[3751, 3750]]
    with pytest.raises(ValueError, match=r"crosses another at \(0\.000628\d*, -0\.99999"):
        Polygon(vertices)


@given(SEEDS)
def test_circles_meet_where_the_law_of_cosines_says(seed):
    draw = np.random.default_rng(seed)
    centres, radii = draw.uniform(-1, 1, (8, 2)), draw.uniform(0.05, 1, 8)
    balls = map(Ball, centres, radii)
    bundle = Bundle([path for ball in balls for path in ball._pieces[0]])
    i, j = bundle.neighbours(1e-12)
    points = bundle.meetings(i[i // 4 != j // 4], j[i // 4 != j // 4], 1e-12)[1]
    expected = []
    for (a, r), (b, q) in itertools.combinations(zip(centres @ [1, 1j], radii, strict=True), 2):
        cosine = (r**2 + abs(b - a) ** 2 - q**2) / (2 * r * abs(b - a))
        if abs(cosine) < 1:
            turns = np.exp(1j * np.arccos(cosine) * np.array([1, -1]))
            expected += list(a + r * (b - a) / abs(b - a) * turns)
    assert np.sort(points) == pytest.approx(np.sort(expected), abs=1e-12)


def test_the_area_of_discs_in_a_row_and_of_nested_ones():
    row = functools.reduce(operator.or_, [Ball((i / 40 - 0.5, 0), 0.5) for i in range(40)])
    assert enclosed(BOX & row) == pytest.approx(40 * pi / 4 - 39 * lens(0.5, 1 / 40), rel=1e-12)
    touching = [Ball((0.006 * i, 0.008 * i), 0.2 + i / 100) for i in range(30)]
    nest = functools.reduce(operator.or_, touching)
    assert enclosed(BOX - nest) == pytest.approx(16 - pi * 0.49**2, rel=1e-12)
    problem = pose(BOX & nest, lambda s: s.lap(s.u) + 1, (lambda s: s.u, WALLS))
    assert problem._system.conditions[0].faces == (touching[-1],)


@given(st.integers(2, 40), SEEDS)
def test_any_formula_holds_the_points_that_its_logic_says(count, seed):
    draw = np.random.default_rng(seed)
    # Points that are close together, so that most shapes are far from all of them.
    points = draw.uniform(-1, 1, 2) + draw.choice([0.01, 0.2, 1]) * draw.uniform(-1, 1, (50, 2))
    balls = [Ball(draw.uniform(-1, 1, 2), draw.uniform(0.1, 0.9)) for _ in range(count)]
    terms = [(ball, ball.radius - np.linalg.norm(points - ball.centre, axis=1)) for ball in balls]
    while len(terms) > 1:
        (a, in_a), (b, in_b) = (terms.pop(draw.integers(len(terms))) for _ in range(2))
        options = [
            (a | b, np.maximum(in_a, in_b)),
            (a & b, np.minimum(in_a, in_b)),
            (a - b, np.minimum(in_a, -in_b)),
        ]
        terms.append(options[draw.choice(3, p=[0.5, 0.2, 0.3])])
    shape, expected = terms[0]
    depth = shape._depth(points)
    assert (np.sign(depth) == np.sign(expected)).all()
    assert (np.abs(depth) <= np.abs(expected) + 1e-15).all()
    assert eval(repr(shape), {"Ball": Ball}) == shape


@pytest.mark.parametrize("side", ["left", "right"])
def test_deep_nesting_needs_no_recursion(side):
    """Ring i lies between the radii of i and i + 1 steps, and every other ring is in the shape."""
    count, step = 1201, 1e-3
    if side == "left":
        shape = Ball((0, 0), count * step)
        for i in range(count - 1, 0, -1):
            shape = shape | Ball((0, 0), i * step) if i % 2 else shape - Ball((0, 0), i * step)
    else:
        shape = Ball((0, 0), step)
        for i in range(2, count + 1):
            shape = Ball((0, 0), i * step) - shape
    rings = np.arange(count + 1)
    inside = (BOX & shape).contains(np.outer((rings + 0.5) * step, [0.6, 0.8]))
    assert inside.tolist() == (rings % 2 == 0).tolist()
    assert repr(shape).count("Ball") == count
    assert {pickle.loads(pickle.dumps(shape)), copy.deepcopy(shape)} == {shape}


def test_a_saved_domain_holds_nothing_that_was_cached(tmp_path):
    domain = BOX & (Polygon(star(np.ones(4))) - Ball((0, 0), 0.3))
    problem = pose(domain, lambda s: s.lap(s.u), (lambda s: s.u - s.x, WALLS))
    solve(problem, tol=1e-3).save(tmp_path / "u.safetensors")
    assert bwler.load(tmp_path / "u.safetensors").domain == domain


def test_many_points_in_two_lots_give_delaunays_triangulation():
    inner = np.random.default_rng(0).uniform(0.05, 0.95, (900, 2))
    points = np.vstack([[[0, 0], [1, 0], [1, 1], [0, 1]], inner])
    z, hull = (points @ [1, 1j]).tolist(), [(0, 1), (1, 2), (2, 3), (3, 0)]
    mesh = Triangulation(z[:400])
    mesh.copy().constrain(0, 2)
    mesh.extend(z, insertion_order(z, 400))
    for edge in hull:
        mesh.constrain(*edge)
    assert {*map(frozenset, mesh.triangles_left_of(hull))} == {
        *map(frozenset, Delaunay(points).simplices.tolist())
    }


def test_the_blocks_fill_a_polygon_of_many_vertices():
    mesh = fitted_mesh(domain_of(BOX & Polygon(star(np.ones(300)))), [Chebyshev(3)] * 2)
    points = next(layout_of(mesh, torch.device("cpu")).in_box((), [Gauss(0)] * 2))
    assert (points.metric.volumes > 0).all()
    area = points.shares * points.metric.volumes @ mesh.widths[points.owners].prod(1)
    assert area == pytest.approx(150 * np.sin(pi / 150), rel=1e-13)


def test_meshing_ends_when_its_work_is_refused():
    payments = []

    def spend(seconds):
        payments.append(seconds)
        if sum(payments) > 0.05:
            raise OverBudgetError

    with pytest.raises(OverBudgetError):
        fitted_mesh(domain_of(BOX & Polygon(star(np.ones(3000)))), [Chebyshev(3)] * 2, spend=spend)
    assert max(payments) < 0.01


def test_a_budget_that_runs_out_in_meshing_is_reported():
    domain = BOX & Polygon(star(np.ones(3000)))
    problem = pose(domain, lambda s: s.lap(s.u) + 1, (lambda s: s.u, WALLS))
    with pytest.raises(SolveError, match="budget") as caught:
        solve(problem, budget=0.3, progress=False)
    assert caught.value.solution.status == "inaccurate"
