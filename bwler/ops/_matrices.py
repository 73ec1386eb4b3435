"""Stored matrices with a structure that the CPU's kernels exploit, as calls that are made ready.

csrc/arguments.hpp describes each structure. All tensors here are contiguous, and of one dtype.
"""

import functools
import math
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from bwler._native import extension
from bwler._torch_internals import is_plain
from bwler.ops._memory import DTYPES

_CACHE_LINE = 64


class Folded(NamedTuple):
    blocks: Tensor
    parity: float
    is_nested: bool


class FormTerm(NamedTuple):
    matrix: Folded
    transposed: Folded
    given: Tensor
    out: Tensor
    adds: bool


def _addresses(x: Any) -> Any:
    if isinstance(x, tuple | list):
        return tuple(map(_addresses, x))
    return x.data_ptr() if isinstance(x, Tensor) else x


def _bound(name: str, like: Tensor, *args: Any) -> Callable[..., None]:
    """A kernel with its first arguments. It keeps their tensors alive."""
    kernel = getattr(getattr(extension.cpu, DTYPES[like.dtype]), name)
    call: Any = functools.partial(kernel, *_addresses(args))
    call.tensors = args
    return lambda *rest: call(*rest, torch.get_num_threads())


def _has_kernels(x: Tensor) -> bool:
    return x.is_cpu and x.dtype in DTYPES and is_plain(x)


def fold(matrix: np.ndarray) -> Tensor:
    """The blocks that act on u_j + u_{n-1-j} and on u_j - u_{n-1-j}."""
    height, half = ((size + 1) // 2 for size in matrix.shape)
    left, mirrored = matrix[:height, :half], matrix[:height, ::-1][:, :half]
    blocks = np.stack([left + mirrored, left - mirrored]) / 2
    if matrix.shape[1] % 2 == 1:
        blocks[0, :, -1] /= 2  # the middle node is its own mirror image
    return torch.from_numpy(np.ascontiguousarray(blocks, np.float64))


def folded_pair(matrix: Tensor) -> tuple[Folded, Folded] | None:
    """A matrix (points, nodes) and its transpose, if it commutes with reversal up to a sign."""
    if not _has_kernels(matrix) or min(matrix.shape) == 1:
        return None
    entries, (m, n) = matrix.double().numpy(), matrix.shape
    # The points are mirror images only to rounding, and a cardinal function's slope reaches n².
    rounding = torch.finfo(matrix.dtype).eps + 4 * math.ulp(1.0) * min(m, n) ** 2
    for parity in (1.0, -1.0):
        mirrored = parity * entries[::-1, ::-1]
        if abs(entries - mirrored).max() <= rounding * abs(entries).max():
            is_nested = m == 2 * n - 1 and bool(abs(entries[::2] - np.eye(n)).max() <= rounding)
            # Both come from one matrix, so each is exactly the other's transpose.
            kept = ((entries + mirrored) / 2)[slice(1, None, 2) if is_nested else slice(None)]
            there, back = (fold(x).to(matrix.dtype) for x in (kept, kept.T))
            return Folded(there, parity, is_nested), Folded(back, parity, is_nested)
    return None


def folded_product(matrix: Folded, given: Tensor, out: Tensor, adds: bool) -> Callable[[], None]:
    """From (outer, n, inner) to (outer, m, inner)."""
    return _bound("apply_folded", given, (*given.shape, given, out), matrix, out.shape[1], adds)


def _grouped(lines: Tensor) -> Tensor:
    """From (outer, m, inner) to (groups, m, lines)."""
    group, rows = _CACHE_LINE // lines.element_size(), lines.mT.flatten(0, 1)
    padded = torch.nn.functional.pad(rows, (0, 0, 0, -len(rows) % group))
    return padded.unflatten(0, (-1, group)).mT.contiguous()


def folded_form(
    k: int, sizes: Sequence[int], terms: Sequence[FormTerm], couplings: Sequence[Tensor | None]
) -> Callable[[], None]:
    """Along dimension k. There is a coupling for each pair of terms, on a grid of `sizes`."""
    outer, m, inner = math.prod(sizes[:k]), sizes[k], math.prod(sizes[k + 1 :])
    grouped = {id(x): _grouped(x.view(outer, m, inner)) for x in couplings if x is not None}
    like, pairs = terms[0].given, [grouped.get(id(x), 0) for x in couplings]
    return _bound("apply_form", like, outer, like.shape[k], m, inner, terms, pairs)


def low_rank_update(vectors: Tensor, factors: Tensor) -> Callable[[Tensor], Tensor]:
    """The map from x to x + vectorsᵀ diag(factors) vectors x, on any device."""
    if not _has_kernels(vectors):
        return lambda x: torch.addmv(x, vectors.T, factors * (vectors @ x))
    parts = vectors.contiguous(), factors.to(vectors).contiguous()
    kernel = _bound("apply_low_rank", vectors, *vectors.shape, *parts)
    kind = vectors.dtype, vectors.shape[1:], True

    def apply(x: Tensor) -> Tensor:
        if (x.dtype, x.shape, x.is_cpu) != kind or not x.is_contiguous():
            x = x.to(vectors).view(vectors.shape[1]).contiguous()
        out = torch.empty_like(x)
        kernel(x.data_ptr(), out.data_ptr())
        return out

    return apply
