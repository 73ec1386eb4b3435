"""Galerkin's matrix and its solvers, against calculus and dense algebra."""

from dataclasses import replace

import numpy as np
import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st
from oracle import assert_near, randn
from posing import WALLS, pose, scrambled

from bwler import Ball, Box, Chebyshev, Piecewise
from bwler.geometry._box import domain_of
from bwler.solver._monitor import Monitor, Progress
from bwler.solver._posing import compiled
from bwler.solver.discretise._points import natively
from bwler.solver.discretise._scaling import choose_scaling
from bwler.solver.factors import _sparse_lu
from bwler.solver.galerkin._blocks import continuous_on
from bwler.solver.galerkin._summed import FusedSum, PaddedSum
from bwler.solver.mesh._faces import faces
from bwler.solver.mesh._fitted import fitted_mesh
from bwler.solver.mesh._mesh import Mesh
from bwler.solver.mesh._products import as_product
from bwler.solver.schemes._galerkin import Galerkin

CPU, MONITOR = torch.device("cpu"), Monitor(Progress(False))
PLANE, CUBE = Box(x=(-1, 1), y=(-1, 1)), Box(x=(0, 1), y=(0, 2), z=(0, 3))
DOMAINS = {"line": Box(x=(0, 1)), "box": PLANE, "hole": PLANE - Ball((0.1, 0), 0.5), "solid": CUBE}
SEEDS = st.integers(0, 1000)


def random_mesh(name, seed, counts=(3, 7)):
    domain = domain_of(DOMAINS[name])
    axes = [Chebyshev(5, *ends) for ends in domain.ends]
    mesh = (fitted_mesh if name == "hole" else Mesh.of_axes)(domain, axes)
    return scrambled(mesh, 1 if name == "hole" else 2, seed, counts)


def on(mesh, problem):
    return Galerkin(replace(compiled(problem, "solve"), method="galerkin"), mesh, CPU)


def drifting(name):
    return pose(
        DOMAINS[name],
        lambda s: (s.div((2 + s.x) * s.grad(s.u)) + s.v * s.u_x, s.lap(s.v) - s.u * s.v),
        (lambda s: (s.u_n + s.u, s.v_n + s.v + s.u**2), WALLS),
        fields=("u", "v"),
    )


def continuous_function(space):
    continuous = continuous_on(space.layout)
    return natively(continuous.coefficients, randn(space.shape[0], continuous.width))


@settings(max_examples=12)
@given(name=st.sampled_from(["box", "solid"]), seed=SEEDS)
def test_the_functions_are_continuous_across_hanging_faces(name, seed):
    mesh = random_mesh(name, seed, (5, 6))
    x = mesh.padded(continuous_function(on(mesh, pose_laplace(name))))[0].numpy()
    between = faces(mesh)
    for cells, spans in zip(between.cells, between.spans, strict=True):
        values = []
        for cell, span in zip(cells, spans, strict=True):
            value = x[cell]
            for place in span @ [0.3, 0.7]:
                value = np.polynomial.chebyshev.chebval(place, value)
            values.append(value)
        assert values[0] == pytest.approx(values[1], abs=1e-12)


def pose_laplace(name, shift=0.0, condition=lambda s: s.u):
    return pose(DOMAINS[name], lambda s: s.lap(s.u) + shift * s.u, (condition, WALLS))


@settings(max_examples=12)
@given(name=st.sampled_from([*DOMAINS]), seed=SEEDS)
def test_the_jacobian_is_the_residuals_derivative(name, seed):
    """The residuals are quadratic, so a central difference is exact."""
    space = on(random_mesh(name, seed), drifting(name))
    values, change = continuous_function(space), continuous_function(space)
    jacobian = space.jacobian_at(values)
    ahead, behind = (
        jacobian.residual_of(space.linearise(values + sign * change * jacobian.units))
        for sign in (1, -1)
    )
    assert_near(jacobian.apply(change), (ahead - behind) / 2, 1e-11)
    assert (jacobian.adjoint(ahead) * change).sum() == pytest.approx(ahead @ jacobian.apply(change))


@settings(max_examples=12)
@given(name=st.sampled_from([*DOMAINS]), seed=SEEDS, own_factors=st.booleans())
def test_the_products_in_torch_and_in_the_extension_agree(cpu_ops, name, seed, own_factors):
    space = on(random_mesh(name, seed), drifting(name))
    parts = space.jacobian_at(continuous_function(space)).products
    if own_factors:
        parts = [x._replace(factors=x.factors * randn(3, len(x.factors)).numpy()) for x in parts]
    fused, padded = FusedSum(parts, space, 2), PaddedSum(parts, space, 2)
    x = randn(3, space.unknowns)
    assert_near(padded.apply(x), rows := fused.apply(x), 1e-12)
    assert_near(padded.adjoint(rows), fused.adjoint(rows), 1e-12)


