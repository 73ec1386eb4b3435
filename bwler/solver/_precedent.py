"""A solve starts where the one that made its `initial` ended, if the problems are much alike."""

import weakref
from typing import Any, NamedTuple

from bwler.geometry._domain import Domain
from bwler.geometry._outline import Edge
from bwler.solver.adapt._attempt import Attempt
from bwler.solver.adapt._solver import Solver
from bwler.solver.solution._solution import Solution

# Meshes made for a tolerance within this factor serve. A run of solves only ever refines them, so
# it starts afresh once they have the second number times the nodes that it began with.
_TOLERANCES, _MOST_GROWTH = 30, 2

# The factors of the latest solve, which go with its solution or at the next solve.
_latest = weakref.WeakKeyDictionary[Solution, Attempt]()


class Origin(NamedTuple):
    """What a solution's meshes were made for, and their nodes when they were first chosen."""

    form: tuple[Any, ...]
    cuts: list[tuple[Edge, list[float]]]
    tol: float
    size: int


def _size(solution: Solution) -> int:
    return sum(patch.mesh.size for patch in solution._values.patches)


def _form(solver: Solver) -> tuple[Any, ...]:
    system = solver.system
    faces = {face for condition in system.conditions for face in condition.faces}
    return system.fields, system.orders, faces, solver.breakpoints


def is_on(initial: object, domain: Domain) -> bool:
    """Whether it is a solution with the same chart."""
    return isinstance(initial, Solution) and initial._values.domain == domain


def serves(solver: Solver, precedent: Solution, tol: float) -> bool:
    """Its faces must lie where the data jump now. The loop takes care of all else."""
    origin = precedent._origin
    return (
        origin is not None
        and origin.tol / _TOLERANCES <= tol <= origin.tol * _TOLERANCES
        and _size(precedent) <= _MOST_GROWTH * origin.size
        and origin.form == _form(solver)
        and all(solver.cuts(edge) == cuts for edge, cuts in origin.cuts)
    )


def note_origin(solver: Solver, solution: Solution, tol: float) -> None:
    first = solver.precedent and solver.precedent._origin
    solution._origin = first or Origin(_form(solver), [*solver.known_cuts], tol, _size(solution))


def keep(solution: Solution, attempt: Attempt) -> None:
    _latest[solution] = attempt


def take(initial: object) -> Attempt | None:
    """What was kept for it. All that was kept is let go."""
    found = _latest.pop(initial, None) if isinstance(initial, Solution) else None
    _latest.clear()
    return found
