"""The structured Jacobian and its factor, against finite differences and dense algebra."""

from dataclasses import replace
from math import pi

import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from oracle import assert_near, randn
from posing import START, WALLS, laplacian, pose, scrambled

from bwler import Ball, Box, Chebyshev, Fourier, Piecewise, Polygon
from bwler._native import extension
from bwler.geometry._box import domain_of
from bwler.solver._monitor import Monitor, Progress
from bwler.solver.discretise._scaling import choose_scaling
from bwler.solver.factors._banded import BandedFactor
from bwler.solver.factors._splitting import separable
from bwler.solver.mesh._fitted import fitted_mesh
from bwler.solver.mesh._mesh import Mesh
from bwler.solver.schemes._choice import discretise

BOX = Box(t=(0, 1), x=(0, 2 * pi), y=(0, 1), periodic="x")
CPU, MONITOR = torch.device("cpu"), Monitor(Progress(False))


def collocated(problem):
    return replace(problem._system, method="collocation")


def checked_jacobian(problem, mesh, damping=0.1):
    """The residuals are quadratic, so a central difference is exact."""
    discretisation = discretise(collocated(problem), mesh, CPU)
    values, change = (discretisation.restricted(randn(*discretisation.shape)) for _ in range(2))
    scaling = choose_scaling(values, discretisation.linearise(values), discretisation, None)
    jacobian, ahead, behind = (
        discretisation.jacobian(
            discretisation.linearise(values + sign * change * scaling.fields[:, None]), scaling
        )
        for sign in (0, 1, -1)
    )
    assert_near(jacobian.apply(change), (ahead.residual - behind.residual) / 2, 1e-12)
    dense = jacobian.apply(
        torch.eye(discretisation.unknowns).double().unflatten(1, discretisation.shape)
    ).T
    assert_near(jacobian.adjoint(ahead.residual).flatten(), dense.T @ ahead.residual, 1e-13)
    dense = discretisation.restricted(dense.unflatten(1, discretisation.shape)).flatten(1)
    normal = dense.T @ dense + damping**2 * torch.eye(discretisation.unknowns, dtype=torch.float64)
    found = discretisation.factorise(jacobian, damping, MONITOR).solve_normal(change[None])
    assert_near(found.flatten(), torch.linalg.solve(normal, change.flatten()), 1e-11)
    return jacobian


@pytest.mark.parametrize("x", [Fourier(4), Fourier(5), Chebyshev(5, 0, 2 * pi)])
@pytest.mark.parametrize(
    ("equation", "splits"),
    [
        (lambda s: (s.u_t + s.v * s.u_x - s.u_yy, s.v_t - s.u_xy * s.y), lambda _: {}),
        (
            lambda s: (s.u_t + s.v_x - s.u_yy, s.v_t - s.u_xy * s.y),
            lambda x: {1: "modes"} if x.periodic else {},
        ),
        (lambda s: (s.u_t - s.u * s.v, s.v_t - s.x * s.u), lambda _: {1: "nodes", 2: "nodes"}),
    ],
)
def test_jacobian_adjoint_and_factor(x, equation, splits):
    problem = pose(
        BOX,
        equation,
        (lambda s: (s.u - 1, s.v), START),
        (lambda s: s.u + s.v, WALLS),
        fields=("u", "v"),
    )
    mesh = Mesh.of_axes(domain_of(BOX), (Chebyshev(4, 0, 1), x, Chebyshev(3, 0, 1)))
    # Where it splits by nodes, the factor damps the values there, and not the coefficients.
    damping = 0.1 * ("nodes" not in splits(x).values())
    assert separable(checked_jacobian(problem, mesh, damping).grid_rows, mesh.bases) == splits(x)


@pytest.mark.parametrize(
    ("shape", "x"),
    [
        (None, Fourier(3)),
        (None, Piecewise(3, [0, 1, 2, 4, 2 * pi])),
        (Ball((3, 0.9), 0.4), Chebyshev(3, 0, 2 * pi)),
        (Polygon([(1, 0.4), (7, 0.4), (2, 3)]), Piecewise(3, [0, 1, 2, 4, 2 * pi])),
    ],
)
def test_the_same_on_cells(shape, x):
    domain = BOX if shape is None else BOX - shape
    problem = pose(
        domain,
        lambda s: (s.u_t + s.v * s.u_x - s.u_yy, s.v_t - s.u_xy * s.y),
        (lambda s: (s.u - 1, s.v), START),
        (lambda s: s.u_n + s.v, WALLS),
        fields=("u", "v"),
    )
    axes = Piecewise(2, [0, 0.3, 1]), x, Piecewise(3, [0, 0.4, 1])
    checked_jacobian(problem, Mesh.of_axes(domain_of(domain), axes))


@pytest.mark.parametrize("seed", range(3))
@pytest.mark.parametrize("is_fitted", [False, True])
def test_the_same_with_hanging_faces(is_fitted, seed):
    box, axes = Box(x=(-1, 1), y=(-1, 1)), [Chebyshev(5)] * 2
    domain = box - Ball((0.1, 0), 0.5) if is_fitted else box
    problem = pose(domain, lambda s: laplacian(s) + s.u * s.u_x, (lambda s: s.u_n + s.u, WALLS))
    mesh = (fitted_mesh if is_fitted else Mesh.of_axes)(domain_of(domain), axes)
    checked_jacobian(problem, scrambled(mesh, 3 - is_fitted, seed))


