"""Incompressible flow, in Galerkin's form on cells and in one element across a channel."""

from math import pi

import flows
import numpy as np
import pytest
import torch

import bwler

NU = 0.05


def vortices(t, x, y):
    """Taylor and Green's, carried along x."""
    decay, x = torch.exp(-2 * NU * t), x - t
    pressure = decay**2 * ((2 * x).cos() + (2 * y).cos()) / 4
    return 1 + decay * x.sin() * y.cos(), -decay * x.cos() * y.sin(), pressure


def test_vortices_drift_past_a_hole():
    box, hole = bwler.Box(t=(0, 1), x=(0, 2), y=(0, 1)), bwler.Ball((0.7, 0.5), 0.2)

    def velocity(s):
        u, v, _ = vortices(s.t, s.x, s.y)
        return s.u - u, s.v - v

    def traction(s):
        u, v, p = vortices(s.t, s.x, s.y)
        return NU * s.d(s.u - u, x=1) - (s.p - p), NU * s.d(s.v - v, x=1)

    problem = bwler.Problem(box - hole, fields=("u", "v", "p"))
    problem.equation(lambda s: (flows.momentum(s, NU), s.u_x + s.v_y))
    for place in box.face(t=0), box.face(x=0), box.face(y=0), box.face(y=1), hole.boundary:
        problem.condition(velocity, on=place)
    problem.condition(traction, on=box.face(x=2))
    solution = bwler.solve(problem, tol=1e-4)
    assert "Galerkin" in solution.method
    points = torch.from_numpy(np.random.default_rng(0).uniform([0, 0, 0], [1, 2, 1], (2000, 3)))
    points = points[problem.domain.contains(points)]
    expected = torch.stack(vortices(*points.T), 1)
    assert ((solution(points) - expected).norm(dim=0) / expected.norm(dim=0)).max() < 1e-4


def test_a_steady_flow_in_galerkins_form():
    """Poiseuille's, in a channel with a slanted inlet."""
    box = bwler.Box(x=(0, 2), y=(0, 1))
    channel = bwler.Polygon([(0, 0), (2, 0), (2, 1), (0.5, 1)])
    problem = bwler.Problem(domain := box & channel, fields=("u", "v", "p"))
    problem.equation(
        lambda s: (
            s.u * s.u_x + s.v * s.u_y + s.p_x - s.lap(s.u),
            s.u * s.v_x + s.v * s.v_y + s.p_y - s.lap(s.v),
            s.u_x + s.v_y,
        )
    )
    problem.condition(lambda s: (s.u - s.y * (1 - s.y), s.v), on=domain.boundary)
    problem.integral(lambda s: s.p - 2 * (2 - s.x))
    solution = bwler.solve(problem, tol=1e-8, method="galerkin")
    assert solution([1.0, 0.5]).tolist() == pytest.approx([0.25, 0, 2], abs=1e-7)


def test_convection_stays_in_one_element_and_carries_its_heat():
    """Clever and Busse (1974) and later authors give a Nusselt number of 2.65 for these rolls."""
    solution = bwler.solve(flows.convection(), tol=1e-4)
    nusselt = -solution.integrate(lambda s: s.T_y, at={"t": 40, "y": 0}).item() / 2
    assert nusselt == pytest.approx(2.65, abs=0.01)


@pytest.mark.parametrize("tol", [1e-4, 1e-7])
def test_a_layer_at_a_channels_walls_is_within_the_tolerance(tol):
    """The start misses the walls' values, so its sine series falls slowly."""
    box = bwler.Box(t=(0, 1), x=(0, 2), y=(0, 1), periodic="x")
    problem = bwler.Problem(box)
    problem.equation(lambda s: s.u_t + s.u_x - NU * s.lap(s.u))
    problem.condition(lambda s: s.u, on=box.boundary)
    problem.condition(lambda s: s.u - s.y * (1 - s.y) * (pi * s.x).cos(), on=box.face(t=0))
    points = np.random.default_rng(0).uniform([0, 0, 0], [1, 2, 1], (4000, 3))
    t, x, y = points.T[..., None]
    n = pi * np.arange(1, 2000, 2)
    terms = 8 / n**3 * np.sin(n * y) * np.exp(-NU * (n**2 + pi**2) * t) * np.cos(pi * (x - t))
    errors = bwler.solve(problem, tol=tol)(points)[:, 0].numpy() - terms.sum(1)
    assert np.linalg.norm(errors) < tol * np.linalg.norm(terms.sum(1))


@pytest.mark.parametrize("force", [0, 8 * NU])
def test_a_parallel_flow_has_no_pressure_and_no_cross_flow(force):
    def exact(t, y):
        return force / (2 * NU) * y * (1 - y) + torch.exp(-NU * pi**2 * t) * (pi * y).sin()

    def equations(s):
        along, across = flows.momentum(s, NU)
        return along - force, across, s.u_x + s.v_y

    box = bwler.Box(t=(0, 1), x=(0, 2), y=(0, 1), periodic="x")
    problem = bwler.Problem(box, fields=("u", "v", "p"))
    problem.equation(equations)
    problem.condition(lambda s: (s.u, s.v), on=box.boundary)
    problem.condition(lambda s: (s.u - exact(s.t, s.y), s.v), on=box.face(t=0))
    problem.integral(lambda s: s.p)
    t, _, y = point = torch.tensor([0.8, 0.4, 0.3], dtype=torch.float64)
    found = bwler.solve(problem, tol=1e-6)(point).tolist()
    assert found == pytest.approx([exact(t, y).item(), 0, 0], abs=1e-6)


@pytest.mark.parametrize("waves", [28, 32, 75])
def test_a_start_with_many_waves_along_a_channel(waves):
    def exact(t, x, y):
        return torch.exp(-1e-4 * (waves**2 + pi**2) * t) * (pi * y).sin() * (waves * x).sin()

    box = bwler.Box(t=(0, 1), x=(0, 2 * pi), y=(0, 1), periodic="x")
    problem = bwler.Problem(box)
    problem.equation(lambda s: s.u_t - 1e-4 * s.lap(s.u))
    problem.condition(lambda s: s.u, on=box.boundary)
    problem.condition(lambda s: s.u - exact(s.t, s.x, s.y), on=box.face(t=0))
    point = torch.tensor([0.8, 0.45, 0.3], dtype=torch.float64)
    found = bwler.solve(problem, tol=1e-5)(point).item()
    assert found == pytest.approx(exact(*point).item(), abs=1e-5)
