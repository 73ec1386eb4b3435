"""One time step on its own: Radau's stages, and Newton's method on them."""

import math

import pytest
import torch
from posing import START, pose
from scipy.interpolate import pade

from bwler import Box, Chebyshev
from bwler.solver._monitor import Monitor, Progress
from bwler.solver._posing import compiled
from bwler.solver.mesh._mesh import Mesh
from bwler.solver.time._evolution import Evolution
from bwler.solver.time._newton import solve_stages
from bwler.solver.time._radau import radau
from bwler.solver.time._remesh import at_an_instant
from bwler.solver.time._step import TimeStep
from bwler.solver.time._stepper import Stepper
from bwler.solver.time._tested_lines import lines_on

CPU = torch.device("cpu")


def one_step(rate, length, stages):
    """Solves y' = rate(y) from y = 1 in one step. Returns None if Newton's method fails."""
    problem = pose(Box(t=(0, length)), lambda s: s.u_t - rate(s.u), (lambda s: s.u - 1, START))
    system = compiled(problem, "solve")
    mesh = Mesh.of_axes(system.domain, [Chebyshev(2, 0, length)])
    lines = lines_on(Evolution.of(system), at_an_instant(mesh, 0), CPU)
    start = torch.ones(1, 1, 1, dtype=torch.float64)
    guess = TimeStep(lines, radau(stages, CPU), 0.0, length, start, start.new_zeros(stages, 1, 1))
    return solve_stages(Stepper(lines, Monitor(Progress(False))), guess, start.flatten(), 1e-13)


@pytest.mark.parametrize("stages", [2, 4])
@pytest.mark.parametrize("z", [-50, -2, 1])
def test_a_linear_step_is_the_subdiagonal_pade_approximant(stages, z):
    top, bottom = pade([1 / math.factorial(n) for n in range(2 * stages)], stages)
    solved = one_step(lambda y: z * y, 1.0, stages)
    assert solved.step.last.item() == pytest.approx(top(z) / bottom(z), abs=1e-11)
    assert solved.newton_steps <= 2


def test_newton_converges_quadratically_to_a_closed_form_at_every_stage():
    solved = one_step(lambda y: -y * y, 1.0, 24)
    stages = solved.step.derivatives[0].flatten().numpy()
    assert stages == pytest.approx(1 / (1 + solved.step.times), abs=1e-12)
    assert 3 <= solved.newton_steps <= 6


def test_a_step_fails_past_a_blow_up_and_not_before_it():
    assert one_step(lambda y: y * y, 0.5, 24).step.last.item() == pytest.approx(2, abs=1e-12)
    assert one_step(lambda y: y * y, 2.0, 24) is None


def test_a_step_fails_where_the_residual_is_not_finite():
    assert one_step(lambda y: -5 * y.sqrt(), 1.0, 8) is None
