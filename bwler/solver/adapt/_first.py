"""The first mesh of a problem."""

from collections.abc import Iterator, Sequence

import numpy as np

from bwler.axes import Piecewise
from bwler.axes._axis import Axis
from bwler.geometry._domain import Domain
from bwler.geometry._shapes import bounds_of
from bwler.pde._system import System
from bwler.solver._thresholds import HALF_DIGITS, MARGIN
from bwler.solver.adapt._nodes import NodeCounts
from bwler.solver.adapt._sources import around_sources
from bwler.solver.adapt._task import Task
from bwler.solver.mesh._fitted import fitted_mesh
from bwler.solver.mesh._mesh import Mesh
from bwler.solver.mesh._tree import balanced, split
from bwler.solver.nonlinear._given_grids import GridSpec, given_mesh, make_axes
from bwler.solver.schemes._choice import why_no_form
from bwler.solver.solids._first import solid_mesh
from bwler.solver.solids._surfaces import CannotFollowError
from bwler.solver.verify._breakpoints import MOST_EDGES
from bwler.solver.verify._clashes import has_clash
from bwler.solver.verify._features import Feature
from bwler.solver.verify._layers import Sliver
from bwler.solver.verify._near import MOST_NEW_CELLS, around_features
from bwler.solver.verify._residuals import MOST_SAMPLES

# The nodes along each axis of a single element with one, two, three or more of them.
_FIRST_NODES = 24, 16, 10, 6
# The cells of a plane domain start this far below their usual counts.
_FEWER = 3
_FOLLOWED = (
    "Cells follow a jump that lies across an axis, or in a bounded domain one that is written with "
    "s.inside(shape). Smooth any other"
)


def _misses(mesh: Mesh, sliver: Sliver) -> np.ndarray:
    """`(cells, axes)`: where fewer than three nodes would lie across a layer of its width."""
    in_space = np.isin(np.arange(len(mesh.bases)), mesh.domain.space)
    return (3 * mesh.extents > sliver.width * mesh.counts) & in_space


def _too_thin(mesh: Mesh, sliver: Sliver, remedy: str) -> ValueError:
    return ValueError(
        f"a material at {mesh.domain.describe_point(sliver.centre)} is only {sliver.width:.2g} "
        f"across, which is too thin to be integrated within the cells. {remedy}."
    )


def _meeting(mesh: Mesh, slivers: Sequence[Sliver], usual: np.ndarray) -> Mesh:
    """Refines around each island, and everywhere for a layer, whose whole course is not known."""
    space = mesh.domain.space
    for layer in sorted((x for x in slivers if not x.is_island), key=lambda x: x.width)[:1]:
        while (halved := _misses(mesh, layer)).any():
            mesh = split(mesh, halved)[0]
            mesh = mesh.with_counts(np.minimum(mesh.counts, usual))
            if len(mesh) > MOST_NEW_CELLS:
                raise _too_thin(mesh, layer, _FOLLOWED)
        mesh = balanced(mesh)
    is_narrow = np.isin(np.arange(len(mesh.bases)), space)
    islands = [
        Feature(x.centre, np.where(is_narrow, x.width / MARGIN, np.inf), 1.0)
        for x in slivers
        if x.is_island
    ]
    return around_features(mesh, islands, space, usual)


def mesh_of_grid(task: Task, grid: GridSpec) -> Mesh:
    mesh = given_mesh(task.system, grid, task.device)
    remedy = "Leave out the grid, or give a Piecewise axis with a break there"
    for sliver in task.survey.check_jumps(mesh, remedy):
        if _misses(mesh, sliver).any():
            raise _too_thin(mesh, sliver, remedy)
    return mesh


def adopted(task: Task, mesh: Mesh, tol: float, axes: Sequence[int]) -> Mesh:
    """Gives an earlier solve's mesh, with cells for any new features along some axes."""
    usual = NodeCounts.of(task.system, mesh, tol).usual
    mesh = _meeting(mesh, task.survey.check_jumps(mesh, _FOLLOWED), usual)
    return around_features(mesh, task.survey.features(tol), axes, usual)


