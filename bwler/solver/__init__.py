"""The adaptive, differentiable solver of a `Problem`. docs/solver.md has its methods."""

from bwler.solver._eigensolve import eigensolve
from bwler.solver._solve import Solver, solve
from bwler.solver.solution._solution import Solution, SolveError
from bwler.solver.solution._solutions import Solutions, load

__all__ = ["Solution", "Solutions", "SolveError", "Solver", "eigensolve", "load", "solve"]
