"""Finds from their places how a solid's blocks join, and which of their faces bound it."""

import itertools

import numpy as np
from scipy.spatial import KDTree

from bwler.geometry._domain import Domain
from bwler.geometry._shapes import Face, Primitive, depth_in
from bwler.solver._thresholds import GENERIC
from bwler.solver.mesh._block_mesh import Connectivity
from bwler.solver.mesh._ruled import Ruled
from bwler.solver.solids._scaffold import reach_in
from bwler.solver.solids._surfaces import CannotFollowError


def in_cube(faces: np.ndarray, shares: np.ndarray, depth: float = 0.0) -> np.ndarray:
    """The coordinates `(faces, ..., 3)` in its block of the shares `(..., 2)` of each face.

    Face 6b + 2k + end is that of block b on which coordinate k is 0 or 1. `depth` is from there.
    """
    options = [
        np.insert(shares, k, abs(end - depth), -1) for k, end in itertools.product(range(3), (0, 1))
    ]
    return np.array(options, float)[faces % 6]


def on_faces(
    mapping: Ruled, faces: np.ndarray, shares: np.ndarray, depth: float = 0.0
) -> np.ndarray:
    """The points in space of `in_cube`."""
    local = in_cube(faces, shares, depth)
    blocks = (faces // 6).repeat(shares.size // 2)
    return mapping.points(blocks, local.reshape(-1, 3)).reshape(local.shape)


def probes() -> np.ndarray:
    """Some shares of a face. It lies on a surface if they all do."""
    return np.array([(GENERIC, GENERIC**2), (1 - GENERIC**2, 0.5), (GENERIC**3, 1 - GENERIC**3)])


def numbered(points: np.ndarray, reach: float) -> np.ndarray:
    """Gives points `(..., d)` that coincide one number."""
    flat = points.reshape(-1, points.shape[-1])
    firsts = [*map(min, KDTree(flat).query_ball_point(flat, reach))]
    return np.unique(firsts, return_inverse=True)[1].reshape(points.shape[:-1])


def partners(centres: np.ndarray, reach: float) -> np.ndarray:
    """For each face, the other one that has the same centre, or -1."""
    gaps, nearest = KDTree(centres).query(centres, 2)
    is_first_own = nearest[:, 0] == np.arange(len(centres))
    return np.where(gaps[:, 1] < reach, np.where(is_first_own, nearest[:, 1], nearest[:, 0]), -1)


def lie_on(shape: Primitive, x: np.ndarray, reach: float) -> np.ndarray:
    """Whether all the points `(faces, points, 3)` of each face lie on a shape's boundary."""
    return (np.abs(depth_in(shape, x.reshape(-1, 3))) < reach).reshape(x.shape[:2]).all(1)


class _Faces:
    """The faces of all the blocks."""

    def __init__(self, domain: Domain, mapping: Ruled) -> None:
        assert domain.region is not None
        self._domain = domain
        self._mapping = mapping
        self._reach = reach_in(domain.region)
        self.all = np.arange(6 * mapping.count)
        self._probes = on_faces(mapping, self.all, probes())
        self.on: dict[Face, np.ndarray] = {
            ((k, end),): (np.abs(self._probes[..., j] - domain.ends[k][end]) < self._reach).all(1)
            for (j, k), end in itertools.product(enumerate(domain.space), (0, 1))
        }
        self.seams = np.full(len(self.all), -1)
        self._shifts = np.zeros((len(self.all), 3))
        for j, k in enumerate(domain.space):
            if k in domain.periodic:
                self.seams[self.on[((k, 0),)] | self.on[((k, 1),)]] = k
                self._shifts[self.on[((k, 1),)], j] = np.ptp(domain.ends[k])

    def _wrapped(self, shares: np.ndarray) -> np.ndarray:
        return on_faces(self._mapping, self.all, shares) - self._shifts[:, None]

    def partners(self) -> np.ndarray:
        """Also notes those that lie on shapes. The two banks of a slit do not meet."""
        found = partners(self._wrapped(np.full((1, 2), 0.5))[:, 0], self._reach)
        behind = on_faces(self._mapping, self.all, probes()[0], GENERIC)
        touching = {x: lie_on(x, self._probes, self._reach) for x in self._domain.shapes}
        for shape, is_on in touching.items():
            sides = depth_in(shape, behind) > 0
            is_slit = is_on & (found >= 0) & (sides == sides[found]) & (self.seams < 0)
            found[is_slit] = -1
        self.on |= {shape: is_on & (found < 0) for shape, is_on in touching.items()}
        return found

    def orientations(self, leaders: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Gives `Connectivity.axes` and `spans`, where each sheet has its leader's coordinates."""
        corners = self._wrapped(np.array([*itertools.product((0.0, 1.0), repeat=2)]))
        gaps = np.linalg.norm(corners[leaders, :, None] - corners[:, None], axis=-1)
        origin, second, first, _ = gaps.argmin(2).T
        if (gaps.min(2) > self._reach).any():
            raise CannotFollowError("no cells fit between its shapes")
        is_swapped = (origin ^ first) == 1
        across = self.all % 6 // 2
        along = np.array([np.delete(range(3), k) for k in range(3)])[across]
        is_reversed = np.stack([origin & (origin ^ first), origin & (origin ^ second)], 1) > 0
        spans = np.where(is_reversed[..., None], [1.0, 0.0], [0.0, 1.0])
        return np.column_stack(
            [across, np.where(is_swapped[:, None], along[:, ::-1], along)]
        ), spans


def connectivity_of(domain: Domain, mapping: Ruled) -> Connectivity:
    """The blocks must meet face to face. It raises if one ends anywhere but on the boundary."""
    faces = _Faces(domain, mapping)
    others = faces.partners()
    is_on = np.stack([*faces.on.values()], 1)
    if ((others < 0) & (faces.seams >= 0)).any():
        raise CannotFollowError("the two ends of a periodic axis differ")
    if ((others < 0) & ~is_on.any(1)).any():
        raise CannotFollowError("no cells fit between its shapes")
    kinds, labels = np.unique(is_on, axis=0, return_inverse=True)
    labels = np.where(is_on.any(1), labels.ravel(), -1)
    leaders = np.where(others < 0, faces.all, np.minimum(faces.all, others))
    arrays = leaders, 1 * (leaders != faces.all), *faces.orientations(leaders), faces.seams, labels
    sheets, banks, axes, spans, seams, labels = (x.reshape(-1, 3, 2, *x.shape[1:]) for x in arrays)
    on_faces = [tuple(itertools.compress(faces.on, kind)) for kind in kinds]
    return Connectivity(sheets, banks, axes, spans, seams, labels, on_faces)
