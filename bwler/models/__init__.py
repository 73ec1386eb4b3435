"""Modules from points `(M, d)` to outputs `(M, outputs)`, each with `derivative(points, deriv)`."""

from bwler.models._explicit import BWLer
from bwler.models._hat import BWLerHat
from bwler.models._mlp import MLP

__all__ = ["MLP", "BWLer", "BWLerHat"]
