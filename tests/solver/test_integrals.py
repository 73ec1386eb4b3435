"""Integrals as constraints, and as results."""

import functools
from math import cos, exp, inf, log, pi, sin

import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from posing import LINE, SQUARE, START, STRIP, WALLS, assert_solves, equals, pose

import bwler
from bwler import Ball, Box, Curve, Piecewise, Polygon, SolveError, solve

HOLE = Ball((0.5, 0.5), 0.2)
CUBE = Box(x=(-1, 1), y=(-1, 1), z=(-1, 1))
MEAN = (sin(1) + sin(2) - sin(3)) / 2


def wavy(x, y):
    return (x + 2 * y).sin()


def radial(x, y):
    return torch.hypot(x - 0.5, y - 0.5).log()


def neumann(box, exact):
    def known(s):
        return exact(*(getattr(s, name) for name in box.bounds))

    walls = [(lambda s: (s.grad(s.u - known(s)) * s.normal).sum(0), WALLS)]
    return pose(box, lambda s: s.lap(s.u) - s.lap(known(s)), *walls * (not box.periodic))


@pytest.mark.parametrize("grid", [None, [Piecewise(14, [0, 0.3, 1]), 18]])
@pytest.mark.parametrize(
    ("f", "on", "total"),
    [
        (lambda s: s.u, None, MEAN),
        (lambda s: s.u, SQUARE.face(x=0), (1 - cos(2)) / 2),
        (lambda s: s.u - s.normal[0] * s.x - wavy(s.x, s.y), SQUARE.boundary, -1),
        (lambda s: (s.u - wavy(s.x, s.y)).exp() * s.x, None, 0.5),
    ],
)
def test_an_integral_settles_the_constant(f, on, total, grid):
    problem = neumann(SQUARE, wavy)
    problem.integral(f, on, total)
    assert_solves(problem, wavy, 1e-11, grid)


def test_the_error_for_a_free_constant_names_the_integral():
    with pytest.raises(SolveError, match=r"problem\.integral\(lambda s: s\.u\)"):
        solve(neumann(SQUARE, wavy))


def test_an_integral_on_a_hole():
    problem = neumann(SQUARE - HOLE, radial)
    problem.integral(lambda s: s.u, HOLE.boundary, 0.4 * pi * log(0.2))
    assert_solves(problem, radial, 1e-9)
    with pytest.raises(NotImplementedError, match="Leave out the grid"):
        solve(problem, (12, 12))


@pytest.mark.parametrize("periodic", [(), ("x", "y", "z")])
def test_a_mean_in_a_solid_box(periodic):
    def exact(x, y, z):
        return 1 + (pi * x).sin() * ((pi * y).cos() / 4).exp() * (pi * z).cos()

    problem = neumann(Box(**CUBE.bounds, periodic=periodic), exact)
    problem.integral(lambda s: s.u, equals=8)
    assert_solves(problem, exact, 1e-7)


@pytest.mark.parametrize("domain", [SQUARE, SQUARE - HOLE])
def test_a_source_with_no_way_out_is_no_solution(domain):
    problem = pose(domain, lambda s: s.lap(s.u) - 1, (lambda s: s.u_n, WALLS))
    problem.integral(lambda s: s.u)
    assert solve(problem, tol=1e-3, strict=False).status == "no_solution"


def cooling(t, x):
    return (x + 0.3).sin() * (-t).exp()


@pytest.mark.parametrize(
    "grid", [None, [14, 14], [Piecewise(12, [0, 0.4, 1]), Piecewise(12, [0, 0.3, 1])]]
)
def test_an_integral_holds_at_each_time(grid):
    problem = pose(
        STRIP, lambda s: s.u_t - s.u_xx, (equals(cooling), START), (equals(cooling), {"x": 0})
    )
    problem.integral(lambda s: s.u - (cos(0.3) - cos(1.3)) * (-s.t).exp())
    solution = assert_solves(problem, cooling, 1e-11, grid)
    found = [
        solution.integrate(lambda s: s.u, **where).item()
        for where in ({}, {"at": {"t": 0.4}}, {"on": STRIP.face(t=1)})
    ]
    assert found == pytest.approx(
        [(cos(0.3) - cos(1.3)) * x for x in (1 - exp(-1), exp(-0.4), exp(-1))], rel=1e-11
    )


