"""The trial run of a residual, which finds its mistakes as soon as it is added."""

import warnings
from collections.abc import Hashable, Mapping, Sequence
from dataclasses import replace
from typing import Any

import torch
from torch import Tensor
from torch.overrides import TorchFunctionMode

from bwler.axes._axis import EXACT
from bwler.geometry._domain import Domain
from bwler.geometry._shapes import Face, Primitive, Shape
from bwler.pde._chain import Step, Variable
from bwler.pde._parameters import Parameter
from bwler.pde._parts import wholes
from bwler.pde._precision import WIDER, InDouble
from bwler.pde._random_points import faces_to_try, kept_points, random_points
from bwler.pde._residual import Residual, differentiable
from bwler.pde._state import NeedsChainError, State, Term

# The fields, the unknowns and the parameters.
Names = tuple[tuple[str, ...], Mapping[str, Tensor], Mapping[str, Parameter]]
_ROUNDING = 1e-12
# The steps of two finite differences, as shares of the box, and how closely slopes agree.
_STEPS, _AGREEMENT = (1e-5, 1e-8), 1e-2


class _Watch(TorchFunctionMode):
    """Notes where a residual's other tensors are, and any float32 constant that lost digits.

    `calls` has the name of each function of torch that it calls, and the type of the result.
    """

    def __init__(self) -> None:
        super().__init__()
        self.rounded = False
        self.interpolates = False
        self.device = torch.device("cpu")
        self.calls: list[Hashable] = []

    def __torch_function__(
        self, func: Any, types: Any, args: Sequence[Any] = (), kwargs: Any = None
    ) -> Any:
        name = getattr(func, "__name__", "")
        self.interpolates |= getattr(func, "namespace", None) == "bwler"
        for x in args if name != "__get__" else ():
            if isinstance(x, Tensor) and not x.is_meta:
                self.device = self.device if x.is_cpu else x.device
                if x.dtype in WIDER and x.layout == torch.strided:
                    parts = torch.view_as_real(x.detach().resolve_conj() + 0j)
                    self.rounded |= bool(((parts * 1024).frac().abs() > 0).any())
        result = func(*args, **(kwargs or {}))
        if isinstance(result, Tensor):
            self.calls.append((name, result.dtype, result.shape, result.requires_grad))
        return result


