"""Data on `Uniform` grids in a residual. SciPy integrates their splines exactly."""

import math

import numpy as np
import pytest
import torch
from oracle import assert_near, inside, spline, tensor

import bwler
from bwler import Box, BWLer, Problem, Uniform, ops, solve
from bwler.solver.verify._breakpoints import find_breakpoints


def noise(*shape):
    return torch.rand(shape, dtype=torch.float64)


def breakpoints(box, data, tol=1e-12):
    problem = Problem(box)
    problem.equation(lambda s: s.lap(s.u) - data(s))
    return find_breakpoints(problem._system, torch.device("cpu"), tol)


@pytest.mark.parametrize("degree", [0, 1, 3, 5])
@pytest.mark.parametrize("n", [12, 1500])
def test_a_source_from_a_table(degree, n):
    axis, values, box = Uniform(n, degree=degree), noise(n), Box(x=(0, 1))
    problem = Problem(box)
    problem.equation(lambda s: s.u_xx - ops.bary_interp(values, s.x, axis))
    problem.condition(lambda s: s.u, on=box.boundary)
    twice, x = spline(axis, values.numpy()).antiderivative(2), np.linspace(0, 1, 777)
    exact = twice(x) - twice(0) - x * (twice(1) - twice(0))
    assert_near(solve(problem, tol=1e-11)(tensor(x))[:, 0], exact, 1e-12)


@pytest.mark.parametrize("degree", [0, 3])
def test_a_forcing_in_time(degree):
    axis, box = Uniform(30, 0, 2, degree=degree), Box(t=(0, 2))
    forcing = BWLer.from_function(lambda t: noise(len(t)), axis).requires_grad_(False)
    problem = Problem(box)
    problem.equation(lambda s: s.u_t - forcing(s.t)[:, 0])
    problem.condition(lambda s: s.u, on=box.face(t=0))
    once, t = spline(axis, forcing.values[0].numpy()).antiderivative(), np.linspace(0, 2, 99)
    assert_near(solve(problem, tol=1e-11)(tensor(t))[:, 0], once(t) - once(0), 1e-11)


def test_layers_of_pixels_carry_one_flux():
    axes, box = (Uniform(40, degree=0), Uniform(3, degree=0)), Box(x=(0, 1), y=(0, 1))
    layers = 0.1 + noise(40)
    problem = Problem(box)

    def conductivity(s):
        return ops.bary_interp(layers[:, None].expand(40, 3), torch.stack([s.x, s.y], 1), axes)

    problem.equation(lambda s: s.div(conductivity(s) * s.grad(s.u)))
    for end in (0, 1):
        problem.condition(lambda s: s.u - s.x, on=box.face(x=end))
        problem.condition(lambda s: s.u_n, on=box.face(y=end))
    resistance, points = spline(axes[0], 1 / layers.numpy()).antiderivative(), inside(axes, 200)
    exact = resistance(points[:, 0]) / resistance(1)
    assert_near(solve(problem, tol=1e-9)(points)[:, 0], exact, 1e-9)


def test_the_gradient_reaches_every_pixel_of_a_flat_image():
    axis, box = Uniform(7, degree=0), Box(x=(0, 1))
    values = torch.ones(7, dtype=torch.float64, requires_grad=True)
    problem = Problem(box)
    problem.equation(lambda s: s.u_xx + ops.bary_interp(values, s.x, axis))
    problem.condition(lambda s: s.u, on=box.boundary)
    solve(problem, tol=1e-10).integrate(lambda s: s.u).backward()
    x = torch.arange(8, dtype=torch.float64) / 7  # the adjoint is x (1 - x) / 2
    assert_near(values.grad, (x**2 / 4 - x**3 / 6).diff(), 1e-10)


def test_an_integrand_with_pixels():
    axis, values, box = Uniform(500, degree=0), noise(500), Box(x=(0, 1))
    problem = Problem(box)
    problem.equation(lambda s: s.u - s.x)
    found = solve(problem).integrate(lambda s: s.u * ops.bary_interp(values, s.x, axis))
    assert_near(tensor(float(found)), (values * axis.nodes()).mean(), 1e-13)


def test_knots_are_followed_through_any_function_of_one_coordinate():
    axis, values = Uniform(9), noise(9)
    (found,) = breakpoints(Box(x=(0, 1)), lambda s: ops.bary_interp(values, 1 - s.x**2, axis))
    assert found == pytest.approx([math.sqrt(k / 8) for k in range(2, 7)], abs=1e-15)


