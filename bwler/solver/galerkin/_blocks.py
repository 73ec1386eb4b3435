"""Places Galerkin's integrands at the points of quadrature rules, each with its test functions."""

import functools
from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np
from torch import Tensor

from bwler.models._autograd import Term
from bwler.pde._chain import shifted
from bwler.pde._residual import Residual
from bwler.pde._state import State
from bwler.pde._system import System
from bwler.solver._thresholds import MARGIN
from bwler.solver.discretise._layout import Layout
from bwler.solver.discretise._points import Points
from bwler.solver.discretise._quadrature import Pieces, Quadrature
from bwler.solver.discretise._rows import Block
from bwler.solver.galerkin._continuous import Continuous, has_hats, shape_tables
from bwler.solver.galerkin._form import Form
from bwler.solver.galerkin._integrands import Wall, in_cells, on_sides
from bwler.solver.galerkin._unsuited import UnsuitedError
from bwler.solver.mesh._faces import faces
from bwler.solver.mesh._mesh import Mesh
from bwler.solver.mesh._motion import Moved

# A value is held by a penalty so large that rounding hides all else in its rows, in any units.
# Unlike an elimination, that needs no case for edges, hanging faces or nonlinear conditions.
PENALTY = 1e60
# Gauss's rule integrates products of n Fourier modes with this many points beyond 2n.
_MORE_FOR_WAVES = 12


def _points_in(mesh: Mesh) -> np.ndarray:
    is_periodic = [basis.periodic for basis in mesh.bases]
    return np.where(is_periodic, 2 * mesh.counts + _MORE_FOR_WAVES, mesh.counts)


def _parts(layout: Layout) -> np.ndarray:
    return np.round(layout.counts / _points_in(layout.mesh)).clip(1).astype(int)


def is_closer(layout: Layout) -> np.ndarray:
    """The cells in which a layout's counts ask for closer points than the mesh's own rule has."""
    return _parts(layout).max(1) > 1


class Rule:
    """A quadrature rule on some pieces of cells, with the functions that test at its points.

    If the layout has counts of its own, the rule covers only the cells in which it `is_closer`.
    """

    def __init__(self, layout: Layout, pieces: Pieces) -> None:
        mesh = layout.mesh
        counts = _points_in(mesh)
        time = next((k for k in range(len(mesh.bases)) if k not in layout.space), None)
        if layout.counts is not mesh.counts:
            pieces = pieces.take(is_closer(layout)[pieces.cells])
            pieces = pieces.divided(_parts(layout)[pieces.cells])
        self.pieces = pieces
        self.points, self.weights, normals = Quadrature.on(
            pieces, mesh, layout.device, counts, time
        )
        self.normals = normals if (pieces.across >= 0).any() else None
        self.sampler = functools.cache(shape_tables(self.points).native)

    def penalties(self) -> np.ndarray:
        """Nitsche's, on a rule for sides. They must exceed about n² over a cell's width."""
        mesh = self.points.mesh
        across = self.pieces.cells, self.pieces.across
        return self.points.of_elements(MARGIN * mesh.counts[across] ** 2 / mesh.extents[across])


class Test(NamedTuple):
    """An output is summed over the points, times these weights and this term of each function."""

    term: Term
    weights: np.ndarray


class Tested(Block):
    """A block whose outputs are no rows yet. Each has its `Test`.

    On a wall, its first outputs are the fluxes of the equations' outputs in `outflows`.
    """

    def __init__(
        self,
        system: System,
        residual: Residual,
        rule: Rule,
        tests: Sequence[Test],
        outflows: Sequence[int] = (),
    ) -> None:
        points = rule.points
        ones = points.tensor(np.ones(points.count))
        super().__init__(system, residual, (), points, rule.normals, weights=ones)
        self.rule = rule
        self.tests = tests
        self.outflows = outflows

    @functools.cached_property
    def in_chart(self) -> list[dict[Term, np.ndarray]]:
        """Each output's test, as the weights on derivatives in the chart."""
        return [_in_chart(self.points, test) for test in self.tests]

    def weighted(self, outputs: Sequence[Tensor], state: State) -> Sequence[Tensor]:
        """The weights and the test functions stay as they are, so the outputs take their change."""
        if not isinstance(moved := state._moved, Moved):
            return outputs
        outputs = [*outputs]
        count = sum(not any(test.term[1]) for test in self.tests)
        for i in range(count if count < len(outputs) else 0):
            outputs[count + i :: count] = moved.pulled_back(outputs[count + i :: count])
        return [output * state._measure for output in outputs]

    def groups(self) -> Iterator[tuple[Any, ...]]:
        """The tests, as the extension's `Terms` takes them."""
        sampler = self.rule.sampler(1)
        ones = np.ones(self.points.count)
        for test in self.in_chart:
            yield sampler, [(*term, a, sampler) for term, a in test.items()], ones, None


def _in_chart(points: Points, test: Test) -> dict[Term, np.ndarray]:
    (field, orders), weights = test
    if (factors := points.in_domain(orders)) is None:
        return {test.term: weights}
    return {(field, inner): a.numpy(force=True) * weights for inner, a in factors.items()}


def continuous_on(layout: Layout) -> Continuous:
    return layout.kept("continuous", lambda: Continuous(layout.mesh))


def rule_in_cells(layout: Layout) -> Rule:
    return layout.kept("rule", lambda: Rule(layout, Pieces.whole(layout.mesh)))


