"""The solver's parts on their own: a discretisation, a linear solver, Newton and the loop."""

import math
import re

import pytest
import torch
from posing import LINE, SQUARE, START, STRIP, WALLS, equals, laplacian, pose
from scipy.sparse.linalg import splu

import bwler
from bwler import Ball, Chebyshev, Piecewise
from bwler.pde._shortcuts import with_shortcuts
from bwler.solver._monitor import Monitor, Progress
from bwler.solver.adapt._loop import AdaptiveLoop
from bwler.solver.adapt._task import Task
from bwler.solver.factors._sparse_qr import SparseQR
from bwler.solver.linear._factor import ExactFactor
from bwler.solver.mesh._grid_function import GridFunction
from bwler.solver.mesh._mesh import Mesh
from bwler.solver.nonlinear._gauss_newton import gauss_newton
from bwler.solver.nonlinear._newton import Outcome, newton
from bwler.solver.schemes._choice import discretise
from bwler.solver.schemes._elements import SquareElements

CPU = torch.device("cpu")
POINTS = torch.rand(200, 2, dtype=torch.float64, generator=torch.Generator().manual_seed(0))


def harmonic(x, y):
    return x.exp() * y.sin()


def largest_error(mesh, coefficients, exact):
    points = POINTS[:, : len(mesh.bases)]
    return (GridFunction(mesh, coefficients)(points)[:, 0] - exact(*points.T)).abs().max()


def test_poisson_from_the_parts():
    problem = bwler.Problem(SQUARE)
    problem.equation(lambda s: s.u_xx + s.u_yy + 5 * torch.sin(s.x + 2 * s.y))
    problem.condition(lambda s: s.u - torch.sin(s.x + 2 * s.y), on=SQUARE.boundary)
    system, monitor = problem._system, Monitor(Progress(False))

    mesh = Mesh.of_axes(system.domain, [Piecewise(12, [0, 0.4, 1])] * 2)
    discretisation = discretise(system, mesh, CPU)
    jacobian = discretisation.jacobian_at(discretisation.zeros())
    factor = discretisation.factorise(jacobian, 0.0, monitor)
    step = factor.least_squares(jacobian, jacobian.residual, monitor, tolerance=1e-12)

    assert largest_error(mesh, step.x * jacobian.units, lambda x, y: (x + 2 * y).sin()) < 1e-11


class SuperLU(ExactFactor):
    def __init__(self, operator):
        super().__init__(operator)
        self.columns = torch.from_numpy(operator.space.used)
        self.lu = splu(operator.matrix()[:, self.columns.numpy()])

    def solve(self, rows):
        x = self.operator.zeros()
        x[0, self.columns] = torch.from_numpy(self.lu.solve(rows.numpy()))
        return x

    def solve_transposed(self, x):
        return torch.from_numpy(self.lu.solve(x[0, self.columns].numpy(), "T"))


class WithSuperLU(SquareElements):
    def factorise(self, jacobian, damping, monitor):
        assert damping == 0
        return SuperLU(jacobian)


def test_superlu_as_the_linear_solver_of_a_nonlinear_problem():
    problem = pose(
        SQUARE,
        lambda s: laplacian(s) - s.u**3 + harmonic(s.x, s.y) ** 3,
        (equals(harmonic), WALLS),
    )
    mesh = Mesh.of_axes(problem._system.domain, [Piecewise(11, [0, 0.5, 1])] * 2)
    discretisation = WithSuperLU(problem._system, mesh, CPU)
    solved = gauss_newton(discretisation, discretisation.constant(1), Monitor(Progress(False)))
    assert isinstance(solved.factor, SuperLU)
    assert solved.is_converged
    assert largest_error(mesh, solved.values, harmonic) < 1e-11


class SquareRoot:
    """Heron's method, which is Newton's for x² = a."""

    def __init__(self, a):
        self.a, self.x = a, 1.0

    def step(self):
        if self.x == 0:
            return None
        change = (self.a / self.x - self.x) / 2
        self.x += change
        return abs(change)

    def judge(self, step):
        return Outcome.CONVERGED if step < 1e-9 else Outcome.UNFINISHED


