"""Tables in NumPy's and MATLAB's binary files."""

import math
import zipfile
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any

import numpy as np
import scipy.io

from bwler._export import AXES_NOTE
from bwler.tables._fields import GAP_REMEDY

Columns = dict[str, np.ndarray]

MOST_BYTES = 8 * 10**9

_MATLAB_NUMBERS = {"double", "single", "logical"} | {
    f"{sign}int{bits}" for sign in ("", "u") for bits in (8, 16, 32, 64)
}
_ZIP = b"PK\x03\x04"
_ONLY_DENSE = "save only dense arrays of numbers"


class _Refusal(ValueError):
    pass


def check_size(file: Path, size: int) -> None:
    if size > MOST_BYTES:
        raise _Refusal(
            f"{file} holds {size / 1e9:,.1f} GB, and the limit is {MOST_BYTES / 1e9:g} GB; split "
            "it, or keep fewer rows"
        )


def _from_hdf5(dataset: Any) -> np.ndarray:
    array = np.asarray(dataset)
    return array["real"] + 1j * array["imag"] if array.dtype.names else array


def _load_mat(file: Path) -> dict[str, Any]:
    """A date or a string is an object with no shape, on which `whosmat` fails."""
    with file.open("rb") as stream:
        if scipy.io.matlab.matfile_version(stream)[0] == 0:
            parts = [("", stream)]
        else:
            parts = scipy.io.matlab.varmats_from_mat(stream)
        found, size = dict[str, Any](), 0
        for name, part in parts:
            try:
                size += sum(8 * math.prod(shape) for _, shape, _ in scipy.io.whosmat(part))
            except TypeError:
                found[name] = None
                continue
            check_size(file, size)
            found |= scipy.io.loadmat(part)
    return {name: array for name, array in found.items() if not name.startswith("__")}


def _by_parts(arrays: dict[str, Any]) -> Iterator[tuple[str, Any]]:
    for name, array in arrays.items():
        if isinstance(array, np.ndarray) and array.dtype.kind == "c":
            yield f"{name or 'column'}.real", array.real
            yield f"{name or 'column'}.imag", np.where(np.isnan(array), np.nan, array.imag)
        else:
            yield name, array


def _exported_axes(file: Path, start: bytes) -> list[str] | None:
    """In their order, if it is an .npz from `Solution.export`."""
    if not start.startswith(_ZIP):
        return None
    with zipfile.ZipFile(file) as archive:
        note = archive.comment.decode(errors="replace")
    return note.removeprefix(AXES_NOTE).split() if note.startswith(AXES_NOTE) else None


def _numeric_items(file: Path, root: Any, names: list[str]) -> dict[str, Any]:
    """Picks the variables of a MATLAB 7.3 file that hold numbers, and refuses a sparse one."""

    def is_numeric(item: Any) -> bool:
        # Text, dates and tables are stored as whole numbers too, and an empty array as its shape.
        kind = np.bytes_(item.attrs.get("MATLAB_class", b"double")).decode()
        return kind in _MATLAB_NUMBERS and not item.attrs.get("MATLAB_empty")

    items = {name: root[name] for name in names if is_numeric(root[name])}
    for name, item in items.items():
        if "MATLAB_sparse" in item.attrs:
            raise _Refusal(f"{file}, variable {name!r} is sparse; {_ONLY_DENSE}")
    return items


def _load_hdf5(file: Path) -> dict[str, Any]:
    try:
        import h5py
    except ImportError:
        raise _Refusal(
            f"{file} is a MATLAB 7.3 file, which needs h5py: run `pip install h5py`, or save it "
            "again with save(..., '-v7')"
        ) from None

    with h5py.File(file, "r") as root:
        names = [name for name in root if not name.startswith("#")]  # those are parts of cells
        if not all(isinstance(root.get(name, getlink=True), h5py.HardLink) for name in names):
            raise _Refusal(f"{file} links to data elsewhere; save the arrays themselves")
        items = _numeric_items(file, root, names)
        arrays = {name: item for name, item in items.items() if isinstance(item, h5py.Dataset)}
        if any(array.external or array.is_virtual for array in arrays.values()):
            raise _Refusal(f"{file} links to data elsewhere; save the arrays themselves")
        check_size(file, sum(8 * array.size for array in arrays.values()))
        # MATLAB's first index runs fastest, so HDF5 sees the transpose.
        return {name: _from_hdf5(arrays[name]).T if name in arrays else None for name in names}


def _load(file: Path, start: bytes) -> dict[str, Any] | None:
    if start.startswith(b"\x93NUMPY"):
        array = np.load(file, mmap_mode="r")
        check_size(file, 8 * array.size)
        return (
            {name: array[name] for name in array.dtype.names} if array.dtype.names else {"": array}
        )
    if start.startswith(_ZIP):
        with zipfile.ZipFile(file) as archive:
            if not all(name.endswith(".npy") for name in archive.namelist()):
                raise _Refusal(f"{file} is a spreadsheet or an archive, not .npz; save it as CSV")
            check_size(file, sum(member.file_size for member in archive.infolist()))
        with np.load(file) as arrays:
            return dict(arrays)
    if start.startswith(b"MATLAB 7.3") or (start[:6], start[512:516]) == (b"MATLAB", b"\x89HDF"):
        return _load_hdf5(file)
    if start.startswith(b"MATLAB 5.0") or (file.suffix.lower() == ".mat" and b"\0" in start[:4]):
        return _load_mat(file)
    return None


def _load_or_refuse(file: Path, start: bytes) -> dict[str, Any] | None:
    """Loads a binary file's arrays, and reports any damage as a ValueError."""
    try:
        return _load(file, start)
    except (_Refusal, MemoryError):
        raise
    except Exception as error:  # the libraries raise many kinds for a damaged file
        raise ValueError(f"{file} is damaged, or holds more than numbers: {error}") from error


