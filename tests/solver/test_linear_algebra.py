"""The structured Jacobian and its factor, against finite differences and dense algebra."""

from math import pi

import pytest
import torch
from oracle import assert_near, randn
from posing import START, WALLS, pose

from bwler import Box, Chebyshev, Fourier
from bwler.solver._collocation import Collocation
from bwler.solver._jacobian import Jacobian
from bwler.solver._normal import NormalFactor
from bwler.solver._scaling import choose_scaling
from bwler.solver._splitting import Splitting, separable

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
    grid = Collocation(problem, (Chebyshev(4, 0, 1), x, Chebyshev(3, 0, 1)), torch.device("cpu"))
    values, change = randn(*grid.shape), randn(*grid.shape)
    rows = grid.linearise(values)
    scaling = choose_scaling(values, rows, grid.axes, None)
    jacobian = Jacobian(grid, rows, scaling)

    # The residuals are quadratic, so a central difference is exact.
    ahead, behind = (
        Jacobian(grid, grid.linearise(values + sign * change * jacobian.units), scaling).residual
        for sign in (1, -1)
    )
    assert_near(jacobian.apply(change), (ahead - behind) / 2, 1e-12)

    dense = jacobian.apply(torch.eye(grid.unknowns).double().unflatten(1, grid.shape)).T
    assert_near(jacobian.adjoint(ahead).flatten(), dense.T @ ahead, 1e-13)

    assert separable(jacobian.rows, grid.axes) == splits(x)
    factor = NormalFactor(jacobian, Splitting(2, grid.axes, splits(x)), damping=0.1)
    normal = dense.T @ dense + 0.01 * torch.eye(grid.unknowns, dtype=torch.float64)
    assert_near(factor(change[None]).flatten(), torch.linalg.solve(normal, change.flatten()), 1e-11)
