"""What a `Solver` returns for a batch, and the reading of both kinds of file."""

import math
from collections import Counter
from collections.abc import Callable, Mapping, Sequence
from pathlib import Path
from typing import Any, NamedTuple, SupportsIndex, overload

import numpy as np
import torch
from torch import Tensor

from bwler import _archive, _export
from bwler._archive import PathLike, require
from bwler._calls import Deriv
from bwler.axes._axis import EXACT, Device
from bwler.geometry._shapes import Place
from bwler.pde._parts import as_whole, joined, split
from bwler.pde._residual import Function
from bwler.solver.solution._fields import Fields
from bwler.solver.solution._integration import CannotShareError
from bwler.solver.solution._solution import Solution, from_data


class Group(NamedTuple):
    """Some samples on the same meshes, with the same status.

    Attributes:
        indices: Their places in the batch.
        shared: It has all the fields of the first, then those of the second, and so on.
    """

    indices: list[int]
    errors: list[float]
    shared: Solution

    def values(self) -> Fields:
        """New ones, which keep nothing that an evaluation has worked out."""
        return self.shared._values.holding(self.shared._values.coeffs)

    def part(self, places: Sequence[int], indices: list[int]) -> "Group":
        """Some of its samples, with new places in a batch."""
        errors = [self.errors[place] for place in places]
        return Group(indices, errors, self.shared._some(places, len(self.indices), max(errors)))


