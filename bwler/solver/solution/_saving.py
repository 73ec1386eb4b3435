"""A solution's domain and fields as plain data. docs/files.md describes the format."""

import math
from dataclasses import replace
from typing import Any

import numpy as np
import torch

from bwler import ops
from bwler.axes._axis import Device, from_keys
from bwler.geometry import Ball, Box, Curve, Polygon
from bwler.geometry._paths import Path, as_complex, as_pairs
from bwler.geometry._shapes import Combination, Shape
from bwler.solver.mesh._bases import Basis, multiply
from bwler.solver.mesh._maps import Maps
from bwler.solver.mesh._mesh import Mesh
from bwler.solver.mesh._patch import Patch
from bwler.solver.solution._checks import check_maps, check_patch, check_slabs, require
from bwler.solver.solution._fields import Fields

_BASES = "Chebyshev", "Fourier"
_MOST_GROWTH = 10
_CELLS = "lower", "upper", "counts", "blocks"


def _shape_to_data(shape: Shape) -> dict[str, Any]:
    data: dict[str, Any] = {"kind": type(shape).__name__}
    if isinstance(shape, Combination):
        return data | {"operator": shape._operator, "parts": [*map(_shape_to_data, shape._parts)]}
    if isinstance(shape, Curve):
        rows = [
            [[p.start, p.end, *(() if p.bulge is None else p.bulge)] for p in piece]
            for piece in shape._pieces
        ]
        return data | {"pieces": [[as_pairs(np.array(z)).tolist() for z in own] for own in rows]}
    return data | {name: x for name, x in vars(shape).items() if not name.startswith("_")}


def _shape_from_data(data: dict[str, Any]) -> Shape:
    kind, own = data["kind"], {key: x for key, x in data.items() if key not in ("kind", "kept")}
    if kind == "Combination":
        require(own["operator"] in ("|", "&", "-"), "a shape has an unknown operator")
        return Combination(own["operator"], *map(_shape_from_data, own["parts"]))
    if kind == "Curve":
        rows = [[as_complex(np.array(path, float)) for path in piece] for piece in own["pieces"]]
        require(all(np.isfinite(z).all() for piece in rows for z in piece), "a curve is not finite")
        return Curve._of_paths(
            [[Path(*z[:2].tolist(), *[z[2:]] * (len(z) > 2)) for z in piece] for piece in rows]
        )
    return {"Ball": Ball, "Polygon": Polygon}[kind](**own)


def domain_to_data(box: Box) -> dict[str, Any]:
    return {
        "bounds": [[name, *ends] for name, ends in box.bounds.items()],
        "periodic": box.periodic,
        "stretches": [[own.scale, own.growth] for own in box._stretches.values()],
        "shapes": [_shape_to_data(shape) | {"kept": sign > 0} for shape, sign in box._cuts],
        "inner": [*map(_shape_to_data, box._region.inner if box._region else ())],
    }


def domain_from_data(data: dict[str, Any]) -> Box:
    box = Box(periodic=data["periodic"], **{name: (a, b) for name, a, b in data["bounds"]})
    for k, (scale, growth) in zip(box._stretches, data.get("stretches", ()), strict=True):
        require(
            0 < scale < math.inf and set(growth) <= set(range(_MOST_GROWTH)), "an axis has no map"
        )
        box._stretches[k] = replace(box._stretches[k], scale=scale, growth=tuple(growth))
    for shape in data["shapes"]:
        box = box & _shape_from_data(shape) if shape["kept"] else box - _shape_from_data(shape)
    return box._following([*map(_shape_from_data, data.get("inner", ()))])


def maps_to_data(maps: Maps | None) -> dict[str, Any] | None:
    if maps is None:
        return None
    return {name: torch.from_numpy(as_pairs(getattr(maps, name))) for name in ("corners", "bulges")}


def maps_from_data(data: dict[str, Any] | None, domain: Box) -> Maps | None:
    if data is None:
        return None
    corners, bulges = (data[name].numpy() for name in ("corners", "bulges"))
    require(corners.shape[-1] == bulges.shape[-1] == 2, "the blocks' points are not pairs")
    check_maps(maps := Maps(as_complex(corners), as_complex(bulges)), domain)
    return maps


def fields_to_data(fields: Fields) -> list[dict[str, Any]]:
    return [
        {
            "bases": [[_BASES[basis.periodic], basis.stencil or 0] for basis in patch.mesh.bases],
            **{name: torch.from_numpy(getattr(patch.mesh, name).copy()) for name in _CELLS},
            "coefficients": patch.coeffs,
        }
        for patch in fields.patches
    ]


def _patch(data: dict[str, Any], domain: Box, maps: Maps | None) -> Patch:
    bases = tuple(
        Basis(bool(_BASES.index(kind)), stencil or None) for kind, stencil in data["bases"]
    )
    lower, upper, counts, blocks = (data[name].numpy() for name in _CELLS)
    mesh = Mesh(domain, bases, lower, upper, counts, np.ones_like(counts), blocks, maps)
    return Patch(mesh, data["coefficients"])


def _patch_of_version_1(data: dict[str, Any], domain: Box) -> Patch:
    """It has values at the nodes of a product of axes, and marks the products of panels in use."""
    axes, values = from_keys(";".join(data["axes"])), data["values"]
    require(values.dtype == torch.float64, "the values have the wrong type")
    require(values.shape[1:] == tuple(axis.n for axis in axes), "the values do not fit their axes")
    require(
        data["active"].shape == tuple(a._panels for a in axes), "the cells do not fit their axes"
    )
    active, d = data["active"].flatten(), len(axes)
    cells = values.reshape(-1, *(n for axis in axes for n in (axis._panels, axis._panel.n)))
    cells = cells.permute(0, *range(1, 2 * d, 2), *range(2, 2 * d + 1, 2)).flatten(1, d)[:, active]
    identities = (torch.eye(axis._panel.n, dtype=cells.dtype, device="cpu") for axis in axes)
    analyses = [
        ops.to_coeffs(eye, axis._panel).T for eye, axis in zip(identities, axes, strict=True)
    ]
    mesh = Mesh.of_panels(domain, axes).take(active.numpy())
    return Patch(mesh, mesh.packed(multiply(cells, analyses)))


def fields_from_data(
    data: list[dict[str, Any]],
    version: int,
    domain: Box,
    maps: Maps | None,
    count: int,
    device: Device,
) -> Fields:
    patches = [
        _patch_of_version_1(own, domain) if version == 1 else _patch(own, domain, maps)
        for own in data
    ]
    for patch in patches:
        check_patch(patch, count)
    check_slabs(patches, domain)
    return Fields(domain, [Patch(p.mesh, p.coeffs.to(device or "cpu")) for p in patches])
