"""The structured Jacobian and its factor, against finite differences and dense algebra."""

from math import pi

import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from oracle import assert_near, randn
from posing import START, WALLS, pose

from bwler import Ball, Box, Chebyshev, Fourier, Piecewise, Polygon
from bwler.solver.discretise._collocation import Collocation
from bwler.solver.discretise._jacobian import Jacobian, single
from bwler.solver.discretise._scaling import choose_scaling
from bwler.solver.discretise._terms import Group, Product, SparseQR, Terms
from bwler.solver.linear._normal import NormalFactor
from bwler.solver.linear._splitting import Splitting, separable

BOX = Box(t=(0, 1), x=(0, 2 * pi), y=(0, 1), periodic="x")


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
    grid = Collocation(
        problem._system, (Chebyshev(4, 0, 1), x, Chebyshev(3, 0, 1)), torch.device("cpu")
    )
    values, change = randn(*grid.shape), randn(*grid.shape)
    rows = grid.linearise(values)
    scaling = choose_scaling(values, rows, grid, None)
    jacobian = Jacobian(grid, rows, scaling)

    # The residuals are quadratic, so a central difference is exact.
    ahead, behind = (
        Jacobian(grid, grid.linearise(values + sign * change * jacobian.units), scaling).residual
        for sign in (1, -1)
    )
    assert_near(jacobian.apply(change), (ahead - behind) / 2, 1e-12)

    dense = jacobian.apply(torch.eye(grid.unknowns).double().unflatten(1, grid.shape)).T
    assert_near(jacobian.adjoint(ahead).flatten(), dense.T @ ahead, 1e-13)

    assert separable(single(jacobian.rows), grid.axes) == splits(x)
    factor = NormalFactor(jacobian, Splitting(2, grid.axes, splits(x)), damping=0.1)
    normal = dense.T @ dense + 0.01 * torch.eye(grid.unknowns, dtype=torch.float64)
    assert_near(factor(change[None]).flatten(), torch.linalg.solve(normal, change.flatten()), 1e-11)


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
    grid = Collocation(problem._system, axes, torch.device("cpu"))
    values, change = randn(*grid.shape), randn(*grid.shape)
    scaling = choose_scaling(values, grid.linearise(values), grid, None)
    jacobian, ahead, behind = (
        Jacobian(
            grid,
            grid.linearise(values + sign * change * scaling.fields.view(2, 1, 1, 1, 1)),
            scaling,
        )
        for sign in (0, 1, -1)
    )
    assert_near(jacobian.apply(change), (ahead.residual - behind.residual) / 2, 1e-12)
    dense = jacobian.apply(torch.eye(grid.unknowns).double().unflatten(1, grid.shape)).T
    assert_near(jacobian.adjoint(ahead.residual).flatten(), dense.T @ ahead.residual, 1e-13)
    normal = dense.T @ dense + 0.01 * torch.eye(grid.unknowns, dtype=torch.float64)
    found = SparseQR(jacobian.native, grid.mesh.index, 0.1, 1e-14)(change[None])
    assert_near(found.flatten(), torch.linalg.solve(normal, change.flatten()), 1e-11)


@pytest.mark.parametrize("count", [1, 3])
@pytest.mark.parametrize(
    ("height", "width"),
    [(1, 1), (5, 3), (24, 24), (25, 25), (49, 48), (200, 77), (400, 300), (700, 620)],
)
@pytest.mark.parametrize("pattern", ["dense", "staircase", "zero columns"])
def test_the_native_qr(cpu_ops, threads, count, height, width, pattern):
    threads(count)
    matrix = randn(height, width) + 30 * torch.eye(height, width)
    matrix = {
        "dense": matrix,
        "staircase": matrix.triu(-5),
        "zero columns": matrix * (torch.arange(width) % 3 > 0),
    }[pattern]
    # QR is indifferent to the columns' sizes, but damps a matrix that is singular.
    is_singular = pattern == "zero columns"
    sizes = torch.logspace(-30, 30, width, dtype=torch.float64) ** (not is_singular)
    product = Product(0, torch.ones(1, dtype=torch.float64), [matrix * sizes])
    terms = Terms((1, 1, width), [Group((1, height), [[0]], None, [(0, None, product)])])
    least, x = 0.5 if is_singular else 1e-40, randn(2, width)
    found = SparseQR(terms, [[0]], 0.0, least)((x * sizes)[:, None, None])[:, 0, 0] * sizes
    assert_near(found @ (matrix.T @ matrix) + least**2 * found, x, 1e-13)


@given(
    shape=st.lists(st.tuples(st.integers(1, 19), st.integers(1, 19)), min_size=1, max_size=3),
    count=st.sampled_from([1, 3]),
)
def test_native_terms_are_kronecker_products(cpu_ops, threads, shape, count):
    threads(count)
    (counts, sizes), matrices = zip(*shape, strict=True), [randn(*pair) for pair in shape]
    rates, slopes, cells = randn(2), randn(2, *counts), [2, 0]
    group = Group((2, *counts), [cells], None, [(1, slopes, Product(0, rates, matrices))])
    terms, x = Terms((2, 3, *sizes), [group]), randn(4, 2, 3, *sizes, requires_grad=True)
    expected = x[:, 1, cells]
    for matrix in matrices:
        expected = torch.tensordot(expected, matrix, ([2], [1]))
    expected = ((expected * slopes).flatten(2) * rates[:, None]).flatten(1)
    y = randn(*expected.shape)
    assert_near(terms.apply(x.detach(), y.shape), expected, 1e-13)
    assert_near(terms.adjoint(y), torch.autograd.grad(expected, x, y)[0], 1e-13)
