"""The Krylov-Schur method, and eigenvalues whose digits depend on it."""

from math import pi

import numpy as np
import pytest
from posing import LINE, WALLS, pose
from scipy.linalg import block_diag

from bwler import eigensolve
from bwler.solver.eigen._schur import dominant_subspace


def similar_to(blocks, rest, dtype=float):
    """A matrix with these blocks and eigenvalues, and the orthonormal basis that shows them."""
    form = block_diag(*blocks, np.diag(rest)).astype(dtype)
    draw = np.random.default_rng(1)
    noise = draw.normal(size=(2, *form.shape))
    basis = np.linalg.qr(noise[0] + 1j * noise[1] if dtype is complex else noise[0])[0]
    return basis @ form @ basis.conj().T, basis


def subspace(matrix, count, known=None):
    draw = np.random.default_rng(0)
    known = matrix[:, :0] if known is None else known
    start = draw.normal(size=len(matrix)).astype(matrix.dtype)
    return dominant_subspace(matrix.__matmul__, known, count, start, 1e-14, draw)


def assert_same_span(vectors, expected):
    assert vectors.shape == expected.shape
    assert np.abs(vectors @ vectors.conj().T - expected @ expected.conj().T).max() < 1e-12


@pytest.mark.parametrize("dtype", [float, complex])
@pytest.mark.parametrize("size", [2, 3, 4])
def test_a_jordan_blocks_subspace_has_all_its_digits(size, dtype):
    jordan = 2 * np.eye(size) + np.eye(size, k=1)
    matrix, basis = similar_to([jordan], np.linspace(-1, 1, 80), dtype)
    assert_same_span(subspace(matrix, size)[1], basis[:, :size])


def test_a_conjugate_pair_stays_together():
    matrix, basis = similar_to([[[6]], [[3, 4], [-4, 3]]], np.linspace(-4, 4, 80))
    moduli, vectors = subspace(matrix, 2)
    assert moduli == pytest.approx([6, 5, 5], rel=1e-13)
    assert_same_span(vectors, basis[:, :3])


def test_known_vectors_are_left_out():
    matrix, basis = similar_to([], 1 / np.arange(1, 60))
    moduli, vectors = subspace(matrix, 3, basis[:, :2])
    assert moduli == pytest.approx([1 / 3, 1 / 4, 1 / 5], rel=1e-13)
    assert_same_span(vectors, basis[:, 2:5])


@pytest.mark.parametrize("zeros", [0, 1, 50])
def test_there_are_no_more_vectors_than_the_rank(zeros):
    matrix, basis = similar_to([], [3, -2, *[0] * zeros])
    assert_same_span(subspace(matrix, 5)[1], basis[:, :2])
    assert not len(subspace(matrix, 1, basis[:, :2])[0])


@pytest.mark.rounding
def test_a_defective_eigenvalue_keeps_its_digits_however_the_rows_round():
    for factor in 1 + np.arange(10) / 11:

        def coupled(s, factor=factor):
            return factor * (s.u_xx + s.lam * s.u + s.v), factor * (s.v_xx + s.lam * s.v)

        problem = pose(LINE, coupled, (lambda s: (s.u, s.v), WALLS), fields=("u", "v"), guess=0)
        values = [mode.unknowns["lam"] for mode in eigensolve(problem, 2, tol=1e-11)]
        assert values == pytest.approx([pi**2, 4 * pi**2], rel=1e-11)


@pytest.mark.parametrize("guess", [-1e-12, -1e-9, -1.0, -1e3])
def test_a_negative_guess_of_any_size_finds_the_lowest_mode(guess):
    problem = pose(LINE, lambda s: s.u_xx + s.lam * s.u, (lambda s: s.u, WALLS), guess=guess)
    assert eigensolve(problem, tol=1e-10)[0].unknowns["lam"] == pytest.approx(pi**2, rel=1e-10)
