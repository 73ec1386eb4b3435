"""Tables in NumPy's and MATLAB's binary files."""

import math
import zipfile
from pathlib import Path
from typing import Any

import numpy as np
import scipy.io

Columns = dict[str, np.ndarray]

MOST_BYTES = 8 * 10**9


class _Refusal(ValueError):
    pass


def check_size(file: Path, size: int) -> None:
    if size > MOST_BYTES:
        raise _Refusal(
            f"{file} holds {size / 1e9:,.1f} GB, and the limit is {MOST_BYTES / 1e9:g} GB; split "
            "it, or keep fewer rows"
        )


def _load(file: Path, start: bytes) -> dict[str, Any] | None:
    if start.startswith(b"\x93NUMPY"):
        array = np.load(file, mmap_mode="r")
        check_size(file, 8 * array.size)
        return (
            {name: array[name] for name in array.dtype.names} if array.dtype.names else {"": array}
        )
    if start.startswith(b"PK\x03\x04"):
        with zipfile.ZipFile(file) as archive:
            if not all(name.endswith(".npy") for name in archive.namelist()):
                raise _Refusal(f"{file} is a spreadsheet or an archive, not .npz; save it as CSV")
            check_size(file, sum(member.file_size for member in archive.infolist()))
        with np.load(file) as arrays:
            return dict(arrays)
    if start.startswith(b"MATLAB 7.3"):
        raise _Refusal(f"{file} is in MATLAB's HDF5 format; save it again with save(..., '-v7')")
    if start.startswith(b"MATLAB 5.0") or (file.suffix.lower() == ".mat" and b"\0" in start[:4]):
        check_size(file, sum(8 * math.prod(shape) for _, shape, _ in scipy.io.whosmat(file)))
        return {k: v for k, v in scipy.io.loadmat(file).items() if not k.startswith("__")}
    return None


def _numbers(file: Path, name: str, array: Any) -> np.ndarray:
    label = f"{file}, variable {name!r}" if name else str(file)
    if not isinstance(array, np.ndarray) or array.dtype.kind not in "biuf" or not array.size:
        kind = (
            f"{array.dtype} of shape {array.shape}" if isinstance(array, np.ndarray) else "sparse"
        )
        raise ValueError(f"{label} is {kind}; save only dense arrays of real numbers")
    if not (finite := np.isfinite(array)).all():
        place = np.unravel_index(finite.argmin(), array.shape)
        where = ", ".join(
            f"{word} {i + 1}"
            for word, i in zip(("row", "column", *["page"] * 30), place, strict=False)
        )
        raise ValueError(
            f"{label}, {where}: {array[place]} is not a finite number; remove or fill it"
        )
    return array.squeeze()


def _on_grid(file: Path, arrays: Columns, shape: tuple[int, ...]) -> Columns:
    """One row for each point of a grid, whose coordinates are the vectors."""
    check_size(file, 8 * len(arrays) * math.prod(shape))
    columns, used = {}, set()
    for name, array in arrays.items():
        if array.ndim == 1:
            dims = [k for k, n in enumerate(shape) if n == len(array)]
            if len(dims) != 1 or dims[0] in used:
                raise ValueError(
                    f"{file}: cannot tell which dimension of the grid {shape} {name!r} of length "
                    f"{len(array)} runs along; save arrays of one shape, as meshgrid makes them"
                )
            used.add(dims[0])
            array = array.reshape([-1 if k == dims[0] else 1 for k in range(len(shape))])
        columns[name] = np.broadcast_to(array, shape).ravel()
    return columns


def read(file: Path, start: bytes) -> Columns | None:
    """None if the file is not binary."""
    try:
        loaded = _load(file, start)
    except (_Refusal, MemoryError):
        raise
    except Exception as error:  # the libraries raise many kinds for a damaged file
        raise ValueError(f"{file} is damaged, or holds more than numbers: {error}") from error
    if loaded is None:
        return None
    arrays = {name: _numbers(file, name, array) for name, array in loaded.items()}
    if not arrays:
        raise ValueError(f"{file} holds no arrays")
    shapes = {array.shape for array in arrays.values() if array.ndim > 1}
    lengths = {len(array) for array in arrays.values() if array.ndim == 1}
    if len(shapes) == 1 and sum(array.ndim > 0 for array in arrays.values()) > 1:
        (shape,), vectors = shapes, sum(array.ndim == 1 for array in arrays.values())
        # Arrays with only a few columns are lists of points.
        if (vectors == len(shape) and lengths == set(shape)) or (not vectors and min(shape) > 4):
            return _on_grid(file, arrays, shape)

    columns: Columns = {}
    for name, array in arrays.items():
        if array.ndim == 2:
            stem = f"{name}_" if name else "column"
            array = array.T if lengths == {array.shape[1]} != {len(array)} else array
            columns |= {f"{stem}{k + 1}": column for k, column in enumerate(array.T)}
        else:
            columns[name or "column1"] = array
    sizes = {column.shape for column in columns.values() if column.ndim} or {(1,)}
    if len(sizes) > 1 or len(*sizes) > 1:
        listing = ", ".join(
            f"{name or 'the array'} {array.shape}" for name, array in arrays.items()
        )
        raise ValueError(
            f"{file} is neither a table nor a grid: it has {listing}. Save columns of one length"
        )
    return {name: np.broadcast_to(column, max(sizes)) for name, column in columns.items()}
