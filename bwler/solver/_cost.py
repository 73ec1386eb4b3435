"""A model of the seconds and the bytes that each piece of work takes on a laptop.

Budgets and choices go by this model and not by the clock, so that a result does not depend on how
fast or busy the machine is. Each function counts the calls, the passes over numbers and the
arithmetic that the work has. The rates of those were measured on two cores of an AMD Zen 3.
"""

from typing import NamedTuple

import numpy as np

# The seconds for a line of Python that calls torch or NumPy.
_CALL = 3e-5
# The seconds for one number in a pass that gathers, scales and scatters it.
_PASS = 3e-8
# The seconds for an operation in a blocked matrix product.
_FLOP = 2.5e-11
# The seconds to read a byte from memory.
_BYTE = 1.2e-10

# A factorisation of fewer seconds costs less than the Python around it.
TRIVIAL = 0.025
# A solve of fewer seconds may be repeated many times, or be made larger on mere suspicion.
CHEAP = 0.1
# A factorisation of more seconds is worth avoiding.
COSTLY = 0.4
# For a factor of more bytes than this, other things make room. It is 5% of the default `memory`.
LARGE = 2e8


class Cost(NamedTuple):
    """That of one factorisation, or of one matrix-free solve."""

    seconds: float
    bytes: float
    on_host: bool = False  # whether the bytes are the host's, wherever the tensors are

    def plus(self, other: "Cost") -> "Cost":
        return Cost(self.seconds + other.seconds, self.bytes + other.bytes, self.on_host)


def _seconds(calls: float = 0, passes: float = 0, flops: float = 0, size: float = 0) -> float:
    return calls * _CALL + passes * _PASS + flops * _FLOP + size * _BYTE


def arithmetic(flops: float) -> float:
    return _seconds(flops=flops)


def meshing(steps: int) -> float:
    """Steps of the mesher's loops over points, segments and triangles."""
    return _seconds(calls=steps / 3)


def searching_an_edge() -> float:
    """Looking for jumps along one edge of an outline."""
    return _seconds(calls=70)


def discretising(nodes: int = 0) -> float:
    """Placing a mesh's points and rows. In time stepping, the extension's tables count too."""
    return _seconds(calls=500, passes=330 * nodes)


def sampling(points: int) -> float:
    """Running a residual at points that are already placed."""
    return _seconds(passes=7 * points)


def first_state(numbers: int) -> float:
    """Finding an evolution's first state, which has so many numbers."""
    return _seconds(calls=330, passes=50 * numbers)


def newton_step(nodes: int) -> float:
    """A step of Gauss-Newton, without its linear solve."""
    return _seconds(calls=130, passes=10 * nodes)


def iteration(groups: int, rows: int) -> float:
    """Products with a Jacobian and its transpose, and a matrix-free preconditioner."""
    return _seconds(calls=5 * groups, passes=3.3 * rows)


def substitution(rows: int) -> float:
    """What a factorisation adds to an `iteration`."""
    return _seconds(passes=6.7 * rows)


def linearising_stages(groups: int, rows: int) -> float:
    return _seconds(calls=13 * groups, passes=4 * rows)


def stage_product(groups: int, rows: int) -> float:
    """A product with the Jacobian of a time step."""
    return _seconds(calls=2 * groups, passes=rows)


def applying(factor: Cost, calls: int = 1) -> float:
    """Applying the factor of a time step."""
    return _seconds(calls=calls, size=factor.bytes)


def nested_dissection(
    unknowns: np.ndarray, interfaces: np.ndarray, more_rows: np.ndarray, dims: int, share: float
) -> tuple[float, float]:
    """About the operations and the bytes of a multifrontal QR.

    Args:
        unknowns, interfaces: Each cell's own unknowns, and those on its faces.
        more_rows: The rows of each cell's front beyond its columns.
        dims: The axes along which there are several cells.
        share: That of the work on unions of cells which is left if the system is square.
    """
    width = unknowns + interfaces
    height = width + more_rows
    large_cells = interfaces.sum() ** 2 / (np.square(interfaces).sum() or 1) or 1
    first_cut = interfaces.sum() / 2 / (dims * large_cells ** (1 / dims))
    flops = 1.5 * (height * width * np.minimum(height, width)).sum() + share * 60 * first_cut**3
    size = 4 * (width * height).sum() + 16 * (width * height).max() + 300 * first_cut**2
    return flops, size


