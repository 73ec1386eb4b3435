"""The extension's linear algebra for all the stages of a slab, against NumPy."""

import numpy as np
import pytest
import scipy.linalg
from hypothesis import given
from hypothesis import strategies as st

from bwler._native import extension

DRAW = np.random.default_rng(0)


def sampler(matrix):
    height, width = matrix.shape
    return extension.solver.Sampler([[width]], [0], [[0]], [[height]], [[1.0]], [[matrix]])


@given(stages=st.integers(1, 33), height=st.integers(1, 20), width=st.integers(1, 20))
def test_each_stage_has_its_own_coefficients(cpu_ops, stages, height, width):
    matrix, a = DRAW.normal(size=(height, width)), DRAW.normal(size=(stages, height))
    points = sampler(matrix)
    terms = extension.solver.Terms(
        1, [(points, [(0, [0], a, points)], np.ones(height), None)], stages
    )
    x, y = DRAW.normal(size=(stages, width)), DRAW.normal(size=(stages, height))
    np.testing.assert_allclose(terms.apply(x, 1), a * (x @ matrix.T), atol=1e-13)
    np.testing.assert_allclose(terms.adjoint(y, 1), (a * y) @ matrix, atol=1e-13)


@pytest.mark.parametrize("threads", [1, 3])
@pytest.mark.parametrize(("stages", "size", "depth"), [(2, 1, 1), (6, 7, 1), (16, 9, 2)])
def test_the_schur_factor_inverts_a_sum_of_kronecker_products(
    cpu_ops, stages, size, depth, threads
):
    matrices = [np.eye(size) + DRAW.normal(size=(size, size)) / 20 for _ in range(depth + 1)]
    half = DRAW.normal(size=(stages, stages))
    time = 3 * np.eye(stages) + half - half.T + half / 100  # with no real eigenvalue
    own = [(q, [0], np.ones(size), sampler(matrix)) for q, matrix in enumerate(matrices)]
    terms = extension.solver.Terms(depth + 1, [(own[0][3], own, np.ones(size), None)], 1)
    factor = extension.solver.Schur(terms, 1, *scipy.linalg.schur(time), np.ones(size, bool), 1e-40)
    while factor.advance(threads):
        pass
    whole = sum(np.kron(np.linalg.matrix_power(time, q), a) for q, a in enumerate(matrices))
    b = DRAW.normal(size=(stages, size))
    np.testing.assert_allclose(whole @ factor.apply(b, threads).ravel(), b.ravel(), atol=1e-11)
    np.testing.assert_allclose(whole.T @ factor.adjoint(b, threads).ravel(), b.ravel(), atol=1e-11)


@given(size=st.integers(1, 30))
def test_gmres_has_the_least_residual_in_its_krylov_space(size):
    matrix = np.eye(size) + DRAW.normal(size=(size, size)) / size
    gmres, powers = extension.solver.Gmres(b := DRAW.normal(size=size)), [b]
    for _ in range(min(size, 4)):
        norm = gmres.extend(matrix @ gmres.last())
        powers.append(matrix @ powers[-1])
        images = np.stack(powers[1:], 1)
        least = np.linalg.norm(images @ np.linalg.lstsq(images, b, rcond=None)[0] - b)
        assert norm == pytest.approx(least, abs=1e-9)
        assert np.linalg.norm(matrix @ gmres.solution() - b) == pytest.approx(least, abs=1e-9)
