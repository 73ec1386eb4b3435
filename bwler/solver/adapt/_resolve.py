"""Refines a mesh until it holds a known function, which takes samples and no solve."""

from collections.abc import Callable

from torch import Tensor

from bwler.solver._thresholds import PATIENCE
from bwler.solver.adapt._indicators import indicators
from bwler.solver.adapt._marking import marked, threshold
from bwler.solver.adapt._nodes import NodeCounts
from bwler.solver.adapt._refine import refined
from bwler.solver.adapt._task import Task
from bwler.solver.mesh._mesh import Mesh

# From a mesh, to a denser one and the coefficients on that of a function of size 1.
Sampler = Callable[[Mesh], tuple[Mesh, Tensor]]


def resolve(
    task: Task, mesh: Mesh, sample: Sampler, tol: float, goal: float, is_even: bool
) -> Mesh:
    """Refines a mesh until it holds the sampled function to `tol`.

    Its cells get nodes that suit the `goal`, and if it `is_even` they all keep the usual ones. A
    mesh with cut cells stays as it is.
    """
    for _ in range(0 if mesh.cut.any() else PATIENCE**2):
        nodes = NodeCounts.of(task.system, mesh, goal)
        signs = indicators(mesh, *sample(mesh), spreads=not is_even)
        if signs.total <= tol:
            break
        allowed = threshold(signs, tol, signs.total)
        chosen = marked(signs, allowed, signs.total)
        better = task.cheapest(refined(signs, chosen, allowed, nodes, is_even=is_even))
        if task.obstacle(better):
            break
        mesh = better
    return mesh
