"""Blocks that follow a solid's boxes and prisms: those of a plane, stacked along the third axis."""

import itertools
from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np
from scipy.spatial import KDTree

from bwler.geometry._domain import Domain
from bwler.geometry._outline import Outline, outline
from bwler.geometry._paths import TERMS
from bwler.geometry._region import Region
from bwler.geometry._shapes import SNAP, Primitive
from bwler.geometry._swept import Swept
from bwler.solver._thresholds import PATIENCE
from bwler.solver.mesh._blocks import Spend, blocks_of
from bwler.solver.mesh._fitted import transfinite_of, with_cuts
from bwler.solver.mesh._transfinite import Transfinite
from bwler.solver.solids._surfaces import CannotFollowError, grid_of, series_of


def reach_in(region: Region) -> float:
    """Points that are closer than this are one."""
    return 8 * SNAP * max(map(abs, (*region.lower, *region.upper)))


def lines_in(region: Region, k: int, places: Sequence[float] | np.ndarray) -> np.ndarray:
    """The distinct places within the box along space axis k, with its two ends."""
    lower, upper = region.lower[k], region.upper[k]
    gap = PATIENCE * reach_in(region)
    inner = np.sort([x for x in places if lower + gap < x < upper - gap])
    return np.array([lower, *inner[np.diff(inner, prepend=lower) > gap], upper])


def boxes_between(lines: Sequence[np.ndarray]) -> tuple[np.ndarray, np.ndarray]:
    """The lower and the upper corners `(cells, 3)` of the cells of a grid."""
    ends = np.array([*itertools.product(*map(itertools.pairwise, lines))])
    return ends[..., 0], ends[..., 1]


def box_series(lower: np.ndarray, upper: np.ndarray) -> np.ndarray:
    series = np.zeros((2, 2, 2, 3))
    series[0, 0, :, :2] = (lower + upper)[:2] / 2
    series[0, 0, :, 2] = lower[2], upper[2]
    series[1, 0, :, 0], series[0, 1, :, 1] = (upper - lower)[:2] / 2
    return series


class _Patches(NamedTuple):
    """Parts of a plane's blocks. `spans` is `(patches, 2, 2)`, by axis."""

    mapping: Transfinite
    blocks: np.ndarray
    spans: np.ndarray

    def at(self, shares: np.ndarray) -> np.ndarray:
        """The points `(patches, ..., 2)` at the same shares `(..., 2)` of each."""
        flat = shares.reshape(-1, 2)
        local = self.spans[:, None, :, 0] + np.diff(self.spans)[:, None, :, 0] * flat
        x = self.mapping.points(self.blocks.repeat(len(flat)), local.reshape(-1, 2))
        return x.reshape(-1, *shares.shape)

    def halved(self, is_halved: np.ndarray, k: int) -> "_Patches":
        lower, upper = self.spans.copy(), self.spans[is_halved]
        lower[is_halved, k, 1] = upper[:, k, 0] = upper[:, k].mean(1)
        blocks = np.append(self.blocks, self.blocks[is_halved])
        return _Patches(self.mapping, blocks, np.vstack([lower, upper]))


