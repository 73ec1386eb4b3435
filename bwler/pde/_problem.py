"""A system of equations and conditions on a domain."""

import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from typing import Any

import torch
from torch import Tensor

from bwler.axes._axis import Axis, coordinates
from bwler.geometry._box import Box, domain_of
from bwler.geometry._shapes import Place
from bwler.pde import _collocation, _loss
from bwler.pde._data import as_table, from_table, observations
from bwler.pde._jumps import warn_about_form
from bwler.pde._parameters import Parameter
from bwler.pde._parts import parts_of, wholes
from bwler.pde._residual import Function, Residual
from bwler.pde._squares import annotated_residuals
from bwler.pde._state import OPERATORS, _readings
from bwler.pde._system import Kind, System
from bwler.pde._walls import integrand_on, where_on


def _check_name(name: str, names: list[str]) -> None:
    if not isinstance(name, str) or not name.isidentifier() or name.startswith("_"):
        raise ValueError(f'{name!r} cannot follow "s."; name fields as in fields=("u", "v")')
    if names.count(name) > 1 or name == "d":
        use = "is taken by the method s.d" if name == "d" else "is used twice"
        raise ValueError(f"the name {name!r} {use}; choose another")


def _number(x: Any, may_be_complex: bool, owner: str, name: str) -> complex | float:
    number = x.item() if hasattr(x, "item") else x
    if may_be_complex and isinstance(number, complex):
        return complex(*coordinates([number.real, number.imag], owner, name))
    return coordinates([number], owner, name)[0]


def _totals(equals: Any, integral: Residual) -> tuple[Any, ...]:
    """One for each real output. Tensors stay such, since they may require gradients."""
    is_many = isinstance(equals, tuple | list) or getattr(equals, "ndim", 0) > 0
    count, found = len(integral.are_complex), []
    if len(totals := tuple(equals) if is_many else (equals,) * count) != count:
        raise ValueError(
            f"{integral.label} has {count} outputs, so equals needs one number or as many; got "
            f"{equals!r}"
        )
    for x, has_parts in zip(totals, integral.are_complex, strict=True):
        number = _number(x, has_parts, integral.label, "equals")
        x = x if isinstance(x, Tensor) else number
        found += [x.real, x.imag if isinstance(number, complex) else 0.0][: 1 + has_parts]
    return tuple(found)


