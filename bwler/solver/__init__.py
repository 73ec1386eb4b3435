"""Damped Gauss-Newton on the least-squares collocation of a `Problem`."""

from bwler.solver._solution import Solution, SolveError, load
from bwler.solver._solve import solve

__all__ = ["Solution", "SolveError", "load", "solve"]
