"""Puts a motion together from what the walls, the shapes and the switches ask for."""

import functools
from collections import defaultdict
from collections.abc import Callable, Iterator, Sequence

import numpy as np
import torch
from torch import Tensor

from bwler._implicit import leaves_of
from bwler.geometry._outline import Label
from bwler.geometry._paths import TERMS
from bwler.geometry._shapes import Primitive, depth_in, graph_of, level_on, points_on, surface_of
from bwler.pde._jumps import SAME
from bwler.pde._substitutes import substituted
from bwler.solver._thresholds import GENERIC, HALF_DIGITS, MARGIN, NEGLIGIBLE, PATIENCE
from bwler.solver.mesh._bases import Basis, multiply
from bwler.solver.mesh._block_mapping import BlockMapping
from bwler.solver.mesh._fitted import faces_of
from bwler.solver.mesh._grid_function import GridFunction
from bwler.solver.mesh._mesh import Mesh
from bwler.solver.mesh._motion import Motion, Slide
from bwler.solver.mesh._ruled import Ruled
from bwler.solver.motion._borders import Border, OnBorders, go_together, on_blocks
from bwler.solver.motion._places import (
    Claim,
    matches,
    of_switches,
    relative_slope,
    settled,
    shifted_switches,
    stays_zero,
    zeros_of,
)
from bwler.solver.motion._plane import Blocks, Pin, Sides, blended
from bwler.solver.motion._solid import SolidBlocks
from bwler.solver.motion._switches import Crossings, OnFace
from bwler.solver.solids._scaffold import reach_in

TOUCHING = (
    "in the numbers of shapes or walls that just touch, or run along each other. The domain "
    "changes in one way as they part and in another as they overlap, so there is no derivative. "
    "Move them apart, or let them overlap clearly"
)
_TOO_FINE = (
    "in a tensor that changes a Curve too abruptly along one of its pieces. Split that piece into "
    "several"
)
_SEAM = "in a shape that crosses the end of a periodic axis. Shift the box so that it is clear"


class UnfollowedError(Exception):
    """No motion has the right derivatives. The argument completes "It cannot be differentiated"."""


def lines_of(meshes: Sequence[Mesh], k: int) -> np.ndarray:
    """The coordinates along axis k that no cell reaches across, with both ends."""
    if k in meshes[0].straight_axes:
        lower, upper = (
            np.concatenate([getattr(x, n)[:, k] for x in meshes]) for n in ("lower", "upper")
        )
    else:
        mapping = meshes[0].mapping
        assert isinstance(mapping, BlockMapping)
        x = mapping.on_grid(np.linspace(0, 1, 3))[..., mapping.axes.index(k)].reshape(
            mapping.count, -1
        )
        lower, upper = x.min(1), x.max(1)
    first, last = meshes[0].domain.ends[k]
    order = np.argsort(lower)
    lower, reached = lower[order][1:], np.maximum.accumulate(upper[order])[:-1]
    return np.array([first, *lower[reached < lower + NEGLIGIBLE * (last - first)], last])


