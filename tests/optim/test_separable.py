import functools
import math

import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st

from bwler import Box, BWLer, Chebyshev, Problem, problems, train
from bwler.optim._separable import separate


def separated(matrix, shape):
    return separate(matrix.mv, matrix[0], shape)


def sum_along_axes(counts):
    eyes = [torch.eye(n, dtype=torch.float64) for n in counts]
    roots = [torch.randn(n, n, dtype=torch.float64) for n in counts]
    return sum(
        functools.reduce(torch.kron, [*eyes[:k], root @ root.T, *eyes[k + 1 :]])
        for k, root in enumerate(roots)
    )


@given(st.lists(st.integers(1, 4), min_size=1, max_size=3), st.integers(1, 2), st.integers(0, 2))
def test_it_inverts_a_sum_along_the_axes(counts, fields, unknowns):
    blocks = [sum_along_axes(counts) for _ in range(fields)]
    matrix = torch.block_diag(*blocks, torch.rand(unknowns, dtype=torch.float64).diag())
    found = separated(matrix, (fields, *counts))
    eye, spectrum = torch.eye(len(matrix), dtype=torch.float64), torch.linalg.eigvalsh(matrix)
    product = torch.stack([found.inverse(0.3)(row) for row in matrix + 0.3 * eye])
    torch.testing.assert_close(product, (spectrum[0] + 0.3) * eye)
    assert found.largest == pytest.approx(spectrum[-1].item())


def test_it_is_positive_on_an_indefinite_hessian():
    matrix = torch.randn(13, 13, dtype=torch.float64)
    apply = separated(matrix + matrix.T, (1, 3, 4)).inverse(0.0)
    inverse = torch.stack([apply(row) for row in torch.eye(13, dtype=torch.float64)])
    assert torch.linalg.eigvalsh(inverse)[0] > 0


def test_a_hessian_that_is_not_finite_has_none():
    assert separated(torch.full((6, 6), math.inf).double(), (1, 2, 3)) is None


def error(model, exact):
    points = torch.rand(100, 2, dtype=torch.float64)
    return (model(points).flatten() - exact(points).flatten()).abs().max()


def test_the_defaults_solve_a_nonlinear_problem_from_zero():
    def u(x, y):
        return torch.sin(x + 2 * y)

    box = Box(x=(0, 1), y=(0, 1))
    problem = Problem(box)
    problem.equation(lambda s: s.u_xx + s.u_yy + 5 * u(s.x, s.y) - s.u**3 + u(s.x, s.y) ** 3)
    problem.condition(lambda s: s.u - u(s.x, s.y), on=box.boundary)
    model = BWLer((Chebyshev(46, 0, 1),) * 2)
    train(model, problem, "nncg", 30, progress=False)
    assert error(model, lambda points: u(*points.T)) < 1e-6


def test_a_small_hessian_that_stays_is_held_whole_and_resumes(tmp_path):
    """One iteration a step gets nowhere, until the preconditioner is exact."""
    problem, axes = problems.wave(beta=2), (Chebyshev(22, 0, 1), Chebyshev(20, 0, 1))
    run = functools.partial(train, problem=problem, optimizer="nncg", points=(31, 31), cg_steps=1)
    model, twin = BWLer(axes), BWLer(axes)
    run(model, steps=18, checkpoint=tmp_path / "run")
    assert error(model, problem.exact) > 1e-3
    history = run(model, steps=35, checkpoint=tmp_path / "run")
    assert error(model, problem.exact) < 1e-6
    assert history.loss == run(twin, steps=35).loss


def test_the_defaults_leave_a_saddle_between_two_fields():
    problem = Problem(Box(x=(0, 1)), fields=("u", "v"))
    problem.equation(lambda s: (s.u * s.v - 4, s.u - s.v))
    model = BWLer(Chebyshev(3, 0, 1), 2)
    train(model, problem, "nncg", 100, progress=False)
    torch.testing.assert_close(model.values.abs(), torch.full_like(model.values, 2))
