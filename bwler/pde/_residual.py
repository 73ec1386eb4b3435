"""A user's residual, and what is known about it."""

from collections.abc import Callable, Hashable, Iterator, Sequence
from contextlib import contextmanager, nullcontext
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from bwler.geometry._domain import Domain
from bwler.geometry._shapes import Face, Shape
from bwler.pde._chain import Chain
from bwler.pde._inference import WithCopies
from bwler.pde._parts import is_complex
from bwler.pde._precision import InDouble
from bwler.pde._state import State, Term
from bwler.pde._substitutes import substituted, substituting

Function = Callable[[Any], Tensor | Sequence[Tensor]]

_CPU = torch.device("cpu")


@contextmanager
def differentiable() -> Iterator[None]:
    """Lets autograd work, whatever mode the caller is in."""
    with torch.inference_mode(False), torch.enable_grad():
        yield


@dataclass(frozen=True, eq=False)
class Residual:
    """An equation, whose one face fixes no axis, or a condition, or an integrand.

    `inspected` fills in most attributes from `outputs` on. The solver's own residuals skip it.
    """

    function: Function
    label: str
    faces: tuple[Face, ...] = ((),)
    where: Callable[[Any], Tensor] | None = None
    weight: float | None = None
    equals: tuple[Any, ...] = ()  # of an integral: a number or a tensor for each output
    is_equation: bool = False
    is_pointwise: bool = True  # only the solver's own may tie points together
    outputs: int = 0
    are_complex: tuple[bool, ...] = ()  # for each that the function returns
    terms: frozenset[Term] = frozenset()
    has_data: bool = True  # whether it depends on the coordinates
    interpolates: bool = False  # whether it calls the ops, as to look data up
    needs_double: bool = False  # whether it would make float32 tensors of Python numbers
    needs_copies: bool = False  # whether it uses tensors that were made in inference mode
    is_rounded: bool = False  # whether it uses a float32 tensor, of which the user has been warned
    habits: Hashable = None  # what its last trial showed, by which a change is noticed
    example: tuple[Face, Tensor, Tensor | None] | None = None  # some of its points, and normals
    device: torch.device = _CPU  # of the tensors that it brings with it
    shapes: tuple[Shape, ...] = ()  # those that it asks `s.inside` about
    differentiates: bool = False  # whether it takes the derivative of an expression
    is_flux_form: bool = False  # whether all its second derivatives in space come of that
    chained: frozenset[Term] | None = None  # the terms that come of that
    nested: frozenset[tuple[int, ...]] = frozenset()  # the space axes of each chain of those

    # `with_shortcuts` finds these.
    is_affine: bool = False  # in the fields
    has_graph: bool = True  # whether it may use a tensor that requires gradients
    meets_graph: bool = True  # whether it may meet one, if only in a comparison
    field_triggers: tuple[int, ...] = ()  # which of its triggers the fields enter
    switches: bool = False  # whether the fields enter a comparison, a minimum or the like
    divides: bool = False  # whether the fields enter a divisor

    @classmethod
    def of_terms(cls, terms: Sequence[Term], label: str, **options: Any) -> "Residual":
        """The residual whose outputs are just these derivatives."""
        function = Derivatives(tuple(terms))
        return cls(
            function, label, terms=frozenset(terms), has_data=False, is_affine=True, **options
        )

    @property
    def depth(self) -> int:
        """How many derivatives of expressions in space are nested."""
        return max(map(len, self.nested), default=0)

    def is_mixed(self, space: Sequence[int]) -> bool:
        """Whether it is of second order in space, with a derivative along two axes at once."""
        orders = [[orders[k] for k in space] for _, orders in self.terms]
        return max(map(sum, orders), default=0) == 2 and any(x.count(1) == 2 for x in orders)

    def __call__(self, state: State) -> tuple[Tensor, ...]:
        state._differentiates = self.differentiates
        if not self.differentiates or state._chain is not None:
            return self._run(state)
        state._chain = chain = Chain(state._variable, state._domain.space, self.chained)
        try:
            with differentiable():
                outputs = self._run(state)
        finally:
            state._chain = None
            state._plain.clear()
        if torch.is_grad_enabled() and chain.has_other_leaves(outputs):
            return outputs
        return tuple(output.detach() for output in outputs)

    def _run(self, state: State) -> tuple[Tensor, ...]:
        """A complex output gives two."""
        widens = self.needs_double and state._points.dtype == torch.float64
        with (
            WithCopies() if self.needs_copies else nullcontext(),
            InDouble() if widens else nullcontext(),
            substituting(),
        ):
            outputs = self.checked(self.function(state), state)
        if not is_complex(state._fields):
            return outputs
        return tuple(
            part for x in outputs for part in ((x.real, x.imag) if x.is_complex() else (x,))
        )

    def checked(self, result: Any, state: State) -> tuple[Tensor, ...]:
        """The outputs in a result. A vector, as from `s.grad`, has one for each space axis."""
        shape, dtype = (len(state._points),), state._points.dtype
        vector = (len(state._domain.space), *shape)
        outputs = tuple(
            output
            for x in (result if isinstance(result, tuple | list) else (result,))
            for output in (x if isinstance(x, Tensor) and x.shape == vector else (x,))
        )
        for output in outputs or (result,):
            if not isinstance(output, Tensor):
                raise TypeError(
                    f"{self.label} must return a tensor or a tuple of them, got {output!r}"
                )
            if output.dtype != dtype and not (
                output.dtype == torch.complex128 and is_complex(state._fields)
            ):
                advice = {
                    torch.bool: "Return `left - right`, not `left == right`.",
                    torch.complex128: "For complex fields, pass dtype=torch.complex128 to Problem.",
                }.get(output.dtype, "Do not convert the fields.")
                raise TypeError(f"{self.label} must return {dtype}, got {output.dtype}. {advice}")
            if output.shape != shape:
                raise ValueError(
                    f"{self.label} must return one number a point, shape {shape}, but gave "
                    f"{tuple(output.shape)}. A term of shape ({(*output.shape, 1)[0]}, 1) would "
                    f"broadcast against {shape}: flatten it. Return several equations as a tuple."
                )
        return outputs

    def total(self, i: int, like: Tensor) -> Tensor:
        """What the integral of output i is to be."""
        total = self.equals[i]
        total = substituted(total) if isinstance(total, Tensor) else total
        return torch.as_tensor(total, dtype=like.dtype, device=like.device)

    def selected(self, box: Domain, face: Face, points: Tensor) -> Tensor | None:
        """The mask of the points that `where` keeps, if there is a `where`."""
        if self.where is None:
            return None
        return self.selected_in(State(box, (), face, points, lambda _: points))

    def selected_in(self, state: State) -> Tensor:
        assert self.where is not None
        points = state._points
        with substituting():
            mask = self.where(state)
        if not isinstance(mask, Tensor) or (mask.dtype, mask.shape) != (torch.bool, (len(points),)):
            got = f"{mask.dtype} of shape {tuple(mask.shape)}" if torch.is_tensor(mask) else mask
            raise TypeError(
                f"`where` of {self.label} must return one bool a point, as `lambda s: s.x < 0.5` "
                f"does; got {got}"
            )
        return mask


class Derivatives:
    """The function of a residual whose outputs are just some terms, or differ from them by data."""

    def __init__(self, terms: tuple[Term, ...]) -> None:
        self.terms = terms

    def __call__(self, state: State) -> list[Tensor]:
        if state._moved is None:
            return [state._term(term) for term in self.terms]
        return [state._moved.variable(term, state._term) for term in self.terms]  # type: ignore[arg-type]
