"""A solution as plain data. docs/files.md describes the format."""

from typing import Any

import torch

from bwler.axes import Axis
from bwler.axes._axis import Device
from bwler.geometry import Ball, Box, Polygon
from bwler.solver.mesh._fields import Fields, Patch

_SHAPES = {"Ball": Ball, "Polygon": Polygon}


def domain_to_data(box: Box) -> dict[str, Any]:
    cuts = box._region.cuts if box._region else ()
    return {
        "bounds": [[name, *ends] for name, ends in box.bounds.items()],
        "periodic": box.periodic,
        "shapes": [{"kind": type(s).__name__, "kept": sign > 0, **vars(s)} for s, sign in cuts],
    }


def domain_from_data(data: dict[str, Any]) -> Box:
    box = Box(periodic=data["periodic"], **{name: (a, b) for name, a, b in data["bounds"]})
    for shape in map(dict, data["shapes"]):
        kind, kept = _SHAPES[shape.pop("kind")], shape.pop("kept")
        box = box & kind(**shape) if kept else box - kind(**shape)
    return box


def fields_to_data(fields: Fields) -> list[dict[str, Any]]:
    return [
        {
            "axes": [axis._key for axis in p.axes],
            "values": p.values,
            "active": torch.from_numpy(p.active),
        }
        for p in fields.patches
    ]


def fields_from_data(data: list[dict[str, Any]], domain: Box, device: Device) -> Fields:
    def axis(key: str) -> Axis:
        kind, *words = key.split()
        return Axis._kinds[kind]._from_words(words)

    return Fields(
        domain,
        [
            Patch(tuple(map(axis, p["axes"])), p["values"].to(device or "cpu"), p["active"].numpy())
            for p in data
        ],
    )