def native_terms(matrices, cells, rates, slopes):
    """An element in each of `cells`. If they are several, it is of the second of two fields."""
    counts, sizes = np.array([matrix.shape for matrix in matrices]).T
    sampler = extension.solver.Sampler(
        np.tile(sizes, (max(cells) + 1, 1)),
        cells,
        np.zeros((len(cells), len(sizes))),
        np.tile(counts, (len(cells), 1)),
        np.ones((len(cells), len(sizes))),
        [[matrix.numpy()] for matrix in matrices],
    )
    field = int(len(cells) > 1)
    term = field, [0] * len(sizes), slopes.flatten().numpy(), sampler
    return extension.solver.Terms(
        field + 1, [(sampler, [term], np.repeat(rates, counts.prod()), None)], 1
    )


@pytest.mark.parametrize("count", [1, 3])
@pytest.mark.parametrize(
    ("height", "width"),
    [(1, 1), (5, 3), (24, 24), (25, 25), (49, 48), (200, 77), (400, 300), (700, 620)],
)
@pytest.mark.parametrize("pattern", ["dense", "staircase", "zero columns", "equal columns"])
def test_the_native_qr(cpu_ops, count, height, width, pattern):
    matrix = randn(height, width) + 30 * torch.eye(height, width)
    matrix = {
        "dense": matrix,
        "staircase": matrix.triu(-5),
        "zero columns": matrix * (torch.arange(width) % 3 > 0),
        "equal columns": matrix[:, torch.arange(width) // 2] * (width > 1),
    }[pattern]
    # QR is indifferent to the columns' sizes, but damps a matrix that is singular.
    is_singular = pattern.endswith("columns")
    sizes = torch.logspace(-30, 30, width, dtype=torch.float64) ** (not is_singular)
    terms = native_terms([matrix * sizes], [0], [1.0], torch.ones(height))
    least, x = 0.5 if is_singular else 1e-40, randn(2, width)
    factor = extension.solver.Frontal(terms, np.ones(width, bool), 0.0, least)
    while factor.advance(count):
        pass
    found = torch.from_numpy(factor.solve((x * sizes).numpy(), count)) * sizes
    assert_near(
        found @ (matrix.T @ matrix) + least**2 * found,
        x,
        1e-10 if pattern == "equal columns" else 1e-13,
    )


@given(
    shape=st.lists(st.tuples(st.integers(1, 19), st.integers(1, 19)), min_size=1, max_size=3),
    count=st.sampled_from([1, 3]),
)
def test_native_terms_are_kronecker_products(cpu_ops, shape, count):
    (counts, sizes), matrices = zip(*shape, strict=True), [randn(*pair) for pair in shape]
    rates, slopes, cells = randn(2), randn(2, *counts), [2, 0]
    terms, x = (
        native_terms(matrices, cells, rates.numpy(), slopes),
        randn(4, 2, 3, *sizes, requires_grad=True),
    )
    expected = x[:, 1, cells]
    for matrix in matrices:
        expected = torch.tensordot(expected, matrix, ([2], [1]))
    expected = ((expected * slopes).flatten(2) * rates[:, None]).flatten(1)
    y = randn(*expected.shape)
    assert_near(
        torch.from_numpy(terms.apply(x.detach().flatten(1).numpy(), count)), expected, 1e-13
    )
    (gradient,) = torch.autograd.grad(expected, x, y)
    assert_near(torch.from_numpy(terms.adjoint(y.numpy(), count)), gradient.flatten(1), 1e-13)


@pytest.mark.parametrize(
    ("equation", "conditions"),
    [
        (lambda s: s.u_t + 3 * s.u_x, [(lambda s: s.u, {"x": 0})]),
        (lambda s: s.u_t + (2 + s.x * s.t) * s.u_x + s.u, [(lambda s: s.u, {"x": 0})]),
        (lambda s: s.u_tt - 4 * s.u_xx, [(lambda s: s.u, WALLS), (lambda s: s.u_t, START)]),
    ],
)
def test_the_banded_factor_leaves_few_iterations(equation, conditions):
    box = Box(t=(0, 1), x=(0, 1))
    problem = pose(box, equation, (lambda s: s.u, START), *conditions)
    mesh = Mesh.of_axes(domain_of(box), (Chebyshev(26, 0, 1), Chebyshev(24, 0, 1)))
    discretisation = discretise(problem._system, mesh, CPU).matrix_free()
    rows = discretisation.linearise(values := randn(*discretisation.shape))
    jacobian = discretisation.jacobian(rows, choose_scaling(values, rows, discretisation, None))
    factor = discretisation.factorise(jacobian, 0.0, MONITOR)
    assert isinstance(factor, BandedFactor)
    dense = jacobian.apply(
        torch.eye(discretisation.unknowns).double().unflatten(1, discretisation.shape)
    ).T
    product = factor.solve_normal((dense.T @ dense).unflatten(1, discretisation.shape)).flatten(1)
    sizes = torch.linalg.eigvals(product).abs()
    assert sizes.max() / sizes.min() < 100 < torch.linalg.cond(dense)


@pytest.mark.parametrize("rounds", [0, 1])
@pytest.mark.parametrize("is_mixed", [False, True])
def test_the_system_on_cells_is_square_unless_a_derivative_is_mixed(rounds, is_mixed):
    def equation(s):
        return laplacian(s) + s.u * (s.u_xy if is_mixed else s.u_x)

    problem = pose(box := Box(x=(0, 1), y=(0, 1)), equation, (lambda s: s.u + s.u_n, WALLS))
    mesh = Mesh.of_axes(domain_of(box), [Piecewise(8, [0, 0.3, 0.6, 1])] * 2)
    discretisation = discretise(collocated(problem), scrambled(mesh, rounds, 0, (8, 9)), CPU)
    spare = (
        sum(len(one.values) for one in discretisation.linearise(discretisation.constant(1)))
        - discretisation.used.sum()
    )
    assert spare > 0 if is_mixed else spare == 0