class Problem:
    """Unknown fields on a domain, and the residuals that they must bring to zero.

    A residual is pointwise torch code that returns a tensor or a tuple of them. Its argument `s`
    offers 1-D tensors of equal length: coordinates `s.x`, fields `s.u`, derivatives `s.u_t`,
    `s.u_xxy` and `s.d("u", theta=2)`, and on a face the outward normal derivative `s.u_n`.

    `s.d`, `s.grad`, `s.div` and `s.lap` take any expression. `s.normal` is the outward normal, and
    `s.inside(shape)` tells one material from another.

    Args:
        dtype: With `torch.complex128`, the fields and unknowns are complex.

    Attributes:
        exact: A reference solution from points `(M, d)` to `(M, fields)`, or None. The command
            line reports the error against it; the solver never reads it.
    """

    def __init__(
        self, domain: Box, fields: str | Sequence[str] = "u", dtype: torch.dtype = torch.float64
    ) -> None:
        if dtype not in (torch.float64, torch.complex128):
            raise ValueError(f"dtype must be torch.float64 or torch.complex128, got {dtype!r}")
        if not isinstance(domain, Box):
            raise TypeError(f"the domain must be such as Box(x=(0, 1)), got {domain!r}")
        fields = (fields,) if isinstance(fields, str) else tuple(fields)
        names = [*domain.bounds, *fields]
        if not fields:
            raise ValueError('a Problem needs at least one field, as in fields="u"')
        for name in names:
            _check_name(name, names)
        self.exact: Callable[[Tensor], Tensor] | None = None
        self._box = domain
        self._system = System.empty(
            domain_of(domain), parts_of(fields) if dtype.is_complex else fields
        )

    @property
    def domain(self) -> Box:
        return self._box

    @property
    def fields(self) -> tuple[str, ...]:
        """The names of the fields, in the order of a solution's columns."""
        return tuple(wholes(self._system.fields))

    def equation(self, residual: Function) -> None:
        """Requires `residual(s) = 0` throughout the domain."""
        label = f"equation {len(self._system.equations) + 1}"
        self._add("equations", Residual(residual, label, is_equation=True))
        warn_about_form(self._system, self._system.equations[-1])

    def _add(self, kind: Kind, residual: Residual) -> None:
        self._system = self._system.adding(kind, residual)

    def condition(
        self,
        residual: Function,
        on: Place,
        *,
        where: Callable[[Any], Tensor] | None = None,
        weight: float | None = None,
    ) -> None:
        """Requires `residual(s) = 0` on a place, such as `box.face(t=0)` or `box.boundary`.

        Args:
            where: Keeps part of the place, as `lambda s: s.x < 0.5` does. It sees coordinates only.
            weight: Multiplies the condition's squared residual. `solve` needs none.
        """
        faces = self._system.domain.faces(on)
        if where is not None and not callable(where):
            raise TypeError(f"`where` must be such as `lambda s: s.x < 0.5`, got {where!r}")
        if weight is not None and not 0 < weight < math.inf:
            raise ValueError(f"weight must be positive and finite, got {weight!r}")
        where = where_on(self._system.domain.place(on), where)
        added = Residual(
            residual, f"condition {len(self._system.conditions) + 1}", faces, where, weight
        )
        self._add("conditions", added)

    def integral(self, residual: Function, on: Place | None = None, equals: Any = 0.0) -> None:
        """Fixes the integral of `residual(s)` over the domain or a place, at each time if any.

        `integral(lambda s: s.u)` settles the constant that Neumann conditions leave open. With no
        space axis, the integral is over time.

        Args:
            equals: A number or a tensor of one, or a tuple with one for each output.
        """
        faces = ((),) if on is None else self._system.domain.faces(on)
        residual = integrand_on(on and self._system.domain.place(on), residual)
        label = f"integral {len(self._system.integrals) + 1}"
        system = self._system.adding("integrals", Residual(residual, label, faces))
        *others, added = system.integrals
        added = replace(added, equals=_totals(equals, added))
        self._system = replace(system, integrals=(*others, added))

    def _check_new(self, name: str) -> None:
        system = self._system
        with_axes = [other for other, parameter in system.parameters.items() if parameter.axes]
        varying = *self.fields, *with_axes
        taken = [*system.domain.names, *self.fields, *system.unknowns, *system.parameters]
        _check_name(name, [*taken, name])
        if _readings(name, varying, system.domain.names) or name in [f"{f}_n" for f in varying]:
            raise ValueError(f"s.{name} already means a derivative; choose another name")

    def parameter(self, name: str, value: Any, /, **axes: Axis) -> None:
        """Declares a number or a field that each call of a `Solver` may give anew.

        Later residuals read it as `s.<name>`, and a field's derivatives as in `s.<name>_x`.

        Args:
            value: It serves where a call gives no other. A field's has its values at the nodes.
            axes: For a field, an axis for each dimension of `value` in turn, under the name of the
                domain's axis that it covers, as in `x=bwler.Uniform(64)`.
        """
        self._check_new(name)
        if name in ("initial", "self", "normal", *OPERATORS):
            raise ValueError(f"the name {name!r} has another use; choose another")
        system = self._system
        added = Parameter.declared(name, value, axes, system.domain, system.is_complex)
        self._system = replace(system, parameters={**system.parameters, name: added})

    def unknown(self, name: str, guess: complex) -> Tensor:
        """Declares a number to be found, which later residuals use as `s.<name>`.

        Returns the parameter that holds it. `loss` is differentiable in it, and `train`
        updates it. `solve` starts from its value, and reports its result in `Solution.unknowns`.
        """
        self._check_new(name)
        value = _number(guess, self._system.is_complex, f"the unknown {name}", "guess")
        dtype = torch.complex128 if self._system.is_complex else torch.float64
        with torch.inference_mode(False):
            parameter = torch.nn.Parameter(torch.tensor(value, dtype=dtype, device="cpu"))
        self._system = replace(self._system, unknowns={**self._system.unknowns, name: parameter})
        return parameter

    def observe(self, points: Any, values: Any = None, field: str | None = None) -> None:
        """Adds measurements of a field or of a derivative such as "u_x". The default is the first.

        `points` may instead be a table: from `read_table`, a pandas DataFrame or an xarray Dataset.
        Every field with a column is then observed, unless `values` names a column.
        """
        is_frame = hasattr(points, "columns") and isinstance(values, str | None)
        if is_frame or isinstance(points, Mapping):
            if not isinstance(values, str | None):
                raise TypeError(f"with a table, values is the name of a column; got {values!r}")
            added = from_table(
                self._system.domain, self._system.fields, as_table(points), values, field
            )
        elif values is None:
            raise TypeError(
                f"observe needs values, unless it is given a table; got a {type(points).__name__} "
                "alone. A DataArray becomes a table by to_dataset(), and a Series by to_frame()"
            )
        else:
            added = observations(
                self._system.domain, self._system.fields, points, values, field or self.fields[0]
            )
        self._system = replace(self._system, observations=(*self._system.observations, *added))

    def penalty(self, residual: Function, weight: float) -> None:
        """Adds `weight` times the residual's mean square to the data's mean squared misfit.

        `penalty(lambda s: s.k_xx, 1e-6)` keeps an unknown field k from following the noise.
        """
        if not 0 < weight < math.inf:
            raise ValueError(f"weight must be positive and finite, got {weight!r}")
        label = f"penalty {len(self._system.penalties) + 1}"
        self._add("penalties", Residual(residual, label, weight=weight))

    def loss(
        self,
        model: Callable[[Tensor], Tensor],
        collocation: _collocation.Scheme = "nodes",
        *,
        points: _collocation.Points = None,
        condition_weight: float = 100.0,
        generator: torch.Generator | None = None,
    ) -> Tensor:
        """The equations' mean squared residuals, plus `condition_weight` times the conditions'.

        Each set of observations counts as a condition, and so does each penalty.

        A model that is not periodic by itself gets one more condition for each periodic axis.

        Args:
            model: Any module from points `(M, d)` to `(M, fields)`. A BWLer or a hat is
                differentiated on its grid, and anything else by autograd.
            collocation: "nodes" for a fixed grid. "uniform" and "chebyshev" draw new points at
                each call, the latter denser towards the ends. "adaptive" draws more of them where
                the equations' residuals are large.
            points: About how many points are inside, or with "nodes" a count or an axis for each
                direction. The default is the model's own grid, or else 4096. A tensor `(M, d)`
                gives the equations' points, and leaves the conditions' to `collocation`.
            generator: The source of random points. The default is torch's.
        """
        chosen = _collocation.choose_sites(self._system, model, collocation, points, generator)
        return _loss.loss(self._system, model, _loss.weighted_sites(chosen, condition_weight))

    def residuals(
        self,
        model: Callable[[Tensor], Tensor],
        collocation: _collocation.Scheme = "nodes",
        *,
        points: _collocation.Points = None,
        condition_weight: float = 100.0,
        generator: torch.Generator | None = None,
    ) -> Tensor:
        """The vector whose squared norm is `loss`, with the same arguments.

        The equations come first and then the conditions, in the order in which they were added.
        """
        chosen = _collocation.choose_sites(self._system, model, collocation, points, generator)
        weights = _loss.weighted_sites(chosen, condition_weight)
        return annotated_residuals(self._system, model, weights)

    def __repr__(self) -> str:
        return (
            f"Problem({self._system.domain}, fields={self.fields}, "
            f"equations={len(self._system.equations)}, conditions={len(self._system.conditions)})"
        )
