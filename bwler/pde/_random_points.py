"""Random points of a residual's faces, at which to try it."""

import torch
from torch import Tensor

from bwler.axes._axis import EXACT
from bwler.geometry._domain import Domain
from bwler.geometry._shapes import Face, Primitive, fixed
from bwler.pde._residual import Residual

# The points that are drawn, to find some that `where` keeps.
_CANDIDATES = 512

# Points `(count, axes)`, and the normals there if they are on a shape.
Points = tuple[Tensor, Tensor | None]


def random_points(box: Domain, face: Face, count: int, generator: torch.Generator) -> Points:
    ends = torch.tensor(box.ends, **EXACT)
    shares = torch.rand(len(ends), count, generator=generator, **EXACT).T
    points = (ends[:, 0] + (ends[:, 1] - ends[:, 0]) * shares).contiguous()
    for k, side in fixed(face):
        points[:, k] = ends[k, side]
    if box.region is None:
        return points, None
    cover, normals = map(torch.from_numpy, box.cover(face, 8))
    chosen = (torch.rand(count, generator=generator, **EXACT) * len(cover)).long()
    points[:, box.space] = cover[chosen]
    return points, normals[chosen] if isinstance(face, Primitive) else None


def kept_points(residual: Residual, box: Domain, face: Face, count: int) -> Points | None:
    """Random points of a face that `where` keeps, if it keeps any. Some may be repeated."""
    drawn = count if residual.where is None else max(count, _CANDIDATES)
    points, normals = random_points(box, face, drawn, torch.Generator().manual_seed(1))
    if (kept := residual.selected(box, face, points.to(residual.device))) is None:
        return points, normals
    if not len(index := kept.cpu().nonzero()[:, 0]):
        return None
    index = index.repeat(count)[:count]
    return points[index], None if normals is None else normals[index]


def faces_to_try(residual: Residual, box: Domain) -> list[Face]:
    """It cannot tell one shape from another, and walls differ only in their normals."""
    faces = residual.faces
    if residual.where and residual.example:
        faces = tuple(f for f in faces if kept_points(residual, box, f, 1)) or faces
    shape = next((face for face in faces if isinstance(face, Primitive)), None)
    return [face for face in faces if face is shape or not isinstance(face, Primitive)]
