"""Finds out, by trial runs, whether a system has a Galerkin form and how it splits."""

import itertools
import math
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np
import torch
from scipy.optimize import linear_sum_assignment
from torch import Tensor

from bwler.geometry._shapes import Primitive, Shape
from bwler.models._autograd import Term
from bwler.pde._chain import Chain, slopes
from bwler.pde._inputs import alone, nudged, operands_of
from bwler.pde._jumps import jumps_of
from bwler.pde._residual import Residual, differentiable
from bwler.pde._system import System
from bwler.pde._triggers import Kind, Recorder
from bwler.solver._thresholds import NEGLIGIBLE, ROUGH
from bwler.solver.galerkin._fluxes import Diffusion, Split, divergences, order_in
from bwler.solver.galerkin._unsuited import UnsuitedError

# A trial has its points this many times: as they are, and then with other second derivatives, with
# other first derivatives, and with other values.
_GROUPS = 4


class Form(NamedTuple):
    """A system's equations, as Galerkin's method takes them.

    Attributes:
        is_weak: Whether they are integrated by parts. If not, the residual is weighed as it is.
        is_doubtful: Whether collocation is the safer choice, though the form applies.
        fields: For each output, the field whose functions test it.
        pins: The conditions at single points.
        is_natural: For each other condition, whether each output has a derivative in space.
        held: For each of those, the fields that its other outputs have.
        multipliers: The fields that only hold others to a constraint, as a pressure does. They have
            one degree less, as in Taylor and Hood's elements, and take no conditions.
    """

    splits: tuple[Split, ...]
    is_weak: bool
    is_doubtful: bool
    fields: tuple[int, ...]
    pins: tuple[Residual, ...]
    is_natural: dict[Residual, tuple[bool, ...]]
    held: dict[Residual, frozenset[int]]
    multipliers: tuple[int, ...]


class _Trial:
    """One run of a residual, with random terms at its example's points."""

    def __init__(self, system: System, residual: Residual) -> None:
        assert residual.example is not None
        face, points, normals = residual.example
        self.space = system.domain.space
        self._draw = np.random.default_rng(0)
        self._like = points[:, 0]
        self._sides: dict[Shape, Tensor] = {}
        normals = None if normals is None else normals.repeat(_GROUPS, 1)
        state = system.state(face, points.repeat(_GROUPS, 1), self._term, normals, self._side)
        state._chain = self.chain = Chain(state._variable, self.space, residual.chained)
        self.outputs = residual(state)
        self.terms = [*state._terms]

    def _term(self, term: Term) -> Tensor:
        """Values and second derivatives take any sign and size, so that a bound on one shows."""
        order = order_in(self.space, term)
        count = len(self._like)
        values = np.tile(self._draw.uniform(0.2, 0.8, count), (_GROUPS, 1))
        group = max(3 - order, 1)
        values[group] = self._draw.uniform(0.2, 0.8, count)
        if order != 1:
            least = NEGLIGIBLE if order else ROUGH
            values[group] *= np.resize([1, -1], count) * np.geomspace(least, 1 / least, count)
        return self._like.new_tensor(values.ravel())

    def _side(self, shape: Shape) -> Tensor:
        if shape not in self._sides:
            is_inside = self._draw.permutation(len(self._like)) % 2 == 0
            self._sides[shape] = torch.from_numpy(is_inside).to(self._like.device).repeat(_GROUPS)
        return self._sides[shape]

    def slopes(self, inputs: Sequence[Tensor]) -> np.ndarray:
        """Gives `(outputs, inputs, groups, points)`. What is not finite counts as zero."""
        found = np.zeros((len(self.outputs), len(inputs), _GROUPS, len(self._like)))
        for i, output in enumerate(self.outputs):
            for j, slope in enumerate(slopes(output, inputs)):
                if slope is not None:
                    found[i, j] = slope.numpy(force=True).reshape(_GROUPS, -1)
        return np.nan_to_num(found, posinf=0, neginf=0)

    def term_slopes(self) -> np.ndarray:
        """`(outputs, terms)`: how much each output depends on each of `terms`."""
        return np.abs(self.slopes([*map(self.chain.variable, self.terms)])[:, :, 0]).sum(2)

    def outer_steps(self) -> list[int]:
        """The derivatives of expressions in space that stand under no other derivative."""
        steps = self.chain.steps
        if not steps:
            return []
        total = torch.stack([step.flux for step in steps]).sum(0)
        reached = slopes(total, [step.result for step in steps], math.nan)
        is_inner = [x is not None and bool(x.isnan().any()) for x in reached]
        return [i for i, step in enumerate(steps) if step.k in self.space and not is_inner[i]]

    def is_leading(self, step: int) -> bool:
        return any(order_in(self.space, term) == 2 for term in self.chain.steps[step].terms)