def _first_axes(task: Task) -> list[Axis]:
    """Gives the axes of the first mesh, with a break wherever the data jump."""
    system = task.system
    d = len(task.system.domain.names)
    counts = [max(_FIRST_NODES[min(d, 4) - 1], system.order(k) + 2) for k in range(d)]
    axes = make_axes(system, counts, task.device, least=MOST_SAMPLES // 2)
    return [
        Piecewise(axis.n, [axis.lower, *inner, axis.upper]) if inner else axis
        for axis, inner in zip(axes, task.survey.breakpoints, strict=True)
    ]


def _in_a_solid(task: Task, axes: Sequence[Axis], instant: System | None) -> Mesh:
    """Curved cells need Galerkin's form, since collocation has no fast solver for them."""
    domain = task.system.domain
    reason = why_no_form(instant or task.system)
    try:
        if reason is None:
            return solid_mesh(domain, axes, task.survey.work.spend)
    except CannotFollowError as error:
        reason = str(error)
    task.why_cut = f"Shapes cut the cells, which do not follow them, since {reason}."
    return Mesh.of_axes(domain if domain.cuts else domain.with_region((), ()), axes)


def _unfollowed(domain: Domain) -> Iterator[Feature]:
    """The shapes that part a solid with cut cells, whose points must at least meet them."""
    assert domain.region is not None
    space, ends = list(domain.space), np.array(domain.ends)
    for shape in domain.region.inner:
        lower, upper = bounds_of(shape).clip(*ends[space].T)
        centre, widths = ends.mean(1), np.full(len(ends), np.inf)
        centre[space], widths[space] = (lower + upper) / 2, (upper - lower) / 4
        if widths.all():
            yield Feature(centre, widths, 1.0)


def _with_cell_counts(task: Task, mesh: Mesh, tol: float) -> Mesh:
    """Gives the cells their first node counts. The many cells of looked-up data get few."""
    nodes = NodeCounts.of(task.system, mesh, tol)
    space = mesh.domain.space
    counts = nodes.usual.copy()
    fewest = np.minimum(nodes.fewest + 2, nodes.usual - 1)
    counts[list(mesh.mapping.axes)] -= _FEWER
    for k in space if len(space) > 1 else ():
        counts[k] *= len(task.survey.breakpoints[k]) <= MOST_EDGES
    return mesh.with_counts(np.maximum(counts, fewest))


def _first_split(task: Task, mesh: Mesh, is_stepped: bool) -> np.ndarray:
    """Gives the axes along which one element must be split before it is of any use."""
    if has_clash(task.system, task.device):  # no polynomial would come close
        return np.ones(mesh.counts.shape, bool)
    # The condition number grows as the aspect ratio squared, and one element's solver squares it.
    lengths, space = np.array(mesh.lengths), list(mesh.domain.space)
    is_slender = (lengths[space].min(initial=np.inf) / lengths) ** 2 < HALF_DIGITS
    is_walled = [k in space and k not in mesh.domain.periodic for k in range(len(lengths))]
    return (is_slender & is_walled & (not is_stepped))[None]


def first_mesh(task: Task, tol: float, instant: System | None = None) -> Mesh:
    """One element if the problem allows it. Otherwise cells follow its outline and its data.

    An evolution gives its system at an `instant`. Features in time are then left to its steps.
    """
    is_stepped = instant is not None
    system = task.system
    domain = task.system.domain
    survey = task.survey
    if domain.is_plane:
        mesh = balanced(fitted_mesh(domain, _first_axes(task), survey.cuts, survey.work.spend))
    elif domain.is_solid:
        mesh = _in_a_solid(task, _first_axes(task), instant)
    else:
        mesh = Mesh.of_axes(domain, _first_axes(task))
    slivers = survey.check_jumps(mesh, _FOLLOWED)
    if len(mesh) == 1 and (halved := _first_split(task, mesh, is_stepped)).any():
        mesh = split(mesh, halved)[0]
    usual = NodeCounts.of(system, mesh, tol).usual
    if len(mesh) > 1 or mesh.follows_outline_of(domain):
        mesh = _with_cell_counts(task, mesh, tol)
    features = [*survey.features(tol), *(_unfollowed(domain) if task.why_cut else ())]
    along = domain.space if is_stepped else range(len(mesh.bases))
    mesh = around_features(_meeting(mesh, slivers, usual), features, along, usual)
    if is_stepped:
        return mesh
    mesh = around_features(around_sources(task, task.cheapest(mesh), tol), features, along, usual)
    return task.cheapest(mesh) if features else mesh
