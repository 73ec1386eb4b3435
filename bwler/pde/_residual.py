"""A user's residual, and the trial run that finds its mistakes as soon as it is added."""

import warnings
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import contextmanager, nullcontext
from dataclasses import dataclass, replace
from typing import Any

import torch
from torch import Tensor
from torch.overrides import TorchFunctionMode

from bwler.axes._axis import EXACT
from bwler.geometry._box import Box
from bwler.geometry._shapes import Face, fixed
from bwler.pde._precision import InDouble
from bwler.pde._state import State, Term

Function = Callable[[Any], Tensor | Sequence[Tensor]]
# The fields, and the unknowns.
Names = tuple[tuple[str, ...], Mapping[str, Tensor]]

_CPU = torch.device("cpu")


@contextmanager
def differentiable() -> Iterator[None]:
    """Lets autograd work, whatever mode the caller is in."""
    with torch.inference_mode(False), torch.enable_grad():
        yield


@dataclass(frozen=True, eq=False)
class Residual:
    """An equation, whose one face fixes no axis, or a condition.

    `inspected` fills in the attributes from `outputs` on. The solver's own residuals skip it.
    """

    function: Function
    label: str
    faces: tuple[Face, ...] = ((),)
    where: Callable[[Any], Tensor] | None = None
    weight: float | None = None
    is_equation: bool = False
    outputs: int = 0
    terms: frozenset[Term] = frozenset()
    has_data: bool = True  # whether it depends on the coordinates
    needs_double: bool = False  # whether it would make float32 tensors of Python numbers
    device: torch.device = _CPU  # of the tensors that it brings with it

    @classmethod
    def of_terms(cls, terms: Sequence[Term], label: str, **options: Any) -> "Residual":
        """The residual whose outputs are just these derivatives."""
        function = Derivatives(tuple(terms))
        return cls(function, label, terms=frozenset(terms), has_data=False, **options)

    def __call__(self, state: State) -> tuple[Tensor, ...]:
        with (
            InDouble()
            if self.needs_double and state._points.dtype == torch.float64
            else nullcontext()
        ):
            result = self.function(state)
        outputs = tuple(result) if isinstance(result, tuple | list) else (result,)
        shape = (len(state._points),)
        for output in outputs or (result,):
            if not isinstance(output, Tensor):
                raise TypeError(
                    f"{self.label} must return a tensor or a tuple of them, got {output!r}"
                )
            if output.dtype != state._points.dtype:
                advice = {
                    torch.bool: "Return `left - right`, not `left == right`.",
                    torch.complex128: "Make the real and imaginary parts two fields.",
                }.get(output.dtype, "Do not convert the fields.")
                raise TypeError(
                    f"{self.label} must return {state._points.dtype}, got {output.dtype}. {advice}"
                )
            if output.shape != shape:
                raise ValueError(
                    f"{self.label} must return one number a point, shape {shape}, but gave "
                    f"{tuple(output.shape)}. A term of shape ({(*output.shape, 1)[0]}, 1) would "
                    f"broadcast against {shape}: flatten it. Return several equations as a tuple."
                )
        return outputs

    def selected(self, box: Box, face: Face, points: Tensor) -> Tensor | None:
        """The mask of the points that `where` keeps, if there is a `where`."""
        if self.where is None:
            return None
        mask = self.where(State(box, (), face, points, lambda _: points))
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
        return [state._term(term) for term in self.terms]


class _Watch(TorchFunctionMode):
    """Notes where a residual's other tensors are, and any float32 constant that lost digits."""

    def __init__(self) -> None:
        super().__init__()
        self.rounded = False
        self.device = torch.device("cpu")

    def __torch_function__(
        self, func: Any, types: Any, args: Sequence[Any] = (), kwargs: Any = None
    ) -> Any:
        for x in args if getattr(func, "__name__", "") != "__get__" else ():
            if isinstance(x, Tensor) and not x.is_meta:
                self.device = self.device if x.is_cpu else x.device
                if x.dtype == torch.float32 and x.layout == torch.strided:
                    self.rounded |= bool(((x.detach() * 1024).frac().abs() > 0).any())
        return func(*args, **(kwargs or {}))


