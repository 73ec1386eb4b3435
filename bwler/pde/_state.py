"""The argument of a residual."""

import functools
from collections.abc import Callable, Mapping, Sequence
from typing import Any, NamedTuple, Protocol

import torch
from torch import Tensor

from bwler._torch_internals import on_host, version_of
from bwler.axes._axis import is_whole
from bwler.geometry._domain import Domain
from bwler.geometry._shapes import Face, Primitive, Shape
from bwler.geometry._sketches import AnyShape
from bwler.models._autograd import Term
from bwler.pde._chain import Chain, Variable, shifted
from bwler.pde._parameters import Parameter
from bwler.pde._parts import REAL, joined, whole_of, wholes

# Which of some points are in a shape.
Sides = Callable[[Shape], Tensor]
OPERATORS = "grad", "div", "lap", "inside"
# A derivative of order m magnifies rounding by about n^2m, so a higher one would have no digit.
MOST_ORDER = 32


def _check_order(order: int) -> None:
    if order > MOST_ORDER:
        raise ValueError(
            f"a residual takes derivatives up to order {MOST_ORDER}, got {order}. Write the "
            "equation as a system of lower order, with the derivatives as further fields"
        )


def _spellings(text: str, names: Sequence[str]) -> set[tuple[int, ...]]:
    """How often each name occurs, for every way to read `text` as axis names in a row."""
    prefixes = [set[tuple[int, ...]]() for _ in range(len(text) + 1)]
    prefixes[0].add((0,) * len(names))
    for start, counts in enumerate(prefixes):
        for k, name in enumerate(names):
            if text.startswith(name, start):
                prefixes[start + len(name)] |= {shifted((0, x), k)[1] for x in counts}
    return prefixes[-1] if text else set()


@functools.lru_cache(maxsize=1024)
def _readings(name: str, fields: tuple[str, ...], axes: tuple[str, ...]) -> frozenset[Term]:
    """Every derivative that a name such as u_xy can mean."""
    return frozenset(
        (index, orders)
        for field, index in wholes(fields).items()
        if name.startswith(field + "_")
        for orders in _spellings(name[len(field) + 1 :], axes)
    )


class NeedsChainError(Exception):
    """An expression is to be differentiated, in a run that has not kept its graph."""


class Displaced(Protocol):
    """Points that go along with a mesh that moves."""

    def variable(self, key: Variable, fixed: Callable[[Variable], Tensor]) -> Tensor:
        """A coordinate or a term, from those of the mesh as it stands."""

    def normals(self, normals: Tensor) -> Tensor:
        """From unit normals `(points, space axes)`, to those of the moved faces."""

    def measure(self, normals: Tensor | None) -> Tensor | float:
        """The factor on the volume, or on the area where a normal is not zero."""

    def take(self, index: Tensor) -> "Displaced": ...


class _Plain(NamedTuple):
    """A tensor that was just a derivative of a field when it was handed out, or a stack of them."""

    tensor: Tensor
    version: int
    terms: Any