class Solutions(Sequence[Solution]):
    """The solutions of a batch. It is a sequence of `Solution`s, and also acts on all at once.

    Attributes:
        status: A list with each sample's `Solution.status`.
        error_estimate: A tensor `(samples,)` on the CPU, with each one's estimated relative error.
        method: How many samples were solved in which way, and why, in words.
        domain, fields: The problem's domain, and the names of its fields.
    """

    def __init__(self, groups: Sequence[Group]) -> None:
        self._groups = list(groups)
        places = {
            index: (group, place)
            for group in self._groups
            for place, index in enumerate(group.indices)
        }
        self._places = [places[index] for index in range(len(places))]
        self.status = [group.shared.status for group, _ in self._places]
        errors = [group.errors[place] for group, place in self._places]
        self.error_estimate = torch.tensor(errors, **EXACT)
        self.domain = self._groups[0].shared.domain
        self.fields = self._groups[0].shared.fields
        methods = Counter(group.shared.method for group, _ in self._places)
        self.method = "\n".join(f"{n} of {len(self)}: {how}" for how, n in methods.most_common())

    def __len__(self) -> int:
        return len(self._places)

    @overload
    def __getitem__(self, index: int) -> Solution: ...

    @overload
    def __getitem__(self, index: slice) -> "Solutions": ...

    def __getitem__(self, index: int | slice) -> "Solution | Solutions":
        if not isinstance(index, slice | SupportsIndex):
            raise TypeError(f"Solutions takes one index or a slice, not a {type(index).__name__}")
        if not isinstance(index, slice):
            group, place = self._places[index]
            return group.part([place], [0]).shared._alone()
        chosen: dict[int, list[tuple[Group, int, int]]] = {}
        for new, (group, place) in enumerate(self._places[index]):
            chosen.setdefault(id(group), []).append((group, place, new))
        if not chosen:
            raise IndexError(f"{index} selects none of the {len(self)} samples; widen it")
        columns = (zip(*rows, strict=True) for rows in chosen.values())
        return Solutions([groups[0].part(places, [*new]) for groups, places, new in columns])

    def _joined(self, of_group: Callable[[Group], Tensor]) -> Tensor:
        """Puts the groups' results in the order of the samples."""
        found = torch.cat([of_group(group) for group in self._groups])
        order = np.argsort([index for group in self._groups for index in group.indices])
        is_ordered = np.array_equal(order, np.arange(len(order)))
        return found if is_ordered else found[torch.from_numpy(order).to(found.device)]

    def __call__(self, points: Any) -> Tensor:
        """The fields `(samples, M, fields)` at points `(M, d)`, which are the same for all."""
        return self.derivative(points, None)

    def derivative(self, points: Any, deriv: Deriv) -> Tensor:
        """The derivative with one order in `deriv` for each axis, as `(samples, M, fields)`."""

        def of_group(group: Group) -> Tensor:
            values = group.shared._at(group.values(), points, deriv)
            values = values.unflatten(-1, (len(group.indices), -1))
            return as_whole(values.movedim(-2, 0), group.shared._parts)

        return self._joined(of_group)

    def integrate(
        self, f: Function, on: Place | None = None, *, at: Mapping[str, float] | None = None
    ) -> Tensor:
        """Each sample's `Solution.integrate`, with a leading dimension for the samples."""

        def of_group(group: Group) -> Tensor:
            count = len(group.indices)
            try:
                return group.shared._integral(group.values(), f, on, at, count, stacklevel=6)
            except CannotShareError:
                return torch.stack([self[index].integrate(f, on, at=at) for index in group.indices])

        return self._joined(of_group)

    def unknown(self, name: str) -> Tensor:
        """Each sample's `Solution.unknown`, as `(samples,)`."""
        return torch.stack([solution.unknown(name) for solution in self])

    @property
    def covariance(self) -> Tensor:
        """Each sample's `Solution.covariance`, with a leading dimension for the samples."""
        return torch.stack([solution.covariance for solution in self])

    def _on_grid(
        self, counts: int | Sequence[int] | None, at: Mapping[str, float] | None
    ) -> tuple[_export.Arrays, _export.Arrays, _export.Arrays]:
        first = self._groups[0].shared
        domain = first._values.domain
        if taken := {"sample", "status", "error_estimate"} & {*domain.names, *self.fields}:
            raise ValueError(f"an export needs the name {taken.pop()!r}; rename that axis or field")
        coords = domain.uniform(counts, at or {})

        def of_group(group: Group) -> Tensor:
            return domain.sample(group.values(), coords).unflatten(0, (len(group.indices), -1))

        values = self._joined(of_group).transpose(0, 1).numpy()
        axes = {name: x.numpy() for name, x in zip(domain.names, coords, strict=True)}
        unknowns = [split(group.shared.unknowns) for group, _ in self._places]
        notes = {
            name: np.array([own.get(name, math.nan) for own in unknowns])
            for name in max(unknowns, key=len)
        }
        return (
            {"sample": np.arange(len(self), dtype=np.int32), **axes},
            joined(dict(zip(first._parts, values, strict=True))),
            {"status": np.array(self.status), "error_estimate": self.error_estimate.numpy()}
            | notes,
        )

    def export(
        self,
        path: PathLike,
        counts: int | Sequence[int] | None = None,
        *,
        at: Mapping[str, float] | None = None,
    ) -> None:
        """Writes one file as `Solution.export` does, with a first axis `sample`.

        A .npz or .nc file also has each sample's `status`, `error_estimate` and unknowns.
        """
        coords, fields, notes = self._on_grid(counts, at)
        keeps_complex = Path(path).suffix.lower() == ".npz"
        _export.export(path, coords, fields if keeps_complex else split(fields), {}, notes)

    def to_xarray(
        self, counts: int | Sequence[int] | None = None, *, at: Mapping[str, float] | None = None
    ) -> Any:
        """The grid of `export` as an `xarray.Dataset`, with NaN outside the domain."""
        coords, fields, notes = self._on_grid(counts, at)
        return _export.to_xarray(coords, fields, {}, notes)

    def save(self, path: PathLike) -> None:
        """Writes one file from which `bwler.load` restores all the solutions bit for bit."""
        groups = [
            {"samples": group.indices, "errors": group.errors, "solution": group.shared._to_data()}
            for group in self._groups
        ]
        _archive.write(path, "batch", {"groups": groups})

    def __repr__(self) -> str:
        statuses = ", ".join(f"{n} {status}" for status, n in Counter(self.status).most_common())
        errors = [x for x in self.error_estimate.tolist() if not math.isnan(x)]
        worst = f", largest estimated error {max(errors):.1e}" if errors else ""
        return f"Solutions({len(self)} of {', '.join(self.fields)}: {statuses}{worst})"


def _batch_from_data(data: dict[str, Any], device: Device) -> Solutions:
    groups = [
        Group(
            saved["samples"],
            [*map(float, saved["errors"])],
            from_data(
                saved["solution"], _archive.VERSIONS["solution"], device, len(saved["samples"])
            ),
        )
        for saved in data["groups"]
    ]
    indices = sorted(index for group in groups for index in group.indices)
    require(indices == list(range(len(indices))), "a sample is missing, or is there twice")
    require(len({group.shared._parts for group in groups}) == 1, "the samples' fields differ")
    return Solutions(groups)


def load(path: PathLike, *, device: Device = None) -> Any:
    """Reads the `Solution` or `Solutions` that `save` wrote, onto the CPU or `device`.

    It runs no code from the file.
    """
    data, version = _archive.read(path, "solution", "batch")
    try:
        if "groups" in data:
            return _batch_from_data(data, device)
        return from_data(data, version, device)
    except (ValueError, TypeError, LookupError, AttributeError, OverflowError) as error:
        fault = (
            error if isinstance(error, ValueError) else f"an entry is wrong or missing: {error!r}"
        )
        raise ValueError(f"{path} is damaged: {fault}. Restore it from a copy") from error
