"""Measurements of a field."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import torch
from torch import Tensor

from bwler.axes._axis import EXACT
from bwler.geometry._domain import Domain
from bwler.models._autograd import Term
from bwler.pde._parts import is_complex, joined, parts_of, whole_of, wholes
from bwler.pde._state import _readings
from bwler.tables._read import coordinates_in, find_column


@dataclass(frozen=True, eq=False)
class Observation:
    term: Term
    points: Tensor
    values: Tensor


def _as_tensor(
    data: Any, name: str, with_gaps: bool = False, may_be_complex: bool = False
) -> Tensor:
    try:
        data = data.to_numpy() if hasattr(data, "to_numpy") else data
        dtype = torch.complex128 if may_be_complex else torch.float64
        if isinstance(data, np.ndarray):
            dtype = torch.complex128 if np.iscomplexobj(data) else dtype
            data = data.astype(complex if dtype.is_complex else float, casting="same_kind")
        found = data if isinstance(data, Tensor) else torch.tensor(data, dtype=dtype, device="cpu")
    except (TypeError, ValueError, RuntimeError) as error:
        raise TypeError(
            f"{name} must be an array of real numbers ({error}). Convert times to seconds or "
            "days, and other columns with astype(float)"
        ) from None
    if found.is_complex() and not may_be_complex:
        raise TypeError(
            f"{name} must be real, got {found.dtype}. Take a part of it, or pose the Problem with "
            "dtype=torch.complex128"
        )
    if not (finite := found.isfinite() | (found.isnan() & with_gaps)).all():
        place = (~finite).nonzero()[0].tolist()
        raise ValueError(f"{name}{place} is {found[tuple(place)].item()}; remove that observation")
    return found


def observations(
    box: Domain, fields: tuple[str, ...], points: Any, values: Any, field: str
) -> list[Observation]:
    """One for each part of the field."""
    d, names = len(box.names), wholes(fields)
    terms = {(names[field], (0,) * d)} if field in names else _readings(field, fields, box.names)
    if len(terms) != 1:
        raise ValueError(f"there is no field {field!r}; the fields are {', '.join(names)}")
    x, y = _as_tensor(points, "points"), _as_tensor(values, "values", False, is_complex(fields))
    shapes = tuple(x.shape), tuple(y.shape)
    if x.ndim < 2 or (d == 1 and len(x) == 1):
        x = x.reshape(-1, 1) if d == 1 else x.reshape(1, -1)
    if x.shape != (y.numel(), d) or y.squeeze().ndim > 1 or not y.numel():
        raise ValueError(
            f"observe needs M points of shape (M, {d}), with columns {', '.join(box.names)}, and "
            f"M values; got the shapes {shapes[0]} and {shapes[1]}"
        )
    if not (inside := box.contains(x)).all():
        row = int((~inside).nonzero()[0])
        raise ValueError(
            f"observation {row}, at {tuple(x[row].tolist())}, lies outside {box}. Check that the "
            f"columns are {', '.join(box.names)}, or keep those for which domain.contains is true"
        )
    x = box.within(x.to(**EXACT, copy=True))
    ((index, orders),), y = terms, y.flatten()
    parts = [y.real, y.imag if y.is_complex() else torch.zeros_like(y)][: 1 + is_complex(fields)]
    return [
        Observation((index + i, orders), x, own.to(**EXACT, copy=True))
        for i, own in enumerate(parts)
    ]


def as_table(data: Any) -> Mapping[str, Any]:
    """The columns of a Dataset or a DataFrame, with the named levels of its index among them."""
    frame, numbered = data, set()
    if hasattr(data, "to_dataframe"):
        # A dimension with no coordinate of its own would give the numbers 0, 1, 2 and so on.
        frame, numbered = data.to_dataframe(), set(data.dims) - set(data.coords)
    if isinstance(frame, Mapping):
        return frame
    names = [name for name in frame.index.names if name and name not in numbered]
    levels = {name: frame.index.get_level_values(name) for name in names}
    return levels | {str(name): frame[name] for name in frame.columns}


def _matched_columns(
    table: Mapping[str, Any], fields: tuple[str, ...], column: str | None, field: str | None
) -> dict[str, str | None]:
    """Finds the column of each field that is asked for. At least one field must have one."""
    if column:
        wanted = {field or next(iter(wholes(fields))): column}
    else:
        wanted = {name: name for name in ([field] if field else wholes(fields))}
    labels = {name: find_column(table, label) for name, label in wanted.items()}
    if not any(labels.values()):
        raise ValueError(
            f"no column matches {' or '.join(wanted.values())}; the others are {list(table)}. "
            "Name one, as in observe(table, 'usol')"
        )
    return labels


def from_table(
    box: Domain,
    fields: tuple[str, ...],
    table: Mapping[str, Any],
    column: str | None,
    field: str | None,
) -> list[Observation]:
    """Every field that has a column, or `field` from `column`. Rows with a NaN are skipped."""
    axes = coordinates_in(table, box.names)
    others = {name: values for name, values in table.items() if name not in axes}
    if is_complex(fields):
        pairs = [x for x in others if {*parts_of([whole_of(x)])} <= {*others}]
        others |= joined({name: _as_tensor(others[name], name, True).double() for name in pairs})
    labels = _matched_columns(others, fields, column, field)
    points = torch.stack([_as_tensor(table[name], name, True).flatten() for name in axes], 1)
    added = []
    for name, label in labels.items():
        if label:
            x, y = points, _as_tensor(others[label], label, True, is_complex(fields))
            if y.numel() == len(x):  # or else `observations` reports the shapes
                known = ~(x.isnan().any(1) | y.flatten().isnan().to(x.device))
                x, y = x[known], y.flatten()[known]
                if not len(y):
                    raise ValueError(f"no row has both {label!r} and {axes}; check the table")
            added += observations(box, fields, x, y, name)
    return added
