"""Solves on a solid's curved cells, against solutions in closed form."""

from math import exp, pi

import numpy as np
import pytest
import solid_problems
import torch
from solid_problems import CUBE, points_in

import bwler
from bwler import Ball, Box, Prism
from bwler.solver.solution._slices import through_features
from bwler.solver.solution._solution import held_by

UNIT = Ball((0, 0, 0), 1)
CORE = Ball((0, 0, 0), 0.5)


def leaf(value):
    return torch.tensor(value, dtype=torch.float64, requires_grad=True)


def error_of(solution, exact, domain):
    points = points_in(domain, 2000)
    expected = exact(*points.T)
    return ((solution(points)[:, 0] - expected).norm() / expected.norm()).item()


def torsion(domain, tol):
    problem = bwler.Problem(domain)
    problem.equation(lambda s: s.lap(s.u) + 1)
    problem.condition(lambda s: s.u, on=domain.boundary)
    return bwler.solve(problem, tol=tol)


def polarised(x, y, z):
    """A ball with ten times the conductivity, in a uniform field."""
    r = (x**2 + y**2 + z**2).sqrt().clamp(min=0.5)
    return z * (1 - 0.75 * (0.5 / r) ** 3)


@pytest.fixture(scope="module")
def with_a_core():
    problem = bwler.Problem(CUBE)
    problem.equation(lambda s: s.div(torch.where(s.inside(CORE), 10.0, 1.0) * s.grad(s.u)))
    problem.condition(lambda s: s.u - polarised(s.x, s.y, s.z), on=CUBE.boundary)
    return bwler.solve(problem, tol=1e-6)


@pytest.mark.parametrize("name", ["ball", "bore", "kelvin", "cantilever"])
def test_a_benchmark_meets_its_tolerance(name):
    case = solid_problems.cases()[name]
    solution = case.solve()
    assert case.error(solution) < case.tol
    assert "cut" not in solution.method


def test_ficheras_corner_is_graded():
    solution = bwler.solve(solid_problems.fichera(), tol=1e-3)
    assert solution.integrate(lambda s: s.u).item() == pytest.approx(0.39797, rel=1e-3)


def test_the_tones_of_a_ball():
    modes = bwler.eigensolve(solid_problems.ball_modes(), 4, tol=1e-4)
    found = [mode.unknowns["lam"] for mode in modes]
    assert found == pytest.approx(solid_problems.BALL_EIGENVALUES, rel=1e-4)


def test_a_ball_of_another_material(with_a_core):
    assert error_of(with_a_core, polarised, CUBE) < 1e-6


@pytest.mark.parametrize(
    ("integrand", "options", "expected"),
    [
        (lambda s: s.inside(CORE) * s.u_z, {}, pi / 24),
        (lambda s: s.u * s.normal[2], {"on": CORE.boundary}, pi / 24),
        (lambda s: s.inside(CORE) * s.u, {"at": {"z": 0.3}}, 0.16 * pi * 0.075),
        (lambda s: 1, {"on": Prism(Ball((0, 0), 0.7), between=(-0.6, 0.6)).boundary}, 2.66 * pi),
    ],
    ids=["in a material", "over its surface", "over a slice", "over another shape"],
)
def test_integrals(with_a_core, integrand, options, expected):
    found = with_a_core.integrate(integrand, **options).item()
    assert abs(found) == pytest.approx(expected, rel=1e-5)


def test_a_solid_is_saved_exported_and_plotted(with_a_core, tmp_path):
    with_a_core.save(tmp_path / "core.safetensors")
    assert error_of(bwler.load(tmp_path / "core.safetensors"), polarised, CUBE) < 1e-6
    data = with_a_core.to_xarray(5)
    assert data["u"].sel(x=0, y=0, z=1).item() == pytest.approx(1 - 0.75 / 8, rel=1e-5)
    with_a_core.plot(tmp_path / "core.png")
    assert (tmp_path / "core.png").stat().st_size > 10_000


def test_a_plots_slice_passes_through_the_feature():
    centre = 0.5, -0.4, 0.6

    def pole(x, y, z):
        return sum((a - b) ** 2 for a, b in zip((x, y, z), centre, strict=True)).rsqrt()[None]

    solution = bwler.solve(solid_problems.laplace(CUBE - Ball(centre, 0.15), pole), tol=1e-3)
    ((axis, place),) = through_features(held_by(solution)[0], {}).items()
    assert place == pytest.approx(centre["xyz".index(axis)], abs=0.1)


def test_conditions_on_parts_of_a_sphere():
    def gap(s):
        return s.u - s.x.exp() * s.y.cos() - s.z

    problem = bwler.Problem(domain := CUBE & UNIT)
    problem.equation(lambda s: s.lap(s.u))
    problem.condition(gap, on=UNIT.boundary, where=lambda s: s.z > 0)
    problem.condition(
        lambda s: (s.grad(gap(s)) * s.normal).sum(0), on=UNIT.boundary, where=lambda s: s.z <= 0
    )
    solution = bwler.solve(problem, tol=1e-5)
    assert error_of(solution, lambda x, y, z: x.exp() * y.cos() + z, domain) < 1e-5


def test_a_face_of_a_box_that_is_a_hole():
    hole = Box(x=(0, 2), y=(0, 2))
    problem = bwler.Problem(domain := CUBE - hole)
    problem.equation(lambda s: s.lap(s.u))
    problem.condition(lambda s: s.u - s.x * s.y - s.z, on=CUBE.boundary)
    problem.condition(lambda s: s.u_n - s.y, on=hole.face(x=0))
    problem.condition(lambda s: s.u - s.z, on=hole.face(y=0))
    assert error_of(bwler.solve(problem, tol=1e-7), lambda x, y, z: x * y + z, domain) < 1e-7


