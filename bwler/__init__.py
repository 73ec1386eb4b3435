"""The Barycentric Weight Layer: spectral interpolation for PyTorch, and a PDE solver on it."""

from bwler import diagnostics, ops, optim, problems, reference
from bwler._version import __version__
from bwler.axes import Chebyshev, Fourier, Lagrange, Piecewise, Uniform
from bwler.geometry import Ball, Box, Curve, Polygon, Prism
from bwler.models import MLP, BWLer, BWLerHat
from bwler.pde import Problem
from bwler.solver import Solution, Solutions, SolveError, Solver, eigensolve, load, solve
from bwler.tables import read_table
from bwler.training import train

__all__ = [
    "MLP",
    "BWLer",
    "BWLerHat",
    "Ball",
    "Box",
    "Chebyshev",
    "Curve",
    "Fourier",
    "Lagrange",
    "Piecewise",
    "Polygon",
    "Prism",
    "Problem",
    "Solution",
    "Solutions",
    "SolveError",
    "Solver",
    "Uniform",
    "__version__",
    "diagnostics",
    "eigensolve",
    "load",
    "ops",
    "optim",
    "problems",
    "read_table",
    "reference",
    "solve",
    "train",
]