class _Trial:
    """Calls a residual at random points of one face, with random fields and derivatives."""

    COUNT = 13

    def __init__(
        self, residual: Residual, box: Domain, names: Names, face: Face, device: Any
    ) -> None:
        self.residual, self.arguments, self.device = residual, (box, names[0], face), device
        _, self.unknowns, self.parameters = names
        self.generator = torch.Generator().manual_seed(0)
        points, normals = random_points(box, face, self.COUNT, self.generator)
        if residual.where and residual.example:  # the first trial has found where's device
            points, normals = kept_points(residual, box, face, self.COUNT) or (points, normals)
        self.points = points.to(device)
        self.normals = None if normals is None else normals.to(device)
        self.inputs: dict[Term, Tensor] = {}
        self.sides: dict[Shape, Tensor] = {}
        self.are_complex: tuple[bool, ...] = ()
        self.steps: list[Step] = []
        self.given: list[Variable] = []  # what the function itself asked for
        self.uses_coordinates = False

    def random(self) -> Tensor:
        return torch.rand(self.COUNT, generator=self.generator, **EXACT).to(self.device)

    def run(
        self, rows: Any = slice(None), nudge: tuple[Term, float] | None = None, shift: Any = 0
    ) -> Tensor:
        """`nudge` is added to a term, and `shift` to the points."""

        def compute(term: Term) -> Tensor:
            if term not in self.inputs:
                self.inputs[term] = (0.2 + 0.6 * self.random()).requires_grad_()
            return self.inputs[term][rows] + (nudge[1] if nudge and nudge[0] == term else 0)

        def sides(shape: Shape) -> Tensor:
            if shape not in self.sides:
                self.sides[shape] = self.random() < 0.5
            return self.sides[shape][rows]

        def function(state: State) -> Any:
            self.steps = state._chain.steps if state._chain else []
            outputs = self.residual.checked(self.residual.function(state), state)
            self.given = [*(state._chain.given if state._chain else state._terms)]
            self.are_complex = tuple(output.is_complex() for output in outputs)
            return outputs

        normals = None if self.normals is None else self.normals[rows]
        points = self.points[rows] + shift
        state = State(
            *self.arguments, points, compute, normals, self.unknowns, sides, self.parameters
        )
        outputs = replace(self.residual, function=function)(state)
        self.uses_coordinates |= state._gave_coordinates
        return torch.stack(outputs)

    def _noise(self, outputs: Tensor) -> Tensor | float:
        """A part of a complex output may be nothing but the other's rounding."""
        sizes = outputs.detach().nan_to_num(0, 0, 0).abs()
        return _ROUNDING * sizes.max() if len(outputs) > 1 else 0.0

    def check_pointwise(self, outputs: Tensor) -> None:
        size = outputs.detach().nan_to_num(0, 0, 0).abs().amax(1, keepdim=True)
        for rows in ([7, 2, 11, 3, 5], [0, 12, 1, 4]):
            if (
                (self.run(rows) - outputs[:, rows]).abs() > 1e-5 * size + self._noise(outputs)
            ).any():
                raise ValueError(
                    f"{self.residual.label} is not pointwise: its value at one point depends on "
                    "the others, as with mean(), sum(), flip() or random numbers. Write an "
                    "integral as one more field v, with v_x = u."
                )

    def check_slopes(self, outputs: Tensor) -> None:
        """A residual that responds to a term which autograd does not see has been detached."""
        for term, leaf in list(self.inputs.items()):
            # The gradient of a step function is zero too, but its autograd graph is intact.
            moved = (self.run(nudge=(term, 0.1)) - outputs).abs().gt(self._noise(outputs)).sum(
                1
            ) == self.COUNT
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

    def check_fluxes(self) -> None:
        """Finite differences show data under a derivative that autograd does not see."""
        box, steps = self.arguments[0], self.steps
        for k in {step.k for step in steps} - box.stretches.keys() if self.uses_coordinates else ():
            (lower, upper), differences = box.ends[k], []
            for share in _STEPS:
                shift = torch.zeros_like(self.points)
                shift[:, k] = (share * (upper - lower)) * (
                    (lower + upper) / 2 - self.points[:, k]
                ).sign()
                self.run(shift=shift)
                pairs = zip(self.steps, steps, strict=True)
                differences.append([(a.flux - b.flux) / shift[:, k] for a, b in pairs])
            for step, rough, fine in zip(steps, *differences, strict=True):
                missed = (rough - (0 if step.own_slope is None else step.own_slope)).abs()
                bound = _AGREEMENT * rough.abs()
                is_hidden = ((rough - fine).abs() < bound) & (missed > 10 * bound)
                if step.k == k and 2 * is_hidden.sum() > self.COUNT:
                    raise ValueError(
                        f"{self.residual.label} differentiates data along {box.names[k]} that "
                        "autograd cannot follow, as with detach() or NumPy. Use torch's functions, "
                        "or for a table bwler.ops.bary_interp, with Uniform axes if its steps are "
                        "equal."
                    )


def _habits(trial: _Trial, watch: _Watch) -> Hashable:
    """All that a run has shown of a residual, but for its numbers."""
    return tuple(watch.calls), tuple(trial.inputs), trial.uses_coordinates, watch.rounded


