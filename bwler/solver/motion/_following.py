"""The motion of a solve's meshes, and what to do about the jumps that they do not follow."""

import functools
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field

import numpy as np
import torch
from torch import Tensor

from bwler._implicit import filled, leaf, pulled
from bwler.geometry._domain import Domain
from bwler.geometry._shapes import Primitive, bounds_of, every_primitive, graph_of
from bwler.pde._inputs import numbers_of, shapes_in
from bwler.pde._jumps import constant_terms
from bwler.pde._residual import Residual
from bwler.pde._shortcuts import example_points
from bwler.pde._system import System
from bwler.solver._thresholds import HALF_DIGITS, MARGIN, TWO_DIGITS
from bwler.solver.galerkin._form import Form, form_of
from bwler.solver.mesh._mesh import Mesh
from bwler.solver.mesh._motion import Motion, Moved
from bwler.solver.motion._borders import Border
from bwler.solver.motion._builder import TOUCHING, Builder, UnfollowedError, lines_of
from bwler.solver.motion._places import matches, of_bounds, of_interval
from bwler.solver.motion._switches import OnFace, Values, jumps_of, jumps_with_fields, with_switches
from bwler.solver.schemes._choice import scheme_on_cells
from bwler.solver.schemes._galerkin import Galerkin

_OF_CUT_CELLS = (
    "in a shape, a bound or a jump, if the cells do not follow the shapes. They do not if a grid "
    "is given, if a frozen Solver's shapes have changed, or in a solid that has cut cells"
)
_OF_A_JUMP = (
    "in the place of a jump that is no face of the mesh, unless a comparison makes it. Write it "
    "as one, as with torch.where(s.x < a, 2.0, 1.0), or with s.inside(shape)"
)
_WITH_A_FIELD_JUMP = (
    "if a residual jumps with the fields' values, unless a comparison makes that jump. Write it "
    "as one, as with torch.where(s.u < c, 2.0, 1.0)"
)
_OF_HIGH_ORDER = "in a jump along an unbounded axis, beyond the second order. Bound that axis"


@dataclass
class Following:
    """
    Attributes:
        refusals: Why a gradient that reaches some tensors would be wrong.
        rough: The labels of the residuals that have the right one only with ramps for jumps.
        has_clash: Whether two jumps at one place move apart, so that there may be no derivative.
    """

    motion: Motion | None = None
    refusals: list[tuple[str, Sequence[Tensor]]] = field(default_factory=list)
    rough: set[str] = field(default_factory=set)
    has_clash: bool = False


def _has_true_slopes(system: System, residual: Residual) -> bool:
    """Whether autograd sees how it changes with the coordinates, which NumPy would hide."""
    face, points, normals = example_points(system, residual)
    domain = system.domain
    steps = [(1 + k / MARGIN) * (upper - lower) for k, (lower, upper) in enumerate(domain.ends)]
    inward = (points.new_tensor(domain.ends).mean(1) - points).sign() * points.new_tensor(steps)

    def outputs(share: Tensor) -> Tensor:
        slides = {k: (share * x, torch.ones_like(x)) for k, x in enumerate(inward.T)}
        state = system.state(face, points, constant_terms(points, 0.5), normals)
        state._moved = Moved(domain, slides, None)
        return torch.stack([x * (1 + i / MARGIN) for i, x in enumerate(residual(state))]).sum(0)

    zeros = leaf(torch.zeros_like(points[:, 0]))
    try:
        here = outputs(zeros)
    except RuntimeError:
        return False
    (slopes,) = filled(pulled([here], [zeros], [zeros.new_ones(())]), [zeros])
    differences = (outputs(zeros.detach() + HALF_DIGITS) - here).detach() / HALF_DIGITS
    allowed = TWO_DIGITS * differences.abs().max() + MARGIN**2 * HALF_DIGITS * here.abs().max()
    return not ((slopes - differences).abs() > allowed).any()


def check_slopes(system: System) -> None:
    for residual in system.with_data:
        if len(example_points(system, residual)[1]) and not _has_true_slopes(system, residual):
            raise UnfollowedError(
                f"in a shape, a bound or a jump, since autograd cannot follow the coordinates "
                f"through {residual.label}. Use torch's functions on them, not NumPy or detach()"
            )


def note_field_jumps(
    following: Following,
    system: System,
    meshes: Sequence[Mesh],
    values: Values,
    tensors: Sequence[Tensor],
) -> None:
    """Notes the jumps that the fields' values pass. Those depend on the `tensors`.

    Under a derivative a kink makes one, unless that derivative is integrated by parts.
    """
    for residual in (r for r in system.residuals if r.switches or r.interpolates):
        is_tested = residual.is_equation and scheme_on_cells(system, meshes[0]) is Galerkin
        is_weak = is_tested and isinstance(form := form_of(system), Form) and form.is_weak
        centres = np.concatenate([mesh.centres for mesh in meshes])
        for face in residual.faces:
            run = OnFace(system, residual, face, residual.differentiates and not is_weak)
            for is_smoothable in jumps_with_fields(run, centres, values):
                if is_smoothable:
                    following.rough.add(residual.label)
                else:
                    following.refusals.append((_WITH_A_FIELD_JUMP, tensors))


