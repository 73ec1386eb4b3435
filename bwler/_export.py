"""Fields on a uniform grid, for other programs."""

import importlib
import itertools
import zipfile
from pathlib import Path
from typing import Any

import numpy as np

from bwler._archive import PathLike, replacing

# The coordinates along each axis, and each field on their grid with NaN outside the domain.
Arrays = dict[str, np.ndarray]

# An exported .npz has this comment, and then the names of its axes in their order.
AXES_NOTE = "bwler axes: "

# VTK's cell in each dimension, with the order of its corners.
_CELLS = {
    1: ("line", [0, 1]),
    2: ("quad", [0, 2, 3, 1]),
    3: ("hexahedron", [0, 4, 6, 2, 1, 5, 7, 3]),
}


def _optional(module: str) -> Any:
    try:
        return importlib.import_module(module)
    except ImportError as error:
        raise ImportError(f"this export needs {module}; run `pip install {module}`") from error


def to_xarray(
    coords: Arrays, fields: Arrays, attributes: dict[str, Any], notes: Arrays | None = None
) -> Any:
    """`notes` have an entry for each place along the first axis."""
    variables = {name: (list(coords), values) for name, values in fields.items()}
    variables |= {name: (list(coords)[:1], values) for name, values in (notes or {}).items()}
    return _optional("xarray").Dataset(variables, coords, attributes)


def _rows(coords: Arrays, fields: Arrays) -> tuple[np.ndarray, np.ndarray]:
    """A row for each point, and whether it is in the domain."""
    columns = [*np.meshgrid(*coords.values(), indexing="ij"), *fields.values()]
    rows = np.stack(columns, -1).reshape(-1, len(columns))
    return rows, ~np.isnan(rows).any(1)


def _to_mesh(coords: Arrays, fields: Arrays) -> Any:
    spanned = [k for k, x in enumerate(coords.values()) if len(x) > 1]
    if len(spanned) not in _CELLS:
        raise ValueError(f"VTK takes one to three axes, not {len(spanned)}; fix some with at=")
    rows, inside = _rows(coords, fields)
    index = np.arange(len(rows)).reshape([len(x) for x in coords.values() if len(x) > 1])
    shifts = itertools.product((slice(-1), slice(1, None)), repeat=len(spanned))
    kind, order = _CELLS[len(spanned)]
    cells = np.stack([index[shift].ravel() for shift in shifts], 1)[:, order]
    cells, rows = (inside.cumsum() - 1)[cells[inside[cells].all(1)]], rows[inside]
    points = np.pad(rows[:, spanned], ((0, 0), (0, 3 - len(spanned))))
    data = dict(zip(fields, np.ascontiguousarray(rows[:, len(coords) :].T), strict=True))
    return _optional("meshio").Mesh(points, [(kind, cells)], data)


def _as_utf8(arrays: Arrays) -> Arrays:
    """NetCDF's names are UTF-8, but SciPy writes a byte for each character."""
    return {name.encode().decode("latin-1"): array for name, array in arrays.items()}


def export(
    path: PathLike,
    coords: Arrays,
    fields: Arrays,
    attributes: dict[str, Any],
    notes: Arrays | None = None,
) -> None:
    suffix = Path(path).suffix.lower()
    if suffix not in (".csv", ".npz", ".nc", ".vtk", ".vtu"):
        raise ValueError(
            f"cannot tell the format of {path}; end it in .csv, .npz, .nc, .vtu or .vtk"
        )
    with replacing(path) as file:
        if suffix == ".csv":
            rows, inside = _rows(coords, fields)
            header = ",".join([*coords, *fields])
            np.savetxt(
                file, rows[inside], "%.17g", ",", header=header, comments="", encoding="utf-8"
            )
        elif suffix == ".npz":
            with file.open("wb") as stream:
                np.savez(stream, **coords, **fields, **notes or {})  # type: ignore[arg-type]
            with zipfile.ZipFile(file, "a") as archive:
                archive.comment = (AXES_NOTE + " ".join(coords)).encode()
        elif suffix == ".nc":
            dataset = to_xarray(_as_utf8(coords), _as_utf8(fields), attributes, notes)
            dataset.to_netcdf(file, engine="scipy")
        else:
            _to_mesh(coords, fields).write(file, file_format=suffix[1:])
