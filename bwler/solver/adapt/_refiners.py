"""The next mesh: one element grows for as long as it can, and cells are refined one by one."""

from functools import partial

from bwler.solver._thresholds import UNRESOLVED
from bwler.solver.adapt._indicators import Indicators
from bwler.solver.adapt._level import Level
from bwler.solver.adapt._marking import marked, threshold
from bwler.solver.adapt._nodes import NodeCounts
from bwler.solver.adapt._refine import refined
from bwler.solver.adapt._single import cheap_modes, grown, longest_at_once
from bwler.solver.adapt._task import Task
from bwler.solver.discretise._discretisation import enriched
from bwler.solver.mesh._mesh import Mesh
from bwler.solver.mesh._tree import can_split, split
from bwler.solver.nonlinear._start import Guess


class Refiner:
    """Refines a mesh of cells.

    Attributes:
        is_exploring: Whether the problem's form is still in doubt, so that each level is judged.
        unresolved: A larger error need not fall with more nodes yet.
    """

    is_exploring = False
    unresolved = float("inf")

    def guess_from(self, task: Task, level: Level, mesh: Mesh) -> Guess | None:
        """Gives the guess for the next mesh.

        A linear problem gets none, since on many cells its solve costs less than carrying a guess
        over, unless it iterates.
        """
        is_direct = task.is_linear(mesh) and not task.plan(mesh).is_matrix_free
        return None if is_direct else level.function

    def after_failure(self, mesh: Mesh) -> Mesh:
        return enriched(mesh.with_counts(mesh.counts + 1))

    def may_lack_cells(self, level: Level, status: str) -> bool:
        """Whether a failure may be the mesh's, and not the problem's."""
        return False

    def refined(self, task: Task, level: Level, signs: Indicators, tol: float) -> Mesh:
        allowed = threshold(signs, tol, level.error)
        chosen = marked(signs, allowed, level.error)
        nodes = NodeCounts.of(level.discretisation.system, level.mesh, tol)
        return refined(signs, chosen, allowed, nodes) if chosen.any() else level.mesh


class ElementRefiner(Refiner):
    """Gives a single element more nodes, which its fast solvers favour, or else splits it."""

    is_exploring = True
    unresolved = UNRESOLVED

    def guess_from(self, task: Task, level: Level, mesh: Mesh) -> Guess | None:
        return level.function

    def after_failure(self, mesh: Mesh) -> Mesh:
        return mesh.with_counts(mesh.counts + mesh.counts // 2)

    def may_lack_cells(self, level: Level, status: str) -> bool:
        """Whether a failure may be the element's, and not the problem's.

        In one element a thin layer looks like a contradiction, and a slender part looks loose.
        """
        freedom = level.freedom() if status == "not_unique" else None
        return status == "no_solution" or (freedom is not None and not freedom.is_certain)

    def refined(self, task: Task, level: Level, signs: Indicators, tol: float) -> Mesh:
        allowed = threshold(signs, tol, level.error)
        longer = grown(
            level.discretisation.system,
            signs,
            marked(signs, allowed, level.error),
            allowed / 2,
            level.error,
            partial(longest_at_once, task),
            cheap_modes(task, level.mesh),
        )
        return longer or super().refined(task, level, signs, tol)


def refiner_for(mesh: Mesh) -> Refiner:
    return ElementRefiner() if mesh.is_single else Refiner()


def into_cells(level: Level, signs: Indicators, tol: float) -> Mesh:
    """Splits a single element, whether or not its coefficients ask for that."""
    nodes = NodeCounts.of(level.discretisation.system, level.mesh, tol)
    cells = refined(signs, marked(signs, 0, level.error), 0, nodes)
    return cells if len(cells) > 1 else split(level.mesh, can_split(level.mesh))[0]