def is_unchanged(residual: Residual, box: Domain, names: Names) -> bool:
    """Whether one more run goes just as the last of its inspection did."""
    if residual.example is None or residual.where or residual.shapes:
        return False
    watch = _Watch()
    watch.device = residual.device
    with differentiable():
        unchained = replace(residual, chained=None)
        trial, _ = _first_run(unchained, box, names, residual.example[0], watch)
    is_like = trial.residual is unchained and not trial.sides and watch.device == residual.device
    return is_like and _habits(trial, watch) == residual.habits


def _check_callable(residual: Residual, fields: list[str]) -> None:
    if not callable(residual.function):
        raise TypeError(
            f"{residual.label} must be a function such as `lambda s: s.{fields[0]} - 1`, "
            f"got {residual.function!r}"
        )


def _is_flux_form(trial: _Trial, box: Domain) -> bool:
    """Tells whether the function itself asked for no second or higher derivative in space."""
    return all(isinstance(x, int) or sum(x[1][k] for k in box.space) < 2 for x in trial.given)


def inspected(residual: Residual, box: Domain, names: Names, needs_field: bool = True) -> Residual:
    """Checks a residual, and notes what it uses."""
    fields = [*wholes(names[0])]
    _check_callable(residual, fields)
    terms, shapes, steps = set[Term](), dict[Shape, Tensor](), list[Step]()
    watch, has_data = _Watch(), residual.where is not None
    with differentiable():
        residual, faces = replace(residual, chained=None), faces_to_try(residual, box)
        needs_double = residual.needs_double or _needs_double(residual, box, names, faces[0])
        residual = replace(residual, needs_double=needs_double)
        for face in faces:
            trial, outputs = _first_run(residual, box, names, face, watch)
            habits = _habits(trial, watch)
            residual = trial.residual
            steps, shapes = steps + trial.steps, shapes | trial.sides
            if isinstance(face, Primitive) or not trial.inputs.keys() <= terms or not terms:
                trial.check_fluxes()
                trial.check_pointwise(outputs)
                trial.check_slopes(outputs)
            residual.selected(box, face, trial.points)
            terms |= trial.inputs.keys()
            has_data |= trial.uses_coordinates
    if needs_field and not terms:
        raise ValueError(f"{residual.label} uses none of the fields {', '.join(fields)}")
    if watch.rounded and not residual.is_rounded:
        warnings.warn(
            f"{residual.label} uses a float32 tensor, which holds only 7 digits. Make it with "
            "dtype=torch.float64, or use a Python number.",
            stacklevel=4,
        )
    return replace(
        residual,
        outputs=len(outputs),
        are_complex=trial.are_complex,
        terms=frozenset(terms),
        has_data=has_data,
        interpolates=watch.interpolates,
        is_rounded=watch.rounded,
        habits=habits,
        example=(face, trial.points, trial.normals),
        device=watch.device,
        shapes=tuple(shapes),
        is_flux_form=_is_flux_form(trial, box),
        chained=frozenset(term for step in steps for term in step.terms),
        nested=frozenset(axes for step in steps for axes in step.nested),
    )


def _needs_double(residual: Residual, box: Domain, names: Names, face: Face) -> bool:
    """Not if it then fails, as a float32 network does. Any other fault is reported later."""
    try:
        with InDouble() as mode:
            _first_run(residual, box, names, face, _Watch())
    except (RuntimeError, TypeError, ValueError, AttributeError):
        return False
    return mode.is_used


def _first_run(
    residual: Residual, box: Domain, names: Names, face: Face, watch: _Watch
) -> tuple[_Trial, Tensor]:
    device = watch.device
    trial = _Trial(residual, box, names, face, device)
    watch.calls.clear()
    try:
        with watch:
            return trial, trial.run()
    except NeedsChainError:
        return _first_run(replace(residual, differentiates=True), box, names, face, watch)
    except (RuntimeError, TypeError, ValueError) as error:
        if "inference tensor" in str(error).lower() and not residual.needs_copies:
            return _first_run(replace(residual, needs_copies=True), box, names, face, watch)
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