def _differ(slopes: np.ndarray, group: int) -> bool:
    return not np.allclose(slopes[:, :, group], slopes[:, :, 0], NEGLIGIBLE, 0)


def _check_terms(trial: _Trial, residual: Residual, most: int) -> None:
    for term in trial.terms:
        order = order_in(trial.space, term)
        if order > most:
            raise UnsuitedError(f"{residual.label} has a derivative of order {order} in space")
        if order == most and sum(term[1]) > order:
            raise UnsuitedError(f"{residual.label} mixes time into its highest derivatives")


class _Reading(NamedTuple):
    """What the trial of an equation has shown.

    Attributes:
        leading: Its outer steps that have second derivatives.
        constant: Its outer steps whose slopes are constant.
        stiffness: `(outputs, fields)`: the size of its pure second derivatives. An output that is a
            constraint has 1 for each multiplier.
    """

    leading: tuple[int, ...]
    constant: tuple[int, ...]
    steps: int
    is_constant: bool
    uses_gradients: bool
    stiffness: np.ndarray
    diffusions: tuple[Diffusion, ...]


def _diffusions(trial: _Trial, direction: int) -> Iterator[Diffusion]:
    """Finds the outputs with one field's rate, whose diffusivity for it can take either sign."""
    for i, by_term in enumerate(trial.slopes([*map(trial.chain.variable, trial.terms)])):
        used = {term: a for term, a in zip(trial.terms, by_term, strict=True) if a.any()}
        rates = [term for term in used if sum(term[1]) > order_in(trial.space, term)]
        if len(rates) != 1 or np.ptp(signs := -direction * np.sign(used[rates[0]])):
            continue
        field = rates[0][0]
        seconds = np.array([a for (f, orders), a in used.items() if f == field and 2 in orders])
        if (seconds < 0).any() and (seconds > 0).any():
            yield Diffusion(i, field, int(signs[0, 0]))


def _is_constant_nearby(system: System, equation: Residual, outer: list[int]) -> np.ndarray | bool:
    """A factor may be constant only because a tensor is zero now, and its gradient is wanted."""
    if not (system.parameters or system.unknowns or equation.meets_graph or equation.has_graph):
        return True
    captured = operands_of(alone(system, equation), None, lambda x: x if x.requires_grad else None)
    near, substitutes = nudged(system, captured, lambda _: ROUGH**2)
    with substitutes.in_use():
        trial = _Trial(near, equation)
    found = trial.slopes([x.value for x in divergences(trial.chain, trial.space, outer)])
    return (found == found[:, :, :1, :1]).all((0, 2, 3))


def _multipliers(system: System) -> list[int]:
    return [field for field, order in enumerate(system.space_orders) if order == 1]


def _is_divergence(system: System, terms: Sequence[Term]) -> bool:
    """Whether it has a first derivative along each axis, each of another field of second order."""
    space = system.domain.space
    firsts = [(field, orders.index(1)) for field, orders in terms if sum(orders) == 1]
    fields, axes = ({pair[i] for pair in firsts} for i in (0, 1))
    is_plain = all(sum(orders) < 2 for _, orders in terms) and fields.isdisjoint(
        _multipliers(system)
    )
    return is_plain and axes == set(space) and len(fields) >= len(space) > 1