@settings(max_examples=16)
@given(
    name=st.sampled_from([*DOMAINS]),
    seed=SEEDS,
    shift=st.sampled_from([None, 0.0, 17.0, 300.0]),
)
def test_the_sparse_lu_inverts_the_jacobian(cpu_ops, name, seed, shift):
    """With a shift it is symmetric, and with a large one it is indefinite."""
    problem = drifting(name) if shift is None else pose_laplace(name, shift, lambda s: s.u + s.u_n)
    space = on(random_mesh(name, seed, (3, 6 if name == "solid" else 9)), problem)
    jacobian = space.jacobian_at(continuous_function(space) / 10)
    assert jacobian.is_symmetric() == (shift is not None)
    factor = space.factorise(jacobian, 0.0, MONITOR)
    x = continuous_function(space)
    assert_near(factor.solve(rows := jacobian.apply(x)), x, 1e-7)
    assert_near(factor.solve_transposed(jacobian.adjoint(rows)), rows, 1e-7)


def test_a_symmetric_form_that_needs_pivots_gets_them(monkeypatch):
    """The shift is the eigenvalue of a cell's one bubble, so that its pivot vanishes."""
    tries = []
    factorised = _sparse_lu.factorised
    monkeypatch.setattr(_sparse_lu, "factorised", lambda *x: tries.append(x[-1]) or factorised(*x))
    mesh = Mesh.of_axes(domain_of(DOMAINS["line"]), [Piecewise(3, [0, 0.25, 0.75, 1])])
    space = on(mesh, pose_laplace("line", 40 + 1e-7, lambda s: s.u + s.u_n))
    jacobian = space.jacobian_at(space.constant(1))
    x = continuous_function(space)
    rows = jacobian.apply(x)
    factor = space.factorise(jacobian, 0.0, MONITOR)
    assert tries == [True, False]
    assert_near(factor.least_squares(jacobian, -rows, MONITOR, 1e-12).x, x, 1e-10)


@pytest.mark.parametrize("periodic", [(), "y"])
@pytest.mark.parametrize("condition", [lambda s: s.u, lambda s: s.u + 0.3 * s.u_n])
def test_fast_diagonalisation_is_exact_for_constant_coefficients(periodic, condition):
    box = Box(x=(0, 1), y=(0, 2), z=(0, 3), periodic=periodic)
    problem = pose(box, lambda s: s.u_xx + 2 * s.u_yy + 3 * s.u_zz - 4 * s.u, (condition, WALLS))
    axes = [Chebyshev(5, *ends) for ends in box.bounds.values()]
    mesh = as_product(scrambled(Mesh.of_axes(domain_of(box), axes), 2, 1), 1000)
    space = on(mesh, problem).matrix_free()
    rows = space.linearise(space.zeros())
    jacobian = space.jacobian(rows, choose_scaling(space.zeros(), rows, space, None))
    x = continuous_function(space)
    assert_near(space.factorise(jacobian, 0.0, MONITOR).solve(jacobian.apply(x)), x, 1e-9)


def iterations(panels, nodes, contrast):
    def equation(s):
        k = contrast ** ((3 * s.x + 2 * s.y).sin() * (2 * s.z).cos() / 2)
        return s.div(k * s.grad(s.u)) + 1

    box = Box(x=(0, 1), y=(0, 1), z=(0, 1))
    mesh = Mesh.of_axes(domain_of(box), [Piecewise(nodes, np.linspace(0, 1, panels + 1))] * 3)
    space = on(mesh, pose(box, equation, (lambda s: s.u - s.x, WALLS))).matrix_free()
    jacobian = space.jacobian_at(space.zeros())
    factor, products = space.factorise(jacobian, 0.0, MONITOR), []
    apply = jacobian.apply
    jacobian.apply = lambda x: products.append(1) or apply(x)
    factor.least_squares(jacobian, jacobian.residual, MONITOR, 1e-6)
    return len(products)


@pytest.mark.parametrize("contrast", [10, 1000])
def test_the_iterations_do_not_grow_with_the_cells_or_the_degree(contrast):
    counts = [iterations(*size, contrast) for size in ((3, 6), (7, 6), (3, 13))]
    assert max(counts) <= min(1.5 * counts[0], 6 * contrast ** (1 / 3) + 2)