class State:
    """Coordinates `s.x`, fields `s.u` and derivatives `s.u_xy`, as 1-D tensors of equal length.

    A derivative is computed when it is first asked for, and `_terms` records it.

    Args:
        normals: The domain's, with a column for each space axis, unless the face is flat.
        sides: For points that may lie on a shape's boundary, and belong to one side of it.
    """

    def __init__(
        self,
        box: Domain,
        fields: tuple[str, ...],
        face: Face,
        points: Tensor,
        compute: Callable[[Term], Tensor],
        normals: Tensor | None = None,
        unknowns: Mapping[str, Tensor] | None = None,
        sides: Sides | None = None,
        parameters: Mapping[str, Parameter] | None = None,
    ) -> None:
        self._parameters = parameters or {}
        self._domain, self._fields, self._face, self._unknowns = box, fields, face, unknowns or {}
        self._points, self._compute, self._normals, self._sides = points, compute, normals, sides
        self._terms, self._plain = dict[Term, Tensor](), dict[int, _Plain]()
        self._names = wholes(fields)
        self._chain: Chain | None = None
        self._gave_coordinates = self._differentiates = False
        self._copies = 1  # a batch repeats the points for each sample
        self._moved: Displaced | None = None
        self._measure: Tensor | float = 1.0

    def _moving(self, moved: Displaced | None) -> "State":
        """Lets its coordinates, terms and normals go along with a mesh that moves."""
        self._moved = moved
        if moved is not None:
            self._measure = moved.measure(self._normals)
            self._normals = None if self._normals is None else moved.normals(self._normals)
        return self

    def _with(
        self, points: Tensor, compute: Callable[[Term], Tensor], normals: Tensor | None
    ) -> "State":
        """On the same face, with other points or terms."""
        sides = self._sides if points is self._points else None
        own = self._domain, self._fields, self._face
        return State(*own, points, compute, normals, self._unknowns, sides, self._parameters)

    def _part(self, chosen: slice) -> "State":
        """On some of its points."""
        normals = None if self._normals is None else self._normals[chosen]
        part = self._with(self._points[chosen], lambda term: self._kept(term)[chosen], normals)
        if (sides := self._sides) is not None:
            part._sides = lambda shape: sides(shape)[chosen]
        return part

    def _kept(self, term: Term) -> Tensor:
        if term not in self._terms:
            self._terms[term] = self._compute(term)
        return self._terms[term]

    def _term(self, term: Term) -> Tensor:
        # Copies keep an in-place operation in the residual from changing a later use.
        return self._kept(term).clone()

    def _variable(self, key: Variable) -> Tensor:
        """A coordinate or a derivative along the axes."""
        return self._fixed(key) if self._moved is None else self._moved.variable(key, self._fixed)

    def _fixed(self, key: Variable) -> Tensor:
        """The same where the mesh stands. The points and terms are in the chart."""
        box, points = self._domain, self._points
        self._gave_coordinates |= isinstance(key, int)
        if not box.stretches:
            return points[:, key].clone() if isinstance(key, int) else self._term(key)
        chart = on_host(points)  # so that the map is not taken for the problem's data
        if isinstance(key, int):
            return points.new_tensor(box.stretches.to_axes(chart)[:, key])
        gaps = {k: stretch.gap(chart[:, k]) for k, stretch in box.stretches.items()}
        parts = box.stretches.factors(key, chart, gaps).items()
        return functools.reduce(
            torch.add, (points.new_tensor(a) * self._term((key[0], own)) for own, a in parts)
        )

    def _give(self, key: Variable) -> Tensor:
        if self._chain is None or (isinstance(key, int) and not self._differentiates):
            return self._variable(key)  # a coordinate with no graph can go to NumPy
        return self._chain.give(key)

    def _noted(self, tensor: Tensor, terms: Any) -> Tensor:
        self._plain[id(tensor)] = _Plain(tensor, version_of(tensor), terms)
        return tensor

    def _as_plain(self, x: Any) -> Any:
        found = self._plain.get(id(x))
        return found.terms if found and found.version == version_of(x) else None

    def _derivative(self, term: Term) -> Tensor:
        """For a complex field, the term is that of its real part."""
        field, orders = term
        _check_order(sum(orders))
        found = self._give(term)
        if self._fields[field].endswith(REAL):
            found = torch.complex(found, self._give((field + 1, orders)))
        return self._noted(found, term)

    def _stacked(self, parts: list[Tensor]) -> Tensor:
        terms = [self._as_plain(part) for part in parts]
        return self._noted(torch.stack(parts), None if None in terms else terms)

    def _entries(self, x: Any) -> list[Any]:
        terms = self._as_plain(x)
        return [*x] if terms is None else [*map(self._of_terms, terms)]

    def _of_terms(self, terms: Any) -> Tensor:
        if isinstance(terms, list):
            return self._stacked([*map(self._of_terms, terms)])
        return self._derivative(terms)

    def _along(self, x: Any, counts: Sequence[int]) -> Tensor:
        """A derivative of a field's name, of an expression, or of each of several."""
        if isinstance(x, str):
            if x in self._parameters:
                return self._parameters[x].read(self._points, self._give, tuple(counts))
            if x not in self._names:
                raise ValueError(f"there is no field {x!r}; {self._offer()}")
            return self._derivative((self._names[x], tuple(counts)))
        if isinstance(x, int | float | complex) or (isinstance(x, Tensor) and x.ndim == 0):
            return x * self._points.new_full((len(self._points),), not any(counts))
        if isinstance(x, tuple | list) or (isinstance(x, Tensor) and x.ndim > 1):
            return self._stacked([self._along(entry, counts) for entry in self._entries(x)])
        if not isinstance(x, Tensor) or len(x) != len(self._points):
            got = f"the shape {tuple(x.shape)}" if isinstance(x, Tensor) else repr(x)
            raise TypeError(
                f"a derivative takes a field's name, or a tensor with one number a point; got {got}"
            )
        return self._along_tensor(x, counts)

    def _along_tensor(self, x: Tensor, counts: Sequence[int]) -> Tensor:
        """Differentiates a tensor with one number a point, by the chain rule if it is no term."""
        steps = [k for k, count in enumerate(counts) for _ in range(count)]
        if (term := self._as_plain(x)) is not None:
            return self._derivative(functools.reduce(shifted, steps, term))
        if self._chain is None:
            raise NeedsChainError
        if x.is_complex():
            return torch.complex(self._along(x.real, counts), self._along(x.imag, counts))
        return functools.reduce(self._chain.derivative, steps, x.to(self._points.dtype))

    def d(self, expression: Any, /, **orders: int) -> Tensor:
        """A derivative by its orders, such as `s.d("u", theta=2)` or `s.d(k * s.u_x, x=1)`."""
        counts = [0] * len(self._domain.names)
        for name, order in orders.items():
            if not is_whole(order) or order < 0:
                raise ValueError(f"an order is a whole number, 0 or more; got {name}={order!r}")
            counts[self._domain.index(name)] = int(order)
        _check_order(sum(counts))
        return self._along(expression, counts)

    def _units(self, name: str) -> list[list[int]]:
        """The orders of the first derivative along each space axis."""
        if not self._domain.space:
            raise ValueError(f"s.{name} needs a space axis, but {self._domain} has only time")
        return [[int(j == k) for j in range(len(self._domain.names))] for k in self._domain.space]

    def _grad(self, f: Any) -> Tensor:
        return self._stacked([self._along(f, unit) for unit in self._units("grad")])

    def _div(self, vector: Any) -> Tensor:
        units = self._units("div")
        is_stack = isinstance(vector, Tensor) and vector.ndim > 1
        if not (is_stack or isinstance(vector, tuple | list)) or len(vector) != len(units):
            got = f"the shape {tuple(vector.shape)}" if isinstance(vector, Tensor) else repr(vector)
            names = ", ".join(self._domain.names[k] for k in self._domain.space)
            raise ValueError(
                f"s.div takes one entry for each of {names}, as s.grad gives them; got "
                f"{f'{len(vector)} entries' if isinstance(vector, tuple | list) else got}"
            )
        return functools.reduce(torch.add, map(self._along, self._entries(vector), units))

    def _lap(self, f: Any) -> Tensor:
        return self._div(self._grad(f))

    def _inside(self, given: AnyShape) -> Tensor:
        shape = self._domain.shape(given, "s.inside takes")
        self._gave_coordinates = True
        if self._sides is None:
            return self._domain.in_shape(shape, self._points)
        return self._sides(shape).clone()

    def _wall(self, name: str, remedy: str) -> tuple[int, int] | None:
        """The axis across a flat face, and its outward sign. None where the normals are given."""
        if self._normals is not None and (isinstance(self._face, Primitive) or not self._face):
            return None
        if isinstance(self._face, Primitive):
            raise AttributeError(
                f"`where` cannot read s.{name} on {self._face}; choose the part by its "
                "coordinates, as in `lambda s: s.x > 0`"
            )
        if len(self._face) != 1:
            where = f"the edge {self._domain.describe(self._face)}" if self._face else "an equation"
            raise AttributeError(
                f"s.{name} needs a face with one normal, which {where} does not have; {remedy}"
            )
        ((k, side),) = self._face
        return k, 2 * side - 1

    def _normal(self) -> Tensor:
        if (wall := self._wall("normal", "use it on a wall or a shape's boundary")) is None:
            assert self._normals is not None
            return self._normals.T.clone()
        if wall[0] not in self._domain.space:
            raise AttributeError("s.normal lies in space, so a face of time has none")
        found = self._points.new_tensor([wall[1] * (k == wall[0]) for k in self._domain.space])
        return found[:, None].repeat(1, len(self._points))

    def _normal_derivative(self, field: str) -> Tensor:
        names = self._domain.names
        wall = self._wall(f"{field}_n", f"name the direction, as in s.{field}_{names[-1]}")
        if wall is None:
            return (self._grad(field) * self._normal()).sum(0)
        return self.d(field, **{names[wall[0]]: 1}) * wall[1]

    def __getattr__(self, name: str) -> Any:
        if name.startswith("_"):
            raise AttributeError(name)
        axes = self._domain.names
        if name in axes:
            return self._give(axes.index(name))
        if name in self._names:
            return self._derivative((self._names[name], (0,) * len(axes)))
        if name in self._unknowns or name + REAL in self._unknowns:
            value = joined(self._unknowns)[name]
            return value.to(self._points.device).expand(len(self._points)).clone()
        if name in self._parameters:
            return self._along(name, (0,) * len(axes))
        return self._compound(name)

    def _compound(self, name: str) -> Any:
        """A name that is no axis, field, unknown or parameter."""
        names = *self._fields, *self._parameters
        readings = _readings(name, names, self._domain.names)
        if len(readings) > 1:
            raise AttributeError(f's.{name} can be read in several ways; use s.d("u", x=2)\'s form')
        for index, orders in readings:
            return self._along(whole_of(names[index]), orders)
        if name.endswith("_n") and name[:-2] in (*self._names, *self._parameters):
            return self._normal_derivative(name[:-2])
        if name == "normal":
            return self._normal()
        if name in OPERATORS:
            return getattr(self, f"_{name}")
        raise AttributeError(f"s.{name} does not exist; {self._offer()}")

    def _offer(self) -> str:
        coordinates = f"the coordinates are {', '.join(self._domain.names)}"
        if not self._fields:
            return f"here {coordinates}, and there are no fields or parameters"
        example = f"{next(iter(self._names))}_{self._domain.names[-1]}"
        return (
            f"{coordinates}, the fields are {', '.join(self._names)}, and derivatives are "
            f"written as in s.{example} and s.{example}{self._domain.names[-1]}. "
            f"The unknowns declared so far are: {', '.join(self._unknowns) or 'none'}. "
            f"The parameters are: {', '.join(self._parameters) or 'none'}"
        )
