"""Checks that a mesh from a file is one, before any kernel is given it."""

import itertools
from collections.abc import Sequence

import numpy as np
import torch

from bwler._archive import require
from bwler.geometry._domain import TIME, Domain
from bwler.geometry._paths import as_pairs
from bwler.solver._thresholds import ROUNDING
from bwler.solver.mesh._grid_function import GridFunction
from bwler.solver.mesh._mesh import Mesh
from bwler.solver.mesh._transfinite import Transfinite

# Evaluation pads every cell to the largest node counts. No solve makes that this much larger.
_MOST_PADDING = 1e4


def check_mapping(mapping: Transfinite, domain: Domain) -> None:
    corners, deviations = mapping.corners, mapping.deviations
    require(domain.is_plane, "it has blocks, but no plane domain")
    require(
        corners.shape[1:] == (2, 2)
        and deviations.shape[:-1] == corners.shape
        and corners.size
        and deviations.size,
        "the blocks' arrays have the wrong shapes",
    )
    require(np.isfinite(corners).all() and np.isfinite(deviations).all(), "a block is not finite")
    middles = mapping.at(np.arange(len(corners)), np.full((len(corners), len(domain.names)), 0.5))
    require((middles.volumes > 0).all(), "a block is folded")
    assert domain.region is not None
    require(
        not domain.region.excludes(as_pairs(middles.forward((0, 0))), 1e-15).any(),
        "a block lies outside the domain",
    )


def _fill_their_chart(mesh: Mesh) -> bool:
    """Boxes tile a box exactly if their corners, with alternating signs, cancel but for its own."""
    count = mesh.mapping.count
    low, high = (np.tile(x, (count, 1)) for x in (mesh.lower.min(0), mesh.upper.max(0)))
    low[:, mesh.mapping.axes], high[:, mesh.mapping.axes] = 0, 1
    lower = np.vstack([mesh.lower, low])
    upper = np.vstack([mesh.upper, high])
    blocks = np.append(mesh.blocks, np.arange(count))
    signs = np.repeat([1, -1], [len(mesh), count])
    ends = list(itertools.product((0, 1), repeat=len(mesh.bases)))
    corners = np.vstack([np.column_stack([blocks, np.where(end, upper, lower)]) for end in ends])
    index = np.unique(corners + 0.0, axis=0, return_inverse=True)[1].ravel()
    return not np.bincount(index, np.concatenate([signs * (-1) ** sum(end) for end in ends])).any()


def check_patch(patch: GridFunction, fields: int) -> None:
    mesh, domain = patch.mesh, patch.mesh.domain
    shape = len(mesh.blocks), len(domain.names)
    require(
        mesh.lower.shape == mesh.upper.shape == mesh.counts.shape == shape
        and (mesh.blocks.ndim, len(mesh.bases)) == (1, shape[1])
        and len(mesh),
        "the mesh's arrays have the wrong shapes",
    )
    require(
        (mesh.lower.dtype, mesh.upper.dtype, patch.coeffs.dtype) == (float, float, torch.float64)
        and mesh.counts.dtype == mesh.blocks.dtype == np.int64,
        "the mesh's arrays have the wrong types",
    )
    require(
        np.isfinite([mesh.lower, mesh.upper]).all() and (mesh.lower < mesh.upper).all(),
        "a cell has no size",
    )
    require((mesh.counts > 0).all(), "a cell has no nodes")
    size = mesh.counts.prod(1, float).sum()
    require(patch.coeffs.shape == (fields, size), "the coefficients do not fit the cells")
    require(
        len(mesh) * np.prod(mesh.most, dtype=float) <= _MOST_PADDING * size,
        "a cell is out of all proportion",
    )
    count = mesh.mapping.count
    require(((mesh.blocks >= 0) & (mesh.blocks < count)).all(), "a cell has no block")
    for k, (basis, n) in enumerate(zip(mesh.bases, mesh.most, strict=True)):
        basis.axis(n)
        require(
            not basis.periodic or (k in domain.periodic and not np.ptp(mesh.lower[:, k])),
            "a Fourier axis is not periodic",
        )
    if mesh.is_fitted:
        require(_fill_their_chart(mesh), "cells overlap, or leave a gap")
    else:
        holders = mesh.locate(mesh.blocks, (mesh.lower + mesh.upper) / 2)
        require((holders == np.arange(len(mesh))).all(), "cells overlap")


def check_time_steps(patches: Sequence[GridFunction], domain: Domain) -> None:
    require(
        len(patches) == 1 or (patches and TIME in domain.names),
        "it has the wrong number of time steps",
    )
    for k, (name, (lower, upper)) in enumerate(zip(domain.names, domain.ends, strict=True)):
        if k in domain.space and domain.region is not None:
            continue
        spans = np.array([(p.mesh.lower[:, k].min(), p.mesh.upper[:, k].max()) for p in patches])
        if name == TIME:
            require(
                (spans[1:, 0] == spans[:-1, 1]).all(), "its time steps do not follow one another"
            )
            spans = spans.ravel()[[0, -1]]
        slack = ROUNDING * max(abs(lower), abs(upper))  # a given axis may differ by that
        require(
            (np.abs(spans - [lower, upper]) <= slack).all(),
            f"its cells do not span the axis {name}",
        )
