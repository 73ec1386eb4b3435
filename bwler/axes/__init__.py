"""Axes: the nodes and the basis of one direction of a grid."""

from bwler.axes._axis import Axis
from bwler.axes._chebyshev import Chebyshev
from bwler.axes._fourier import Fourier

__all__ = ["Axis", "Chebyshev", "Fourier"]
