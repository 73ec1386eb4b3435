"""A domain as plain data. docs/files.md describes the format."""

import math
from dataclasses import replace
from typing import Any

import numpy as np

from bwler._archive import require
from bwler.axes._axis import interval
from bwler.geometry._ball import Ball
from bwler.geometry._box import Box, domain_of
from bwler.geometry._curve import Curve
from bwler.geometry._domain import Domain
from bwler.geometry._paths import Path, as_complex, as_pairs
from bwler.geometry._polygon import Polygon
from bwler.geometry._shapes import Combination, Primitive, Shape
from bwler.geometry._stretch import Stretches
from bwler.geometry._swept import Swept

# No field grows along an unbounded axis as this power.
_MOST_GROWTH = 10


def _shape_to_data(shape: Shape) -> dict[str, Any]:
    data: dict[str, Any] = {"kind": type(shape).__name__}
    if isinstance(shape, Combination):
        return data | {"operator": shape._operator, "parts": [*map(_shape_to_data, shape._parts)]}
    if isinstance(shape, Swept):
        along = {"axis": shape.axis, "name": shape.name, "between": shape.between}
        return {"kind": "Prism", "base": _shape_to_data(shape.base), **along}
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
    if kind == "Prism":
        base = _shape_from_data(own["base"])
        require(own["axis"] in range(base._bounds.shape[1] + 1), "a prism has no axis")
        require(isinstance(base, Primitive), "a prism has no base")
        assert isinstance(base, Primitive)
        lower, upper = own["between"]
        return Swept(base, int(own["axis"]), interval(lower, upper, "a prism"), str(own["name"]))
    if kind == "Curve":
        rows = [[as_complex(np.array(path, float)) for path in piece] for piece in own["pieces"]]
        require(all(np.isfinite(z).all() for piece in rows for z in piece), "a curve is not finite")
        return Curve._of_paths(
            [[Path(*z[:2].tolist(), *[z[2:]] * (len(z) > 2)) for z in piece] for piece in rows]
        )
    return {"Ball": Ball, "Polygon": Polygon}[kind](**own)


def domain_to_data(domain: Domain) -> dict[str, Any]:
    return {
        "bounds": [[name, *ends] for name, ends in domain.bounds.items()],
        "periodic": domain.periodic_names,
        "stretches": [[own.scale, own.growth] for own in domain.stretches.values()],
        "shapes": [_shape_to_data(shape) | {"kept": sign > 0} for shape, sign in domain.cuts],
        "inner": [*map(_shape_to_data, domain.region.inner if domain.region else ())],
    }


def domain_from_data(data: dict[str, Any]) -> Domain:
    bounds = {name: (lower, upper) for name, lower, upper in data["bounds"]}
    domain, stretches = domain_of(Box(periodic=data["periodic"], **bounds)), Stretches()
    for k, (scale, growth) in zip(domain.stretches, data.get("stretches", ()), strict=True):
        is_valid = 0 < scale < math.inf and set(growth) <= set(range(_MOST_GROWTH))
        require(is_valid, "an axis has no map")
        stretches[k] = replace(domain.stretches[k], scale=scale, growth=tuple(growth))
    domain = replace(domain, stretches=stretches)
    for shape in data["shapes"]:
        domain = domain.cut(_shape_from_data(shape), 1 if shape["kept"] else -1)
    return domain.following([*map(_shape_from_data, data.get("inner", ()))])
