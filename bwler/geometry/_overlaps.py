"""The pairs among many boxes that overlap, by a sweep along one axis."""

from collections.abc import Iterator

import numpy as np

# The pairs that are tried at once, which bounds the memory.
_BATCH = 200_000


def ranges(counts: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Lists every (i, j) with j below `counts[i]`, as two arrays."""
    owners = np.arange(len(counts)).repeat(counts)
    return owners, np.arange(len(owners)) - (counts.cumsum() - counts)[owners]


def _sweep(lower: np.ndarray, upper: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Sorts intervals by their start, and counts the later ones that each overlaps."""
    order = np.argsort(lower, kind="stable")
    ends = np.searchsorted(lower[order], upper[order], "right")
    return order, ends - np.arange(1, len(order) + 1)


def overlaps(lower: np.ndarray, upper: np.ndarray) -> Iterator[tuple[np.ndarray, np.ndarray]]:
    """Yields in batches the numbers i < j of the boxes `(n, dims)` that overlap or touch."""
    order, counts = min(map(_sweep, lower.T, upper.T), key=lambda sweep: sweep[1].sum())
    sides = [(low[order], high[order]) for low, high in zip(lower.T, upper.T, strict=True)]
    starts = np.flatnonzero(np.diff(counts.cumsum() // _BATCH)) + 1
    for places in np.split(np.arange(len(order)), starts):
        owners, offsets = ranges(counts[places])
        first = places[owners]
        second = first + 1 + offsets
        is_overlap = np.ones(len(first), bool)
        for low, high in sides:
            is_overlap &= (low[first] <= high[second]) & (low[second] <= high[first])
        i, j = order[first[is_overlap]], order[second[is_overlap]]
        yield np.minimum(i, j), np.maximum(i, j)