def test_the_mean_pressure_of_a_periodic_flow():
    def exact(t, x, y):
        decay = (-0.2 * t).exp()
        pressure = ((2 * x).cos() + (2 * y).cos()) / 4 * decay**2
        return x.sin() * y.cos() * decay, -x.cos() * y.sin() * decay, pressure

    def flow(s):
        w = s.u, s.v
        moved = s.d(w, t=1) + s.u * s.d(w, x=1) + s.v * s.d(w, y=1)
        return moved + s.grad(s.p) - 0.1 * s.lap(w), s.div(w)

    box = Box(t=(0, 1), x=(0, 2 * pi), y=(0, 2 * pi), periodic=("x", "y"))
    start = lambda s: torch.stack([s.u, s.v]) - torch.stack(exact(s.t, s.x, s.y)[:2])  # noqa: E731
    problem = pose(box, flow, (start, START), fields=("u", "v", "p"))
    problem.integral(lambda s: s.p)
    assert_solves(problem, exact, 1e-9)


def test_an_integral_determines_an_unknown():
    problem = pose(LINE, lambda s: s.u_xx + s.lam, (lambda s: s.u, WALLS), guess=1)
    problem.integral(lambda s: s.u, equals=1)
    solution = solve(problem, tol=1e-11)
    assert solution.unknowns["lam"] == pytest.approx(12, rel=1e-11)
    assert solution.integrate(lambda s: s.lam * s.x).item() == pytest.approx(6, rel=1e-11)


def test_with_no_space_an_integral_is_over_time():
    problem = pose(Box(t=(0, 1)), lambda s: s.u_t - s.u)
    problem.integral(lambda s: s.u, equals=exp(1) - 1)
    assert_solves(problem, torch.exp, 1e-12)


def test_gradients_pass_through_both_kinds():
    source, mean = (torch.tensor(x, dtype=torch.float64, requires_grad=True) for x in (3.0, 2.0))
    problem = pose(LINE, lambda s: s.u_xx - source, (lambda s: s.u_x - source * s.x, WALLS))
    problem.integral(lambda s: s.u, equals=mean)
    # u = source (x² - 1/3) / 2 + mean.
    found = solve(problem, tol=1e-12).integrate(lambda s: s.u**2)
    slopes = torch.stack(torch.autograd.grad(found, [source, mean]))
    assert slopes.tolist() == pytest.approx([2 * 3 / 45, 2 * 2], rel=1e-10)


@pytest.mark.parametrize(
    ("total", "message"), [(inf, "finite"), ((1, 2), "1 outputs"), (1j, "equals"), ("a", "equals")]
)
def test_a_bad_total_leaves_the_problem_as_it_was(total, message):
    problem = pose(LINE, lambda s: s.u - s.x)
    with pytest.raises((TypeError, ValueError), match=message):
        problem.integral(lambda s: s.u, equals=total)
    assert_solves(problem, lambda x: x, 1e-12)


@functools.cache
def solved(domain, exact, grid=None, tol=1e-11):
    problem = pose(domain, lambda s: s.lap(s.u) + 5 * s.u * (exact is wavy), (equals(exact), WALLS))
    return solve(problem, grid, tol=tol)


@pytest.mark.parametrize(
    ("f", "where", "expected"),
    [
        (lambda s: s.u, {}, MEAN),
        (lambda s: 1, {"on": SQUARE.boundary}, 4),
        (lambda s: s.u_n, {"on": SQUARE.boundary}, -5 * MEAN),
        (lambda s: s.normal * s.x, {"on": SQUARE.boundary}, [1, 0]),
        (lambda s: s.u, {"at": {"x": 0.5}}, (cos(0.5) - cos(2.5)) / 2),
        (lambda s: s.u, {"on": SQUARE.face(y=0), "at": {"x": 0.5}}, sin(0.5)),
        (lambda s: s.d(s.u**2, x=1), {"at": {"y": 0}}, sin(1) ** 2),
        (lambda s: s.inside(HOLE), {}, 0.04 * pi),
        (lambda s: s.normal[0] * s.x, {"on": (Ball((0.5, 0.5), 0.4) - HOLE).boundary}, 0.12 * pi),
        (lambda s: s.x > 0.5003, {}, 0.4997),
        (lambda s: 1e10 * (-1e10 * ((s.x - 0.37) ** 2 + (s.y - 0.2) ** 2)).exp(), {}, pi),
        (lambda s: (300 * s.x).cos(), {}, sin(300) / 300),
        (lambda s: (1j * pi * s.x).exp(), {}, 2j / pi),
        (lambda s: (s.u - wavy(s.x, s.y)) ** 2, {}, 0),
    ],
)
def test_integrals_in_a_square(f, where, expected):
    assert solved(SQUARE, wavy).integrate(f, **where).tolist() == pytest.approx(expected, abs=1e-11)


@given(st.integers(0, 6), st.integers(0, 6))
def test_the_divergence_theorem(p, q):
    def vector(s):
        return torch.stack([s.x**p * s.u, s.y**q * s.u**2])

    solution = solved(SQUARE - HOLE, radial)
    outflow = solution.integrate(
        lambda s: (vector(s) * s.normal).sum(0), on=solution.domain.boundary
    )
    assert outflow.item() == pytest.approx(
        solution.integrate(lambda s: s.div(vector(s))).item(), abs=1e-9
    )