class Plane(NamedTuple):
    """The plane across a solid's prisms.

    Attributes:
        axis: The space axis that they are swept along.
        periodic: Those of the plane's two axes that are.
    """

    region: Region
    axis: int
    periodic: Sequence[int]

    @classmethod
    def across(cls, domain: Domain, axis: int) -> "Plane":
        assert domain.region is not None
        others = np.delete(domain.space, axis)
        return cls(domain.region, axis, [j for j, k in enumerate(others) if k in domain.periodic])

    @property
    def box(self) -> np.ndarray:
        return np.delete([self.region.lower, self.region.upper], self.axis, 1)

    def _wrapped(self, x: np.ndarray) -> np.ndarray:
        x = x.reshape(-1, 2).copy()
        lower, upper = self.box
        for j in self.periodic:
            x[x[:, j] > upper[j] - reach_in(self.region), j] = lower[j]
        return x

    def _conforming(self, patches: _Patches) -> _Patches:
        """Halves the patches that have a neighbour's corner in the middle of a side."""
        square = np.array([*itertools.product((0.0, 1.0), repeat=2)])
        for k in itertools.cycle((0, 1)):
            corners = KDTree(self._wrapped(patches.at(square)))
            middles = patches.at(np.array([[(0.5, 0), (0.5, 1)], [(0, 0.5), (1, 0.5)]]))
            gaps = corners.query(self._wrapped(middles))[0].reshape(-1, 2, 2)
            if not (is_halved := (gaps < reach_in(self.region)).any(2)).any():
                break
            patches = patches.halved(is_halved[:, k], k)
        return patches

    def _seam_cuts(self, whole: Outline, corners: np.ndarray) -> list[list[float]]:
        """Where each edge at an end of a periodic axis lacks a vertex that the other end has."""
        reach = reach_in(self.region)
        cuts: list[list[float]] = [[] for _ in whole.edges]
        for j in self.periodic:
            is_on_seam = np.abs(corners[:, j, None] - self.box[:, j]).min(1) < reach
            places = np.sort(corners[is_on_seam, 1 - j])
            places = places[np.diff(places, prepend=-np.inf) > reach]
            for own, (_, _, path, labels, _) in zip(cuts, whole.edges, strict=True):
                first, last = ((z.imag, z.real)[j] for z in (path.start, path.end))
                if (j, 0) in labels or (j, 1) in labels:
                    shares = (places - first) / (last - first)
                    own += sorted(shares[np.abs(shares - 0.5) < 0.5 - reach / abs(last - first)])
        return cuts

    def _are_seams_matched(self, patches: _Patches) -> bool:
        corners = patches.at(np.array([*itertools.product((0.0, 1.0), repeat=2)])).reshape(-1, 2)
        reach = reach_in(self.region)
        for j in self.periodic:
            lower, upper = (
                corners[np.abs(corners[:, j] - x) < reach, 1 - j] for x in self.box[:, j]
            )
            is_close = np.abs(lower[:, None] - upper) < reach
            if not (is_close.any(0).all() and is_close.any(1).all()):
                return False
        return True

    def _patches(self, whole: Outline, spend: Spend) -> _Patches:
        for _ in range(PATIENCE):
            blocks = blocks_of(whole, spend)
            mapping = transfinite_of((0, 1), blocks)
            spans = np.tile([0.0, 1.0], (mapping.count, 2, 1))
            patches = self._conforming(_Patches(mapping, np.arange(mapping.count), spans))
            if self._are_seams_matched(patches):
                return patches
            whole = with_cuts(whole, self._seam_cuts(whole, mapping.corner_points.reshape(-1, 2)))
        raise CannotFollowError("no cells match at the two ends of a periodic axis")

    def _outline(
        self,
        prisms: Sequence[Swept],
        lines: Sequence[np.ndarray],
        depth_of_others: Sequence[Callable[[Primitive], float]],
    ) -> Outline:
        """It bounds what is in the domain at any height, with each base that ends or parts it."""
        region = self.region
        parts = {prism: prism.along(self.axis) for prism in prisms}
        levels = lines[self.axis]
        heights = (levels[:-1] + levels[1:]) / 2

        def combine(depth: Callable[[Primitive], np.ndarray]) -> np.ndarray:
            in_bases = {own: depth(parts[own][0]) for own in region.primitives if own in parts}
            ones = np.ones_like(depth(bases[0]))

            def at(height: float, of_others: Callable[[Primitive], float]) -> np.ndarray:
                def in_solid(shape: Primitive) -> np.ndarray:
                    if shape not in in_bases:
                        return of_others(shape) * ones
                    lower, upper = parts[shape][1]
                    return in_bases[shape] if lower < height < upper else -ones

                return np.minimum(region.combine(in_solid), np.inf * ones)

            return np.max([at(*pair) for pair in itertools.product(heights, depth_of_others)], 0)

        bases = [*dict.fromkeys(base for base, _ in parts.values())]
        inner = [
            base
            for prism, (base, (lower, upper)) in parts.items()
            if prism in region.inner or prism not in region.primitives or len(heights) > 1
        ]
        across = [x[1:-1].tolist() for k, x in enumerate(lines) if k != self.axis]
        lower, upper = self.box.tolist()
        return outline(lower, upper, bases, combine, [*dict.fromkeys(inner)], across)

    def stacked(
        self,
        prisms: Sequence[Swept],
        lines: Sequence[np.ndarray],
        depth_of_others: Sequence[Callable[[Primitive], float]],
        spend: Spend,
    ) -> list[np.ndarray]:
        """Gives each block's series.

        Args:
            lines: For each space axis, the planes that no block crosses.
            depth_of_others: The sides of the other shapes on which a part of the domain may lie.
        """
        patches = self._patches(self._outline(prisms, lines, depth_of_others), spend)
        blocks = []
        for series in map(series_of, patches.at(grid_of(TERMS + 2))):
            for ends in itertools.pairwise(lines[self.axis]):
                block = np.insert(np.stack([series, series], 2), self.axis, 0, -1)
                block[0, 0, :, self.axis] = ends
                blocks.append(block)
        return blocks
