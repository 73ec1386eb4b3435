"""The blocks of a solid: a scaffold that follows its boxes and prisms, with its balls in it."""

import contextlib
from collections.abc import Callable, Sequence

import numpy as np

from bwler.geometry import Ball
from bwler.geometry._domain import Domain
from bwler.geometry._shapes import Primitive, bounds_of, depth_in
from bwler.geometry._swept import Swept
from bwler.solver import _cost
from bwler.solver._thresholds import GENERIC, MOST_CELLS
from bwler.solver.mesh._blocks import Spend
from bwler.solver.mesh._ruled import Ruled
from bwler.solver.solids._cavities import TOO_CLOSE, Grid, Nest, enclosure_of, nests_of
from bwler.solver.solids._matching import on_faces, partners
from bwler.solver.solids._scaffold import Plane, box_series, boxes_between, lines_in, reach_in
from bwler.solver.solids._shells import Shells, Warp, check_unfolded, equal_angles, heights, samples
from bwler.solver.solids._surfaces import CannotFollowError

# Positive or negative, for the side of each ball that some place is on.
BallSides = Callable[[Primitive], float]


def _ball_sides(nest: Nest, count: int) -> BallSides:
    """For the place within so many of a nest's balls, beside the next sphere or the last one."""

    def side(ball: Primitive) -> float:
        assert isinstance(ball, Ball)
        if ball in nest.balls:
            return 1.0 if nest.balls.index(ball) < count else -1.0
        return float(depth_in(ball, nest.centre[None])[0]) if ball not in nest.contents else -1.0

    return side