def _stiffness(system: System, equation: Residual, trial: _Trial) -> np.ndarray:
    """`(outputs, fields)`: how well each output suits each field's test functions."""
    stiffness = np.zeros((equation.outputs, len(system.fields)))
    for (field, orders), sizes in zip(trial.terms, trial.term_slopes().T, strict=True):
        stiffness[:, field] += sizes * (2 in [orders[k] for k in trial.space])
    multipliers = _multipliers(system)
    if any(f in multipliers and sum(x) > order_in(trial.space, (f, x)) for f, x in trial.terms):
        raise UnsuitedError("its equations are not all of second order in space")
    for output, sizes in enumerate(trial.term_slopes() if multipliers else ()):
        stiffness[output, multipliers] = _is_divergence(
            system, [*itertools.compress(trial.terms, sizes)]
        )
    return stiffness


def _read(system: System, equation: Residual) -> _Reading:
    trial = _Trial(system, equation)
    _check_terms(trial, equation, most=2)
    stiffness = _stiffness(system, equation, trial)
    outer = trial.outer_steps()
    found = trial.slopes([x.value for x in divergences(trial.chain, trial.space, outer)])
    is_constant = (found == found[:, :, :1, :1]).all((0, 2, 3))
    if is_constant.any():
        is_constant &= _is_constant_nearby(system, equation, outer)
    is_leading = np.ones(len(is_constant), bool)
    is_leading[: len(outer)] = [*map(trial.is_leading, outer)]
    if _differ(found[:, is_leading], 1):
        raise UnsuitedError(f"{equation.label} is not linear in its second derivatives")
    return _Reading(
        leading=tuple(i for i, flag in zip(outer, is_leading, strict=False) if flag),
        constant=tuple(i for i, flag in zip(outer, is_constant, strict=False) if flag),
        steps=sum(step.k in trial.space for step in trial.chain.steps),
        is_constant=bool(is_constant[is_leading].all()),
        uses_gradients=_differ(found[:, is_leading], 2),
        stiffness=stiffness,
        diffusions=tuple(_diffusions(trial, system.direction)) if system.direction else (),
    )


def _tested_fields(readings: Sequence[_Reading]) -> tuple[int, ...]:
    """Pairs each output with a field whose second derivatives it has, the larger the better."""
    stiffness = np.vstack([reading.stiffness for reading in readings])
    with np.errstate(divide="ignore"):
        costs = -np.log(stiffness)
    try:
        return tuple(linear_sum_assignment(costs)[1].tolist())
    except ValueError:
        raise UnsuitedError("some field has no equation of second order in space") from None


def _may_jump(system: System, equation: Residual) -> bool:
    """Whether it has a shape, a table or a switch."""
    if equation.shapes or equation.interpolates:
        return True
    assert equation.example is not None
    with Recorder(_GROUPS * len(equation.example[1])) as recorder:
        _Trial(system, equation)
    return Kind.SWITCH in recorder.kinds


def _check_jumps(system: System, split: Split) -> None:
    """What is left outside the flux, or is differentiated as it stands, must not jump."""
    space = system.domain.space

    def reading(chain: Chain, outputs: Sequence[Tensor], k: int) -> list[Tensor]:
        values = [x.value for x in divergences(chain, space, split.steps)]
        factors = [c for output in outputs for c in slopes(output, values) if c is not None]
        others = (x for i, x in enumerate(chain.steps) if i not in split.steps or not is_weak)
        return factors + [step.flux for step in others if step.k == k]

    is_weak = split.is_constant
    nowhere = np.zeros((0, len(system.domain.names)))
    for k in space if split.equation.has_data else ():
        if len(found := jumps_of(system, split.equation, reading, k, nowhere)):
            raise UnsuitedError(
                f"a coefficient of {split.equation.label} jumps at "
                f"{system.domain.describe_point(found[0])}, and a factor that varies stands "
                "outside its divergence"
            )


def _is_on_walls(system: System, condition: Residual) -> bool:
    space = system.domain.space
    return all(
        isinstance(face, Primitive) or (len(face) == 1 and face[0][0] in space)
        for face in condition.faces
    )


def _is_pin(system: System, condition: Residual) -> bool:
    """Whether it holds at corners of the box, in a plain steady problem."""
    d = len(system.domain.space)
    is_at_corners = all(not isinstance(x, Primitive) and len(x) == d > 1 for x in condition.faces)
    return is_at_corners and type(system) is System and system.is_steady