class Builder:
    """
    Args:
        knots: For each axis, the coordinates in the chart of the planes that cells end on.
        handles: All that the residuals' switches depend on.
        base: The motion of a solution that is integrated on the mesh.

    Attributes:
        claims: By axis. At each knot, the first has its way.
    """

    def __init__(
        self,
        mesh: Mesh,
        knots: Sequence[np.ndarray],
        handles: Sequence[Tensor],
        base: Motion | None = None,
    ) -> None:
        self.mesh = mesh
        self.domain = mesh.domain
        self.knots = knots
        self.handles = handles
        self.base = base
        self.claims: dict[int, list[Claim]] = defaultdict(list)
        self._runs: list[OnFace] = []
        self._followed: dict[int, set[tuple[int, int, int]]] = defaultdict(set)
        self._pinned: dict[int, set[int]] = defaultdict(set)

    def add_switches(self, runs: Sequence[OnFace]) -> None:
        self._runs += runs
        for run in runs:
            for k, knots in enumerate(self.knots):
                for claim in of_switches(run, k, knots, self.handles):
                    self.claims[k].append(claim)
                    pairs = zip(claim.rows.tolist(), claim.knots.tolist(), strict=True)
                    self._followed[id(run)] |= {(row, k, knot) for row, knot in pairs}

    def unfollowed(self, run: OnFace, crossings: Crossings, moving: Sequence[bool]) -> set[int]:
        """The switches with a jump that no face goes along with. It is asked after `motion`."""
        rows = crossings.rows.tolist()
        is_followed = np.isin(rows, [*self._pinned[id(run)]])
        for k, knots in enumerate(self.knots):
            found = matches(self.domain, k, knots, crossings.points[:, k]).tolist()
            is_followed |= np.array(
                [
                    (row, k, knot) in self._followed[id(run)] if moving[row] else knot >= 0
                    for row, knot in zip(rows, found, strict=True)
                ],
                bool,
            )
        return set(crossings.rows[~is_followed].tolist())

    def shifts(self, k: int) -> tuple[Tensor, Tensor]:
        """Those of the knots, and by how much each claim is missed."""
        none = Claim(np.zeros(0, int), torch.zeros(0, dtype=torch.float64, device="cpu"))
        return settled([*self.claims[k], none], len(self.knots[k]))

    def do_claims_agree(self) -> bool:
        return all(
            stays_zero(gaps, torch.cat([x.shifts for x in self.claims[k]]), self.handles)
            for k in [*self.claims]
            if (gaps := self.shifts(k)[1]).requires_grad
        )

    def places(self, k: int) -> np.ndarray:
        """The knots in the domain."""
        stretch = self.domain.stretches.get(k)
        return self.knots[k] if stretch is None else stretch.to_axis(self.knots[k])

    def is_claimed(self, k: int) -> np.ndarray:
        claimed = [knot for claim in self.claims[k] for knot in claim.knots]
        return np.isin(np.arange(len(self.knots[k])), claimed)

    def slide(self, k: int, shifts: Tensor) -> Slide:
        """An infinite end is no knot of it."""
        first, last = ((k, side) in self.domain.infinite_ends for side in (0, 1))
        finite = slice(int(first), len(shifts) - last)
        return Slide(self.places(k)[finite], shifts[finite])

    def slides(self, device: torch.device) -> dict[int, Slide]:
        found = {k: self.slide(k, self.shifts(k)[0].to(device)) for k in self.mesh.straight_axes}
        return {k: x for k, x in found.items() if x.shifts.requires_grad and len(x.shifts)}

    # In curved blocks.

    @property
    def reach(self) -> float:
        assert self.domain.region is not None
        return reach_in(self.domain.region)

    def _block_points(self, shares: Sequence[float]) -> np.ndarray:
        mapping = self.mesh.mapping
        assert isinstance(mapping, BlockMapping)
        return mapping.on_grid(np.array(shares)).reshape(-1, len(mapping.axes))

    @functools.cached_property
    def sides(self) -> Sides:
        return Sides(self.mesh)

    def line(self, k: int, knot: int, shift: Tensor | None = None) -> Border:
        j = self.domain.space.index(k)
        place = self.knots[k][knot]
        return Border(
            lambda x: np.abs(x[:, j] - place) < SAME * np.ptp(self.domain.ends[k]),
            lambda numbers, x, _: x[:, j] if numbers is None else x[:, j] - numbers,
            shift if shift is not None and shift.requires_grad else None,
            is_flat=True,
        )

    def stays_straight(self, k: int, knot: int) -> bool:
        """Whether the base moves a line as a whole. Cells may also end on one just by chance."""
        points = self._block_points([0, GENERIC, 1 - GENERIC, 1])
        points = points[self.line(k, knot).holds(points)]
        if self.base is None or self.base.plane is None or not len(points):
            return True
        coeffs = self.base.plane.coeffs
        shifts = self.base.at(coeffs.new_tensor(self._in_domain(points))).shift(k)
        assert isinstance(shifts, Tensor)
        return relative_slope(shifts - shifts[0], coeffs, leaves_of([coeffs])) < HALF_DIGITS

    def _in_domain(self, points: np.ndarray) -> np.ndarray:
        """From points in space, to some with all the coordinates."""
        x = np.tile(np.mean(self.domain.ends, 1), (len(points), 1))
        x[:, self.domain.space] = points
        return x

    def _on_outline(self, border: Border, label: Label) -> Border:
        """In a solid, the cells follow the hidden parts of a shape too."""
        region = self.domain.region
        assert region is not None
        if self.domain.is_solid:
            return border
        edges = [edge for edge in region.outline.edges if label in edge.labels]
        return border._replace(
            holds=functools.partial(region.on_edges, reach=self.reach, edges=edges)
        )

    def shape(self, shape: Primitive, is_live: bool) -> Border:
        numbers = graph_of(shape) if is_live else None
        return Border(
            lambda x: np.abs(depth_in(shape, x)) < self.reach,
            functools.partial(level_on, shape),
            None if numbers is None else substituted(numbers),
        )

    def outline(self, shapes: Sequence[Primitive], is_live: bool) -> Iterator[Border]:
        """The walls, and the parts of the shapes that bound the domain."""
        for j, k in enumerate(self.domain.space):
            shifts = self.shifts(k)[0]
            for side in 0, 1:
                wall = self.line(k, -side, shifts[-side] if is_live else None)
                yield self._on_outline(wall, (j, side))
        for shape in shapes:
            yield self._on_outline(self.shape(shape, is_live), shape)

    def check_flush(self, shapes: Sequence[Primitive]) -> None:
        """Where a shape runs along a wall or another shape, the outline may have neither."""
        space = self.domain.space
        borders = [self.shape(shape, is_live=True) for shape in shapes]
        borders += [self.line(k, end, self.shifts(k)[0][end]) for k in space for end in (0, -1)]
        lower, upper = np.array(self.domain.ends)[list(space)].T
        reach = self.reach
        for shape, own in zip(shapes, borders, strict=False):
            if self.domain.is_solid:
                pairs = surface_of(shape, lower - reach, upper + reach, PATIENCE)[:, None]
            else:
                pairs = points_on(shape, [GENERIC, 1 - GENERIC])
            pairs = pairs[((pairs > lower - reach) & (pairs < upper + reach)).all((1, 2))]
            for other in (x for x in borders if x is not own and len(pairs)):
                is_flush = other.holds(pairs.reshape(-1, len(space))).reshape(len(pairs), -1).all(1)
                x = pairs[is_flush].reshape(-1, len(space))
                if len(x) and not go_together(own, other, x):
                    raise UnfollowedError(TOUCHING)

    def _pins(self, smooth: np.ndarray) -> Iterator[Pin]:
        domain = self.domain
        assert domain.region is not None
        x = self._in_domain(self.sides.vertices[smooth])
        for run in self._runs:
            faces = set(run.residual.faces if isinstance(run.face, Primitive) else [run.face])
            edges = [
                e for e in domain.region.outline.edges if faces & {*faces_of(domain, e.labels)}
            ]
            on = np.flatnonzero(domain.region.on_edges(x[:, domain.space], self.reach, edges))
            normals = run.random(len(on))[1]
            found = [zeros_of(run, k, x[on], normals)[:2] for k in domain.space if len(on)]
            rows, points = np.concatenate([np.zeros((2, 0), int), *found], 1)
            points, firsts = np.unique(points, return_index=True)
            if len(points) and (placed := run.at(x[on][points], normals)):
                self._pinned[id(run)] |= set(rows.tolist())
                level = functools.partial(
                    shifted_switches, run, placed[0], domain.space, rows=rows[firsts]
                )
                yield Pin(smooth[on][points], level)

    def _resolved(
        self,
        blocks: OnBorders,
        shifts_at: Callable[[int], Tensor],
        counts: Sequence[int],
        tol: float,
    ) -> Tensor:
        """The displacements `(parts, n, ..., n, axes)`, at the nodes that their slopes need."""
        inputs = [*blocks.inputs, *self.handles]
        # These may hold any shape at all.
        is_free = self.base or any(
            x.ndim > 2 or len(x.flatten()) > TERMS**2 // 4 for x in blocks.inputs
        )
        tested = leaves_of(inputs) if is_free else inputs
        for n in counts:
            shifts = shifts_at(n)
            coeffs = multiply(shifts.movedim(-1, 0), [Basis().analysis(n)] * (shifts.ndim - 2))
            is_last = np.indices(coeffs.shape[2:]).max(0) >= max(n - 3, 2)
            tails, others = (coeffs[:, :, torch.from_numpy(x)] for x in (is_last, ~is_last))
            if relative_slope(tails, others, tested) < max(tol, NEGLIGIBLE) / MARGIN:
                break
        else:
            raise UnfollowedError(_TOO_FINE)
        if not all(stays_zero(gaps, shifts, inputs) for gaps in blocks.gaps):
            raise UnfollowedError(TOUCHING)
        return shifts

    def _displacement(
        self, borders: Sequence[Border], tol: float, device: torch.device
    ) -> GridFunction:
        if isinstance(mapping := self.mesh.mapping, Ruled):
            solid = SolidBlocks(mapping, borders, self.base, self.reach)
            shifts = self._resolved(solid, solid.shifts, [4, *range(9, 2 * TERMS, 5)], tol)
            return on_blocks(self.mesh, shifts.movedim(-1, 0), device)
        blocks = Blocks(self.sides, borders, self.base, self.handles)
        at_vertices = blocks.vertex_shifts([*self._pins(blocks.smooth_vertices())])
        counts = [TERMS * m // 8 for m in (3, 5, 8, 12, 17, 24)]
        shifts = self._resolved(
            blocks, functools.partial(blocks.side_shifts, at_vertices), counts, tol
        )
        return blended(self.mesh, shifts, device)

    def _check_seams(self, motion: Motion) -> None:
        domain = self.domain
        like = motion.tensors[-1]
        for k in set(domain.space) & set(domain.periodic):
            vertices = self._block_points([0, 1])
            if len(on_seam := vertices[self.line(k, 0).holds(vertices)]):
                x = np.stack([self._in_domain(on_seam)] * 2)
                x[1, :, k] = domain.ends[k][1]
                below, above = (motion.at(like.new_tensor(y)) for y in x)
                gaps = [
                    torch.as_tensor(above.shift(j) - below.shift(j)) for j in domain.space if j != k
                ]
                if not stays_zero(torch.cat(gaps), like, self.handles):
                    raise UnfollowedError(_SEAM)

    def _moves(self, borders: Sequence[Border]) -> bool:
        is_carried = self.base is not None and self.base.plane is not None
        is_on_walls = any(x.operands for run in self._runs if run.face for x in run.example())
        return any(
            is_on_walls or border.numbers is not None or (is_carried and border.is_carried)
            for border in borders
        )

    def motion(
        self,
        slides: dict[int, Slide],
        of_blocks: Callable[[], Sequence[Border]],
        device: torch.device,
        tol: float,
    ) -> Motion | None:
        """`of_blocks` gives the borders, if the mesh has curved blocks."""
        borders = of_blocks() if self.mesh.follows_outline_of(self.domain) else []
        ends = {k: self.shifts(k)[0] for k in self.domain.periodic}
        periods = {k: (x[-1] - x[0]).to(device) for k, x in ends.items() if x.requires_grad}
        is_split = any(
            len(self.knots[k]) > 2 and self.shifts(k)[0].requires_grad for k in self.claims
        )
        has_jumps = is_split or bool(self.domain.region and self.domain.region.inner)
        if not self._moves(borders):
            return Motion(self.domain, slides, periods, None, has_jumps) if slides else None
        motion = Motion(
            self.domain, slides, periods, self._displacement(borders, tol, device), has_jumps
        )
        self._check_seams(motion)
        return motion