@pytest.mark.parametrize("is_loaded", [False, True])
def test_integrals_around_a_hole(is_loaded, tmp_path):
    solution = solved(SQUARE - HOLE, radial)
    if is_loaded:
        solution.save(tmp_path / "hole")
        solution = bwler.load(tmp_path / "hole")
    found = [
        solution.integrate(lambda s: s.u_n, on=HOLE.boundary),
        solution.integrate(lambda s: s.u_n, on=SQUARE.face(x=1)),
        solution.integrate(lambda s: s.u_n, on=Ball((0.5, 0.45), 0.35).boundary),
        solution.integrate(lambda s: 1),
        solution.integrate(lambda s: s.x > 0.5),
        solution.integrate(lambda s: s.u_y.abs(), at={"x": 0.5}),
    ]
    area = 1 - 0.04 * pi
    assert found == pytest.approx(
        [-2 * pi, pi / 2, 2 * pi, area, area / 2, 2 * log(2.5)], rel=1e-10
    )


def product(x, y, z=1):
    return x * y * z + 1


@pytest.mark.parametrize(
    ("shape", "area"),
    [
        (Polygon([(0, 0), (1, 0), (0, 1)]), 0.5),
        (Curve(lambda s: ((2 * pi * s).cos() / 2 + 0.5, (2 * pi * s).sin() / 4 + 0.5)), pi / 8),
    ],
)
@pytest.mark.parametrize("grid", [None, (6, 6)])
def test_areas_on_fitted_and_on_cut_cells(shape, area, grid):
    solution = solved(SQUARE & shape, product, grid, 1e-9)
    assert solution.integrate(lambda s: s.u - s.x * s.y).item() == pytest.approx(area, rel=1e-9)
    around = solution.integrate(lambda s: s.x * s.normal[0], on=solution.domain.boundary)
    assert around.item() == pytest.approx(area, rel=1e-12)


def test_both_banks_of_a_slit():
    slit = SQUARE & Polygon([(0, 0), (1, 0), (1, 0.5), (0.5, 0.5), (1, 0.5), (1, 1), (0, 1)])
    assert solved(slit, product).integrate(lambda s: 1, on=slit.boundary).item() == pytest.approx(5)


def test_the_ends_of_an_interval():
    domain = LINE - Ball(0.5, 0.1)
    solution = solve(pose(domain, lambda s: s.u_xx, (lambda s: s.u - s.x, WALLS)), tol=1e-12)
    assert solution.integrate(lambda s: s.u).item() == pytest.approx(0.4)
    assert solution.integrate(lambda s: s.u * s.u_n, on=domain.boundary).item() == pytest.approx(
        0.8
    )


def test_integrals_among_balls():
    dent = Ball((1, 0, 0), 0.5)
    solution, volume = solved(CUBE - dent, product, (5, 5, 5), 1e-9), 8 - pi / 12
    found = [
        solution.integrate(lambda s: s.u),
        solution.integrate(lambda s: 1, on=dent.boundary),
        solution.integrate(lambda s: s.x * s.normal[0], on=solution.domain.boundary),
        solution.integrate(lambda s: s.inside(Ball((0, 0, 0), 0.3))),
        solution.integrate(lambda s: 1, at={"x": 0.7}),
    ]
    assert found == pytest.approx([volume, pi / 2, volume, 0.036 * pi, 4 - 0.16 * pi], rel=1e-10)


@pytest.mark.parametrize("f", [lambda s: s.x**2 + s.y**2 < 0.25, lambda s: 1 / s.x])
def test_an_integral_that_is_not_resolved_gets_a_warning(f):
    with pytest.warns(UserWarning, match="relative error"):
        solved(SQUARE, wavy).integrate(f)


@pytest.mark.parametrize(
    ("f", "where", "message"),
    [
        ("u", {}, "function"),
        (lambda s: s.u.mean(), {}, "pointwise"),
        (lambda s: s.u_n, {}, "normal"),
        (lambda s: s.u, {"on": HOLE}, "`on` must be"),
        (lambda s: s.u, {"on": Ball((5, 5), 1).boundary}, "empty|no part"),
        (lambda s: s.u, {"at": {"x": 2}}, "x=2"),
        (lambda s: s.u, {"at": {"t": 0}}, "no axis 't'"),
        (lambda s: s.u, {"on": SQUARE.face(x=0), "at": {"x": 0}}, "both fix x"),
    ],
)
def test_bad_integrals_are_refused(f, where, message):
    with pytest.raises((TypeError, ValueError, AttributeError), match=message):
        solved(SQUARE, wavy).integrate(f, **where)
