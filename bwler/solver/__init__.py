"""Damped Gauss-Newton on the least-squares collocation of a `Problem`."""

from bwler.solver._eigensolve import eigensolve
from bwler.solver._solve import solve
from bwler.solver.solution._solution import Solution, SolveError, load

__all__ = ["Solution", "SolveError", "eigensolve", "load", "solve"]