def _read_condition(system: System, condition: Residual) -> tuple[tuple[bool, ...], frozenset[int]]:
    """Gives the condition's entries of `Form.is_natural` and `Form.held`."""
    if not _is_on_walls(system, condition):
        raise UnsuitedError(f"{condition.label} is not on a wall")
    trial = _Trial(system, condition)
    _check_terms(trial, condition, most=1)
    is_used = trial.term_slopes() > 0
    is_natural = is_used @ np.array([order_in(trial.space, term) > 0 for term in trial.terms], bool)
    in_others = [*itertools.compress(trial.terms, ~is_natural @ is_used)]
    if any(any(orders) for _, orders in in_others):
        raise UnsuitedError(f"{condition.label} has a derivative in time, and none in space")
    if any(f in _multipliers(system) and (any(x) or (f, x) in in_others) for f, x in trial.terms):
        raise UnsuitedError(f"{condition.label} fixes a field that has no second derivatives")
    return tuple(is_natural.tolist()), frozenset(field for field, _ in in_others)


def leading_slopes(system: System) -> list[list[float]]:
    """Samples the slopes of each residual's outputs in their highest derivatives in space."""
    found = []
    with differentiable():
        for trial in (_Trial(system, r) for r in (*system.equations, *system.conditions)):
            orders = np.array([order_in(trial.space, term) for term in trial.terms])
            for sizes in trial.term_slopes():
                found.append(sizes[orders == orders[sizes > 0].max(initial=0)].tolist())
    return found


def _check_kind(system: System) -> None:
    inspected = all(residual.example is not None for residual in system.residuals)
    objections = {
        "its equations are not all of second order in space": set(system.space_orders)
        not in ({2}, {1, 2}),
        "it has no equation of its own for each field": not inspected
        or sum(equation.outputs for equation in system.equations) != len(system.fields),
        "it fits data": system.observations or system.penalties,
        "it has an integral, and time or an eigenvalue": system.integrals
        and type(system) is not System,
        "an axis is unbounded": system.domain.stretches,
    }
    for reason, is_so in objections.items():
        if is_so:
            raise UnsuitedError(reason)


def _splits(system: System, readings: Sequence[_Reading], is_weak: bool) -> Iterator[Split]:
    for equation, reading in zip(system.equations, readings, strict=True):
        if is_weak:
            yield Split(equation, reading.constant, True, reading.diffusions)
        else:
            yield Split(equation, reading.leading, False)


def _may_any_jump(system: System, splits: Sequence[Split]) -> bool:
    """Also checks that none does."""
    may_jump = any(_may_jump(system, split.equation) for split in splits)
    for split in splits if may_jump else ():
        _check_jumps(system, split)
    return may_jump


def _find(system: System) -> Form:
    _check_kind(system)
    readings = [_read(system, equation) for equation in system.equations]
    fields = _tested_fields(readings)
    pins = tuple(c for c in system.conditions if _is_pin(system, c))
    conditions = {c: _read_condition(system, c) for c in system.conditions if c not in pins}
    is_weak = all(reading.is_constant for reading in readings)
    splits = tuple(_splits(system, readings, is_weak))
    pairs = zip(splits, readings, strict=True)
    smooth = [split for split, reading in pairs if not is_weak or len(split.steps) < reading.steps]
    may_jump = _may_any_jump(system, smooth)
    return Form(
        splits=splits,
        is_weak=is_weak,
        is_doubtful=may_jump or any(reading.uses_gradients for reading in readings),
        fields=fields,
        pins=pins,
        is_natural={c: is_natural for c, (is_natural, _) in conditions.items()},
        held={c: held for c, (_, held) in conditions.items()},
        multipliers=tuple(_multipliers(system)),
    )


def form_of(system: System) -> Form | str:
    """Gives a system's form, or the reason why it has none."""
    if "form" not in system.memo:
        try:
            with differentiable():
                system.memo["form"] = _find(system)
        except UnsuitedError as error:
            system.memo["form"] = str(error)
    return system.memo["form"]
