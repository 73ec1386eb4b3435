"""The kernels for structured matrices and for CG, against dense algebra."""

import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from oracle import assert_near

from bwler.ops import _cg, _matrices

DTYPES = st.sampled_from([torch.float32, torch.float64])
SIZES, PARITIES = st.integers(2, 23), st.sampled_from([1, -1])


def mirrored(m, n, parity, dtype):
    """A random matrix that commutes with reversal. It is nested where it can be."""
    matrix = torch.randn(m, n, dtype=dtype)
    matrix = matrix + parity * matrix.flip(0, 1)
    if m == 2 * n - 1 and parity == 1:
        matrix[::2] = torch.eye(n)
    return matrix


@given(SIZES, SIZES | st.none(), PARITIES, st.integers(1, 9), st.integers(1, 70), DTYPES)
def test_a_folded_product(cpu_ops, n, m, parity, outer, inner, dtype):
    matrix = mirrored(m or 2 * n - 1, n, parity, dtype)
    pair = _matrices.folded_pair(matrix)
    assert pair[0].is_nested == (len(matrix) == 2 * n - 1 and parity == 1)
    for folded, dense in zip(pair, (matrix, matrix.T), strict=True):
        for adds in (False, True):
            out, given = (torch.randn(outer, size, inner, dtype=dtype) for size in dense.shape)
            expected = dense @ given + adds * out
            _matrices.folded_product(folded, given, out, adds)()
            assert_near(out, expected, 20 * torch.finfo(dtype).eps)


def test_other_matrices_are_not_folded():
    matrix = mirrored(7, 5, 1, torch.float64)
    matrix[1, 1] += 1e-10
    assert _matrices.folded_pair(matrix) is None


@given(SIZES, SIZES | st.none(), st.integers(1, 4), st.integers(1, 70), DTYPES, st.data())
def test_a_folded_form(cpu_ops, n, m, outer, inner, dtype, data):
    m, count = m or 2 * n - 1, data.draw(st.integers(1, 4))
    matrices = [mirrored(m, n, data.draw(PARITIES), dtype) for _ in range(count)]
    couplings = [
        torch.randn(outer, m, inner, dtype=dtype) if data.draw(st.booleans()) else None
        for _ in range(count**2)
    ]
    lines = torch.randn(outer, n, inner, dtype=dtype)
    expected = torch.zeros_like(lines)
    for k, coupling in enumerate(couplings):
        if coupling is not None:
            expected += matrices[k // count].T @ (coupling * (matrices[k % count] @ lines))
    terms = [
        _matrices.FormTerm(*_matrices.folded_pair(matrix), lines, lines, adds=k > 0)
        for k, matrix in enumerate(matrices)
    ]
    _matrices.folded_form(1, (outer, m, inner), terms, couplings)()
    assert_near(lines, expected, 50 * torch.finfo(dtype).eps)


@pytest.mark.parametrize(("rank", "size"), [(1, 1), (3, 5), (17, 70), (301, 1003)])
@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
def test_a_low_rank_update(cpu_ops, threads, rank, size, dtype):
    threads(3)
    vectors, factors = torch.randn(rank, size, dtype=dtype), torch.randn(rank, dtype=dtype)
    x = torch.randn(size, 2, dtype=dtype)[:, 0]
    found = _matrices.low_rank_update(vectors, factors)(x)
    expected = x + (vectors.double() @ x.double() * factors) @ vectors.double()
    assert_near(found, expected, 50 * torch.finfo(dtype).eps)


@pytest.mark.parametrize("size", [1, 7, 64, 203])
@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
@pytest.mark.parametrize("stride", [1, 2])  # which the kernels do not take
def test_cg_ends_at_the_solution(cpu_ops, size, dtype, stride):
    """A matrix with three eigenvalues needs three iterations."""
    diagonal, right = 1 + torch.arange(size, dtype=dtype) % 3, torch.randn(size, dtype=dtype)
    step, residual = torch.zeros(size * stride, dtype=dtype)[::stride], right.clone()
    direction, image, curvature = step, step, 0.0
    for _ in range(min(size, 3)):
        descent = residual.repeat_interleave(stride)[::stride]
        _cg.conjugate(descent, direction, image, curvature)
        direction, image = descent, diagonal * descent
        curvature, _, left = _cg.advance(direction, image, step, residual, 0.5, 4.0)
        assert left == pytest.approx(residual.norm().item(), 1e-5)
    assert_near(step, 4 * right / (diagonal + 0.5), 30 * torch.finfo(dtype).eps)
