"""A solution's domain and fields as plain data. docs/files.md describes the format."""

from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
import torch

from bwler import ops
from bwler._archive import require
from bwler.axes._axis import Device, from_keys
from bwler.geometry._domain import Domain
from bwler.geometry._paths import as_complex
from bwler.solver.mesh._bases import Basis, multiply
from bwler.solver.mesh._grid_function import GridFunction
from bwler.solver.mesh._mesh import Mesh
from bwler.solver.mesh._plane_mesh import PlaneMesh
from bwler.solver.mesh._ruled import Ruled
from bwler.solver.mesh._solid_mesh import SolidMesh
from bwler.solver.mesh._transfinite import Transfinite
from bwler.solver.solids._matching import connectivity_of
from bwler.solver.solids._surfaces import CannotFollowError
from bwler.solver.solution._checks import check_mapping, check_patch, check_time_steps
from bwler.solver.solution._fields import Fields

MeshMaker = Callable[..., Mesh]

_BASES = "Chebyshev", "Fourier"
_CELLS = "lower", "upper", "counts", "blocks"


def _solid_from_data(data: dict[str, Any], domain: Domain) -> MeshMaker:
    counts, series = (data[name].numpy() for name in ("counts", "series"))
    require(domain.is_solid, "it has a solid's blocks, but no solid domain")
    require(
        (counts.dtype, series.dtype, series.shape[1:]) == (np.int64, float, (2, 3)),
        "the blocks' arrays have the wrong shapes",
    )
    require(np.isfinite(series).all(), "a block is not finite")
    mapping = Ruled(domain.space, counts, series, np.take(domain.ends, domain.space, 0).T)
    try:
        return partial(SolidMesh, mapping=mapping, connectivity=connectivity_of(domain, mapping))
    except CannotFollowError:
        raise ValueError("its blocks do not fill the domain") from None


def blocks_from_data(data: dict[str, Any] | None, domain: Domain) -> MeshMaker:
    """Gives what makes the file's meshes, which all have the same blocks."""
    if data is None:
        return Mesh
    if "series" in data:
        return _solid_from_data(data, domain)
    corners, deviations = (data[name].numpy() for name in ("corners", "bulges"))
    require(corners.shape[-1] == deviations.shape[-1] == 2, "the blocks' points are not pairs")
    mapping = Transfinite(domain.space, as_complex(corners), as_complex(deviations))
    check_mapping(mapping, domain)
    return partial(PlaneMesh, mapping=mapping)


def fields_to_data(fields: Fields) -> list[dict[str, Any]]:
    return [
        {
            "bases": [
                [_BASES[basis.periodic], basis.stencil or 0] for basis in function.mesh.bases
            ],
            **{name: torch.from_numpy(getattr(function.mesh, name).copy()) for name in _CELLS},
            "coefficients": function.coeffs,
        }
        for function in fields.patches
    ]


def _grid_function(data: dict[str, Any], domain: Domain, make_mesh: MeshMaker) -> GridFunction:
    bases = tuple(
        Basis(bool(_BASES.index(kind)), stencil or None) for kind, stencil in data["bases"]
    )
    lower, upper, counts, blocks = (data[name].numpy() for name in _CELLS)
    mesh = make_mesh(domain, bases, lower, upper, counts, np.ones_like(counts), blocks)
    return GridFunction(mesh, data["coefficients"])


def _grid_function_of_version_1(data: dict[str, Any], domain: Domain) -> GridFunction:
    """Reads a function from a file of version 1.

    That has values at the nodes of a product of axes, and marks the products of panels in use.
    """
    axes = from_keys(";".join(data["axes"]))
    values = data["values"]
    require(values.dtype == torch.float64, "the values have the wrong type")
    require(values.shape[1:] == tuple(axis.n for axis in axes), "the values do not fit their axes")
    require(
        data["active"].shape == tuple(a._panels for a in axes), "the cells do not fit their axes"
    )
    active = data["active"].flatten()
    d = len(axes)
    cells = values.reshape(-1, *(n for axis in axes for n in (axis._panels, axis._panel.n)))
    cells = cells.permute(0, *range(1, 2 * d, 2), *range(2, 2 * d + 1, 2)).flatten(1, d)[:, active]
    identities = (torch.eye(axis._panel.n, dtype=cells.dtype, device="cpu") for axis in axes)
    analyses = [
        ops.to_coeffs(eye, axis._panel).T for eye, axis in zip(identities, axes, strict=True)
    ]
    mesh = Mesh.of_panels(domain, axes).take(active.numpy())
    return GridFunction(mesh, mesh.packed(multiply(cells, analyses)))


def fields_from_data(
    data: list[dict[str, Any]],
    version: int,
    domain: Domain,
    make_mesh: MeshMaker,
    count: int,
    device: Device,
) -> Fields:
    functions = [
        _grid_function_of_version_1(saved, domain)
        if version == 1
        else _grid_function(saved, domain, make_mesh)
        for saved in data
    ]
    for function in functions:
        check_patch(function, count)
    check_time_steps(functions, domain)
    return Fields(domain, [GridFunction(f.mesh, f.coeffs.to(device or "cpu")) for f in functions])