def test_a_floating_solid_is_not_unique():
    problem = bwler.Problem(CUBE & UNIT)
    problem.equation(lambda s: s.lap(s.u) + s.x)
    problem.condition(lambda s: s.u_n, on=UNIT.boundary)
    assert bwler.solve(problem, tol=1e-4, strict=False).status == "not_unique"


def test_a_ball_cools():
    box = Box(t=(0, 0.2), x=(-1, 1), y=(-1, 1), z=(-1, 1))
    problem = bwler.Problem(box & UNIT)
    problem.equation(lambda s: s.u_t - s.lap(s.u))
    problem.condition(lambda s: s.u, on=UNIT.boundary)
    problem.condition(lambda s: s.u - (s.x**2 + s.y**2 + s.z**2).sqrt().sinc(), on=box.face(t=0))
    heat = bwler.solve(problem, tol=1e-4).integrate(lambda s: s.u, at={"t": 0.1})
    assert heat.item() == pytest.approx(4 / pi * exp(-0.1 * pi**2), rel=1e-4)


def test_a_batch_and_its_gradient():
    problem = bwler.Problem(domain := CUBE - Prism(Ball((0, 0), 0.3)))
    problem.parameter("a", 1.0)
    problem.equation(lambda s: s.lap(s.u) - s.a**2 * s.u)
    problem.condition(lambda s: s.u - (s.a * s.x).exp(), on=domain.boundary)
    a = leaf([0.5, 1.0, 1.5])
    values = bwler.Solver(problem, tol=1e-4)(a=a)([[0.7, 0.1, 0.2]])[:, 0, 0]
    values.sum().backward()
    expected = (0.7 * a).exp().detach().numpy()
    assert values.detach().numpy() == pytest.approx(expected, rel=1e-4)
    assert a.grad.numpy() == pytest.approx(0.7 * expected, rel=1e-3)


def test_gradients_in_a_balls_numbers():
    """The solution is (R² - r²) / 6."""
    radius, shift = leaf(0.8), leaf(0.1)
    solution = torsion(CUBE & Ball((shift, 0, 0), radius), 1e-5)
    slopes = torch.autograd.grad(solution.integrate(lambda s: s.u * (1 + s.x)), (radius, shift))
    expected = 1.1 * 4 * pi / 9 * 0.8**4, 4 * pi / 45 * 0.8**5
    assert [slope.item() for slope in slopes] == pytest.approx(expected, rel=1e-4)


def test_gradients_in_a_prisms_numbers():
    """The solution is harmonic in each section, so its mean there is its value on the axis."""
    radius, top = leaf(0.7), leaf(0.5)
    rod = CUBE & Prism(Ball((0, 0), radius), between=(-0.5, top))
    problem = solid_problems.laplace(rod, lambda x, y, z: (x.exp() * y.cos() + z)[None])
    total = bwler.solve(problem, tol=1e-5).integrate(lambda s: s.u)
    slopes = [slope.item() for slope in torch.autograd.grad(total, (radius, top))]
    assert slopes == pytest.approx([2 * pi * 0.7, 1.5 * pi * 0.7**2], rel=1e-4)


@pytest.mark.parametrize(
    "source",
    [
        Ball((0.3, 0.2, 0.1), 0.03) | Ball((0.33, 0.2, 0.1), 0.03),
        Prism(Ball((0.3, 0.2), 0.02)) | Prism(Ball((-0.4, 0.3), 0.02), "x"),
    ],
    ids=["overlapping balls", "wires"],
)
def test_a_small_source_that_cells_cannot_follow_is_not_dropped(source):
    problem = bwler.Problem(CUBE)
    problem.equation(lambda s: s.lap(s.u) - s.u + 1 + 1e4 * s.inside(source))
    problem.condition(lambda s: s.u_n, on=CUBE.boundary)
    solution = bwler.solve(problem, tol=1e-6, budget=2, strict=False)
    assert solution.status == "inaccurate"


def test_where_cannot_choose_by_a_shapes_normal():
    problem = bwler.Problem(CUBE & UNIT)
    with pytest.raises(AttributeError, match="by its coordinates"):
        problem.condition(lambda s: s.u, on=UNIT.boundary, where=lambda s: s.normal[2] > 0)


def test_other_solids_get_cut_cells_and_say_so():
    domain = CUBE - Prism(Ball((0, 0), 0.3)) - Prism(Ball((0.6, 0), 0.2), "x")
    problem = solid_problems.laplace(domain, lambda x, y, z: (x * y)[None])
    solution = bwler.solve(problem, tol=1e-3)
    assert "Shapes cut the cells" in solution.method
    assert solution([0.6, 0.2, 0.0]).item() == pytest.approx(0.12, rel=1e-3)


@pytest.mark.parametrize("name", ["version_4_solid", "batch_version_2_solid"])
def test_a_saved_solid_opens(name, request):
    """Each holds x y + z, in a cube less a round pocket."""
    kept = bwler.load(request.path.parent.parent / "files" / f"{name}.safetensors")
    points = np.array([[0.9, 0.3, -0.2], [-0.5, 0.1, 0.45], [0.5, 0.0, -0.6]])
    expected = points[:, 0] * points[:, 1] + points[:, 2]
    assert kept(points).flatten().numpy() == pytest.approx(expected, abs=3e-2)
    assert kept.domain.contains([[0.5, 0, 0.5], [0.5, 0, -0.5]]).tolist() == [False, True]