def _rule_on(layout: Layout, is_chosen: np.ndarray) -> Rule:
    """A rule on some of the cells' sides `(cells, axes, 2)`."""
    key = "rule", is_chosen.tobytes()
    return layout.kept(key, lambda: Rule(layout, Pieces.of_sides(layout.mesh, is_chosen)))


def _inner_sides(mesh: Mesh) -> np.ndarray:
    """`(cells, axes, 2)`: the sides that meet another cell."""
    between = faces(mesh)
    ends = between.spans[..., 0][between.axes == between.normals[..., None]] > 0
    is_inner = np.zeros((*mesh.counts.shape, 2), bool)
    is_inner[between.cells.ravel(), between.normals.ravel(), ends.astype(int)] = True
    return is_inner


def _sides_of(layout: Layout, condition: Residual) -> np.ndarray:
    """`(cells, axes, 2)`: the sides on which a condition holds."""
    is_chosen = np.zeros((*layout.mesh.counts.shape, 2), bool)
    for face in condition.faces:
        on_face = layout.sides_on(face)
        if condition.where is not None and on_face.any():
            rule = _rule_on(layout, on_face)
            points = rule.points
            kept = condition.selected(layout.mesh.domain, face, points.tensor(points.coordinates()))
            assert kept is not None
            cells, spans, across = rule.pieces
            sides = cells, across, (spans[np.arange(len(cells)), across, 0] > 0).astype(int)
            is_left_out = np.zeros_like(on_face)
            is_kept = kept.cpu().numpy()
            at_points = tuple(map(points.of_elements, sides))
            is_left_out[tuple(x[~is_kept] for x in at_points)] = True
            if is_left_out[tuple(x[is_kept] for x in at_points)].any():
                raise UnsuitedError(f"`where` of {condition.label} ends within the side of a cell")
            on_face = on_face & ~is_left_out
        is_chosen |= on_face
    if not is_chosen.any():
        raise UnsuitedError(f"{condition.label} holds on no side of a cell")
    return is_chosen


def _walls(system: System, form: Form, layout: Layout) -> Iterator[tuple[Wall, np.ndarray]]:
    """Groups the sides on the boundary by their conditions."""
    mesh = layout.mesh
    is_wall = ~_inner_sides(mesh) & [[has_hats(mesh, k)] for k in range(len(mesh.bases))]
    on_walls = [c for c in system.conditions if c not in form.pins]
    chosen = np.reshape([_sides_of(layout, c) for c in on_walls], (-1, *is_wall.shape))
    counts = np.tensordot([c.outputs for c in on_walls], chosen, 1)
    if (counts != is_wall * (len(system.fields) - len(form.multipliers))).any():
        raise UnsuitedError("some wall does not have just one condition for each field")
    for flags in dict.fromkeys(map(tuple, chosen[:, is_wall].T.tolist())):
        conditions = tuple(c for c, flag in zip(on_walls, flags, strict=True) if flag)
        yield Wall(form, conditions), np.all(np.array(flags) == chosen.T, -1).T


def _values(system: System, fields: Sequence[int], weights: np.ndarray) -> list[Test]:
    return [Test((field, (0,) * len(system.domain.names)), weights) for field in fields]


def _on_wall(system: System, wall: Wall, rule: Rule) -> Tested:
    fields = wall.form.fields
    tests = _values(system, [fields[i] for i in wall.free_outputs], rule.weights)
    if wall.held is None and wall.form.multipliers:
        raise UnsuitedError("a wall holds a mixture of fields that have a constraint")
    if wall.held is None:
        tests += _values(system, fields, rule.weights * rule.penalties())
    else:
        tests += _values(system, wall.held, rule.weights * PENALTY)
    key = "wall", wall.conditions
    residual = system.memo.setdefault(key, wall.residual(system.domain.space))
    return Tested(system, residual, rule, tests, wall.free_outputs)


def _covered(layout: Layout) -> np.ndarray | bool:
    return layout.counts is layout.mesh.counts or is_closer(layout)[:, None, None]


def _in_weak_form(system: System, form: Form, layout: Layout) -> Iterator[Tested]:
    space = system.domain.space
    rule = rule_in_cells(layout)
    values = _values(system, form.fields, rule.weights)
    slopes = [Test(shifted(test.term, k), -rule.weights) for k in space for test in values]
    residual = system.memo.setdefault("in cells", in_cells(form, space))
    yield Tested(system, residual, rule, values + slopes)


def _in_strong_form(system: System, form: Form, layout: Layout) -> Iterator[Tested]:
    rule = rule_in_cells(layout)
    fields = iter(form.fields)
    for equation in system.equations:
        own = [next(fields) for _ in range(equation.outputs)]
        yield Tested(system, equation, rule, _values(system, own, rule.weights))
    if (is_inner := _inner_sides(layout.mesh) & _covered(layout)).any():
        rule = _rule_on(layout, is_inner)
        residual = system.memo.setdefault("on sides", on_sides(form, system.domain.space))
        yield Tested(system, residual, rule, _values(system, form.fields, -rule.weights))


def blocks_of(system: System, form: Form, layout: Layout, own: Layout) -> list[Tested]:
    """The blocks on the mesh's `own` layout, or those with data on one with closer points."""
    only_data = layout is not own
    blocks: list[Tested] = []
    if not only_data or any(equation.has_data for equation in system.equations):
        blocks += (_in_weak_form if form.is_weak else _in_strong_form)(system, form, layout)
    for wall, sides in _walls(system, form, own):
        is_wanted = not only_data or wall.residual(system.domain.space).has_data
        if is_wanted and (sides & _covered(layout)).any():
            blocks.append(_on_wall(system, wall, _rule_on(layout, sides)))
    return blocks