def _has_no_number(array: Any) -> bool:
    if not isinstance(array, np.ndarray):
        return array is None
    kind = array.dtype.kind
    return kind not in "biufc" or not array.size or (kind == "f" and bool(np.isnan(array).all()))


def _numbers(file: Path, name: str, array: Any, keeps_gaps: bool) -> np.ndarray:
    label = f"{file}, variable {name!r}" if name else str(file)
    if not isinstance(array, np.ndarray):
        raise ValueError(f"{label} is sparse; {_ONLY_DENSE}")
    bad = np.isinf(array) if keeps_gaps else ~np.isfinite(array)
    if array.ndim == 2 and min(array.shape) > 1:  # a column with no number is left out later
        bad &= ~np.isnan(array).all(0)
    if bad.any():
        place = np.unravel_index(bad.argmax(), array.shape)
        where = ", ".join(
            f"{word} {i + 1}"
            for word, i in zip(("row", "column", *["page"] * 30), place, strict=False)
        )
        remedy = GAP_REMEDY if np.isnan(array[place]) else "Correct it"
        raise ValueError(f"{label}, {where}: {array[place]} is not a finite number. {remedy}")
    return array.squeeze()


def _on_grid(
    file: Path, arrays: Columns, shape: tuple[int, ...], order: Sequence[str] | None
) -> Columns:
    """One row for each point of a grid, whose coordinates are the vectors."""
    check_size(file, 8 * len(arrays) * math.prod(shape))
    columns, used = {}, set()
    for name, array in arrays.items():
        if array.ndim == 1:
            dims = [k for k, n in enumerate(shape) if n == len(array)]
            dims = dims if order is None else [k for k in dims if order[k] == name]
            if len(dims) != 1 or dims[0] in used:
                raise ValueError(
                    f"{file}: cannot tell which dimension of the grid {shape} {name!r} of length "
                    f"{len(array)} runs along. Name the vector of each dimension, as in "
                    'order=("x", "t") for u[x, t]'
                )
            used.add(dims[0])
            array = array.reshape([-1 if k == dims[0] else 1 for k in range(len(shape))])
        columns[name] = np.broadcast_to(array, shape).ravel()
    return columns


def read(
    file: Path, start: bytes, keeps_gaps: bool, order: Sequence[str] | None
) -> tuple[Columns, list[str]] | None:
    """The columns, and the names of those that hold no number. None if the file is not binary."""
    if (loaded := _load_or_refuse(file, start)) is None:
        return None
    loaded, exported = dict(_by_parts(loaded)), _exported_axes(file, start)
    if exported:  # an axis that a slice fixes has one value, and is no dimension
        order = [name for name in exported if loaded[name].size > 1]
    empty = [name for name, array in loaded.items() if _has_no_number(array)]
    arrays = {
        name: _numbers(file, name, array, keeps_gaps or bool(exported))
        for name, array in loaded.items()
        if name not in empty
    }
    if not arrays:
        raise ValueError(f"{file} holds no arrays of numbers; {_ONLY_DENSE}")
    columns = _columns(file, arrays, order)
    if exported:
        columns = _in_domain(columns)
    filled = _filled(file, columns, keeps_gaps)
    return filled, empty + [name for name in columns if name not in filled]


def _in_domain(columns: Columns) -> Columns:
    """Keeps the rows of an exported solution that lie in its domain. It is NaN in the others."""
    inside = ~np.any([np.isnan(column) for column in columns.values()], 0)
    return {name: column[inside] for name, column in columns.items()}


def _filled(file: Path, columns: Columns, keeps_gaps: bool) -> Columns:
    """Keeps the columns that hold a number, and refuses a gap in those unless gaps are kept."""
    filled = {name: column for name, column in columns.items() if not _has_no_number(column)}
    for name, column in filled.items():
        if not keeps_gaps and (gaps := np.isnan(column)).any():
            raise ValueError(f"{file}, {name!r}, row {gaps.argmax() + 1} is nan. {GAP_REMEDY}")
    return filled


def _columns(file: Path, arrays: Columns, order: Sequence[str] | None) -> Columns:
    """Turns the arrays into columns of one length, whether they are a grid or a table."""
    lengths = {len(array) for array in arrays.values() if array.ndim == 1}
    if (shape := _grid_shape(file, arrays, lengths, order)) is not None:
        return _on_grid(file, arrays, shape, order)
    return _side_by_side(file, arrays, lengths)


def _grid_shape(
    file: Path, arrays: Columns, lengths: set[int], order: Sequence[str] | None
) -> tuple[int, ...] | None:
    """Returns the shape of the arrays' grid, if they form one. The vectors have the `lengths`."""
    shapes = {array.shape for array in arrays.values() if array.ndim > 1}
    if len(shapes) != 1 or sum(array.ndim > 0 for array in arrays.values()) < 2:
        return None
    (shape,) = shapes
    if order is not None and [np.shape(arrays.get(x, 0)) for x in order] != [*zip(shape)]:
        raise ValueError(
            f"{file} has a grid of shape {shape}, but order={order!r} does not name a vector "
            f"of each of those lengths; the arrays are {', '.join(arrays)}"
        )
    vectors = sum(array.ndim == 1 for array in arrays.values())
    if vectors:
        return shape if vectors == len(shape) and lengths == set(shape) else None
    # Arrays with only a few columns are lists of points.
    return shape if min(shape) > 4 else None


def _side_by_side(file: Path, arrays: Columns, lengths: set[int]) -> Columns:
    """Lists the vectors, which have the `lengths`, beside the columns of each matrix."""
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