def test_the_newton_driver():
    assert newton(root := SquareRoot(2), 6) is Outcome.CONVERGED
    assert root.x == pytest.approx(math.sqrt(2), rel=1e-15)
    assert newton(SquareRoot(2), 2) is Outcome.UNFINISHED
    assert newton(SquareRoot(-1), 6) is Outcome.FAILED


@pytest.mark.parametrize(("strength", "has_solution"), [(2, True), (4, False)])
def test_gauss_newton_on_both_sides_of_bratus_fold(strength, has_solution):
    """The fold is at 3.5138."""
    problem = pose(LINE, lambda s: s.u_xx + strength * s.u.exp(), (lambda s: s.u, WALLS))
    mesh = Mesh.of_axes(problem._system.domain, [Chebyshev(30, 0, 1)])
    discretisation = discretise(problem._system, mesh, CPU)
    solved = gauss_newton(discretisation, discretisation.zeros(), Monitor(Progress(False)))
    assert (solved.jacobian.residual.norm() < 1e-13) == has_solution


def loop_on_a_layer(tol, **options):
    def exact(x):
        return (500 * (x - 1)).exp()

    problem = pose(LINE, lambda s: s.u_xx - 500 * s.u_x, (equals(exact), WALLS))
    task = Task(with_shortcuts(problem._system), CPU, Monitor(Progress(False)), tol)
    first = Mesh.of_axes(task.system.domain, [Chebyshev(8, 0, 1)])
    return AdaptiveLoop(task, tol, **options).run(first), exact


def test_the_loop_refines_a_layer_until_it_meets_the_tolerance():
    reached, exact = loop_on_a_layer(1e-10)
    assert reached.status(1e-10).name == "converged"
    assert largest_error(reached.best.mesh, reached.best.solved.values, exact) < 1e-9


def test_the_loop_stops_at_a_mesh_that_is_refused():
    reached, _ = loop_on_a_layer(1e-10, accepts=lambda mesh, _: mesh.size < 30)
    assert reached.best.mesh.size < 30
    assert not reached.status(1e-10).is_converged


def test_reading_a_levels_error_factorises_nothing(monkeypatch):
    problem = pose(SQUARE, laplacian, (equals(harmonic), WALLS))
    task = Task(problem._system, CPU, Monitor(Progress(False)), 1e-6)
    level = task.solve(Mesh.of_axes(task.system.domain, [Piecewise(5, [0, 0.5, 1])] * 2), None)
    monkeypatch.setattr(SparseQR, "factorise", lambda *_: pytest.fail("it factorised"))
    assert 0 < level.error < 1
    assert not level.is_estimated


def heat():
    return pose(
        STRIP,
        lambda s: s.u_t - s.u_xx,
        (lambda s: s.u - torch.sin(math.pi * s.x), START),
        (lambda s: s.u, WALLS),
    )


def laplace(domain):
    return pose(domain, laplacian, (equals(harmonic), WALLS))


@pytest.mark.parametrize(
    ("problem", "grid", "words"),
    [
        (laplace(SQUARE), None, "in one element.*Cholesky.*steady"),
        (laplace(SQUARE - Ball((0.5, 0.5), 0.2)), None, "on cells.*sparse QR.*steady"),
        (laplace(SQUARE - Ball((0.5, 0.5), 0.2)), (14, 14), "shapes cut.*grid was given"),
        (heat(), None, "Radau IIA.*one end"),
    ],
)
def test_a_solution_says_how_it_was_found(problem, grid, words, tmp_path):
    solution = bwler.solve(problem, grid, tol=1e-6, method="collocation")
    assert re.search(words, solution.method)
    solution.save(tmp_path / "saved")
    assert bwler.load(tmp_path / "saved").method == solution.method


def test_an_unknown_method_is_refused():
    with pytest.raises(ValueError, match="got 'fem'"):
        bwler.solve(laplace(SQUARE), method="fem")