def sparse_qr(flops: float, size: float) -> Cost:
    return Cost(_seconds(calls=170, flops=flops, size=33 * size), size, on_host=True)


def dissected_lu(unknowns: np.ndarray, inner: np.ndarray, dims: int) -> tuple[float, float]:
    """About the operations and the entries of a multifrontal LU.

    Args:
        unknowns, inner: Each cell's unknowns, and those that it shares with no other.
        dims: The axes along which there are several cells.
    """
    shared = unknowns - inner
    large_cells = shared.sum() ** 2 / (np.square(shared).sum() or 1) or 1
    first_cut = shared.sum() / 2 / (dims * large_cells ** (1 / dims)) * (len(unknowns) > 1)
    flops = 2 / 3 * (unknowns**3 - shared**3).sum() + 15 * first_cut**3
    entries = (unknowns**2 - shared**2).sum() + 8 * first_cut**2 * np.log2(large_cells) / dims
    return flops, entries


def sparse_lu(flops: float, entries: float, working: float = 0) -> Cost:
    size = 8 * (entries + working)
    return Cost(_seconds(calls=50, flops=2 * flops, size=10 * size), size, on_host=True)


def tested_rows(unknowns: int) -> Cost:
    """Galerkin's integrands and their slopes, at as many points."""
    return Cost(_seconds(passes=20 * unknowns), 400 * unknowns)


def cholesky(flops: float, entries: int, others: float) -> Cost:
    """A factor with so many entries, which are assembled first, beside some `others`."""
    return Cost(_seconds(calls=100, flops=0.8 * flops, passes=entries / 2), 8 * (entries + others))


def banded_cholesky(unknowns: int, width: float) -> Cost:
    """With some twenty iterations."""
    band = unknowns * width
    return Cost(_seconds(calls=670, flops=1.3 * band * width, passes=2 * band), 32 * band, True)


def modal_solve(unknowns: int, terms: int, counts: tuple[int, ...]) -> Cost:
    """A hundred matrix-free iterations in one element with these node counts."""
    each = _seconds(calls=33, passes=3.3 * unknowns, flops=2.7 * unknowns * terms * sum(counts))
    return Cost(100 * each, 8 * (unknowns * (150 + 10 * terms) + 40 * sum(n * n for n in counts)))


def separable_solve(unknowns: int) -> Cost:
    """Some twenty iterations with fast diagonalisation."""
    return Cost(_seconds(passes=83 * unknowns), 1000 * unknowns)


def two_level_cycle(unknowns: int) -> float:
    """One iteration with the two-level preconditioner."""
    return _seconds(calls=20, passes=3 * unknowns)


def two_level_solve(unknowns: int) -> Cost:
    """Some twenty iterations, and as much again to set them up."""
    return Cost(40 * two_level_cycle(unknowns), 2000 * unknowns)


def two_level_stages(unknowns: int, stages: int) -> Cost:
    """Its bytes are mostly those of the iteration's vectors."""
    return Cost(two_level_cycle((10 + 3 * stages) * unknowns), 800 * stages * unknowns)


def diagonalised_stages(unknowns: int, stages: int) -> Cost:
    """Its bytes are those of the stages' values at the points, which each product passes over."""
    return Cost(_seconds(calls=100, passes=10 * unknowns), 80 * stages * unknowns)


def dense_inverse(size: int) -> Cost:
    return Cost(_seconds(calls=10, flops=4 * size**3), 8 * size**2)


def schur_blocks(flops: float, size: float) -> Cost:
    """Half of `size` is working memory, which the blocks' factorisations use in turn."""
    return Cost(_seconds(calls=50, flops=1.33 * flops), size / 2, on_host=True)


def complex_inverses(count: float, width: float) -> Cost:
    """Many small ones, which reach a twentieth of a large product's rate."""
    return Cost(_seconds(calls=20, flops=20 * count * width**3), 64 * count * width**2)
