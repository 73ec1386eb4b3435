"""Tells a file's format from its first bytes, and matches column names."""

import os
import re
import unicodedata
import warnings
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any, Literal

import numpy as np
import torch
from torch import Tensor

from bwler.tables import _arrays, _text

_OTHER_FORMATS = {
    b"\x1f\x8b": "gzip-compressed; unpack it first",
    b"\xd0\xcf\x11\xe0": "a spreadsheet; save it as CSV",
    b"\x89HDF": "HDF5; read it with h5py",
    b"PAR1": "Parquet; read it with pandas",
    b"\x80\x04\x95": "a pickle, which can run code; save it with numpy.savez",
}


def read_table(
    path: str | os.PathLike[str],
    *,
    decimal: Literal[".", ","] | None = None,
    encoding: str | None = None,
    missing: Literal["raise", "nan"] = "raise",
    order: Sequence[str] | None = None,
) -> dict[str, Tensor]:
    """The columns of a CSV, TSV, whitespace, COMSOL, .npy, .npz or .mat file, in the file's order.

    Each is a float64 vector. One with no name is called "column1", "column2" and so on. Arrays
    that form a grid, such as x, t and u[x, t], give one row for each of its points. A column with
    no number in it is left out, with a warning. A complex array u gives u.real and u.imag.

    Args:
        decimal: The decimal mark, for the rare text file that can be read in two ways.
        encoding: The code page of a text file that is neither UTF-8 nor UTF-16. It affects only the
            names, and the default is Windows-1252.
        missing: Whether a gap, such as a blank, NaN or #N/A, is an error or is kept as NaN.
        order: For a grid with equally long sides, the vector that runs along each dimension, such
            as `("x", "t")` for u[x, t].

    Raises:
        ValueError: An entry is missing, ambiguous or not a finite number, or the data exceed 8 GB.
    """
    if decimal not in (None, ".", ","):
        raise ValueError(f'decimal must be "." or ",", got {decimal!r}')
    if missing not in ("raise", "nan"):
        raise ValueError(f'missing must be "raise" or "nan", got {missing!r}')
    file, keeps_gaps = Path(path), missing == "nan"
    _arrays.check_size(file, file.stat().st_size)
    with file.open("rb") as stream:
        start = stream.read(4096)
    for mark, kind in _OTHER_FORMATS.items():
        if start.startswith(mark):
            raise ValueError(f"{file} is {kind}")
    columns, left_out = _arrays.read(file, start, keeps_gaps, order) or _text.read(
        file, start, decimal, encoding, keeps_gaps
    )
    if not columns:
        raise ValueError(f"{file} has no numbers in any of its columns, {left_out}")
    if left_out:
        warnings.warn(
            f"{file}: these columns hold no number, and are left out: {left_out}", stacklevel=2
        )
    return {
        name: torch.from_numpy(np.require(x, np.float64, ["C", "W", "O", "E"]))
        for name, x in columns.items()
    }


def _plain(name: str) -> str:
    return re.sub(r"\s+", "", unicodedata.normalize("NFKC", name))


def find_column(table: Mapping[str, Any], name: str) -> str | None:
    """The column for an axis or a field, whatever its case and spaces and any unit in brackets."""

    def bare(text: str) -> str:
        return re.sub(r"(\([^()]*\)|\[[^][]*\])$", "", _plain(text))

    def without_setting(text: str) -> str:
        """COMSOL names a column as in u (m/s) @ Re=100."""
        return bare(text.partition("@")[0]).casefold()

    for form in (str, _plain, bare, lambda text: bare(text).casefold(), without_setting):
        if form is without_setting and "@" in name:
            break
        found = [column for column in table if form(str(column)) == form(name)]
        if len(found) > 1:
            raise ValueError(f"the columns {found} could each be {name!r}; rename all but one")
        if found:
            return found[0]
    return None


def coordinates_in(table: Mapping[str, Any], axes: tuple[str, ...]) -> list[str]:
    """The column of each axis. A table with no names has them first."""
    names = list(table)
    if all(re.fullmatch(r"column\d+", str(name)) for name in names) and len(names) >= len(axes):
        return names[: len(axes)]
    found = [find_column(table, axis) for axis in axes]
    for axis, column in zip(axes, found, strict=True):
        if column is None or found.count(column) > 1:
            raise ValueError(
                f"no column of its own matches the axis {axis!r}; the columns are {names}, and the "
                f"axes are {', '.join(axes)}"
            )
    return [column for column in found if column is not None]
