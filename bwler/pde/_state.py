"""The argument of a residual."""

import functools
from collections.abc import Callable, Iterator, Mapping, Sequence

import torch
from torch import Tensor

from bwler.axes._axis import is_whole
from bwler.geometry._box import Box
from bwler.geometry._shapes import Face, Primitive
from bwler.models._autograd import Term


def _spellings(text: str, names: Sequence[str]) -> Iterator[tuple[str, ...]]:
    """Every way to read `text` as axis names in a row."""
    if not text:
        yield ()
    for name in names:
        if text.startswith(name):
            yield from ((name, *rest) for rest in _spellings(text[len(name) :], names))


@functools.lru_cache(maxsize=1024)
def _readings(name: str, fields: tuple[str, ...], axes: tuple[str, ...]) -> frozenset[Term]:
    """Every derivative that a name such as u_xy can mean."""
    return frozenset(
        (index, tuple(spelling.count(axis) for axis in axes))
        for index, field in enumerate(fields)
        if name.startswith(field + "_")
        for spelling in _spellings(name[len(field) + 1 :], axes)
        if spelling
    )


class State:
    """Coordinates `s.x`, fields `s.u` and derivatives `s.u_xy`, as 1-D tensors of equal length.

    A derivative is computed when it is first asked for, and `_terms` records it.
    """

    def __init__(
        self,
        box: Box,
        fields: tuple[str, ...],
        face: Face,
        points: Tensor,
        compute: Callable[[Term], Tensor],
        normals: Tensor | None = None,
        unknowns: Mapping[str, Tensor] | None = None,
    ) -> None:
        self._unknowns = unknowns or {}
        self._normals = normals  # on a shape's boundary, with a column for each space axis
        self._box, self._fields, self._face = box, fields, face
        self._points, self._compute = points, compute
        self._terms: dict[Term, Tensor] = {}
        self._gave_coordinates = False

    def _with(
        self, points: Tensor, compute: Callable[[Term], Tensor], normals: Tensor | None
    ) -> "State":
        """On the same face, with other points or terms."""
        return State(self._box, self._fields, self._face, points, compute, normals, self._unknowns)

    def d(self, field: str, /, **orders: int) -> Tensor:
        """A derivative by its orders, such as `s.d("u", theta=2, r=1)`."""
        if field not in self._fields:
            raise ValueError(f"there is no field {field!r}; {self._offer()}")
        counts = [0] * len(self._box._names)
        for name, order in orders.items():
            if not is_whole(order) or order < 0:
                raise ValueError(f"an order is a whole number, 0 or more; got {name}={order!r}")
            counts[self._box._index(name)] = int(order)
        return self._term((self._fields.index(field), tuple(counts)))

    def _term(self, term: Term) -> Tensor:
        if term not in self._terms:
            self._terms[term] = self._compute(term)
        # Copies keep an in-place operation in the residual from changing a later use.
        return self._terms[term].clone()

    def __getattr__(self, name: str) -> Tensor:
        if name.startswith("_"):
            raise AttributeError(name)
        axes = self._box._names
        if name in axes:
            self._gave_coordinates = True
            return self._points[:, axes.index(name)].clone()
        if name in self._fields:
            return self.d(name)
        if name in self._unknowns:
            return self._unknowns[name].to(self._points.device).expand(len(self._points)).clone()
        readings = _readings(name, self._fields, axes)
        if len(readings) > 1:
            raise AttributeError(f's.{name} can be read in several ways; use s.d("u", x=2)\'s form')
        for term in readings:
            return self._term(term)
        if name.endswith("_n") and name[:-2] in self._fields:
            return self._normal_derivative(name[:-2])
        raise AttributeError(f"s.{name} does not exist; {self._offer()}")

    def _normal_derivative(self, field: str) -> Tensor:
        if isinstance(self._face, Primitive):
            assert self._normals is not None
            slopes = [self.d(field, **{self._box._names[k]: 1}) for k in self._box._space]
            return (torch.stack(slopes, 1) * self._normals).sum(1)
        if len(self._face) != 1:
            where = f"the edge {self._box._describe(self._face)}" if self._face else "an equation"
            raise AttributeError(
                f"s.{field}_n needs a face with one normal, which {where} does not have; "
                f"name the direction, as in s.{field}_{self._box._names[-1]}"
            )
        ((k, side),) = self._face
        return self.d(field, **{self._box._names[k]: 1}) * (1 if side else -1)

    def _offer(self) -> str:
        coordinates = f"the coordinates are {', '.join(self._box._names)}"
        if not self._fields:
            return f"here {coordinates}, and there are no fields"
        example = f"{self._fields[0]}_{self._box._names[-1]}"
        return (
            f"{coordinates}, the fields are {', '.join(self._fields)}, and derivatives are "
            f"written as in s.{example} and s.{example}{self._box._names[-1]}. "
            f"The unknowns declared so far are: {', '.join(self._unknowns) or 'none'}"
        )
