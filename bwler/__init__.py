"""The Barycentric Weight Layer: spectral interpolation for PyTorch, and a PDE solver on it."""

from bwler import ops, problems, reference
from bwler._version import __version__
from bwler.axes import Chebyshev, Fourier
from bwler.models import BWLer
from bwler.pde import Box, Problem
from bwler.solver import Solution, SolveError, solve

__all__ = [
    "BWLer",
    "Box",
    "Chebyshev",
    "Fourier",
    "Problem",
    "Solution",
    "SolveError",
    "__version__",
    "ops",
    "problems",
    "reference",
    "solve",
]