class _Builder:
    """`breaks` has for each space axis the planes that cells should end on."""

    def __init__(self, domain: Domain, breaks: Sequence[Sequence[float]], spend: Spend) -> None:
        assert domain.region is not None
        self._domain = domain
        self._region = region = domain.region
        self._spend = spend
        self._breaks = breaks
        self._reach = reach_in(region)
        shapes = [*dict.fromkeys([*region.primitives, *region.inner])]
        self._prisms = [shape for shape in shapes if isinstance(shape, Swept)]
        self._nests = nests_of(region, shapes)

    def _mapping(self, blocks: Sequence[np.ndarray]) -> Ruled:
        self._spend(_cost.meshing(30 * len(blocks)))
        return Ruled.of(
            self._domain.space, blocks, np.array([self._region.lower, self._region.upper])
        )

    def _lines(self, k: int, prisms: Sequence[Swept]) -> np.ndarray:
        ends = [x for prism in prisms for x in bounds_of(prism)[:, k]]
        return lines_in(self._region, k, [*self._breaks[k], *ends])

    def _on_a_grid(self) -> tuple[list[np.ndarray], list[np.ndarray], Sequence[np.ndarray]]:
        """Gives the scaffold, each nest's cells in it, and its planes."""
        lines = [self._lines(k, self._prisms) for k in range(3)]
        if np.prod([len(x) - 1 for x in lines]) > MOST_CELLS:
            raise CannotFollowError("its boxes are too many")
        grid = Grid(self._region, lines, self._nests)
        blocks = [*map(box_series, *boxes_between(grid.lines))]
        return blocks, [*map(grid.cells_of, self._nests)], grid.lines

    def _stacked(
        self, axis: int
    ) -> tuple[list[np.ndarray], list[np.ndarray], Sequence[np.ndarray]]:
        region, nests = self._region, self._nests
        enclosures = [enclosure_of(nest, nests, region, self._prisms, axis) for nest in nests]
        prisms = [*self._prisms, *enclosures]
        lines = [self._lines(k, prisms if k == axis else ()) for k in range(3)]
        sides = [_ball_sides(x, count) for x in nests for count in range(len(x.balls) + 1)]
        middle = np.mean([region.lower, region.upper], 0, keepdims=True)
        sides = sides or [lambda ball: float(depth_in(ball, middle)[0])]
        blocks = Plane.across(self._domain, axis).stacked(prisms, lines, sides, self._spend)
        centres = self._centres(self._mapping(blocks))
        return blocks, [depth_in(enclosure, centres) > 0 for enclosure in enclosures], ()

    @staticmethod
    def _centres(mapping: Ruled) -> np.ndarray:
        return mapping.on_grid(np.array([GENERIC])).reshape(-1, 3)

    def _kinds(self, centres: np.ndarray, nest: Nest, count: int) -> np.ndarray:
        """`(cells, 1 + materials)`: whether each is in the domain, and in each inner prism."""
        sides = _ball_sides(nest, count)

        def depth(shape: Primitive) -> np.ndarray:
            is_ball = isinstance(shape, Ball)
            return np.full(len(centres), sides(shape)) if is_ball else depth_in(shape, centres)

        is_kept = np.minimum(self._region.combine(depth), np.ones(len(centres))) > 0
        return np.stack([is_kept, *(is_kept & (depth(x) > 0) for x in self._region.inner)], 1)

    def _are_on_rays(self, scaffold: Ruled, faces: np.ndarray, nest: Nest) -> np.ndarray:
        """Whether each face lies in a plane through the centres, as a plane of symmetry does."""
        found = np.ones(len(faces), bool)
        for ball in nest.balls if len(faces) else ():
            found &= (np.abs(heights(scaffold, faces, np.array(ball.centre))) < self._reach).all(1)
        return found

    def _around(
        self, scaffold: Ruled, cells: np.ndarray, nest: Nest
    ) -> tuple[np.ndarray, list[bool]]:
        """Gives the faces that a nest's blocks stand on, and whether each layer is in the domain.

        No other boundary may pass through the cells that give way, unless it runs along the rays.
        """
        faces = np.arange(6 * scaffold.count)
        others = partners(on_faces(scaffold, faces, np.full(2, 0.5)), self._reach)
        centres = self._centres(scaffold)
        kinds = [self._kinds(centres, nest, count) for count in range(len(nest.balls) + 1)]
        yields = ~cells if nest.contents else cells
        is_within = yields[faces // 6] & yields[others // 6] & (others >= 0)
        is_border = (np.hstack(kinds)[faces // 6] != np.hstack(kinds)[others // 6]).any(1)
        if not self._are_on_rays(scaffold, faces[is_within & is_border], nest).all():
            raise CannotFollowError(TOO_CLOSE)
        if nest.contents and kinds[0][:, 0].any():
            raise CannotFollowError(f"{nest.balls[0]} holds several shapes, and is not the domain")
        outer = faces[cells[faces // 6] & ~(cells[others // 6] & (others >= 0))]
        outer = outer[~self._are_on_rays(scaffold, outer, nest)]
        x = on_faces(scaffold, outer, samples())
        gaps = (np.linalg.norm(x - nest.centre, axis=-1) - nest.radius) * (
            -1 if nest.contents else 1
        )
        if (
            not len(outer)
            or min(gaps.min(), heights(scaffold, outer, nest.centre).min()) < -self._reach
        ):
            raise CannotFollowError(TOO_CLOSE)
        if nest.contents:
            self._check_within_box(nest)
        return outer, [
            bool(kind[:, 0].any() if nest.contents else kind[cells, 0].any()) for kind in kinds
        ]

    def _check_within_box(self, nest: Nest) -> None:
        gaps = np.array([nest.centre - self._region.lower, self._region.upper - nest.centre])
        if ((np.abs(gaps) > self._reach) & (gaps < nest.radius - self._reach)).any():
            raise CannotFollowError(TOO_CLOSE)

    def _set_in(
        self,
        blocks: Sequence[np.ndarray],
        scaffold: Ruled,
        cells: np.ndarray,
        nest: Nest,
        lines: Sequence[np.ndarray],
    ) -> list[np.ndarray]:
        """The blocks of a nest. Even angles are given up if they fold any."""
        faces, are_kept = self._around(scaffold, cells, nest)
        if not nest.contents:
            self._check_within_box(nest)

        own = np.flatnonzero(cells.repeat(6))
        may_shift = not self._are_on_rays(scaffold, own, nest).any()

        def with_warp(warp: Warp) -> list[np.ndarray]:
            shells = Shells(nest, scaffold, faces, warp, may_shift)
            pairs = zip(shells.layers(), are_kept[bool(nest.contents) :], strict=True)
            found = [block for layer, is_kept in pairs if is_kept for block in layer]
            if found:
                check_unfolded(self._mapping(found))
            if are_kept[-1] and not nest.contents:
                found += [shells.copy(blocks[cell]) for cell in np.flatnonzero(cells).tolist()]
            return found

        if lines:
            distance = heights(scaffold, faces, nest.centre).mean()
            with contextlib.suppress(CannotFollowError):
                return with_warp(equal_angles(lines, nest.centre, distance))
        return with_warp(lambda offsets: offsets)

    def mapping(self) -> Ruled:
        axes = {prism.axis for prism in self._prisms if not prism.is_box}
        if len(axes) > 1:
            raise CannotFollowError("its prisms lie along different axes")
        blocks, cells, lines = self._stacked(*axes) if axes else self._on_a_grid()
        scaffold = self._mapping(blocks)
        yielding = np.zeros(len(blocks), int)
        added = []
        for nest, own in zip(self._nests, cells, strict=True):
            yielding += ~own if nest.contents else own
            added += self._set_in(blocks, scaffold, own, nest, lines)
        if (yielding > 1).any():
            raise CannotFollowError(TOO_CLOSE)
        blocks = [*(blocks[cell] for cell in np.flatnonzero(yielding == 0)), *added]
        is_kept = self._region.depth(self._centres(self._mapping(blocks))) > 0
        return self._mapping([blocks[i] for i in np.flatnonzero(is_kept)])


def blocks_of_solid(domain: Domain, breaks: Sequence[Sequence[float]], spend: Spend) -> Ruled:
    """They meet face to face. It raises `CannotFollowError` if the shapes allow none."""
    return _Builder(domain, breaks, spend).mapping()