def note_unfollowed(
    following: Following, builder: Builder, runs: Sequence[OnFace], meshes: Sequence[Mesh]
) -> None:
    """Once a mesh moves, a jump that stands still has to be followed too."""
    carried = following.motion.tensors if following.motion else []
    carried += builder.base.tensors if builder.base else []
    centres = np.concatenate([mesh.centres for mesh in meshes])
    for run in runs:
        switches, crossings = jumps_of(run, centres, wants_fixed=bool(carried))
        following.has_clash |= bool(crossings.are_closed.any())
        for row in builder.unfollowed(run, crossings, [bool(x.operands) for x in switches]):
            if switches[row].is_smoothable and run.may_smooth:
                following.rough.add(run.residual.label)
            else:
                following.refusals.append((_OF_A_JUMP, switches[row].operands or carried))


def _knots(meshes: Sequence[Mesh], breakpoints: Sequence[Sequence[float]]) -> list[np.ndarray]:
    """A given grid need not have the breakpoints."""
    domain = meshes[0].domain
    knots = []
    for k, wanted in enumerate(map(np.array, breakpoints)):
        kept = wanted
        if k in meshes[0].straight_axes or domain.is_solid:
            kept = wanted[matches(domain, k, lines_of(meshes, k), wanted) >= 0]
        knots.append(np.array([domain.ends[k][0], *kept, domain.ends[k][1]]))
    return knots


def _borders(
    builder: Builder, cuts: Sequence[Primitive], inner: Sequence[Primitive]
) -> list[Border]:
    builder.check_flush(cuts)
    # In a solid, the flat face of a material is a breakpoint too, which that material may move.
    lines = [
        builder.line(k, knot, shift)._replace(
            yields=builder.domain.is_solid and not builder.is_claimed(k)[knot]
        )
        for k in builder.domain.space
        for knot, shift in enumerate(builder.shifts(k)[0][1:-1], 1)
    ]
    return [*builder.outline(cuts, True), *(builder.shape(x, True) for x in inner), *lines]


def _do_cells_follow(builder: Builder, shapes: Sequence[Primitive]) -> bool:
    """Only curved blocks and a line's cells follow shapes."""
    mesh, domain = builder.mesh, builder.domain
    if len(domain.space) == 1:
        return all(_has_knots(builder, shape) for shape in shapes)
    if domain.shapes and not mesh.follows_outline_of(domain):
        return False
    return all(x in domain.shapes or mesh.follows(x) for x in shapes)


def check_cells(system: System, builder: Builder, shapes: Sequence[Primitive]) -> None:
    mesh = builder.mesh
    space = mesh.domain.space
    is_followed = _do_cells_follow(builder, shapes)
    moves = any(builder.shifts(k)[0].requires_grad for k in space)
    if not is_followed and (moves or any(graph_of(x) is not None for x in shapes)):
        raise UnfollowedError(_OF_CUT_CELLS)
    for k in mesh.domain.stretches:
        if system.order(k) > 2 and len(builder.knots[k]) > 2 and builder.shifts(k)[0].requires_grad:
            raise UnfollowedError(_OF_HIGH_ORDER)


def _has_knots(builder: Builder, interval: Primitive) -> bool:
    domain = builder.domain
    (k,) = domain.space
    knots = builder.knots[k]
    ends = np.array([domain.stretches.chart_of(k, x) for (x,) in bounds_of(interval)])
    return bool((matches(domain, k, knots, ends.clip(knots[0], knots[-1])) >= 0).all())


def _builder(
    system: System,
    posed: Domain,
    meshes: Sequence[Mesh],
    breakpoints: Sequence[Sequence[float]],
    handles: Sequence[Tensor],
    shapes: Sequence[Primitive],
) -> Builder:
    builder = Builder(meshes[0], _knots(meshes, breakpoints), handles)
    for k, knots in enumerate(builder.knots):
        builder.claims[k].append(of_bounds(posed, k, knots))
        if system.domain.space == (k,):
            builder.claims[k] += [of_interval(system.domain, shape, knots) for shape in shapes]
    return builder


def follow(
    system: System,
    posed: Domain,
    meshes: Sequence[Mesh],
    device: torch.device,
    breakpoints: Callable[[], Sequence[Sequence[float]]],
    handles: Sequence[Tensor],
    tol: float,
    with_kinks: bool = False,
) -> Following:
    """Finds the motion of a solution's meshes, while the handles are in use.

    Args:
        posed: The domain as the user made it, with the graphs of its numbers.
        with_kinks: Whether faces are to follow kinks too, as second derivatives need.
    """
    inner = shapes_in(system)
    cuts = every_primitive(shape for shape, _ in posed.cuts)
    runs = [*with_switches(system, with_kinks)]
    numbers = numbers_of(posed, inner)
    operands = [x for run in runs for switch in run.example() for x in switch.operands]
    following = Following()
    if not numbers and not operands:
        return following
    try:
        check_slopes(system)
        with torch.no_grad():
            places = breakpoints()
        builder = _builder(system, posed, meshes, places, handles, [*cuts, *inner])
        if not builder.do_claims_agree():
            raise UnfollowedError(TOUCHING)
        builder.add_switches(runs)
        check_cells(system, builder, [*cuts, *inner])
        following.has_clash = not builder.do_claims_agree()
        if following.has_clash and not all(run.may_smooth for run in runs):
            raise UnfollowedError(TOUCHING)
        following.rough = {run.residual.label for run in runs if following.has_clash}
        borders = functools.partial(_borders, builder, cuts, inner)
        following.motion = builder.motion(builder.slides(device), borders, device, tol)
    except UnfollowedError as error:
        return Following(refusals=[(str(error), [*numbers, *operands])])
    note_unfollowed(following, builder, runs, meshes)
    return following
