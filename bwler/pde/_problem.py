"""A system of equations and conditions on a domain."""

import copy
import math
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import torch
from torch import Tensor

from bwler.axes._axis import EXACT, coordinates
from bwler.models._autograd import Term
from bwler.pde import _loss
from bwler.pde._box import Box, Face, Place
from bwler.pde._data import Observation, from_table, observation
from bwler.pde._residual import Derivatives, Findings, Function, Residual, inspect
from bwler.pde._shapes import Shape
from bwler.pde._sites import Site
from bwler.pde._state import State, _readings


def _check_name(name: str, names: list[str]) -> None:
    if not isinstance(name, str) or not name.isidentifier() or name.startswith("_"):
        raise ValueError(f'{name!r} cannot follow "s."; name fields as in fields=("u", "v")')
    if names.count(name) > 1 or name == "d":
        use = "is taken by the method s.d" if name == "d" else "is used twice"
        raise ValueError(f"the name {name!r} {use}; choose another")


class Problem:
    """Unknown fields on a domain, and the residuals that they must bring to zero.

    A residual is pointwise torch code that returns a tensor or a tuple of them. Its argument `s`
    offers 1-D tensors of equal length: coordinates `s.x`, fields `s.u`, derivatives `s.u_t`,
    `s.u_xxy` and `s.d("u", theta=2)`, and on a face the outward normal derivative `s.u_n`.

    Attributes:
        exact: A reference solution from points `(M, d)` to `(M, fields)`, or None. The command
            line reports the error against it; the solver never reads it.
    """

    def __init__(self, domain: Box, fields: str | Sequence[str] = "u") -> None:
        if not isinstance(domain, Box):
            raise TypeError(f"the domain must be such as Box(x=(0, 1)), got {domain!r}")
        self._domain = domain
        self._fields = (fields,) if isinstance(fields, str) else tuple(fields)
        names = [*domain._names, *self._fields]
        if not self._fields:
            raise ValueError('a Problem needs at least one field, as in fields="u"')
        for name in names:
            _check_name(name, names)
        self.exact: Callable[[Tensor], Tensor] | None = None
        self._equations: list[Residual] = []
        self._conditions: list[Residual] = []
        self._penalties: list[Residual] = []
        self._observations: list[Observation] = []
        self._unknowns: dict[str, Tensor] = {}
        # For the solver: whether the data are among its rows, and their weight there.
        self._is_joint, self._data_weight = False, 1e-7
        self._findings: dict[Residual, Findings] = {}
        # The highest derivative of each field along each axis in any equation, or -1 if in none.
        self._orders = [[-1] * len(domain._names) for _ in self._fields]
        # The last nodal collocation of `loss`, and what it was made for.
        self._sites: tuple[Any, list[Site]] | None = None

    @property
    def domain(self) -> Box:
        return self._domain

    @property
    def fields(self) -> tuple[str, ...]:
        """The names of the fields, in the order of a solution's columns."""
        return self._fields

    def equation(self, residual: Function) -> None:
        """Requires `residual(s) = 0` throughout the domain."""
        label = f"equation {len(self._equations) + 1}"
        self._add(Residual(residual, label, is_equation=True), self._equations)

    def _add(self, residual: Residual, kind: list[Residual]) -> None:
        self._findings[residual] = inspect(residual, self._domain, (self._fields, self._unknowns))
        kind.append(residual)
        for field, orders in () if kind is self._conditions else self._findings[residual].terms:
            self._orders[field] = list(map(max, self._orders[field], orders))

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
        if not isinstance(on, Place):
            raise TypeError(f"`on` must be box.boundary or such as box.face(t=0), got {on!r}")
        faces = self._faces(on)
        if where is not None and not callable(where):
            raise TypeError(f"`where` must be such as `lambda s: s.x < 0.5`, got {where!r}")
        if weight is not None and not 0 < weight < math.inf:
            raise ValueError(f"weight must be positive and finite, got {weight!r}")
        added = Residual(residual, f"condition {len(self._conditions) + 1}", faces, where, weight)
        self._add(added, self._conditions)

    def unknown(self, name: str, guess: float) -> Tensor:
        """Declares a number to be found, which later residuals use as `s.<name>`.

        Returns the float64 parameter that holds it. `loss` is differentiable in it, and `train`
        updates it. `solve` starts from its value, and reports its result in `Solution.unknowns`.
        """
        _check_name(name, [*self._domain._names, *self._fields, *self._unknowns, name])
        if _readings(name, self._fields, self._domain._names) or name in [
            f"{f}_n" for f in self._fields
        ]:
            raise ValueError(f"s.{name} already means a derivative; choose another name")
        (value,) = coordinates(
            [guess.item() if hasattr(guess, "item") else guess], f"the unknown {name}", "guess"
        )
        with torch.inference_mode(False):
            self._unknowns[name] = torch.nn.Parameter(torch.tensor(value, **EXACT))
        return self._unknowns[name]

    def observe(self, points: Any, values: Any = None, field: str | None = None) -> None:
        """Adds measurements of a field or of a derivative such as "u_x". The default is the first.

        `points` may instead be a table from `read_table`. Every field with a column is then
        observed, unless `values` names a column.
        """
        if isinstance(points, Mapping):
            if not isinstance(values, str | None):
                raise TypeError(f"with a table, values is the name of a column; got {values!r}")
            self._observations += from_table(self._domain, self._fields, points, values, field)
        else:
            field = field or self._fields[0]
            self._observations.append(
                observation(self._domain, self._fields, points, values, field)
            )

    def penalty(self, residual: Function, weight: float) -> None:
        """Adds `weight` times the residual's mean square to the data's mean squared misfit.

        `penalty(lambda s: s.k_xx, 1e-6)` keeps an unknown field k from following the noise.
        """
        if not 0 < weight < math.inf:
            raise ValueError(f"weight must be positive and finite, got {weight!r}")
        label = f"penalty {len(self._penalties) + 1}"
        self._add(Residual(residual, label, weight=weight), self._penalties)

    def _unit(self, observed: Observation) -> float:
        """The size of all the data of the same kind."""
        values = torch.cat([o.values for o in self._observations if o.term == observed.term])
        return values.detach().square().mean().sqrt().item() or 1.0

    def _at(self, unknowns: Mapping[str, Tensor], with_data: bool = True) -> "Problem":
        """The same problem with other values of the unknowns."""
        changed = copy.copy(self)
        changed._unknowns, changed._observations = dict(unknowns), self._observations * with_data
        return changed

    def _state(
        self,
        face: Face,
        points: Tensor,
        compute: Callable[[Term], Tensor],
        normals: Tensor | None = None,
    ) -> State:
        return State(self._domain, self._fields, face, points, compute, normals, self._unknowns)

    def _faces(self, place: Place) -> tuple[Face, ...]:
        """The faces of a place that have a part in the domain."""
        domain, box = self._domain, place.box or self._domain
        if (box._names, box._ends, box._periodic) != (
            domain._names,
            domain._ends,
            domain._periodic,
        ):
            raise ValueError(f"`on` is a place of {box}, but the domain is {domain}")
        for face in place.faces:
            if isinstance(face, Shape) and face not in domain._shapes:
                raise ValueError(
                    f"{face} is not part of the domain {domain}; pose the problem on box - shape "
                    "or box & shape"
                )
        faces = tuple(f for f in place.faces if not domain._region or len(domain._cover(f, 32)[0]))
        if not faces:
            raise ValueError(f"no part of {place} touches the domain {domain}")
        return faces

    def loss(
        self,
        model: Callable[[Tensor], Tensor],
        collocation: _loss.Scheme = "nodes",
        *,
        points: _loss.Points = None,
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
                each call, the latter denser towards the ends.
            points: About how many points are inside, or with "nodes" a count or an axis for each
                direction. The default is the model's own grid, or else 4096.
            generator: The source of random points. The default is torch's.
        """
        chosen = _loss.choose_sites(self, model, collocation, points, generator)
        return _loss.loss(self, model, _loss.weighted_sites(chosen, condition_weight))

    def _terms(self, residual: Residual) -> set[Term]:
        """The terms that a residual asked for when it was tried."""
        if isinstance(residual.function, Derivatives):
            return set(residual.function.terms)
        return self._findings[residual].terms

    def _matching(self, k: int, at_seam: bool) -> Residual | None:
        """The derivatives below each field's order along axis k, and at a seam its value too."""
        terms = tuple(
            (field, tuple(order * (j == k) for j in range(len(orders))))
            for field, orders in enumerate(self._orders)
            for order in range(max(orders[k], at_seam))
        )
        kind = "periodicity" if at_seam else "continuity"
        return (
            Residual(Derivatives(terms), f"{kind} in {self._domain._names[k]}") if terms else None
        )

    def _has_data(self, residual: Residual) -> bool:
        """Whether a residual may vary from point to point for the same values of its terms."""
        if residual in self._findings:
            return self._findings[residual].has_data
        return not isinstance(residual.function, Derivatives)

    def _order(self, k: int) -> int:
        """The highest derivative along axis k in any equation."""
        return max(0, *(orders[k] for orders in self._orders))

    def __repr__(self) -> str:
        return (
            f"Problem({self._domain}, fields={self._fields}, equations={len(self._equations)}, "
            f"conditions={len(self._conditions)})"
        )
