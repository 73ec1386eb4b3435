"""The first mesh of a plane domain: one cell for each block, and for each interval of time."""

import itertools
from collections import defaultdict
from collections.abc import Callable, Sequence

import numpy as np

from bwler.axes import Axis
from bwler.geometry._domain import Domain
from bwler.geometry._outline import Edge, Label, Outline
from bwler.geometry._paths import TERMS
from bwler.geometry._shapes import Face, Primitive
from bwler.solver._thresholds import HALF_DIGITS
from bwler.solver.mesh._bases import Basis
from bwler.solver.mesh._block_mesh import Connectivity
from bwler.solver.mesh._blocks import Side, Spend, blocks_of, metered
from bwler.solver.mesh._mesh import Mesh
from bwler.solver.mesh._plane_mesh import PlaneMesh
from bwler.solver.mesh._transfinite import Transfinite

# For each of a block's sides, anticlockwise: the axis that crosses it, its end, and whether it runs
# with the other axis.
_PLACES = (1, 0, True), (0, 1, True), (1, 1, False), (0, 0, False)


def faces_of(domain: Domain, labels: Sequence[Label]) -> tuple[Face, ...]:
    return tuple(x if isinstance(x, Primitive) else ((domain.space[x[0]], x[1]),) for x in labels)


def with_cuts(outline: Outline, cuts: Sequence[Sequence[float]]) -> Outline:
    vertices = outline.vertices.tolist()
    edges = []
    for edge, places in zip(outline.edges, cuts, strict=True):
        marks = [0.0, *places, 1.0]
        numbers = [edge.start]
        for s in marks[1:-1]:
            numbers.append(len(vertices))
            vertices.append(complex(edge.path(s)))
        spans = zip(
            itertools.pairwise(marks), itertools.pairwise([*numbers, edge.end]), strict=True
        )
        edges += [
            edge._replace(start=a, end=b, path=edge.path.part(*span, vertices[a], vertices[b]))
            for span, (a, b) in spans
        ]
    return Outline(np.array(vertices), edges)


def _kinks(outline: Outline) -> np.ndarray:
    """Gives the vertices at which the outline does not go straight on with the same labels."""
    departures = defaultdict(list)
    for edge in outline.edges:
        first, last = edge.path.tangent(np.array([0.0, 1.0]))
        departures[edge.start].append((first, edge.labels))
        departures[edge.end].append((-last, edge.labels))
    smooth = []
    for vertex, leaving in departures.items():
        tangents, labels = zip(*leaving, strict=True)
        if len(leaving) == 2 and abs(sum(tangents)) < HALF_DIGITS and labels[0] == labels[1]:
            smooth.append(vertex)
    return np.delete(outline.vertices, smooth)


def transfinite_of(axes: tuple[int, ...], blocks: Sequence[Sequence[Side]]) -> Transfinite:
    corners = np.array([[side.path.start for side in sides] for sides in blocks], complex)
    deviations = np.zeros((len(blocks), 2, 2, TERMS), complex)
    for b, sides in enumerate(blocks):
        for (j, end, is_forward), side in zip(_PLACES, sides, strict=True):
            path = side.path if is_forward else side.path.reversed()
            if path.bulge is not None:
                deviations[b, j, end, : len(path.bulge)] = path.bulge
    terms = max(np.flatnonzero(deviations.any((0, 1, 2))), default=0) + 1
    by_ends = np.ascontiguousarray(corners[:, [[0, 3], [1, 2]]])
    return Transfinite(axes, by_ends, deviations[..., :terms].copy())


def _connectivity(domain: Domain, blocks: Sequence[Sequence[Side]], spend: Spend) -> Connectivity:
    shape = len(blocks), 2, 2
    lines = np.zeros(shape, int)
    banks = np.zeros(shape, int)
    labels = np.full(shape, -1)
    seams = np.full(shape, -1)
    spans = np.zeros((*shape, 2))
    line_numbers = dict[object, int]()
    face_numbers = dict[tuple[Face, ...], int]()
    for b, sides in enumerate(metered(blocks, spend)):
        for (j, end, is_forward), side in zip(_PLACES, sides, strict=True):
            at = b, j, end
            direction = 1 if is_forward else -1
            spans[at] = side.span[::direction]
            banks[at] = side.span[0] < side.span[1]
            # The two banks of a slit do not meet.
            line = side.edge, bool(side.labels) * (1 + banks[at])
            lines[at] = line_numbers.setdefault(line, len(line_numbers))
            if side.labels:
                faces = faces_of(domain, side.labels)
                labels[at] = face_numbers.setdefault(faces, len(face_numbers))
            for i, bank in (x for x in side.labels if isinstance(x, tuple)):
                if domain.space[i] in domain.periodic:
                    ends = (side.path.start, side.path.end)[::direction]
                    seams[at] = domain.space[i]
                    lines[at], banks[at] = -1 - domain.space[i], 1 - bank
                    spans[at] = [(z.imag, z.real)[i] for z in ends]
    axes = np.broadcast_to([[[0, 1]], [[1, 0]]], (*shape, 2))
    return Connectivity(lines, banks, axes, spans[..., None, :], seams, labels, list(face_numbers))


def fitted_mesh(
    domain: Domain,
    axes: Sequence[Axis],
    cuts: Callable[[Sequence[Edge]], Sequence[Sequence[float]]] | None = None,
    spend: Spend = lambda _: None,
) -> Mesh:
    """The axes give the node counts, and their breaks give lines that no cell crosses.

    `cuts` gives the parameters at which each edge of the outline needs a vertex. `spend` is
    told of the work as it goes on, and may raise to end it.
    """
    assert domain.region is not None
    outline = domain.region.outline_with([axes[k]._breaks[1:-1] for k in domain.space])
    whole = with_cuts(outline, cuts(outline.edges)) if cuts else outline
    blocks = blocks_of(whole, spend)
    kinks = np.append(_kinks(outline), whole.vertices[len(outline.vertices) :])
    cells = PlaneMesh.roots(domain, axes, len(blocks))
    mapping = transfinite_of(domain.space, blocks)
    joins = _connectivity(domain, blocks, spend)
    return PlaneMesh(domain, tuple(map(Basis.of, axes)), *cells, mapping, joins, kinks)
