"""Galerkin's form of a residual as it is typed, on continuous elements."""
