"""Axes: the nodes and the basis of one direction of a grid."""

from bwler.axes._axis import Axis
from bwler.axes._chebyshev import Chebyshev
from bwler.axes._fourier import Fourier
from bwler.axes._lagrange import Lagrange
from bwler.axes._piecewise import Piecewise
from bwler.axes._uniform import Uniform

__all__ = ["Axis", "Chebyshev", "Fourier", "Lagrange", "Piecewise", "Uniform"]
