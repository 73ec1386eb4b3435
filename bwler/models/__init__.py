"""Modules from points `(M, d)` to outputs `(M, outputs)`, each with `derivative(points, deriv)`."""

from bwler.models._explicit import BWLer

__all__ = ["BWLer"]