def test_only_the_edges_with_a_jump_count():
    image, axes = torch.ones(10, 50, dtype=torch.float64), [Uniform(n, degree=0) for n in (10, 50)]
    image[3, 49] = 2
    found = breakpoints(
        Box(x=(0, 1), y=(0, 1)), lambda s: ops.bary_interp(image, torch.stack([s.x, s.y], 1), axes)
    )
    assert found == [[0.3, 0.4], [0.98]]


def test_the_knots_of_smooth_data_count_only_for_many_digits():
    axis, box = Uniform(65), Box(x=(0, 1))
    values = axis.nodes().exp()
    assert breakpoints(box, lambda s: ops.bary_interp(values, s.x, axis), 1e-6) == [[]]
    (found,) = breakpoints(box, lambda s: ops.bary_basis(s.x, axis) @ values, 1e-6)
    assert found == [k / 64 for k in range(2, 63)]
    assert breakpoints(box, lambda s: ops.bary_interp(values, s.x, axis)) == [found]


@pytest.mark.parametrize("place", [lambda s: (s.x + s.y) / 2, lambda s: s.u.sigmoid()])
def test_knots_along_a_slant_or_in_the_values_are_no_breakpoints(place):
    axis, values = Uniform(9, degree=5), noise(9)
    box = Box(x=(0, 1), y=(0, 1))
    assert breakpoints(box, lambda s: ops.bary_interp(values, place(s), axis)) == [[], []]


def test_the_solvers_own_grid_is_not_uniform():
    with pytest.raises(ValueError, match=r"takes no Uniform.*from_function"):
        solve(bwler.problems.burgers(), grid=[Uniform(9), 9])


def test_a_narrow_peak_of_a_table_in_the_fields_values():
    """A latent heat of 0.2 delays the warming by just that."""
    axis, capacity = Uniform(1001, -0.25, 1.25, degree=1), torch.ones(1001, dtype=torch.float64)
    capacity[410] += 0.2 / 0.0015
    problem = Problem(Box(t=(0, 1)))
    problem.equation(lambda s: ops.bary_interp(capacity, s.u, axis, outside="clamp") * s.u_t - 1)
    problem.condition(lambda s: s.u, on=problem.domain.face(t=0))
    assert solve(problem, tol=1e-5, progress=False)([1.0]).item() == pytest.approx(0.8, abs=1e-4)


def test_a_hot_pixel_of_a_turned_image():
    """It holds half of the source, all of which flows out through the walls."""
    axes, image = [Uniform(1024, -1, 2, degree=0)] * 2, torch.ones(1024, 1024, dtype=torch.float64)
    image[481, 542] += (1024 / 3) ** 2
    turn, box = tensor([[0.8, -0.6], [0.6, 0.8]]), Box(x=(0, 1), y=(0, 1))

    def source(s):
        return ops.bary_interp(image, (torch.stack([s.x, s.y], 1) - 0.5) @ turn + 0.5, axes)

    problem = Problem(box)
    problem.equation(lambda s: s.lap(s.u) + source(s))
    problem.condition(lambda s: s.u, on=box.boundary)
    outflow = solve(problem, tol=1e-3, progress=False).integrate(lambda s: -s.u_n, on=box.boundary)
    assert outflow.item() == pytest.approx(2, rel=3e-3)


@pytest.mark.parametrize(("degree", "order"), [(0, 0), (1, 1)])
def test_a_gradient_that_moves_the_edges_of_pixels_is_refused(degree, order):
    axis, table = Uniform(5, -1, 2, degree=degree), tensor([0, 1, 0, 2, 1]).requires_grad_()
    shift = tensor(0.03).requires_grad_()
    problem = Problem(Box(x=(0, 1)))
    problem.equation(lambda s: s.u_x - ops.bary_interp(table, s.x + shift, axis, order))
    problem.condition(lambda s: s.u, on=problem.domain.face(x=0))
    # Both are linear in the table, and keep a constant or lose it.
    assert torch.autograd.grad(solve(problem)([1.0]), table)[0].sum() == pytest.approx(1 - order)
    with pytest.raises(NotImplementedError, match="place of a jump"):
        torch.autograd.grad(solve(problem)([1.0]), shift)


def test_bounds_that_require_gradients_get_a_warning():
    with pytest.warns(UserWarning, match=r"bounds \(0.0, 2.0\) of Uniform get no gradient"):
        Uniform(4, 0, tensor(2.0).requires_grad_())