class _Trial:
    """Calls a residual at random points of one face, with random fields and derivatives."""

    COUNT = 13

    def __init__(self, residual: Residual, box: Box, names: Names, face: Face, device: Any) -> None:
        self.residual, self.arguments, self.device = residual, (box, names[0], face), device
        self.unknowns = names[1]
        self.generator = torch.Generator().manual_seed(0)
        ends = torch.tensor(box._ends, **EXACT).to(device)
        columns = [lower + (upper - lower) * self.random() for lower, upper in ends]
        for k, side in fixed(face):
            columns[k] = ends[k, side].expand(self.COUNT)
        self.points, self.normals = torch.stack(columns, 1), None
        if box._region is not None:
            points, normals = (torch.from_numpy(x).to(device) for x in box._cover(face, 8))
            chosen = (self.random() * len(points)).long()
            self.points[:, box._space], self.normals = points[chosen], normals[chosen]
        self.inputs: dict[Term, Tensor] = {}
        self.uses_coordinates = False

    def random(self) -> Tensor:
        return torch.rand(self.COUNT, generator=self.generator, **EXACT).to(self.device)

    def run(self, rows: Any = slice(None), nudge: tuple[Term, float] | None = None) -> Tensor:
        def compute(term: Term) -> Tensor:
            if term not in self.inputs:
                self.inputs[term] = (0.2 + 0.6 * self.random()).requires_grad_()
            return self.inputs[term][rows] + (nudge[1] if nudge and nudge[0] == term else 0)

        normals = None if self.normals is None else self.normals[rows]
        state = State(*self.arguments, self.points[rows], compute, normals, self.unknowns)
        outputs = self.residual(state)
        self.uses_coordinates |= state._gave_coordinates
        return torch.stack(outputs)

    def check_pointwise(self, outputs: Tensor) -> None:
        size = outputs.detach().nan_to_num(0, 0, 0).abs().amax(1, keepdim=True)
        for rows in ([7, 2, 11, 3, 5], [0, 12, 1, 4]):
            if ((self.run(rows) - outputs[:, rows]).abs() > 1e-5 * size).any():
                raise ValueError(
                    f"{self.residual.label} is not pointwise: its value at one point depends on "
                    "the others, as with mean(), sum(), flip() or random numbers. Write an "
                    "integral as one more field v, with v_x = u."
                )

    def check_slopes(self, outputs: Tensor) -> None:
        """A residual that responds to a term which autograd does not see has been detached."""
        for term, leaf in list(self.inputs.items()):
            # The gradient of a step function is zero too, but its autograd graph is intact.
            moved = (self.run(nudge=(term, 0.1)) - outputs).abs().gt(0).sum(1) == self.COUNT
            for output in (o for o, responds in zip(outputs, moved, strict=True) if responds):
                if (
                    not output.requires_grad
                    or not torch.autograd.grad(
                        output.sum(), leaf, retain_graph=True, materialize_grads=True
                    )[0].any()
                ):
                    raise ValueError(
                        f"{self.residual.label} uses a field in a way that autograd cannot follow, "
                        "as with detach(), NumPy or math. Use torch's functions on the fields."
                    )


def inspected(residual: Residual, box: Box, names: Names) -> Residual:
    """Checks a residual, and notes what it uses."""
    fields = names[0]
    if not callable(residual.function):
        raise TypeError(
            f"{residual.label} must be a function such as `lambda s: s.{fields[0]} - 1`, "
            f"got {residual.function!r}"
        )
    terms: set[Term] = set()
    watch, has_data = _Watch(), residual.where is not None
    with differentiable():
        residual = replace(residual, needs_double=_needs_double(residual, box, names))
        for face in residual.faces:
            trial, outputs = _first_run(residual, box, names, face, watch)
            trial.check_pointwise(outputs)
            trial.check_slopes(outputs)
            residual.selected(box, face, trial.points)
            terms |= trial.inputs.keys()
            has_data |= trial.uses_coordinates
    if not terms:
        raise ValueError(f"{residual.label} uses none of the fields {', '.join(fields)}")
    if watch.rounded:
        warnings.warn(
            f"{residual.label} uses a float32 tensor, which holds only 7 digits. Make it with "
            "dtype=torch.float64, or use a Python number.",
            stacklevel=4,
        )
    return replace(
        residual,
        outputs=len(outputs),
        terms=frozenset(terms),
        has_data=has_data,
        device=watch.device,
    )


def _needs_double(residual: Residual, box: Box, names: Names) -> bool:
    """Not if it then fails, as a float32 network does. Any other fault is reported later."""
    try:
        with warnings.catch_warnings(), InDouble() as mode:
            warnings.simplefilter("ignore")
            _first_run(residual, box, names, residual.faces[0], _Watch())
    except (RuntimeError, TypeError, ValueError, AttributeError):
        return False
    return mode.is_used


def _first_run(
    residual: Residual, box: Box, names: Names, face: Face, watch: _Watch
) -> tuple[_Trial, Tensor]:
    device = watch.device
    trial = _Trial(residual, box, names, face, device)
    try:
        with watch:
            return trial, trial.run()
    except (RuntimeError, TypeError, ValueError) as error:
        if watch.device != device:  # the residual holds tensors on a GPU, so try it there
            return _first_run(residual, box, names, face, watch)
        for symptom, advice in {
            "numpy": "NumPy cannot be differentiated, so use torch's functions on the fields",
            "size of tensor": "the solver picks the points, so compute data from coordinates",
            "Boolean value": "each quantity holds many points, so use torch.where, not `if`",
            "Python scalar": "a quantity holds many points, so use torch's functions, not math's",
            "require grad": "derivatives need no autograd call, so write them as s.u_x",
        }.items():
            if symptom.lower() in str(error).lower():
                raise ValueError(f"{residual.label} failed: {advice}. ({error})") from error
        raise
