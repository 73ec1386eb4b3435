"""The blocks that join spheres to the faces of a cavity or a core, along rays from the centre.

On the faces of a cube they are the cubed sphere of Sadourny (1972). A ball's inside has a small
copy of its cavity's cells in the middle.
"""

import functools
import itertools
import math
from collections.abc import Callable, Iterator, Sequence

import numpy as np

from bwler.geometry import Ball
from bwler.geometry._paths import SAMPLES, as_pairs
from bwler.solver._thresholds import HALF_DIGITS, ROUGH
from bwler.solver.mesh._ruled import Ruled
from bwler.solver.solids._cavities import TOO_CLOSE, Nest
from bwler.solver.solids._matching import in_cube, on_faces
from bwler.solver.solids._surfaces import CannotFollowError, fitted

# A ring of blocks ends at most this many times as far from the centre as it begins.
_RING_RATIO = 3.2

Warp = Callable[[np.ndarray], np.ndarray]


def samples() -> np.ndarray:
    """The shares of a face at which its place is checked."""
    return as_pairs(np.add.outer(SAMPLES, 1j * SAMPLES).ravel())


def heights(scaffold: Ruled, faces: np.ndarray, centre: np.ndarray) -> np.ndarray:
    """`(faces, samples)`: how far a face's tangent planes lie beyond a point, from its block."""
    local = in_cube(faces, samples())
    chart = np.zeros((local[..., 0].size, max(scaffold.axes) + 1))
    chart[:, scaffold.axes] = local.reshape(-1, 3)
    metric = scaffold.at((faces // 6).repeat(len(samples())), chart)
    normals = metric.normals(np.take(scaffold.axes, faces % 6 // 2).repeat(len(samples())))
    offsets = (metric.coordinates[:, scaffold.axes] - centre) * normals[:, scaffold.axes]
    return offsets.sum(1).reshape(len(faces), -1) * (2 * (faces % 2) - 1)[:, None]


def equal_angles(lines: Sequence[np.ndarray], centre: np.ndarray, distance: float) -> Warp:
    """Moves offsets from the centre between a grid's planes, so that they are seen at even angles.

    A smooth function on the sphere then takes a third fewer nodes (Ronchi and others, 1996).
    """

    def warp(offsets: np.ndarray) -> np.ndarray:
        knots = (x - c for x, c in zip(lines, centre, strict=True))
        angles = [
            np.interp(offsets[..., k], x, np.arctan(x / distance)) for k, x in enumerate(knots)
        ]
        return distance * np.tan(np.stack(angles, -1))

    return warp


class Shells:
    """The blocks of one nest.

    Args:
        faces: Those of the scaffold that bound its cavity or its core.
        warp: From the offsets of their points from the centre, to the directions of the spheres'.
        may_shift: Whether no plane through the centre is to be followed.
    """

    def __init__(
        self, nest: Nest, scaffold: Ruled, faces: np.ndarray, warp: Warp, may_shift: bool
    ) -> None:
        self._may_shift = may_shift
        self._nest = nest
        self._scaffold = scaffold
        self._faces = faces
        self._warp = warp
        offsets = on_faces(scaffold, faces, samples()) - nest.centre
        self._distances = np.linalg.norm(offsets, axis=-1)

    def _surfaces(self, face: int, shares: np.ndarray) -> np.ndarray:
        """The offsets from the centre, and the unit directions."""
        offsets = on_faces(self._scaffold, np.array([face]), shares)[0] - self._nest.centre
        rays = self._warp(offsets)
        return np.stack(
            [offsets / self._distances.max(), rays / np.linalg.norm(rays, axis=-1, keepdims=True)],
            -2,
        )

    def _copy_scale(self) -> float:
        """The corners of the cavity's copy lie at three quarters of the last ball's radius."""
        return 0.75 * self._nest.balls[-1].radius / self._distances.max()

    def _copy_centre(self) -> np.ndarray:
        """A point of a rule would lie at the centre, where radial data often have no slope."""
        ball = self._nest.balls[-1]
        return np.add(ball.centre, ball.radius * ROUGH * self._may_shift)

    def copy(self, series: np.ndarray) -> np.ndarray:
        """A cell of the cavity, shrunk into the last ball."""
        series = series.copy()
        series[0, 0] -= self._nest.centre
        series *= self._copy_scale()
        series[0, 0] += self._copy_centre()
        return series

    def layers(self) -> Iterator[list[np.ndarray]]:
        """Yields the blocks on each side of each sphere, from the outside in. A core has one."""
        nest = self._nest
        size = self._distances.max()
        surfaces = [fitted(functools.partial(self._surfaces, face)) for face in self._faces]

        def placed(
            centre: Sequence[float] | np.ndarray, scale: float, kind: int
        ) -> list[np.ndarray]:
            found = [scale * series[:, :, kind] for series in surfaces]
            for series in found:
                series[0, 0] += centre
            return found

        def sphere(ball: Ball) -> tuple[list[np.ndarray], float]:
            return placed(ball.centre, ball.radius, 1), ball.radius

        usual = self._distances.mean()
        scale = self._copy_scale()
        faces = placed(nest.balls[0].centre, size, 0), usual
        copies = placed(self._copy_centre(), scale * size, 0), scale * usual
        spheres = [*map(sphere, nest.balls)]
        walls = [*spheres, faces] if nest.contents else [faces, *spheres, copies]
        for (outer, far), (inner, near) in itertools.pairwise(walls):
            yield [x for pair in zip(inner, outer, strict=True) for x in _rings(*pair, far / near)]


def _rings(inner: np.ndarray, outer: np.ndarray, ratio: float) -> Iterator[np.ndarray]:
    """Parts the space between two surfaces, so that the rings' sizes grow geometrically."""
    count = max(math.ceil(math.log(ratio, _RING_RATIO)), 1)
    shares = [0.0, *((ratio ** (i / count) - 1) / (ratio - 1) for i in range(1, count)), 1.0]
    for pair in itertools.pairwise(shares):
        yield np.stack([(1 - share) * inner + share * outer for share in pair], 2)


def check_unfolded(mapping: Ruled) -> None:
    local = np.vstack([np.insert(samples(), 2, share, 1) for share in (0, 0.5, 1)])
    chart = np.zeros((mapping.count * len(local), max(mapping.axes) + 1))
    chart[:, mapping.axes] = np.tile(local, (mapping.count, 1))
    metric = mapping.at(np.arange(mapping.count).repeat(len(local)), chart)
    volumes = metric.determinants.reshape(mapping.count, -1)
    volumes = volumes * np.sign(volumes.sum(1, keepdims=True))
    if not (volumes.min(1) > HALF_DIGITS * volumes.max(1)).all():
        raise CannotFollowError(TOO_CLOSE)
